"""Spreading a few numbers to all ranks without a collective: for uneven batches, and for stopping at one step."""

from collections import deque
from collections.abc import Callable

import torch

from ...backends import Backend, Share
from ...backends.buffers import Message, Pool
from ...topology import Exponential

_CPU = torch.device("cpu")


class MaxGossip:
    """Gossips the elementwise maximum of all that ``own()`` has given on any rank, in one tiny message a step.

    The message follows the exponential graph, whatever the topology, and has ``hop`` steps to arrive. So what a rank
    passes on after step ``k``, all ranks have in ``values`` after step ``k + horizon``.
    """

    def __init__(self, backend: Backend, hop: int, own: Callable[[], list[float]]) -> None:
        self._backend, self._hop, self._own = backend, hop, own
        self.values = own()
        self.horizon = hop * (backend.size - 1).bit_length()
        self._sent = 0
        self._pool = Pool(1, len(self.values), torch.float64, _CPU)
        self._pending: deque[tuple[Message, Callable[[], list[Share]]]] = deque()

    def pass_on(self) -> None:
        """Call after every step."""
        self.values = list(map(max, self.values, self._own()))
        if len(self._pending) == self._hop:
            self._receive()
        message = self._pool.take(torch.float64, _CPU)
        message.values.copy_(message.values.new_tensor(self.values))
        self._sent += 1
        route = self._backend.route(Exponential(), self._sent // self._hop)
        self._pending.append((message, self._backend.push(route, message)))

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
