"""Timing real rounds, and choosing options from that."""

import math
import time

import torch
import torch.distributed as dist

from ..optimizer import GradientPush
from ..rule.coder import coded_bytes

_LONG_ENOUGH = 0.1
_MOST_NUMBERS = 1 << 23


def measure_links(device: torch.device, timeout: float) -> tuple[float, float]:
    """Collective: the seconds that an empty round takes, and the bytes a second when every rank sends at once."""
    latency, numbers = _time_round(1, device, timeout), 1 << 13
    while (seconds := _time_round(numbers, device, timeout)) < _LONG_ENOUGH + 2 * latency and numbers < _MOST_NUMBERS:
        numbers *= 4
    return latency, 4 * numbers / max(seconds - latency, seconds / 2)


def _time_round(numbers: int, device: torch.device, timeout: float) -> float:
    optimizer = GradientPush([torch.zeros(numbers, device=device)], 0, init_sync=False, average=False, timeout=timeout)
    optimizer.step()
    rounds, start = 3, time.perf_counter()
    for _ in range(rounds):
        optimizer.step()
    dist.all_reduce(seconds := torch.tensor((time.perf_counter() - start) / rounds, device=device), dist.ReduceOp.MAX)
    return float(seconds)


def suggest(parameters: float, step_time: float, rate: float) -> str:
    """The least lossy options whose transfer fits behind a step's compute."""
    full, coded = (size / rate / step_time for size in (4 * parameters, coded_bytes(int(parameters), 2)))
    if full < 0.1:
        return "no options. The links are fast enough for plain DDP, unless ranks stall"
    if full <= 1:
        return "delay=1"
    if full <= 2:
        return "delay=1, wire_dtype=torch.bfloat16"
    return "delay=1, wire_bits=2" + (f", period={math.ceil(coded)}" if coded > 1.5 else "")
