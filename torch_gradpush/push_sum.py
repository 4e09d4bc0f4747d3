"""Push-sum on one flat buffer.

A node's mass ``(x, y)`` is held as ``z = x / y`` and ``y``, and so is a share. Sending ``z`` keeps a narrow wire
format from overflowing when ``y`` is large, and adding or removing a share is then one interpolation:

    y' = y + w,    z' = z + (w / y') (v - z)    for the share (x, y) = (w v, w)
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch

from .backends import Backend, Route, Share
from .backends.buffers import Message, Pool, blend, factor


@dataclass
class Round:
    """A round that has not been mixed in. ``wait`` gives its arrivals, and ``due`` is the step that takes them."""

    due: int
    wait: Callable[[], list[Share]]
    message: Message | None = None


@dataclass
class Push:
    """A round that has been sent, while the weight that it takes is still in ``y``."""

    round: Round
    message: Message
    weight: torch.Tensor
    copies: int
    exact: bool
    """The message holds this node's values to the bit."""


class PushSum:
    def __init__(self, nodes: int, width: int, dtype: torch.dtype, device: torch.device, wire: torch.dtype) -> None:
        self.wire = wire
        self.weight = torch.ones(nodes, 1, dtype=torch.float64, device="cpu")
        self.in_flight: deque[Round] = deque()
        self.sent: Push | None = None
        self._pool = Pool(nodes, width, dtype, device)
        self._own = self._pool.take(dtype, device)

    @property
    def values(self) -> torch.Tensor:
        return self._own.values

    def send(self, backend: Backend, route: Route, due: int, *, stays: bool, free_rounds: int = 1) -> Push:
        """Start pushing ``y / d`` and ``x / d`` to each out-neighbour, changing neither ``x`` nor ``y`` yet.

        With ``stays``, the values do not change before the round is over, so they need no copy.

        ``free_rounds`` counts this round and those that will follow before anything arrives. Under a long delay,
        keeping ``1 / d`` that often would shrink ``y`` geometrically and blow up the local step ``alpha / y``.
        Spreading the mass evenly over those rounds leads straight to the steady state instead.
        """
        if stays and self.wire == self._pool.dtype:
            message = self._own
        else:
            message = self._pool.take(self.wire, self._pool.device)
            message.values.copy_(self.values)
        # A node whose in-neighbour has died would drain its weight away before the graph is redrawn.
        weight = self.weight * 0 if backend.regrouping else self.weight / (1 + free_rounds * route.out_degree)
        message.weight.copy_(weight)
        pushed = Round(due, backend.push(route, message), message)
        exact = self.wire == self._pool.dtype
        self.sent = Push(pushed, message, weight.mul_(route.out_degree), int(route.out_degree.sum()), exact)
        return self.sent

    def prepare_to_write(self) -> None:
        """Call before refilling ``values`` while a push may be reading them."""
        if self.sent:
            self.sent.exact = False
            if self.sent.message is self._own:
                self._own = self._pool.take(self._pool.dtype, self._pool.device)

    def release(self) -> int:
        """Keep ``x`` minus what was really sent, rounded or outdated as that may be. Returns the bytes sent."""
        if not (push := self.sent):
            return 0
        if push.exact:
            self.weight -= push.weight
        else:
            self._absorb(Share(push.message.values, -push.weight))
        self.in_flight.append(push.round)
        self.sent = None
        return push.copies * len(push.message.raw) // len(self.weight)

    def cancel(self) -> None:
        """Forget a push that was never released. Its receivers must do the same."""
        if self.sent:
            self.sent.round.wait()
            self._recycle(self.sent.round)
            self.sent = None

    def wait(self, step: float) -> None:
        """Block until all that ``mix(step)`` needs has arrived."""
        for pending in [*self.in_flight, *([self.sent.round] if self.sent else [])]:
            if pending.due <= step:
                pending.wait()

    def mix(self, step: float) -> None:
        """Add the shares due by ``step``."""
        while self.in_flight and self.in_flight[0].due <= step:
            for share in self.in_flight[0].wait():
                self._absorb(share)
            self._recycle(self.in_flight.popleft())

    def shares(self) -> list[Share]:
        """All the mass that this node answers for: its own and what is on its way here."""
        return [Share(self.values, self.weight), *(share for pending in self.in_flight for share in pending.wait())]

    def _absorb(self, share: Share) -> None:
        self.weight += share.weight
        blend(self.values, share.values, factor(share.weight / self.weight, self.values))

    def _recycle(self, finished: Round) -> None:
        if finished.message:
            finished.message.return_borrowed()
            if finished.message is not self._own:
                self._pool.give(finished.message)
