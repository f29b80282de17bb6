#!/bin/sh
# Run once in the root's pod. Enrols the device that admits edge hubs, and prints its key.
# Usage: usher.sh ROOT_ADDRESS
set -eu

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

issued=$(ringhaul admin permit usher --role usher --expires 1m --json)
RINGHAUL_PERMIT=$(echo "$issued" | sed 's/.*"permit":"\([0-9a-f]*\)".*/\1/') \
    ringhaul nodes --hub "$1" --name usher --state "$work" --quiet >/dev/null
cat "$work/keys/usher.v1.pem"
