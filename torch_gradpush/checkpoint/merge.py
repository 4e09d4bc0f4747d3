"""Turning all the ranks' shards into one at ``z_bar``, for another world size or for inference."""

import copy
from collections.abc import Sequence
from typing import Any

import torch

from ..job.model_state import is_dense, widen
from ..job.state_dict import KEY


def merge(shards: Sequence[dict[str, Any]], place: list[int]) -> dict[str, Any]:
    """Parameters become ``z_bar``, with ``y = 1`` and nothing in flight. Every other tensor becomes the ranks' mean.

    Trackers are left out, which restarts tracking from the next gradient.
    """
    first = shards[0]
    model = copy.copy(first["model"])  # with the module versions that ride on it
    model.update(_means([shard["model"] for shard in shards]))
    groups = [group | {KEY: group[KEY] | {"place": place}} for group in first["optimizer"]["param_groups"]]
    state = dict(first["optimizer"]["state"])  # a base may keep entries that belong to no parameter
    for index, keys in zip((index for group in groups for index in group["params"]), first["keys"]):
        entries = [shard["optimizer"]["state"][index] for shard in shards]
        records = [entry[KEY] for entry in entries]
        z_bar = _z_bar([shard["model"][keys[0]] for shard in shards], records)
        model.update(dict.fromkeys(keys, z_bar))
        kept = _means([{k: r[k] for k in r.keys() & {"shape", "steps", "rounds", "average"}} for r in records])
        weight = torch.ones(1, dtype=torch.float64, device="cpu")
        state[index] = _means(entries) | {KEY: kept | {"master": z_bar, "push_sum_weight": weight, "in_flight": []}}
    optimizer = first["optimizer"] | {"state": state, "param_groups": groups}
    return first | {"model": model, "optimizer": optimizer, "extra": copy.deepcopy(first["extra"])}


def _z_bar(params: Sequence[torch.Tensor], records: Sequence[dict[str, Any]]) -> torch.Tensor:
    x, y = widen(torch.zeros_like(params[0])), 0.0
    for param, record in zip(params, records):
        master = record.get("master", param)
        own = {
            "values": torch.where(master.to(param.dtype) == param, master, param),
            "weight": record["push_sum_weight"],
        }
        # Before format 3, a share left its sender as soon as it was sent.
        prepaid = [share for pending in record["in_flight"] if "sent" not in pending for share in pending["shares"]]
        for share in [own, *prepaid]:
            x += float(share["weight"]) * widen(share["values"])
            y += float(share["weight"])
    return x / y


def _means(dicts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Key by key, over the dicts that have the key. What has no mean comes from the first."""
    means = {}
    for key in dict.fromkeys(key for entries in dicts for key in entries):
        first, *others = (entries[key] for entries in dicts if key in entries)
        if not torch.is_tensor(first):
            means[key] = first
        elif not _can_average(first, others) or all(torch.equal(first, other) for other in others):
            means[key] = first.clone()
        else:
            mean = sum((widen(other) for other in others), widen(first)) / (1 + len(others))
            whole = key == "step" or not (first.is_floating_point() or first.is_complex())
            means[key] = (mean.round() if whole else mean).to(first.dtype)
    return means


def _can_average(first: torch.Tensor, others: list[Any]) -> bool:
    dense = is_dense(first) and not first.is_meta
    return dense and all(torch.is_tensor(t) and (t.shape, t.dtype) == (first.shape, first.dtype) for t in others)
