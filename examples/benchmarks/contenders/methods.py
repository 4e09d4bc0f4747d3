"""The contenders. Each takes a task, its model and an lr, and gives the module to call and the optimizer to step."""

import logging
import os
import socket
import sys
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from harness import hosts
from harness.tasks import MU, Task
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

from contenders.streaming_diloco import StreamingDiLoCo
from torch_gradpush import ConsensusMonitor, GossipDataParallel, GradientPush, Site
from torch_gradpush.key import new_key
from torch_gradpush.site import network
from torch_gradpush.topology.graphs import resolve

Contender = tuple[nn.Module, Any]
ALONE, OURS = "one rank alone", "gradient-push"
STREAMING, SYNCHRONOUS = "Streaming DiLoCo", "synchronous gradient-push"
POOLED, TRACKING = "one host with all the data", "gradient-push with tracking"
SITES, ONE_LINE = "sites", "GossipDataParallel"
own_address = "127.0.0.1"
_kept_alive: list[object] = []


def alone(task: Task, model: nn.Module, lr: float) -> Contender:
    return model, task.optimizer(model.parameters(), lr)


def ddp(task: Task, model: nn.Module, lr: float, fp16: bool = False, rank: int = 0) -> Contender:
    # Small buckets overlap with backward. PowerSGD gets one, as its chained collectives can cross on gloo.
    wrapped = DistributedDataParallel(
        model, gradient_as_bucket_view=True, bucket_cap_mb=100 if rank else 1, broadcast_buffers=False
    )
    if fp16:
        wrapped.register_comm_hook(None, fp16_compress_hook)
    if rank:
        wrapped.register_comm_hook(
            PowerSGDState(None, rank, start_powerSGD_iter=2, min_compression_rate=1), powerSGD_hook
        )
    return alone(task, wrapped, lr)


def post_local_sgd(task: Task, model: nn.Module, lr: float, period: int) -> Contender:
    # With one rank a host, its DDP hook would only all-reduce within groups of one, so it is left out.
    return model, PostLocalSGDOptimizer(task.optimizer(model.parameters(), lr), PeriodicModelAverager(period))


def decent_dp(task: Task, model: nn.Module, lr: float) -> Contender:
    from decent_dp.ddp import DecentralizedDataParallel

    sys.modules["loguru"].logger.remove()
    make = partial(task.optimizer, lr=lr)
    return DecentralizedDataParallel(model, make, topology="one-peer-exp", bucket_size_in_mb=4), None  # it steps itself


def torchft_manager(lighthouse: str, name: str, timeout: float, **settings: Any) -> Any:
    """For a replica group of one process. All that it opens is on ``own_address``."""
    socket.gethostname = lambda: own_address
    import torchft

    logging.disable(logging.CRITICAL)
    store = dist.TCPStore(own_address, 0, is_master=True, wait_for_workers=False)
    _kept_alive.append(store)
    seconds = timedelta(seconds=timeout)
    return torchft.Manager(
        torchft.ProcessGroupGloo(seconds),
        timeout=seconds,
        rank=0,
        world_size=1,
        store_addr=own_address,
        store_port=store.port,
        hostname=own_address,
        lighthouse_addr=lighthouse,
        replica_id=name,
        **settings,
    )


def diloco(
    task: Task, model: nn.Module, lr: float, every: int, outer_lr: float = 0.7, momentum: float = 0.9
) -> Contender:
    from torchft.coordination import LighthouseServer
    from torchft.local_sgd import DiLoCo

    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # its servers log several lines a round, and have no switch
    size, lighthouse = dist.get_world_size(), [""]
    if dist.get_rank() == 0:
        _kept_alive.append(server := LighthouseServer(f"{own_address}:0", size))
        lighthouse = [f"http://{own_address}:{server.address().rpartition(':')[2]}"]
    dist.broadcast_object_list(lighthouse)
    settings = {"load_state_dict": None, "state_dict": None, "use_async_quorum": False, "init_sync": False}
    manager = torchft_manager(lighthouse[0], f"rank_{dist.get_rank()}", 60, min_replica_size=size, **settings)
    inner = task.optimizer(model.parameters(), lr)
    outer = torch.optim.SGD(model.parameters(), outer_lr, momentum=momentum, nesterov=True)
    DiLoCo(
        manager, [model], inner, outer, every, pin_memory=False, use_bucketization=True, bucket_cap_mb=25
    ).__enter__()
    return model, inner


def streaming_diloco(task: Task, model: nn.Module, lr: float, **knobs: Any) -> Contender:
    return model, StreamingDiLoCo(task.optimizer(model.parameters(), lr), **knobs)


def gradient_push(task: Task, model: nn.Module, lr: float, log_dir: str | None = None, **options: Any) -> Contender:
    if not task.convex:
        optimizer = GradientPush.wrap(task.optimizer(model.parameters(), lr), **options)
    else:  # the race keeps the average, for every contender alike
        optimizer = GradientPush(model.parameters(), lr, MU, average=False, **options)
    optimizer.connect(model)
    if log_dir:
        ConsensusMonitor(optimizer, log_dir)
    return model, optimizer


def gossip_data_parallel(task: Task, model: nn.Module, lr: float, **options: Any) -> Contender:
    return alone(task, GossipDataParallel(model, **options), lr)


def site(task: Task, model: nn.Module, lr: float, topology: str = "exponential", **options: Any) -> Contender:
    """Sites on the graph that the topology gives asynchronous ranks. The process group only starts the race."""
    rank, size = dist.get_rank(), dist.get_world_size()
    dist.broadcast_object_list(key := [new_key()])
    edges = {
        edge for step in range(size) for edge in zip(*map(torch.Tensor.tolist, resolve(topology).edges(step, size)))
    }
    peers = [
        f"{hosts.address(dst)}:29400" for src, dst in edges if src == rank and (src < dst or (dst, src) not in edges)
    ]
    network._WANTED_NEIGHBOURS = 0  # They would otherwise find more neighbours.
    alone_group, _ = dist.new_subgroups(1)
    Site(model, key=key[0], listen=":29400", peers=peers, min_sites=size, process_group=alone_group, **options)
    return alone(task, model, lr)


METHODS = {
    ALONE: alone,
    POOLED: alone,
    "DDP": ddp,
    "DDP fp16": partial(ddp, fp16=True),
    "PowerSGD": ddp,
    "post-local SGD": post_local_sgd,
    "decent-dp": decent_dp,
    "DiLoCo": diloco,
    STREAMING: streaming_diloco,
    SYNCHRONOUS: gradient_push,
    OURS: gradient_push,
    TRACKING: gradient_push,
    SITES: site,
    ONE_LINE: gossip_data_parallel,
}
