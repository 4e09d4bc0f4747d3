"""Turning a bucket's state into one record for each parameter, and back."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress

import torch

from ..backends import Share
from ..errors import PeerError
from ..job.engine import Record, Rounds
from ..job.state.migration import is_prepaid, reference_name
from .bucket import Bucket
from .push_sum import Round
from .wire import Transfer


def live(bucket: Bucket) -> list[Record]:
    """Return records of views into the bucket, which follow the training, for ``optimizer.state``."""
    weight = bucket.push_sum.weight[:, 0]
    return [
        {"push_sum_weight": weight} | {name: views[index] for name, views in bucket.kept_views.items()}
        for index in range(len(bucket.params))
    ]


def export(bucket: Bucket, rounds: Rounds) -> list[Record]:
    """Return a copy of the bucket's state on the CPU."""
    records: list[Record] = [
        {name: _copy(value) for name, value in record.items()}
        | {"shape": list(shape), "steps": bucket.steps, "rounds": bucket.rounds, "in_flight": []}
        for record, shape in zip(live(bucket), bucket.shapes)
    ]
    if bucket.cohort:
        for record in records:
            record["cohort"] = bucket.cohort
    if rounds is Rounds.NONE:
        return records
    for pending in bucket.push_sum.in_flight:
        if pending.number == bucket.rounds:  # This round was pushed early, for a step that has not been taken.
            continue
        halves: dict[str, list[Share]] = {"shares": []}
        with suppress(PeerError) if rounds is Rounds.ARRIVED else nullcontext():
            halves["shares"] = pending.transfer.arrivals()
        if not pending.prepaid:
            halves["sent"] = pending.transfer.sent()
        for record in records:
            record["in_flight"].append({"due": pending.due})
        for half, shares in halves.items():
            for record, saved in zip(records, _export_shares(bucket, shares)):
                record["in_flight"][-1][half] = saved
    # The references are read last, because waiting for a round advances them.
    references = bucket.push_sum.wire.references
    if references and references.tensors:
        for record in records:
            record["references"] = {}
        for name, reference in references.tensors.items():
            for record, part in zip(records, reference.view(-1, bucket.width).split(bucket.widths, dim=1)):
                record["references"][name] = _copy(part)
    if references and references.resend_thresholds:
        for record in records:
            record["reaches"] = dict(references.resend_thresholds)
    return records


def restore(bucket: Bucket, records: Sequence[Record], last_due: int) -> None:
    """Load the records into the bucket. A tensor that they lack starts as it would in a fresh run.

    No share stays in flight past step ``last_due``, because the delay may be shorter than when the state was saved.
    """
    first = records[0]
    bucket.set_history(first["steps"], first["rounds"], first.get("cohort", ()))
    bucket.push_sum.weight.copy_(first["push_sum_weight"].view(-1, 1))
    for name, views in bucket.kept_views.items():
        for view, record, param in zip(views, records, bucket.params):
            if name in record or name in ("master", "average"):
                view.copy_(record.get(name, param))
    for entries in zip(*(record["in_flight"] for record in records)):
        sent = _restore_shares(bucket, [entry.get("sent", []) for entry in entries])
        arrived = _restore_shares(bucket, [entry["shares"] for entry in entries])
        due = min(entries[0]["due"], last_due)
        bucket.push_sum.in_flight.append(Round(Transfer(sent.copy, arrived.copy), due, prepaid=is_prepaid(entries[0])))
    if references := bucket.push_sum.wire.references:
        for name in set.intersection(*({*record.get("references", {})} for record in records)):
            chunks = [record["references"][name] for record in records]
            values = torch.cat(chunks, dim=1).flatten()
            references.tensors[reference_name(name)] = values.to(bucket.device, references.dtype)
        references.resend_thresholds.update(first.get("reaches", {}))


def _copy(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.to("cpu", copy=True)


def _export_shares(bucket: Bucket, shares: list[Share]) -> list[list[Record]]:
    """Return, for each parameter, its part of each share."""
    saved: list[list[Record]] = [[] for _ in bucket.params]
    for share in shares:
        values = share.values.cpu().to(bucket.z.dtype)
        for own, parts in zip(saved, _split_share(bucket, values)):
            own.append({"weight": _copy(share.weight[:, 0])} | {name: _copy(part) for name, part in parts.items()})
    return saved


def _restore_shares(bucket: Bucket, saved: list[list[Record]]) -> list[Share]:
    shares = []
    for entries in zip(*saved):
        values = torch.zeros_like(bucket.push_sum.values)
        for entry, parts in zip(entries, _split_share(bucket, values)):
            for name, part in parts.items():
                part.copy_(entry[name])
        shares.append(Share(values, entries[0]["weight"].to("cpu", torch.float64, copy=True).view(-1, 1)))
    return shares


def _split_share(bucket: Bucket, values: torch.Tensor) -> list[dict[str, torch.Tensor]]:
    channels = [bucket.split(values[:, : bucket.width])]
    if "tracker" in bucket.kept:
        channels.append(bucket.split(values[:, bucket.width :]))
    return [dict(zip(("values", "tracker"), parts)) for parts in zip(*channels)]
