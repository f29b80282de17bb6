#!/usr/bin/env python3
"""Times PyFTPX on loopback between every pair of ringhaul and the reference program."""

import argparse
import filecmp
import json
import os
import statistics
import sys
from pathlib import Path

from rig import MIB, RELEASE, Process, Rig, memory_mib, rig_for, wait_for, write_random

LEAST_RATIO = 30
REFERENCE = (sys.executable, "-B", "-m", "pyftpx.cli")


def udp_port(process: Process) -> int:
    """The port that the process has bound, or 0."""
    try:
        links = {os.readlink(link) for link in Path(f"/proc/{process.pid}/fd").iterdir()}
    except FileNotFoundError:
        return 0
    rows = (row.split() for row in Path("/proc/net/udp").read_text().splitlines())
    return next((int(row[1].split(":")[1], 16) for row in rows if f"socket:[{row[9]}]" in links), 0)


def once(rig: Rig, name: str, port: int | None, *, we_send: bool) -> float:
    """MB/s over the sender's whole run. Without a port, the reference program receives."""
    if port is None:
        receiver = rig.spawn([*REFERENCE, "receive", "--bind", "127.0.0.1", "--port", 0, "--out", "in"])
        wait_for("the reference receiver", lambda: udp_port(receiver) != 0)
        port = udp_port(receiver)
    ours = [rig.program, "send", name, f"pyftpx://127.0.0.1:{port}"]
    seconds = rig.time(ours if we_send else [*REFERENCE, "send", name, "--host", "127.0.0.1", "--port", port])
    source, copy = rig.root / name, rig.root / "in" / name
    assert filecmp.cmp(source, copy, shallow=False)
    copy.unlink()
    return source.stat().st_size / seconds / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="of xytex-s/PyFTPX")
    parser.add_argument("--program", type=Path, default=RELEASE)
    parser.add_argument("--mib", type=int, default=512, help="between two ringhaul ends")
    parser.add_argument("--reference-mib", type=int, default=32, help="where the reference takes part")
    parser.add_argument("--runs", type=int, default=3)
    args = parser.parse_args()
    with rig_for(args.program) as rig:
        rig.environment["PYTHONPATH"] = str(args.checkout.resolve() / "src")
        write_random(rig.root / "small", args.reference_mib * MIB)
        write_random(rig.root / "large", args.mib * MIB)
        os.sync()
        gateway, line = rig.daemon([rig.program, "gateway", "pyftpx", "--listen", "127.0.0.1:0", "--dir", "in"])
        port = int(json.loads(line)["listen"][0].rsplit(":", 1)[1])
        pairs = [
            ("reference to reference", "small", None, False),
            ("reference to ringhaul", "small", port, False),
            ("ringhaul to reference", "small", None, True),
            ("ringhaul to ringhaul", "small", port, True),
            ("ringhaul to ringhaul", "large", port, True),
        ]
        rates: list[float] = []
        for label, name, to, we_send in pairs:
            runs = [once(rig, name, to, we_send=we_send) for _ in range(args.runs)]
            rates.append(statistics.median(runs))
            size, spread = (rig.root / name).stat().st_size // MIB, f"{min(runs):.1f} to {max(runs):.1f}"
            print(f"{label:23} {size:5} MiB {rates[-1]:7.1f} MB/s {rates[-1] / rates[0]:6.1f}x  ({spread})")
        print(f"the gateway's peak memory: {memory_mib(gateway):.0f} MiB")
    assert rates[1] >= rates[0], "the reference program sends more slowly to ringhaul than to itself"
    assert rates[-1] >= LEAST_RATIO * rates[0], f"ringhaul is not {LEAST_RATIO} times as fast"


if __name__ == "__main__":
    main()
