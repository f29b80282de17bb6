#!/usr/bin/env python3
"""Checks tls:// links against OpenSSL, as Python's `ssl` and as `openssl s_client`.

Usage: tls_openssl.py PATH_OF_RINGHAUL
"""

import base64
import hashlib
import json
import os
import signal
import socket
import ssl
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import IO

HEADER = struct.Struct(">2s6B6I")
AUTH_REQUEST, AUTH_REPLY, FILE_MESSAGE = 2 << 2 | 3, 2 << 2, 5 << 2 | 2
VERSIONS = (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3)
SUITES = ("TLS_AES_128_GCM_SHA256", "TLS_AES_256_GCM_SHA384", "TLS_CHACHA20_POLY1305_SHA256")
# Around the largest record, and several reads long.
SIZES = (1, 16384 - 33, 16384 - 32, 16384 - 31, 40_000, 1 << 20)


def openssl(words: str, given: bytes = b"") -> bytes:
    return subprocess.run(["openssl", *words.split()], input=given, capture_output=True, check=True).stdout


@contextmanager
def running(words: list[str]) -> Iterator[subprocess.Popen[bytes]]:
    pipe = subprocess.PIPE
    with subprocess.Popen(words, stdin=pipe, stdout=pipe, stderr=pipe) as process:
        try:
            yield process
        finally:
            process.kill()


class Link:
    def __init__(self, reader: IO[bytes], writer: IO[bytes]) -> None:
        self.reader, self.writer, self.node = reader, writer, 0

    @staticmethod
    def over(connection: socket.socket) -> "Link":
        return Link(connection.makefile("rb"), connection.makefile("wb"))

    def send(self, kind: int, target: int, payload: bytes, msg_id: int = 1) -> None:
        header = HEADER.pack(b"MH", 2, 32, kind, 0, 16, 0, msg_id, self.node, target, 0, 0, len(payload))
        self.writer.write(header + payload)
        self.writer.flush()

    def receive(self, kind: int) -> tuple[int, bytes]:
        """The number and payload of the next frame of that kind's protocol."""
        while True:
            fields = HEADER.unpack(self.reader.read(HEADER.size))
            payload = self.reader.read(fields[-1])
            if fields[3] >> 2 == kind >> 2:
                return fields[7], payload

    def register(self) -> "Link":
        key = openssl("pkey -pubout -outform DER", openssl("ecparam -genkey -name prime256v1 -noout"))
        data = {"device_id": f"peer-{os.urandom(4).hex()}", "pubkey": base64.b64encode(key).decode()}
        self.send(AUTH_REQUEST, 0, json.dumps({"action": "register", "data": data}).encode())
        self.node = json.loads(self.receive(AUTH_REPLY)[1])["data"]["node_id"]
        return self


def exchange(one: Link, other: Link, sizes: tuple[int, ...] = SIZES) -> None:
    with ThreadPoolExecutor() as threads:
        for size in sizes:
            for sender, receiver in ((one, other), (other, one)):
                payload = b"\x02" + os.urandom(size)
                sent = threads.submit(sender.send, FILE_MESSAGE, receiver.node, payload)
                assert receiver.receive(FILE_MESSAGE)[1] == payload
                sent.result()


def python_client(port: int, other: Link, version: ssl.TLSVersion) -> None:
    context = ssl.create_default_context(cafile="cert.pem")
    context.minimum_version = context.maximum_version = version
    with context.wrap_socket(socket.create_connection(("127.0.0.1", port)), server_hostname="a.test") as connection:
        exchange(Link.over(connection).register(), other)
        # Fails unless the hub answers with a close_notify of its own.
        connection.unwrap()


def s_client(port: int, other: Link, suite: str) -> None:
    """With padded records, and key updates that do and do not ask for one in return."""
    flags = f"-connect 127.0.0.1:{port} -brief -ciphersuites {suite} -record_padding 512 -msg -msgfile messages"
    with running(["openssl", "s_client", *flags.split()]) as process:
        assert process.stdin and process.stdout and process.stderr
        link = Link(process.stdout, process.stdin).register()
        for command in (b"K\n", b"k\n", b"K\n"):
            os.write(process.stdin.fileno(), command)
            assert any(b"KEYUPDATE" in line for line in process.stderr)
            # It looks for a command at the start of each read, so a frame must fit one.
            exchange(link, other, (1, 3000))
        process.stdin.close()
        process.wait()
    updates = [line[:3] for line in Path("messages").read_text().splitlines() if "KeyUpdate" in line]
    assert updates == [">>>", "<<<", ">>>", ">>>", "<<<"], updates


def python_server(program: str, version: ssl.TLSVersion) -> None:
    """Sends session tickets, and then a refusal that the command must print."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = context.maximum_version = version
    context.load_cert_chain("cert.pem", "key.pem")
    pin = hashlib.sha256(ssl.PEM_cert_to_DER_cert(Path("cert.pem").read_text())).hexdigest()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"tls://127.0.0.1:{listener.getsockname()[1]}/sha256={pin}"
        with running([program, "nodes", "--hub", address]) as process:
            link = Link.over(context.wrap_socket(listener.accept()[0], server_side=True))
            try:
                while True:
                    msg_id, request = link.receive(AUTH_REQUEST)
                    data = {"code": 403, "msg": "OpenSSL says no"}
                    reply = {"action": json.loads(request)["action"] + "_resp", "data": data}
                    link.send(AUTH_REPLY, 0, json.dumps(reply).encode(), msg_id)
            except struct.error:
                said = process.communicate()[1]
            assert b"OpenSSL says no" in said, said


def check(program: str) -> None:
    subject = "-subj /CN=a.test -addext subjectAltName=DNS:a.test"
    openssl(f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes {subject} -keyout key.pem -out cert.pem")
    listen = "--listen tls://127.0.0.1:0 --listen 127.0.0.1:0"
    with running(
        [program, *f"hub --json {listen} --set tls.cert_file=cert.pem --set tls.key_file=key.pem".split()]
    ) as hub:
        assert hub.stdout
        addresses = json.loads(hub.stdout.readline())["listen"]
        port, unencrypted = (int(it.rsplit(":", 1)[1].split("/")[0]) for it in addresses)
        other = Link.over(socket.create_connection(("127.0.0.1", unencrypted))).register()
        for version in VERSIONS:
            python_client(port, other, version)
            python_server(program, version)
            print(f"ok: Python's ssl in both roles, {version.name}")
        for suite in SUITES:
            s_client(port, other, suite)
            print(f"ok: s_client, {suite}")


def main() -> None:
    program = str(Path(sys.argv[1]).resolve())
    # Raises KeyboardInterrupt, so that a check which hangs still ends its processes.
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(60)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["RINGHAUL_STATE"] = f"{folder}/state"
        check(program)


if __name__ == "__main__":
    main()
