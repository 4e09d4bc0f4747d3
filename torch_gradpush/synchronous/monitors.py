"""When synchronous ranks measure. They skip measurements while one is late, so that points are never stale."""

import time

from ..backends import Backend, Reductions
from ..consensus.measurement import Measurement, Monitor, Snapshot

_LATE_SECONDS = 1.0
"""Measurements are skipped only once one has queued for this long, so that short runs get every point."""


class StepMonitor:
    """Takes one monitor's measurements, which the ranks match by their steps."""

    def __init__(self, monitor: Monitor, may_skip: bool) -> None:
        self.monitor, self._may_skip = monitor, may_skip
        self._newest_step = 0
        self._skipped = range(0)

    def measure(self, backend: Backend, snapshot: Snapshot, step: int) -> None:
        self._newest_step = step
        measurement = Measurement(backend, snapshot, self.monitor, step, seed=step)
        backend.reduce_in_background(self._unless_late(measurement, step), "ConsensusMonitor", step)

    def _unless_late(self, measurement: Measurement, step: int) -> Reductions:
        """Run a measurement unless it is to be skipped. Every rank has queued it, so all must decide the same way."""
        if step in self._skipped:
            return
        is_late = self._may_skip and time.monotonic() > measurement.taken_at + _LATE_SECONDS
        self._skipped = range(step + 1, (yield from measurement.reductions(self._newest_step if is_late else 0)))
