"""Making tensors equal on all ranks without gossip: buffers, frozen parameters, and all parameters at the start."""

import hashlib
import io
import itertools
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from ...backends import Ranks, digest
from .progress import ProgressBar
from .z_bar import CHUNK

Model = nn.Module | Mapping[str, torch.Tensor]
_RIGID_LOADERS = [kind._load_from_state_dict for kind in (nn.Module, nn.BatchNorm1d, nn.InstanceNorm1d)]


class Slot(NamedTuple):
    """A tensor, and the module and attribute that hold it."""

    tensor: torch.Tensor
    owner: nn.Module | None
    attribute: str
    is_parameter: bool = False

    @property
    def persistent(self) -> bool:
        return self.attribute not in getattr(self.owner, "_non_persistent_buffers_set", ())

    @property
    def dense(self) -> bool:
        return is_dense(self.tensor)


def is_dense(tensor: torch.Tensor) -> bool:
    return tensor.layout == torch.strided and not (tensor.is_quantized or tensor.is_nested)


def loads_in_its_own_way(module: nn.Module) -> bool:
    """Return whether the module may resize its tensors to fit a state, as observers and lazy modules do."""
    loader = type(module)._load_from_state_dict
    hooks = module._load_state_dict_pre_hooks.values()
    return loader not in _RIGID_LOADERS or not all(map(_keeps_shapes, hooks))


def _keeps_shapes(load_hook: object) -> bool:
    return getattr(load_hook, "only_watches", False) or load_hook.__module__.startswith("torch.distributed.fsdp")


def slot_at(modules: dict[str, nn.Module], name: str, tensor: torch.Tensor) -> Slot:
    """Return the slot with that dotted name among a model's ``modules``."""
    path, _, attribute = name.rpartition(".")
    owner = modules.get(path)
    is_parameter = isinstance(tensor, nn.Parameter) or (owner is not None and attribute in owner._parameters)
    return Slot(tensor, owner, attribute, is_parameter)


def ignored(model: nn.Module) -> set[torch.Tensor]:
    """Return the tensors that stay each rank's own, because the model tells DDP to ignore them."""
    wrapped = [module.module for module in model.modules() if isinstance(module, nn.parallel.DistributedDataParallel)]
    return {
        tensor
        for root in (model, *wrapped)
        if (names := {*getattr(root, "_ddp_params_and_buffers_to_ignore", ())})
        for name, tensor in (*root.named_parameters(), *root.named_buffers())
        # DDP knows the root's own parameters by a leading dot, and torch.compile adds a prefix.
        if names & {name, f".{name}", name.removeprefix("_orig_mod.")}
    }


def names_in(models: list[nn.Module], params: list[torch.Tensor]) -> list[str | None]:
    """Return each parameter's name in the first of the ``models`` that holds it, with or without torch.compile."""
    names = {
        id(param): name.replace("_orig_mod.", "") for model in models[::-1] for name, param in model.named_parameters()
    }
    return [names.get(id(param)) for param in params]


def slots_in(groups: list[dict[str, Any]], chosen: set[torch.Tensor]) -> dict[str, Slot]:
    """Return slots for the ``chosen`` ones of an optimizer's parameters."""
    return {
        f"parameter {position} of group {index}": Slot(param, None, "", is_parameter=True)
        for index, group in enumerate(groups)
        for position, param in enumerate(group["params"])
        if param in chosen
    }


def slots_outside(model: Model | None, params: list[torch.Tensor]) -> dict[str, Slot]:
    """Return slots for the model's buffers, and for its parameters that are not among ``params``."""
    held = set(params)
    return slots_of(model, lambda param: param not in held)


def slots_of(model: Model | None, parameters: Callable[[torch.Tensor], bool] = lambda _: False) -> dict[str, Slot]:
    """Return slots for the model's buffers and the chosen ``parameters``.

    Those that are ``ignored``, have no values or are shards are left out.
    """
    if isinstance(model, nn.Module):
        named = [*model.named_buffers(), *(item for item in model.named_parameters() if parameters(item[1]))]
        modules, left_alone = dict(model.named_modules()), ignored(model)
        slots = {name: slot_at(modules, name, tensor) for name, tensor in named if tensor not in left_alone}
    elif model is None or isinstance(model, Mapping):
        slots = {name: slot_at({}, name, tensor) for name, tensor in (model or {}).items()}
    else:
        raise TypeError(f"model must be a torch.nn.Module or a dict of its buffers, got {type(model).__name__}")
    return {
        name: slot
        for name, slot in slots.items()
        if not (slot.tensor.is_meta or nn.parameter.is_lazy(slot.tensor) or hasattr(slot.tensor, "placements"))
    }


@torch.no_grad()
def unify(
    ranks: Ranks,
    slots: dict[str, Slot],
    averaged: Collection[str],
    activity: str,
    weighted: Collection[str] = (),
    weight: float = 1.0,
) -> list[str]:
    """Collective: give every rank the mean of the ``averaged`` tensors, and the first rank's values of the others.

    In the means of the ``weighted`` ones, this rank has that ``weight``. A tensor that has no mean becomes the first
    rank's too. Non-persistent buffers whose shapes differ are caches, and are left alone.

    Return the names of the tensors that differed in shape or dtype.
    """
    if len(ranks.node_ids) == 1:
        _unify_stacked(slots, ranks.size, averaged)
        return []
    matching, mismatched = _match(ranks, slots, activity)
    differing = _differing(ranks, matching, activity)
    with ProgressBar(activity, sum(slots[name].tensor.nbytes for name in differing), ranks.rank == 0) as bar:
        for names, combine in (
            ({*weighted}, partial(_average, weight)),
            ({*averaged} - {*weighted}, partial(_average, 1.0)),
            ({*differing} - {*averaged}, partial(_copy_first)),
        ):
            for batch in _batches([slots[name].tensor for name in differing if name in names]):
                flats = [_flat(tensor).clone() for tensor in batch]
                combine(ranks, flats, activity, bar)
                for tensor, flat in zip(batch, flats):
                    _assign(tensor, flat.view(tensor.shape))
    for name in [*(name for name, slot in matching.items() if not slot.dense), *mismatched]:
        _replace_by_first(ranks, slots[name], activity)
    return mismatched


def _unify_stacked(slots: dict[str, Slot], nodes: int, averaged: Collection[str]) -> None:
    """Do what ``unify`` does for a simulation's tensors, which have a row for each node."""
    stacked = {name: slot.tensor for name, slot in slots.items() if nodes > 1 and slot.tensor.shape[:1] == (nodes,)}
    for name, rows in stacked.items():
        if not (rows == rows[0]).all():
            _assign(rows, (mean_of(rows.unbind()) if name in averaged else rows[0].clone()).expand_as(rows))


def mean_of(tensors: Sequence[torch.Tensor], weights: Sequence[float] | None = None) -> torch.Tensor:
    """Return the weighted mean in the tensors' own dtype, which rounds it for integers and booleans."""
    weights = weights or [1.0] * len(tensors)
    terms = (weight * widen(tensor) for weight, tensor in zip(weights, tensors))
    return _narrow(sum(terms, next(terms)) / sum(weights), tensors[0])


def names_that_differ(ranks: Ranks, slots: dict[str, Slot], activity: str) -> list[str]:
    """Collective: return the names of the tensors that all ranks have in one shape, but with different values."""
    return _differing(ranks, _match(ranks, slots, activity)[0], activity)


def equal_everywhere(ranks: Ranks, tensors: list[torch.Tensor], activity: str) -> set[torch.Tensor]:
    """Collective: return the tensors whose bits are the same on all ranks."""
    for elements in (slice(64), slice(None)):  # The first few elements rule out most tensors cheaply.
        digests = [digest_of(tensor.detach().flatten()[elements]) for tensor in tensors]
        tensors = list(itertools.compress(tensors, ranks.agree(digests, activity)))
    return set(tensors)


def _match(ranks: Ranks, slots: dict[str, Slot], activity: str) -> tuple[dict[str, Slot], list[str]]:
    """Return the slots with one shape and dtype on all ranks, and the names of the other persistent, shared ones."""
    kinds = {
        name: [slot.persistent and slot.owner is not None, str(slot.tensor.dtype), slot.dense and [*slot.tensor.shape]]
        for name, slot in sorted(slots.items())
    }
    same = all(ranks.agree([digest(json.dumps(kinds).encode())], activity))
    everyone = [kinds] if same else list(ranks.gather(kinds, activity).values())
    shared = [name for name in kinds if all(name in theirs for theirs in everyone)]
    matching = {name: slots[name] for name in shared if all(theirs[name] == kinds[name] for theirs in everyone)}
    return matching, [name for name in shared if name not in matching and all(theirs[name][0] for theirs in everyone)]


def _differing(ranks: Ranks, slots: dict[str, Slot], activity: str) -> list[str]:
    """Return the names of the tensors whose values differ. Only these cross the network, and the rest stay exact."""
    names = [name for name, slot in slots.items() if slot.dense and slot.tensor.numel()]
    equal = ranks.agree([digest_of(slots[name].tensor) for name in names], activity)
    return [name for name, same in zip(names, equal) if not same]


def digest_of(tensor: torch.Tensor) -> int:
    """Hash a tensor through copies, because handing it to numpy would make its storage unresizable for good."""
    checksum = hashlib.sha256()
    for chunk in _flat(tensor).view(torch.uint8).split(CHUNK):
        checksum.update(chunk.clone().numpy().data)
    return digest(checksum.digest())


def _batches(tensors: list[torch.Tensor]) -> Iterator[list[torch.Tensor]]:
    """Group small tensors up to the size of a chunk. A large tensor forms a batch by itself."""
    batch: list[torch.Tensor] = []
    size = 0
    for tensor in tensors:
        if batch and size + tensor.numel() > CHUNK:
            yield batch
            batch, size = [], 0
        batch.append(tensor)
        size += tensor.numel()
    if batch:
        yield batch


def _chunks(flats: list[torch.Tensor]) -> list[list[torch.Tensor]]:
    """Return a batch from ``_batches`` as it is, or in chunks if it is one large tensor."""
    return [flats] if len(flats) > 1 else [[chunk] for chunk in flats[0].split(CHUNK)]


def _average(weight: float, ranks: Ranks, flats: list[torch.Tensor], activity: str, bar: ProgressBar) -> None:
    for chunks in _chunks([torch.view_as_real(flat).flatten() if flat.is_complex() else flat for flat in flats]):
        count = torch.ones(1, dtype=torch.float64, device="cpu")
        total = ranks.total(weight * torch.cat([*map(widen, chunks), count]), activity)
        for chunk, mean in zip(chunks, (total[:-1] / total[-1]).split([len(chunk) for chunk in chunks])):
            chunk.copy_(_narrow(mean, chunk))
            bar.update(chunk.nbytes)


def _copy_first(ranks: Ranks, flats: list[torch.Tensor], activity: str, bar: ProgressBar) -> None:
    for chunks in _chunks([flat.view(torch.uint8) for flat in flats]):
        first = ranks.broadcast(torch.cat(chunks), activity)
        torch._foreach_copy_(chunks, first.split([len(chunk) for chunk in chunks]))
        bar.update(len(first))


def _replace_by_first(ranks: Ranks, slot: Slot, activity: str) -> None:
    """Copy the first rank's tensor by serializing it, for tensors that are not dense or differ in shape."""
    file = io.BytesIO()
    torch.save(snapshot(slot), file)
    data = torch.frombuffer(bytearray(file.getvalue()), dtype=torch.uint8)
    size = int(ranks.broadcast(torch.tensor([len(data)], device="cpu"), activity))
    first = ranks.broadcast(data if size == len(data) else data.new_zeros(size), activity)
    if not torch.equal(first, data):
        overwrite(slot, torch.load(io.BytesIO(first.numpy().tobytes()), weights_only=True))


def snapshot(slot: Slot) -> torch.Tensor:
    """Return a copy on the CPU that ``torch.save`` can write and ``overwrite`` can take."""
    return slot.tensor.to_dense() if slot.tensor.is_mkldnn else slot.tensor.detach().to("cpu", copy=True)


def overwrite(slot: Slot, value: torch.Tensor) -> None:
    """Give the slot this value, in place if it fits."""
    tensor = slot.tensor
    if slot.dense and (tensor.shape, tensor.dtype) == (value.shape, value.dtype):
        _assign(tensor, value)
        return
    # The value is copied because the storage of a loaded tensor cannot grow.
    value = value.to_mkldnn() if tensor.is_mkldnn else value.to(tensor.device, copy=True)
    if isinstance(tensor, nn.Parameter):
        tensor.data = value
    elif slot.owner is not None:
        setattr(slot.owner, slot.attribute, value)


def _flat(tensor: torch.Tensor) -> torch.Tensor:
    flat = tensor.detach().cpu().resolve_conj().resolve_neg().reshape(-1)
    return flat if flat.stride() == (1,) else flat.clone(memory_format=torch.contiguous_format)


def widen(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)


def _narrow(mean: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
    if like.is_floating_point() or like.is_complex():
        return mean.to(like.dtype)
    rounded = mean.round().to(like.dtype)
    # An integer too large for float64 survives where the ranks agree on it.
    return torch.where(mean == like, like, rounded) if like.dtype == torch.int64 else rounded


def _assign(tensor: torch.Tensor, value: torch.Tensor) -> None:
    with torch.inference_mode(tensor.is_inference()):
        # An expanded tensor cannot be written in place, as its elements share memory.
        if any(stride == 0 and size > 1 for stride, size in zip(tensor.stride(), tensor.shape)):
            tensor.data = value.to(tensor.device, copy=True)
        else:
            tensor.detach().copy_(value)
