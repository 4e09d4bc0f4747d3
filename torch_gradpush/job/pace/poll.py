"""What the ranks of ``period="auto"`` tell each other, in one tiny message a round."""

from collections.abc import Callable
from typing import NamedTuple

import torch

from ...backends import Backend, Share
from ...backends.buffers import Pool
from ...topology import Exponential

_CPU = torch.device("cpu")


class Vote(NamedTuple):
    """One rank's state. Combined, it has the largest of each number, so those that want the least are negated."""

    stepping: float
    """1 unless the rank is waiting in a collective."""
    step: float
    step_seconds: float
    negated_step_seconds: float
    negated_piece_size: float
    negated_monitors: float


class Poll:
    """Each round opens a poll, which goes one hop of the exponential graph in each round.

    After ``ceil(log2 n)`` hops it has reached everybody. So all ranks learn the same result at the start of the same
    round, and can act on it together with no collective.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.hops = max(1, (backend.size - 1).bit_length())
        self._open: list[Vote | None] = [None] * self.hops  # the oldest first
        self._pool = Pool(1, self.hops * len(Vote._fields) + 1, torch.float64, _CPU)
        self._arrivals: Callable[[], list[Share]] = list

    @property
    def result(self) -> Vote | None:
        """Read it once the last round's message has been received. The first rounds have none."""
        return self._open[0]

    def heard(self) -> Vote | None:
        """All that has reached this rank so far, of the polls that are open."""
        votes = [vote for vote in self._open if vote]
        return Vote(*map(max, zip(*votes))) if votes else None

    def vote(self, vote: Vote) -> None:
        """Close the oldest poll, and open one."""
        self._open = [*self._open[1:], vote]

    def assume_stepping(self) -> None:
        """None of the open polls may end in a stop."""
        self._open = [vote and vote._replace(stepping=1) for vote in self._open]

    def send(self, number: int) -> None:
        """The message ends in the sender's name."""
        self._message = self._pool.take(torch.float64, _CPU)
        numbers = [entry for vote in self._open for entry in vote or [0] * len(Vote._fields)]
        self._message.values.copy_(self._message.values.new_tensor([*numbers, self._backend.name]))
        self._arrivals = self._backend.push(self._backend.route(Exponential(), number), self._message)

    def receive(self) -> None:
        rows = [share.values[0] for share in self._arrivals() if share.values[0, -1] != self._backend.name]
        if not rows:  # the sender is lost, and with it all whom it spoke for
            self.assume_stepping()
        for row in rows:
            theirs = row[:-1].view(self.hops, -1).tolist()
            self._open = [vote and Vote(*map(max, vote, other)) for vote, other in zip(self._open, theirs)]
        self._message.return_borrowed()
        self._pool.give(self._message)
