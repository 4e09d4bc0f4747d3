"""Keeping weights that have blown up out of the exchanges, and finding the rank on which that began."""

from ...numerics.growth import Growth, is_far_larger
from .messages import NOBODY, THE_SENDER, Sender


class Divergence:
    """Compares the largest element of each chunk that this rank sends with what its weights have been.

    The news travels with the very message that carries the large values. So a rank that is dragged along by steady
    growth has heard of the origin before its own weights are large.
    """

    def __init__(self) -> None:
        self.origin = NOBODY
        """The node id of the rank where it began, or ``THE_SENDER`` for this rank."""
        self.growth = Growth()
        self._width = self._jumped_at = 0
        self._peak = 1.0
        self._is_reported = False

    def start_from(self, largest: float, width: int) -> None:
        self.growth.restart(largest)
        self._width, self._jumped_at, self._peak = width, 0, max(1.0, largest)

    def check(self, sender: Sender, largest: float, length: int) -> Sender:
        """Take in the largest magnitude in a chunk of that length, and return the ``sender`` for its message."""
        self._peak = max(self._peak, largest)  # A slower peer that makes the same jump must still see this one.
        if has_jumped := largest > self.growth.bound:
            self._jumped_at = self._jumped_at or sender.own_step
        else:
            self.growth.accept(largest, length / self._width)
        if self.origin == NOBODY and (has_jumped or self.growth.is_unusual):
            self.origin = THE_SENDER
        return sender._replace(diverged=self.origin, largest=self._peak, jumped_at=has_jumped * self._jumped_at)

    def judge(self, own: Sender, peer: Sender) -> bool:
        """Return whether this rank has blown up, given what both ends of an exchange have said of its chunk."""
        if not (own.jumped_at and peer.largest):
            return False
        if not is_outsized(own, peer):
            self.growth.accept(own.largest, 0)
            self._jumped_at = 0
            return False
        # A slower peer may yet make the same jump, when its own loop gets there.
        return peer.own_step >= own.jumped_at

    def hear(self, node_id: int, sender: Sender) -> None:
        if self.origin == NOBODY and sender.diverged != NOBODY:
            self.origin = node_id if sender.diverged == THE_SENDER else sender.diverged

    def take_news(self) -> int | None:
        """Return the ``origin``, once."""
        if self.origin == NOBODY or self._is_reported:
            return None
        self._is_reported = True
        return self.origin


def is_outsized(one: Sender, other: Sender) -> bool:
    """Return whether only ``one`` end's chunk has jumped. A stale end is behind anyway, and has to follow."""
    return bool(one.jumped_at) and is_far_larger(one.largest, other.largest) and not other.is_stale


def blow_up_warning(kind: str, name: object) -> str:
    return (
        f"the weights have blown up on {kind} {name}, to many times their recent size. Unless that {kind} stops with "
        f"an error, gossip spreads them. Then check its lr and data, and load an earlier checkpoint on every {kind}"
    )
