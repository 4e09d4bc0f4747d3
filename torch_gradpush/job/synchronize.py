"""Giving every rank one model."""

import torch

from ..backends import Backend
from .consensus import averaging, model_state
from .state.replica import REPLICAS, Replica

ACTIVITY = "synchronize()"


def check_arguments(replica: Replica, model: model_state.Model | None, buffers: str | None) -> None:
    averaging.check_choice(buffers)
    tensors = [slot.tensor for slot in model_state.slots_of(model).values()]
    nodes = replica.options.nodes
    if replica.options.simulated and any(tensor.shape[:1] != (nodes,) for tensor in tensors):
        raise ValueError(f"in a simulation, pass buffers with a leading dimension of {nodes}")


@torch.no_grad()
def take_common_average(backend: Backend, replica: Replica) -> None:
    """Collective: set every rank's ``z_hat``, and its parameters, to the mean of the ranks' ``z_hat``."""
    averages = replica.engine.averages()
    slots = model_state.slots_in(replica.groups.all, set(averages))
    slots = {name: slot._replace(tensor=averages[slot.tensor]) for name, slot in slots.items()}
    model_state.unify(backend, slots, slots, ACTIVITY)
    replica.engine.overwrite(averages)


def synchronize(
    backend: Backend, replica: Replica, model: model_state.Model | None, buffers: str | None, batches: int
) -> str | None:
    """Collective: give every rank ``z_bar``, ``y = 1``, and equal buffers and frozen parameters.

    This rank has trained on so many ``batches`` since its running statistics were last averaged. Return a warning for
    the user, or None.
    """
    replica.engine.synchronize(backend, ACTIVITY)
    replica.note_synchronized()
    # Parameters that another GradientPush gossips are left to it, even if they are frozen for now, as it has their
    # weights.
    held = {param for other in REPLICAS for param in other.engine.params} | replica.frozen
    slots = model_state.slots_of(model, lambda param: not param.requires_grad and param not in held)
    slots |= model_state.slots_in(replica.groups.all, replica.frozen - replica.ignored)
    weight = replica.engine.statistics_weight(batches)
    weighted = {name for name, slot in slots.items() if weight and averaging.is_statistic(slot)}
    means = averaging.averaged(slots, buffers)
    return averaging.warning(means, model_state.unify(backend, slots, means, ACTIVITY, weighted, weight or 1.0))
