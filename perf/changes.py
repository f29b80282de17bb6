"""The bytes that real changes to large files put on a link, beside rsync's. Needs root and e2fsprogs."""

import filecmp
import os
import random
import shutil
import sqlite3
import tarfile
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import networks
from networks import FAR_IP, IN_FAR, IN_NEAR
from relays import OPEN_TO_ALL
from report import Table
from rig import MIB, Rig, Words, is_listening, wait_for, write_random

HEADERS = Path("/usr/include")
RSYNC_PORT = 873


def database(rig: Rig, old: Path, new: Path) -> None:
    dice = random.Random(1)
    with closing(sqlite3.connect(old)) as file, file:
        file.execute("CREATE TABLE orders (id INTEGER PRIMARY KEY, total INTEGER, note TEXT)")
        rows = ((dice.randrange(10**6), dice.randbytes(100).hex()) for _ in range(500_000))
        file.executemany("INSERT INTO orders (total, note) VALUES (?, ?)", rows)
    shutil.copy(old, new)
    with closing(sqlite3.connect(new)) as file, file:
        file.executemany("UPDATE orders SET total = 7 WHERE id = ?", zip(dice.sample(range(500_000), 500)))


def archive(rig: Rig, old: Path, new: Path) -> None:
    paths = sorted(HEADERS.iterdir())
    write_random(rig.root / "added", 30_000)
    middle = len(paths) // 2
    for name, members in ((old, paths), (new, [*paths[:middle], rig.root / "added", *paths[middle:]])):
        with tarfile.open(name, "w") as file:
            for path in members:
                file.add(path)


def log(rig: Rig, old: Path, new: Path) -> None:
    dice = random.Random(2)
    lines = [f"{at} GET /item/{dice.randrange(10**6)} 200 {dice.random():.3f} s\n" for at in range(3_000_000)]
    old.write_text("".join(lines[:-30_000]))
    new.write_text("".join(lines))


def image(rig: Rig, old: Path, new: Path) -> None:
    rig.run(["mkfs.ext4", "-q", "-d", HEADERS, old, "512M"])
    rig.run(["cp", "--sparse=always", old, new])
    for number in range(10):
        write_random(rig.root / f"added-{number}", 50_000)
    script = "".join(f"write added-{number} added-{number}\n" for number in range(10))
    (rig.root / "script").write_text(script + "rm stdio.h\nmkdir new\n")
    rig.run(["debugfs", "-w", "-f", "script", new])


CHANGES: dict[str, Callable[[Rig, Path, Path], None]] = {
    "SQLite, 500 rows updated": database,
    "tar, a file added": archive,
    "log, 1% appended": log,
    "ext4 image, 10 files added": image,
}


def carried(rig: Rig) -> int:
    lines = rig.run([*IN_NEAR, "cat", "/proc/net/dev"]).splitlines()[2:]
    return sum(int(counts[0]) + int(counts[8]) for counts in (line.split(":")[1].split() for line in lines))


def cost(rig: Rig, words: Words, source: str, copy: str) -> int:
    """Brings `copy` from the old version to the new."""
    for version, path in (("old", copy), ("new", source)):
        rig.run(["cp", "--sparse=always", version, path])
    os.utime(rig.root / copy, (0, 0))
    before = carried(rig)
    rig.run([*IN_NEAR, *words])
    assert filecmp.cmp(rig.root / source, rig.root / copy, shallow=False)
    return carried(rig) - before


def changes(rig: Rig) -> Table:
    rows, notes = {}, {}
    with networks.veth():
        hub = rig.hub(*OPEN_TO_ALL, listen=f"{FAR_IP}:0", prefix=IN_FAR)
        rig.serve(hub, "far", prefix=IN_FAR)
        module = f"uid = 0\ngid = 0\n[far]\npath = {rig.root}/far\nuse chroot = no\nread only = no\n"
        (rig.root / "rsyncd.conf").write_text(module)
        daemon = rig.spawn([*IN_FAR, "rsync", "--daemon", "--no-detach", "--config=rsyncd.conf"])
        wait_for("rsync", lambda: is_listening(daemon, RSYNC_PORT))
        rsync, there = ["rsync", "-az", "--zc=zstd"], f"rsync://{FAR_IP}:{RSYNC_PORT}/far/f"
        for name, make in CHANGES.items():
            make(rig, rig.root / "old", rig.root / "new")
            sent = [cost(rig, it, "f", "far/f") for it in (rig.command(hub, "send", "f", "far:"), [*rsync, "f", there])]
            got = [cost(rig, it, "far/f", "f") for it in (rig.command(hub, "get", "far:f"), [*rsync, there, "f"])]
            rows[name] = sent[0] / sent[1]
            size = (rig.root / "new").stat().st_size / MIB
            notes[name] = f"{sent[0] >> 10:,} KiB of {size:.0f} MiB. With `get`: {got[0] / got[1]:.2f}"
            for version in ("old", "new"):
                (rig.root / version).unlink()
    return Table("Bytes of a `send`", "rsync -z", rows | {"rsync -z": 1.0}, notes)
