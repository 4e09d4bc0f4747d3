"""Push-sum on one flat buffer.

A node's mass ``(x, y)`` is held as ``z = x / y`` and ``y``, and so is a share. Sending ``z`` keeps a narrow wire
format from overflowing when ``y`` is large, and adding or removing a share is then one interpolation:

    y' = y + w,    z' = z + (w / y') (v - z)    for the share (x, y) = (w v, w)
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch

from ..backends import Backend, Route, Share
from ..backends.buffers import Message, Pool, blend, factor
from .wire import Transit, Wire


@dataclass
class Round:
    """A round that has not been mixed in. ``wait`` gives its arrivals, and ``due`` is the step that takes them."""

    due: int
    wait: Callable[[], list[Share]]
    buffers: list[Message] = field(default_factory=list)
    listeners: list[Callable[[], None]] = field(default_factory=list)
    """Called when the round is mixed in, just before its buffers are used again."""


@dataclass
class Push:
    """A round that has been sent, while the weight that it takes is still counted in the sender's ``y``."""

    round: Round
    transit: Transit
    weight: torch.Tensor


class PushSum:
    """The mass of this process's nodes, and the rounds on their way to them.

    A round is ``send``, ``wait``, ``release`` and ``mix``. With a delay, the ``mix`` comes in a later step.
    """

    def __init__(self, nodes: int, width: int, dtype: torch.dtype, device: torch.device, wire: Wire) -> None:
        self.wire = wire
        self.weight = torch.ones(nodes, 1, dtype=torch.float64, device="cpu")
        self.in_flight: deque[Round] = deque()
        self.sent: Push | None = None
        self._pool = Pool(nodes, width, dtype, device)
        self._own = self._pool.take(dtype, device)
        self._own_is_travelling = False

    @property
    def values(self) -> torch.Tensor:
        """``z``, one row a node. Call ``prepare_to_write`` before filling it."""
        return self._own.values

    def prepare_to_write(self) -> None:
        """At full width ``values`` is itself the message. While a round still reads it, move to another buffer."""
        if self._own_is_travelling:
            self._own, self._own_is_travelling = self._pool.take(self._pool.dtype, self._pool.device), False

    def send(self, backend: Backend, route: Route, index: int, due: int, spread: int = 1) -> None:
        """Start round ``index``: push ``y / d`` and ``x / d`` to each out-neighbour, changing neither ``x`` nor ``y``.

        ``spread`` is the number of rounds that a delay keeps in flight. Keeping only ``1 / d`` in each would leave
        little weight at home and blow up the local step ``alpha / y``, so the shares are that much smaller.
        """
        # A node whose in-neighbour has died gets nothing back, so all keep their weight until the graph is redrawn.
        weight = self.weight * 0 if backend.regrouping else self.weight / (1 + spread * route.out_degree)
        transit = self.wire.send(backend, route, self._own, weight, index)
        self._own_is_travelling = self._own in transit.buffers
        self.sent = Push(Round(due, transit.wait, transit.buffers), transit, weight * route.out_degree)

    def wait(self, step: float) -> None:
        """Block until all that is due by ``step`` has arrived."""
        for pending in [*self.in_flight, *([self.sent.round] if self.sent else [])]:
            if pending.due <= step:
                pending.wait()

    def release(self) -> int:
        """Keep ``x`` minus what was really sent, rounded or outdated as that may be. Returns the bytes sent."""
        if not (push := self.sent):
            return 0
        self.weight -= push.weight
        push.transit.subtract(self.values, self.weight)
        self.in_flight.append(push.round)
        self.sent = None
        return push.transit.bytes

    def mix(self, step: float) -> None:
        """Add the shares due by ``step``."""
        self.preview(step)
        self.accept(step)

    def preview(self, step: float) -> None:
        """The first half of ``mix``: it changes ``values`` alone, so it is undone by filling them again."""
        weight = self.weight
        for share in self._arrivals(step):
            weight = weight + share.weight
            blend(self.values, share.values, factor(share.weight / weight, self.values))

    def accept(self, step: float) -> None:
        """The second half of ``mix``: take the shares' weight, and be done with their rounds."""
        for share in self._arrivals(step):
            self.weight += share.weight
        while self.in_flight and self.in_flight[0].due <= step:
            self._recycle(self.in_flight.popleft())

    def cancel(self) -> None:
        """Forget a push that was never released. Its receivers must do the same."""
        if self.sent:
            self.sent.round.wait()
            self.sent.transit.subtract(self.values, self.weight)  # on scratch: it keeps the link's two ends in step
            self._recycle(self.sent.round)
            self.sent = None

    def shares(self) -> list[Share]:
        """All the mass that this node answers for: its own, and what is on its way here."""
        return [Share(self.values, self.weight), *self._arrivals(float("inf"))]

    def _arrivals(self, step: float) -> Iterator[Share]:
        return (share for pending in self.in_flight if pending.due <= step for share in pending.wait())

    def _recycle(self, finished: Round) -> None:
        for listener in finished.listeners:
            listener()
        for buffer in finished.buffers:
            buffer.return_borrowed()
            if buffer is self._own:
                self._own_is_travelling = False
            else:
                self._pool.give(buffer)
