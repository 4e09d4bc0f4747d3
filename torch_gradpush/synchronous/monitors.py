"""When synchronous ranks measure. They skip measurements while one is late, so that points are never stale."""

import time
import weakref
from collections import deque

from ..backends import Backend, Reductions
from ..job.consensus.measurement import Measurement, Monitor, Snapshot, label_of

_LATE_SECONDS = 1.0
"""Measurements are skipped only once one has queued for this long, so that short runs get every point."""
_LONGEST_BACKLOG = 128
"""A measurement waits for ever if some rank has no monitor, so those behind it must not fill the memory."""


class StepMonitor:
    """Takes one monitor's measurements, which the ranks match by their steps.

    The monitors of one optimizer share the record of their ``newest`` measurements.
    """

    def __init__(self, monitor: Monitor, may_skip: bool, newest: deque[weakref.ref[Measurement]]) -> None:
        self.monitor, self._may_skip, self._newest = monitor, may_skip, newest
        self._newest_step = 0
        self._skipped = range(0)

    def measure(self, backend: Backend, snapshot: Snapshot, step: int, position: int) -> None:
        self._newest_step = step
        measurement = Measurement(backend, snapshot, self.monitor, step)
        self._newest.append(weakref.ref(measurement))
        if len(self._newest) > _LONGEST_BACKLOG and (oldest := self._newest.popleft()()):
            oldest.drop_values()
        backend.reduce_in_background(self._unless_late(measurement, step), label_of(position), step)

    def _unless_late(self, measurement: Measurement, step: int) -> Reductions:
        """Run a measurement unless it is to be skipped. Every rank has queued it, so all must decide the same way."""
        if step in self._skipped:
            return
        is_late = self._may_skip and time.monotonic() > measurement.taken_at + _LATE_SECONDS
        self._skipped = range(step + 1, (yield from measurement.reductions(self._newest_step if is_late else 0)))
