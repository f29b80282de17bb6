"""Mounts that come and go, disks that fail late, and file systems that lack something. Each part needs root."""

import argparse
import math
import os
import re
import shutil
import statistics
import time
from contextlib import suppress
from itertools import product
from pathlib import Path

from checks import (
    LARGE,
    LINKS_UNSUPPORTED,
    SIZES,
    SMALL,
    Case,
    Outcome,
    assert_flat,
    assert_same,
    case,
    describe,
    descriptors,
    snapshot,
    wait_for_data,
)
from mounts import FILE_SYSTEMS, bind, bindfs, mounted, on_image, rclone, sshfs, tmpfs
from rig import MIB, Rig, need, stop, write_random

VERBS = ("send", "get")
FOLDER_GONE = r"mount|drive|\bmoved|replaced|no longer|gone|another (folder|file system)"
OTHER_MOUNT = r"mount|file ?system|cross-device"


def leak(rig: Rig, _: argparse.Namespace) -> None:
    """No descriptor stays open on overlayfs or FUSE, in the node or in the command."""
    hub = rig.hub()
    recipes = {"overlayfs": FILE_SYSTEMS["overlayfs"], "bindfs": bindfs}
    for name, verb, side in product(recipes, VERBS, ("source", "target")):
        with case(rig, hub, f"leak: {verb}, {side} on {name}") as it, mounted(rig, recipes[name], it.folder / side):
            need("prlimit")
            tree, target = it.tree({str(number): LARGE for number in range(120)}), it.folder / "target"
            node, words = it.route(verb, tree, target)
            before = descriptors(node)
            it.run(*words, prefix=["prlimit", "--nofile=100"]).assert_success()
            assert_same(snapshot(target / "tree"), snapshot(tree), "at the destination")
            assert_flat(node, before)
            stop(node)
            for folder in (tree, target / "tree"):
                shutil.rmtree(folder)


def assert_lands_or_says_why(it: Case, outcome: Outcome, tree: Path, target: Path) -> None:
    for path in outcome.paths("file"):
        assert describe(target / path) == describe(tree.parent / path), f"{path} is not at its path: {outcome}"
    if outcome.status == 0:
        assert_same(snapshot(target / "tree"), snapshot(tree), "after exit 0")
    else:
        outcome.assert_failure(FOLDER_GONE)
    it.note = f"ok: {outcome}"


def mount_over(rig: Rig, _: argparse.Namespace) -> None:
    """Something is mounted over the destination, before a transfer or during one."""
    hub = rig.hub()
    for size in SIZES:
        with case(rig, hub, f"mount_over: before a {size} send") as it:
            tree, share = it.tree({"file": SIZES[size]}), it.folder / "share"
            words = it.route("send", tree, share)[1]
            with mounted(rig, "tmpfs", share):
                assert_lands_or_says_why(it, it.run(*words), tree, share)
            assert_same(snapshot(share), {}, "beneath the mount")
    with case(rig, hub, "mount_over: before a get") as it:
        tree, target = it.tree(SIZES), it.folder / "target"
        words = it.route("get", tree, target)[1]
        with mounted(rig, "tmpfs", tree.parent):
            it.tree(SIZES)
            assert_lands_or_says_why(it, it.run(*words), tree, target)
    for verb in VERBS:
        with case(rig, hub, f"mount_over: during a {verb}") as it:
            tree, target = it.tree({"file": 8 * MIB}), it.folder / "target"
            command = it.start(*it.route(verb, tree, target)[1], "--limit", "6M")
            wait_for_data(command, target)
            with mounted(rig, "tmpfs", target):
                assert_lands_or_says_why(it, command.finish(), tree, target)


def unmount(rig: Rig, _: argparse.Namespace) -> None:
    """The drive that holds the destination is unmounted. Nothing goes to the disk beneath it."""
    hub = rig.hub()
    for path, flags in product(("usb", "usb/backup"), ([], ["--lazy"])):
        label = f"unmount: {' '.join(['umount', *flags])} before a send to {path}"
        with case(rig, hub, label) as it, mounted(rig, "ext4", it.folder / "usb") as drive:
            tree, share = it.tree(SIZES), it.folder / path
            words = it.route("send", tree, share)[1]
            # A node that holds its folder open makes the drive busy.
            rig.run(["umount", *flags, drive.path], (0, 32))
            outcome = it.run(*words)
            assert_lands_or_says_why(it, outcome, tree, share)
            if drive.is_mounted():
                it.note = "ok: the drive is busy, and stays in use"
                continue
            assert_same(snapshot(drive.path), {}, "on the parent disk")
            drive.mount()
            it.run(*words).assert_success()
            assert_same(snapshot(share / "tree"), snapshot(tree), "with the drive back")
    for verb, path in product(VERBS, ("usb", "usb/backup")):
        label = f"unmount: umount --lazy during a {verb} to {path}"
        with case(rig, hub, label) as it, mounted(rig, "ext4", it.folder / "usb") as drive:
            tree, target = it.tree({"file": 8 * MIB}), it.folder / path
            command = it.start(*it.route(verb, tree, target)[1], "--limit", "6M")
            wait_for_data(command, target / "tree")
            rig.run(["umount", "--lazy", drive.path])
            assert_lands_or_says_why(it, command.finish(), tree, target)
            assert_same(snapshot(drive.path), {}, "on the parent disk")


def fill(folder: Path, spare: int = 0) -> None:
    room = os.statvfs(folder)
    (folder / "filler").write_bytes(bytes(room.f_bavail * room.f_frsize - spare))


def close_error(rig: Rig, _: argparse.Namespace) -> None:
    """An rclone mount over a full disk takes writes and syncs, and reports its error at `close`.

    With a cache it reports the error to no program at all, so that mode is not tried.
    """
    hub = rig.hub()
    for verb, size in product(VERBS, SIZES):
        with (
            case(rig, hub, f"close_error: {verb}, {size}") as it,
            mounted(rig, tmpfs(1), it.folder / "disk") as disk,
        ):
            tree, old = it.tree({"file": SIZES[size]}), disk.path / "tree/file"
            write_random(old, 100)
            # Room for a record, but not for the file.
            fill(disk.path, spare=8192)
            before = snapshot(disk.path)
            # Without `About` it claims to have room, so nothing is refused early.
            with mounted(rig, rclone("--disable", "About", over=disk.path), it.folder / "target") as target:
                outcome = it.run(*it.route(verb, tree, target.path)[1])
                assert not outcome.paths("file"), f"{outcome}, while the disk has {describe(old)}"
                outcome.assert_failure(r"input/output|i/o|space")
                assert describe(old) == before["tree/file"], f"the old file is now {describe(old)}"
                it.note = f"ok: {outcome}"


def btrfs_read_only(rig: Rig, _: argparse.Namespace) -> None:
    """Btrfs shows renames that it could not write, and turns read-only. They are not "unchanged"."""
    hub = rig.hub()
    trees = {"20 small files": [SMALL] * 20, "3 small files": [SMALL] * 3, "a large file": [LARGE]}
    for verb, name, form in product(VERBS, trees, ("by name", "as a folder")):
        with (
            case(rig, hub, f"btrfs_read_only: {verb}, {name}, {form}") as it,
            mounted(rig, tmpfs(32), it.folder / "disk") as disk,
            mounted(rig, "btrfs", it.folder / "target", homes=disk.path) as target,
        ):
            tree = it.tree({str(number): size for number, size in enumerate(trees[name])})
            node, words = it.route(verb, tree, target.path)
            if form == "by name":
                into = f"{it.node}:tree" if verb == "send" else target.path / "tree"
                words = [verb, *(f"{words[1]}/{file.name}" for file in tree.iterdir()), into]
            # A commit's steps, with the disk failing between the first sync and the second.
            stage = shutil.copytree(tree, target.path / "stage")
            shutil.copytree(tree, target.path / "tree", ignore=lambda _, names: names)
            rig.run(["sync", "--file-system", stage])
            fill(disk.path)
            for file in stage.iterdir():
                file.rename(target.path / "tree" / file.name)
            shutil.copystat(tree, target.path / "tree")
            rig.run(["sync", "--file-system", stage], (0, 1))
            assert os.statvfs(target.path).f_flag & os.ST_RDONLY, "Btrfs did not turn read-only"
            outcome = it.run(*words)
            stop(node)
            (disk.path / "filler").unlink()
            target.remount()
            assert not snapshot(target.path / "tree"), "the renames were written after all"
            assert not outcome.paths("file"), f"{outcome}, and none is there after a remount"
            outcome.assert_failure(r"read-only|input/output|i/o")


def letter_case(rig: Rig, _: argparse.Namespace) -> None:
    """Of two names that are one to exFAT, one is delivered and the other is named as failed."""
    hub = rig.hub()
    trees = {
        "small": {"Mark.h": SMALL, "mark.h": SMALL},
        "large": {"Mark.h": LARGE, "mark.h": LARGE},
        "large and small": {"Mark.h": LARGE, "mark.h": SMALL},
        "equal small": {"Mark.h": SMALL, "mark.h": SMALL},
        "equal large": {"Mark.h": LARGE, "mark.h": LARGE},
        "small, in folders": {"Docs/index": SMALL, "docs/index": SMALL},
        "large, in folders": {"Docs/index": LARGE, "docs/index": LARGE},
    }
    for verb, name in product(VERBS, trees):
        with case(rig, hub, f"letter_case: {verb}, {name}") as it, mounted(rig, "exfat", it.folder / "target") as usb:
            tree = it.tree(trees[name])
            if name.startswith("equal"):
                shutil.copy2(tree / "Mark.h", tree / "mark.h")
            node, words = it.route(verb, tree, usb.path)
            for run in ("first", "second"):
                outcome = it.run(*words)
                found = {path: what for path, what in snapshot(usb.path).items() if " bytes, " in what}
                delivered = {path: describe(tree.parent / path) for path in outcome.paths("file")}
                assert_same(found, delivered, f"{outcome}; after the {run} run")
                assert len(delivered) == 1 and outcome.status == 3, outcome
                outcome.assert_failure("case")


def coarse_times(rig: Rig, _: argparse.Namespace) -> None:
    """A source whose times are whole seconds is rewritten within the second of its last change."""
    hub = rig.hub()
    for verb in VERBS:
        with (
            case(rig, hub, f"coarse_times: {verb}") as it,
            mounted(rig, on_image("ext4", "mkfs.ext4", "-q", "-I", "128"), it.folder / "source"),
        ):
            tree, target = it.tree({"file": 24 * MIB}), it.folder / "target"
            words, versions = it.route(verb, tree, target)[1], [describe(tree / "file")]
            time.sleep(1.02 - time.time() % 1)
            os.utime(tree / "file")
            before = (tree / "file").stat()
            command = it.start(*words, "--limit", "16M")
            # A sender that waits for the second to end has sent nothing by then.
            with suppress(TimeoutError):
                wait_for_data(command, target, 64 << 10, before.st_mtime + 0.8 - time.time())
            with (tree / "file").open("r+b") as file:
                for offset in (0, before.st_size - 4096):
                    os.pwrite(file.fileno(), os.urandom(4096), offset)
            assert (tree / "file").stat().st_ctime_ns == before.st_ctime_ns, "too slow: the rewrite missed its second"
            outcome, found = command.finish(), describe(target / "tree/file")
            if outcome.status == 0:
                assert found in [*versions, describe(tree / "file")], f"a mixture of two versions: {outcome}"
            else:
                outcome.assert_failure("changed")
                assert found == "nothing", f"{outcome}, yet the destination is {found}"


def unstable_inodes(rig: Rig, _: argparse.Namespace) -> None:
    """A new large file arrives where a rename or a link changes inode numbers."""
    hub = rig.hub()
    for name, verb in product(("sshfs", "mergerfs"), VERBS):
        with case(rig, hub, f"unstable_inodes: {verb}, {name}") as it, mounted(rig, name, it.folder / "target") as to:
            tree = it.tree({"file": 3 * MIB})
            it.run(*it.route(verb, tree, to.path)[1]).assert_success()
            assert_same(snapshot(*to.backing), snapshot(tree.parent), "in the backing folder")


def no_replace(rig: Rig, _: argparse.Namespace) -> None:
    """`-n` and `mv` work, and replace nothing, without RENAME_NOREPLACE and with or without hard links."""
    hub = rig.hub()
    recipes = {name: FILE_SYSTEMS[name] for name in ("exfat", "ntfs", "rclone")}
    recipes["sshfs without hard links"] = sshfs("disable_hardlink")
    for name, verb in product(recipes, VERBS):
        label = f"no_replace: {verb} -n, {name}"
        with case(rig, hub, label) as it, mounted(rig, recipes[name], it.folder / "target") as to:
            tree = it.tree({f"{age}-{size}": SIZES[size] for age in ("old", "new") for size in SIZES})
            for size in SIZES:
                write_random(to.path / f"tree/old-{size}", 100)
            wanted = snapshot(tree.parent) | snapshot(to.path)
            it.run(*it.route(verb, tree, to.path)[1], "-n").assert_success()
            assert_same(snapshot(to.path), wanted, "at the destination")
    for name, moved in product(recipes, ("tree/sub/file", "tree/sub")):
        with case(rig, hub, f"no_replace: mv {moved}, {name}") as it, mounted(rig, recipes[name], it.folder / "source"):
            share = it.tree({"sub/file": SMALL, "taken": 100}).parent
            before = snapshot(share)
            it.serve(share)
            it.run("mv", f"{it.node}:{moved}", f"{it.node}:tree/new").assert_success()
            wanted = {path.replace(moved, "tree/new"): what for path, what in before.items()}
            it.run("mv", f"{it.node}:tree/new", f"{it.node}:tree/taken").assert_failure("exists|not a (folder|dir)")
            assert_same(snapshot(share), wanted, "in the share")


def inner_mount(rig: Rig, _: argparse.Namespace) -> None:
    """What crosses a mount inside the share works, or fails with the true cause and loses nothing."""
    hub = rig.hub()
    recipes = {"tmpfs": FILE_SYSTEMS["tmpfs"], "a bind mount": bind}
    inner = "source/tree/inner"
    for name, moved in product(recipes, ("tree/sub/file", "tree/sub")):
        with case(rig, hub, f"inner_mount: mv {moved} to {name}") as it, mounted(rig, recipes[name], it.folder / inner):
            share = it.tree({"sub/file": SMALL}).parent
            wanted = snapshot(share)
            it.serve(share)
            outcome = it.run("mv", f"{it.node}:{moved}", f"{it.node}:tree/inner/new")
            if outcome.status == 0:
                wanted = {path.replace(moved, "tree/inner/new"): what for path, what in wanted.items()}
            else:
                outcome.assert_failure(OTHER_MOUNT)
            assert_same(snapshot(share), wanted, "in the share")
    for name, recipe in recipes.items():
        with case(rig, hub, f"inner_mount: rm -r above {name}") as it, mounted(rig, recipe, it.folder / inner):
            tree = it.tree({"file": SMALL, "inner/file": SMALL})
            it.serve(tree.parent)
            outcome = it.run("rm", "-r", f"{it.node}:tree")
            assert (tree / "inner/file").exists(), "it removed a file of another mount"
            outcome.assert_failure(OTHER_MOUNT)
    recipes["exfat"] = FILE_SYSTEMS["exfat"]
    places = [(name, "target/tree/inner") for name in recipes] + [("exfat", "target")]
    for (name, place), verb in product(places, VERBS):
        label = f"inner_mount: {verb} a link, {name} at {place}"
        with case(rig, hub, label) as it, mounted(rig, recipes[name], it.folder / place):
            tree, target = it.tree({"inner/first": SMALL, "inner/second": LARGE}), it.folder / "target"
            words = it.route(verb, tree, target)[1]
            for leads_to in ("first", "second"):
                (tree / "inner/link").unlink(missing_ok=True)
                (tree / "inner/link").symlink_to(leads_to)
                outcome, wanted = it.run(*words), snapshot(tree.parent)
                if name == "exfat":
                    assert outcome.paths("failed", "skipped").keys() == {"tree/inner/link"}, outcome
                    assert re.search(LINKS_UNSUPPORTED, outcome.causes), f"a false cause: {outcome}"
                    del wanted["tree/inner/link"]
                else:
                    outcome.assert_success()
                assert_same(snapshot(target), wanted, "at the destination")


def busy_disk(rig: Rig, _: argparse.Namespace) -> None:
    """A small send does not flush, and so wait for, what another program has just written."""
    hub, backlog, seconds = rig.hub(), 128 * MIB, {}
    for count in (7, 9, 50):
        with case(rig, hub, f"busy_disk: {count} files") as it, mounted(rig, "ext4", it.folder / "target") as disk:
            device = disk.path.stat().st_dev
            counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
            it.serve(disk.path)
            times, written = [], []
            for _run in range(3):
                tree = it.tree({str(number): 1000 for number in range(count)})
                rig.run(["dd", "if=/dev/zero", f"of={disk.path}/other", "bs=1M", f"count={backlog // MIB}"])
                sectors, started = int(counters.read_text().split()[6]), time.monotonic()
                it.run("send", *tree.iterdir(), f"{it.node}:").assert_success()
                times.append(time.monotonic() - started)
                written.append((int(counters.read_text().split()[6]) - sectors) * 512)
                (disk.path / "other").unlink()
                assert snapshot(tree).items() <= snapshot(disk.path).items(), "a false success"
            seconds[count] = statistics.median(times)
            it.note = f"{seconds[count]:.3f} s, {seconds[count] / seconds.get(7, math.nan):.1f} times as long as seven"
            assert min(written) < backlog / 2, f"{it.note}: it waited for {min(written) // MIB} MiB to be written"
