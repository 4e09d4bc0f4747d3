"""A site's model as other sites see it: what must match, and which tensors travel."""

import itertools
from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..backends import digest
from ..job.consensus import averaging, model_state
from ..job.state.refusals import check_parameter
from ..pairwise.layout import Segment, as_real, batches, local, match_range, whole_blocks
from ..pairwise.parameters.local_ranks import LocalRanks
from ..pairwise.parameters.shards import Shards
from ..pairwise.protocol.reference import SMALL_TENSOR
from .frames import as_text

_PIECES = 96
_SHORTEST_PIECE, _LONGEST_PIECE = 1 << 14, 1 << 18
"""A piece must cross a thin link between two resets, but each costs some calls. Large models come with fast links."""
_SLAB = 1 << 22
"""A device is read up to this many elements at a time, as each read waits for its queue of kernels."""


class SharedModel:
    """The parameters that train are gossiped. They and the persistent buffers make up the ``pieces`` of a copy.

    All of a site's ranks construct this together. The first then uses it inside ``lead``.
    """

    def __init__(self, module: nn.Module, ranks: LocalRanks) -> None:
        if not isinstance(module, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module, got {type(module).__name__}")
        ignored = model_state.ignored(module)
        while isinstance(module := getattr(module, "_orig_mod", module), DistributedDataParallel):
            module = module.module
        self.module, self._ranks = module, ranks
        self.reshard()
        named = {_plain(name): param for name, param in module.named_parameters() if param not in ignored}
        self.named = {name: param for name, param in named.items() if param.requires_grad}
        self.frozen = {param: name for name, param in named.items() if not param.requires_grad}
        self.params: list[torch.Tensor] = [*self.named.values()]
        for param in self.params:
            check_parameter(local(param), None)
        if not any(param.numel() for param in self.params):
            raise ValueError("the model has no parameter that requires a gradient, so there is nothing to gossip")
        self._buffers = {name: slot for name, slot in model_state.slots_of(module).items() if _has_fixed_size(slot)}
        self._slots, self._frozen = [*self._buffers.values()], [*self.frozen]
        slots = enumerate(self._slots, len(self.params))
        self.statistics = {position for position, slot in slots if averaging.is_statistic(slot)}
        """The positions of the running statistics, which have a mean."""
        self._count = len(self.params) + len(self._slots)
        self._layout, self._buffer_shapes = self._read_layout(), self._read_buffer_shapes()
        self._shards = Shards([*map(self._at, range(self._count)), *self.frozen], ranks)
        self.is_sharded, self.size = self._shards.is_sharded, sum(self._shards.sizes[: len(self.params)])
        self.pieces = _cut_up(self._shards.sizes[: self._count], len(self.params))
        self._gather, self._scatter = ranks.command(self._gather_own_part), ranks.command(self._take_own_part)
        self._incoming: list[torch.Tensor] = []

    def reshard(self) -> None:
        """Free FSDP2's whole parameters, which a forward pass with no backward leaves in place of the shards."""
        for module in self.module.modules():
            if hasattr(module, "_get_fsdp_state"):
                cast(Any, module).reshard()

    def is_large(self, index: int) -> bool:
        """Return whether that piece is a range of one large parameter. Small ones often hold large, settled values."""
        position = self.pieces[index][0].position
        return position < len(self.params) and self._shards.sizes[position] > SMALL_TENSOR

    def read(self, index: int) -> list[torch.Tensor]:
        """Return flat copies on the host. Unless the model is sharded, any thread may call this."""
        return self._read(self.pieces[index])

    def read_many(self, indices: list[int]) -> Iterator[tuple[int, list[torch.Tensor]]]:
        def slab_of(place: tuple[int, int]) -> object:
            (order, index), (position, start, _) = place, self.pieces[place[1]][0]
            is_on_device = self.is_large(index) and not self.params[position].is_cpu
            return (index - order, position, start // _SLAB) if is_on_device else index

        for _, places in itertools.groupby(enumerate(indices), slab_of):
            if len(run := [index for _, index in places]) == 1:
                yield run[0], self.read(run[0])
                continue
            segments = [self.pieces[index][0] for index in run]
            (slab,) = self._read([segments[0]._replace(stop=segments[-1].stop)])
            yield from zip(run, ([flat] for flat in slab.split([segment.length for segment in segments])))

    def write(self, index: int, flats: list[torch.Tensor]) -> None:
        """Statistics that are not finite are left out, so that one site's bad batch spoils no other."""
        segments, self._incoming = [], []
        for segment, flat in zip(self.pieces[index], flats):
            if segment.position not in self.statistics or flat.isfinite().all():
                dtype = as_real(local(self._at(segment.position))).dtype
                is_count = flat.is_floating_point() and not dtype.is_floating_point
                segments.append(segment)
                self._incoming.append((flat.round() if is_count else flat).to(dtype))
        self._scatter(segments)  # A command's arguments are sent whole to every rank, so the values are not among them.
        self._incoming = []

    def _read(self, segments: list[Segment]) -> list[torch.Tensor]:
        return (self._gather if self.is_sharded else self._gather_own_part)(segments)

    def _gather_own_part(self, segments: list[Segment]) -> list[Any]:
        return [self._shards.gather(segment, self._at(segment.position)) for segment in segments]

    def _take_own_part(self, segments: list[Segment]) -> None:
        for segment, flat in itertools.zip_longest(segments, self._incoming):
            tensor = local(self._at(segment.position)).detach()
            start, part = self._shards.scatter(segment, flat, as_real(tensor).dtype)
            with torch.inference_mode(tensor.is_inference()):
                for view, values in match_range(tensor, start, start + len(part), part) if len(part) else ():
                    view.copy_(values)

    def _at(self, position: int) -> torch.Tensor:
        """A buffer is looked up each time, because its module may replace it."""
        if position < len(self.params):
            return self.params[position]
        if position >= self._count:
            return self._frozen[position - self._count]
        slot = self._slots[position - len(self.params)]
        return getattr(slot.owner, slot.attribute)

    def check_ranks_are_equal(self) -> None:
        """Collective: raise unless a sample of the parameters that are not sharded is the same on all ranks."""
        whole = [param for param in self.params if not hasattr(param, "placements") and param.numel()]
        sample = [value for param in whole[:: max(1, len(whole) // 16)] for value in _some_values(param)]
        everyone = self._ranks.gather(torch.tensor(sample, dtype=torch.float64, device="cpu").nan_to_num())

        def compare() -> None:
            if odd := [rank for rank, other in everyone.items() if not torch.equal(other, everyone[0])]:
                raise ValueError(
                    f"this site's rank {odd[0]} has other weights than its first rank. A site's ranks train one "
                    "replica, so wrap the model in DistributedDataParallel or fully_shard before Site(model). To make "
                    "each rank a site, give it a process_group of its own"
                )

        self._ranks.lead(compare)

    def facts(self) -> dict[str, str]:
        """Return what must be equal on all sites. Devices and dtypes may differ."""
        facts = {f"parameter {name!r}": _shape(param) for name, param in self.named.items()}
        facts |= {f"buffer {_plain(name)!r}": _shape(slot.tensor) for name, slot in self._buffers.items()}
        for position, (param, name) in enumerate(self.frozen.items(), self._count):
            # Rounding first lets a float32 backbone match its bfloat16 copy.
            dtype = torch.bfloat16 if param.is_floating_point() else param.dtype.to_real()
            whole = [Segment(position, 0, self._shards.sizes[position])]
            values = (self._read(whole)[0] if hasattr(param, "placements") else as_real(param.detach())).to(dtype)
            facts[f"parameter {name!r}"] = f"frozen, of {_shape(param)}, with hash {model_state.digest_of(values):x}"
        return {as_text(key): value for key, value in facts.items()}

    def digest(self) -> int:
        flats = (flat for _, some in self.read_many([*range(len(self.pieces))]) for flat in some)
        return digest(str([*map(model_state.digest_of, flats)]).encode()) or 1

    def check_unchanged(self, buffers: bool = False) -> None:
        if self._layout != self._read_layout() or (buffers and self._buffer_shapes != self._read_buffer_shapes()):
            raise RuntimeError(
                "the model's tensors have been moved, cast or reshaped since Site(model). Create the Site once the "
                "model is as it will train"
            )

    def _read_layout(self) -> list[object]:
        return [(param.shape, param.dtype, param.device) for param in self.params]

    def _read_buffer_shapes(self) -> list[object]:
        return [getattr(self._at(position), "shape", None) for position in range(len(self.params), self._count)]


def _cut_up(sizes: list[int], parameters: int) -> list[list[Segment]]:
    """A piece is a range of one large parameter, or holds some small parameters, or some ranges of buffers."""
    length = whole_blocks(min(max(sum(sizes) // _PIECES, _SHORTEST_PIECE), _LONGEST_PIECE))
    large, small, buffers = kinds = cast(list[list[Segment]], [[], [], []])
    for position, size in enumerate(sizes):
        kind = kinds[2 if position >= parameters else size <= SMALL_TENSOR]
        kind += (Segment(position, start, min(size, start + length)) for start in range(0, size, length))
    shared = (batches(some, lambda segment: whole_blocks(segment.length), length) for some in (small, buffers))
    return [*([segment] for segment in large), *itertools.chain(*shared)]


def _has_fixed_size(slot: model_state.Slot) -> bool:
    """Caches and observers resize their buffers, so those stay each site's own."""
    return (
        slot.persistent and slot.dense and not (slot.owner is not None and model_state.loads_in_its_own_way(slot.owner))
    )


def _some_values(tensor: torch.Tensor) -> list[float]:
    positions = torch.arange(0, tensor.numel(), -(-tensor.numel() // 64), device=tensor.device)
    return as_real(tensor.detach()).take(positions).tolist()


def _plain(name: str) -> str:
    """Return the name without the wrappers of torch.compile and of activation checkpointing."""
    return name.replace("_orig_mod.", "").replace("_checkpoint_wrapped_module.", "")


def _shape(tensor: torch.Tensor) -> str:
    return f"{'complex ' * tensor.is_complex()}shape {tuple(tensor.shape)}"
