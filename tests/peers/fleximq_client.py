"""A fleximq client written from the specification. It shares no code with ringhaul."""

import contextlib
import socket
import ssl
import struct
from dataclasses import dataclass
from typing import Any, Protocol
from urllib.parse import urlsplit

import msgpack
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

JOIN, REQ, REP, NOTIF, BCAST, PUB, SUB, UNSUB, PING, PONG = range(10)
BROKER = 1
PATIENCE = 20
BASE = struct.Struct(">BBI16sI")
Header = dict[str, Any]


class Wire(Protocol):
    """`recv` gives no bytes once the connection has ended."""

    def sendall(self, data: bytes, /) -> None: ...
    def recv(self, most: int, /) -> bytes: ...
    def close(self) -> None: ...


class WebWire:
    def __init__(self, url: str, context: ssl.SSLContext | None) -> None:
        self.stack = contextlib.ExitStack()
        self.socket = self.stack.enter_context(connect(url, ssl=context, proxy=None, max_size=None, close_timeout=0.1))

    def sendall(self, data: bytes) -> None:
        self.socket.send(data)

    def recv(self, most: int) -> bytes:
        try:
            data = self.socket.recv(PATIENCE)
        except ConnectionClosed:
            return b""
        assert isinstance(data, bytes)
        end = BASE.size + BASE.unpack_from(data)[4] + 8
        assert len(data) == end + int.from_bytes(data[end - 8 : end], "big"), "one message in each"
        return data

    def close(self) -> None:
        self.stack.close()


def dial(url: str) -> Wire:
    parts = urlsplit(url)
    if parts.scheme == "tcp":
        tcp = socket.create_connection((parts.hostname, parts.port or 0), PATIENCE)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return tcp
    if parts.scheme == "ipc":
        unix = socket.socket(socket.AF_UNIX)
        unix.settimeout(PATIENCE)
        unix.connect(parts.path)
        return unix
    if parts.scheme == "ws":
        return WebWire(url, None)
    # The test's own broker has just made its certificate.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return WebWire(url.split("#")[0], context)


def pack(value: object) -> bytes:
    return bytes(msgpack.packb(value) or b"")


def frame(kind: int, sender: int, header: Header | bytes, payload: bytes = b"", reserved: bytes = b"") -> bytes:
    packed = header if isinstance(header, bytes) else pack(header)
    return BASE.pack(1, kind, sender, reserved, len(packed)) + packed + struct.pack(">Q", len(payload)) + payload


@dataclass
class Message:
    kind: int
    sender: int
    header: Header
    payload: bytes


class Client:
    def __init__(self, wire: Wire) -> None:
        self.wire, self.buffer, self.id = wire, bytearray(), 0

    def send(self, kind: int, header: Header | bytes, payload: bytes = b"") -> None:
        self.wire.sendall(frame(kind, self.id, header, payload))

    def take(self, count: int) -> bytes:
        while len(self.buffer) < count:
            more = self.wire.recv(1 << 16)
            if not more:
                raise EOFError
            self.buffer += more
        taken = bytes(self.buffer[:count])
        del self.buffer[:count]
        return taken

    def receive(self) -> Message:
        version, kind, sender, reserved, length = BASE.unpack(self.take(BASE.size))
        assert version == 1 and reserved == bytes(16) and length <= 65_536
        header = msgpack.unpackb(self.take(length)) if length else {}
        return Message(kind, sender, header, self.take(int.from_bytes(self.take(8), "big")))

    def join(self, header: Header | bytes) -> Message:
        self.send(JOIN, header)
        answer = self.receive()
        assert answer.kind == REP and "routing" not in answer.header, answer
        if answer.header["status"] == 200:
            self.id = answer.sender
        return answer

    def pending(self) -> list[Message]:
        """All that comes before the broker has dealt with everything sent so far."""
        stamp = {"keepalive": {"timestamp": 2**63 + 5}}
        self.send(PING, stamp)
        messages = []
        while (message := self.receive()).header != stamp:
            messages.append(message)
        assert message.kind == PONG and message.sender == BROKER
        return messages

    def has_ended(self) -> bool:
        return not self.buffer and not self.wire.recv(1)
