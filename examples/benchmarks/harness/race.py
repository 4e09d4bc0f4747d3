"""One run against the clock, on fresh processes. The ranks leave their weights in shared memory, to be scored later."""

import contextlib
import math
import os
import random
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
import torch.multiprocessing
from contenders import methods

from harness import hosts
from harness.tasks import Task

WARM_UP = 3
"""Steps before the clock starts, in which the contenders build their buckets."""
context = torch.multiprocessing.get_context("forkserver")
context.set_forkserver_preload(["harness.race", "torch._dynamo", "torch.utils.tensorboard"])


@dataclass(frozen=True)
class Course:
    title: str
    task: Task
    seconds: float
    rate: str | tuple[str, ...] | None = None
    """The upload of every host, or each host's upload and download."""
    round_trip: float = 0.0
    stall: float = 0.0
    """Seconds that each rank loses on a random tenth of its steps."""
    paces: tuple[float, ...] = ()
    """Each host's seconds for forward and backward. It sleeps for what is left, as if an accelerator were at work."""
    steps: float = math.inf
    ranks: int = 4
    marks: int = 15
    """The weights are noted at so many evenly spaced moments."""


@dataclass
class Run:
    weights: torch.Tensor
    """The consensus model at each mark."""
    steps: list[float]
    """Each rank's."""
    step_ms: float
    sent_kb: float


@contextlib.contextmanager
def network(course: Course) -> Iterator[list[str] | None]:
    # A small burst on slow links, or a blocking method would send for free what the bucket saved up while it computed.
    burst = {"1gbit": "256kb", "100mbit": "64kb"}.get(course.rate, "16kb")
    if not course.rate:
        yield None
        return
    with hosts.shaped_hosts(course.ranks, course.rate, burst, course.round_trip) as names:
        yield names


@contextlib.contextmanager
def started(size: int, names: list[str] | None, function: Callable[..., None], *arguments: Any) -> Iterator[list[Any]]:
    """``function(rank, *arguments)`` on the ranks of a new process group, until the block ends."""
    with tempfile.TemporaryDirectory() as folder:
        # Hosts in their own namespaces cannot reach this process, so they meet through a file.
        store = None if names else dist.TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        meeting = store.port if store else f"{folder}/store"
        processes = [
            context.Process(target=_main, args=(rank, size, names, meeting, function, arguments))
            for rank in range(size)
        ]
        try:
            for process in processes:
                process.start()
            yield processes
        finally:
            for process in processes:
                process.kill()
            for process in processes:
                process.join()


def _main(
    rank: int, size: int, names: list[str] | None, meeting: int | str, function: Callable[..., None], arguments: Any
) -> None:
    if names:
        hosts.enter(names[rank])
        methods.own_address = hosts.address(rank)
    os.environ |= {"GLOO_SOCKET_IFNAME": "eth0" if names else "lo"}
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    store = dist.FileStore(meeting, size) if isinstance(meeting, str) else dist.TCPStore("127.0.0.1", meeting)
    dist.init_process_group("gloo", timeout=timedelta(minutes=5), world_size=size, rank=rank, store=store)
    function(rank, *arguments)


def wait_for(condition: Callable[[], object], processes: list[Any], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline or any(process.exitcode for process in processes):
            raise RuntimeError("a rank has failed or hung")
        time.sleep(0.1)


def race(course: Course, names: list[str] | None, method: str, lr: float, knobs: dict[str, Any], seed: int = 0) -> Run:
    width = sum(param.numel() for param in course.task.model().parameters())
    weights = torch.full((course.ranks, course.marks, width), torch.nan).share_memory_()
    # For each rank: its start time, steps, seconds, bytes a step, and whether it has ended.
    counts = torch.zeros(course.ranks, 5, dtype=torch.float64).share_memory_()
    with started(course.ranks, names, _train, course, method, lr, knobs, seed, weights, counts) as processes:
        wait_for(lambda: counts[:, 0].all() or counts[:, 4].any(), processes, 120)
        end = float(counts[:, 0].max()) + course.seconds
        wait_for(lambda: counts[:, 4].all() or time.monotonic() > end + 0.3, processes, course.seconds + 5)
    for mark in range(1, course.marks):  # a slow rank may have finished no step between two marks
        missing = weights[:, mark, 0].isnan()
        weights[missing, mark] = weights[missing, mark - 1]
    if (counts[:, 4] < 0).any():
        weights.fill_(torch.nan)
    steps, seconds, sent = counts[:, 1:4].mean(0).tolist()
    consensus = weights[0].clone() if method in (methods.ALONE, methods.POOLED) else weights.mean(0)
    return Run(
        consensus, counts[:, 1].tolist(), 1e3 * seconds / max(steps, 1), sent / 1e3 / (1 if names else course.ranks)
    )


def _schedule(share_of_time: float, share_of_steps: float) -> float:
    """A warm-up over the first twentieth of the run, and a linear decay to zero over its second half."""
    done = max(share_of_time, share_of_steps)
    return max(0.0, min(0.05 + 19 * done, 1.0, 2 - 2 * done))


def _train(
    rank: int,
    course: Course,
    method: str,
    lr: float,
    knobs: dict[str, Any],
    seed: int,
    weights: torch.Tensor,
    counts: torch.Tensor,
) -> None:
    task, interface = course.task, os.environ["GLOO_SOCKET_IFNAME"]
    torch.manual_seed(seed)
    model = task.model()
    params = list(model.parameters())
    forward, optimizer = methods.METHODS[method](task, model, lr, **knobs)
    generator, chance = torch.Generator().manual_seed(100 * seed + rank), random.Random(100 * seed + rank)
    average, report = torch.zeros(weights.shape[2]), counts[rank].numpy()
    shard = (0, 1) if method == methods.POOLED else (rank, course.ranks)
    step, start, step_time, sent, noted, counted = -WARM_UP, math.inf, 0.0, 0, -1, 0.0
    with contextlib.suppress(FloatingPointError):
        while step < course.steps:
            if step == 0:
                dist.barrier()
                sent = hosts.bytes_sent(interface)
                report[0] = start = time.monotonic()
            if course.stall and chance.random() < 0.1:
                time.sleep(course.stall)
            began = time.monotonic()
            if not task.convex:
                task.set_lr(lr * _schedule(max(0.0, began - start) / course.seconds, step / course.steps))
            forward(task.batch(*shard, generator)).backward()
            if course.paces:
                time.sleep(max(0.0, began + course.paces[rank] - time.monotonic()))
            if optimizer:
                optimizer.step()
                optimizer.zero_grad()
            step += 1
            now = time.monotonic() - start
            if step <= 0 or now >= course.seconds:
                continue
            with torch.no_grad():
                if task.convex:  # the paper's weighted average of the iterates
                    average.lerp_(torch.cat([param.flatten() for param in params]), 2 / (step + 1))
                # Noting the weights costs time, so it is done only in the last few steps before a mark.
                position, step_time = now / course.seconds * course.marks, max(step_time, now - report[2])
                report[1:3] = step, now
                near = (now + 1.2 * step_time) / course.seconds * course.marks >= int(position) + 1
                if near or step == course.steps or noted < int(position):
                    noted = int(position)
                    torch.cat([average] if task.convex else [p.flatten() for p in params], out=weights[rank, noted])
                if now > counted + 0.2 or step == course.steps:
                    counted, report[3] = now, (hosts.bytes_sent(interface) - sent) / step
        report[4] = 1
    report[:] = report[0] or 1, *report[1:4], report[4] or -1  # -1: it has diverged
    time.sleep(course.seconds + 60)
