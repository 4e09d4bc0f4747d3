"""GPT-2 small's shapes on three hosts at 100 Mbit/s, with sleep in place of an accelerator."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from harness import hosts

from timing.costs import measure
from timing.overheads import memory
from torch_gradpush import GradientPush, save_checkpoint

_LAYER = [(768,)] * 6 + [(2304,), (3072,), (2304, 768), (768, 768), (3072, 768), (768, 3072)]
SHAPES = [(50257, 768), (1024, 768), *_LAYER * 12, (768,), (768,)]
_SLEEP, _WARM_UP, _STEPS = 0.4, 20, 40


def _run(folder: str, rank: int) -> list[float]:
    torch.manual_seed(rank)
    model = torch.nn.ParameterList([torch.empty(shape).normal_(std=0.02) for shape in SHAPES])
    size = sum(param.nbytes for param in model)
    for param in model:  # the sleep stands for all passes over the matrices, so only the vectors have gradients
        param.grad = torch.randn_like(param) if param.dim() == 1 else None
    base = torch.optim.SGD(model.parameters(), 1e-4)

    def steps(optimizer: torch.optim.Optimizer, count: int) -> None:
        for _ in range(count):
            time.sleep(_SLEEP)
            optimizer.step()

    def cost(action: Callable[[], object]) -> list[float]:
        """Seconds, and the peak of memory beyond the model, in copies of it."""
        Path("/proc/self/clear_refs").write_text("5")
        start = time.perf_counter()
        action()
        return [time.perf_counter() - start, (memory("VmHWM") - baseline) / size]

    steps(base, 1)
    baseline = memory("VmRSS")
    alone = cost(partial(steps, base, 5))[0] / 5
    optimizer = GradientPush.wrap(base, period="auto", wire_bits=2, wire_dtype=torch.bfloat16)
    dist.barrier()
    connecting = cost(partial(optimizer.connect, model))
    dist.barrier()
    _, first_peak = cost(partial(steps, optimizer, _WARM_UP))
    sent = hosts.bytes_sent("eth0")
    seconds, peak = cost(partial(steps, optimizer, _STEPS))
    busy = 8 * (hosts.bytes_sent("eth0") - sent) / seconds / 100e6
    saving = cost(partial(save_checkpoint, folder, model, optimizer))
    saved = next(Path(folder).glob(f"*/rank-{rank}.pt")).stat().st_size / size
    synchronizing = cost(partial(optimizer.synchronize, model))
    return [
        seconds / _STEPS / alone,
        busy,
        saved,
        *connecting,
        seconds / _STEPS,
        max(first_peak, peak),
        *saving,
        *synchronizing,
    ]


def report(args: argparse.Namespace) -> str:
    with hosts.shaped_hosts(3, "100mbit", "64kb") as names, tempfile.TemporaryDirectory() as folder:
        table = measure(3, names, partial(_run, folder), 11)
    ratio, _, saved, *costs = table.amax(0).tolist()
    rows = ["| call | s | peak memory beyond the model, in copies |", "|---|--:|--:|"]
    for index, call in enumerate(("`connect`, from different seeds", "a step", "`save_checkpoint`", "`synchronize`")):
        rows.append(f"| {call} | {costs[2 * index]:.2f} | {costs[2 * index + 1]:.2f} |")
    summary = f"A step takes {ratio:.3f} times a lone rank's, and the links are {table[:, 1].min():.0%} busy."
    return "\n".join([*rows, "", f"{summary} A rank's shard is {saved:.2f} copies."])
