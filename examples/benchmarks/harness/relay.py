"""A slow link that needs no root: threads carry one TCP connection after another between two loopback ports."""

import contextlib
import socket
import threading
import time

_BURST_SECONDS = 0.005


class Relay:
    """Listens at ``address``, and passes at most ``rate`` bits a second each way to and from the ``port``."""

    def __init__(self, port: int, rate: float) -> None:
        self._port, self._rate, self._server = port, rate, socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._server.getsockname()[1]}"
        self.bits = [0, 0]
        """Those that have gone to the port, and those that have come from it."""
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        while True:
            near, _ = self._server.accept()
            try:
                far = socket.create_connection(("127.0.0.1", self._port))
            except ConnectionRefusedError:
                near.close()
                continue
            for direction, (source, sink) in enumerate([(near, far), (far, near)]):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self._carry, args=(source, sink, direction), daemon=True).start()

    def _carry(self, source: socket.socket, sink: socket.socket, direction: int) -> None:
        due = 0.0
        with sink, contextlib.suppress(OSError):
            while data := source.recv(int(self._rate / 8 * _BURST_SECONDS)):
                due = max(due, time.monotonic() - _BURST_SECONDS) + 8 * len(data) / self._rate
                time.sleep(max(0.0, due - time.monotonic()))
                sink.sendall(data)
                self.bits[direction] += 8 * len(data)
