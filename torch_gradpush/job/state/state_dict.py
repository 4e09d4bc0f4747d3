"""The optimizer's stored form. docs/formats.md describes it; change it only with a new version and a migration."""

from typing import Any

import torch

from ..engine import Rounds
from . import migration
from .groups import parameter_name
from .replica import Progress, Replica
from .stepsizes import Decay

FORMAT = 4
KEY = "gradient_push"
"""This package's state sits under this key, inside the two entries that every tool keeps: state and param_groups."""
_FOREIGN = "gradient_push_base"
"""This key holds a base's state, or its entry for a parameter, where that is not laid out as torch's own."""


def pack(replica: Replica, rounds: Rounds) -> dict[str, Any]:
    index = {id(param): position for position, param in enumerate(replica.groups.params)}
    groups = [group | {"params": [index[id(param)] for param in group["params"]]} for group in replica.groups.all]
    packed: dict[str, Any] = {"state": {}, "param_groups": groups}
    if replica.groups.base:
        theirs = replica.groups.base.state_dict()
        packed = theirs if packed.keys() <= theirs.keys() else packed | {_FOREIGN: theirs}
    records = replica.export(rounds)
    header = {
        "format": FORMAT,
        **replica.progress._asdict(),
        "base": replica.groups.stepped_by,
        "tracking": replica.options.gossips_tracker,
    }
    keys = [key for group in packed["param_groups"] for key in group["params"]]
    return packed | {
        "state": packed["state"]
        | {
            key: _as_dict(packed["state"].get(key, {})) | {KEY: records[p]}
            for key, p in zip(keys, replica.groups.params)
        },
        "param_groups": [
            group | {KEY: header | own} for group, own in zip(packed["param_groups"], _group_headers(replica))
        ],
    }


def _group_headers(replica: Replica) -> list[dict[str, Any]]:
    """Return what each group has for itself. Only the paper's rule has a decay."""
    groups, partly_used = replica.groups, replica.unused.partly_used
    decays = groups.stepsizes.export(replica.engine.steps) if groups.stepsizes else [Decay()] * len(groups.all)
    return [
        decay._asdict() | {"partly_used": [i for i, param in enumerate(group["params"]) if param in partly_used]}
        for group, decay in zip(groups.all, decays)
    ]


def check(replica: Replica, packed: dict[str, Any]) -> None:
    """Raise ValueError unless ``unpack`` will succeed."""
    replica.groups.check()
    if not isinstance(packed, dict) or not {"state", "param_groups"} <= packed.keys():
        raise ValueError("this is not an optimizer's state dict: it lacks 'state' or 'param_groups'")
    saved, mine = (
        [len(group["params"]) for group in groups] for groups in (packed["param_groups"], replica.groups.all)
    )
    if saved != mine:
        raise ValueError(f"the state has groups of {saved} parameters, and this optimizer {mine}: build it as it was")
    header = packed["param_groups"][0].get(KEY)
    if header is None:
        if replica.groups.base:
            return  # This is the base optimizer's own state, from before the switch to gossip.
        raise ValueError("the state is another optimizer's: to go on from it, load it into GradientPush.wrap(that one)")
    if header["format"] > FORMAT:
        raise ValueError(
            f"the state has format {header['format']}, and this release reads up to {FORMAT}: upgrade torch-gradpush"
        )
    expected: dict[str, object] = {"base": replica.groups.stepped_by}
    if not replica.options.changes_engine(packed["param_groups"][0].get("period")):
        expected["tracking"] = replica.options.gossips_tracker
    for name, value in expected.items():
        if header[name] != value:
            raise ValueError(
                f"the state was saved with {name}={header[name]}, not {value}: build the optimizer as it was"
            )
    for index, (group, saved_group) in enumerate(zip(replica.groups.all, packed["param_groups"])):
        for position, (param, key) in enumerate(zip(group["params"], saved_group["params"])):
            record = packed["state"].get(key, {}).get(KEY)
            name = parameter_name(replica.groups.all, index, position)
            if record is None:
                raise ValueError(f"the state has no entry for {name}: save all of state_dict()")
            if tuple(record["shape"]) != param.shape or len(record["push_sum_weight"]) != replica.options.nodes:
                raise ValueError(
                    f"{name} has shape {tuple(param.shape)} on {replica.options.nodes} node(s), but was saved with "
                    f"{tuple(record['shape'])} on {len(record['push_sum_weight'])}: the state is another model's"
                )


def unpack(replica: Replica, packed: dict[str, Any]) -> None:
    """Load a state. torch's own loader is not used, as it would cast ``y`` and ``z_hat`` to the parameters' dtype."""
    check(replica, packed)
    header = packed["param_groups"][0].get(KEY, {})
    groups = [_without_ours(group) for group in packed["param_groups"]]
    for group, saved in zip(replica.groups.all, groups):
        if replica.options.changes_engine(saved.get("period")):
            saved["period"] = group["period"]
    records = {
        param: _as_dict(packed["state"].get(key, {})).get(KEY, {})
        for group, saved in zip(replica.groups.all, groups)
        for param, key in zip(group["params"], saved["params"])
    }
    if replica.groups.base:
        ours = {key for key, entry in packed["state"].items() if isinstance(entry, dict) and KEY in entry}
        state = {key: entry for key, entry in packed["state"].items() if key not in ours}
        state |= {
            key: theirs.get(_FOREIGN, theirs) for key in sorted(ours) if (theirs := _without_ours(packed["state"][key]))
        }
        groups = [{"period": group["period"]} | saved for group, saved in zip(replica.groups.all, groups)]
        replica.groups.base.load_state_dict(packed.get(_FOREIGN) or packed | {"state": state, "param_groups": groups})
    else:
        for group, saved in zip(replica.groups.all, groups):
            group.update({k: v.clone() if torch.is_tensor(v) else v for k, v in saved.items() if k != "params"})
    replica.groups.drop_ignored_options()
    headers = migration.group_headers([group.get(KEY, {}) for group in packed["param_groups"]])
    if replica.groups.stepsizes:
        replica.groups.stepsizes.load([Decay(*(own[name] for name in Decay._fields)) for own in headers])
    places = zip(replica.groups.all, headers)
    replica.unused.load({group["params"][position] for group, own in places for position in own["partly_used"]})
    replica.load(records, Progress(**{name: header[name] for name in Progress._fields if name in header}))


def made_portable(packed: dict[str, Any]) -> dict[str, Any]:
    """Change a state from ``pack`` into one that goes with the consensus model, at any world size."""
    for group in packed["param_groups"]:
        group[KEY] |= {"place": None, "synchronized": True}
    for entry in packed["state"].values():
        if isinstance(entry, dict) and KEY in entry:
            kept = {
                name: value for name, value in entry[KEY].items() if name not in ("master", "references", "reaches")
            }
            entry[KEY] = kept | {"in_flight": []}
    return packed


def _as_dict(entry: Any) -> dict[str, Any]:
    return entry if isinstance(entry, dict) else {_FOREIGN: entry}


def _without_ours(entry: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in entry.items() if key != KEY}
