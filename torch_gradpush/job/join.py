"""Letting ranks take different numbers of steps."""

from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar

from ..backends.distributed.waiter import start_thread
from .node import Node
from .rumour import Rumour

_open: ContextVar[dict[Node, "_Relay"] | None] = ContextVar("open", default=None)
"""Inside a block, the optimizers whose blocks have begun."""


@contextmanager
def joining(node: Node) -> Iterator[None]:
    """A rank that leaves the block takes steps without a descent until all have left.

    Its peers may need shares from any optimizer that is in such a block, in an order that this rank cannot know. So
    nested blocks end with the outermost, and all their optimizers then relay side by side.
    """
    if (relays := _open.get()) is not None:
        if node not in relays:
            relays[node] = _Relay(node)
        yield
        return
    relays = {node: _Relay(node)}
    _open.set(relays)
    try:
        yield
        first, *others = relays.values()
        outcomes = [relay.start() for relay in others]
        first.run()
        for outcome in outcomes:
            outcome.result()
    finally:
        _open.set(None)
        for relay in relays.values():
            relay.close()


class _Relay:
    """The ranks gossip the last step at which any had a batch.

    Once the rumour's horizon has passed with no news, all of them hold the same last step, and they stop together.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._last_batch, self._relaying = node, Rumour(node, [node.rule.steps]), False
        node.after_step.insert(0, self._after_step)

    def run(self) -> None:
        node, last_batch = self._node, self._last_batch
        for listener in node.before_step:
            listener(True)
        self._relaying = True
        while node.rule.steps <= last_batch.values[0] + last_batch.horizon:
            node.start()
            node.step(descend=False)
        last_batch.finish()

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

    def close(self) -> None:
        self._node.after_step.remove(self._after_step)

    def _after_step(self) -> None:
        if not self._relaying:
            self._last_batch.values = [self._node.rule.steps]
        self._last_batch.pass_on()
