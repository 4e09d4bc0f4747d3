"""The contenders. Each takes a model and an lr, and gives the module to call and the optimizer to step."""

import sys
from functools import partial

import torch
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import GradientPush, GradientPushState, gradient_push_hook

Contender = tuple[nn.Module, torch.optim.Optimizer | None]
BUCKET_MB = 4
"""Smaller than the default of 25, so that these models have several buckets to overlap with backward."""


def alone(model: nn.Module, lr: float) -> Contender:
    return model, torch.optim.SGD(model.parameters(), lr)


def in_ddp(model: nn.Module) -> DistributedDataParallel:
    return DistributedDataParallel(
        model, gradient_as_bucket_view=True, bucket_cap_mb=BUCKET_MB, forward_sync_buffers=False
    )


def ddp(model: nn.Module, lr: float, compress: bool = False) -> Contender:
    wrapped = in_ddp(model)
    if compress:
        wrapped.register_comm_hook(None, fp16_compress_hook)
    return alone(wrapped, lr)


def post_local_sgd(model: nn.Module, lr: float) -> Contender:
    # With one rank a host, its DDP hook would only all-reduce within groups of one, so it is left out.
    return model, PostLocalSGDOptimizer(torch.optim.SGD(model.parameters(), lr), PeriodicModelAverager(period=4))


def decent_dp(model: nn.Module, lr: float) -> Contender:
    from decent_dp.ddp import DecentralizedDataParallel

    sys.modules["loguru"].logger.remove()
    wrapped = DecentralizedDataParallel(
        model, lambda named: torch.optim.SGD(named, lr), topology="one-peer-exp", bucket_size_in_mb=BUCKET_MB
    )
    return wrapped, None  # it steps during backward


def gradient_push(model: nn.Module, lr: float, hook: bool = False, **options: object) -> Contender:
    optimizer = GradientPush(model.parameters(), lr, average=False, **options)  # no contender keeps an average
    if hook:
        model = in_ddp(model)
        model.register_comm_hook(GradientPushState(optimizer), gradient_push_hook)
    return model, optimizer


METHODS = {
    "no communication": alone,
    "DDP": ddp,
    "DDP fp16": partial(ddp, compress=True),
    "post-local SGD": post_local_sgd,
    "decent-dp": decent_dp,
    "exact": gradient_push,
    "exact, hook": partial(gradient_push, hook=True),
    "bf16": partial(gradient_push, wire_dtype=torch.bfloat16),
    "delay=1": partial(gradient_push, delay=1),
    "delay=1, bf16": partial(gradient_push, delay=1, wire_dtype=torch.bfloat16),
    "delay=4": partial(gradient_push, delay=4),
    "period=4": partial(gradient_push, period=4),
    "delay=1, period=4": partial(gradient_push, delay=1, period=4),
    "tracking": partial(gradient_push, tracking=True),
}
PEERS = list(METHODS)[:5]
