"""Runs ringhaul's commands, and compares what they report with what is on the disk."""

import hashlib
import json
import os
import re
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rig import MIB, Hub, Process, Rig, Skipped, Words, stop, wait_for, write_random

# One size that travels in a bundle, and one that gets a session of its own.
SMALL, LARGE = 20_000, 600_000
SIZES = {"small": SMALL, "large": LARGE}
FOLDER = "folder"
LINKS_UNSUPPORTED = r"link.*(support|implemented)|(support|hold|keep|store|has no).*link"

Event = dict[str, Any]
Snapshot = dict[str, str]


def describe(path: Path) -> str:
    if path.is_symlink():
        return f"link to {os.readlink(path)}"
    if path.is_dir():
        return FOLDER
    if not path.exists():
        return "nothing"
    data = path.read_bytes()
    return f"{len(data)} bytes, {hashlib.sha256(data).hexdigest()[:16]}"


def snapshot(*folders: Path) -> Snapshot:
    """Everything beneath these folders, hidden or not, under the names that they list."""
    return {str(path.relative_to(folder)): describe(path) for folder in folders for path in folder.rglob("*")}


def assert_same(found: Snapshot, wanted: Snapshot, where: str) -> None:
    wrong = [
        f"{path} is {found.get(path, 'missing')}, not {wanted.get(path, 'absent')}"
        for path in sorted(found.keys() | wanted.keys())
        if found.get(path) != wanted.get(path)
    ]
    assert not wrong, f"{where}, {len(wrong)} wrong: {'; '.join(wrong[:3])}"


@dataclass
class Outcome:
    status: int
    events: list[Event]
    stderr: str

    def paths(self, *kinds: str) -> dict[str, Event]:
        return {event["path"]: event for event in self.events if event.get("event") in kinds}

    @property
    def causes(self) -> str:
        """What was said of failures, without the paths of the entries."""
        named = [event.get("error") or event["reason"] for event in self.paths("failed", "skipped").values()]
        return "; ".join(dict.fromkeys(named)) or self.stderr.strip()

    def __str__(self) -> str:
        return f"exit {self.status}, {len(self.paths('file'))} files delivered: {self.causes[:300] or 'no error'}"

    def assert_success(self) -> None:
        assert self.status == 0 and not self.paths("failed"), self

    def assert_failure(self, cause: str) -> None:
        """`cause` is a regular expression."""
        assert self.status in (1, 3), f"wanted a failure, got {self}"
        assert re.search(cause, self.causes, re.IGNORECASE), f"wanted the cause /{cause}/, got {self}"


class Command:
    """A ringhaul command that has been started."""

    def __init__(self, rig: Rig, line: Words) -> None:
        self.output = rig.root / f"output-{len(rig.processes)}"
        self.process = rig.spawn([*line, "--json"], output=self.output)

    def finish(self) -> Outcome:
        status, events, stderr = self.process.wait(timeout=60), [], ""
        for line in self.output.read_text().splitlines():
            if line.startswith("{"):
                events.append(json.loads(line))
            else:
                stderr += line + "\n"
        return Outcome(status, events, stderr)


@dataclass
class Case:
    """One check, with a folder and a node name of its own."""

    rig: Rig
    hub: Hub
    folder: Path
    note: str = "ok"

    @property
    def node(self) -> str:
        return self.folder.name

    def start(self, *words: object, prefix: Words = ()) -> Command:
        patience = ["--retry-for", 5] if words[0] in ("send", "get") else []
        return Command(self.rig, [*prefix, *self.rig.command(self.hub, *words, *patience)])

    def run(self, *words: object, prefix: Words = ()) -> Outcome:
        return self.start(*words, prefix=prefix).finish()

    def serve(self, share: Path, prefix: Words = ()) -> Process:
        return self.rig.daemon([*prefix, *self.rig.command(self.hub, "serve", "--name", self.node, "--dir", share)])[0]

    def tree(self, files: dict[str, int]) -> Path:
        """Makes the folder `source/tree`, with random files of these sizes."""
        for name, size in files.items():
            write_random(self.folder / "source/tree" / name, size)
        return self.folder / "source/tree"

    def route(self, verb: str, tree: Path, target: Path, prefix: Words = ()) -> tuple[Process, list[object]]:
        """Starts a node, and gives the words that send or get `tree` into the folder `target`."""
        if verb == "send":
            return self.serve(target, prefix), ["send", tree, f"{self.node}:"]
        return self.serve(tree.parent, prefix), ["get", f"{self.node}:{tree.name}", target]


@contextmanager
def attempt(rig: Rig, label: str) -> Iterator[None]:
    """Names a failure or a skip and goes on, so that one run shows all that is wrong."""
    try:
        yield
    except Skipped as reason:
        print(f"{label}: skipped: {reason}", flush=True)
    except (AssertionError, OSError, RuntimeError, subprocess.TimeoutExpired) as error:
        rig.failures.append(label)
        print(f"{label}: FAILED: {str(error).replace(f'{rig.root}/', '') or repr(error)}", flush=True)


@contextmanager
def case(rig: Rig, hub: Hub, label: str) -> Iterator[Case]:
    started, failures = len(rig.processes), len(rig.failures)
    it = Case(rig, hub, rig.root / f"check-{time.monotonic_ns()}")
    it.folder.mkdir()
    with attempt(rig, label):
        yield it
        if len(rig.failures) == failures:
            print(f"{label}: {it.note}", flush=True)
    for process in rig.processes[started:]:
        stop(process)


def wait_for_data(command: Command, folder: Path, size: int = MIB, seconds: float = 30) -> None:
    """Until a file in `folder`, whatever its name, holds `size` bytes, or the command has ended."""

    def has_data() -> bool:
        with suppress(FileNotFoundError):
            return any(path.lstat().st_size >= size for path in folder.rglob("*"))
        return False

    wait_for("data to arrive", lambda: command.process.poll() is not None or has_data(), seconds)


def descriptors(process: Process) -> int:
    return len(os.listdir(f"/proc/{process.pid}/fd"))


def assert_flat(node: Process, before: int) -> None:
    """Allows for the few that a node opens once, at its first request."""
    with suppress(TimeoutError):
        wait_for("descriptors to be closed", lambda: descriptors(node) <= before + 2, 3)
    assert descriptors(node) <= before + 2, f"the node's descriptors rose from {before} to {descriptors(node)}"
