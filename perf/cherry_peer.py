"""Stand-ins for Cherry Studio's desktop and phone, with their known habits. They share no code with ringhaul.

    cherry_peer.py desktop HOST PORT FILE    send FILE
    cherry_peer.py phone HOST FOLDER         take one file; the first line has the port
    cherry_peer.py advertise NAME PORT IP... announce a phone through zeroconf
    cherry_peer.py browse                    print each receiver that zeroconf sees come or go
"""

import hashlib
import json
import random
import socket
import struct
import sys
import threading
import uuid
from io import BufferedReader
from pathlib import Path
from typing import Any

from zeroconf import ServiceBrowser, ServiceInfo, ServiceListener, Zeroconf

SERVICE = "_cherrystudio._tcp.local."
CHUNK = 524288

Message = dict[str, Any]


def show(**fields: object) -> None:
    print(json.dumps(fields), flush=True)


class Line:
    """A connection that splits what it writes at seeded places."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.connection = connection
        self.reader = BufferedReader(socket.SocketIO(connection, "rb"))
        self.chance = random.Random(7)

    def write(self, data: bytes) -> None:
        cut = self.chance.randrange(min(len(data), 64))
        self.connection.sendall(data[:cut])
        self.connection.sendall(data[cut:])

    def say(self, kind: str, **fields: object) -> None:
        self.write(json.dumps({"type": kind, **fields}, ensure_ascii=False).encode() + b"\n")

    def expect(self, seconds: float, kind: str, **keys: object) -> Message:
        """Like the desktop, takes a key that is present but should be absent for a mismatch."""
        self.connection.settimeout(seconds)
        while True:
            message: Message = json.loads(self.reader.readline())
            found = {key: message[key] for key in ("transferId", "chunkIndex") if key in message}
            assert None not in message.values(), message
            if message["type"] == kind and found == keys:
                return message


def desktop(host: str, port: str, file: str) -> None:
    path, transfer = Path(file), str(uuid.uuid4())
    size = path.stat().st_size
    with path.open("rb") as source:
        checksum = hashlib.file_digest(source, "sha256").hexdigest()
    line = Line(socket.create_connection((host, int(port)), timeout=10))
    line.say("handshake", deviceName="Cherry Studio", version="1", platform="darwin", appVersion="1.7.2")
    assert line.expect(10, "handshake_ack")["accepted"]
    line.say("ping", payload="hello")
    assert line.expect(10, "pong")["payload"] == "hello"
    facts = {"fileName": path.name, "fileSize": size, "mimeType": "application/zip", "checksum": checksum}
    line.say("file_start", transferId=transfer, totalChunks=-(-size // CHUNK), chunkSize=CHUNK, **facts)
    answer = line.expect(30, "file_start_ack", transferId=transfer)
    assert answer["accepted"], answer
    with path.open("rb") as source:
        for index, data in enumerate(iter(lambda: source.read(CHUNK), b"")):
            fields = struct.pack(">BH36sI", 1, 36, transfer.encode(), index)
            line.write(b"CS" + struct.pack(">I", len(fields) + len(data)) + fields + data)
    # Whatever came before this pong came before file_end, and is ignored.
    line.say("ping")
    line.expect(30, "pong")
    line.say("file_end", transferId=transfer)
    answer = line.expect(60, "file_complete", transferId=transfer)
    assert answer["success"], answer


def take_chunks(line: Line, start: Message, path: Path) -> int:
    with path.open("wb") as sink:
        for index in range(start["totalChunks"]):
            magic, length, kind, id_length = struct.unpack(">2sIBH", line.reader.read(9))
            transfer, number = struct.unpack(f">{id_length}sI", line.reader.read(id_length + 4))
            assert (magic, kind, transfer.decode(), number) == (b"CS", 1, start["transferId"], index)
            assert length - 7 - id_length == min(start["chunkSize"], start["fileSize"] - sink.tell())
            sink.write(line.reader.read(length - 7 - id_length))
        return sink.tell()


def phone(host: str, folder: str) -> None:
    """Takes one zip, and never looks at its checksum."""
    with socket.create_server((host, 0)) as listener:
        show(port=listener.getsockname()[1])
        line = Line(listener.accept()[0])
    size, start = 0, Message()
    for message in map(json.loads, line.reader):
        if message["type"] == "handshake" and "platform" in message:
            line.say("handshake_ack", accepted=message["version"] == "1")
        elif message["type"] == "ping":
            line.say("pong", received=True, payload=message.get("payload", ""))
        elif message["type"] == "file_start":
            is_zip = message["fileName"].endswith(".zip") and message["mimeType"] == "application/zip"
            accepted = is_zip and message["chunkSize"] <= CHUNK and not start
            line.say("file_start_ack", transferId=message["transferId"], accepted=accepted)
            if accepted:
                start, size = message, take_chunks(line, message, Path(folder) / Path(message["fileName"]).name)
        elif message["type"] == "file_end":
            counts = {"receivedChunks": start["totalChunks"], "receivedBytes": size}
            line.say("file_complete", transferId=start["transferId"], success=True, filePath=folder, **counts)


def advertise(name: str, port: str, *addresses: str) -> None:
    facts = {"version": "1", "platform": "android"}
    service = ServiceInfo(
        SERVICE, f"{name}.{SERVICE}", int(port), properties=facts, server="phone.local.", parsed_addresses=[*addresses]
    )
    Zeroconf().register_service(service)
    show(name=name)
    threading.Event().wait()


class Watcher(ServiceListener):
    def add_service(self, zc: Zeroconf, type_: str, name: str) -> None:
        if service := zc.get_service_info(type_, name):
            show(name=name, port=service.port, addresses=service.parsed_addresses(), txt=service.decoded_properties)

    def remove_service(self, zc: Zeroconf, type_: str, name: str) -> None:
        show(gone=name)

    def update_service(self, zc: Zeroconf, type_: str, name: str) -> None:
        """A receiver is shown once."""


def browse() -> None:
    ServiceBrowser(Zeroconf(), SERVICE, Watcher())
    threading.Event().wait()


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["desktop", host, port, file]:
            desktop(host, port, file)
        case ["phone", host, folder]:
            phone(host, folder)
        case ["advertise", name, port, *addresses]:
            advertise(name, port, *addresses)
        case ["browse"]:
            browse()
        case _:
            sys.exit(__doc__)
