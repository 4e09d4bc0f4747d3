"""Push-sum on one flat buffer.

A node's mass ``(x, y)`` is held as ``z = x / y`` and ``y``, and so is a share. Sending ``z`` keeps a narrow wire
format from overflowing when ``y`` is large, and adding or removing a share is then one interpolation:

    y' = y + w,    z' = z + (w / y') (v - z)    for the share (x, y) = (w v, w)

A share stays the sender's until its round is applied. Each node then subtracts what it sent and adds what came. So a
round in flight is a correction that sums to zero over the nodes, and ``z_bar`` is the weighted mean of ``z`` alone.
"""

from collections import deque
from typing import NamedTuple

import torch

from ..backends import Backend, Route, Share
from ..backends.buffers import Buffer, Pool, blend, factor
from .wire import Transfer, Wire

_ONE = torch.ones(1, 1, dtype=torch.float64, device="cpu")


class Round(NamedTuple):
    """A round that has been sent. It is applied in step ``due``."""

    transfer: Transfer
    due: int
    number: int | None = None
    """The number of rounds before this one, or None for a round that was loaded."""
    prepaid: bool = False
    """Whether the round was loaded from a state of format 1 or 2, whose senders had already subtracted their shares."""


class PushSum:
    """The mass of this process's nodes, and their rounds in flight."""

    def __init__(self, nodes: int, width: int, dtype: torch.dtype, device: torch.device, wire: Wire) -> None:
        self.wire = wire
        self.weight = torch.ones(nodes, 1, dtype=torch.float64, device="cpu")
        self.in_flight: deque[Round] = deque()
        self._pool = Pool(nodes, width, dtype, device)
        self._buffer: Buffer | None = None

    @property
    def _own(self) -> Buffer:
        if self._buffer is None:
            self._buffer = self._pool.take(self._pool.dtype, self._pool.device)
        return self._buffer

    @property
    def values(self) -> torch.Tensor:
        """``z``, with one row for each node. Call ``prepare_to_write`` before filling it."""
        return self._own.values

    def prepare_to_write(self) -> None:
        """Move ``values`` to another buffer if a round is still sending it, as happens without compression."""
        if self.in_flight and self._buffer in self.in_flight[-1].transfer.buffers:
            self._buffer = None  # The round hands the old buffer back to the pool.

    def send(self, backend: Backend, route: Route, number: int, due: int, spread: int = 1) -> None:
        """Start a round: promise each out-neighbour ``1 / d`` of the mass that has not been promised yet.

        ``spread`` is the number of rounds that a delay keeps in flight. Promising ``1 - 1/d`` in each would leave
        little for the later ones, so the shares are that much smaller.
        """
        source, free = self._own, self.weight
        if promised := [share for pending in self.in_flight for share in pending.transfer.sent()]:
            source = self._pool.take(self._pool.dtype, self._pool.device)
            source.values.copy_(self.values)
            free = _add(source.values, free, promised, sign=-1)
        # A node whose in-neighbour has died gets nothing back, so all nodes keep their weight until the graph changes.
        weight = free * 0 if backend.regrouping else free / torch.add(_ONE, route.out_degree, alpha=spread)
        transfer = self.wire.send(backend, route, source, weight, number)
        if source is not self._own and source not in transfer.buffers:
            self._pool.give(source)
        self.in_flight.append(Round(transfer, due, number))

    def has_sent(self, number: int) -> bool:
        """Return whether that round is the newest in flight."""
        return bool(self.in_flight) and self.in_flight[-1].number == number

    def wait(self, step: float) -> bool:
        """Block until all rounds that are due by ``step`` have arrived. Return False if none is due."""
        due = self._due(step)
        for pending in due:
            pending.transfer.arrivals()
        return bool(due)

    def apply_rounds(self, step: float) -> None:
        """Apply the rounds that are due by ``step``: ``x <- x - sent + arrived``, and the same for ``y``."""
        due = self._due(step)
        sent = [share for pending in due for share in pending.transfer.sent()]
        arrived = [share for pending in due for share in pending.transfer.arrivals()]
        if sent or arrived:
            kept = _add(self.values, self.weight, sent, sign=-1)
            self.weight.copy_(_add(self.values, kept, arrived, sign=1))
        for _ in due:
            self._recycle(self.in_flight.popleft())

    def call_off(self, keep: int = 0) -> None:
        """Cancel all rounds but the oldest ``keep``, without applying them. If all nodes do, the sums are unchanged."""
        # The messages are still decoded, because both ends of a link must advance their reference equally.
        for pending in list(self.in_flight)[keep:]:
            pending.transfer.sent()
            pending.transfer.arrivals()
        while len(self.in_flight) > keep:
            self._recycle(self.in_flight.pop())

    def shares(self) -> list[Share]:
        """Return all the mass that belongs to these nodes."""
        return [Share(self.values, self.weight), *self._prepaid()]

    def mass(self) -> float:
        """Return the sum of the weights of ``shares``."""
        return float(self.weight.sum()) + sum(float(share.weight.sum()) for share in self._prepaid())

    def _prepaid(self) -> list[Share]:
        return [share for pending in self.in_flight if pending.prepaid for share in pending.transfer.arrivals()]

    def _due(self, step: float) -> list[Round]:
        return [pending for pending in self.in_flight if pending.due <= step]

    def _recycle(self, finished: Round) -> None:
        for buffer in finished.transfer.buffers:
            buffer.return_borrowed()
            if buffer is not self._buffer:
                self._pool.give(buffer)


def _add(values: torch.Tensor, weight: torch.Tensor, shares: list[Share], sign: int) -> torch.Tensor:
    """Add or remove ``shares``, changing ``values`` in place. Return the new weight."""
    for share in shares:
        weight = torch.add(weight, share.weight, alpha=sign)
        if share.values is not values:
            blend(values, share.values, factor(share.weight / weight, values, sign))
    return weight
