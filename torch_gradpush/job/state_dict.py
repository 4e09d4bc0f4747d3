"""The optimizer's stored form. docs/checkpoints.md describes it; change it only with a new version and a migration."""

from typing import Any

import torch

from ..rule.bundle import parameter_name
from .replica import Replica

FORMAT = 3
KEY = "gradient_push"
"""All of our state sits under this key, inside the two entries that every tool keeps: state and param_groups."""
_FOREIGN = "gradient_push_base"
"""Holds a base's state, or its entry for a parameter, where that is not laid out as in torch's own optimizers."""


def pack(node: Replica) -> dict[str, Any]:
    node.build()
    index = {id(param): position for position, param in enumerate(node.params)}
    groups = [group | {"params": [index[id(param)] for param in group["params"]]} for group in node.groups]
    packed: dict[str, Any] = {"state": {}, "param_groups": groups}
    if node.base:
        theirs = node.base.state_dict()
        packed = theirs if packed.keys() <= theirs.keys() else packed | {_FOREIGN: theirs}
    records = node.export()
    header = {
        "format": FORMAT,
        "step": node.rule.steps,
        "strong_convexity": node.rule.strong_convexity,
        "place": node.place,
        "synchronized": node.synchronized_at == node.rule.steps,
        "base": _base_name(node),
        "tracking": node.options.tracking,
    }
    keys = [key for group in packed["param_groups"] for key in group["params"]]
    return packed | {
        "state": packed["state"]
        | {key: _as_dict(packed["state"].get(key, {})) | {KEY: records[p]} for key, p in zip(keys, node.params)},
        "param_groups": [group | {KEY: dict(header)} for group in packed["param_groups"]],
    }


def check(node: Replica, packed: dict[str, Any]) -> None:
    """Raise ValueError unless ``unpack`` will succeed."""
    node.check_groups()
    if not isinstance(packed, dict) or not {"state", "param_groups"} <= packed.keys():
        raise ValueError("this is not an optimizer's state dict: it lacks 'state' or 'param_groups'")
    saved, mine = ([len(group["params"]) for group in groups] for groups in (packed["param_groups"], node.groups))
    if saved != mine:
        raise ValueError(f"the state has groups of {saved} parameters, and this optimizer {mine}: build it as it was")
    header = packed["param_groups"][0].get(KEY)
    if header is None:
        if node.base:
            return  # the base optimizer's own state, from before the switch to gossip
        raise ValueError("the state is another optimizer's: to go on from it, load it into GradientPush.wrap(that one)")
    if header["format"] > FORMAT:
        raise ValueError(
            f"the state has format {header['format']}, and this release reads up to {FORMAT}: upgrade torch-gradpush"
        )
    for name, value in (("base", _base_name(node)), ("tracking", node.options.tracking)):
        if header[name] != value:
            raise ValueError(
                f"the state was saved with {name}={header[name]}, not {value}: build the optimizer as it was"
            )
    for index, (group, saved_group) in enumerate(zip(node.groups, packed["param_groups"])):
        for position, (param, key) in enumerate(zip(group["params"], saved_group["params"])):
            record = packed["state"].get(key, {}).get(KEY)
            name = parameter_name(node.groups, index, position)
            if record is None:
                raise ValueError(f"the state has no entry for {name}: save all of state_dict()")
            if tuple(record["shape"]) != param.shape or len(record["push_sum_weight"]) != node.options.nodes:
                raise ValueError(
                    f"{name} has shape {tuple(param.shape)} on {node.options.nodes} node(s), but was saved with "
                    f"{tuple(record['shape'])} on {len(record['push_sum_weight'])}: the state is another model's"
                )


def unpack(node: Replica, packed: dict[str, Any]) -> None:
    """Not left to torch, which would cast the weights and ``z_hat`` to the parameters' dtype."""
    check(node, packed)
    header = packed["param_groups"][0].get(KEY, {"step": 0, "strong_convexity": None, "place": None})
    groups = [_without_ours(group) for group in packed["param_groups"]]
    records = {
        param: _as_dict(packed["state"].get(key, {})).get(KEY, {})
        for group, saved in zip(node.groups, groups)
        for param, key in zip(group["params"], saved["params"])
    }
    if node.base:
        ours = {key for key, entry in packed["state"].items() if isinstance(entry, dict) and KEY in entry}
        state = {key: entry for key, entry in packed["state"].items() if key not in ours}
        state |= {
            key: theirs.get(_FOREIGN, theirs) for key in sorted(ours) if (theirs := _without_ours(packed["state"][key]))
        }
        groups = [{"period": group["period"]} | saved for group, saved in zip(node.groups, groups)]
        node.base.load_state_dict(packed.get(_FOREIGN) or packed | {"state": state, "param_groups": groups})
    else:
        for group, saved in zip(node.groups, groups):
            group.update({k: v.clone() if torch.is_tensor(v) else v for k, v in saved.items() if k != "params"})
    node.copied.clear()
    node.restore(records, header["step"], header["strong_convexity"], header["place"])
    node.synchronized_at = header["step"] if header.get("synchronized") else None


def _as_dict(entry: Any) -> dict[str, Any]:
    return entry if isinstance(entry, dict) else {_FOREIGN: entry}


def _base_name(node: Replica) -> str | None:
    return type(node.base).__name__ if node.base else None


def _without_ours(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != KEY}
