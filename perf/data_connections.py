"""What data connections gain: over a path that loses packets, and with each further edge. Needs root."""

import filecmp
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from subprocess import CalledProcessError

import networks
from networks import FAR, FAR_IP, IN_FAR, IN_NEAR, NEAR, ip
from relays import OPEN_TO_ALL
from report import Table
from rig import MIB, Hub, Rig, Words, is_listening, wait_for, write_random

TCP_SINK = """import socket
link = socket.create_server(("", 9)).accept()[0]
while link.recv(1 << 20): pass"""
TCP_SOURCE = f"""import socket, sys
link = socket.create_connection(("{FAR_IP}", 9))
link.sendfile(open("file", "rb"), 0, int(sys.argv[1]))
link.shutdown(socket.SHUT_WR)
link.recv(1)"""
HUB_RATE = "400mbit"
MOST_EDGES = 4
PAIRS = 8


def one_stream(rig: Rig, size: int) -> float:
    """MiB/s of plain TCP from the near namespace to the far one, with the start of `file`."""
    sink = rig.spawn([*IN_FAR, sys.executable, "-c", TCP_SINK])
    wait_for("the sink", lambda: is_listening(sink, 9))
    return size / MIB / rig.time([*IN_NEAR, sys.executable, "-c", TCP_SOURCE, size])


def across(rig: Rig, size: int, stream_size: int) -> Table:
    """A `send` and a `get` between the two namespaces, beside one TCP stream."""
    write_random(rig.root / "file", size)
    hub = rig.hub(*OPEN_TO_ALL, listen=f"{FAR_IP}:0", prefix=IN_FAR)
    rig.serve(hub, "sink", prefix=IN_FAR)
    commands = {"ringhaul, send": ["send", "file", "sink:"], "ringhaul, get": ["get", "sink:file", "back"]}
    rows = {name: size / MIB / rig.time([*IN_NEAR, *rig.command(hub, *words)]) for name, words in commands.items()}
    assert filecmp.cmp(rig.root / "file", rig.root / "back/file", shallow=False)
    return Table("MiB/s", "one TCP stream", rows | {"one TCP stream": one_stream(rig, stream_size)})


def distance(rig: Rig) -> Table:
    with networks.long_wire(0.05):
        return across(rig, 512 * MIB, 512 * MIB)


def loss(rig: Rig) -> Table:
    with networks.long_wire(0.05, loss=0.005, mtu=1500):
        for name in (NEAR, FAR):
            ip(f"-n {name} route replace {FAR_IP.rsplit('.', 1)[0]}.0/24 dev {networks.device(name)} congctl reno")
        return across(rig, 48 * MIB, 12 * MIB)


def inside(name: str) -> Words:
    return ("ip", "netns", "exec", f"{NEAR}-{name}")


@contextmanager
def switched(hubs: list[str]) -> Iterator[dict[str, str]]:
    """Gives each hub a namespace on a bridge in the near one, held to one rate each way, and its address."""
    addresses = {name: f"192.0.2.{number}" for number, name in enumerate(hubs, 10)}
    with networks.namespaces():
        try:
            for line in ("link add switch type bridge", "address add 192.0.2.1/24 dev switch"):
                ip(f"-n {NEAR} {line}")
            for device in ("switch", "lo"):
                ip(f"-n {NEAR} link set {device} up")
            for name, address in addresses.items():
                own = f"{NEAR}-{name}"
                ip(f"netns add {own}")
                ip(f"-n {NEAR} link add name {name} type veth peer name wire netns {own}")
                ip(f"-n {NEAR} link set {name} master switch up")
                for line in (f"address add {address}/24 dev wire", "link set wire up", "link set lo up"):
                    ip(f"-n {own} {line}")
                for side, device in ((NEAR, name), (own, "wire")):
                    ip(f"netns exec {side} tc qdisc add dev {device} root tbf rate {HUB_RATE} burst 256k latency 20ms")
            yield addresses
        finally:
            for name in hubs:
                with suppress(CalledProcessError):
                    ip(f"netns delete {NEAR}-{name}")


def interface_bytes(hub: Hub) -> int:
    """What has come in through a hub's one interface."""
    return int(re.findall(r"wire:\s*(\d+)", Path(f"/proc/{hub.process.pid}/net/dev").read_text())[0])


def carry(rig: Rig, root: Hub, edges: list[Hub], verb: str, *flags: str) -> tuple[float, float]:
    """MiB/s of all pairs together, and the root's share. Each command is on the edge after its node's."""
    size, before, started = (rig.root / "file").stat().st_size, interface_bytes(root), time.monotonic()
    commands = []
    for pair in range(PAIRS):
        node = f"node-{len(edges)}-{pair}"
        words = ["send", "file", f"{node}:"] if verb == "send" else ["get", f"{node}:file", f"{node}/back"]
        command = rig.command(edges[(pair + 1) % len(edges)], *words, *flags)
        commands.append(rig.spawn([*IN_NEAR, *command]))
    assert [command.wait(timeout=300) for command in commands] == [0] * PAIRS, rig.log()[-2000:]
    return PAIRS * size / MIB / (time.monotonic() - started), (interface_bytes(root) - before) / (PAIRS * size)


def edges(rig: Rig) -> Table:
    write_random(rig.root / "file", 160 * MIB)
    names = [f"edge{number}" for number in range(MOST_EDGES)]
    rows, notes = {}, {}
    with switched(["root", *names]) as addresses:
        root = rig.hub(*OPEN_TO_ALL, name="root", listen=f"{addresses['root']}:9000", prefix=inside("root"))
        hubs = []
        for name in names:
            port = f"{addresses[name]}:9000"
            flags = [*OPEN_TO_ALL, "--parent", root.address, "--cores", 1, "--set", f"hub.advertise={port}"]
            permit = rig.run([*inside("root"), rig.program, "admin", "permit", "--role", "hub", "--name", "root"])
            flags += ["--permit", re.findall(r"--permit (\S+)", permit)[0]]
            hubs.append(rig.hub(*flags, name=name, listen=port, prefix=inside(name)))
        wait_for("the edges", lambda: rig.log().count("joined the parent") == MOST_EDGES)
        for count in (1, 2, MOST_EDGES):
            for pair in range(PAIRS):
                rig.serve(hubs[pair % count], f"node-{count}-{pair}", prefix=IN_NEAR)
            name = f"ringhaul, {count} edge{'s' * (count > 1)}"
            (rows[name], share), (got, got_share) = (carry(rig, root, hubs[:count], it) for it in ("send", "get"))
            notes[name] = f"The root carried {share:.1%}. With `get`: {got:.0f} MiB/s, and {got_share:.1%}"
            for copy in list(rig.root.glob("node-*/**/file")):
                copy.unlink()
        name = f"{MOST_EDGES} edges, no data connections"
        rows[name], share = carry(rig, root, hubs, "send", "--set", "link.data_connections=0")
        notes[name] = f"The root carried {share:.1%}"
    return Table("MiB/s", "ringhaul, 1 edge", rows, notes)
