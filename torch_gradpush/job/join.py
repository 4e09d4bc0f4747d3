"""Letting ranks take different numbers of steps."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Protocol

import torch

from ..backends import Backend, Share
from ..backends.buffers import Buffer, Pool
from ..backends.distributed.connections.waiter import run_in_thread
from ..topology import Exponential

Relay = Callable[[], None]
"""A function that gossips for a rank that has run out of batches, and returns once all ranks have."""

_open: ContextVar[tuple[dict[object, Relay], ExitStack] | None] = ContextVar("open", default=None)
"""Inside a block, this holds the relays of the optimizers that have entered one, and the outermost block's stack."""


class Stepper(Protocol):
    """What synchronous relaying needs of a ``Node``."""

    @property
    def steps(self) -> int: ...
    def skip_step(self) -> None: ...
    def after_each_step(self, listener: Callable[[], None]) -> AbstractContextManager[object]: ...


@contextmanager
def joining(node: object, relay: AbstractContextManager[Relay]) -> Iterator[None]:
    """Open a ``join()`` block. A rank that leaves it goes on gossiping until all have left.

    Its peers may need shares from any optimizer that is in such a block, in an order that this rank cannot know. So
    nested blocks end with the outermost, and all their optimizers then relay side by side.
    """
    if outer := _open.get():
        relays, stack = outer
        if node not in relays:
            relays[node] = stack.enter_context(relay)
        yield
        return
    with ExitStack() as stack:
        relays = {node: stack.enter_context(relay)}
        _open.set((relays, stack))
        stack.callback(_open.set, None)
        yield
        first, *others = relays.values()
        outcomes = [run_in_thread(other) for other in others]
        first()
        for outcome in outcomes:
            outcome.result()


@contextmanager
def relaying(node: Stepper, backend: Backend, hop: int) -> Iterator[Relay]:
    """Give the relay of the synchronous modes. A message has ``hop`` steps to arrive."""
    relay = _SynchronousRelay(node, backend, hop)
    with node.after_each_step(relay.pass_on):
        yield relay.run


class _SynchronousRelay:
    """Takes gossip-only steps until every rank has run out of batches.

    The ranks gossip the last step at which any of them had a batch, in one tiny message a step. The message follows the
    exponential graph whatever the topology, so news reaches every rank within a known number of steps. Once that many
    have passed with no news, all ranks hold the same last step and stop together.
    """

    def __init__(self, node: Stepper, backend: Backend, hop: int) -> None:
        self._node, self._backend, self._hop = node, backend, hop
        self._last_batch, self._is_relaying = node.steps, False
        self._sent = 0
        self._pool = Pool(1, 1, torch.float64, torch.device("cpu"))
        self._pending: deque[tuple[Buffer, Callable[[], list[Share]]]] = deque()

    def run(self) -> None:
        self._is_relaying = True
        while self._node.steps <= self._last_batch + self._hop * (self._backend.size - 1).bit_length():
            self._node.skip_step()
        while self._pending:
            self._receive()

    def pass_on(self) -> None:
        if not self._is_relaying:
            self._last_batch = max(self._last_batch, self._node.steps)
        if len(self._pending) == self._hop:
            self._receive()
        message = self._pool.take(self._pool.dtype, self._pool.device)
        message.values.fill_(self._last_batch)
        self._sent += 1
        route = self._backend.route(Exponential(), self._sent // self._hop)
        self._pending.append((message, self._backend.push(route, message)))

    def _receive(self) -> None:
        message, wait = self._pending.popleft()
        for share in wait():
            self._last_batch = max(self._last_batch, int(share.values))
        message.return_borrowed()
        self._pool.give(message)
