"""How many elements to keep in flight on one link. Fewer would leave it idle, and more would make corrections stale."""

import math

_SLACK_STEPS = 1.5
"""An exchange may take this many steps longer than the fastest one. A link can only be given more work at a step."""
_SLACK_FRACTION = 0.75
"""An exchange may also take longer by this fraction, which a distant link needs because TCP delays each burst."""
_LEAST_SLACK = 0.02
"""Delays shorter than this many seconds come from scheduling threads, and say nothing about the link."""
_FORGET_SECONDS = 30.0
"""If the smallest window is too slow for this long, the route has changed and the fastest time is out of date."""


class Window:
    """Grows while exchanges take little longer than the fastest one so far, and shrinks when they queue up.

    ``least`` is the number of elements in the smallest message that is worth sending.
    """

    def __init__(self, least: int, most: int) -> None:
        self._least, self._most = least, max(least, most)
        self.size = float(least)
        self._fastest = math.inf
        self._open_at = -math.inf

    def per_step(self, step_seconds: float) -> int:
        """Return the elements to ask for in one step, so that the window is spread evenly over a round trip."""
        in_transit = self._fastest // step_seconds if step_seconds and self._fastest < math.inf else 0
        return max(self._least, int(self.size / (2 + in_transit)))

    def note_exchange(self, elements: int, seconds: float, step_seconds: float, now: float) -> None:
        """Adapt to an exchange that took ``seconds``, not counting its waits for either rank's step."""
        if self.size > self._least:
            self._open_at = now
        if seconds < self._fastest or now > self._open_at + _FORGET_SECONDS:
            self._fastest, self._open_at = seconds, now
        slack = max(_LEAST_SLACK, _SLACK_STEPS * step_seconds, _SLACK_FRACTION * self._fastest)
        # The window doubles in a round trip while nothing queues, and changes ever less as the queue nears the slack.
        queued = seconds - self._fastest
        growth = 1 if queued < slack / 4 else max(-0.5, (slack - queued) / (slack + self._fastest))
        self.size = min(self._most, max(self._least, self.size + growth * elements))
