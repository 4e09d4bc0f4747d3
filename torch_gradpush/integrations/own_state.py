"""What a rank needs beyond the framework's own checkpoint to resume exactly. docs/formats.md describes it.

The framework's files are the truth. This state is used only if it fits them.
"""

import uuid
from typing import Any

import torch

from ..consensus import model_state
from ..optimizer import node_of
from ..state import changes
from .training import Training
from .wrapping import Wrapping

FORMAT = 2
_SAVING, _RESUMING = "saving a checkpoint", "resuming"


def save(training: Training, **extra: Any) -> dict[str, Any]:
    """Collective: return this rank's own state. Call this after ``training.synchronize()``."""
    ranks = node_of(training.optimizers[0]).ranks
    checkpoint = next(iter(ranks.gather(uuid.uuid4().hex, _SAVING).values()))
    states = [optimizer.state_dict() for optimizer in training.optimizers]
    return {"format": FORMAT, "ranks": ranks.size, "checkpoint": checkpoint, "optimizers": states, **extra}


def resume(training: Training, wrapping: Wrapping, own: dict[str, Any] | None) -> bool:
    """Collective: load each rank's own state on top of the framework's files, and return whether all ranks could."""
    if own and own["format"] > FORMAT:
        raise ValueError(f"the checkpoint's gossip state has format {own['format']}: upgrade torch-gradpush")
    optimizers = training.optimizers
    ranks = node_of(optimizers[0]).ranks
    label = own and [own["ranks"], len(own["optimizers"]), own.get("checkpoint")]
    labels = ranks.gather(label, _RESUMING).values()
    if not own or any(other != [ranks.size, len(optimizers), own.get("checkpoint")] for other in labels):
        return False

    # The framework has saved the first rank's optimizer. If that rank's own state says otherwise, it is another run's.
    loaded = [changes.copy(wrapping.plain_state(optimizer)) for optimizer in optimizers]
    # An asynchronous rank may have stopped at another step than the first, whose scheduler was saved.
    if training.is_asynchronous and ranks.rank > 0:
        for state, first in zip(own["optimizers"], loaded):
            for group, first_group in zip(state["param_groups"], first["param_groups"]):
                group.update({"lr": first_group["lr"]} if "lr" in first_group else {})
    try:
        _load(training, own["optimizers"])
        fits = ranks.rank > 0 or changes.are_equal(loaded, [*map(wrapping.plain_state, optimizers)])
    except ValueError:
        fits = False
    if ranks.anyone(not fits, _RESUMING):
        _load(training, loaded)
        return False
    if own["format"] == 1:
        _take_own_weights(training, own)
    return True


def _load(training: Training, states: list[dict[str, Any]]) -> None:
    for optimizer, state in zip(training.optimizers, states):
        optimizer.load_state_dict(state)


def _take_own_weights(training: Training, own: dict[str, Any]) -> None:
    """Load each rank's own weights from format 1, provided that their consensus is what the framework has loaded."""
    model, optimizers = training.model, training.optimizers
    slots = {name: slot for name, slot in model_state.slots_of(model, lambda _: True).items() if slot.persistent}
    loaded = {name: model_state.snapshot(slot) for name, slot in slots.items()}

    def overwrite(values: dict[str, torch.Tensor]) -> None:
        for name, slot in model_state.slots_of(model, lambda _: True).items():
            # A non-persistent buffer of another size is a cache, whose module remembers its size, so it is left alone.
            if name in values and (slot.persistent or (slot.dense and slot.tensor.shape == values[name].shape)):
                model_state.overwrite(slot, values[name])

    def take() -> None:
        overwrite(own["buffers"])
        for optimizer, values in zip(optimizers, own["params"]):
            for param, value in zip(node_of(optimizer).params, values):
                param.detach().copy_(value)

    take()
    for optimizer in optimizers:
        optimizer.synchronize(model, buffers="mean")
    edited = not all(_is_close(model_state.snapshot(slot), loaded[name]) for name, slot in slots.items() if slot.dense)
    if node_of(optimizers[0]).ranks.anyone(edited, _RESUMING):
        overwrite(loaded)
    else:
        _load(training, own["optimizers"])
        take()


def _is_close(one: torch.Tensor, other: torch.Tensor) -> bool:
    if one.shape != other.shape or not (one.is_floating_point() and one.numel()):
        return torch.equal(one, other)
    return bool((one - other).abs().max() <= 8 * torch.finfo(one.dtype).eps * other.abs().max())
