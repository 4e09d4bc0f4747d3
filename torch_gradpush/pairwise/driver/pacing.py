"""Keeping the ranks' progress through their loops together, for ``total_steps``."""

import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ... import interrupts
from ..protocol.link import Link

_LEAD, _LEAD_STEPS = 0.01, 3
_PUBLISH_FRACTION = _LEAD / 4
_PUBLISH_SECONDS = 0.1
_PATIENCE_SECONDS, _PATIENCE_STEPS = 2.0, 4
_WORTH_A_WARNING_SECONDS = 3.0


class LoopFraction(NamedTuple):
    """What a paced rank tells the others."""

    fraction: float
    step_seconds: float


class Pacer:
    """Counts this rank's steps as a fraction of ``total``, and says when it is too far ahead.

    The fractions count from where the ranks started together, as only their differences matter.
    """

    def __init__(self, total: int) -> None:
        self._total, self._fraction = total, 0.0
        self.published = LoopFraction(0.0, 0.0)
        self._published_at = -math.inf
        self._changes: dict[int, tuple[float, float]] = {}
        self._awaited: tuple[int | None, float] = None, 0.0
        self._warns_at = math.inf

    def join(self, others: dict[int, LoopFraction]) -> None:
        """Start from where the job is, so that a latecomer holds nobody back."""
        self._fraction = min((other.fraction for other in others.values()), default=0.0)
        self.published = LoopFraction(self._fraction, 0.0)
        if self._fraction:
            self._warns_at = 1 + 2 * (_LEAD + _LEAD_STEPS / self._total)

    def note_step(self, step_seconds: float) -> None:
        self._fraction += 1 / self._total
        if self._fraction > self._warns_at:
            self._warns_at = math.inf
            warnings.warn(
                "this host joined late, and is still training after the end of the earlier hosts' loops. The model "
                "will now forget their data. End this host's loop here, and next time give a latecomer only the steps "
                "that the job has left, as a loop over job_steps(total) does",
                stacklevel=1,
            )
        now = time.monotonic()
        if self._fraction >= self.published.fraction + _PUBLISH_FRACTION or now > self._published_at + _PUBLISH_SECONDS:
            self.published, self._published_at = LoopFraction(round(self._fraction, 9), round(step_seconds, 4)), now

    def wait(self, others: Callable[[], dict[int, LoopFraction]], exchange: Callable[[], None]) -> None:
        """Sleep, and go on exchanging, while this rank is too far ahead of one that is still stepping."""
        while not interrupts.is_pending() and (slowest := self._slowest(others())) is not None:
            self._awaited = slowest, time.monotonic()
            time.sleep(0.003)
            exchange()

    @property
    def awaited(self) -> int | None:
        """The rank that this one has waited for within the last second or so."""
        node_id, at = self._awaited
        return node_id if time.monotonic() < at + _PATIENCE_SECONDS else None

    def _slowest(self, others: dict[int, LoopFraction]) -> int | None:
        now, stepping = time.monotonic(), {}
        for node_id, (fraction, step_seconds) in others.items():
            if node_id not in self._changes or self._changes[node_id][0] != fraction:
                self._changes[node_id] = fraction, now
            # One that has stopped stepping may be in a collective of the user's, waiting for this one.
            if now < self._changes[node_id][1] + max(_PATIENCE_SECONDS, _PATIENCE_STEPS * step_seconds):
                stepping[node_id] = fraction
        self._changes = {node_id: self._changes[node_id] for node_id in others}
        slowest = min(stepping, key=stepping.__getitem__, default=None)
        is_ahead = slowest is not None and self._fraction > stepping[slowest] + _LEAD + _LEAD_STEPS / self._total
        return slowest if is_ahead else None


class EarlyEnd:
    """Warns once if a rank that is not paced stops stepping long before its neighbours will."""

    def __init__(self) -> None:
        self._first: tuple[int, float] | None = None
        self._last = 0, 0.0
        self._has_warned = False

    def note_step(self, own_step: int) -> None:
        self._last = own_step, time.monotonic()
        self._first = self._first or (own_step - 1, self._last[1])

    def forget(self) -> None:
        self._first = None

    def check(self, links: Iterable[Link]) -> None:
        first, self._first = self._first, None
        theirs = min((link.sender.own_step for link in links if link.is_active), default=None)
        if self._has_warned or first is None or theirs is None:
            return
        own, seconds = self._last[0], self._last[1] - first[1]
        times_slower = (own - first[0]) / max(1, theirs - first[0])
        if times_slower > 1.5 and (times_slower - 1) * seconds > _WORTH_A_WARNING_SECONDS:
            self._has_warned = True
            warnings.warn(
                f"this host has stopped after {own} steps, while a neighbour has taken only {theirs}. The others will "
                "now forget its data, and torchrun may end them after 300 s. If the hosts have their own data, pass "
                "total_steps= to keep them together. If they share one dataset, loop over job_steps(total)",
                stacklevel=1,
            )
