"""Whether a saved state fits a model, and leaving the model as it was if it does not."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch.nn.parameter import is_lazy

from ..errors import CheckpointError
from ..job.consensus.model_state import loads_in_its_own_way


def check(model: torch.nn.Module, saved: dict[str, Any], folder: Path) -> bool:
    """Return True if ``saved`` fits as it is, and False if only loading can tell. Raise if it cannot fit."""
    mine, theirs = _shapes(model.state_dict(keep_vars=True)), _shapes(saved)
    misfits = [key for key in mine | theirs if mine.get(key) != theirs.get(key)]
    flexible = [path for path, module in model.named_modules(remove_duplicate=False) if loads_in_its_own_way(module)]
    for key in misfits:
        if not any(key.startswith(path and path + ".") for path in flexible):
            raise CheckpointError(
                f"{folder} is another model's checkpoint: {key!r} is {theirs.get(key, 'absent')} there and "
                f"{mine.get(key, 'absent')} here"
            )
    return not misfits


@contextmanager
def undone_on_failure(model: torch.nn.Module, needed: bool) -> Iterator[None]:
    """Restore the model from a copy on the CPU if the block raises CheckpointError."""
    if not needed:
        yield
        return
    before = model.state_dict(keep_vars=True)
    for key, value in list(before.items()):
        if is_lazy(value):
            del before[key]
        else:
            before[key] = value.detach().to("cpu", copy=True) if torch.is_tensor(value) else copy.deepcopy(value)
    try:
        yield
    except CheckpointError:
        model.load_state_dict(before, strict=False)
        raise


def _shapes(state: dict[str, Any]) -> dict[str, str]:
    def describe(value: Any) -> str:
        if is_lazy(value):
            return "lazy"
        return f"of shape {tuple(value.shape)}" if torch.is_tensor(value) else "an object"

    return {key: describe(value) for key, value in state.items()}
