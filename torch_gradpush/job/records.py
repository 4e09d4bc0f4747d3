"""A bundle's state as one record for each parameter, so that it outlives any change in how parameters are bundled."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..backends import Share
from ..rule.bundle import Bundle
from ..rule.push_sum import Round

Record = dict[str, Any]
"""One parameter's state, as docs/checkpoints.md describes it."""


def live(bundle: Bundle) -> list[Record]:
    """Views that follow the training, for ``optimizer.state``."""
    weight = bundle.push_sum.weight[:, 0]
    return [
        {"push_sum_weight": weight} | {name: views[index] for name, views in bundle.kept_views.items()}
        for index in range(len(bundle.params))
    ]


def export(bundle: Bundle, arrivals: Callable[[Round], list[Share]]) -> list[Record]:
    """A copy of all the state, with what ``arrivals`` gives for each round in flight."""
    records: list[Record] = [
        {name: value.clone() for name, value in record.items()}
        | {"shape": list(shape), "steps": bundle.steps, "rounds": bundle.rounds, "in_flight": []}
        for record, shape in zip(live(bundle), bundle.shapes)
    ]
    for pending in bundle.push_sum.in_flight:
        for record in records:
            record["in_flight"].append({"due": pending.due, "shares": []})
        for share in arrivals(pending):
            for record, parts in zip(records, _split_share(bundle, share.values.to(bundle.z.dtype))):
                copies = {name: part.clone() for name, part in parts.items()}
                record["in_flight"][-1]["shares"].append({"weight": share.weight[:, 0].clone(), **copies})
    if (wire := bundle.push_sum.wire).references:  # read last, as waiting for a round advances them
        for record in records:
            record["references"] = {}
        for name, reference in wire.references.items():
            for record, part in zip(records, reference.view(-1, bundle.width).split(bundle.widths, dim=1)):
                record["references"][name] = part.clone()
    return records


def restore(bundle: Bundle, records: Sequence[Record], last_due: int) -> None:
    """The inverse of ``export``. A tensor that the records lack starts as it would in a fresh run.

    No share stays in flight past step ``last_due``: the delay may be shorter than when it was saved.
    """
    first = records[0]
    if first:
        bundle.steps, bundle.rounds = first["steps"], first["rounds"]
        bundle.push_sum.weight.copy_(first["push_sum_weight"].view(-1, 1))
    for name, views in bundle.kept_views.items():
        for view, record, param in zip(views, records, bundle.params):
            if name in record or name in ("master", "average"):
                view.copy_(record.get(name, param))
    for position, entry in enumerate(first.get("in_flight", [])):
        shares = []
        for index, saved in enumerate(entry["shares"]):
            values = torch.zeros_like(bundle.push_sum.values)
            for record, parts in zip(records, _split_share(bundle, values)):
                for name, part in parts.items():
                    part.copy_(record["in_flight"][position]["shares"][index][name])
            shares.append(Share(values, saved["weight"].to("cpu", torch.float64, copy=True).view(-1, 1)))
        bundle.push_sum.in_flight.append(Round(min(entry["due"], last_due), shares.copy))
    if (wire := bundle.push_sum.wire).keeps_references:
        for name in set.intersection(*({*record.get("references", {})} for record in records)):
            pieces = [record["references"][name] for record in records]
            wire.references[name] = torch.cat(pieces, dim=1).flatten().to(bundle.device, wire.dtype)


def _split_share(bundle: Bundle, values: torch.Tensor) -> list[dict[str, torch.Tensor]]:
    channels = [bundle.split(values[:, : bundle.width])]
    if "tracker" in bundle.kept:
        channels.append(bundle.split(values[:, bundle.width :]))
    return [dict(zip(("values", "tracker"), parts)) for parts in zip(*channels)]
