"""Pushing a bucket as soon as backward has finished its gradients, provided that its update is known by then."""

import warnings
from typing import Any

import torch

from ..backends import Backend
from ..state.replica import Replica
from .bucket import Bucket


class EarlyPush:
    """Pushes buckets during backward, for the DDP hook.

    The first backward pass is only watched. If anything ever touches the gradients, the parameters or the stepsize
    between backward and ``step()``, pushes are left to ``step()`` from then on.
    """

    def __init__(self, replica: Replica) -> None:
        self._replica, self._rule = replica, replica.rule
        # A delay already hides the transfer behind the next step. In the other cases only step() knows the update.
        self._enabled = not (
            replica.base or replica.options.tracking or replica.options.delay or replica.options.asynchronous
        )
        self._trusted = False  # This turns True once a watched round has shown no change between backward and step().
        self._forget()

    def _forget(self) -> None:
        self._ready: set[int] = set()  # These are the ids of the parameters whose gradients are finished.
        self._waiting: list[Bucket] | None = None  # These are the buckets still to push in this step, in order.
        self._inputs: dict[Bucket, Any] = {}  # This holds a fingerprint of what each bucket's update was made from.
        self._versions: dict[Bucket, list[int]] = {}
        self._repeated = False  # This turns True if backward runs twice before a step, as in accumulation.

    @torch.no_grad()
    def on_gradients(self, params: list[torch.Tensor], last: bool, backend: Backend | None) -> None:
        """Push each bucket whose gradients ``params`` complete, or only record it while watching.

        ``backend`` is None until the ranks have agreed on their set-up.
        """
        if not self._enabled:
            return
        if self._waiting is None:
            self._waiting = self._rule.pushing() if self._may_push(backend) else []
        self._repeated |= any(id(param) in self._ready for param in params)
        self._ready.update(id(param) for param in params if param.grad is not None)
        while self._waiting and not self._repeated:
            bucket = self._waiting[0]
            if not all(id(param) in self._ready for param in bucket.params if param.requires_grad):
                break
            if self._trusted and not (backend and self._push(backend, bucket)):
                self._waiting.clear()
                break
            self._inputs[self._waiting.pop(0)] = self._fingerprint(bucket)
        if last and not self._repeated:
            # DDP writes the gradients once more, in a callback that it queues after its hook. Queueing twice runs after
            # that.
            engine = torch.autograd.Variable._execution_engine
            engine.queue_callback(lambda: engine.queue_callback(self._after_backward))

    @torch.no_grad()
    def before_step(self, altered: bool) -> None:
        """Decide whether to push early from now on, which needs the updates to be those that backward saw."""
        if self._waiting is None:
            return
        current = set(self._rule.buckets).intersection(self._inputs)
        if watched := [bucket for bucket in current if bucket.has_pushed or not self._trusted]:
            changed = altered or self._repeated or any(map(self._has_changed, watched))
            if changed and self._trusted:
                warnings.warn(
                    "the gradients, parameters or stepsize changed after backward had pushed this step's shares. The "
                    "change stays in this rank's own share, so nothing is lost. From now on step() does the pushing",
                    stacklevel=1,
                )
            self._enabled = self._trusted = not changed
        self._forget()

    def _may_push(self, backend: Backend | None) -> bool:
        if not self._trusted:
            self._replica.build()
        # On a device, checking the update would stall backward.
        if any(bucket.device.type != "cpu" or bucket.has_pushed for bucket in self._rule.buckets):
            return False
        if not self._trusted:
            return True  # This round is only watched, so nothing is sent.
        # NCCL needs one order of operations on all ranks, which a push on one rank's own evidence would break.
        return backend is not None and self._replica.is_built() and not backend.matches_by_order

    def _push(self, backend: Backend, bucket: Bucket) -> bool:
        if backend.regrouping:
            return False
        try:
            self._rule.push_early(backend, self._replica.groups, bucket)
        except FloatingPointError:  # The gradients may yet be mended before step(), which otherwise reports the error.
            return False
        return True

    def _after_backward(self) -> None:
        self._versions = {bucket: _versions(bucket) for bucket in self._inputs}

    def _has_changed(self, bucket: Bucket) -> bool:
        return self._versions.get(bucket) != _versions(bucket) or self._inputs[bucket] != self._fingerprint(bucket)

    def _fingerprint(self, bucket: Bucket) -> Any:
        """Summarize what the update is made from. The norms catch writes through ``.data``, which change no version."""
        group = self._replica.groups[bucket.group]
        tensors = [tensor._values() if tensor.is_sparse else tensor for tensor in _tensors(bucket)]
        norms = torch.stack(torch._foreach_norm(tensors)).nan_to_num_(-1).tolist()
        return float(group["lr"]), group["lr_decay"], group["weight_decay"], self._rule.steps, norms


def _tensors(bucket: Bucket) -> list[torch.Tensor]:
    return [*bucket.params, *(param.grad for param in bucket.params if param.grad is not None)]


def _versions(bucket: Bucket) -> list[int]:
    return [tensor._version for tensor in _tensors(bucket)]
