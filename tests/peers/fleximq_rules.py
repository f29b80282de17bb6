"""Holds a broker to sections 2.2.3, 4 and 7.3 of fleximq 1.0.0, over every transport.

    python tests/peers/fleximq_rules.py target/debug/ringhaul

It needs msgpack and websockets.
"""

import itertools
import json
import os
import shlex
import socket
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from fleximq_client import (
    BASE,
    BCAST,
    BROKER,
    JOIN,
    NOTIF,
    PATIENCE,
    PING,
    PONG,
    PUB,
    REP,
    REQ,
    SUB,
    UNSUB,
    Client,
    Header,
    Wire,
    dial,
    frame,
    pack,
)

LOGINS = "token:t0,basic:user:p:w,api_key:k0"
TOKEN = {"auth": {"type": "token", "token": "t0"}}
CHILDREN = 12
SHORT_JOIN = "broker.join_timeout_sec=2"
# A child of the broker that hands its stdin and stdout to this process, and lives while they are in use.
LENDER = """import os, socket, sys
s = socket.socket(socket.AF_UNIX); s.connect(sys.argv[1]); socket.send_fds(s, [b"x"], [0, 1])
os.close(0); os.close(1); s.recv(1)"""
# Section 2.2.3: the required fields, then the optional ones. Section 4.2 gives a JOIN its reqrep.
TABLE = {
    JOIN: ("", "auth reqrep"),
    REQ: ("routing reqrep", "status"),
    REP: ("routing reqrep", "status"),
    NOTIF: ("routing", "status"),
    BCAST: ("", "status"),
    PUB: ("topic", "routing status"),
    SUB: ("topic", ""),
    UNSUB: ("topic", ""),
    PING: ("keepalive", ""),
    PONG: ("keepalive", ""),
}


class Pipes:
    def __init__(self, listener: socket.socket) -> None:
        self.child = listener.accept()[0]
        stdin, stdout = socket.recv_fds(self.child, 1, 2)[1]
        self.stdin, self.stdout = open(stdin, "rb", 0), open(stdout, "wb")

    def sendall(self, data: bytes) -> None:
        self.stdout.write(data)
        self.stdout.flush()

    def recv(self, most: int) -> bytes:
        return self.stdin.read(most)

    def close(self) -> None:
        for end in (self.stdin, self.stdout, self.child):
            end.close()


class Broker:
    def __init__(self, connect: Callable[[], Wire], stack: ExitStack, spawned: bool) -> None:
        self.connect, self.stack, self.spawned = connect, stack, spawned

    def stranger(self) -> Client:
        wire = self.connect()
        self.stack.callback(wire.close)
        return Client(wire)

    def client(self) -> Client:
        client = self.stranger()
        assert client.join(TOKEN).header["status"] == 200
        return client


@contextmanager
def broker_on(program: str, scheme: str, settings: list[str]) -> Iterator[Broker]:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        words = ["--listen", f"ipc://{folder}/mq" if scheme == "ipc" else f"{scheme}://127.0.0.1:0"]
        if scheme == "stdio":
            listener = stack.enter_context(socket.create_server(f"{folder}/lend", family=socket.AF_UNIX))
            listener.settimeout(PATIENCE)
            # Many children take long to start, and a short time to join would run out meanwhile.
            count = 1 if SHORT_JOIN in settings else CHILDREN
            words = ["--spawn", shlex.join([sys.executable, "-ISc", LENDER, f"{folder}/lend"])] * count
        words += [word for setting in settings for word in ("--set", setting)]
        environment = {"PATH": os.environ["PATH"], "RINGHAUL_STATE": folder, "RINGHAUL_BROKER_LOGINS": LOGINS}
        command = [program, "broker", "--json", "--quiet", *words]
        process = stack.enter_context(subprocess.Popen(command, env=environment, stdout=subprocess.PIPE))
        stack.callback(process.terminate)
        assert process.stdout
        urls = json.loads(process.stdout.readline())["listen"]
        yield Broker(lambda: dial(urls[0]) if urls else Pipes(listener), stack, scheme == "stdio")


def to(*clients: int) -> Header:
    return {"routing": [{"client_id": client, "path": "/p"} for client in clients]}


def reqrep(kind: int) -> Header:
    return {"reqrep": {"type": "correlation" if kind == REP else "request", "id": "r1"}}


def verdict(client: Client, kind: int, header: Header | bytes) -> int:
    """The status of the broker's refusal, or 200 if there is none."""
    client.send(kind, header)
    return refusal(client)


def refusal(client: Client) -> int:
    refusals = [it for it in client.pending() if it.sender == BROKER and it.kind == REP]
    assert len(refusals) <= 1, refusals
    for it in refusals:
        assert it.header["routing"][0]["client_id"] == client.id and it.header["reqrep"]["type"] == "correlation"
    return int(refusals[0].header["status"]) if refusals else 200


def payloads(client: Client) -> list[bytes]:
    return [message.payload for message in client.pending()]


def every_set_of_fields_is_judged_by_the_table(broker: Broker) -> None:
    client = broker.client()
    for kind, (required, optional) in TABLE.items():
        values = {**to(client.id), **reqrep(kind), **TOKEN, "topic": "t", "status": 200, "keepalive": {"timestamp": 7}}
        for count in range(len(values) + 1):
            for names in itertools.combinations(values, count):
                fits = set(required.split()) <= set(names) <= set(f"{required} {optional}".split())
                # A second JOIN, and a PONG to no PING, are wrong whatever their fields.
                wanted = {JOIN: 409, PONG: 400}.get(kind, 200) if fits else 400
                assert verdict(client, kind, {name: values[name] for name in names}) == wanted, (kind, names)


def a_join_gets_a_new_id_that_is_not_reused(broker: Broker) -> None:
    first, second = broker.client(), broker.stranger()
    assert second.join({**TOKEN, **reqrep(JOIN)}).header == {"status": 200, **reqrep(REP)}
    assert (first.id, second.id) == (1000, 1001)
    first.wire.close()
    while verdict(second, NOTIF, to(first.id)) != 600:
        pass
    assert broker.client().id == 1002


def a_connection_begins_with_a_good_join(broker: Broker) -> None:
    good = frame(JOIN, 0, TOKEN)
    fields: list[Header] = [to(1), {"topic": "t"}, {"status": 200}, {"keepalive": {"timestamp": 1}}]
    forbidden = [{**TOKEN, **field} for field in fields]
    firsts = [frame(SUB, 0, {"topic": "t"}), frame(JOIN, 1000, TOKEN), b"\x02" + good[1:]]
    for first in firsts + [frame(JOIN, 0, header) for header in forbidden]:
        client = broker.stranger()
        client.wire.sendall(first)
        answer = client.receive()
        assert (answer.kind, answer.header["status"]) == (REP, 400) and client.has_ended()


def each_kind_of_login_is_checked(broker: Broker) -> None:
    wrong = 200 if broker.spawned else 401
    cases: list[tuple[Header | bytes, int]] = [
        ({"auth": {"type": "basic", "username": "user", "password": "p:w"}}, 200),
        ({"auth": {"type": "api_key", "api_key": "k0"}}, 200),
        (b"", wrong),
        ({"auth": {"type": "token", "token": "k0"}}, wrong),
        ({"auth": {"type": "basic", "username": "user:p", "password": "w"}}, wrong),
        ({"auth": {"type": "api_key", "api_key": "k"}}, wrong),
        ({"auth": {"type": "token"}}, 604),
        ({"auth": {"type": "other", "token": "t0"}}, 604),
    ]
    for header, wanted in cases:
        client = broker.stranger()
        assert client.join(header).header["status"] == wanted, header
        assert wanted == 200 or client.has_ended()


def nobody_sends_under_another_id(broker: Broker) -> None:
    client, other = broker.client(), broker.client()
    for forged in (0, BROKER, other.id, 2**32 - 1):
        client.wire.sendall(frame(BCAST, forged, {}))
        assert refusal(client) == 403
    assert other.pending() == []


def requests_and_replies_have_one_route(broker: Broker) -> None:
    asker, server = broker.client(), broker.client()
    asker.send(REQ, {**to(server.id), **reqrep(REQ), "new": [1]}, pack("question"))
    got = server.receive()
    assert (got.kind, got.sender, got.payload, got.header["new"]) == (REQ, asker.id, pack("question"), [1])
    server.send(REP, {"routing": [{"client_id": asker.id}], **reqrep(REP)}, pack("answer"))
    got = asker.receive()
    assert (got.kind, got.sender, got.header["reqrep"]["id"], got.payload) == (REP, server.id, "r1", pack("answer"))
    bad: list[Header] = [to(), to(server.id, server.id), {"routing": {"client_id": server.id}}, {"routing": [{}]}]
    for kind in (REQ, REP):
        for routing in bad:
            assert verdict(asker, kind, {**routing, **reqrep(kind)}) == 602
        assert verdict(asker, kind, {**to(server.id), **reqrep(REQ + REP - kind)}) == 400
    assert verdict(asker, REQ, {"routing": [{"client_id": server.id}], **reqrep(REQ)}) == 602
    assert verdict(asker, REQ, {**to(BROKER), **reqrep(REQ)}) == 404
    asker.send(REQ, {**to(4000), **reqrep(REQ)})
    assert asker.receive().header.items() >= {"status": 600, **reqrep(REP)}.items()
    assert server.pending() == []


def notices_reach_those_named_and_broadcasts_all(broker: Broker) -> None:
    sender, one, two, other = (broker.client() for _ in range(4))
    assert verdict(sender, NOTIF, to()) == 602
    sender.send(NOTIF, to(one.id, 4000, two.id, one.id), b"\x01")
    assert refusal(sender) == 600
    sender.wire.sendall(frame(BCAST, sender.id, b"", b"\x02", reserved=b"\xff" * 16))
    assert [payloads(it) for it in (sender, one, two, other)] == [[b"\x02"], *[[b"\x01", b"\x02"]] * 2, [b"\x02"]]


def topics_reach_their_subscribers_once(broker: Broker) -> None:
    publisher, exact, wild = (broker.client() for _ in range(3))
    for client, topic in [(exact, "né.a"), (exact, "né.a"), (wild, "né.*"), (wild, "né.a")]:
        assert verdict(client, SUB, {"topic": topic}) == 200
    for number, topic in enumerate(["né.a", "né.a", "Né.a", "né.b.c", "né"]):
        publisher.send(PUB, {"topic": topic}, pack(number))
    publisher.send(PUB, {"topic": "né.a", **to(wild.id, publisher.id)}, b"\xc1 is no MessagePack")
    assert publisher.pending() == []
    assert payloads(exact) == [pack(0), pack(1)]
    assert payloads(wild) == [pack(0), pack(1), pack(3), b"\xc1 is no MessagePack"]
    assert [verdict(exact, UNSUB, {"topic": "né.a"}) for _ in range(2)] == [200, 601]
    large = pack(os.urandom(3 << 20))
    publisher.wire.sendall(
        frame(PUB, publisher.id, {"topic": "né.a"}, large) + frame(PUB, publisher.id, {"topic": "né.a"}) * 9
    )
    assert publisher.pending() == [] and payloads(wild) == [large, *[b""] * 9] and exact.pending() == []
    for topic in ("", "x" * 256, "né.*"):
        assert verdict(publisher, PUB, {"topic": topic}) == 400


def malformed_headers_are_refused_and_the_client_goes_on(broker: Broker) -> None:
    client = broker.client()
    deep, twice = (
        b"\x82" + pack({"topic": "t"})[1:] + b"\xa1x" + b"\x91" * 50_000 + b"\x00",
        pack({"topic": "t"})[1:] * 2,
    )
    for header in (
        deep,
        b"\x82" + twice,
        pack([]),
        b"\x81\xa5topic\xa1\xff",
        b"\xdf\xff\xff\xff\xff",
        pack({"topic": 1}),
    ):
        assert verdict(client, PUB, header) == 400, header[:20]
    assert verdict(client, PING, {"keepalive": {"interval": 30}}) == 400
    assert verdict(client, PING, {"keepalive": {"timestamp": 1, "interval": 30}}) == 200
    assert verdict(client, 10, {}) == 501
    # Repeating this id would take the refusal's own header beyond the limit.
    assert verdict(client, REQ, {"reqrep": {"id": "x" * 65_500}}) == 400


def a_length_above_the_limit_ends_only_its_sender(broker: Broker) -> None:
    other = broker.client()
    for header, rest in [(65_537, b""), (0, struct.pack(">Q", 2**64 - 1)), (0, struct.pack(">Q", 16 << 20))]:
        client = broker.client()
        client.wire.sendall(BASE.pack(1, BCAST, client.id, b"", header) + rest)
        assert client.receive().header["status"] == 413 and client.has_ended()
    assert other.pending() == []


def limits_have_their_statuses(broker: Broker) -> None:
    client = broker.client()
    assert [verdict(client, SUB, {"topic": topic}) for topic in "aab"] == [200, 200, 603]
    assert broker.stranger().join(TOKEN).header["status"] == 605


def a_pong_must_match_and_silence_ends_a_client(broker: Broker) -> None:
    client = broker.client()
    for lag in (0, 1):
        ping = client.receive()
        assert (ping.kind, ping.sender) == (PING, BROKER)
        assert verdict(
            client, PONG, {"keepalive": {"timestamp": ping.header["keepalive"]["timestamp"] - lag}}
        ) == 200 * (1 + lag)
    while (message := client.receive()).kind == PING:
        pass
    assert (message.kind, message.header["status"]) == (NOTIF, 408) and client.has_ended()


def a_join_must_come_in_time(broker: Broker) -> None:
    client = broker.stranger()
    assert client.receive().header["status"] == 408 and client.has_ended()


RULES: dict[Callable[[Broker], None], list[str]] = {
    every_set_of_fields_is_judged_by_the_table: [],
    a_join_gets_a_new_id_that_is_not_reused: [],
    a_connection_begins_with_a_good_join: [],
    each_kind_of_login_is_checked: [],
    nobody_sends_under_another_id: [],
    requests_and_replies_have_one_route: [],
    notices_reach_those_named_and_broadcasts_all: [],
    topics_reach_their_subscribers_once: [],
    malformed_headers_are_refused_and_the_client_goes_on: [],
    a_length_above_the_limit_ends_only_its_sender: [],
    limits_have_their_statuses: ["broker.clients=1", "broker.subscriptions=1"],
    a_pong_must_match_and_silence_ends_a_client: ["broker.keepalive_sec=1"],
    a_join_must_come_in_time: [SHORT_JOIN],
}

if __name__ == "__main__":
    for scheme in ("tcp", "ipc", "ws", "wss", "stdio"):
        for rule, settings in RULES.items():
            with broker_on(str(Path(sys.argv[1]).resolve()), scheme, ["broker.join_timeout_sec=60", *settings]) as it:
                rule(it)
        print(f"{scheme}: {len(RULES)} groups of rules hold", flush=True)
