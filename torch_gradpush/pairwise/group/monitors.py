"""When asynchronous ranks measure. They reach a step at different times, so measurements are matched by number."""

from ...backends import Backend, Reductions
from ...job.consensus.measurement import Measurement, Monitor, Snapshot, label_of


class NumberedMonitor:
    """Takes one monitor's measurements. It skips those that fall due while one is under way, so no point is stale."""

    def __init__(self, monitor: Monitor, step: int) -> None:
        self._monitor = monitor
        self._measured_step = step  # This comes from each measurement's result, so all ranks agree on it.

    def is_due(self, backend: Backend, position: int, job_step: int) -> bool:
        return not backend.is_reducing(label_of(position)) and bool(self._monitor.due(self._measured_step, job_step))

    def rewind(self, step: int) -> None:
        """Measure the steps after ``step`` again, as an earlier state may have been loaded."""
        self._measured_step = min(self._measured_step, step)

    def measure(self, backend: Backend, snapshot: Snapshot, job_step: int, position: int, serial: int) -> None:
        measurement = Measurement(backend, snapshot, self._monitor, job_step)

        def reductions() -> Reductions:
            self._measured_step = yield from measurement.reductions(job_step)

        backend.reduce_in_background(reductions(), label_of(position), serial)
