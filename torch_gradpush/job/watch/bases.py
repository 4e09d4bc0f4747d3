"""Which optimizers can be wrapped."""

import inspect
import warnings
from typing import Any

import torch

from ...errors import listing


def is_one_of(item: object, *classes: str) -> bool:
    """Do what ``isinstance`` does, for classes that would be slow or circular to import."""
    return any(kind.__name__ in classes for kind in type(item).__mro__)


def is_from_torch(optimizer: torch.optim.Optimizer) -> bool:
    return type(optimizer).step.__module__.startswith("torch.optim.")


def check_base(base: Any, use: str = "wrapped", may_communicate: bool = False) -> None:
    if not isinstance(base, torch.optim.Optimizer):
        raise TypeError(f"wrap takes an optimizer instance, as in wrap(torch.optim.Adam(params)), got {base!r}")
    closure = inspect.signature(base.step).parameters.get("closure")
    if is_one_of(base, "GradientPush", "ZeroRedundancyOptimizer", "PostLocalSGDOptimizer") and not may_communicate:
        reason = "it does its own communication. Use the plain optimizer, or keep DDP in each place and add a Site"
    elif closure is not None and closure.default is closure.empty:
        reason = (
            "it evaluates the loss again within a step and assumes that nothing else moves the parameters, which "
            "mixing does. Use a first-order optimizer"
        )
    elif base.defaults.get("differentiable"):
        reason = "autograd cannot follow a message to another rank. Pass differentiable=False"
    else:
        return
    raise ValueError(f"{type(base).__name__} cannot be {use}: {reason}")


def check_follows_mixing(base: torch.optim.Optimizer, use: str = "wrapped on several ranks") -> None:
    """Refuse a base that is known to hold weights of its own. ``base_watch.py`` notices the others."""
    if any("train_mode" in group for group in base.param_groups):
        raise ValueError(
            f"{type(base).__name__} cannot be {use}: a schedule-free optimizer evaluates at a point "
            "made from a second copy of the weights, which would drift apart between the ranks. Use the plain "
            "optimizer. For averaged weights, wrap it with average=True and evaluate inside optimizer.averaged()"
        )


def warn_if_rounded(base: torch.optim.Optimizer, params: list[torch.Tensor]) -> None:
    if narrow := {param.dtype for param in params if param.dtype.to_real().itemsize == 2}:
        warnings.warn(
            f"{type(base).__name__} writes its updates straight into {listing(narrow)} parameters, which rounds "
            "small ones away. Keep the parameters in float32 and use autocast, or use GradientPush unwrapped, which "
            "keeps a float32 copy",
            stacklevel=2,
        )
