"""Noticing that this process has missed many of the job's steps, so that its weights would undo the others' work."""

import logging
import statistics
from collections import deque

MANY_STEPS = 100
UNUSUAL_FACTOR = 8
"""A slow host misses steps all the time, so it must also miss this many times more than it usually does."""
_PAUSE_SECONDS = 0.2
"""Where steps are very short, a rank can miss many merely because its process was not scheduled."""
_NEWS_SECONDS = 2.0
"""After a pause, the job's step may be heard this much later, as the neighbours have stopped writing meanwhile."""
_MODELS_TO_CATCH_UP = 5.0
"""An exchange with weight ``w`` shrinks the distance by ``1 - w``, so weights that add up to this leave under 1%."""


class Staleness:
    """Whether this rank ``is_stale``. Only the stale end of an exchange moves, until it has caught up."""

    def __init__(self, now: float) -> None:
        self._models_left = 0.0
        self._recent_jumps: deque[int] = deque(maxlen=10)
        self._stepped_at = now
        self._watching_until = 0.0
        self._steps_alone, self._only_follows = 0, False

    @property
    def is_stale(self) -> bool:
        return self._models_left > 0 or self._only_follows

    def only_follow(self, only_follows: bool) -> None:
        """Count as stale, however close this rank is to the others."""
        self._only_follows = only_follows

    def note_step(self, jump: int, is_alone: bool, now: float) -> None:
        """Note that the job has taken so many steps since the last call, as far as this rank has heard.

        A rank that ``is_alone`` hears nothing. If it is slow too, it falls behind as if it had paused.
        """
        usual = statistics.fmean(self._recent_jumps or [0])
        self._steps_alone = self._steps_alone + is_alone if now < self._watching_until else 0
        if is_alone or now > self._stepped_at + _PAUSE_SECONDS:
            self._watching_until = now + max(_NEWS_SECONDS, now - self._stepped_at)
        if now < self._watching_until and jump >= max(MANY_STEPS, UNUSUAL_FACTOR * usual, 4 * self._steps_alone):
            self._models_left = _MODELS_TO_CATCH_UP
            logging.getLogger("torch_gradpush").warning(
                "this process has missed %d of the job's steps, so it takes the others' weights before its own count",
                jump,
            )
        self._recent_jumps.append(jump)
        self._stepped_at = now

    def note_caught_up(self, models: float = _MODELS_TO_CATCH_UP) -> None:
        """Note a move towards a rank that is not stale. ``models`` is its weight times its share of the model."""
        self._models_left = max(0.0, self._models_left - models)


def weight_in_mean(is_stale: bool) -> float:
    return 1e-30 if is_stale else 1.0  # With zero, two stale ranks could not merge their values on the way.
