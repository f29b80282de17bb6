"""Moves a large zip over Cherry Studio's protocol in each direction, and checks discovery in each.

The other end is cherry_peer.py, in a second network namespace. Needs root, GNU time and the zeroconf package.
"""

import argparse
import filecmp
import json
import os
import select
import sys
import zipfile
from pathlib import Path

from cherry_peer import SERVICE, Message
from networks import FAR_IP, IN_FAR, IN_NEAR, NEAR_IP, veth
from rig import MIB, RELEASE, Process, Rig, memory_mib, rig_for, stop

PEER = (*IN_FAR, sys.executable, Path(__file__).resolve().with_name("cherry_peer.py"))
MEMORY_LIMIT_MIB = 64
ZIP = "backup.zip"


def next_line(process: Process) -> Message:
    assert process.stdout is not None and select.select([process.stdout], [], [], 20)[0], "the peer says nothing"
    message: Message = json.loads(process.stdout.readline())
    return message


def conclude(rig: Rig, what: str, folder: str, seconds: float, peak_mib: float) -> None:
    arrived = rig.root / folder / ZIP
    assert filecmp.cmp(rig.root / ZIP, arrived, shallow=False), f"{what}: the file differs"
    print(f"{what:<32} {arrived.stat().st_size / MIB / seconds:5.0f} MiB/s  {peak_mib:5.1f} MiB at most")
    assert peak_mib < MEMORY_LIMIT_MIB
    arrived.unlink()


def from_desktop(rig: Rig, what: str, folder: str, listen: str, *destination: object) -> None:
    """The desktop knows only what zeroconf tells it."""
    words = [*IN_NEAR, rig.program, "gateway", "cherry", "--name", "study", "--listen", f"{listen}:0"]
    gateway = rig.daemon([*words, "--allow", FAR_IP, *destination])[0]
    browser = rig.spawn([*PEER, "browse"], piped=True)
    found = next_line(browser)
    assert (found["name"], found["addresses"], found["txt"]["version"]) == (f"study.{SERVICE}", [NEAR_IP], "1"), found
    seconds = rig.time([*PEER, "desktop", found["addresses"][0], found["port"], ZIP])
    conclude(rig, what, folder, seconds, memory_mib(gateway))
    gateway.terminate()
    assert next_line(browser) == {"gone": found["name"]}
    stop(browser)


def through_two_hubs(rig: Rig) -> None:
    root = rig.hub(name="root", prefix=IN_NEAR)
    branch = rig.hub("--parent", root.address, name="branch", prefix=IN_NEAR)
    rig.serve(root, "nas", prefix=IN_NEAR)
    from_desktop(rig, "desktop to --into, over two hubs", "nas", NEAR_IP, "--into", "nas:", "--hub", branch.address)


def to_phone(rig: Rig) -> None:
    """ringhaul knows only what `discover` tells it."""
    (rig.root / "phone").mkdir()
    port = next_line(rig.spawn([*PEER, "phone", FAR_IP, "phone"], piped=True))["port"]
    next_line(rig.spawn([*PEER, "advertise", "Cherry Studio Mobile", port, "2001:db8::2", FAR_IP], piped=True))
    found = json.loads(rig.run([*IN_NEAR, rig.program, "discover", "--json"]))
    assert (found["name"], found["url"]) == ("Cherry Studio Mobile", f"cherry://{FAR_IP}:{port}"), found
    measured = (*IN_NEAR, "time", "--format=%M", "--output=peak")
    lines = rig.run([*measured, rig.program, "send", "--json", ZIP, found["url"]]).splitlines()
    file, summary = map(json.loads, lines)
    assert file["assurance"] == "delivered", file
    conclude(rig, "send to phone", "phone", summary["seconds"], int((rig.root / "peak").read_text()) / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--program", type=Path, default=RELEASE)
    parser.add_argument("--mib", type=int, default=500)
    options = parser.parse_args()
    with veth(), rig_for(options.program) as rig:
        with zipfile.ZipFile(rig.root / ZIP, "w") as archive, archive.open("data", "w", force_zip64=True) as entry:
            for _ in range(options.mib):
                entry.write(os.urandom(MIB))
        from_desktop(rig, "desktop to --dir", "inbox", "0.0.0.0", "--dir", "inbox")
        through_two_hubs(rig)
        to_phone(rig)


if __name__ == "__main__":
    main()
