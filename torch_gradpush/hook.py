"""The DDP communication hook: no all-reduce, and pushes that start during backward."""

# No `from __future__ import annotations` here: register_comm_hook compares the hook's annotations with real types.

import warnings
from typing import Any

import torch
import torch.distributed as dist

from .optimizer import GradientPush, node_of
from .rule.bundle import Bundle


class GradientPushState:
    """The state for ``ddp.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)``.

    With ``local_group``, gradients are averaged over that group (the ranks of one host, say), and the optimizer's
    ``process_group`` gossips across such groups.

    A bundle is pushed as soon as backward has finished its gradients, provided the update is known by then. The first
    round only watches: if anything touches the gradients, the parameters or the stepsize between backward and
    ``step()``, pushes are left to ``step()``.
    """

    def __init__(self, optimizer: GradientPush, local_group: dist.ProcessGroup | None = None) -> None:
        self._node = node = node_of(optimizer)
        if node.options.simulated:
            raise ValueError("a Simulated backend has no ranks for DDP to join: drop DDP and the hook")
        if local_group is not None and not isinstance(local_group, dist.ProcessGroup):
            raise ValueError(f"local_group must be a process group that this rank belongs to, got {local_group!r}")
        if local_group is not None and node.options.tolerates_deaths:
            raise ValueError(
                'local_group cannot be combined with on_peer_failure="continue": its all-reduce fails when a rank dies'
            )
        self.local_group = local_group
        # A delay already hides the transfer behind the next step. In the other cases only step() knows the update.
        self._enabled = not (local_group or node.base or node.options.tracking or node.options.delay)
        self._trusted = False  # whether a round has been watched, and nothing changed between backward and step()
        self._forget()
        node.before_step.append(self._before_step)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a DDP module has no hook registered, so its record of this state becomes None."""
        return type(None), ()

    def _forget(self) -> None:
        self._ready: set[int] = set()  # parameters whose gradients are finished
        self._waiting: list[Bundle] | None = None  # bundles still to push in this step, in order
        self._inputs: dict[Bundle, Any] = {}  # what each bundle's update was made from
        self._versions: dict[Bundle, list[int]] = {}
        self._repeated = False  # backward has run twice, as in accumulation

    @torch.no_grad()
    def on_bucket(self, bucket: dist.GradBucket) -> None:
        """Push, or in the first round only note, each bundle whose gradients this bucket completes."""
        node = self._node
        if not self._enabled:
            return
        if self._waiting is None:
            if not self._trusted:
                node.build()
            usable = self._may_push_early()
            self._waiting = node.rule.pushing() if usable else []
        params = bucket.parameters()
        self._repeated |= any(id(param) in self._ready for param in params)
        self._ready.update(id(param) for param in params if param.grad is not None)
        while self._waiting and not self._repeated:
            bundle = self._waiting[0]
            if not all(id(param) in self._ready for param in bundle.params if param.requires_grad):
                break
            if self._trusted and not self._push(bundle):
                self._waiting.clear()
                break
            self._inputs[self._waiting.pop(0)] = self._fingerprint(bundle)
        if bucket.is_last() and not self._repeated:
            # DDP writes the gradients once more, in a callback that it queues after this hook. So queue twice.
            engine = torch.autograd.Variable._execution_engine
            engine.queue_callback(lambda: engine.queue_callback(self._after_backward))

    def _push(self, bundle: Bundle) -> bool:
        node = self._node
        if node.backend.regrouping:
            return False
        try:
            node.rule.push_early(node.backend, node.groups, bundle)
        except FloatingPointError:  # step() reports it, unless the gradients are mended by then
            return False
        return True

    def _may_push_early(self) -> bool:
        node = self._node
        # On a device, the checks would stall backward.
        if node.showing_average or any(b.device.type != "cpu" or b.has_pushed for b in node.rule.bundles):
            return False
        if not self._trusted:
            return True  # this round is only watched
        # NCCL needs one order of operations on all ranks, which a push on one rank's own evidence would break.
        return node.connected and node.is_built() and not (node.backend.regrouping or node.backend.matches_by_order)

    def _after_backward(self) -> None:
        self._versions = {bundle: _versions(bundle) for bundle in self._inputs}

    def _fingerprint(self, bundle: Bundle) -> Any:
        """What the update is made from. The norms catch writes through ``.data``, which leave versions alone."""
        node, group = self._node, self._node.groups[bundle.group]
        tensors = [tensor._values() if tensor.is_sparse else tensor for tensor in _tensors(bundle)]
        norms = torch.stack(torch._foreach_norm(tensors)).nan_to_num_(-1).tolist()
        return float(group["lr"]), group["lr_decay"], group["weight_decay"], node.rule.steps, norms

    @torch.no_grad()
    def _before_step(self, altered: bool) -> None:
        """Push early from now on if, and only if, the updates are still those that backward saw."""
        current = set(self._node.rule.bundles) if self._inputs else set()
        watched = [bundle for bundle in self._inputs if bundle in current and (bundle.has_pushed or not self._trusted)]
        if watched:
            changed = (altered or self._repeated) or any(
                self._versions.get(bundle) != _versions(bundle) or self._inputs[bundle] != self._fingerprint(bundle)
                for bundle in watched
            )
            if changed and self._trusted:
                warnings.warn(
                    "the gradients, parameters or stepsize changed after backward had pushed this step's shares. The "
                    "change stays in this rank's own share, so nothing is lost. From now on step() does the pushing",
                    stacklevel=1,
                )
            self._enabled = self._trusted = not changed
        self._forget()


def _tensors(bundle: Bundle) -> list[torch.Tensor]:
    return [*bundle.params, *(param.grad for param in bundle.params if param.grad is not None)]


def _versions(bundle: Bundle) -> list[int]:
    return [tensor._version for tensor in _tensors(bundle)]


def gradient_push_hook(state: GradientPushState, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
    """Replaces DDP's all-reduce. It changes when the bytes move, never the result, and writes no parameter."""
    if not isinstance(state, GradientPushState):
        raise TypeError("register the hook as register_comm_hook(GradientPushState(optimizer), gradient_push_hook)")
    if isinstance(bucket, tuple):
        raise RuntimeError(
            'the hook cannot run under torch._dynamo.config.optimize_ddp = "python_reducer": use the default '
            "setting, or drop the DDP wrapper"
        )
    gradients = bucket.buffer()
    if group := state.local_group:
        work = dist.all_reduce(gradients.div_(group.size()), group=group, async_op=True)
        return work.get_future().then(lambda done: done.value()[0])
    state.on_bucket(bucket)
    future: torch.futures.Future[torch.Tensor] = torch.futures.Future()
    future.set_result(gradients)
    return future
