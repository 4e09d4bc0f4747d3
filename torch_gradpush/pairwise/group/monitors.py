"""When asynchronous ranks measure. They reach a step at different times, so measurements are matched by number."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from ...backends import Backend, Reductions
from ...job.consensus.measurement import Measurement, Monitor, Snapshot, label_of


class _Entry:
    def __init__(self, monitor: Monitor, step: int) -> None:
        self.monitor = monitor
        self._measured_step = step  # This comes from each measurement's result, so all ranks agree on it.

    def is_due(self, step: int) -> bool:
        return bool(self.monitor.due(self._measured_step, step))

    def rewind(self, step: int) -> None:
        self._measured_step = min(self._measured_step, step)

    def reductions(self, measurement: Measurement, step: int) -> Reductions:
        self._measured_step = yield from measurement.reductions(step)


class NumberedMonitors:
    """One engine's monitors. Each skips the measurements that fall due while one is under way, so no point is stale."""

    def __init__(self) -> None:
        self._open: list[_Entry] = []
        self._at_position: dict[int, _Entry] = {}
        """A monitor stays here after it has closed, as other ranks' may go on measuring."""
        self._serials: Counter[int] = Counter()

    @contextmanager
    def open(self, monitor: Monitor, step: int) -> Iterator[None]:
        self._at_position[len(self._open)] = entry = _Entry(monitor, step)
        self._open.append(entry)
        try:
            yield
        finally:
            self._open.remove(entry)
            self._at_position.update(enumerate(self._open))

    def rewind(self, step: int) -> None:
        """Measure the steps after ``step`` again, as an earlier state may have been loaded."""
        for entry in self._open:
            entry.rewind(step)

    def restart_counts(self) -> None:
        """Count from zero, as a newcomer does."""
        self._serials.clear()

    def counts(self) -> list[int]:
        return [self._serials[position] for position in range(len(self._at_position))]

    def measure_if_due(self, backend: Backend, step: int, snapshot: Callable[[int], Snapshot]) -> None:
        for position, entry in enumerate(self._open):
            if not backend.is_reducing(label_of(position)) and entry.is_due(step):
                self._measure(backend, position, step, snapshot(step))

    def catch_up(
        self, backend: Backend, all_counts: Sequence[list[int]], step: int, snapshot: Callable[[int], Snapshot]
    ) -> None:
        """Start the measurements that other ranks have started and this one has not."""
        for position, count in enumerate(self.counts()):
            if any(theirs[position] > count for theirs in all_counts if position < len(theirs)):
                self._measure(backend, position, step, snapshot(step))

    def _measure(self, backend: Backend, position: int, step: int, snapshot: Snapshot) -> None:
        entry = self._at_position[position]
        reductions = entry.reductions(Measurement(backend, snapshot, entry.monitor, step), step)
        self._serials[position] += 1
        backend.reduce_in_background(reductions, label_of(position), self._serials[position])
