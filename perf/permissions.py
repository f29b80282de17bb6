"""A node, command or gateway that is not root, among other users' files. Each part needs root to set that up."""

import argparse
import json
import os
import shutil
import stat
from itertools import product
from pathlib import Path

from checks import LARGE, SIZES, SMALL, Case, assert_same, case, snapshot
from mounts import mounted
from rig import Rig, need
from socketpipe import TOKEN, Client, Refused, counted

# Numbers need no entry in /etc/passwd or /etc/group.
USER, TEAM, COLLEAGUE = 64201, 64202, 64203
FORBIDDEN = 6001


def open_to_others(rig: Rig) -> None:
    """The program may lie in a home folder that other users cannot enter."""
    rig.root.chmod(0o755)
    rig.program = Path(shutil.copy(rig.program, rig.root / "ringhaul"))


def as_user(it: Case, *groups: int) -> list[object]:
    """The words that start a command as USER, with a name and a state folder of its own."""
    need("setpriv")
    state = it.folder / "state"
    state.mkdir(mode=0o700)
    os.chown(state, USER, USER)
    ids = [f"--reuid={USER}", f"--regid={USER}", f"--groups={','.join(map(str, [USER, *groups]))}"]
    return ["setpriv", *ids, "env", f"RINGHAUL_STATE={state}", f"RINGHAUL_NAME={it.node}-user"]


def make_folder(path: Path, mode: int = 0o755, owner: int = USER, group: int = USER) -> None:
    path.mkdir(exist_ok=True)
    os.chown(path, owner, group)
    path.chmod(mode)


def group_and_acl(rig: Rig, path: Path) -> tuple[int, list[str]]:
    return path.stat().st_gid, rig.run(["getfacl", "--omit-header", "--numeric", "--absolute-names", path]).split()


def inheritance(rig: Rig, _: argparse.Namespace) -> None:
    """A file of any size takes its group and ACL from the folder that it lands in, and from no other."""
    open_to_others(rig)
    hub = rig.hub()
    kinds = {"setgid, as a member": [TEAM], "setgid, as no member": [], "a default ACL": []}
    for verb, kind, marked in product(("send", "get"), kinds, ("tree/team", ".")):
        label = f"inheritance: {verb}, {kind}, on {'the top folder' if marked == '.' else 'a folder within'}"
        with case(rig, hub, label) as it, mounted(rig, "ext4", it.folder / "target") as disk:
            need("setfacl", "getfacl")
            names = {"large": LARGE} | {f"small-{number}": SMALL for number in range(10)}
            folders = ("team", "team/new", "plain")
            tree = it.tree({f"{folder}/{name}": size for folder in folders for name, size in names.items()})
            for folder in (".", "tree", "tree/team", "tree/plain"):
                make_folder(disk.path / folder)
            if kind == "a default ACL":
                rig.run(["setfacl", "--default", "--modify", f"user:{COLLEAGUE}:rwx", disk.path / marked])
            else:
                make_folder(disk.path / marked, 0o2770, group=TEAM)
            mode, user = stat.S_IMODE((disk.path / marked).stat().st_mode), as_user(it, *kinds[kind])
            words = it.route(verb, tree, disk.path, user)[1]
            it.run(*words, prefix=user).assert_success()
            assert_same(snapshot(disk.path / "tree"), snapshot(tree), "at the destination")
            for folder in folders:
                large, *small = (group_and_acl(rig, disk.path / "tree" / folder / name) for name in names)
                assert all(it == large for it in small), f"in {folder}, a large file has {large}, a small {small[0]}"
                inherited = large[0] == TEAM or f"user:{COLLEAGUE}:rwx" in large[1]
                assert inherited == f"tree/{folder}".startswith(marked), f"in {folder}, files have {large}"
            now = stat.S_IMODE((disk.path / marked).stat().st_mode)
            assert now == mode, f"the folder's mode went from {mode:o} to {now:o}"


def drop_box(rig: Rig, _: argparse.Namespace) -> None:
    """The node may write to a folder of mode 1733, but not read it. It delivers, or says that it cannot read."""
    open_to_others(rig)
    hub = rig.hub()
    for size, box in product(SIZES, ("share/box", "share/tree")):
        label = f"drop_box: a {size} file, {'into the box' if box == 'share/box' else 'in a folder named as the box'}"
        with case(rig, hub, label) as it:
            tree = it.tree({"file": SIZES[size]})
            make_folder(it.folder / "share")
            make_folder(it.folder / box, 0o1733, owner=COLLEAGUE, group=TEAM)
            it.serve(it.folder / "share", as_user(it))
            words = [tree / "file", f"{it.node}:box"] if box == "share/box" else [tree, f"{it.node}:"]
            outcome = it.run("send", *words)
            if outcome.status != 0:
                outcome.assert_failure(r"\bread|\blist")
            assert_same(snapshot(it.folder / box), snapshot(tree) if outcome.status == 0 else {}, "in the box")
            assert stat.S_IMODE((it.folder / box).stat().st_mode) == 0o1733, "the box's mode changed"
            it.note = f"ok: {outcome}"


def write_through(client: Client, path: str, flags: int) -> None:
    client.send(0x80, bytes([flags]) + counted(path.encode()))
    handle = client.receive()[:4]
    client.send(0x84, handle + bytes(8) + (3).to_bytes(4, "big") + b"new")
    client.receive()
    client.send(0x86, handle)
    client.receive()


def foreign_file(rig: Rig, _: argparse.Namespace) -> None:
    """SocketPipe does not open another user's file for writing, though the folder would let it be replaced."""
    open_to_others(rig)
    hub = rig.hub()
    for name, flags in {"write": 2, "truncate": 2 | 8, "create and truncate": 2 | 4 | 8, "append": 2 | 16}.items():
        with case(rig, hub, f"foreign_file: {name}") as it:
            folder = it.tree({"own": 100, "foreign": 100})
            make_folder(folder)
            os.chown(folder / "own", USER, USER)
            os.chown(folder / "foreign", COLLEAGUE, TEAM)
            words = ["gateway", "socketpipe", "--listen", "127.0.0.1:0", "--token", TOKEN.decode(), "--dir", folder]
            client = Client(json.loads(rig.daemon([*as_user(it), rig.program, *words])[1])["listen"][0])
            write_through(client, "/own", flags)
            assert b"new" in (folder / "own").read_bytes(), "the gateway's own file was not written"
            before = snapshot(folder)
            try:
                client.send(0x80, bytes([flags]) + counted(b"/foreign"))
                client.receive()
            except Refused as refusal:
                assert refusal.code == FORBIDDEN, refusal
            else:
                raise AssertionError("it was opened for writing")
            assert_same(snapshot(folder), before, "after the refusal")
