"""Refusing parameters and groups that cannot work."""

import inspect
from typing import Any

import torch

from ...errors import check_memory, check_nonnegative
from ...options import MOST_REFERENCES, OPTION_NAMES, Options
from ...topology.inspection import most_links

STEPSIZE_OPTIONS = ("lr", "weight_decay", "lr_decay", "strong_convexity")
_TORCH_OPTIONS = {
    name
    for kind in vars(torch.optim).values()
    if inspect.isclass(kind) and issubclass(kind, torch.optim.Optimizer)
    for name in inspect.signature(kind).parameters
} - {"params", "defaults", "foreach", "fused", "capturable", *STEPSIZE_OPTIONS}
"""The options of torch's optimizers that change their results, and that the paper's rule lacks."""
_NOT_IN_OWN_GROUPS = {*_TORCH_OPTIONS, *OPTION_NAMES} - {*STEPSIZE_OPTIONS}
_NOT_IN_WRAPPED_GROUPS = {*OPTION_NAMES, "lr_decay"}


def check_parameter(param: torch.Tensor, nodes: int | None) -> None:
    """Raise ValueError if the parameter cannot be gossiped.

    ``nodes`` is the size of the simulation, if there is one.
    """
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
    if param.device.type == "mps":
        raise ValueError(
            "parameters on Apple's MPS cannot be gossiped: a share carries its weight in float64, which MPS lacks. "
            "Train on the CPU"
        )
    if nodes is not None and param.shape[:1] != (nodes,):
        raise ValueError(
            f"with Simulated(nodes={nodes}) every parameter needs a leading dimension of {nodes}, but one has shape "
            f"{tuple(param.shape)}. Stack one copy for each node, for example with torch.func.stack_module_state"
        )


def ignored_options(group: dict[str, Any], options: Options, base: torch.optim.Optimizer | None) -> list[str]:
    """Return the keys of a group that ask for something which would not happen. Keys of the user's own are fine."""
    names = _NOT_IN_WRAPPED_GROUPS - base.defaults.keys() if base else _NOT_IN_OWN_GROUPS
    return [name for name in names & group.keys() if not _is_harmless(name, group[name], options)]


def _is_harmless(name: str, value: object, options: Options) -> bool:
    """Return whether an option of a group is off, as in SGD's own groups, or repeats the optimizer's."""
    return value == getattr(options, name) if name in OPTION_NAMES else not value


def check_options(group: dict[str, Any], options: Options, base: torch.optim.Optimizer | None) -> None:
    for name in sorted(ignored_options(group, options, base)):
        if name in _TORCH_OPTIONS:
            fix = "The paper's rule is plain SGD, so use GradientPush.wrap around an optimizer that has this option"
        elif name in STEPSIZE_OPTIONS:
            fix = "The stepsize of a wrapper is its base optimizer's, or its scheduler's"
        else:
            fix = "It holds for all groups, so pass it to the optimizer itself"
        raise ValueError(f"a parameter group has {name}={group[name]!r}, which would have no effect. {fix}")


def check_group(group: dict[str, Any], options: Options, wrapped: bool) -> None:
    for name in () if wrapped else STEPSIZE_OPTIONS:
        if name in ("lr", "weight_decay") or group.get(name) is not None:
            number = check_nonnegative(name, group[name])
            if not torch.is_tensor(group[name]):  # A scheduler may fill a tensor that the user also holds.
                group[name] = number
    if len(set(group["params"])) < len(group["params"]):
        raise ValueError("a parameter appears twice in a group: list a tied one once, as model.parameters() does")
    for param in group["params"]:
        check_parameter(param, options.nodes if options.simulated else None)


def check_simulation_fits(groups: list[dict[str, Any]], options: Options) -> None:
    """Raise MemoryError unless this machine can hold the buffers of every simulated node."""
    size = sum(p.numel() * max(p.element_size(), 4) for group in groups for p in group["params"] if p.is_cpu)
    copies = 2 + options.average + (2 + 2 * options.delay) * (1 + options.tracking) + 2 * options.tracking
    if options.keeps_references:
        copies += (1 + most_links(options.topology, options.nodes, MOST_REFERENCES)) * (1 + options.tracking)
    check_memory(
        size * copies, f"simulating this model on {options.nodes:,} nodes", "use fewer nodes or a smaller model"
    )
