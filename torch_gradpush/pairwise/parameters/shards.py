"""Which parts of a model each of a replica's ranks holds."""

import math

import torch

from ..layout import as_real, local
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

    def gather(self, position: int, tensor: torch.Tensor, dtype: torch.dtype) -> torch.Tensor | None:
        """Collective: return a flat copy of the whole tensor on the first rank's host."""
        ranks, (start, stop) = self._ranks, self.supplied[self._ranks.rank][position]
        own = as_real(local(tensor).detach()).flatten()[: stop - start]
        if not ranks.is_first:
            ranks.send(own.to("cpu", dtype), 0)()
            return None
        whole = torch.empty(self.sizes[position], dtype=dtype, device="cpu")
        whole[start:stop] = own
        for rank in range(1, ranks.size):
            ranks.receive(whole[slice(*self.supplied[rank][position])], rank)()
        return whole

    def scatter(self, position: int, whole: torch.Tensor | None, dtype: torch.dtype) -> torch.Tensor:
        """Collective: return this rank's part of the first rank's flat tensor."""
        ranks, (start, stop) = self._ranks, self.held[self._ranks.rank][position]
        if whole is None:
            ranks.receive(part := torch.empty(stop - start, dtype=dtype, device="cpu"), 0)()
            return part
        for rank in range(1, ranks.size):
            ranks.send(whole[slice(*self.held[rank][position])], rank)()
        return whole[start:stop]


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
