"""Letting synchronous ranks take different numbers of steps."""

from collections import deque
from collections.abc import Callable

import torch

from ..backends import Backend, Share
from ..backends.buffers import Buffer, Pool
from ..topology import Exponential
from .rule import Rule


class Relay:
    """Takes gossip-only steps until every rank has run out of batches.

    The ranks gossip the last step at which any of them had a batch, in one tiny message a step. The message follows the
    exponential graph whatever the topology, so news reaches every rank within a known number of steps. Once that many
    have passed with no news, all ranks hold the same last step and stop together. A message has ``hop`` steps to
    arrive.
    """

    def __init__(self, rule: Rule, backend: Backend, hop: int) -> None:
        self._rule, self._backend, self._hop = rule, backend, hop
        self._last_batch, self._is_relaying = rule.steps, False
        self._sent = 0
        self._pool = Pool(1, 1, torch.float64, torch.device("cpu"))
        self._pending: deque[tuple[Buffer, Callable[[], list[Share]]]] = deque()

    def run(self, skip_step: Callable[[], None]) -> None:
        self._is_relaying = True
        while self._rule.steps <= self._last_batch + self._hop * (self._backend.size - 1).bit_length():
            skip_step()
        while self._pending:
            self._receive()

    def pass_on(self) -> None:
        if not self._is_relaying:
            self._last_batch = max(self._last_batch, self._rule.steps)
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
