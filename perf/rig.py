"""Starts real processes in a scratch folder, and ends the ones that it started."""

import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
RELEASE = PROJECT / "target/release/ringhaul"
MIB = 1 << 20

Words = Sequence[object]
Process = subprocess.Popen[str]


@dataclass
class Hub:
    process: Process
    address: str


class Skipped(Exception):
    """This machine lacks what a check needs."""


def need(*tools: str) -> None:
    for tool in tools:
        if not shutil.which(tool):
            raise Skipped(f"{tool} is not installed")


def wait_for(what: str, condition: Callable[[], bool], seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.01)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def is_listening(process: Process, port: int) -> bool:
    """Looks in the process's own network namespace, and sends nothing."""
    rows = Path(f"/proc/{process.pid}/net/tcp").read_text().splitlines()
    return any(row.split()[1].endswith(f":{port:04X}") and row.split()[3] == "0A" for row in rows)


def memory_mib(process: Process, field: str = "VmHWM") -> float:
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024


def write_random(path: Path, size: int) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        for done in range(0, size, 16 * MIB):
            file.write(os.urandom(min(16 * MIB, size - done)))


def stop(process: Process) -> None:
    process.kill()
    process.wait()


class Rig:
    def __init__(self, program: Path, root: Path) -> None:
        self.program = program.resolve()
        self.root = root
        self.processes: list[Process] = []
        self.failures: list[str] = []
        self.environment = {
            "PATH": os.environ["PATH"],
            "RINGHAUL_STATE": str(root / "state"),
            "RINGHAUL_NAME": "client",
        }

    def spawn(
        self, words: Words, *, piped: bool = False, output: Path | None = None, channel: socket.socket | None = None
    ) -> Process:
        """`output` stands in for the shared log, and `channel` for standard input and output."""
        with (output or self.root / "log").open("a") as log:
            process = subprocess.Popen(
                [str(word) for word in words],
                cwd=self.root,
                env=self.environment,
                stdin=channel.fileno() if channel else subprocess.DEVNULL,
                stdout=channel.fileno() if channel else subprocess.PIPE if piped else log,
                stderr=log,
                text=True,
            )
        self.processes.append(process)
        return process

    def run(self, words: Words, allowed: Sequence[int] = (0,)) -> str:
        """Runs a command to its end, and gives what it printed."""
        process = self.spawn(words, piped=True)
        output = process.communicate(timeout=900)[0]
        if process.returncode not in allowed:
            raise RuntimeError(f"{words} exited with {process.returncode}:\n{self.log()[-2000:]}")
        return output

    def time(self, words: Words) -> float:
        started = time.monotonic()
        self.run(words)
        return time.monotonic() - started

    def log(self) -> str:
        return (self.root / "log").read_text()

    def daemon(self, words: Words) -> tuple[Process, str]:
        """Starts a ringhaul command with --json, and gives its first line too."""
        process = self.spawn([*words, "--json"], piped=True)
        assert process.stdout is not None
        line = process.stdout.readline()
        if not line:
            raise RuntimeError(f"{words} did not start:\n{self.log()[-2000:]}")
        return process, line

    def hub(self, *more: object, name: str = "hub", listen: str = "127.0.0.1:0", prefix: Words = ()) -> Hub:
        process, line = self.daemon([*prefix, self.program, "hub", "--name", name, "--listen", listen, *more])
        return Hub(process, json.loads(line)["listen"][0])

    def command(self, hub: Hub, *words: object) -> list[object]:
        return [self.program, *words, "--hub", hub.address]

    def serve(self, hub: Hub, name: str, *more: object, prefix: Words = ()) -> Process:
        return self.daemon([*prefix, *self.command(hub, "serve", "--name", name, "--dir", name, *more)])[0]


@contextmanager
def rig_for(program: Path, parent: Path | None = None) -> Iterator[Rig]:
    rig = Rig(program, Path(tempfile.mkdtemp(prefix="ringhaul-perf-", dir=parent)))
    try:
        yield rig
    finally:
        for process in rig.processes:
            stop(process)
        shutil.rmtree(rig.root)
