"""A TCP proxy on loopback whose connections can be cut one at a time."""

import random
import socket
import threading
from contextlib import suppress


class Cutter:
    def __init__(self, port: int) -> None:
        """Leads to `port`, for as long as the process runs."""
        self.listener, self.target = socket.create_server(("127.0.0.1", 0)), port
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.open: set[socket.socket] = set()
        threading.Thread(target=self.accept, daemon=True).start()

    def accept(self) -> None:
        while True:
            near = self.listener.accept()[0]
            try:
                far = socket.create_connection(("127.0.0.1", self.target))
            except OSError:
                near.close()
                continue
            self.open.add(near)
            for ends in ((near, far), (far, near)):
                threading.Thread(target=self.pass_on, args=ends, daemon=True).start()

    def pass_on(self, source: socket.socket, sink: socket.socket) -> None:
        with suppress(OSError):
            while data := source.recv(1 << 18):
                sink.sendall(data)
        for end in (source, sink):
            self.open.discard(end)
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    def cut_one(self, rng: random.Random) -> bool:
        """Gives whether there was one."""
        candidates = list(self.open)
        if candidates:
            with suppress(OSError):
                rng.choice(candidates).shutdown(socket.SHUT_RDWR)
        return bool(candidates)
