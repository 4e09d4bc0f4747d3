"""Signals reach the ranks at different moments, or only some of them. All must act on one after the same step."""

import contextlib
import math
import signal
import threading
import uuid
from collections.abc import Collection, Iterator
from typing import Any, Protocol

import torch.distributed as dist

from ..errors import PeerError
from ..job.node import Node
from ..job.pace.max_gossip import MaxGossip

_POLL = 0.1


class Handlers:
    """Once installed, these signals are only noted. Of two that are due together, the first is acted on."""

    def __init__(self, numbers: list[int]) -> None:
        self.numbers = numbers
        self.caught: set[int] = set()
        self._replaced: dict[int, Any] = {}

    def install(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in {*self.numbers} - {*self._replaced}:
                self._replaced[number] = signal.signal(number, lambda number, _: self.caught.add(number))

    def restore(self) -> None:
        while self._replaced:
            number, handler = self._replaced.popitem()
            signal.signal(number, handler or signal.SIG_DFL)

    def call_replaced(self, number: int) -> None:
        if callable(handler := self._replaced.get(number)):
            handler(number, None)


class Signals(Protocol):
    """The news of what the ranks' handlers have caught."""

    def due(self) -> int | None:
        """Ask between steps: the signal to act on now, if any."""

    def finish(self) -> None:
        """Call on every rank after the same step."""


@contextlib.contextmanager
def spreading(node: Node, handlers: Handlers) -> Iterator[Signals]:
    """Collective."""
    numbers, caught = handlers.numbers, handlers.caught
    if node.options.streamed:
        with contextlib.closing(_Promised(node, caught)) as promised:
            yield promised
        return

    def own() -> list[float]:
        return [-node.steps if number in caught else -math.inf for number in numbers]  # so the earliest step wins

    with node.gossiping_max(own) as gossip:
        yield _Gossiped(node, numbers, gossip)


class _Gossiped:
    """In lock-step the news travels in one tiny message a step, and so has reached everybody at a known step."""

    def __init__(self, node: Node, numbers: list[int], gossip: MaxGossip) -> None:
        self._node, self._numbers, self._gossip = node, numbers, gossip
        self.finish = gossip.finish

    def due(self) -> int | None:
        arrivals = [self._gossip.horizon - value for value in self._gossip.values]
        return next((number for number, step in zip(self._numbers, arrivals) if self._node.steps >= step), None)


class _Promised:
    """At their own pace the ranks can be far apart, and some may be waiting in the framework's collectives.

    So a thread watches the store. At the news it promises the step that its rank is in, and all go on to the furthest.
    """

    def __init__(self, node: Node, caught: Collection[int]) -> None:
        self._node, self._caught = node, caught
        ranks = node.ranks
        run = next(iter(ranks.gather(uuid.uuid4().hex, "the start-up").values()))
        self._store = dist.PrefixStore(f"signals {run}", ranks.store or dist.HashStore())
        self._has_heard = False
        self._number, self._last_step = 0, math.inf
        self._decided, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._watch, name="torch_gradpush", daemon=True)
        self._thread.start()

    def due(self) -> int | None:
        node = self._node
        if self._has_heard and not self._decided.wait(node.options.timeout):
            raise PeerError("after a signal, not all ranks have said at which step they can stop", -1, node.steps)
        return self._number if node.steps >= self._last_step else None

    def finish(self) -> None:
        pass

    def close(self) -> None:
        self._closed.set()
        self._thread.join(1)

    def _watch(self) -> None:
        store, ranks = self._store, self._node.ranks
        keys = [f"step of {name}" for name in ranks.names]
        with contextlib.suppress(RuntimeError):  # the store ends with the job
            while not self._closed.wait(_POLL):
                if self._caught:
                    store.compare_set("signal", "", str(max(self._caught)))
                if not self._has_heard and store.check(["signal"]):
                    self._has_heard = True  # first, so that the rank begins no step beyond its promise
                    store.set(f"step of {ranks.name}", str(self._node.steps + 1))
                if self._has_heard and store.check(keys):
                    self._number = int(store.get("signal"))
                    self._last_step = max(int(store.get(key)) for key in keys)
                    self._decided.set()
                    return
