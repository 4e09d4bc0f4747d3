"""Refusing what cannot work, and warning of DDP set-ups that defeat the purpose."""

import gc
import inspect
import warnings
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from .errors import listing
from .node import Node

DDP_JOIN = (
    "DDP's Join never calls step() on a finished rank, so its peers would wait for ever: use `with optimizer.join():`"
)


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


def warn_if_rounded(node: Node) -> None:
    if node.base and (narrow := {bundle.dtype for bundle in node.bundles if "master" in bundle.kept}):
        warnings.warn(
            f"{type(node.base).__name__} writes its updates straight into {listing(narrow)} parameters, which rounds "
            "small ones away. Keep the parameters in float32 and use autocast, or use GradientPush unwrapped, which "
            "keeps a float32 copy",
            stacklevel=2,
        )


def inspect_ddp(node: Node) -> list[DistributedDataParallel]:
    """The DDP modules around this node's parameters, after a warning for each thing that is wrong with them.

    Nothing leads from a parameter to its DDP module, so this looks through the heap, once.
    """
    kinds = (DistributedDataParallel, Node)
    found = [item for item in gc.get_objects() if issubclass(type(item), kinds)]
    gossiped = {id(p) for item in found if isinstance(item, Node) for group in item.groups for p in group["params"]}
    mine = {id(param) for group in node.groups for param in group["params"]}
    modules = [
        item
        for item in found
        if isinstance(item, DistributedDataParallel)
        and hasattr(item, "_comm_hooks")
        and any(id(param) in mine for param in item.parameters())
    ]
    for ddp in modules:
        if ddp._join_config.enable:
            raise RuntimeError(DDP_JOIN)
        for problem in _problems(ddp, gossiped, set(node.backend.names)):
            warnings.warn(problem, stacklevel=2)
    return modules


def _problems(ddp: Any, gossiped: set[int], gossiping_ranks: set[int]) -> list[str]:
    if len(gossiping_ranks & set(torch.distributed.get_process_group_ranks(ddp.process_group))) < 2:
        return []  # DDP inside a host, gossip across hosts
    if not any(hasattr(state, "_on_bucket") for _, state in ddp._comm_hooks):
        return [
            "the model is in DistributedDataParallel without the gradient-push hook, so it still all-reduces every "
            "gradient. Drop the DDP wrapper, or call "
            "model.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)"
        ]
    problems = []
    if ddp.forward_sync_buffers and ddp.modules_buffers:
        problems.append(
            "DDP broadcasts the model's buffers on every forward, which makes all ranks wait for each other. Pass "
            "forward_sync_buffers=False, and call optimizer.synchronize(model) before evaluating"
        )
    if ddp.find_unused_parameters and not ddp.static_graph:
        problems.append(
            "DDP's find_unused_parameters=True all-reduces on every step, which makes all ranks wait for each other. "
            "Use static_graph=True, or drop the DDP wrapper: GradientPush needs no help with unused parameters"
        )
    if left := [name for name, p in ddp.module.named_parameters() if p.requires_grad and id(p) not in gossiped]:
        problems.append(
            f"with the gradient-push hook, nothing synchronizes {listing(left)}, so the ranks' copies will drift "
            "apart if they are trained. Give them to a GradientPush (GradientPush.wrap takes any optimizer), or freeze "
            "them"
        )
    return problems
