"""Collectives around ``z_bar = sum x / sum y``, with the shares in flight counted. Sums are in float64."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..backends import Backend, Share
from ..rule.bundle import Bundle
from .agreement import ACTIVITY


class Gap(NamedTuple):
    distance: float
    """``max_i ||z_i - z_bar||``."""
    norm: float
    """``||z_bar||``."""


def mean_of(backend: Backend, shares: Sequence[Share], activity: str) -> torch.Tensor:
    """The weighted mean of every node's ``shares``, on the CPU."""
    x = sum((share.values.to("cpu", torch.float64) * share.weight).sum(0) for share in shares)
    y = sum(share.weight.sum(0) for share in shares)
    total = backend.total(torch.cat([torch.as_tensor(x), torch.as_tensor(y)]), activity)
    return total[:-1] / total[-1]


@torch.no_grad()
def gap(backend: Backend, bundles: Sequence[Bundle], activity: str, fraction: float = 1.0, seed: int = 0) -> Gap:
    """Measured on a random ``fraction`` of the coordinates, and scaled up. Nothing that training uses is changed."""
    random = np.random.default_rng(seed)
    distances, norm = torch.zeros(1, dtype=torch.float64, device="cpu"), 0.0
    for bundle in bundles:
        if not bundle.width:
            continue
        count = math.ceil(fraction * bundle.width)
        columns: slice | torch.Tensor = slice(bundle.width)
        if count < bundle.width:
            columns = torch.from_numpy(random.integers(bundle.width, size=count))
        bundle.read()
        shares = [Share(share.values[:, columns], share.weight) for share in bundle.push_sum.shares()]
        z_bar = mean_of(backend, shares, activity)
        distances = distances + (shares[0].values.cpu() - z_bar).square_().sum(1) * (bundle.width / count)
        norm += float(z_bar.square().sum()) * bundle.width / count
    everyone = list(backend.gather(float(distances.max()), activity).values())
    return Gap(math.sqrt(np.max(everyone)), math.sqrt(norm))


@torch.no_grad()
def synchronize(backend: Backend, bundles: Sequence[Bundle], buffers: Sequence[torch.Tensor], stacked: bool) -> None:
    """Give every node ``z_bar``, ``y = 1`` and the mean of ``buffers``."""
    for bundle in bundles:
        bundle.read()
        mean = mean_of(backend, bundle.push_sum.shares(), "synchronize()")
        bundle.push_sum.mix(math.inf)
        bundle.push_sum.values.copy_(mean)
        bundle.push_sum.weight.fill_(1)
        bundle.write()
    if not buffers:
        return
    nodes = backend.size if stacked else 1
    reals = [torch.view_as_real(buffer) if buffer.is_complex() else buffer for buffer in buffers]
    rows = [real.reshape(nodes, -1).to("cpu", torch.float64) for real in reals]
    flat = torch.cat(rows, dim=1)
    mean = mean_of(backend, [Share(flat, flat.new_ones(nodes, 1))], "synchronize()")
    for real, row, part in zip(reals, rows, mean.split([row.shape[1] for row in rows])):
        if (part != row).any():  # so an integer too large for float64 survives where the ranks agree on it
            real.copy_((part if real.is_floating_point() else part.round()).expand_as(row).reshape(real.shape))


def copy_first_node(backend: Backend, bundle: Bundle) -> None:
    bundle.read()
    first = bundle.z[0].to("cpu", copy=True)
    if bundle.width:
        bundle.z.copy_(backend.total(first if backend.rank == 0 else torch.zeros_like(first), "init_sync"))
    bundle.write()


def weights_are_whole(backend: Backend, bundles: Sequence[Bundle], place: list[int] | None) -> bool:
    """Whether the states are one from each node of a graph of this size, with weights that sum to that size."""
    masses = [sum(float(share.weight.sum()) for share in bundle.push_sum.shares()) for bundle in bundles]
    mine = torch.tensor([place != [backend.rank, backend.size], *masses], dtype=torch.float64, device="cpu")
    misplaced, *sums = backend.total(mine, ACTIVITY).tolist()
    if misplaced:  # the states may still be one from each rank, in another order
        places = list(backend.gather(place, ACTIVITY).values())
        if None in places or sorted(places) != [[rank, backend.size] for rank in range(len(places))]:
            return False
    return np.allclose(sums, backend.size, rtol=1e-6)
