"""How much of the model to keep in flight. Less would idle the link, and more would make the shares old."""

import math
import statistics
import time
from collections import deque

_STEPS = 1.5
"""The slowest rank's steps for which the link should have work. Only at a step can it be given more."""
_PIECES = 2
"""In a window, at most. Each costs about a millisecond of Python."""
_SMALLEST, LARGEST = 1 << 13, 1 << 20
"""Numbers in a piece. A smaller one would be mostly overhead, and a larger one a burden on the device."""
_MEMORY = 4
"""A large model has at most one part in so many in flight."""


class Window:
    """Goes by the link's rate and the slowest rank's step, and not by how long pieces take to land.

    They also land late when a peer is slow, and a smaller window would then only slow the gossip. So the rate is the
    median over pieces of the time that each took after the one before, and a late peer delays only the first of a run.
    """

    def __init__(self, total: int) -> None:
        self._total = total
        self._seconds_a_number: deque[float] = deque(maxlen=9)
        self._step_seconds: deque[float] = deque(maxlen=9)
        self._stepped_at: float | None = None
        self.numbers = min(total, 2 * LARGEST)
        self.outpaces_the_rounds = False
        """The slowest rank's step sets their pace, rather than the link, and this rank's is much shorter."""

    @property
    def step_seconds(self) -> float:
        """This rank's usual step, or 0 before its second."""
        return statistics.median_low(self._step_seconds or [0.0])

    @property
    def piece_size(self) -> int:
        """What this rank would like. It is a power of two, so that it seldom changes."""
        if self.numbers >= self._total:
            return LARGEST
        return min(LARGEST, max(_SMALLEST, 1 << math.ceil(math.log2(max(1, self.numbers / _PIECES)))))

    def note_step(self) -> None:
        now = time.monotonic()
        if self._stepped_at is not None:
            self._step_seconds.append(now - self._stepped_at)
        self._stepped_at = now

    def note_piece(self, numbers: int, seconds: float) -> None:
        self._seconds_a_number.append(seconds / numbers)

    def resize(self, slowest_step: float) -> None:
        step = max(slowest_step, self.step_seconds)
        if step and self._seconds_a_number:
            carried = _STEPS * step / max(statistics.median_low(self._seconds_a_number), 1e-15)
            self.numbers = max(1, int(min(carried, self._total, max(self._total / _MEMORY, 4 * LARGEST))))
            self.outpaces_the_rounds = self.numbers == self._total and _STEPS * self.step_seconds < slowest_step
