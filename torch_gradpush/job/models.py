"""What only the user's modules can tell of the parameters: their names, their layers, and which stay a rank's own."""

import json
import weakref

import torch
from torch import nn
from torch.nn.modules.conv import _ConvNd

from ..backends import Ranks, digest
from ..errors import listing
from .consensus import model_state
from .engine import START_UP
from .state.replica import Replica, gossiped_ids
from .watch import ddp


class Models:
    """The outermost modules that hold the ``replica``'s parameters."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._references: list[weakref.ref[nn.Module]] | None = None
        self._was_given = False

    @property
    def _modules(self) -> list[nn.Module]:
        return [module for reference in self._references or () if (module := reference()) is not None]

    def find(self, given: model_state.Model | None) -> bool:
        """Take the ``given`` module, or else search once. Return whether that leaves more parameters out of gossip."""
        replica = self._replica
        self._was_given |= given is not None
        if isinstance(given, nn.Module):
            modules = [given]
        elif self._references is None and replica.options.has_peers():
            params: list[torch.Tensor] = [param for param in replica.groups.params if isinstance(param, nn.Parameter)]
            modules = ddp.outermost(ddp.modules_around(params, nn.Module)) if params else []
        else:
            return False
        is_change = self._leave_out({tensor for module in modules for tensor in model_state.ignored(module)})
        self._references = [*map(weakref.ref, modules)]
        for module in modules:
            replica.engine.watch_loads(module)
        return is_change

    def _leave_out(self, marked: set[torch.Tensor]) -> bool:
        replica = self._replica
        if not marked.issuperset(replica.groups.params):
            return replica.ignore(marked.intersection(replica.groups.params))
        # With a group of their own, such parameters are meant to mix among some of the ranks.
        if replica.options.process_group is None and replica.options.has_peers():
            raise ValueError(
                "all of this optimizer's parameters are in _ddp_params_and_buffers_to_ignore, so there is nothing to "
                "gossip. Give them to a plain optimizer"
            )
        return False

    def check(self, ranks: Ranks) -> None:
        """Collective: raise if gossip would average parameters that do not belong together."""
        if len(ranks.node_ids) > 1:
            self._check_order(ranks)
        elif ranks.size > 1:
            self._check_stacked(ranks.size)

    def _check_order(self, ranks: Ranks) -> None:
        names = model_state.names_in(self._modules, self._replica.groups.params)
        if all(ranks.agree([digest(json.dumps(names).encode())], START_UP)):
            return
        (first, usual), *others = ranks.gather(names, START_UP).items()
        for rank, theirs in others:
            shared = {*usual} & {*theirs} - {None}
            for expected, name in zip(usual, theirs):
                if name != expected and {name, expected} <= shared:
                    raise ValueError(
                        f"the ranks disagree: rank {rank} lists its parameters in another order, with {name!r} where "
                        f"rank {first} has {expected!r}, so different layers would be mixed. Build the layers and the "
                        "optimizer in one order on every rank, and sort any set that decides it"
                    )

    def _check_stacked(self, nodes: int) -> None:
        params = set(self._replica.groups.params)
        for layer in (layer for module in self._modules for layer in module.modules()):
            if not isinstance(layer, nn.Linear | nn.Embedding | _ConvNd):
                continue
            weight = layer._parameters.get("weight")
            if weight is not None and weight in params and weight.dim() == 2 + len(getattr(layer, "kernel_size", ())):
                raise ValueError(
                    f"{layer} is a single layer, whose {nodes} rows Simulated(nodes={nodes}) would average as if they "
                    "were nodes. Stack one copy for each node, for example with torch.func.stack_module_state"
                )

    def check_equal(self, ranks: Ranks) -> None:
        """Collective: raise if the buffers or frozen parameters differ, unless ``connect`` has copied them."""
        if self._was_given:
            return
        modules, held = self._modules, gossiped_ids()
        slots = {
            name if len(modules) == 1 else f"{type(module).__name__}.{name}": slot
            for module in modules
            for name, slot in model_state.slots_of(module, lambda p: not p.requires_grad and id(p) not in held).items()
            # The first forward pass has already changed the running statistics.
            if not getattr(slot.owner, "track_running_stats", False)
        }
        if names := model_state.names_that_differ(ranks, slots, START_UP):
            raise ValueError(
                f"the ranks start with different values of the buffers or frozen parameters {listing(names)}, so they "
                "would train different models. Call optimizer.connect(model) before the loop to copy the first rank's, "
                "as DDP does. List any that are meant to differ in the model's _ddp_params_and_buffers_to_ignore"
            )
