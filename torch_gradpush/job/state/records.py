"""Each parameter's state as a record, which outlives any change in how an engine lays out the parameters."""

import torch

from ..engine import Record


def blank(param: torch.Tensor, nodes: int, rounds: int = 0) -> Record:
    """Return the record of a parameter that has taken no step."""
    weight = torch.ones(nodes, dtype=torch.float64, device="cpu")
    return {"push_sum_weight": weight, "shape": list(param.shape), "steps": 0, "rounds": rounds, "in_flight": []}


def history(record: Record) -> tuple[int, tuple[int, ...]]:
    """Return a key for bucketing. Parameters of one group with equal keys have equal weights and rounds in flight."""
    return record["steps"], record.get("cohort", ())


def is_new(record: Record) -> bool:
    """Return whether the parameter has never been through a step, not even as a frozen one."""
    return history(record) == (0, ())


def refitted(record: Record, param: torch.Tensor) -> Record:
    """Adapt a record to a parameter's new shape.

    It keeps its weight, and so its part in ``z_bar``, and the rest restarts.
    """
    if tuple(record["shape"]) == param.shape:
        return record
    kept = {name: record[name] for name in record.keys() & {"push_sum_weight", "rounds", "frozen"}}
    steps, cohort = history(record)
    if not is_new(record):
        kept["cohort"] = (*cohort, 1 + steps)
    return blank(param, 1) | kept
