"""Refusing parameters and groups that cannot work."""

from typing import Any

import torch

from ..errors import check_memory, check_nonnegative
from ..options import MOST_REFERENCES, Options
from ..topology.inspection import most_links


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


def check_group(group: dict[str, Any], options: Options, wrapped: bool) -> None:
    for name in () if wrapped else ("lr", "weight_decay", "lr_decay"):
        if name != "lr_decay" or group[name] is not None:
            check_nonnegative(name, group[name].item() if torch.is_tensor(group[name]) else group[name])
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
