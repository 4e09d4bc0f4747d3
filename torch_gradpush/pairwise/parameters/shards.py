"""Which parts of a model each of a replica's ranks holds."""

import math

import torch

from ..layout import Segment, as_real, local, read_range
from .local_ranks import LocalRanks

Range = tuple[int, int]


class Shards:
    """Which elements of each of the ``tensors`` each rank holds, and supplies. Only the first rank knows the others'.

    The constructor is collective.
    """

    def __init__(self, tensors: list[torch.Tensor], ranks: LocalRanks) -> None:
        self._ranks = ranks
        self.sizes = [tensor.numel() * (1 + tensor.is_complex()) for tensor in tensors]
        own = [_held_and_supplied(tensor, ranks.is_first) for tensor in tensors]
        table = ranks.gather(torch.tensor(own, dtype=torch.int64, device="cpu").view(-1, 2, 2))
        self.held: dict[int, list[Range]] = {rank: rows[:, 0].tolist() for rank, rows in table.items()}
        self.supplied: dict[int, list[Range]] = {rank: rows[:, 1].tolist() for rank, rows in table.items()}
        self.is_sharded = any(hasattr(tensor, "placements") for tensor in tensors)

    def gather(self, segment: Segment, tensor: torch.Tensor) -> torch.Tensor | None:
        """Return a flat copy of that range on the first rank's host. This is collective if any tensor is sharded."""
        ranks, tensor = self._ranks, as_real(local(tensor).detach())
        start, place = _overlap(segment, self.supplied[ranks.rank])
        own = read_range(tensor, start, start + place.stop - place.start) if place.stop else tensor.new_empty(0)
        if not ranks.is_first:
            ranks.send(own.cpu().contiguous(), 0)()
            return None
        whole = torch.empty(segment.length, dtype=tensor.dtype, device="cpu")
        whole[place] = own
        for rank in range(1, ranks.size):
            ranks.receive(whole[_overlap(segment, self.supplied[rank])[1]], rank)()
        return whole

    def scatter(self, segment: Segment, whole: torch.Tensor | None, dtype: torch.dtype) -> tuple[int, torch.Tensor]:
        """Collective: return this rank's part of the first rank's range, after where that starts in its shard."""
        ranks = self._ranks
        start, place = _overlap(segment, self.held[ranks.rank])
        if whole is None:
            ranks.receive(part := torch.empty(place.stop - place.start, dtype=dtype, device="cpu"), 0)()
            return start, part
        for rank in range(1, ranks.size):
            ranks.send(whole[_overlap(segment, self.held[rank])[1]], rank)()
        return start, whole[place]


def _overlap(segment: Segment, ranges: list[Range]) -> tuple[int, slice]:
    """Return where a rank's part of the ``segment`` starts in its shard, and where it lies in the segment."""
    first, last = ranges[segment.position]
    start, stop = max(first, segment.start), min(last, segment.stop)
    return (start - first, slice(start - segment.start, stop - segment.start)) if start < stop else (0, slice(0, 0))


def _held_and_supplied(tensor: torch.Tensor, is_first: bool) -> tuple[Range, Range]:
    size, mesh = as_real(local(tensor)).numel(), getattr(tensor, "device_mesh", None)
    placements = getattr(tensor, "placements", ())
    sharded = [dimension for dimension, placement in enumerate(placements) if not placement.is_replicate()]
    if mesh is None or not sharded:
        return (0, size), (0, size * is_first)
    if len(sharded) > 1 or not placements[sharded[0]].is_shard(0):
        raise ValueError(
            f"a parameter is sharded as {placements}. Only fully_shard's default, along the first dimension, can be "
            "gossiped: leave out tensor parallelism and shard_placement_fn"
        )
    coordinate, row = mesh.get_coordinate(), math.prod(tensor.shape[1:]) * (1 + tensor.is_complex())
    start = min(len(tensor), coordinate[sharded[0]] * -(-len(tensor) // mesh.size(sharded[0]))) * row
    supplies = sum(coordinate) == coordinate[sharded[0]]  # Under HSDP, the first of a shard's copies does.
    return (start, start + size), (start, start + size * supplies)
