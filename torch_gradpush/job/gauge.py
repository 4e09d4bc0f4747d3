"""Measuring the consensus gap without making any rank wait for another."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ..backends import Reductions, Share
from ..rule.bundle import Bundle
from ..rule.coder import random_signs
from ..rule.push_sum import Round
from .node import Node

SKETCH = 4096
"""Numbers in a sketch. A distance between two sketches is within about 1 / sqrt(2 SKETCH) of the true one."""
_TABLE = 1 << 18


class Reading(NamedTuple):
    """One measurement. All ranks get the same."""

    gap: float
    norm: float
    min_weight: float
    max_weight: float
    wait_seconds: float
    bytes_sent: float
    ranks: int
    writer: int | None
    """The name of the first rank that can log."""


class Measurement:
    """Notes the present step's ``z``. Once this rank's shares in flight have come in, the rest runs in the background.

    With ``sketch``, each vector stands as a linear sketch of that many numbers. ``report`` may be called on another
    thread, and is not called if a rank is lost on the way.
    """

    def __init__(self, node: Node, sketch: int | None, can_log: bool, report: Callable[[Reading], None]) -> None:
        backend, bundles = node.backend, node.rule.bundles
        self._sketch, self._report, self._step = sketch, report, node.rule.steps
        self._run, self._size = backend.reserve("ConsensusMonitor"), backend.size
        self._dtype = functools.reduce(torch.promote_types, (bundle.z.dtype for bundle in bundles))
        self._z = [self._features(index, bundle.z) for index, bundle in enumerate(bundles)]
        self._x = [bundle.push_sum.weight[:, 0] @ z for bundle, z in zip(bundles, self._z)]
        weights = torch.cat([bundle.push_sum.weight for bundle in bundles])
        self._y, self._bundles = float(weights.sum()), len(bundles)
        self._largest = [-float(weights.min()), float(weights.max()), backend.wait_seconds]
        self._largest.append(-backend.name if can_log else -math.inf)
        self._bytes = node.rule.bytes_sent
        self._awaited = {id(r): (i, bundle, r) for i, bundle in enumerate(bundles) for r in bundle.push_sum.in_flight}
        for key, (_, _, pending) in self._awaited.items():
            pending.listeners.append(functools.partial(self._count, key))
        if not self._awaited:
            self._run(self._reductions())
        elif len(backend.names) == 1:  # nothing has to travel
            self.hurry()

    @property
    def waiting(self) -> bool:
        return bool(self._awaited)

    def hurry(self) -> None:
        """Wait for the shares in flight now, for when no more steps will come to mix them."""
        for key in list(self._awaited):
            self._count(key)

    def _count(self, key: int) -> None:
        if entry := self._awaited.pop(key, None):
            self._add(*entry)
            if not self._awaited:
                self._run(self._reductions())

    def _add(self, index: int, bundle: Bundle, pending: Round) -> None:
        shares: list[Share] = pending.wait()
        for share in shares:
            features = self._features(index, share.values[:, : bundle.width])
            self._x[index] = self._x[index] + share.weight[:, 0] @ features
            self._y += float(share.weight.sum())

    def _features(self, index: int, values: torch.Tensor) -> torch.Tensor:
        features = _count_sketch(values[0], self._sketch, hash((self._step, index))) if self._sketch else values
        return features.to("cpu", torch.float64, copy=True)

    def _reductions(self) -> Reductions:
        # The bundles' sketches have independent signs, so their sum is a sketch of the whole model.
        z, x = (sum(parts[1:], parts[0]) if self._sketch else torch.cat(parts, -1) for parts in (self._z, self._x))
        total = yield torch.cat([x, x.new_tensor([self._y])]).to(self._dtype), torch.Tensor.add_
        z_bar = total[:-1].double() / self._size
        whole = abs(float(total[-1]) / self._size / self._bundles - 1) < 1e-4
        mine = [self._bytes, whole * len(z), float((z - z_bar).norm(dim=1).max()), *self._largest]
        size, ranks, gap, lightest, heaviest, waited, writer = (yield x.new_tensor(mine), _sum_two_then_max).tolist()
        if ranks == self._size:
            name = -int(writer) if math.isfinite(writer) else None
            self._report(Reading(gap, float(z_bar.norm()), -lightest, heaviest, waited, size, self._size, name))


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
