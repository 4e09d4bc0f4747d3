"""Measuring the consensus gap without making any rank wait for another."""

import functools
import math
import statistics
import time
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

import torch

from ...backends import Backend, Combine, Share
from ...numerics.quantizer import random_signs

_SKETCH = 4096
"""The length of a sketch. A distance between two sketches is within about 1 / sqrt(2 * 4096) of the true one."""
_SMALLEST_SKETCH = 256
"""Each group of the paper's rule has a sketch of its own, as its stepsize differs. Many groups get shorter ones."""
_TABLE = 1 << 18


class Reading(NamedTuple):
    """One measurement. All ranks get the same one."""

    step: int
    stepsize: float
    estimated: bool
    """Whether the gap is estimated, and ``z_bar`` is only a sketch."""
    gap: float
    z_bar: torch.Tensor
    stepsize_sums: torch.Tensor | None
    """Under the paper's rule, the sum of all stepsizes so far for each element of ``z_bar``."""
    min_weight: float
    max_weight: float
    wait_seconds: float
    bytes_sent: float
    ranks: int
    writer: int | None
    """The node id of the first rank that can log."""
    pace: dict[str, float]
    """The asynchronous mode's scalars, by their tags."""

    def gradient_norm_since(self, earlier: "Reading") -> float | None:
        """Return the norm of the mean gradient over the ranks and the steps in between, if it can be known.

        Mixing never moves ``z_bar``, so each step moves it by its stepsize times the ranks' mean gradient.
        """
        if self.stepsize_sums is None or earlier.stepsize_sums is None or self.z_bar.shape != earlier.z_bar.shape:
            return None
        sums = self.stepsize_sums - earlier.stepsize_sums
        if self.step <= earlier.step or not sums.any():
            return None
        return float(((earlier.z_bar - self.z_bar) / sums)[sums > 0].norm())


class Pace(NamedTuple):
    """How fast one asynchronous rank goes. A link's figure is the job's steps that it takes to exchange the model."""

    step_seconds: float
    fastest_link: float
    typical_link: float
    slowest_link: float
    awaited: float
    """With ``total_steps``, one more than the node id of the rank that this one waits for, or 0."""


class Monitor(NamedTuple):
    """A request to measure at the first step and every ``every``-th."""

    every: int
    max_elements: int | None
    """A model with more elements than this is measured through a linear sketch, unless all nodes are in one process."""
    can_log: bool
    report: Callable[[Reading], None]
    """Takes each reading. It may be called on another thread, and is not called if a rank is lost on the way."""

    def due(self, previous: int, step: int) -> int | None:
        """Return the last step to measure after ``previous`` and up to ``step``, or None."""
        due = step // self.every * self.every or min(1, step)
        return due if due > max(0, previous) else None


class Snapshot(NamedTuple):
    """What one rank brings to a measurement."""

    parts: Iterable[tuple[int, list[Share]]]
    """Flat parts of the model, each with the index of its group."""
    width: int
    """The number of elements in all the ``parts``."""
    stepsize: float
    stepsize_sums: list[float]
    """Under the paper's rule, each group's sum of all stepsizes so far."""
    bytes_sent: int
    pace: Pace | None = None


class Measurement:
    """A measurement of the present ``z``, logged at ``step``."""

    @torch.no_grad()
    def __init__(self, backend: Backend, snapshot: Snapshot, monitor: Monitor, step: int) -> None:
        self.taken_at, pace = time.monotonic(), snapshot.pace
        self._monitor, self._size, self._stepsize = monitor, backend.size, snapshot.stepsize
        sketch, most = None, monitor.max_elements
        if most and snapshot.width > most and len(backend.node_ids) > 1:
            sketch = min(most, _SKETCH, max(_SMALLEST_SKETCH, most // max(1, len(snapshot.stepsize_sums))))
        self._is_estimate = bool(sketch)
        zs, xs, groups, masses, own_weights, self._dtype = [], [], [], [], [], torch.float32
        for index, (group, shares) in enumerate(snapshot.parts):
            features = [_features(share.values, sketch, index) for share in shares]
            groups.append(group if snapshot.stepsize_sums else 0)
            weights = torch.cat([share.weight[:, 0] for share in shares])
            zs.append(features[0])
            xs.append(weights @ torch.cat(features))
            masses.append(float(weights.sum()))
            own_weights.append(shares[0].weight)
            self._dtype = torch.promote_types(self._dtype, shares[0].values.dtype)
        self._y = statistics.fmean(masses)
        if sketch:  # The parts' sketches have independent signs, so their sum is a sketch of their whole group.
            zs, xs = (_sums_by_group(parts, groups) for parts in (zs, xs))
            groups = sorted({*groups})
        self._z, self._x, self._is_whole = torch.cat(zs, -1), torch.cat(xs), True
        self._stepsize_sums = None
        if snapshot.stepsize_sums:
            sums = [torch.full_like(x, snapshot.stepsize_sums[group]) for x, group in zip(xs, groups)]
            self._stepsize_sums = torch.cat(sums)
        weights = torch.cat(own_weights)
        self._bytes_sent = snapshot.bytes_sent
        self._largest = [step, -float(weights.min()), float(weights.max()), backend.wait_seconds]
        self._largest.append(-backend.node_id if monitor.can_log else -math.inf)
        # Each rank fills its own row of this table, so the maximum over the ranks holds every row.
        self._paces = self._x.new_zeros(backend.size if pace else 0, 1 + len(Pace._fields))
        if pace:
            self._paces[backend.rank] = self._x.new_tensor([backend.node_id, *pace])

    def drop_values(self) -> None:
        """Free the memory. This rank still takes its part in the reductions, and no rank reports their result."""
        self._is_whole, self._stepsize_sums = False, None  # First, as another thread may be starting the reductions.
        self._z, self._x = (values.new_zeros(()).expand_as(values) for values in (self._z, self._x))

    def reductions(self, number: int) -> Generator[tuple[torch.Tensor, Combine], torch.Tensor, int]:
        """Reduce over the ranks and report the result. Return the largest of the ranks' ``number``."""
        x, z = self._x, self._z
        total = yield (
            torch.cat([x, x.new_tensor([self._y, self._is_whole * len(z)])]).to(self._dtype),
            torch.Tensor.add_,
        )
        z_bar = total[:-2].double() / float(total[-2])
        whole = float(total[-1]) == self._size
        mine = [self._bytes_sent, whole * len(z), float((z - z_bar).norm(dim=1).max()), number, *self._largest]
        # The result is a single row because a ring would cut up a longer one, and mix the sums with the maxima.
        (result,) = yield torch.cat([x.new_tensor(mine), self._paces.flatten()])[None], _sum_two_then_max
        sent, ranks, gap, largest, step, lightest, heaviest, waited, writer = result[: len(mine)].tolist()
        if ranks == self._size:
            self._monitor.report(
                Reading(
                    step=self._monitor.due(0, int(step)) or 0,
                    stepsize=self._stepsize,
                    estimated=self._is_estimate,
                    gap=gap,
                    z_bar=z_bar,
                    stepsize_sums=self._stepsize_sums,
                    min_weight=-lightest,
                    max_weight=heaviest,
                    wait_seconds=waited,
                    bytes_sent=sent,
                    ranks=self._size,
                    writer=-int(writer) if math.isfinite(writer) else None,
                    pace=_pace_scalars(result[len(mine) :].view(self._paces.shape).tolist()),
                )
            )
        return int(largest)


def label_of(position: int) -> str:
    """Return the label for the reductions of the monitor at that position among the open ones."""
    return f"ConsensusMonitor {position}"


def _pace_scalars(rows: list[list[float]]) -> dict[str, float]:
    """Return the monitor's tags for the ranks' ids and paces. There are none until every rank has timed a step."""
    paces = {row[0]: Pace(*row[1:]) for row in rows}
    seconds = [pace.step_seconds for pace in paces.values()]
    if not (seconds and all(seconds)):
        return {}
    awaited = [pace.awaited - 1 for pace in paces.values() if pace.awaited]
    return ({"pace/waited_for_rank": statistics.mode(awaited)} if awaited else {}) | {
        "pace/fastest_steps_per_second": 1 / min(seconds),
        "pace/slowest_steps_per_second": 1 / max(seconds),
        "pace/steps_per_crossing": statistics.median_low(pace.typical_link for pace in paces.values()),
        "pace/slowest_link_steps_per_crossing": max(pace.slowest_link for pace in paces.values()),
        # A slow link has two ends. The poor host is the one whose other links are slow too.
        "pace/slowest_link_rank": max(paces, key=lambda name: paces[name].fastest_link),
    }


def _sums_by_group(parts: list[torch.Tensor], groups: list[int]) -> list[torch.Tensor]:
    sums = {group: torch.zeros_like(parts[0]) for group in sorted({*groups})}
    for part, group in zip(parts, groups):
        sums[group] += part
    return [*sums.values()]


def _features(values: torch.Tensor, sketch: int | None, seed: int) -> torch.Tensor:
    features = _count_sketch(values[0], sketch, seed) if sketch else values
    return features.to("cpu", torch.float64, copy=True)


def _sum_two_then_max(mine: torch.Tensor, other: torch.Tensor) -> None:
    mine[:, :2] += other[:, :2]
    mine[:, 2:] = torch.maximum(mine[:, 2:], other[:, 2:])


def _count_sketch(row: torch.Tensor, size: int, seed: int) -> torch.Tensor:
    """Add every element, with a random sign, to one of ``size`` sums. No element is left out."""
    signs, length = _signs(row.device), _TABLE // size * size
    sketch = row.new_zeros(1, size, dtype=torch.promote_types(row.dtype, torch.float32))
    for position, chunk in enumerate(row.split(length)):
        start = hash((seed, position)) % _TABLE
        signed = chunk * signs[start : start + len(chunk)]
        if padding := -len(chunk) % size:
            signed = torch.nn.functional.pad(signed, (0, padding))
        sketch += signed.view(-1, size).sum(0)
    return sketch


@functools.cache
def _signs(device: torch.device) -> torch.Tensor:
    return random_signs("sketch", 2 * _TABLE).to(device)
