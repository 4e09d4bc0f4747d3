"""What a rank needs beyond the framework's own checkpoint to resume exactly. docs/formats.md describes it.

The framework's files are the truth. This state is used only if it fits them.
"""

import uuid
from functools import partial
from typing import Any

from ..job.state import changes, migration
from ..optimizer import node_of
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
    if node_of(optimizers[0]).options.asynchronous and ranks.rank > 0:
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
        _load_own_weights(training, own)
    return True


def _load(training: Training, states: list[dict[str, Any]]) -> None:
    for optimizer, state in zip(training.optimizers, states):
        optimizer.load_state_dict(state)


def _load_own_weights(training: Training, own: dict[str, Any]) -> None:
    def synchronize() -> None:
        for optimizer in training.optimizers:
            optimizer.synchronize(training.model, buffers="mean")

    nodes = [node_of(optimizer) for optimizer in training.optimizers]
    anyone = partial(nodes[0].ranks.anyone, activity=_RESUMING)
    if load := migration.own_weights_loader(training.model, [node.params for node in nodes], own, synchronize, anyone):
        _load(training, own["optimizers"])
        load()
