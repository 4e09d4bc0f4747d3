"""A site's model as other sites see it: what must match, and which tensors travel."""

from typing import Any, cast

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ..backends import digest
from ..job.consensus import averaging, model_state
from ..job.state.refusals import check_parameter
from ..pairwise.layout import as_real, local
from ..pairwise.parameters.local_ranks import LocalRanks
from ..pairwise.parameters.shards import Shards
from . import copies
from .copies import Shape, carrying_dtype
from .frames import as_text


class SharedModel:
    """The parameters that train are gossiped. They and the persistent buffers make up a copy of the model.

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
        self._buffer_names = [name for name, slot in model_state.slots_of(module).items() if _has_fixed_size(slot)]
        self._layout = self._read_layout()
        self.shapes = self._shapes(self.tensors())
        self._shards = Shards([*self.tensors(), *self.frozen], ranks)
        self.is_sharded = self._shards.is_sharded
        self._gather, self._scatter = ranks.command(self._gather_own_part), ranks.command(self._take_own_part)
        self._incoming: torch.Tensor | None = None

    def reshard(self) -> None:
        """Free FSDP2's whole parameters, which a forward pass with no backward leaves in place of the shards."""
        for module in self.module.modules():
            if hasattr(module, "_get_fsdp_state"):
                cast(Any, module).reshard()

    def flat_copies(self) -> list[torch.Tensor]:
        return [self._gather(position, shape.dtype) for position, shape in enumerate(self.shapes)]

    def overwrite(self, flats: list[torch.Tensor]) -> None:
        for position, flat in enumerate(flats):
            self._incoming = flat  # A command's arguments would be sent whole to every rank.
            self._scatter(position)
        self._incoming = None

    def _gather_own_part(self, position: int, dtype: torch.dtype) -> Any:
        return self._shards.gather(position, self._at(position), dtype)

    def _take_own_part(self, position: int) -> None:
        part = self._shards.scatter(position, self._incoming, self.shapes[position].dtype)
        copies.overwrite(local(self._at(position)), part)

    def _at(self, position: int) -> torch.Tensor:
        return self.params[position] if position < len(self.params) else [*self.tensors(), *self.frozen][position]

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

    def tensors(self) -> list[torch.Tensor]:
        # The buffers are looked up each time, because modules may replace them.
        return [*self.params, *(slot.tensor for slot in self._buffers().values())]

    def is_statistic(self) -> list[bool]:
        """Return, for each buffer, whether it is a running statistic, which has a mean."""
        return [*map(averaging.is_statistic, self._buffers().values())]

    def facts(self) -> dict[str, str]:
        """Return what must be equal on all sites. Devices and dtypes may differ."""
        facts = {f"parameter {name!r}": _shape(param) for name, param in self.named.items()}
        facts |= {f"buffer {_plain(name)!r}": _shape(slot.tensor) for name, slot in self._buffers().items()}
        for position, (param, name) in enumerate(self.frozen.items(), len(self.shapes)):
            # Rounding first lets a float32 backbone match its bfloat16 copy.
            dtype = torch.bfloat16 if param.is_floating_point() else param.dtype.to_real()
            values = (
                self._gather(position, dtype) if hasattr(param, "placements") else as_real(param.detach()).to(dtype)
            )
            facts[f"parameter {name!r}"] = f"frozen, of {_shape(param)}, with hash {model_state.digest_of(values):x}"
        return {as_text(key): value for key, value in facts.items()}

    def digest(self) -> int:
        flats = (self._gather(position, shape.dtype) for position, shape in enumerate(self.shapes))
        return digest(str([*map(model_state.digest_of, flats)]).encode()) or 1

    def check_unchanged(self, buffers: bool = False) -> None:
        if self._layout != self._read_layout() or (buffers and self.shapes != self._shapes(self.tensors())):
            raise RuntimeError(
                "the model's tensors have been moved, cast or reshaped since Site(model). Create the Site once the "
                "model is as it will train"
            )

    def _read_layout(self) -> list[object]:
        return [(param.shape, param.dtype, param.device) for param in self.params]

    def _shapes(self, tensors: list[torch.Tensor]) -> list[Shape]:
        count = len(self.params)  # A buffer, such as an attention mask, may hold infinities on purpose.
        return [
            Shape(item.numel() * (1 + item.is_complex()), carrying_dtype(item), index < count)
            for index, item in enumerate(tensors)
        ]

    def _buffers(self) -> dict[str, model_state.Slot]:
        slots = model_state.slots_of(self.module) if self._buffer_names else {}
        return {name: slots[name] for name in self._buffer_names if name in slots}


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
