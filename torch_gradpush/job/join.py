"""Finding out, without a collective, that every rank has run out of batches."""

from collections import deque
from collections.abc import Callable

import torch

from ..backends import Share
from ..backends.buffers import Message, Pool
from ..topology import Exponential
from .node import Node

_CPU = torch.device("cpu")


class Activity:
    """Gossips the last step at which any rank had a batch, in one tiny message a step.

    The message follows the exponential graph, whatever the topology, so news reaches everyone in a known number of
    steps. Once that many have passed with no news, all ranks hold the same last step and stop together.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._relaying = False
        self._first = self._last_active = node.rule.steps
        # A message gets as many steps to arrive as a share does, so waiting for it never holds a rank up.
        self._hop = max(1, node.options.delay + max(group["period"] for group in node.groups) - 1)
        self._horizon = self._hop * (node.backend.size - 1).bit_length()
        self._pool = Pool(1, 1, torch.float64, _CPU)
        self._pending: deque[tuple[Message, Callable[[], list[Share]]]] = deque()

    def after_step(self) -> None:
        """Take in the oldest news, and pass on what this rank knows."""
        node = self._node
        if not self._relaying:
            self._last_active = node.rule.steps
        if len(self._pending) == self._hop:
            self._receive()
        message = self._pool.take(torch.float64, _CPU)
        message.values.fill_(self._last_active)
        route = node.backend.route(Exponential(), (node.rule.steps - self._first) // self._hop)
        self._pending.append((message, node.backend.push(route, message)))

    def relay_until_all_are_done(self) -> None:
        """Take steps without a descent, for the sake of the ranks that still have batches."""
        self._relaying = True
        while self._node.rule.steps <= self._last_active + self._horizon:
            self._node.start()
            self._node.step(descend=False)
        while self._pending:
            self._receive()

    def _receive(self) -> None:
        message, wait = self._pending.popleft()
        self._last_active = max(self._last_active, int(wait()[0].values))
        message.return_borrowed()
        self._pool.give(message)
