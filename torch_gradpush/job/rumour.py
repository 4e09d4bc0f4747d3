"""Spreading a few numbers to all ranks without a collective: for uneven batches, and for stopping at one step."""

from collections import deque
from collections.abc import Callable

import torch

from ..backends import Share
from ..backends.buffers import Message, Pool
from ..topology import Exponential
from .node import Node

_CPU = torch.device("cpu")


class Rumour:
    """Gossips the elementwise maximum of ``values``, in one tiny message a step.

    The message follows the exponential graph, whatever the topology. So what a rank passes on after step ``k``, all
    ranks know after step ``k + horizon``.
    """

    def __init__(self, node: Node, values: list[float]) -> None:
        self.values, self._node, self._first = values, node, node.rule.steps
        # A message gets as many steps to arrive as a share does, so waiting for it never holds a rank up.
        self._hop = max(1, node.options.delay + max(group["period"] for group in node.groups) - 1)
        self.horizon = self._hop * (node.backend.size - 1).bit_length()
        self._pool = Pool(1, len(values), torch.float64, _CPU)
        self._pending: deque[tuple[Message, Callable[[], list[Share]]]] = deque()

    def pass_on(self) -> None:
        """Call after every step."""
        node = self._node
        if len(self._pending) == self._hop:
            self._receive()
        message = self._pool.take(torch.float64, _CPU)
        message.values.copy_(message.values.new_tensor(self.values))
        route = node.backend.route(Exponential(), (node.rule.steps - self._first) // self._hop)
        self._pending.append((message, node.backend.push(route, message)))

    def finish(self) -> None:
        """Call on every rank after the same step."""
        while self._pending:
            self._receive()

    def _receive(self) -> None:
        message, wait = self._pending.popleft()
        for share in wait():
            self.values = list(map(max, self.values, share.values[0].tolist()))
        message.return_borrowed()
        self._pool.give(message)
