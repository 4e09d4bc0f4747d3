"""What the package's own work costs on real ranks: coding, watching and starting up."""

import argparse
import os
import statistics
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from contenders.methods import OURS
from harness import hosts
from harness.race import network, race, started, wait_for
from learning.contests import AUTO, CONTESTS, DELAYED, final_score

from torch_gradpush import ConsensusMonitor, GradientPush, save_checkpoint


def coding(args: argparse.Namespace) -> str:
    course = CONTESTS["slow-links"].course
    course.task.load(args.data_dir)
    course = replace(course, rate="1gbit", seconds=200, steps=400, marks=1)
    rows = ["| wire | kB a step on the interface | held-out loss after 400 steps, two seeds |", "|---|--:|--:|"]
    with network(course) as names:
        for label, bits in (("float32", None), ("2 bits", 2)):
            runs = [race(course, names, OURS, 5e-3, {"delay": 1, "wire_bits": bits}, seed) for seed in range(2)]
            rows.append(
                f"| {label} | {runs[0].sent_kb:.1f} | {', '.join(f'{final_score(course, r):.3f}' for r in runs)} |"
            )
    return "\n".join(rows)


def measure(size: int, names: list[str] | None, function: Any, count: int) -> torch.Tensor:
    """The ``count`` numbers that ``function(rank)`` returns on each rank."""
    table = torch.full((size, count), torch.nan, dtype=torch.float64).share_memory_()
    with started(size, names, _fill, function, table) as processes:
        wait_for(lambda: not table.isnan().any(), processes, 600)
    return table


def _fill(rank: int, function: Any, table: torch.Tensor) -> None:
    table[rank] = torch.tensor(function(rank), dtype=torch.float64)
    time.sleep(300)


def _time_collectives(rank: int) -> list[float]:
    z = torch.randn(117_000)
    optimizer = GradientPush([z], 0, average=False, period=10**6)  # so that a step sends nothing
    optimizer.step()

    def one_measurement() -> None:
        with tempfile.TemporaryDirectory() as folder, ConsensusMonitor(optimizer, folder, every=1):
            optimizer.step()

    def seconds(action: Any) -> float:
        dist.barrier()
        start = time.perf_counter()
        action()
        return time.perf_counter() - start

    actions = (lambda: dist.all_reduce(z), one_measurement, optimizer.synchronize)
    return [statistics.median(seconds(action) for _ in range(3)) for action in actions]


def watching(args: argparse.Namespace) -> str:
    with network(CONTESTS["slow-links"].course) as names:
        all_reduce, monitor, synchronize = measure(4, names, _time_collectives, 3).amax(0).tolist()
    lines = [
        f"- One all-reduce of the model: {all_reduce:.2f} s",
        f"- One measurement by the monitor: {monitor:.3f} s, or {monitor / all_reduce:.2f} all-reduces",
        f"- `synchronize()`: {synchronize:.2f} s, or {synchronize / all_reduce:.2f} all-reduces",
    ]
    for name, options in (("slow-links", DELAYED), ("stragglers", {"delay": 4})):
        course = CONTESTS[name].course
        course.task.load(args.data_dir)
        course, times = replace(course, seconds=60, steps=155, marks=1), [[], []]
        with network(course) as names, tempfile.TemporaryDirectory() as folder:
            for watched in (0, 1, 1, 0, 0, 1):
                times[watched].append(race(course, names, OURS, 5e-3, options | {"log_dir": folder * watched}).step_ms)
        without, with_ = (", ".join(f"{ms:.1f}" for ms in sorted(each)) for each in times)
        change = statistics.median(times[1]) / statistics.median(times[0]) - 1
        lines.append(f"- {name}, ms a step: {without} without the monitor and {with_} with it; medians {change:+.1%}")
    return "\n".join(lines)


_ROUND_TRIP = 0.2


def _time_calls(folder: str, rank: int) -> list[float]:
    # The ranks meet through a file, which has no latency, so the optimizer gets a store on the first host.
    dist.destroy_process_group()
    dist.init_process_group("gloo", f"tcp://{hosts.address(0)}:29500", rank=rank, world_size=4)
    model = torch.nn.Linear(10, 10)
    optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), 0.1), **AUTO)

    def seconds(action: Any) -> float:
        dist.barrier()
        start = time.perf_counter()
        action()
        elapsed = time.perf_counter() - start
        for _ in range(20):  # so that the next call finds exchanges under way
            time.sleep(0.02)
            optimizer.step()
        return elapsed

    calls = (partial(optimizer.connect, model), partial(save_checkpoint, folder, model, optimizer))
    return [seconds(call) for call in (*calls, partial(optimizer.synchronize, model))]


def round_trips(args: argparse.Namespace) -> str:
    with hosts.shaped_hosts(4, "10mbit", "16kb", _ROUND_TRIP) as names, tempfile.TemporaryDirectory() as folder:
        times = measure(4, names, partial(_time_calls, folder), 3).amax(0).tolist()
    calls = ("connect", "save_checkpoint", "synchronize")
    return "\n".join(f"- `{call}`: {seconds / _ROUND_TRIP:.1f} round trips" for call, seconds in zip(calls, times))


def _start_up(rank: int) -> list[float]:
    def sockets() -> int:
        return sum(Path(entry).is_socket() for entry in os.scandir("/proc/self/fd"))

    optimizer = GradientPush([torch.zeros(10)], 0.1)
    dist.barrier()
    before, start, bytes_before = sockets(), time.perf_counter(), hosts.bytes_sent("lo")
    optimizer.step()
    seconds = time.perf_counter() - start
    dist.barrier()
    return [sockets() - before, seconds, (hosts.bytes_sent("lo") - bytes_before) / dist.get_world_size() / 1e3]


def start_up(args: argparse.Namespace) -> str:
    rows = [
        "| ranks | sockets a rank | kB a rank, store included | s to the end of the first step |",
        "|--:|--:|--:|--:|",
    ]
    for size in (8, 32, 96):
        sockets, seconds, kilobytes = measure(size, None, _start_up, 3).amax(0).tolist()
        rows.append(f"| {size} | {sockets:.0f} | {kilobytes:.0f} | {seconds:.1f} |")
    return "\n".join(rows)
