#!/usr/bin/env python3
"""What slow receivers and windowless senders cost a bystander, and the hubs' memory. Exits 1 if either is too much."""

import argparse
import json
import resource
import shutil
import subprocess
import sys
import threading
import time
import urllib.request
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from crowd import SLOW_BYTES_PER_SECOND, Receiver, in_background, reading_slowly, slow_proxy, streaming
from report import Table, markdown
from rig import MIB, RELEASE, Hub, Process, Rig, Words, memory_mib, rig_for, stop, wait_for, write_random

LEAST_SHARE, MOST_MIB = 0.8, 256
FILE_MIB, ROUNDS = 128, 11
# For the queues to fill. A command that takes longer than the limit counts as having failed.
SETTLE_SECONDS, LIMIT_SECONDS = 2, 5

# A disk's speed varies by more than what is measured here.
IN_MEMORY = Path("/dev/shm")

# Runs slow flows while it is open. What it gives tells how many bytes they have received.
Load = AbstractContextManager[Callable[[], int]]


@dataclass
class WatchedHub(Hub):
    metrics: str

    def held_mib(self) -> float:
        """Resident memory, plus all queued bytes since those in pipes are not in it. So some count twice."""
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.metrics) as page:
            lines = page.read().decode().splitlines()
        queued = [line for line in lines if line.startswith(("ringhaul_queued_bytes", "ringhaul_unfinished_bytes"))]
        return memory_mib(self.process, "VmRSS") + sum(float(line.split()[-1]) for line in queued) / MIB


@dataclass
class Site:
    """A hub with a node that shares the files `fast` and `slow`."""

    hub: WatchedHub
    name: str
    node: int
    process: Process


def start_site(rig: Rig, name: str, *more: object) -> Site:
    words = ["hub", "--name", f"{name}-hub", "--state", f"{name}-state", "--listen", "127.0.0.1:0"]
    process, line = rig.daemon([rig.program, *words, "--http", "127.0.0.1:0", *more])
    hello = json.loads(line)
    hub = WatchedHub(process, hello["listen"][0], f"http://{urlsplit(hello['http']).netloc}/metrics")
    wait_for("the hub to join", lambda: timed(rig, rig.command(hub, "nodes")) is not None)
    process, line = rig.daemon(rig.command(hub, "serve", "--name", name, "--dir", name))
    for file in ("fast", "slow"):
        (rig.root / name / file).hardlink_to(rig.root / "fast")
    return Site(hub, name, json.loads(line)["node"], process)


def timed(rig: Rig, words: Words) -> float | None:
    started, process = time.monotonic(), rig.spawn(words, piped=True)
    try:
        process.communicate(timeout=LIMIT_SECONDS)
    except subprocess.TimeoutExpired:
        stop(process)
    return time.monotonic() - started if process.returncode == 0 else None


def seconds(rig: Rig, command: Callable[[str], Words], parent: str = ".") -> float:
    """The median time of a command, each time with a new name, which may become a folder in `parent`."""
    times = []
    for _ in range(ROUNDS):
        name = uuid.uuid4().hex
        taken = timed(rig, command(name))
        shutil.rmtree(rig.root / parent / name, ignore_errors=True)
        if taken is None:
            return float("inf")
        times.append(taken)
    return median(times)


def get_speed(rig: Rig, hub: Hub, site: Site) -> float:
    return FILE_MIB / seconds(rig, lambda folder: rig.command(hub, "get", f"{site.name}:fast", folder))


def send_speed(rig: Rig, hub: Hub, site: Site) -> float:
    return FILE_MIB / seconds(rig, lambda folder: rig.command(hub, "send", "fast", f"{site.name}:{folder}"), site.name)


@contextmanager
def peaks(*hubs: WatchedHub) -> Iterator[list[float]]:
    found, done = [0.0] * len(hubs), threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            found[:] = [max(peak, hub.held_mib()) for peak, hub in zip(found, hubs, strict=True)]

    with in_background(watch, done.set):
        yield found


@contextmanager
def scripted_gets(count: int, site: Site) -> Iterator[Callable[[], int]]:
    receivers = [Receiver(site.hub.address) for _ in range(count)]
    with reading_slowly(receivers):
        for receiver in receivers:
            receiver.pull(site.node, "slow")
        yield lambda: sum(receiver.received for receiver in receivers)
    if refusals := [receiver.refusal for receiver in receivers if receiver.refusal]:
        print(f"{len(refusals)} receivers were refused: {refusals[0]['msg']}", file=sys.stderr)


@contextmanager
def real_gets(rig: Rig, count: int, site: Site) -> Iterator[Callable[[], int]]:
    folder = rig.root / uuid.uuid4().hex
    folder.mkdir()
    with slow_proxy(site.hub.address) as proxy:
        words = [rig.program, "get", "--hub", proxy, f"{site.name}:slow"]
        processes = [rig.spawn([*words, folder / str(number)]) for number in range(count)]
        yield lambda: sum(part.stat().st_size for part in folder.glob("*/slow.part"))
        for process in processes:
            stop(process)


@contextmanager
def streams(count: int, source: Hub, sink: Hub) -> Iterator[Callable[[], int]]:
    receivers = [Receiver(sink.address) for _ in range(count)]
    with reading_slowly(receivers), streaming(source.address, receivers):
        yield lambda: sum(receiver.received for receiver in receivers)


def under(load: Load, count: int, measure: Callable[[], list[float]]) -> tuple[list[float], float]:
    """Gives the figures, and the part of their rate that the `count` slow flows got meanwhile."""
    with load as received:
        time.sleep(SETTLE_SECONDS)
        before, started = received(), time.monotonic()
        figures = measure()
        return figures, (received() - before) / (time.monotonic() - started) / count / SLOW_BYTES_PER_SECOND


def judge(rig: Rig, case: str, shares: list[float], held: list[float]) -> None:
    if min(shares) < LEAST_SHARE:
        rig.failures.append(f"{case}: only {min(shares):.2f} of a speed is left")
    if max(held) > MOST_MIB:
        rig.failures.append(f"{case}: a hub held {max(held):.0f} MiB")


def receivers(rig: Rig) -> Table:
    """Each load also runs against another hub and node, where it shares only the machine with the bystander."""
    write_random(rig.root / "fast", FILE_MIB * MIB)
    site, elsewhere = start_site(rig, "near"), start_site(rig, "elsewhere")

    def bystander() -> list[float]:
        listing = seconds(rig, lambda _: rig.command(site.hub, "ls", "near:"))
        return [get_speed(rig, site.hub, site), send_speed(rig, site.hub, site), listing]

    def describe(figures: list[float]) -> str:
        return f"`send` {figures[1]:.0f} MiB/s, `ls` {figures[2] * 1000:.0f} ms"

    alone = bystander()
    table = Table("MiB/s of a `get`", "alone", {"alone": alone[0]}, {"alone": describe(alone)})
    loads: list[tuple[str, int, Callable[[int, Site], Load]]] = [
        ("500 receivers", 500, scripted_gets),
        ("40 `get`s", 40, partial(real_gets, rig)),
    ]
    for case, count, load in loads:
        control = under(load(count, elsewhere), count, bystander)[0]
        with peaks(site.hub) as held:
            figures, slow_share = under(load(count, site), count, bystander)
        shares = [figures[0] / control[0], figures[1] / control[1]]
        table.rows |= {f"{case} elsewhere": control[0], case: figures[0]}
        table.notes[f"{case} elsewhere"] = describe(control)
        table.notes[case] = (
            f"{describe(figures)}. Of the row above: `get` {shares[0]:.2f}, `send` {shares[1]:.2f}. "
            f"Hub {held[0]:.0f} MiB, node {memory_mib(site.process):.0f} MiB. "
            f"The slow got {slow_share:.2f} of their rate"
        )
        judge(rig, case, [*shares, slow_share], held)
    return table


def windowless(rig: Rig) -> Table:
    """The bystander's data crosses the link between the hubs in the same direction as the streams."""
    write_random(rig.root / "fast", FILE_MIB * MIB)
    root = start_site(rig, "root")
    edge = start_site(rig, "edge", "--parent", root.hub.address)
    table = Table("MiB/s of a `send`", "down, alone", {})

    def bystander(source: Site, sink: Site) -> list[float]:
        login = seconds(rig, lambda name: rig.command(edge.hub, "ls", "root:", "--name", name, "--state", name))
        return [send_speed(rig, source.hub, sink), login]

    for way, source, sink in (("down", root, edge), ("up", edge, root)):
        alone, login = bystander(source, sink)
        table.rows[f"{way}, alone"], table.notes[f"{way}, alone"] = alone, f"A new node's `ls` {login * 1000:.0f} ms"
        if not alone:
            rig.failures.append(f"{way}: the link has not recovered from the last streams")
            continue
        for case, count in ((f"{way}, 1 sender", 1), (f"{way}, 40 senders", 40)):
            with peaks(root.hub, edge.hub) as held:
                load = streams(count, source.hub, sink.hub)
                (speed, login), slow_share = under(load, count, partial(bystander, source, sink))
            table.rows[case] = speed
            table.notes[case] = (
                f"{speed / alone:.2f} of its speed alone. A new node's `ls` {login * 1000:.0f} ms. "
                f"Root {held[0]:.0f} MiB, edge {held[1]:.0f} MiB. The slow got {slow_share:.2f} of their rate"
            )
            judge(rig, case, [speed / alone, slow_share], held)
            if login > LIMIT_SECONDS:
                rig.failures.append(f"{case}: a new node at the edge got no answer")
    return table


def main() -> None:
    parts = {it.__name__: it for it in (receivers, windowless)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default both")
    parser.add_argument("--program", type=Path, default=RELEASE)
    args = parser.parse_args()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    failures = []
    for name in args.parts or parts:
        with rig_for(args.program, IN_MEMORY) as rig:
            print(f"{name}\n{markdown(parts[name](rig))}\n", flush=True)
            failures += rig.failures
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
