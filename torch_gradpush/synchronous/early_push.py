"""Pushing a bucket as soon as backward has finished its gradients, provided that its update is known by then."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from ..backends import Backend
from ..job.state.groups import ParameterGroups
from .bucket import Bucket
from .rule import Rule


class EarlyPush:
    """Pushes buckets during backward, for the DDP hook.

    The first backward pass is only watched. If anything ever touches the gradients, the parameters or the stepsize
    between backward and ``step()``, pushes are left to ``step()`` from then on.
    """

    def __init__(self, rule: Rule, groups: ParameterGroups, enabled: bool) -> None:
        self._rule, self._groups, self._enabled = rule, groups, enabled
        self._trusted = False  # A watched round has to show first that nothing changes between backward and step().
        self._forget()

    def _forget(self) -> None:
        self._finished_ids: set[int] = set()
        self._to_push: list[Bucket] | None = None
        self._fingerprints: dict[Bucket, Any] = {}
        self._versions: dict[Bucket, list[int]] = {}
        self._backend: Backend | None = None
        self._is_accumulating = False

    @torch.no_grad()
    def on_gradients(self, params: list[torch.Tensor], last: bool, ready: Callable[[], Backend | None]) -> None:
        """Push each bucket whose gradients ``params`` complete, or only record it while watching.

        ``ready`` gives the backend if the ranks have agreed on the present set-up.
        """
        if not self._enabled:
            return
        if self._to_push is None:
            self._backend = ready()
            self._to_push = self._rule.pushing() if self._may_push(self._backend) else []
        self._is_accumulating |= any(id(param) in self._finished_ids for param in params)
        self._finished_ids.update(id(param) for param in params if param.grad is not None)
        while self._to_push and not self._is_accumulating:
            bucket = self._to_push[0]
            if not all(id(param) in self._finished_ids for param in bucket.params if param.requires_grad):
                break
            if self._trusted and not (self._backend and self._push(self._backend, bucket)):
                self._to_push.clear()
                break
            self._fingerprints[self._to_push.pop(0)] = self._fingerprint(bucket)
        if last and not self._is_accumulating:
            # DDP writes the gradients once more, in a callback that it queues after its hook. Queueing twice runs after
            # that.
            engine = torch.autograd.Variable._execution_engine
            engine.queue_callback(lambda: engine.queue_callback(self._after_backward))

    def before_step(self, altered: bool) -> None:
        """Decide whether to push early from now on, which needs the updates to be those that backward saw."""
        if self._to_push is None:
            return
        current = set(self._rule.buckets).intersection(self._fingerprints)
        if watched := [bucket for bucket in current if bucket.has_pushed or not self._trusted]:
            changed = altered or self._is_accumulating or any(map(self._has_changed, watched))
            if changed and self._trusted:
                warnings.warn(
                    "the gradients, parameters or stepsize changed after backward had pushed this step's shares. The "
                    "change stays in this rank's own share, so nothing is lost. From now on step() does the pushing",
                    stacklevel=1,
                )
            self._enabled = self._trusted = not changed
        self._forget()

    def _may_push(self, backend: Backend | None) -> bool:
        if backend and backend.size == 1:
            return False
        # On a device, checking the update would stall backward.
        if any(bucket.device.type != "cpu" or bucket.has_pushed for bucket in self._rule.buckets):
            return False
        if not self._trusted:
            return True  # This round is only watched, so nothing is sent.
        # NCCL needs one order of operations on all ranks, which a push on one rank's own evidence would break.
        return backend is not None and not backend.matches_by_order

    def _push(self, backend: Backend, bucket: Bucket) -> bool:
        if backend.regrouping:
            return False
        try:
            self._rule.push_early(backend, bucket)
        except FloatingPointError:  # The gradients may yet be mended before step(), which otherwise reports the error.
            return False
        return True

    def _after_backward(self) -> None:
        self._versions = {bucket: _versions(bucket) for bucket in self._fingerprints}

    def _has_changed(self, bucket: Bucket) -> bool:
        return self._versions.get(bucket) != _versions(bucket) or self._fingerprints[bucket] != self._fingerprint(
            bucket
        )

    @torch.no_grad()
    def _fingerprint(self, bucket: Bucket) -> Any:
        """Summarize what the update is made from. The norms catch writes through ``.data``, which change no version."""
        group = self._groups.all[bucket.group]
        tensors = [tensor._values() if tensor.is_sparse else tensor for tensor in _tensors(bucket)]
        norms = torch.stack(torch._foreach_norm(tensors)).nan_to_num_(-1).tolist()
        return float(group["lr"]), group["lr_decay"], group["weight_decay"], self._rule.steps, norms


def _tensors(bucket: Bucket) -> list[torch.Tensor]:
    return [*bucket.params, *(param.grad for param in bucket.params if param.grad is not None)]


def _versions(bucket: Bucket) -> list[int]:
    return [tensor._version for tensor in _tensors(bucket)]
