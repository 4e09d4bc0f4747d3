"""Measuring the consensus gap without making any rank wait for another."""

import functools
import math
from collections.abc import Callable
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


def measure(
    backend: Backend, replica: Replica, most_numbers: int | None, can_log: bool, report: Callable[[Reading], None]
) -> None:
    """Note the present step's ``z``, and do the rest in the background.

    A model of more than ``most_numbers`` stands as a linear sketch, if it would have to travel. ``report`` may be
    called on another thread, and is not called if a rank is lost on the way.
    """
    rule, bundles, step = replica.rule, replica.rule.bundles, replica.rule.steps
    stepsize = rule.stepsize(replica.groups[0], step)
    sketch = None
    if most_numbers and sum(bundle.width for bundle in bundles) > most_numbers and len(backend.names) > 1:
        sketch = min(most_numbers, _SKETCH)
    zs, xs, y = [], [], 0.0
    for index, bundle in enumerate(bundles):
        shares = bundle.push_sum.shares()
        seed = hash((step, index))
        features = [_features(share.values[:, : bundle.width], sketch, seed) for share in shares]
        zs.append(features[0])
        xs.append(torch.cat([share.weight[:, 0] for share in shares]) @ torch.cat(features))
        y += sum(float(share.weight.sum()) for share in shares) / len(bundles)
    # The bundles' sketches have independent signs, so their sum is a sketch of the whole model.
    z, x = (torch.stack(parts).sum(0) if sketch else torch.cat(parts, -1) for parts in (zs, xs))
    dtype = functools.reduce(torch.promote_types, (bundle.z.dtype for bundle in bundles))
    weights = torch.cat([bundle.push_sum.weight for bundle in bundles])
    largest = [-float(weights.min()), float(weights.max()), backend.wait_seconds]
    largest.append(-backend.name if can_log else -math.inf)
    size, own_bytes = backend.size, rule.bytes_sent

    def reductions() -> Reductions:
        total = yield torch.cat([x, x.new_tensor([y])]).to(dtype), torch.Tensor.add_
        z_bar = total[:-1].double() / size
        whole = abs(float(total[-1]) / size - 1) < 1e-4
        mine = [own_bytes, whole * len(z), float((z - z_bar).norm(dim=1).max()), *largest]
        sent, ranks, gap, lightest, heaviest, waited, writer = (yield x.new_tensor(mine), _sum_two_then_max).tolist()
        if ranks == size:
            name = -int(writer) if math.isfinite(writer) else None
            report(
                Reading(
                    step,
                    stepsize,
                    bool(sketch),
                    gap,
                    float(z_bar.norm()),
                    -lightest,
                    heaviest,
                    waited,
                    sent,
                    size,
                    name,
                )
            )

    backend.reduce_in_background(reductions(), "ConsensusMonitor")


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
