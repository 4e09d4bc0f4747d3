"""Collectives around ``z_bar = sum x / sum y``.

They work on a few hundred thousand elements at a time, so they need little memory however large a tensor is.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch

from ...backends import Backend, Share
from .progress import ProgressBar

CHUNK = 1 << 19
_ROW = 512


@torch.no_grad()
def gap(backend: Backend, parts: Iterable[list[Share]], activity: str) -> float:
    """Return ``max_i ||z_i - z_bar||`` over the ``parts`` of a model, computed in float64."""
    distances = torch.zeros(1, dtype=torch.float64, device="cpu")
    for shares in parts:
        z = shares[0].values
        for columns in _chunks(z):
            z_bar = _mean(backend, shares, columns, torch.float64, activity)
            distances = distances + (z[:, columns].cpu() - z_bar).square_().sum(1)
    return math.sqrt(backend.maximum(distances.amax(0, keepdim=True), activity))


def overwrite(backend: Backend, shares: Sequence[Share], activity: str, bar: ProgressBar) -> None:
    """Overwrite the first share's values with the mean of all the nodes' ``shares``."""
    values = shares[0].values
    for columns in _chunks(values):
        values[:, columns] = _mean(backend, shares, columns, values.dtype, activity)
        bar.update(values[0, columns].nbytes)


def weights_are_whole(backend: Backend, masses: list[float], place: list[int] | None, activity: str) -> bool:
    """Return whether the states are one from each node of a graph of this size, whose ``masses`` sum to that size."""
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
