"""Reading what earlier releases stored. docs/formats.md has the formats."""

from collections.abc import Callable
from typing import Any

import torch

from ..consensus import model_state


def reference_name(stored: str) -> str:
    """Return a reference's present name. Format 2 stored the one that all links start from once for each side."""
    return "common" if stored.endswith("common") else stored


def group_headers(headers: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the groups' headers in the present format. A base optimizer's own state has empty ones."""
    if headers[0].get("format", 0) >= 4:
        return headers
    # All groups used to go by the largest penalty. Without a stored mu, each goes by its own.
    forgotten = {"strong_convexity": None} if len(headers) > 1 else {}
    return [header | {"restarted_at": 0, "initial_lr": None, "partly_used": []} | forgotten for header in headers]


def is_prepaid(stored_round: dict[str, Any]) -> bool:
    """Return whether the senders have already subtracted a round's shares, as they did before format 3."""
    return "sent" not in stored_round


def prepaid_shares(record: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the shares in flight that count as the mass of the rank that stored ``record``."""
    return [share for stored_round in filter(is_prepaid, record["in_flight"]) for share in stored_round["shares"]]


def own_weights_loader(
    model: torch.nn.Module,
    params: list[list[torch.Tensor]],
    own: dict[str, Any],
    synchronize: Callable[[], None],
    anyone: Callable[[bool], bool],
) -> Callable[[], None] | None:
    """Collective: look at each rank's own weights in the frameworks' format 1.

    If their consensus is what the framework has loaded, return a function that loads them. Otherwise the checkpoint has
    been edited, and the model is left as the framework loaded it.
    """
    slots = {name: slot for name, slot in model_state.slots_of(model, lambda _: True).items() if slot.persistent}
    loaded = {name: model_state.snapshot(slot) for name, slot in slots.items()}

    def overwrite(values: dict[str, torch.Tensor]) -> None:
        for name, slot in model_state.slots_of(model, lambda _: True).items():
            # A non-persistent buffer of another size is a cache, whose module remembers its size, so it is left alone.
            if name in values and (slot.persistent or (slot.dense and slot.tensor.shape == values[name].shape)):
                model_state.overwrite(slot, values[name])

    def take() -> None:
        overwrite(own["buffers"])
        for held, values in zip(params, own["params"]):
            for param, value in zip(held, values):
                param.detach().copy_(value)

    take()
    synchronize()
    edited = not all(_is_close(model_state.snapshot(slot), loaded[name]) for name, slot in slots.items() if slot.dense)
    if anyone(edited):
        overwrite(loaded)
        return None
    return take


def _is_close(one: torch.Tensor, other: torch.Tensor) -> bool:
    if one.shape != other.shape or not (one.is_floating_point() and one.numel()):
        return torch.equal(one, other)
    return bool((one - other).abs().max() <= 8 * torch.finfo(one.dtype).eps * other.abs().max())
