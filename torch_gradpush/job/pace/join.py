"""Letting ranks take different numbers of steps."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import Protocol

from ...backends.distributed.connections.waiter import start_thread
from .max_gossip import MaxGossip

_open: ContextVar["tuple[dict[Stepper, _Relay], ExitStack] | None"] = ContextVar("open", default=None)
"""Inside a block: the optimizers whose blocks have begun, and what ends with the outermost."""


class Stepper(Protocol):
    """What a block needs of a ``Node``."""

    @property
    def steps(self) -> int: ...
    def skip_step(self) -> None: ...
    def gossiping_max(self, own: Callable[[], list[float]]) -> AbstractContextManager[MaxGossip]: ...


@contextmanager
def joining(node: Stepper) -> Iterator[None]:
    """A rank that leaves the block takes steps without a descent until all have left.

    Its peers may need shares from any optimizer that is in such a block, in an order that this rank cannot know. So
    nested blocks end with the outermost, and all their optimizers then relay side by side.
    """
    if outer := _open.get():
        relays, stack = outer
        if node not in relays:
            relays[node] = _Relay(node, stack)
        yield
        return
    with ExitStack() as stack:
        relays = {node: _Relay(node, stack)}
        _open.set((relays, stack))
        stack.callback(_open.set, None)
        yield
        first, *others = relays.values()
        outcomes = [relay.start() for relay in others]
        first.run()
        for outcome in outcomes:
            outcome.result()


class _Relay:
    """The ranks gossip the last step at which any had a batch.

    Once the gossip's horizon has passed with no news, all of them hold the same last step, and they stop together.
    """

    def __init__(self, node: Stepper, stack: ExitStack) -> None:
        self._node, self._relaying = node, False
        self._last_batch = stack.enter_context(node.gossiping_max(lambda: [0 if self._relaying else node.steps]))

    def run(self) -> None:
        self._relaying = True
        while self._node.steps <= self._last_batch.values[0] + self._last_batch.horizon:
            self._node.skip_step()
        self._last_batch.finish()

    def start(self) -> Future[None]:
        """``run`` on a thread that cannot hold up the exit."""
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                self.run()
                outcome.set_result(None)
            except BaseException as error:
                outcome.set_exception(error)

        start_thread(run)
        return outcome
