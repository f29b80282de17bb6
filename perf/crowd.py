"""Slow receivers and windowless senders that speak the protocol by hand, and a proxy that makes a link slow."""

import base64
import json
import secrets
import socket
import struct
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

SLOW_BYTES_PER_SECOND = 200_000
# Each slow link is read this often, in one of several groups that take turns.
PERIOD, GROUPS = 0.1, 10
# Small, so that what a receiver has not read waits at the hub.
RECEIVE_BUFFER = 64 << 10
MSG, CMD = 2, 3
AUTH, FILE = 2, 5
CONTROL, DATA, ACK = 1, 2, 3
HEADER = struct.Struct(">2s6B6I")
PREFIX = struct.Struct(">BBBH16sQ")
# The curve P-256, and what precedes a point in its SPKI form.
PRIME = 2**256 - 2**224 + 2**192 + 2**96 - 1
CURVE_B = 0x5AC635D8AA3A93E7B3EBBD55769886BC651D06B0CC53B0F63BCE3C3E27D2604B
SPKI_PREFIX = bytes.fromhex("3059301306072a8648ce3d020106082a8648ce3d03010703420004")


def public_key() -> str:
    """A random point. These devices only register, so they need no private key."""
    while True:
        x = secrets.randbelow(PRIME)
        square = (x**3 - 3 * x + CURVE_B) % PRIME
        y = pow(square, (PRIME + 1) // 4, PRIME)
        if y * y % PRIME == square:
            return base64.b64encode(SPKI_PREFIX + x.to_bytes(32, "big") + y.to_bytes(32, "big")).decode()


def dial(address: str) -> socket.socket:
    host, port = address.rsplit(":", 1)
    link = socket.socket()
    link.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    link.connect((host, int(port)))
    return link


def hang_up(link: socket.socket) -> None:
    with suppress(OSError):
        link.shutdown(socket.SHUT_RDWR)
    link.close()


class Device:
    """Registers under a new name, as a peer that promises no window."""

    def __init__(self, hub: str) -> None:
        self.link, self.node = dial(hub), 0
        request = {"action": "register", "data": {"device_id": uuid.uuid4().hex, "pubkey": public_key()}}
        self.link.sendall(self.frame(CMD, AUTH, 0, json.dumps(request).encode()))
        size = HEADER.unpack(self.link.recv(HEADER.size, socket.MSG_WAITALL))[-1]
        answer = json.loads(self.link.recv(size, socket.MSG_WAITALL))["data"]
        if answer["code"] != 1:
            raise RuntimeError(f"a device was refused: {answer}")
        self.node = answer["node_id"]

    def frame(self, major: int, sub: int, target: int, payload: bytes) -> bytes:
        fields = (2, HEADER.size, sub << 2 | major, 0, 16, 0, 1, self.node, target, 0, 0, len(payload))
        return HEADER.pack(b"MH", *fields) + payload

    def stream(self, target: int) -> None:
        """Sends DATA until the link is closed."""
        frame = self.frame(MSG, FILE, target, PREFIX.pack(DATA, 1, 0, 0, bytes(16), 0) + bytes(256 << 10))
        with suppress(OSError):
            while True:
                self.link.sendall(frame)


class Receiver(Device):
    """Reads its link slowly, and has the kernel drop the data uncopied. It grants all there is."""

    def __init__(self, hub: str) -> None:
        super().__init__(hub)
        self.provider, self.received = 0, 0
        self.refusal: Any = None
        # The frame's start, how much more of it is to be dropped, and the ACK that is then due.
        self.head, self.skip, self.ack = b"", 0, b""
        self.scratch = bytearray(SLOW_BYTES_PER_SECOND)

    def pull(self, provider: int, name: str) -> None:
        abilities = {"abort": True, "probe": True, "durable": True, "window": 1 << 40}
        data = {"op": "pull", "target": provider, "name": name, "abilities": abilities, "terms": {"hash": "blake3"}}
        self.provider = provider
        self.link.sendall(self.frame(CMD, FILE, 1, b"\x01" + json.dumps({"action": "read", "data": data}).encode()))

    def acknowledge(self, session: bytes, offset: int) -> bytes:
        return self.frame(MSG, FILE, self.provider, PREFIX.pack(ACK, 1, 0, 0, session, offset))

    def head_size(self) -> int:
        """All of a frame is kept, unless it is DATA."""
        if len(self.head) < HEADER.size:
            return HEADER.size
        size: int = HEADER.unpack_from(self.head)[-1]
        is_control = self.head[HEADER.size :][:1] == bytes([CONTROL])
        return HEADER.size + (size if is_control else min(size, PREFIX.size))

    def handle_head(self) -> None:
        payload, self.skip = self.head[HEADER.size :], HEADER.unpack_from(self.head)[-1] + HEADER.size - len(self.head)
        self.head = b""
        if self.provider and payload[:1] == bytes([DATA]):
            *_, session, offset = PREFIX.unpack(payload)
            self.ack = self.acknowledge(session, offset + self.skip)
        elif payload[:1] == bytes([CONTROL]):
            answer = json.loads(payload[1:])["data"]
            if answer["code"] == 1:
                self.ack = self.acknowledge(uuid.UUID(answer["session_id"]).bytes, 0)
            else:
                self.refusal = answer

    def read(self, allowance: int) -> None:
        with suppress(BlockingIOError, ConnectionError):
            while allowance > 0:
                if self.skip:
                    flags = socket.MSG_TRUNC | socket.MSG_DONTWAIT
                    count = self.link.recv_into(self.scratch, min(self.skip, allowance), flags)
                    self.skip -= count
                    self.received += count
                else:
                    piece = self.link.recv(self.head_size() - len(self.head), socket.MSG_DONTWAIT)
                    self.head, count = self.head + piece, len(piece)
                    if len(self.head) == self.head_size():
                        self.handle_head()
                if not count:
                    return
                allowance -= count
                if self.ack and not self.skip:
                    self.link.sendall(self.ack)
                    self.ack = b""


@contextmanager
def in_background(work: Callable[[], None], stop: Callable[[], None]) -> Iterator[None]:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop()
        thread.join()


@contextmanager
def reading_slowly(receivers: Sequence[Receiver]) -> Iterator[None]:
    done = threading.Event()

    def read() -> None:
        started, turn = time.monotonic(), 0
        while not done.wait(max(started + turn * PERIOD / GROUPS - time.monotonic(), 0)):
            for receiver in receivers[turn % GROUPS :: GROUPS]:
                receiver.read(int(SLOW_BYTES_PER_SECOND * PERIOD))
            turn += 1

    try:
        with in_background(read, done.set):
            yield
    finally:
        for receiver in receivers:
            hang_up(receiver.link)


@contextmanager
def streaming(hub: str, receivers: Sequence[Receiver]) -> Iterator[None]:
    """Gives each receiver a sender at `hub`."""
    senders = [Device(hub) for _ in receivers]
    with ExitStack() as stack:
        for sender, receiver in zip(senders, receivers, strict=True):
            stack.enter_context(in_background(partial(sender.stream, receiver.node), partial(hang_up, sender.link)))
        yield


@contextmanager
def slow_proxy(hub: str) -> Iterator[str]:
    """Gives an address to dial in place of the hub. What the hub sends passes slowly."""
    listener = socket.create_server(("127.0.0.1", 0))

    def forward(source: socket.socket, sink: socket.socket, is_slow: bool) -> None:
        with suppress(OSError):
            while piece := source.recv(int(SLOW_BYTES_PER_SECOND * PERIOD)):
                sink.sendall(piece)
                time.sleep(is_slow * len(piece) / SLOW_BYTES_PER_SECOND)
        hang_up(sink)

    def accept() -> None:
        with suppress(OSError):
            while True:
                near, far = listener.accept()[0], dial(hub)
                near.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                for way in ((near, far, False), (far, near, True)):
                    threading.Thread(target=forward, args=way, daemon=True).start()

    with in_background(accept, partial(hang_up, listener)):
        yield f"127.0.0.1:{listener.getsockname()[1]}"
