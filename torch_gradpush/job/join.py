"""Letting ranks take different numbers of steps."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

from ..backends.gloo.connections.waiter import run_in_thread

_Relay = Callable[[], None]
"""A function that gossips for a rank that has run out of batches, and returns once all ranks have."""

_open: ContextVar[tuple[dict[object, _Relay], ExitStack] | None] = ContextVar("open", default=None)
"""Inside a block, this holds the relays of the optimizers that have entered one, and the outermost block's stack."""


@contextmanager
def joining(node: object, relay: AbstractContextManager[_Relay]) -> Iterator[None]:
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
