"""When asynchronous ranks measure. They reach a step at different times, so measurements are matched by number."""

from ..backends import Backend, Reductions
from ..consensus.measurement import Measurement, Monitor, Snapshot


class NumberedMonitor:
    """Takes one monitor's measurements. It skips those that fall due while one is under way, so no point is stale."""

    def __init__(self, monitor: Monitor, step: int) -> None:
        self._monitor = monitor
        self._measured_step = step  # This comes from each measurement's result, so all ranks agree on it.
        self._started = self._finished = 0

    def is_due(self, job_step: int) -> bool:
        return self._finished == self._started and bool(self._monitor.due(self._measured_step, job_step))

    def rewind(self, step: int) -> None:
        """Measure the steps after ``step`` again, as an earlier state may have been loaded."""
        self._measured_step = min(self._measured_step, step)

    def measure(self, backend: Backend, snapshot: Snapshot, job_step: int, position: int, serial: int) -> None:
        measurement = Measurement(backend, snapshot, self._monitor, job_step, seed=serial)

        def reductions() -> Reductions:
            self._measured_step = yield from measurement.reductions(job_step)
            self._finished += 1

        self._started += 1
        backend.reduce_in_background(reductions(), f"ConsensusMonitor {position}", serial)
