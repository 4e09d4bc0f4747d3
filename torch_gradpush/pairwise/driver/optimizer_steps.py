"""Turning the steps of the user's own optimizers into steps of gossip."""

import functools
import warnings
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Protocol
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch.optim import Optimizer
from torch.optim.optimizer import register_optimizer_step_post_hook, register_optimizer_step_pre_hook

from ... import interrupts
from ...job.state.groups import signed_lr
from ...job.state.replica import gossiped_ids
from ...job.watch import bases
from ...job.watch.base_watch import MixingWatch
from ...job.watch.cuda_graphs import refuse_capture
from ...job.watch.step_watch import StepWatch
from ...job.watch.ungossiped import UngossipedWatch
from .driver import Driver

_FOLLOWERS: "WeakKeyDictionary[OptimizerSteps, None]" = WeakKeyDictionary()
"""These are kept oldest first, so that all ranks take any collectives of theirs in one order."""
_WATCHED_MODULES: WeakKeyDictionary[object, UngossipedWatch] = WeakKeyDictionary()


class Mixer(Protocol):
    """What ``GossipDataParallel`` and ``Site`` each add to their ``driver``'s part in a step."""

    driver: Driver

    def has_peers(self) -> bool: ...

    def check(self, optimizer: Optimizer) -> None:
        """Raise ValueError if this optimizer cannot be combined with gossip."""

    def around_step(self, optimizer: Optimizer) -> AbstractContextManager[object]:
        """Get ready, and return the block in which an optimizer takes its step."""

    def step(self, lr: Any) -> None:
        """Have the driver count a step and exchange."""


class OptimizerSteps:
    """Tells ``mixer`` of the steps of every optimizer that holds some of ``params``, while this object lives.

    A parameter that several of these hold belongs to the newest.
    """

    def __init__(self, params: Iterable[torch.Tensor], mixer: Mixer, tracking: bool) -> None:
        self._params, self._mixer, self._tracking = set(params), mixer, tracking
        if any(other.__class__ is not mixer.__class__ for other in self.overlapping()):
            raise ValueError(
                "a Site and a GossipDataParallel model would both gossip these parameters. Inside a site, use "
                "DistributedDataParallel"
            )
        self.watch = StepWatch(self._params)
        weakref.finalize(self, self.watch.finish)
        self._in_this_step: WeakSet[Optimizer] = WeakSet()
        self._ever_stepped: WeakSet[Optimizer] = WeakSet()
        self._stepped_params: set[torch.Tensor] = set()
        self._in_step: ExitStack | None = None
        self._inner_ids: set[int] = set()
        self._mixing_watches: WeakKeyDictionary[Optimizer, MixingWatch] = WeakKeyDictionary()
        _register_hooks()
        _FOLLOWERS[self] = None

    def close(self) -> None:
        self.watch.stop()
        _FOLLOWERS.pop(self, None)
        _WATCHED_MODULES.pop(self, None)

    def overlapping(self) -> list[Mixer]:
        """Return the mixers that hold some of these parameters."""
        return [other._mixer for other in list(_FOLLOWERS) if not self._params.isdisjoint(other._params)]

    def before_step(self, optimizer: Optimizer, closure: Callable[[], Any] | None) -> Callable[[], Any] | None:
        """Return the closure to use."""
        if self.watch.is_watching and _stepsizes(optimizer, self._params):
            self.watch.stop()
        if id(optimizer) in self._inner_ids or not (stepsizes := _stepsizes(optimizer, self._owned())):
            return closure
        refuse_capture()
        if optimizer not in self._mixing_watches:
            self._check(optimizer)
            self._mixing_watches[optimizer] = MixingWatch(optimizer)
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

    def _check(self, optimizer: Optimizer) -> None:
        if bases.is_one_of(optimizer, "GradientPush"):
            raise ValueError(
                "GossipDataParallel or Site already gossips these parameters, so use a plain torch optimizer"
            )
        self._mixer.check(optimizer)

    def _begin(self, optimizer: Optimizer, stepsizes: dict[torch.Tensor, Any]) -> None:
        self._end()  # A subclass's step() is calling its parent's, or the last step() has raised.
        self._in_step = ExitStack()
        self._in_step.enter_context(self._mixer.around_step(optimizer))
        # GradScaler leaves the unscaling to a fused optimizer, so the gradients may still be scaled.
        scale = getattr(optimizer, "grad_scale", None)
        self._in_step.enter_context(self._mixer.driver.correcting(stepsizes, scale, bases.is_from_torch(optimizer)))
        self._in_step.enter_context(self._mixing_watches[optimizer].around_step(optimizer, self._mixer.has_peers()))

    def _end(self) -> bool:
        """End the block around an optimizer's step, and return whether there was one."""
        in_step, self._in_step = self._in_step, None
        if in_step:
            in_step.close()
        return in_step is not None

    def after_step(self, optimizer: Optimizer) -> None:
        if id(optimizer) in self._inner_ids or not (stepsizes := _stepsizes(optimizer, owned := self._owned())):
            return
        self._inner_ids, has_begun = set(), self._end()
        # A loop that steps several optimizers counts as one step, which ends when the first of them steps again.
        # A new optimizer for parameters that have just been stepped takes the place of their last one.
        replaces = optimizer not in self._ever_stepped and not self._stepped_params.isdisjoint(stepsizes)
        if is_new := has_begun and (not self._stepped_params or replaces or optimizer in self._in_this_step):
            self._in_this_step, self._stepped_params = WeakSet(), set()
        self._in_this_step.add(optimizer)
        self._ever_stepped.add(optimizer)
        self._stepped_params.update(stepsizes)
        # Another optimizer's parameters may be between their forward and backward passes, so they must not change.
        driver = self._mixer.driver
        driver.parameters.own.defer(owned - stepsizes.keys())
        if is_new:
            self._mixer.step(abs(next(iter(stepsizes.values()))))
        else:
            driver.lead(lambda: driver.check_range(driver.gossip.apply()))
        if watch := self._mixing_watches.get(optimizer):
            watch.judge()

    def _owned(self) -> set[torch.Tensor]:
        followers = list(_FOLLOWERS)
        newer = followers[followers.index(self) + 1 :] if self in followers else []
        return self._params.difference(*(other._params for other in newer)) if newer else self._params


def _stepsizes(optimizer: Optimizer, params: set[torch.Tensor]) -> dict[torch.Tensor, Any]:
    """Return the lr of each of ``params`` that the optimizer holds. It is negative if that maximizes."""
    return {
        param: stepsize
        for group in optimizer.param_groups
        for stepsize in [signed_lr(group)]
        for param in group["params"]
        if param in params
    }


def mixers_of(optimizer: Optimizer) -> list[Mixer]:
    """Return the mixers that gossip some of the optimizer's parameters."""
    return [follower._mixer for follower in list(_FOLLOWERS) if _stepsizes(optimizer, follower._owned())]


def warn_of_ungossiped(owner: object, module: torch.nn.Module, problem: str) -> None:
    """While ``owner`` lives, warn once if an optimizer trains a parameter of ``module`` that nothing gossips."""
    _register_hooks()
    _WATCHED_MODULES[owner] = UngossipedWatch(module, problem)


def _look_for_ungossiped(optimizer: Optimizer) -> None:
    def gossiped() -> set[int]:
        return gossiped_ids() | {id(param) for follower in list(_FOLLOWERS) for param in follower._params}

    trained_ids = {id(param) for group in optimizer.param_groups for param in group["params"] if param.grad is not None}
    for owner, watch in list(_WATCHED_MODULES.items()):
        if message := watch.message(trained_ids, gossiped):
            del _WATCHED_MODULES[owner]
            warnings.warn(message, stacklevel=1)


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
        for follower in reversed(list(_FOLLOWERS)):  # The newest goes first, and claims what an older one also holds.
            with interrupts.held_back():
                follower.after_step(optimizer)
        if _WATCHED_MODULES:
            _look_for_ungossiped(optimizer)

    register_optimizer_step_pre_hook(before_step)
    register_optimizer_step_post_hook(after_step)
