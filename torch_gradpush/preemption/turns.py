"""How far an asynchronous rank has got in the user's loop."""

from ..job.node import Node

_MOST_TURNS = 1 << 40


class Turns:
    """A count that is equal on all ranks at the same point of their loops, and that never falls.

    Steps would not do, as a GradScaler skips a plain optimizer's on one rank alone. The count starts again from a
    common value whenever the ranks meet, as they may have had different numbers of batches.
    """

    def __init__(self, node: Node) -> None:
        self._node, self._meetings, self._number = node, node.meetings, node.engine.counter.own_steps
        self.count = 0

    def advance(self) -> None:
        node = self._node
        if node.meetings != self._meetings:
            self._meetings, self._number, self.count = node.meetings, 0, node.meetings * _MOST_TURNS
        if (number := node.engine.counter.expected_step) is None:
            self._number, self.count = node.engine.counter.own_steps, self.count + 1
        else:  # A slow rank skips some of the numbers of job_steps.
            self._number, self.count = number, self.count + max(0, number - self._number)
