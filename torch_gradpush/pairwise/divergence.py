"""Noticing that some rank's weights have blown up, and which rank's did so first."""

from .messages import NOBODY, THE_SENDER, Sender

_FACTOR = 20
_GROWTH_A_STEP = 1.003
"""Healthy weights grow too, but need a thousand steps or more to grow by ``_FACTOR``."""


class Divergence:
    """Compares the largest element of each chunk that this rank sends with what its weights have been.

    The news travels with the very message that carries the large values. So a rank that is dragged along has heard of
    the origin before its own weights are large.
    """

    def __init__(self) -> None:
        self.origin = NOBODY
        """The node id of the rank where it began, or ``THE_SENDER`` for this rank."""
        self._usual = self._largest = 1.0
        self._is_reported = False

    def start_from(self, largest: float) -> None:
        # Weights that start near zero may soon be of the order of one.
        self._usual = self._largest = max(1.0, largest)

    def note_steps(self, steps: int) -> None:
        self._usual = min(self._largest, self._usual * _GROWTH_A_STEP ** min(steps, 10_000))

    def check(self, sender: Sender, largest: float) -> Sender:
        """Take in the largest magnitude in a chunk, and return the ``sender`` for its message."""
        self._largest = max(self._largest, largest)
        if self.origin == NOBODY and largest > _FACTOR * self._usual:
            self.origin = THE_SENDER
        return sender._replace(diverged=self.origin)

    def hear(self, node_id: int, sender: Sender) -> None:
        if self.origin == NOBODY and sender.diverged != NOBODY:
            self.origin = node_id if sender.diverged == THE_SENDER else sender.diverged

    def take_news(self) -> int | None:
        """Return the ``origin``, once."""
        if self.origin == NOBODY or self._is_reported:
            return None
        self._is_reported = True
        return self.origin


def blow_up_warning(kind: str, name: object) -> str:
    return (
        f"the weights have blown up on {kind} {name}, to over {_FACTOR} times their recent size, and gossip spreads "
        f"that to all. Check that {kind}'s lr and data, and load an earlier checkpoint on every {kind}"
    )
