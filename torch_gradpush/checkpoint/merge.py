"""Turning all the ranks' shards into one at ``z_bar``, for another world size or for inference."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from ..job.consensus import averaging
from ..job.consensus.model_state import is_dense, mean_of, slot_at, widen
from ..job.state.migration import prepaid_shares
from ..job.state.records import blank
from ..job.state.state_dict import KEY

_KEPT = {"shape", "steps", "rounds", "cohort", "frozen", "average"}


def merge(
    shards: Sequence[dict[str, Any]], place: list[int], module: torch.nn.Module, buffers: str | None, is_complete: bool
) -> tuple[dict[str, Any], str | None]:
    """Return one shard with the model that ``synchronize(module)`` would give, and a warning or None.

    Parameters become ``z_bar``, with ``y = 1`` and nothing in flight. The rest of the optimizer's state becomes the
    ranks' mean. Trackers are left out, which restarts tracking from the next gradient.

    What DDP ignores is never merged. It comes from this rank's own shard, if the ``shards`` are complete and that
    fits, and else stays as it is in ``module``.
    """
    first, present = shards[0], module.state_dict()
    own = shards[place[0]] if is_complete and place[0] < len(shards) else {"model": {}}
    ignored = {key: present[key] for key in first.get("ignored", ()) if key in present}
    restored = {key for key in ignored if key in own["model"] and own["model"][key].shape == ignored[key].shape}
    ignored |= {key: own["model"][key] for key in restored}
    groups = [group | {KEY: group[KEY] | {"place": place}} for group in first["optimizer"]["param_groups"]]
    state = dict(first["optimizer"]["state"])  # The copy keeps a base optimizer's entries that belong to no parameter.
    gossiped: dict[str, torch.Tensor] = {}
    for index, keys in zip((index for group in groups for index in group["params"]), first["keys"]):
        if keys[0] in ignored:
            unknown = {KEY: blank(ignored[keys[0]], 1) | {"cohort": (0,), "frozen": True}}
            state[index] = copy.deepcopy(own["optimizer"]["state"][index]) if keys[0] in restored else unknown
            continue
        entries = [shard["optimizer"]["state"][index] for shard in shards]
        records = [entry[KEY] for entry in entries]
        record = _means([{name: each[name] for name in each.keys() & _KEPT} for each in records])
        record |= {"push_sum_weight": torch.ones(1, dtype=torch.float64, device="cpu"), "in_flight": []}
        if not record.get("frozen"):
            record["master"] = _z_bar([shard["model"][keys[0]] for shard in shards], records)
            gossiped |= dict.fromkeys(keys, record["master"])
        state[index] = _means(entries) | {KEY: record}
    settled = gossiped | ignored
    rest = [{key: value for key, value in shard["model"].items() if key not in settled} for shard in shards]
    unified, problem = _unify(rest, module, buffers, is_asynchronous=groups[0].get("period") == "auto")
    # A shallow copy keeps the module versions, which are an attribute of the state dict.
    model = copy.copy(first["model"])
    model.update(unified | settled)
    optimizer = first["optimizer"] | {"state": state, "param_groups": groups}
    merged = {"model": model, "optimizer": optimizer, "extra": copy.deepcopy(first["extra"])}
    sources = {key: [own] if key in restored else [] for key in ignored}
    plain = [_merge_plain(shards, position, sources) for position in range(len(first.get("plain_optimizers", ())))]
    return first | merged | {"plain_optimizers": plain}, problem


def _merge_plain(shards: Sequence[dict[str, Any]], position: int, sources: dict[str, list[Any]]) -> dict[str, Any]:
    """Return the mean state of one plain optimizer. A parameter in ``sources`` takes its state from those shards."""
    first, (_, keys_by_group) = shards[0]["plain_optimizers"][position], shards[0]["plain_keys"][position]
    state = dict(first["state"])
    for group, all_keys in zip(first["param_groups"], keys_by_group):
        for index, keys in zip(group["params"], all_keys):
            states = [shard["plain_optimizers"][position]["state"] for shard in sources.get(keys[0], shards)]
            state.pop(index, None)
            if entries := [each[index] for each in states if index in each]:
                state[index] = _means(entries)
    return first | {"state": state}


def _unify(
    states: Sequence[dict[str, Any]], module: torch.nn.Module, buffers: str | None, is_asynchronous: bool
) -> tuple[dict[str, Any], str | None]:
    """Return the tensors in which the merged model differs from the first of the ``states``, and a warning or None."""
    modules = dict(module.named_modules(remove_duplicate=False))
    values = {key: [state[key] for state in states if key in state] for key in states[0]}
    slots = {key: slot_at(modules, key, each[0]) for key, each in values.items() if _is_plain(each[0])}
    mismatched = [key for key in slots if not _alike(values[key])]
    differing = [key for key in slots if key not in mismatched and _differ(values[key])]
    wanted, means = averaging.averaged(slots, buffers), {}
    for key in wanted.intersection(differing):
        is_weighted = is_asynchronous and averaging.is_statistic(slots[key])
        counts = values.get(key.removesuffix(slots[key].attribute) + "num_batches_tracked", []) if is_weighted else []
        means[key] = mean_of(values[key], [averaging.statistics_weight(int(count)) for count in counts])
    return means, averaging.warning(wanted, mismatched)


def _z_bar(params: Sequence[torch.Tensor], records: Sequence[dict[str, Any]]) -> torch.Tensor:
    x, y = widen(torch.zeros_like(params[0])), 0.0
    for param, record in zip(params, records):
        master = record.get("master", param)
        own = {
            "values": torch.where(master.to(param.dtype) == param, master, param),
            "weight": record["push_sum_weight"],
        }
        for share in [own, *prepaid_shares(record)]:
            x += float(share["weight"]) * widen(share["values"])
            y += float(share["weight"])
    return x / y


def _means(dicts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Average the dicts key by key, over those that have the key. A value that has no mean comes from the first."""
    means = {}
    for key in dict.fromkeys(key for entries in dicts for key in entries):
        values = [entries[key] for entries in dicts if key in entries]
        if _alike(values) and _differ(values):
            means[key] = mean_of(values).round() if key == "step" else mean_of(values)
        else:
            means[key] = values[0].clone() if _is_plain(values[0]) else values[0]
    return means


def _is_plain(value: Any) -> bool:
    """Return whether ``value`` is an ordinary tensor. A subclass, such as a quantized moment, may lack arithmetic."""
    return type(value) in (torch.Tensor, torch.nn.Parameter) and is_dense(value) and not value.is_meta


def _alike(values: Sequence[Any]) -> bool:
    return all(map(_is_plain, values)) and len({(value.shape, value.dtype) for value in values}) == 1


def _differ(tensors: Sequence[torch.Tensor]) -> bool:
    return not all(torch.equal(tensors[0], other) for other in tensors[1:])
