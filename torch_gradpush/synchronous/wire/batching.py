"""Working on many links at once, which a simulation needs for speed. A rank mostly has batches of one link.

``values`` has a row for each of the process's nodes: all of them in a simulation, and only its own on a rank.
"""

from collections.abc import Iterable

import torch

from ...backends import Edge, Payload, Share
from ...backends.buffers import slice_size


def batches(links: list[Edge], values: torch.Tensor) -> list[list[Edge]]:
    """Group the links into batches that fit in a slice. Empty rows give no batch."""
    if not (width := values.shape[1]):
        return []
    size = max(1, slice_size(values.device) // width)
    return [links[start : start + size] for start in range(0, len(links), size)]


def row_of(node: int, values: torch.Tensor) -> int:
    return node if len(values) > 1 else 0


def senders(values: torch.Tensor, links: list[Edge]) -> torch.Tensor:
    """Return the row of each link's sender."""
    return stack([values[row_of(src, values)] for src, _ in links])


def stack(rows: list[torch.Tensor]) -> torch.Tensor:
    """Stack the rows, without a copy if there is only one."""
    return rows[0][None] if len(rows) == 1 else torch.stack(rows)


def rows_of(batch: torch.Tensor) -> list[torch.Tensor]:
    """Return the rows of a batch, each of which can be kept without keeping the others' memory."""
    return [batch[0]] if len(batch) == 1 else [row.clone() for row in batch]


def merged(
    decoded: Iterable[tuple[list[Edge], torch.Tensor]], payloads: dict[Edge, Payload], end: int, values: torch.Tensor
) -> list[Share]:
    """Merge the links' shares into one, with a row for each node. ``end`` is 0 to go by senders, and 1 by receivers."""
    if not payloads:
        return []
    masses = [0.0] * len(values)
    for link, payload in payloads.items():
        masses[row_of(link[end], values)] += payload.weight
    weight = torch.tensor(masses, dtype=torch.float64, device="cpu")[:, None]
    if len(payloads) == len(values) == 1 and values.numel():
        return [Share(rows, weight) for _, rows in decoded]
    mean = torch.zeros_like(values)
    for links, rows in decoded:
        nodes = [row_of(link[end], values) for link in links]
        fractions = [[payloads[link].weight / (masses[node] or 1)] for link, node in zip(links, nodes)]
        index = torch.tensor(nodes, device="cpu").to(mean.device, non_blocking=True)
        scale = torch.tensor(fractions, dtype=mean.dtype, device="cpu").to(mean.device, non_blocking=True)
        mean.index_add_(0, index, rows * scale)
    return [Share(mean, weight)]
