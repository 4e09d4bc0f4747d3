"""The optimizers' part of a shard, for a GradientPush or for the plain optimizers of a GossipDataParallel model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch.optim import Optimizer

from ..errors import CheckpointError, listing
from ..job.consensus import model_state
from ..optimizer import GradientPush, innermost
from ..pairwise.driver.optimizer_steps import mixers_of
from ..parallel import node_behind

Optimizers = Optimizer | Sequence[Optimizer]


class OptimizerSet:
    """What the user has passed as ``optimizer``, and the one node that gossips its parameters."""

    def __init__(self, given: Optimizers) -> None:
        items = [innermost(item) for item in (given if isinstance(given, Sequence) else [given])]
        if not all(isinstance(item, Optimizer) for item in items):
            raise TypeError(f"optimizer must be a GradientPush, or a GossipDataParallel model's, got {given!r}")
        nodes = {node_behind(item) for item in items if len(items) == 1 or _is_gossiped(item)}
        if len(nodes) != 1 or (len(items) > 1 and any(isinstance(item, GradientPush) for item in items)):
            raise TypeError(
                "a checkpoint holds one GradientPush, or the optimizers of one GossipDataParallel model: give each a "
                "directory of its own"
            )
        self.node = nodes.pop()
        self._gossip = items[0] if isinstance(items[0], GradientPush) else self.node
        self._plain = [] if isinstance(items[0], GradientPush) else items

    def states(self) -> dict[str, Any]:
        plain = {"plain_optimizers": [item.state_dict() for item in self._plain]} if self._plain else {}
        return {"optimizer": self._gossip.state_dict(), **plain}

    def keys(self, model: torch.nn.Module) -> dict[str, Any]:
        """Return each parameter's keys in the model's state, of which a tied one has several, and the ignored keys."""
        keys: dict[int, list[str]] = {}
        for key, value in model.state_dict(keep_vars=True).items():
            keys.setdefault(id(value), []).append(key)

        def keys_of(groups: list[dict[str, Any]]) -> list[list[str]]:
            params = [param for group in groups for param in group["params"]]
            if missing := [tuple(param.shape) for param in params if id(param) not in keys]:
                raise CheckpointError(
                    f"the optimizer has parameters that are not in the model (shapes {listing(missing)}). Pass one "
                    "module that holds them all, such as nn.ModuleList([encoder, head])"
                )
            return [keys[id(param)] for param in params]

        found = {
            "keys": keys_of(self.node.groups.all),
            "plain_keys": [
                [type(item).__name__, [keys_of([group]) for group in item.param_groups]] for item in self._plain
            ],
            "ignored": sorted(key for tensor in model_state.ignored(model) for key in keys.get(id(tensor), ())),
        }
        return {name: value for name, value in found.items() if value}

    def check(self, shard: dict[str, Any], model: torch.nn.Module, folder: Path) -> None:
        """Raise unless ``load`` will succeed."""
        self.node.check_state_dict(shard["optimizer"])
        keys = self.keys(model)
        if shard["keys"] != keys["keys"]:
            raise CheckpointError(f"{folder} lists the optimizer's parameters in another order: build it as it was")
        if shard.get("plain_keys") != keys.get("plain_keys"):
            saved = listing(name for name, _ in shard.get("plain_keys", ()))
            raise CheckpointError(
                f"{folder} holds other optimizers ({saved}), or other groups of parameters: pass them as they were"
            )

    def load(self, shard: dict[str, Any], call: str) -> None:
        self._gossip.load_state_dict(shard["optimizer"])
        for item, state in zip(self._plain, shard.get("plain_optimizers", ())):
            item.load_state_dict(state)
        if self._plain:  # The next step must not be a collective, as a GradScaler may skip it on one rank.
            self.node.agree(call)


def _is_gossiped(optimizer: Optimizer) -> bool:
    return isinstance(optimizer, GradientPush) or bool(mixers_of(optimizer))
