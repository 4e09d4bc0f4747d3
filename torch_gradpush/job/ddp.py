"""Warning of DDP set-ups that defeat the purpose."""

import gc
import warnings
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from ..errors import listing
from .node import Node

DDP_JOIN = (
    "DDP's Join never calls step() on a finished rank, so its peers would wait for ever: use `with optimizer.join():`"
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
    if not any(hasattr(state, "on_bucket") for _, state in ddp._comm_hooks):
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
