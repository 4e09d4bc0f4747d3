"""Finding out, without a collective, that every rank has run out of batches."""

from collections import deque
from collections.abc import Callable

import torch

from .backends import Share
from .backends.buffers import Message, Pool
from .node import Node
from .topology import Exponential

_CPU = torch.device("cpu")


class Activity:
    """Gossips the last step at which any rank had a batch, in one tiny message a step.

    The message follows the exponential graph, whatever the topology, so news reaches everyone in a known number of
    steps. Once that many have passed with no news, all ranks hold the same last step and stop together.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._first = self._last_active = node.steps
        # A hop may take as long as the ranks may drift apart anyway, so it adds no waiting of its own.
        self._hop = max(1, node.options.delay + max(group["period"] for group in node.groups) - 1)
        self._horizon = self._hop * (node.backend.size - 1).bit_length()
        self._pool = Pool(1, 1, torch.float64, _CPU)
        self._pending: deque[tuple[Message, Callable[[], list[Share]]]] = deque()

    def after_step(self, relay: bool) -> None:
        node = self._node
        if not relay:
            self._last_active = node.steps
        if len(self._pending) == self._hop:
            self._receive()
        message = self._pool.take(torch.float64, _CPU)
        message.values.fill_(self._last_active)
        route = node.backend.route(Exponential(), (node.steps - self._first) // self._hop)
        self._pending.append((message, node.backend.push(route, message)))

    def relay_until_all_are_done(self) -> None:
        while self._node.steps <= self._last_active + self._horizon:
            self._node.start(self._node.groups)
            self._node.step(descend=False, relay=True)
        while self._pending:
            self._receive()

    def _receive(self) -> None:
        message, wait = self._pending.popleft()
        self._last_active = max(self._last_active, int(wait()[0].values))
        message.return_borrowed()
        self._pool.give(message)
