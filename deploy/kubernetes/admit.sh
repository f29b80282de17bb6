#!/bin/sh
# An edge pod's init container. Enrols $RINGHAUL_NAME as a hub, under a key that is made in
# $RINGHAUL_STATE and never leaves it. The hub's own container does not get the usher's key.
# Usage: admit.sh ROOT_ADDRESS USHER_KEY_FILE
set -eu

# An edge that has been admitted must be able to start while the root is away.
[ -e "$RINGHAUL_STATE/admitted" ] && exit 0

usher=$(mktemp -d)
trap 'rm -rf "$usher"' EXIT
mkdir "$usher/keys"
cp "$2" "$usher/keys/usher.v1.pem"

# This is refused if an earlier run enrolled the name and was then cut short. The login decides.
issued=$(ringhaul admin permit "$RINGHAUL_NAME" --role hub --expires 5m --json \
    --hub "$1" --name usher --state "$usher") || issued=
RINGHAUL_PERMIT=$(echo "$issued" | sed 's/.*"permit":"\([0-9a-f]*\)".*/\1/') \
    ringhaul nodes --hub "$1" --quiet >/dev/null
touch "$RINGHAUL_STATE/admitted"
