"""Turning the steps of the user's own optimizers into steps of gossip."""

import functools
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Protocol

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from .optimizer import GradientPush
from .state.groups import signed_lr
from .watch.cuda_graphs import refuse_capture
from .watch.step_watch import StepWatch

_FOLLOWERS: "weakref.WeakSet[OptimizerSteps]" = weakref.WeakSet()


class Mixer(Protocol):
    """What gossips around the optimizers' steps.

    ``stepsizes`` has the lr of each parameter that takes the step, which is negative if the optimizer maximizes.
    """

    def before_step(
        self, optimizer: Optimizer, stepsizes: dict[torch.Tensor, Any], loss_scale: Any
    ) -> AbstractContextManager[object]:
        """Return the block in which an optimizer takes its step."""

    def after_step(self, stepsizes: dict[torch.Tensor, Any], others: set[torch.Tensor], is_new: bool) -> None:
        """Correct all parameters but the ``others``. If the step ``is_new``, also count it and start exchanges."""


class OptimizerSteps:
    """Tells ``mixer`` of the steps of every optimizer that holds some of ``params``, while this object lives."""

    def __init__(self, params: Iterable[torch.Tensor], mixer: Mixer, tracking: bool) -> None:
        self._params, self._mixer, self._tracking = set(params), mixer, tracking
        self.watch = StepWatch(self._params)
        weakref.finalize(self, self.watch.warn_if_trained)
        self._ids_in_this_step: set[int] = set()
        self._in_step: ExitStack | None = None
        self._inner_ids: set[int] = set()
        _register_hooks()
        _FOLLOWERS.add(self)

    def close(self) -> None:
        self.watch.stop()
        _FOLLOWERS.discard(self)

    def before_step(self, optimizer: Optimizer, closure: Callable[[], Any] | None) -> Callable[[], Any] | None:
        """Return the closure to use."""
        if id(optimizer) in self._inner_ids or not (stepsizes := self._stepsizes(optimizer)):
            return closure
        refuse_capture()
        if isinstance(optimizer, GradientPush):
            raise ValueError(
                "GossipDataParallel or Site already gossips these parameters, so use a plain torch optimizer"
            )
        # ZeRO's inner optimizer has other parameters on each rank, so only the outer one's step counts.
        self._inner_ids = {id(item) for item in vars(optimizer).values() if isinstance(item, Optimizer)}
        if closure is None or not self._tracking:
            self._begin(optimizer, stepsizes)
            return closure

        def closure_then_begin() -> Any:  # Tracking corrects the gradients that the closure has computed.
            self._end()
            loss = closure()
            self._begin(optimizer, stepsizes)
            return loss

        return closure_then_begin

    def _begin(self, optimizer: Optimizer, stepsizes: dict[torch.Tensor, Any]) -> None:
        self._end()  # A subclass's step() is calling its parent's, or the last step() has raised.
        self._in_step = ExitStack()
        # GradScaler leaves the unscaling to a fused optimizer, so the gradients may still be scaled.
        self._in_step.enter_context(
            self._mixer.before_step(optimizer, stepsizes, getattr(optimizer, "grad_scale", None))
        )

    def _end(self) -> bool:
        """End the block around an optimizer's step, and return whether there was one."""
        in_step, self._in_step = self._in_step, None
        if in_step:
            in_step.close()
        return in_step is not None

    def after_step(self, optimizer: Optimizer) -> None:
        if id(optimizer) in self._inner_ids or not (stepsizes := self._stepsizes(optimizer)):
            return
        self._inner_ids, has_begun = set(), self._end()
        self.watch.stop()
        # A loop that steps several optimizers counts as one step, which ends when the first of them steps again.
        is_new = has_begun and (not self._ids_in_this_step or id(optimizer) in self._ids_in_this_step)
        if is_new:
            self._ids_in_this_step.clear()
        self._ids_in_this_step.add(id(optimizer))
        # Another optimizer's parameters may be between their forward and backward passes, so they must not change.
        self._mixer.after_step(stepsizes, self._params - stepsizes.keys(), is_new)

    def _stepsizes(self, optimizer: Optimizer) -> dict[torch.Tensor, Any]:
        return {
            param: stepsize
            for group in optimizer.param_groups
            for stepsize in [signed_lr(group)]
            for param in group["params"]
            if param in self._params
        }


@functools.cache
def _register_hooks() -> None:
    """Register the hooks for good, because a garbage collection could remove them while torch iterates over them."""

    @torch.compiler.disable
    def before_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        given = closure = next(iter(args[1:]), kwargs.get("closure"))
        for follower in list(_FOLLOWERS):
            closure = follower.before_step(optimizer, closure)
        if closure is given:
            return None
        return ((optimizer, closure, *args[2:]), kwargs) if args[1:] else (args, kwargs | {"closure": closure})

    @torch.compiler.disable
    def after_step(optimizer: Optimizer, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        for follower in list(_FOLLOWERS):
            follower.after_step(optimizer)

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)
