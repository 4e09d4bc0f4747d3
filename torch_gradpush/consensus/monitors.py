"""When the ranks measure. A measurement is skipped while the last one is under way, so that points are never stale."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..backends import Backend, Reductions
from ..state.replica import Replica
from .measurement import Measurement, Monitor, Pace

_LATE_SECONDS = 1.0
"""Synchronous ranks skip measurements only once one has queued for this long, so that short runs get every point."""


@dataclass(eq=False)
class _Attached:
    """A monitor, and how far it has come."""

    monitor: Monitor
    measured: int
    """In the asynchronous mode, the step of the last measurement. It comes from the result, so all ranks agree."""
    started: int = 0
    finished: int = 0
    newest: int = 0
    """In the synchronous modes, the step of the last measurement that was queued."""
    skipped: range = range(0)


class Monitors:
    """The monitors of one optimizer. Every rank has the same ones, in the same order."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._attached: list[_Attached] = []
        # This counts, for each monitor's position, the asynchronous measurements started on the present graph.
        self._serials: Counter[int] = Counter()

    @contextmanager
    def attached(self, monitor: Monitor) -> Iterator[None]:
        self._attached.append(entry := _Attached(monitor, self._replica.rule.steps))
        try:
            yield
        finally:
            self._attached.remove(entry)

    def after_synchronous_step(self, backend: Backend) -> None:
        step = self._replica.rule.steps
        for entry in self._attached:
            if entry.monitor.due(step - 1, step):
                entry.newest = step
                measurement = Measurement(backend, self._replica, entry.monitor, step, seed=step)
                backend.reduce_in_background(self._unless_late(entry, measurement, step), "ConsensusMonitor", step)

    def _unless_late(self, entry: _Attached, measurement: Measurement, step: int) -> Reductions:
        """Run a measurement unless it is to be skipped. Every rank has queued it, so all must decide the same way."""
        if step in entry.skipped:
            return
        # A lost rank can leave the others with different results, from which they could not decide the same way.
        is_late = time.monotonic() > measurement.taken_at + _LATE_SECONDS and not self._replica.options.tolerates_deaths
        entry.skipped = range(step + 1, (yield from measurement.reductions(entry.newest if is_late else 0)))

    # Asynchronous ranks reach a step at different times, so their measurements are matched by number and not by step.

    def after_asynchronous_step(self, backend: Backend, job_step: int, pace: Callable[[], Pace]) -> None:
        for position, entry in enumerate(self._attached):
            if entry.finished == entry.started and entry.monitor.due(entry.measured, job_step):
                self._start(backend, position, job_step, pace())

    def counts(self) -> list[int]:
        """Return how many measurements each monitor has started."""
        return [self._serials[position] for position in range(len(self._attached))]

    def catch_up(self, backend: Backend, everyone: list[list[int]], pace: Pace) -> None:
        """Join the measurements that some rank has started, given all the ranks' ``counts``."""
        for position in range(len(self._attached)):
            if any(counts[position] > self._serials[position] for counts in everyone if position < len(counts)):
                self._start(backend, position, self._replica.rule.steps, pace)

    def regroup(self) -> None:
        """Count afresh on a new graph, as a newcomer does."""
        self._serials.clear()

    def rewind(self, step: int) -> None:
        """Measure the steps after ``step`` again, as an earlier state may have been loaded."""
        for entry in self._attached:
            entry.measured = min(entry.measured, step)

    def _start(self, backend: Backend, position: int, job_step: int, pace: Pace) -> None:
        entry = self._attached[position]
        self._serials[position] += 1
        serial = self._serials[position]
        measurement = Measurement(backend, self._replica, entry.monitor, job_step, seed=serial, pace=pace)

        def reductions() -> Reductions:
            entry.measured = yield from measurement.reductions(job_step)
            entry.finished += 1

        entry.started += 1
        backend.reduce_in_background(reductions(), f"ConsensusMonitor {position}", serial)
