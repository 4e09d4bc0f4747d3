"""Measuring the consensus gap without making any rank wait for another."""

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch

from ...backends import Backend, Reductions
from ...rule.coder import random_signs
from ..state.replica import Replica

_SKETCH = 4096
"""Numbers in a sketch. A distance between two sketches is within about 1 / sqrt(2 * 4096) of the true one."""
_TABLE = 1 << 18


class Reading(NamedTuple):
    """One measurement. All ranks get the same."""

    step: int
    stepsize: float
    estimated: bool
    """The gap and the norm are from a sketch."""
    gap: float
    norm: float
    min_weight: float
    max_weight: float
    wait_seconds: float
    bytes_sent: float
    ranks: int
    writer: int | None
    """The name of the first rank that can log."""
    pace: dict[str, float]
    """More scalars, by their tags."""


class Monitor(NamedTuple):
    """A request to measure at the first step and every ``every``-th."""

    every: int
    most_numbers: int | None
    """A model of more numbers stands as a linear sketch, if it would have to travel."""
    can_log: bool
    report: Callable[[Reading], None]
    """It may be called on another thread, and is not called if a rank is lost on the way."""

    def due(self, previous: int, step: int) -> int | None:
        """The last step to measure after ``previous`` and up to ``step``, if any."""
        due = step // self.every * self.every or min(1, step)
        return due if due > max(0, previous) else None


@torch.no_grad()
def measure(backend: Backend, replica: Replica, monitor: Monitor, step: int, pace: dict[str, float]) -> None:
    """Note the present ``z`` as that of ``step``, and do the rest in the background. All ranks call it in one order."""
    rule, bundles = replica.rule, replica.rule.bundles
    stepsize = rule.stepsize(replica.groups[0], step)
    sketch = None
    most = monitor.most_numbers
    if most and sum(bundle.width for bundle in bundles) > most and len(backend.names) > 1:
        sketch = min(most, _SKETCH)
    zs, xs = [], []
    for index, bundle in enumerate(bundles):
        with bundle.loaded() if bundle.streamed else nullcontext():  # after a step, the others' values are current
            shares = bundle.push_sum.shares()
            features = [_features(share.values[:, : bundle.width], sketch, hash((step, index))) for share in shares]
        zs.append(features[0])
        xs.append(torch.cat([share.weight[:, 0] for share in shares]) @ torch.cat(features))
    y = sum(bundle.push_sum.mass() for bundle in bundles) / len(bundles)
    # The bundles' sketches have independent signs, so their sum is a sketch of the whole model.
    z, x = (torch.stack(parts).sum(0) if sketch else torch.cat(parts, -1) for parts in (zs, xs))
    dtype = functools.reduce(torch.promote_types, (bundle.wide for bundle in bundles))
    weights = torch.cat([bundle.push_sum.weight for bundle in bundles])
    largest = [-float(weights.min()), float(weights.max()), backend.wait_seconds]
    largest.append(-backend.name if monitor.can_log else -math.inf)
    size, own_bytes = backend.size, rule.bytes_sent

    def reductions() -> Reductions:
        total = yield torch.cat([x, x.new_tensor([y, len(z)])]).to(dtype), torch.Tensor.add_
        z_bar = total[:-2].double() / float(total[-2])
        whole = float(total[-1]) == size
        mine = [own_bytes, whole * len(z), float((z - z_bar).norm(dim=1).max()), *largest]
        sent, ranks, gap, lightest, heaviest, waited, writer = (yield x.new_tensor(mine), _sum_two_then_max).tolist()
        if ranks == size:
            name = -int(writer) if math.isfinite(writer) else None
            norm = float(z_bar.norm())
            monitor.report(
                Reading(step, stepsize, bool(sketch), gap, norm, -lightest, heaviest, waited, sent, size, name, pace)
            )

    backend.reduce_in_background(reductions(), "ConsensusMonitor", step)


def _features(values: torch.Tensor, sketch: int | None, seed: int) -> torch.Tensor:
    features = _count_sketch(values[0], sketch, seed) if sketch else values
    return features.to("cpu", torch.float64, copy=True)


def _sum_two_then_max(mine: torch.Tensor, other: torch.Tensor) -> None:
    mine[:2] += other[:2]
    torch.maximum(mine[2:], other[2:], out=mine[2:])


def _count_sketch(row: torch.Tensor, size: int, seed: int) -> torch.Tensor:
    """Every number is added, with a random sign, to one of ``size`` sums. So no coordinate is missed."""
    signs, length = _signs(row.device), _TABLE // size * size
    sketch = row.new_zeros(1, size, dtype=torch.promote_types(row.dtype, torch.float32))
    for position, piece in enumerate(row.split(length)):
        start = hash((seed, position)) % _TABLE
        signed = piece * signs[start : start + len(piece)]
        if padding := -len(piece) % size:
            signed = torch.nn.functional.pad(signed, (0, padding))
        sketch += signed.view(-1, size).sum(0)
    return sketch


@functools.cache
def _signs(device: torch.device) -> torch.Tensor:
    return random_signs("sketch", 2 * _TABLE).to(device)
