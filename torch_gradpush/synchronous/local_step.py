"""The local step, which is step 1 of the update, in its three forms. Each leaves the new ``z`` in a bucket's values.

An update ``u`` is added to ``x``, so ``z = x / y`` moves by ``u / y``.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from weakref import WeakKeyDictionary

import torch

from ..backends import Backend
from ..backends.buffers import factor
from ..job.state.groups import Group
from ..numerics.descent import step_tensor
from ..numerics.growth import Growth
from .bucket import Bucket
from .guard import BaseGuard, check_values


class LocalStep:
    """``x <- x - alpha (g + weight_decay z)``. Until ``commit``, no parameter and no state is changed."""

    def stage(
        self, buckets: list[Bucket], groups: list[Group], alphas: list[float], backend: Backend, step: int
    ) -> float:
        """Compute the step with each group's ``alpha``, and return the weights' size. Raise unless it can be sent."""
        for bucket in buckets:
            self._step_bucket(bucket, float(groups[bucket.group]["weight_decay"]), alphas[bucket.group])
        return check_values(buckets, groups, backend, step)

    def skip(self, buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> float:
        """Stage a step that only gossips."""
        for bucket in buckets:
            self._stay(bucket)
        return check_values(buckets, groups, backend, step)

    def commit(self, buckets: list[Bucket]) -> None:
        """Confirm the staged step."""

    def set_aside(self, bucket: Bucket, alpha: float) -> AbstractContextManager[None]:
        """Return a block in which to apply delayed shares. Only a local step that depends on them needs to act."""
        return nullcontext()

    def _step_bucket(self, bucket: Bucket, decay: float, alpha: float) -> None:
        scale = factor(bucket.push_sum.weight.reciprocal(), bucket.z, -alpha)
        if bucket.has_large_tensors and isinstance(scale, float):
            precise = bucket.begin()
            for view, z, param in zip(bucket.views, precise, bucket.params):
                step_tensor(z, param.grad, decay, scale, out=view)
            return
        bucket.read()
        gradient = _gradient(bucket, decay, out=torch.empty_like(bucket.z))
        if isinstance(scale, float):
            bucket.z.add_(gradient, alpha=scale)
        else:
            bucket.z.addcmul_(gradient, scale)

    def _stay(self, bucket: Bucket) -> None:
        bucket.read()


class TrackedStep(LocalStep):
    """Push-DIGing: ``s <- s + g - g_previous``, then ``x <- x - alpha s``. The tracker holds ``s / y``.

    A missing gradient counts as zero in ``s``: otherwise a rank's last gradient would steer the others for ever.
    """

    def __init__(self) -> None:
        self._gradients: WeakKeyDictionary[Bucket, torch.Tensor] = WeakKeyDictionary()

    def commit(self, buckets: list[Bucket]) -> None:
        for bucket in buckets:
            bucket.kept["previous_gradient"].copy_(self._gradients[bucket])

    @contextmanager
    def set_aside(self, bucket: Bucket, alpha: float) -> Iterator[None]:
        """Take back the move along ``s`` during the block, because the shares that are applied in it change ``s``."""
        _move_along_tracker(bucket, alpha)
        yield
        _move_along_tracker(bucket, -alpha)

    def _step_bucket(self, bucket: Bucket, decay: float, alpha: float) -> None:
        bucket.gather(bucket.begin())
        self._track(bucket, _gradient(bucket, decay, out=self._buffer(bucket)))
        _move_along_tracker(bucket, -alpha)

    def _stay(self, bucket: Bucket) -> None:
        bucket.gather(bucket.begin())
        self._track(bucket, self._buffer(bucket).zero_())

    def _buffer(self, bucket: Bucket) -> torch.Tensor:
        if bucket not in self._gradients:
            self._gradients[bucket] = torch.empty_like(bucket.z)
        return self._gradients[bucket]

    def _track(self, bucket: Bucket, gradient: torch.Tensor) -> None:
        change = torch.sub(gradient, bucket.kept["previous_gradient"], out=bucket.tracker)
        change.div_(factor(bucket.push_sum.weight, change)).add_(bucket.kept["tracker"])


class WrappedStep(LocalStep):
    """``x <- x + (what the base optimizer adds to z)``. With ``y = 1`` that is the base's own result, to the bit."""

    def __init__(self, step_base: Callable[[], object], growth: Growth) -> None:
        self._step_base, self._guard = step_base, BaseGuard(growth)

    def stage(
        self, buckets: list[Bucket], groups: list[Group], alphas: list[float], backend: Backend, step: int
    ) -> float:
        for bucket in buckets:  # The old parameters are copied only where the update will have to be scaled or undone.
            bucket.begin()
            if self._guard.covers(bucket) or (bucket.push_sum.weight != 1).any():
                bucket.gather(bucket.params)
        size = self._guard.check(buckets, groups, backend, step)
        self._step_base()
        for bucket in buckets:
            self._take_update(bucket)
        on_host = [bucket for bucket in buckets if not self._guard.covers(bucket)]
        return max(size, check_values(on_host, groups, backend, step))

    def skip(self, buckets: list[Bucket], groups: list[Group], backend: Backend, step: int) -> float:
        size = super().skip(buckets, groups, backend, step)
        return 0.0 if any(map(self._guard.covers, buckets)) else size  # The guard's sizes are in another norm.

    def _take_update(self, bucket: Bucket) -> None:
        weight, master = bucket.push_sum.weight, bucket.kept.get("master")
        if self._guard.covers(bucket):
            self._guard.update(bucket, _scaled_update(bucket, in_place=False))
        elif (weight == 1).all():
            bucket.gather(bucket.params)
        elif weight.numel() == 1 and master is None:  # This computes what _scaled_update does, in one pass.
            torch._foreach_lerp_(bucket.views, bucket.params, 1 / weight.item())
        else:
            _scaled_update(bucket, in_place=True)
        if master is not None:  # The master copy keeps the remainder that the 16-bit parameter could not hold.
            bucket.z.add_(master - master.to(bucket.dtype.to_real()))


def _move_along_tracker(bucket: Bucket, scale: float) -> None:
    """Compute ``z <- z + scale s / y`` for the parameters that have a gradient."""
    if all(param.grad is not None for param in bucket.params):
        bucket.z.add_(bucket.tracker, alpha=scale)
        return
    for param, z, tracker in zip(bucket.params, bucket.views, bucket.split(bucket.tracker)):
        if param.grad is not None:
            z.add_(tracker, alpha=scale)


def _scaled_update(bucket: Bucket, in_place: bool) -> torch.Tensor:
    """Return ``old + (new - old) / y``, where ``z`` holds the old parameters.

    With ``in_place``, the result replaces them.
    """
    bucket.gather(bucket.params, out=(new := torch.empty_like(bucket.z)))
    return torch.lerp(bucket.z, new, factor(1 / bucket.push_sum.weight, new), out=bucket.z if in_place else new)


def _gradient(bucket: Bucket, decay: float, out: torch.Tensor) -> torch.Tensor:
    """Return ``g + decay z`` as a flat buffer, with zeros for a parameter without a gradient."""
    dense = [gradient for param in bucket.params if (gradient := param.grad) is not None and not gradient.is_sparse]
    if len(dense) == len(bucket.params):
        bucket.gather(dense, out)
        return out.add_(bucket.z, alpha=decay) if decay else out
    for part, z, param in zip(bucket.split(out.zero_()), bucket.views, bucket.params):
        if param.grad is not None:
            part.add_(param.grad.to(part.dtype)).add_(z, alpha=decay)
    return out
