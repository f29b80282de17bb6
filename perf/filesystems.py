"""Moves one mixed tree to and from each file system, and tabulates what each keeps."""

import argparse
import os
import re
import signal
import stat
from contextlib import suppress
from pathlib import Path

from checks import (
    LARGE,
    LINKS_UNSUPPORTED,
    SIZES,
    SMALL,
    Case,
    Outcome,
    Snapshot,
    assert_flat,
    assert_same,
    attempt,
    case,
    describe,
    descriptors,
    snapshot,
    wait_for_data,
)
from mounts import FILE_SYSTEMS, Mount, mounted
from rig import MIB, Rig, stop, write_random

COLUMNS = ("Modes", "Times", "Symbolic links", "Holes", "`a` beside `A`", "Resumes", "Resumes after a remount")
# An odd second, all but a nanosecond of it gone: rounding down to any tick loses just under that tick.
MTIME_NS = 1_700_000_001_999_999_999
TICKS = {1: "1 ns", 100: "100 ns", 10**3: "1 µs", 10**6: "1 ms", 10**7: "10 ms", 10**9: "1 s", 2 * 10**9: "2 s"}
MODES = {"small": 0o600, "large": 0o750, "script": 0o755, "sub/large": 0o640}
SPARSE_BYTES = 8 * MIB


def yes(condition: bool) -> str:
    return "yes" if condition else "no"


def holds_links(folder: Path) -> bool:
    with suppress(OSError):
        (folder / "probe").symlink_to("target")
        (folder / "probe").unlink()
        return True
    return False


def rewrite(path: Path, size: int) -> None:
    """New content under the old mode and time."""
    write_random(path, size)
    os.utime(path, ns=(MTIME_NS, MTIME_NS))


def make_tree(tree: Path) -> None:
    sizes = {"empty": 0, "script": 100, "at-limit": 512 << 10, "over-limit": (512 << 10) + 1, "slow": 6 * MIB}
    sizes |= {folder + name: size for folder in ("", "sub/", "sub/deep/") for name, size in SIZES.items()}
    sizes |= {f"many/{number}": number * 100 for number in range(12)}
    for name, size in sizes.items():
        rewrite(tree / name, size)
    (tree / "empty folder").mkdir()
    # Written in order, since not every file system can seek.
    with (tree / "sparse").open("wb", buffering=0) as sparse:
        sparse.write(os.urandom(4096))
        with suppress(OSError):
            os.pwrite(sparse.fileno(), os.urandom(4096), SPARSE_BYTES)
    for name, mode in MODES.items():
        with suppress(OSError):
            (tree / name).chmod(mode)
    if holds_links(tree):
        (tree / "link").symlink_to("small")
        (tree / "sub/dangling").symlink_to("absent")


class Trial:
    """One file system in one role, and what its destination should hold by now."""

    def __init__(self, it: Case, mount: Mount, role: str) -> None:
        self.case, self.mount, self.role = it, mount, role
        source, self.target = it.folder / "source", mount.path / "target"
        if role == "source":
            source, self.target = mount.path / "source", it.folder / "target"
        self.tree, self.verb = source / "tree", "get" if role == "get destination" else "send"
        self.target.mkdir()
        self.holds_links = holds_links(self.target)
        make_tree(self.tree)
        self.wanted: Snapshot = {}
        self.link_causes: list[str] = []
        self.findings: dict[str, str] = {}
        self.start_node()

    def start_node(self) -> None:
        self.node, self.words = self.case.route(self.verb, self.tree, self.target)
        self.descriptors = descriptors(self.node)

    def remount(self) -> None:
        stop(self.node)
        self.mount.settle()
        self.mount.remount()
        self.start_node()

    def check_disk(self) -> None:
        self.mount.settle()
        assert_same(snapshot(self.target), self.wanted, "at the destination")
        if self.role != "source" and self.mount.backing:
            backing = snapshot(*(folder / "target" for folder in self.mount.backing))
            assert_same(backing, self.wanted, "in the backing folder")

    def transfer(self, *flags: object, kept: tuple[str, ...] = ()) -> Outcome:
        """Everything arrives, and is reported, but for `kept` and for links that the destination cannot hold."""
        self.mount.settle()
        source = snapshot(self.tree.parent)
        lost = {path for path, what in source.items() if what.startswith("link") and not self.holds_links}
        outcome = self.case.run(*self.words, *flags)
        self.wanted |= {path: what for path, what in source.items() if path not in {*lost, *kept}}
        named = outcome.paths("failed", "skipped")
        assert outcome.status == (3 if outcome.paths("failed") else 0), outcome
        assert outcome.paths("failed").keys() <= lost and {*lost, *kept} <= named.keys(), outcome
        self.link_causes = self.link_causes or [named[path].get("error") or named[path]["reason"] for path in lost]
        files = {path for path, what in source.items() if " bytes, " in what}
        assert files - named.keys() == outcome.paths("file").keys(), f"files are not reported: {outcome}"
        for path, event in outcome.paths("file").items():
            assert event["assurance"] == "verified" and source[path].startswith(f"{event['size']} bytes"), event
        self.check_disk()
        return outcome

    def new(self) -> None:
        seconds = self.transfer("--limit", "3M").events[-1]["seconds"]
        assert seconds > 2, f"over in {seconds} s, too soon for checkpoints"

    def lost_links(self) -> None:
        for cause in self.link_causes:
            assert re.search(LINKS_UNSUPPORTED, cause), f"a false cause: {cause}"

    def changed(self) -> None:
        for name, size in SIZES.items():
            rewrite(self.tree / name, size)
            rewrite(self.tree / f"sub/added-{name}", size)
        moved = {Path(path).name for path, it in self.transfer().paths("file").items() if not it["unchanged"]}
        assert moved == {"small", "large", "added-small", "added-large"}, f"moved {sorted(moved)}"

    def no_clobber(self) -> None:
        for name, size in SIZES.items():
            rewrite(self.tree / f"sub/deep/{name}", size)
            rewrite(self.tree / f"sub/deep/added-{name}", size)
        self.transfer("-n", kept=("tree/sub/deep/small", "tree/sub/deep/large"))

    def resume(self, name: str, remount: bool) -> str:
        rewrite(self.tree / name / "file", 6 * MIB)
        self.mount.settle()
        command = self.case.start(*self.words, "--limit", "3M")
        wait_for_data(command, self.target / "tree" / name, 2 * MIB)
        command.process.send_signal(signal.SIGINT)
        outcome = command.finish()
        assert outcome.status == 1, f"not interrupted: {outcome}"
        if remount:
            # The node makes its checkpoint on the way out.
            self.node.terminate()
            self.node.wait(timeout=30)
            self.remount()
        return yes(self.transfer().paths("file")[f"tree/{name}/file"]["resumed_from"] > 0)

    def resumed(self) -> None:
        self.findings["Resumes"] = self.resume("resumed", remount=False)

    def resumed_after_a_remount(self) -> None:
        found = self.resume("remounted", remount=True) if self.mount.persistent else "n/a"
        self.findings["Resumes after a remount"] = found

    def fetch(self, wanted: Snapshot) -> None:
        self.case.run("get", f"{self.case.node}:tree", self.case.folder / "fetched").assert_success()
        assert_same(snapshot(self.case.folder / "fetched"), wanted, "fetched")

    def fetched(self) -> None:
        self.fetch(self.wanted)

    def read_by_a_node(self) -> None:
        stop(self.node)
        self.node = self.case.serve(self.tree.parent)
        before = descriptors(self.node)
        self.fetch(snapshot(self.tree.parent))
        assert_flat(self.node, before)

    def edit(self, words: list[str], old: str, new: str | None = None) -> None:
        self.case.run(*words, *(f"{self.case.node}:tree/{path}" for path in (old, new) if path)).assert_success()
        for path in [path for path in self.wanted if f"{path}/".startswith(f"tree/{old}/")]:
            what = self.wanted.pop(path)
            if new:
                self.wanted[path.replace(f"tree/{old}", f"tree/{new}", 1)] = what
        self.check_disk()

    def mv(self) -> None:
        self.edit(["mv"], "at-limit", "sub/renamed")
        self.edit(["mv", "-f"], "many/1", "many/2")
        self.edit(["mv"], "many", "moved")

    def rm(self) -> None:
        self.edit(["rm"], "over-limit")
        self.edit(["rm", "-r"], "sub/deep")

    def flat_descriptors(self) -> None:
        assert_flat(self.node, self.descriptors)

    def remounted(self) -> None:
        self.remount()
        self.check_disk()

    def kept_attributes(self) -> None:
        found = {name: (self.target / "tree" / name).stat() for name in [*MODES, "sparse"]}
        lost = max(abs(MTIME_NS - found[name].st_mtime_ns) for name in MODES)
        # A FUSE file system may invent its count of blocks.
        beneath = [folder / "target/tree/sparse" for folder in self.mount.backing]
        sparse = next((path.stat() for path in beneath if path.exists()), found["sparse"])
        self.findings |= {
            "Modes": yes(all(stat.S_IMODE(found[name].st_mode) == mode for name, mode in MODES.items())),
            "Times": next((name for tick, name in TICKS.items() if lost < tick), "no"),
            "Symbolic links": yes((self.target / "tree/link").is_symlink()),
            "Holes": yes(sparse.st_blocks * 512 < SPARSE_BYTES / 2),
        }
        assert self.findings["Times"] != "no", f"a modification time is {lost // 10**9} s out"

    def twins(self) -> None:
        folder = self.case.folder / "twins"
        for name, size in {"a": SMALL, "A": LARGE}.items():
            write_random(folder / name, size)
        outcome = self.case.run("send", folder, f"{self.case.node}:")
        self.mount.settle()
        delivered = {path: describe(self.case.folder / path) for path in outcome.paths("file")}
        found = {f"twins/{name}": what for name, what in snapshot(self.target / "twins").items()}
        self.wanted = snapshot(self.target)
        assert_same(found, delivered, "reported as delivered")
        assert (outcome.status, len(delivered), len(outcome.paths("failed"))) in ((0, 2, 0), (3, 1, 1)), outcome
        self.findings["`a` beside `A`"] = yes(len(delivered) == 2)

    def run(self, label: str) -> None:
        steps = [self.new, self.lost_links, self.changed, self.no_clobber, self.resumed]
        if self.role == "share":
            steps += [self.fetched, self.mv, self.rm, self.twins]
        steps += [self.flat_descriptors, self.remounted, self.kept_attributes, self.resumed_after_a_remount]
        if self.role == "source":
            steps.append(self.read_by_a_node)
        for step in steps:
            failures = len(self.case.rig.failures)
            with attempt(self.case.rig, f"{label}, {step.__name__.replace('_', ' ')}"):
                step()
            if len(self.case.rig.failures) > failures:
                # Later steps answer for their own faults only.
                self.mount.settle()
                self.wanted = snapshot(self.target)


def filesystems(rig: Rig, args: argparse.Namespace) -> None:
    """Each file system holds the share, then the destination of `get`, then the source."""
    hub, rows = rig.hub(), {}
    for name in args.filesystem or FILE_SYSTEMS:
        for role in ("share", "get destination", "source"):
            label = f"filesystems: {name} as the {role}"
            with case(rig, hub, label) as it, mounted(rig, name, it.folder / "mount") as mount:
                trial = Trial(it, mount, role)
                trial.run(label)
                if role == "share":
                    rows[name] = [trial.findings.get(column, "failed") for column in COLUMNS]
    print(f"\n| File system | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 1)}")
    for name, row in rows.items():
        print(f"| {name} | {' | '.join(row)} |")
