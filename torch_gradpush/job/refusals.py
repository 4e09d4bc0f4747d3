"""Refusing parameters, groups and base optimizers that cannot work."""

import inspect
import warnings
from typing import Any

import torch

from ..errors import check_memory, check_nonnegative, listing
from ..options import Options
from ..rule.bundle import Bundle, Group


def check_parameter(param: torch.Tensor, nodes: int | None) -> None:
    """``nodes`` is the size of the simulation, if there is one."""
    if isinstance(param, torch.nn.UninitializedParameter):
        raise ValueError("a lazy module has no parameters yet: run one forward pass before building the optimizer")
    kinds = {kind.__name__ for kind in type(param).__mro__}
    if kinds & {"DTensor", "ShardedTensor", "FlatParameter"} or any(
        getattr(param, mark, False) for mark in ("_is_flat_param", "_fsdp_flattened")
    ):
        raise ValueError(
            "FSDP and DTensor parameters are shards, and gradient-push needs a whole replica on each rank: pass the "
            "parameters of the unsharded model"
        )
    if param.layout != torch.strided or not (param.is_floating_point() or param.is_complex()) or param.itemsize < 2:
        raise ValueError(
            f"a {param.dtype} parameter with layout {param.layout} cannot be averaged: pass only dense float or "
            "complex parameters of 16 bits or more (sparse gradients are fine)"
        )
    if nodes is not None and param.shape[:1] != (nodes,):
        raise ValueError(
            f"with Simulated(nodes={nodes}) every parameter needs a leading dimension of {nodes}, but one has shape "
            f"{tuple(param.shape)}. Stack one copy for each node, for example with torch.func.stack_module_state"
        )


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


def warn_if_rounded(base: torch.optim.Optimizer, bundles: list[Bundle]) -> None:
    if narrow := {bundle.dtype for bundle in bundles if "master" in bundle.kept}:
        warnings.warn(
            f"{type(base).__name__} writes its updates straight into {listing(narrow)} parameters, which rounds "
            "small ones away. Keep the parameters in float32 and use autocast, or use GradientPush unwrapped, which "
            "keeps a float32 copy",
            stacklevel=2,
        )


def check_group(group: Group, options: Options, wrapped: bool) -> None:
    for name in () if wrapped else ("lr", "weight_decay", "lr_decay"):
        if name != "lr_decay" or group[name] is not None:
            check_nonnegative(name, group[name].item() if torch.is_tensor(group[name]) else group[name])
    if len(set(group["params"])) < len(group["params"]):
        raise ValueError("a parameter appears twice in a group: list a tied one once, as model.parameters() does")
    for param in group["params"]:
        check_parameter(param, options.nodes if options.backend else None)


def check_simulation_fits(groups: list[Group], options: Options) -> None:
    """A simulation holds the buffers of every node."""
    size = sum(p.numel() * max(p.element_size(), 4) for group in groups for p in group["params"] if p.is_cpu)
    copies = 2 + options.average + (2 + 2 * options.delay) * (1 + options.tracking) + 2 * options.tracking
    check_memory(
        size * copies, f"simulating this model on {options.nodes:,} nodes", "use fewer nodes or a smaller model"
    )
