#!/usr/bin/env python3
"""What TLS links cost a hub and its nodes, beside another build of ringhaul."""

import argparse
import json
import resource
from collections.abc import Callable
from pathlib import Path
from statistics import median

import report
from relays import Setup, start
from report import Table
from rig import MIB, RELEASE, Rig, rig_for, stop, write_random

CPU = "CPU s per GiB"
OURS, OTHER = "ringhaul", "the other build"
FILE_BYTES = 256 * MIB
# Many short runs, since a shared machine's speed changes from second to second.
HUB_ROUNDS, HUB_SECONDS, NODE_ROUNDS = 15, 0.7, 7


def in_turns(ours: Path, other: Path, rounds: int, measure: Callable[[Rig], float]) -> Table:
    def once(program: Path) -> float:
        with rig_for(program) as rig:
            return measure(rig)

    programs = {OURS: ours, OTHER: other}
    runs = [{name: once(program) for name, program in programs.items()} for _ in range(rounds)]
    return Table(CPU, OTHER, {name: median(run[name] for run in runs) for name in programs})


def hub_cost(ours: Path, other: Path) -> Table:
    """Both hubs get the same load, which is the one beside `ours`."""
    load = ours.resolve().parent / "examples/load"

    def measure(rig: Rig) -> float:
        hub, words = start(rig, Setup("ringhaul", scheme="tls://", reno=True))
        figures = json.loads(rig.run(["taskset", "-c", 1, load, *words, hub.pid, "--seconds", HUB_SECONDS]))
        return float(figures["cpu_s_per_gib"])

    return in_turns(ours, other, HUB_ROUNDS, measure)


def node_cost(ours: Path, other: Path) -> Table:
    """Sender and receiver together, with their digests and their disk work."""

    def measure(rig: Rig) -> float:
        write_random(rig.root / "file", FILE_BYTES)
        hub = rig.hub(listen="tls://127.0.0.1:0")
        sink = rig.serve(hub, "sink")
        before = ended_children_cpu()
        rig.run(rig.command(hub, "send", "file", "sink:"))
        stop(sink)
        return (ended_children_cpu() - before) * 1024 * MIB / FILE_BYTES

    return in_turns(ours, other, NODE_ROUNDS, measure)


def ended_children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the binary to compare with")
    parser.add_argument("--program", type=Path, default=RELEASE, help="a build with examples/load beside it")
    args = parser.parse_args()
    for name, cost in (("hub", hub_cost), ("nodes", node_cost)):
        print(f"{name}\n{report.markdown(cost(args.program, args.other))}\n", flush=True)


if __name__ == "__main__":
    main()
