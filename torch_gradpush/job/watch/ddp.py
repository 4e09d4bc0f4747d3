"""Finding the user's modules, and warning of DDP set-ups that defeat the purpose."""

import gc
import warnings
from typing import Any

import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from ...errors import listing

DDP_JOIN = (
    "DDP's Join never calls step() on a finished rank, so its peers would wait for ever: use `with optimizer.join():`"
)


def modules_around(params: list[torch.Tensor], kind: type[nn.Module]) -> list[nn.Module]:
    """Return every module of that kind that holds one of ``params`` at any depth, ordered by the first that each holds.

    Nothing leads from a parameter to its module, so this function searches the heap.
    """
    positions = {id(param): position for position, param in enumerate(params)}
    found = []
    for item in gc.get_objects():
        if issubclass(type(item), kind) and "_modules" in vars(item):
            held = (p for module in nn.Module.modules(item) for p in vars(module).get("_parameters", {}).values())
            ours = [positions[id(param)] for param in held if id(param) in positions]
            if ours:
                found.append((min(ours), type(item).__name__, item))
    return [module for _, _, module in sorted(found, key=lambda entry: entry[:2])]


def outermost(modules: list[nn.Module]) -> list[nn.Module]:
    inner = {id(child) for module in modules for child in module.children()}
    return [module for module in modules if id(module) not in inner]


def inspect(modules: list[nn.Module], gossiped: set[int], ranks: set[int]) -> list[DistributedDataParallel]:
    """Warn of each problem with the DDP wrappers among ``modules``, and return those wrappers.

    ``gossiped`` has the ids of the parameters that some GradientPush holds.
    """
    # A GossipDataParallel model has no communication hooks, and neither has a DDP that is still being built.
    wrappers = [m for m in modules if isinstance(m, DistributedDataParallel) and hasattr(m, "_comm_hooks")]
    for ddp in wrappers:
        for problem in _problems(ddp, gossiped, ranks):
            warnings.warn(problem, stacklevel=2)
    return wrappers


def refuse_join(ddp: Any) -> None:
    if ddp is not None and ddp._join_config.enable:
        raise RuntimeError(DDP_JOIN)


def _problems(ddp: Any, gossiped: set[int], gossiping_ranks: set[int]) -> list[str]:
    if len(gossiping_ranks & set(torch.distributed.get_process_group_ranks(ddp.process_group))) < 2:
        return []  # DDP averages inside a host and gossip goes across hosts, which is a valid set-up.
    if not any(getattr(state, "gossips", False) for _, state in ddp._comm_hooks):
        return [
            "the model is in DistributedDataParallel without the gradient-push hook, so it still all-reduces every "
            "gradient. In your own loop, drop the DDP wrapper, or call "
            "register_comm_hook(GradientPushState(optimizer), gradient_push_hook) on it. In Lightning, use "
            "GradientPushStrategy; in Hugging Face's Trainer, GradientPushTrainer; in Accelerate, "
            "accelerator.prepare_model(model, evaluation_mode=True) in place of prepare(model); and in Fabric, "
            "fabric.to_device(model) in place of setup(model)"
        ]
    problems = []
    # torch 2.13 renamed the option.
    option = "forward_sync_buffers" if hasattr(ddp, "forward_sync_buffers") else "broadcast_buffers"
    if getattr(ddp, option) and ddp.modules_buffers:
        problems.append(
            "DDP broadcasts the model's buffers on every forward, which makes all ranks wait for each other. Pass "
            f"{option}=False, and call optimizer.synchronize(model) before evaluating"
        )
    if ddp.find_unused_parameters and not ddp.static_graph:
        problems.append(
            "DDP's find_unused_parameters=True all-reduces on every step, which makes all ranks wait for each other. "
            "Use static_graph=True, or drop the DDP wrapper: GradientPush needs no help with unused parameters"
        )
    trained = [(name, param) for name, param in ddp.module.named_parameters() if param.requires_grad]
    if left := [name for name, param in trained if id(param) not in gossiped and name not in ddp.parameters_to_ignore]:
        problems.append(
            f"with the gradient-push hook, nothing synchronizes {listing(left)}, so the ranks' copies will drift "
            "apart if they are trained. Give them to a GradientPush (GradientPush.wrap takes any optimizer), or freeze "
            "them"
        )
    return problems
