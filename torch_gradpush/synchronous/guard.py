"""Stopping an update that is not finite, or has blown up, before it is sent."""

import math
import statistics

import torch

from ..backends import Backend
from ..job.state.groups import Group, describe_parameter
from ..numerics.finite import ADVICE, gradient_error, gradients_of, update_error, within
from ..numerics.growth import Growth, blow_up_error, is_far_larger
from .bucket import Bucket


def in_range(bucket: Bucket) -> bool:
    """Return whether the values are finite, and will still be finite in the wire's format."""
    return within(bucket.push_sum.values, bucket.push_sum.wire.limit)


def check_values(buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> float:
    """Raise unless all buckets are ``in_range``, and return the size of their weights for ``check_size``.

    A norm is the quickest bound, and the host reads all norms at once.
    """
    tracked = [bucket.z for bucket in buckets if "tracker" in bucket.kept]
    tensors = [*(bucket.push_sum.values for bucket in buckets), *tracked]
    norms = _read([torch.linalg.vector_norm(tensor) for tensor in tensors], buckets)
    for bucket, norm in zip(buckets, norms):
        if not norm <= bucket.push_sum.wire.limit and not in_range(bucket):
            _report(bucket, groups, backend, step)
    return _size(buckets, norms[len(tracked) :])


def _size(buckets: list[Bucket], norms: list[float]) -> float:
    return max((norm * _mass(bucket) for bucket, norm in zip(buckets, norms)), default=0.0)


def _mass(bucket: Bucket) -> float:
    """Return what a bucket's norm counts for. A small ``y`` makes a step long, and weighs as much less in a mix."""
    weight = bucket.push_sum.weight
    return min(1.0, weight.item()) if weight.numel() == 1 else 1.0


def check_size(growth: Growth, size: float, backend: Backend, step: int, pushes: bool) -> None:
    """Raise if this rank's weights have jumped and a typical peer's have not. Only then does it wait for them."""
    backend.note_size(step, max(size, growth.largest))  # A peer that asks later must still see a jump of this step.
    if size > growth.bound:
        sizes = backend.sizes_of_peers(step)
        if sizes and is_far_larger(size, statistics.median_low(sizes)):
            raise blow_up_error(f"step {step} on rank {backend.node_id}")
    growth.note_steps(1)
    # In a simulation all the nodes are one job of one user's, and a lone rank has nobody to harm.
    growth.accept(size, pushes and len(backend.node_ids) > 1)


def _report(bucket: Bucket, groups: list[Group], backend: Backend, step: int) -> None:
    wire = bucket.push_sum.wire
    channels = [bucket.split(flat) for flat in bucket.push_sum.values.split(bucket.width, dim=1)]
    param, values = next(
        (p, v) for views in channels for p, v in zip(bucket.params, views) if not within(v, wire.limit)
    )
    raise update_error(_where(param, values, groups, backend, step), values, wire)


class BaseGuard:
    """The checks around a base optimizer's step. That step cannot be undone, so its gradients are checked first.

    On a device, that check is the only time in a step that the host waits. So an update that overflows all the same,
    or jumps beyond ``growth``'s bound, is discarded on the device itself, and the next step looks into it.
    """

    def __init__(self, growth: Growth) -> None:
        self._growth = growth
        self._updates: dict[Bucket, torch.Tensor] = {}
        """The largest magnitude that the last update would have left in each bucket."""

    @staticmethod
    def covers(bucket: Bucket) -> bool:
        """Return whether this guard checks the bucket on its device, so that it needs no ``check_values``."""
        return bucket.device.type != "cpu" and bucket.width > 0

    def check(self, buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> float:
        """Check the gradients before the base's step, and return the size of the covered buckets' weights.

        Their values must then equal their parameters.
        """
        found_gradients = gradients_of([param for group in groups for param in group["params"]])
        params, gradients = list(found_gradients), list(found_gradients.values())
        covered, updates, self._updates = [*filter(self.covers, buckets)], self._updates, {}
        largest = [*updates.values(), *(_largest(bucket.z) for bucket in covered)]
        found = _read([*largest, *(torch._foreach_norm(gradients) if gradients else ())], covered)
        if not all(norm <= bucket.push_sum.wire.limit for bucket, norm in zip(updates, found)):
            raise FloatingPointError(
                f"the base optimizer's last update on rank {backend.node_id} overflowed, so some parameters went "
                f"without it, and its state may be damaged. Step {step} has changed nothing. {ADVICE}"
            )
        for bucket, norm in zip(covered, found[len(updates) :]):
            if not norm <= bucket.push_sum.wire.limit:
                _report(bucket, groups, backend, step)
        for param, gradient, norm in zip(params, gradients, found[len(largest) :]):
            # A norm can overflow although every element is finite.
            if not math.isfinite(norm) and not gradient.isfinite().all():
                assert param.grad is not None
                raise gradient_error(_where(param, param.grad.to_dense(), groups, backend, step))
        return _size([*updates, *covered], found)

    def update(self, bucket: Bucket, new: torch.Tensor) -> None:
        """Set ``z`` to ``new``, unless that is out of range."""
        self._updates[bucket] = largest = _largest(new)
        limit = min(bucket.push_sum.wire.limit, self._growth.bound / _mass(bucket))
        torch.where(largest <= limit, new, bucket.z, out=bucket.z)


def _largest(values: torch.Tensor) -> torch.Tensor:
    return torch.linalg.vector_norm(values, math.inf)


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
