"""The two threads that code, send, wait for and decode the pieces, so that ``step()`` does none of it."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

import torch

from ...backends.distributed.connections.waiter import start_thread


class Errand:
    """``send()``, and then ``receive()``. Each runs after that of the errands submitted before."""

    def __init__(self, send: Callable[[], object], receive: Callable[[], object]) -> None:
        self.send, self.receive = send, receive
        self.submitted_at = time.monotonic()
        self.seconds = 0.0
        """How long it took once the errand before it was done."""
        self.error: Exception | None = None
        self.done = threading.Event()


class Courier:
    """Its threads start with the first errand."""

    def __init__(self) -> None:
        self._to_send: queue.SimpleQueue[Errand | None] = queue.SimpleQueue()
        self._to_receive: queue.SimpleQueue[Errand | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._error: Exception | None = None
        self._stopped = False
        self._finished_at = 0.0

    def submit(self, errand: Errand) -> Errand:
        if not self._threads:
            self._threads = [start_thread(self._serve, self._to_send, self._send)]
            self._threads.append(start_thread(self._serve, self._to_receive, self._receive))
        self._to_send.put(errand)
        return errand

    def stop(self) -> None:
        self._stopped = True
        self._to_send.put(None)
        self._to_receive.put(None)

    def join(self) -> None:
        """A thread that is inside torch when the interpreter ends would abort the process."""
        self.stop()
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(1)

    def _serve(self, errands: "queue.SimpleQueue[Errand | None]", handle: Callable[[Errand], None]) -> None:
        while errand := errands.get():
            handle(errand)
            del errand  # or its piece would stay alive while the thread sleeps

    def _send(self, errand: Errand) -> None:
        self._attempt(errand.send)
        self._to_receive.put(errand)

    def _receive(self, errand: Errand) -> None:
        self._attempt(errand.receive)
        now = time.monotonic()
        errand.seconds = now - max(errand.submitted_at, self._finished_at)
        errand.error, self._finished_at = self._error, now
        errand.done.set()

    def _attempt(self, action: Callable[[], Any]) -> None:
        """After one error, all later errands fail with it."""
        if self._error is None and not self._stopped:
            try:
                with torch.inference_mode():  # which makes small operations cheaper
                    action()
            except Exception as error:
                self._error = error
