"""How many elements to keep in flight on one link. Fewer would leave it idle, and more would make corrections stale."""

import math
from collections.abc import Iterable
from typing import NamedTuple

_SLACK_STEPS = 1.5
"""An exchange may take this many steps longer than the fastest one. A link can only be given more work at a step."""
_SOLE_SLACK_STEPS = 2.5
"""Where neither end has another link, a step's request and its answer each need a whole step of a link that is full."""
_SLACK_FRACTION = 0.75
"""An exchange may also take longer by this fraction, which a distant link needs because TCP delays each burst."""
_LEAST_SLACK = 0.02
"""Delays shorter than this many seconds come from scheduling threads, and say nothing about the link."""
_PACING_GAIN = 1.25
"""Requests come this much faster than the window needs, so that it stays full, and its size is what limits them."""
_MOST_GROWTH = 4
"""A link may let a burst through faster than it can keep up, so a round trip grows the window by no larger factor."""
_STEEPNESS = 4
"""At this power of the ratio of two rates, equal links stay within about 1.5 of each other."""
_FORGET_SECONDS = 30.0
"""If the smallest window is too slow for this long, the route has changed and the fastest time is out of date."""


class Flow(NamedTuple):
    """The elements a second that a window allows, and how long its exchanges have lately taken."""

    rate: float = 0.0
    seconds: float = 0.0


class Window:
    """Grows while exchanges take little longer than the fastest one so far, and shrinks when they queue up.

    A rank's links all queue at one worker and one uplink, where a large window would make the others shrink for good.
    So a link discounts as much of its queue as a faster link at either end sees too, the more the further it is behind.
    The faster one is then the first to shrink. A queue that is a slow link's own holds back no other.

    ``least`` is the number of elements in the smallest message that is worth sending.
    """

    def __init__(self, least: int) -> None:
        self._least = self._most = least
        self._is_sole_link = False
        self.size = float(least)
        self.flow = Flow()
        self._fastest = math.inf
        self._open_at, self._has_queued = -math.inf, False

    def limit(self, most: int, is_sole_link: bool) -> None:
        self._most, self._is_sole_link = max(self._least, most), is_sole_link

    def per_step(self, round_trip_steps: float) -> int:
        """Return the elements to ask for in one step, so that the window is spread evenly over a round trip."""
        return int(self.size / min(max(2, round_trip_steps / _PACING_GAIN), self.size // self._least))

    def note_exchange(
        self, elements: int, seconds: float, step_seconds: float, now: float, rivals: Iterable[Flow] = ()
    ) -> None:
        """Adapt to an exchange that took ``seconds``, not counting its waits for either rank's step."""
        if self.size > self._least:
            self._open_at = now
        if seconds < self._fastest or now > self._open_at + _FORGET_SECONDS:
            self._fastest, self._open_at = seconds, now
        usual = self.flow.seconds + min(1.0, elements / self.size) * (seconds - self.flow.seconds)
        self.flow = Flow(self.size / max(_LEAST_SLACK, usual + step_seconds), usual)
        slack_steps = _SOLE_SLACK_STEPS if self._is_sole_link else _SLACK_STEPS
        slack = max(_LEAST_SLACK, slack_steps * step_seconds, _SLACK_FRACTION * self._fastest)
        queued = seconds - self._fastest - max((self._discount(seconds, rival) for rival in rivals), default=0.0)
        self._has_queued |= queued >= slack / 4
        if self._has_queued:  # The window changes ever less as the queue nears the slack.
            growth = max(-0.5, (slack - queued) / (slack + self._fastest))
        else:  # It doubles in a round trip, or does more if a longer exchange would still be short, or harm no other.
            is_safe = _MOST_GROWTH * seconds < slack or (self._is_sole_link and self.size > self._least)
            growth = _MOST_GROWTH - 1 if is_safe else 1
        self.size = min(self._most, max(self._least, self.size + growth * elements))

    def _discount(self, seconds: float, rival: Flow) -> float:
        if rival.rate <= self.flow.rate:
            return 0.0
        shared = seconds * rival.seconds / self.flow.seconds if rival.seconds < self.flow.seconds else seconds
        return max(0.0, shared - self._fastest) * (1 - (self.flow.rate / rival.rate) ** _STEEPNESS)
