"""Checking, before any share is sent, that the ranks are running the same thing."""

import json
from typing import Any

import torch

from ..backends import PROTOCOL, Backend, digest
from ..errors import first_difference
from ..options import Options
from ..topology.inspection import fingerprint
from .engine import START_UP
from .state.groups import parameter_name

_LAST_USED: dict[tuple[int, ...], int] = {}


def check(
    backend: Backend, groups: list[dict[str, Any]], options: Options, step: int, kind: str | None, more: dict[str, str]
) -> None:
    """Collective: raise on every rank unless all have the same set-up and ``more`` facts, and the topology fits."""
    if (size := len(backend.node_ids)) > 1:
        _compare(backend, describe(groups, options, size, step, kind) | more)
        options.check_graph(size)
        backend.prepare(options.topology, options.tolerates_deaths)


def check_order(backend: Backend, serial: int) -> None:
    """Collective: raise if the ranks first use their optimizers in different orders.

    ``serial`` counts the optimizers that this process built before this one. The ranks' optimizers pair up in the order
    of their first use, and two with the same shapes would pass every other check.
    """
    earlier = _LAST_USED.get(key := tuple(backend.node_ids), -1)
    _LAST_USED[key] = serial
    if not all(backend.agree([serial > earlier], START_UP)):
        raise ValueError(
            "the ranks have first used their optimizers in different orders, so each is paired with another's. Build "
            "them in one order on every rank, and call connect() on each in one order before the loop"
        )


def describe(groups: list[dict[str, Any]], options: Options, size: int, step: int, kind: str | None) -> dict[str, str]:
    """Return all that must be equal on every rank.

    ``weight_decay`` belongs to a rank's own objective, so it may differ.
    """
    facts: dict[str, object] = {"the protocol version": PROTOCOL, "the optimizer": kind or "GradientPush"}
    facts |= {f"period of group {index}": group["period"] for index, group in enumerate(groups)}
    facts["the step"] = step
    facts["the topology"] = fingerprint(options.topology, size)
    for name in ("init_sync", "average", "delay", "wire_dtype", "wire_bits", "tracking", "on_peer_failure"):
        facts[name] = getattr(options, name)
    facts["the number of parameters in each group"] = [len(group["params"]) for group in groups]
    for index, group in enumerate(groups):
        facts[f"lr_decay of group {index}"] = None if group.get("lr_decay") is None else float(group["lr_decay"])
        # After the first step the lrs may differ, as a scheduler may follow a rank's own loss.
        if step == 0 and group.get("lr") is not None:
            facts[f"lr of group {index}"] = float(group["lr"])
        for position, param in enumerate(group["params"]):
            facts[parameter_name(groups, index, position)] = f"shape {tuple(param.shape)}, {param.dtype}"
    return {key: str(value) for key, value in facts.items()}


def ignored_facts(groups: list[dict[str, Any]], ignored: set[torch.Tensor]) -> dict[str, str]:
    """Return the facts that replace the shapes of these parameters, which may differ between the ranks."""
    return {
        parameter_name(groups, index, position): "each rank's own"
        for index, group in enumerate(groups)
        for position, param in enumerate(group["params"])
        if param in ignored
    }


def _compare(backend: Backend, facts: dict[str, str]) -> None:
    """Collective: raise on every rank if any rank's facts differ from the majority's."""
    mine = digest(json.dumps(facts).encode())
    if all(backend.agree([mine], START_UP)):
        return
    digests = backend.gather(mine, START_UP)
    votes = list(digests.values())
    if len(set(votes)) == 1:
        return
    usual = max(digests, key=lambda rank: votes.count(digests[rank]))
    odd = next(rank for rank in digests if digests[rank] != digests[usual])
    theirs = backend.gather(facts if backend.node_id in (usual, odd) else None, START_UP)
    difference = first_difference(theirs[odd], f"rank {odd}", theirs[usual], f"rank {usual}")
    raise ValueError(
        f"the ranks disagree: {difference}. Build the same model and optimizer on every rank, and resume all of them "
        "from the same checkpoint"
    )
