"""Makes, mounts and removes file systems in a rig's scratch folder. Needs root, and a mount namespace of its own."""

import os
import shutil
import socket
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from rig import MIB, Process, Rig, Skipped, Words, need, stop, wait_for

IMAGE_BYTES = 512 * MIB
SFTP_SERVERS = ("/usr/lib/openssh/sftp-server", "/usr/libexec/openssh/sftp-server", "/usr/lib/ssh/sftp-server")


@dataclass
class Mount:
    rig: Rig
    path: Path
    # Holds the image, or the folders beneath the file system.
    home: Path
    # Mounts it and ends, or with `foreground` serves it until it is unmounted.
    command: Words = ()
    foreground: bool = False
    # A server that talks to `command` over its standard input and output.
    server: Words = ()
    # The folders that together hold its files under their own names.
    backing: list[Path] = field(default_factory=list)
    # Its files outlive an unmount.
    persistent: bool = True
    daemons: list[Process] = field(default_factory=list)

    @property
    def image(self) -> Path:
        return self.home / "image"

    def folder(self, name: str) -> Path:
        (self.home / name).mkdir(exist_ok=True)
        return self.home / name

    def is_mounted(self) -> bool:
        return f" {self.path} " in Path("/proc/self/mountinfo").read_text()

    def mount(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        if self.server:
            near, far = socket.socketpair()
            with near, far:
                self.daemons = [self.rig.spawn(self.command, channel=near), self.rig.spawn(self.server, channel=far)]
        elif self.foreground:
            self.daemons = [self.rig.spawn(self.command)]
        else:
            self.rig.run(self.command)
        wait_for(f"a mount at {self.path}", self.is_mounted)

    def settle(self) -> None:
        """Waits for rclone's write-back. Until then it changes a file's time at each read, and `rm -r` can fail."""

        def is_clean() -> bool:
            with suppress(FileNotFoundError):
                records = (path for path in (self.home / "cache/vfsMeta").rglob("*") if path.is_file())
                return all(b'"Dirty": false' in record.read_bytes() for record in records)
            return False

        # A file that is kept open is never written back, which the check that follows will show.
        with suppress(TimeoutError):
            wait_for("the write-back", is_clean, 5)

    def unmount(self) -> None:
        self.rig.run(["umount", self.path])
        for daemon in self.daemons:
            daemon.wait(timeout=30)
        if self.image.exists():
            wait_for("the loop device to be freed", lambda: not self.rig.run(["losetup", "--associated", self.image]))

    def remount(self) -> None:
        """Forgets whatever was only in memory. Nothing may be open on it."""
        if self.persistent:
            self.unmount()
            self.mount()

    def remove(self) -> None:
        if self.is_mounted():
            self.rig.run(["umount", "--lazy", self.path])
        for daemon in self.daemons:
            stop(daemon)
        shutil.rmtree(self.home)


Recipe = Callable[[Mount], None]


def on_image(driver: str, *mkfs: str) -> Recipe:
    def prepare(it: Mount) -> None:
        need(mkfs[0], "losetup")
        if driver in ("exfat-fuse", "ntfs-3g"):
            need(f"mount.{driver}")
        with it.image.open("wb") as image:
            image.truncate(IMAGE_BYTES)
        it.rig.run([*mkfs, it.image])
        it.command = ["mount", "-t", driver, "-o", "loop", it.image, it.path]

    return prepare


def tmpfs(mib: int) -> Recipe:
    def prepare(it: Mount) -> None:
        it.command, it.persistent = ["mount", "-t", "tmpfs", "-o", f"size={mib}m,mode=755", "none", it.path], False

    return prepare


def bind(it: Mount) -> None:
    it.backing = [it.folder("backing")]
    it.command = ["mount", "--bind", *it.backing, it.path]


def overlayfs(it: Mount) -> None:
    it.backing = [it.folder("upper")]
    layers = f"lowerdir={it.folder('lower')},upperdir={it.folder('upper')},workdir={it.folder('work')}"
    it.command = ["mount", "-t", "overlay", "-o", layers, "none", it.path]


def bindfs(it: Mount) -> None:
    need("bindfs")
    it.backing, it.foreground = [it.folder("backing")], True
    it.command = ["bindfs", "-f", *it.backing, it.path]


def mergerfs(it: Mount) -> None:
    need("mergerfs")
    it.backing, it.foreground = [it.folder("first"), it.folder("second")], True
    it.command = ["mergerfs", "-f", "-o", "minfreespace=1M", ":".join(map(str, it.backing)), it.path]


def sshfs(*options: str) -> Recipe:
    def prepare(it: Mount) -> None:
        need("sshfs")
        it.server = [path for path in SFTP_SERVERS if os.access(path, os.X_OK)][:1]
        if not it.server:
            raise Skipped("sftp-server is not installed")
        it.backing = [it.folder("backing")]
        it.command = ["sshfs", "-f", "-o", ",".join(["passive", *options]), f":{it.backing[0]}", it.path]

    return prepare


def rclone(*flags: str, over: Path | None = None) -> Recipe:
    def prepare(it: Mount) -> None:
        need("rclone")
        it.backing, it.foreground = [over or it.folder("backing")], True
        own = ["--config", it.home / "rclone.conf", "--cache-dir", it.folder("cache")]
        it.command = ["rclone", "mount", *own, *flags, *it.backing, it.path]

    return prepare


FILE_SYSTEMS: dict[str, Recipe] = {
    "ext4": on_image("ext4", "mkfs.ext4", "-q", "-I", "256"),
    "xfs": on_image("xfs", "mkfs.xfs", "-q"),
    "btrfs": on_image("btrfs", "mkfs.btrfs", "-q"),
    "tmpfs": tmpfs(512),
    "overlayfs": overlayfs,
    "exfat": on_image("exfat-fuse", "mkfs.exfat"),
    "ntfs": on_image("ntfs-3g", "mkntfs", "--quick", "--force", "--quiet"),
    "sshfs": sshfs(),
    "mergerfs": mergerfs,
    "rclone": rclone(),
    "rclone-writes": rclone("--vfs-cache-mode", "writes", "--vfs-write-back", "1s"),
}


@contextmanager
def mounted(rig: Rig, recipe: Recipe | str, path: Path, homes: Path | None = None) -> Iterator[Mount]:
    """A new, empty file system at `path`. What it is made of is kept in `homes`."""
    mount = Mount(rig, path, Path(tempfile.mkdtemp(prefix="mount-", dir=homes or rig.root)))
    try:
        (FILE_SYSTEMS[recipe] if isinstance(recipe, str) else recipe)(mount)
        mount.mount()
        yield mount
    finally:
        mount.remove()
