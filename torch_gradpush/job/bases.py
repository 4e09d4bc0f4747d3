"""Which optimizers can be wrapped."""

import copy
import inspect
import warnings
from typing import Any

import torch

from ..errors import listing
from ..rule.bundle import Bundle

_TRIAL_STEPS = 12
_LEAST_KEPT = 0.35
"""Lookahead keeps half of a move, and works. Optimizers that steer back to a copy of their own keep less each step."""
_NOT_COPIED = ("step", "_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")


def check_base(base: Any) -> None:
    if not isinstance(base, torch.optim.Optimizer):
        raise TypeError(f"wrap takes an optimizer instance, as in wrap(torch.optim.Adam(params)), got {base!r}")
    kinds = {kind.__name__ for kind in type(base).__mro__}
    closure = inspect.signature(base.step).parameters.get("closure")
    if kinds & {"GradientPush", "ZeroRedundancyOptimizer", "PostLocalSGDOptimizer"}:
        reason = "it does its own communication. Wrap the plain optimizer"
    elif closure is not None and closure.default is closure.empty:
        reason = (
            "it evaluates the loss again within a step and assumes that nothing else moves the parameters, which "
            "mixing does. Use a first-order optimizer"
        )
    elif base.defaults.get("differentiable"):
        reason = "autograd cannot follow a message to another rank. Pass differentiable=False"
    else:
        return
    raise ValueError(f"{type(base).__name__} cannot be wrapped: {reason}")


def check_follows_mixing(base: torch.optim.Optimizer) -> None:
    """Refuse a base that holds weights of its own, which mixing would not reach."""
    if type(base).__module__.startswith("torch.optim."):
        return
    if any("train_mode" in group for group in base.param_groups):
        reason = (
            "a schedule-free optimizer evaluates at a point made from a second copy of the weights, which would drift "
            "apart between the ranks. Wrap the plain optimizer, and for averaged weights pass average=True and "
            "evaluate inside optimizer.averaged()"
        )
    elif _kept_share_of_a_move(base) < _LEAST_KEPT:
        reason = (
            "it rewrites the parameters from a copy of its own, such as master weights, which undoes every mix. Wrap "
            "an optimizer that adds its update to the parameters, and keep them in float32 with autocast"
        )
    else:
        return
    raise ValueError(f"{type(base).__name__} cannot be wrapped on several ranks: {reason}")


def _kept_share_of_a_move(base: torch.optim.Optimizer) -> float:
    """Tried on copies: how much is left, some steps later, of a move that the base did not make itself."""
    try:
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings(), torch.inference_mode(False), torch.no_grad():
            warnings.simplefilter("ignore")
            (still, _), (moved, moves) = _trial(base, 0.0), _trial(base, 0.05)
    except Exception:  # it cannot be copied, or it wants other gradients, so nothing is known against it
        return 1.0
    kept = sum(float(((after - before) * move).sum()) for before, after, move in zip(still, moved, moves))
    return kept / (sum(float(move.square().sum()) for move in moves) or 1.0) if moves else 1.0


def _trial(base: torch.optim.Optimizer, size: float) -> tuple[list[torch.Tensor], list[torch.Tensor]]:
    """The real parameters of a copy of ``base`` that is moved after its first step, and the moves."""
    twin = object.__new__(type(base))
    vars(twin).update(copy.deepcopy({name: value for name, value in vars(base).items() if name not in _NOT_COPIED}))
    twin._optimizer_step_pre_hooks, twin._optimizer_step_post_hooks = {}, {}
    for group in twin.param_groups:
        group.update({"weight_decay": 0.0} if "weight_decay" in group else {})  # it would shrink the move too
    params = [param for group in twin.param_groups for param in group["params"]]
    generator, moves = torch.Generator().manual_seed(0), []

    def noise(like: torch.Tensor) -> torch.Tensor:
        return torch.randn(like.shape, generator=generator, device="cpu").to(like)

    for param in params:
        param.grad = noise(param) * 1e-2
    for step in range(1 + _TRIAL_STEPS):
        twin.step()
        for param in params if step == 0 else ():
            before = param.clone()
            moves.append((param.add_(noise(param) * size * (param.abs() + 1)) - before).real.float())
    return [param.detach().real.float() for param in params], moves


def warn_if_rounded(base: torch.optim.Optimizer, bundles: list[Bundle]) -> None:
    if narrow := {bundle.dtype for bundle in bundles if "master" in bundle.kept}:
        warnings.warn(
            f"{type(base).__name__} writes its updates straight into {listing(narrow)} parameters, which rounds "
            "small ones away. Keep the parameters in float32 and use autocast, or use GradientPush unwrapped, which "
            "keeps a float32 copy",
            stacklevel=2,
        )
