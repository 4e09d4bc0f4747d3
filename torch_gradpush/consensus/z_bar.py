"""Collectives around ``z_bar = sum x / sum y``.

They work on a few hundred thousand elements at a time, so they need little memory however large a tensor is.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from ..backends import Backend, Share
from ..synchronous.bucket import Bucket
from .progress import ProgressBar

CHUNK = 1 << 19
_ROW = 512


@torch.no_grad()
def gap(backend: Backend, buckets: Sequence[Bucket], activity: str) -> float:
    """Return ``max_i ||z_i - z_bar||``, computed in float64. Nothing that training uses is changed."""
    distances = torch.zeros(1, dtype=torch.float64, device="cpu")
    for bucket in buckets:
        with bucket.loaded():
            shares = bucket.push_sum.shares()
            for columns in _chunks(bucket.z):
                z_bar = _mean(backend, shares, columns, torch.float64, activity)
                distances = distances + (bucket.z[:, columns].cpu() - z_bar).square_().sum(1)
    return math.sqrt(backend.maximum(distances.amax(0, keepdim=True), activity))


@torch.no_grad()
def synchronize(backend: Backend, buckets: Sequence[Bucket], activity: str) -> None:
    """Give every node ``z_bar`` and ``y = 1``."""
    with ProgressBar(backend, activity, sum(bucket.width * bucket.wide.itemsize for bucket in buckets)) as bar:
        for bucket in buckets:
            with bucket.loaded():
                values, shares = bucket.push_sum.values, bucket.push_sum.shares()
                for columns in _chunks(values):
                    values[:, columns] = _mean(backend, shares, columns, values.dtype, activity)
                    bar.update(bucket.z[0, columns].nbytes)
                bucket.push_sum.call_off()
                bucket.push_sum.weight.fill_(1)
                bucket.note_equal_nodes()
                bucket.write()


def weights_are_whole(backend: Backend, buckets: Sequence[Bucket], place: list[int] | None, activity: str) -> bool:
    """Return whether the states are one from each node of a graph of this size, with weights that sum to that size."""
    masses = [bucket.push_sum.mass() for bucket in buckets]
    mine = torch.tensor([place != [backend.rank, backend.size], *masses], dtype=torch.float64, device="cpu")
    misplaced, *sums = backend.total(mine, activity).tolist()
    if misplaced:  # The states may still be one from each rank, loaded in another order.
        places = list(backend.gather(place, activity).values())
        if None in places or sorted(places) != [[rank, backend.size] for rank in range(len(places))]:
            return False
    return np.allclose(sums, backend.size, rtol=1e-6)


def _chunks(values: torch.Tensor) -> Iterator[slice]:
    nodes, width = values.shape
    size = max(1, CHUNK // nodes)
    return (slice(start, min(start + size, width)) for start in range(0, width, size))


def _mean(backend: Backend, shares: Sequence[Share], columns: slice, dtype: torch.dtype, activity: str) -> torch.Tensor:
    """Return the weighted mean of those columns of every node's ``shares``.

    Values that are equal everywhere stay exactly as they are.
    """
    parts = [Share(share.values[:, columns].cpu(), share.weight) for share in shares]
    mean, weight = parts[0].values[0], float(sum(part.weight.sum() for part in parts))
    if len(parts) > 1 or len(parts[0].values) > 1:
        mean = mean + sum(part.weight[:, 0] @ (part.values.double() - mean) for part in parts) / weight
    # Each row ends in its weight, so that a ring can merge the rows separately.
    rows = torch.nn.functional.pad(mean.to(dtype), (0, -len(mean) % _ROW)).view(-1, _ROW)
    rows = backend.reduce(torch.nn.functional.pad(rows, (0, 1), value=weight), _merge_means, activity)
    return rows[:, :-1].flatten()[: len(mean)]


def _merge_means(mine: torch.Tensor, other: torch.Tensor) -> None:
    mine[:, :-1].lerp_(other[:, :-1], other[:, -1:] / mine[:, -1:].add_(other[:, -1:]))
