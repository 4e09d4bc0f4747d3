"""Signals reach the ranks at different moments, or only some of them. All ranks must act on one together."""

import contextlib
import json
import signal
import threading
import uuid
from collections.abc import Callable
from typing import Any

import torch.distributed as dist

from ..errors import PeerError
from ..job.node import Node

_POLL = 0.1
TIME_UP = -1
"""Stands for a time limit among the signals' numbers. It has no deadline, so all ranks act on it at one step."""


class Handlers:
    """Signal handlers that only record the signals in ``caught``, for the training thread to act on later."""

    def __init__(self, numbers: list[int]) -> None:
        self._numbers = numbers
        self.caught: set[int] = set()
        self._replaced: dict[int, Any] = {}

    def install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in {*self._numbers} - {*self._replaced}:
                self._replaced[number] = signal.signal(number, lambda number, _: self.caught.add(number))

    def restore(self) -> None:
        while self._replaced:
            number, handler = self._replaced.popitem()
            signal.signal(number, handler or signal.SIG_DFL)

    def call_replaced(self, number: int) -> None:
        if callable(handler := self._replaced.get(number)):
            handler(number, None)


class _LocalStore:
    """The store of a process that trains alone. Windows has no ``HashStore``."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self.set, self.get = self._values.__setitem__, self._values.__getitem__

    def check(self, keys: list[str]) -> bool:
        return self._values.keys() >= {*keys}


class Signals:
    """Spreads the news of a signal, and tells each rank when to stop.

    The ranks can be far apart, and some may be waiting in a collective of the user's, so a thread watches the store. At
    the news, the thread promises the step that its rank is in, and all ranks go on to the furthest of those steps.
    Asynchronous ranks stop sooner: once a rank waits for them at a later step, no collective can lie on their way to
    it. ``position`` returns the count in this rank's loop, if that is not its number of steps.
    """

    def __init__(self, node: Node, handlers: Handlers, position: Callable[[], int] | None = None) -> None:
        self._position = position or (lambda: node.engine.counter.own_steps)
        self._node, self._caught = node, handlers.caught
        ranks = node.ranks
        run = next(iter(ranks.gather(uuid.uuid4().hex, "the start-up").values()))
        self._store: Any = dist.PrefixStore(f"signals {run}", ranks.store) if ranks.store else _LocalStore()
        self._has_heard = False
        self._number, self._promise, self._last_step = 0, 0, 0
        self._waiting_at = self._others_wait_at = 0
        self._decided, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="torch_gradpush", daemon=True)
        self._thread.start()

    def due(self) -> int | None:
        """Return the signal to act on now, if any. Call this between steps."""
        if not self._has_heard:
            return None
        node = self._node
        if not self._decided.wait(node.options.timeout):
            raise PeerError("after a signal, not all ranks have said at which step they can stop", -1, node.steps)
        own_steps = self._position()
        if self._number == TIME_UP:
            return TIME_UP if own_steps >= self._last_step else None
        if own_steps >= self._last_step or self._promise <= own_steps < self._others_wait_at:
            return self.wait_for_all() or self._number
        return None

    def wait_for_all(self) -> int | None:
        """Call before any collective. Return the signal to act on in its place, if some ranks will not come to it."""
        if not self._node.options.asynchronous:
            return None
        self._waiting_at = self._position()
        return self._node.wait_for_all(max(0, self._number)) or None

    def finish(self) -> None:
        """Wait for all ranks before ``close``, as a rank that is a few steps behind may yet need this one's promise."""
        self._node.ranks.anyone(False, "the end of training")

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1)

    def _watch(self) -> None:
        with contextlib.suppress(RuntimeError):  # The store may go away before this thread does, when the job ends.
            while not self._closed.wait(_POLL):
                if not self._decided.is_set():
                    self._decide()
                if self._decided.is_set():
                    self._compare_waits()

    def _decide(self) -> None:
        store, ranks = self._store, self._node.ranks
        if not self._has_heard and (self._caught or store.check(["signal"])):
            self._has_heard = True  # The flag is set first, so that the rank begins no step beyond its promise.
            self._promise = self._position() + 1
            store.set(f"promise of {ranks.node_id}", json.dumps([self._promise, max(self._caught, default=TIME_UP)]))
            store.set("signal", "1")
        keys = [f"promise of {name}" for name in ranks.node_ids]
        if self._has_heard and store.check(keys):
            self._last_step, self._number = map(max, zip(*(json.loads(store.get(key)) for key in keys)))
            self._decided.set()

    def _compare_waits(self) -> None:
        """Publish where this rank waits, and read where others do.

        The published step stays after its wait has ended. No rank stops early for it then, as none is still before it.
        """
        if self._waiting_at >= max(1, self._others_wait_at):
            self._store.set("waiting at", str(self._waiting_at))
        if self._store.check(["waiting at"]):
            self._others_wait_at = max(self._others_wait_at, int(self._store.get("waiting at")))
