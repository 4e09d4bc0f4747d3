"""Letting ranks take different numbers of steps."""

from collections.abc import Iterator
from contextlib import contextmanager

from .node import Node
from .rumour import Rumour


@contextmanager
def joining(node: Node) -> Iterator[None]:
    """A rank that leaves the block takes steps without a descent until all have left.

    The ranks gossip the last step at which any had a batch. Once the rumour's horizon has passed with no news, all of
    them hold the same last step, and they stop together.
    """
    last_batch, relaying = Rumour(node, [node.rule.steps]), False

    def after_step() -> None:
        if not relaying:
            last_batch.values = [node.rule.steps]
        last_batch.pass_on()

    node.after_step.insert(0, after_step)
    try:
        yield
        for listener in node.before_step:
            listener(True)
        relaying = True
        while node.rule.steps <= last_batch.values[0] + last_batch.horizon:
            node.start()
            node.step(descend=False)
        last_batch.finish()
    finally:
        node.after_step.remove(after_step)
