"""Stopping a non-finite update before it is sent."""

import math

import torch

from ..backends import Backend
from ..finite import ADVICE, gradient_error, gradients_of, update_error, within
from ..state.groups import Group, describe_parameter
from .bucket import Bucket


def in_range(bucket: Bucket) -> bool:
    """Return whether the values are finite, and will still be finite in the wire's format."""
    return within(bucket.push_sum.values, bucket.push_sum.wire.limit)


def check_values(buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> None:
    """Raise unless all buckets are ``in_range``. A norm is the quickest bound, and the host reads all norms at once."""
    norms = _read([torch.linalg.vector_norm(bucket.push_sum.values) for bucket in buckets], buckets)
    for bucket, norm in zip(buckets, norms):
        if not norm <= bucket.push_sum.wire.limit and not in_range(bucket):
            _report(bucket, groups, backend, step)


def _report(bucket: Bucket, groups: list[Group], backend: Backend, step: int) -> None:
    wire = bucket.push_sum.wire
    channels = [bucket.split(flat) for flat in bucket.push_sum.values.split(bucket.width, dim=1)]
    param, values = next(
        (p, v) for views in channels for p, v in zip(bucket.params, views) if not within(v, wire.limit)
    )
    raise update_error(_where(param, values, groups, backend, step), values, wire)


class BaseGuard:
    """The checks around a base optimizer's step. That step cannot be undone, so its gradients are checked first.

    On a device, that check is the only time in a step that the host waits. So an update that overflows all the same is
    discarded on the device itself, and the next step reports it.
    """

    def __init__(self) -> None:
        self._overflows: list[torch.Tensor] = []

    @staticmethod
    def covers(bucket: Bucket) -> bool:
        """Return whether this guard checks the bucket on its device, so that it needs no ``check_values``."""
        return bucket.device.type != "cpu" and bucket.width > 0

    def check(self, buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> None:
        """Check the gradients before the base's step. The covered buckets' values must then equal their parameters."""
        found_gradients = gradients_of([param for group in groups for param in group["params"]])
        params, gradients = list(found_gradients), list(found_gradients.values())
        covered, overflows, self._overflows = [*filter(self.covers, buckets)], self._overflows, []
        flags = [*overflows, *(_overflows(bucket, bucket.z) for bucket in covered)]
        found = _read([*flags, *(torch._foreach_norm(gradients) if gradients else ())], covered)
        if any(found[: len(overflows)]):
            raise FloatingPointError(
                f"the base optimizer's last update on rank {backend.node_id} overflowed, so some parameters went "
                f"without it, and its state may be damaged. Step {step} has changed nothing. {ADVICE}"
            )
        for bucket, overflowing in zip(covered, found[len(overflows) :]):
            if overflowing:
                _report(bucket, groups, backend, step)
        for param, gradient, norm in zip(params, gradients, found[len(flags) :]):
            # A norm can overflow although every element is finite.
            if not math.isfinite(norm) and not gradient.isfinite().all():
                assert param.grad is not None
                raise gradient_error(_where(param, param.grad.to_dense(), groups, backend, step))

    def update(self, bucket: Bucket, new: torch.Tensor) -> None:
        """Set ``z`` to ``new``, unless that is out of range."""
        self._overflows.append(_overflows(bucket, new))
        torch.where(self._overflows[-1], bucket.z, new, out=bucket.z)


def _overflows(bucket: Bucket, values: torch.Tensor) -> torch.Tensor:
    return (torch.linalg.vector_norm(values, math.inf) <= bucket.push_sum.wire.limit).logical_not_()


def _read(scalars: list[torch.Tensor], buckets: list[Bucket]) -> list[float]:
    """Read the scalars in the step's one wait for the device, together with what the buckets' wires need to read."""
    if not scalars:
        return []
    device = scalars[0].device
    host_reads = [item for bucket in buckets for item in bucket.push_sum.wire.host_reads(bucket.push_sum.values)]
    numbers = torch.stack([scalar.to(device) for scalar in scalars])
    if host_reads:
        numbers = torch.cat([numbers, *(host_read.numbers.to(device) for host_read in host_reads)])
    read = numbers.cpu().tolist()
    start = len(scalars)
    for host_read in host_reads:
        host_read.answer(read[start : start + len(host_read.numbers)])
        start += len(host_read.numbers)
    return read[: len(scalars)]


def _where(param: torch.Tensor, values: torch.Tensor, groups: list[Group], backend: Backend, step: int) -> str:
    owner = f"rank {backend.node_id}"
    if len(backend.node_ids) == 1 and backend.size > 1:
        owner = f"node {int(values.abs().nan_to_num(float('inf')).reshape(backend.size, -1).amax(1).argmax())}"
    return f"{describe_parameter(groups, param)} on {owner} at step {step}"
