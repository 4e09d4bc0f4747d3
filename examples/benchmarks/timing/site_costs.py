"""Sites against a process group, at GPT-2 small's size, and by the dozen."""

import argparse
import dataclasses
import os
import resource
import statistics
import threading
import time
from functools import partial
from pathlib import Path

import torch
import torch.distributed as dist
from contenders.methods import OURS, SITES
from harness import hosts
from harness.race import network, race
from learning import contests
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.fsdp import fully_shard

from timing.costs import measure
from timing.overheads import memory
from timing.real_size import SHAPES
from torch_gradpush import Site
from torch_gradpush.key import new_key

_RACES = {"mixed-hosts": {}, "weak-link": {"topology": "ring"}, "far-hosts": {}}
_HUB = f"{hosts.address(0)}:29400"


def races(args: argparse.Namespace) -> str:
    rows = ["| race | method | steps | Mbit/s sent | held-out loss |", "|---|---|--:|--:|--:|"]
    for name, knobs in _RACES.items():
        course, runs = dataclasses.replace(contests.CONTESTS[name].course, marks=1), {OURS: [], SITES: []}
        course.task.load(args.data_dir)
        with network(course) as names:
            for seed in (1, 2, 3):
                for method, options in ((OURS, contests.AUTO | knobs), (SITES, knobs)):
                    runs[method].append(race(course, names, method, 0.005, options, seed))
        for method, results in runs.items():
            scores = [contests.final_score(course, run) for run in results]
            steps = statistics.mean(statistics.mean(run.steps) for run in results)
            rate = statistics.mean(8 * run.sent_kb / run.step_ms for run in results)
            score = f"{statistics.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})"
            rows.append(f"| {name} | {method} | {steps:.0f} | {rate:.2f} | {score} |")
    return "\n".join(rows)


def _enter(
    model: torch.nn.Module, key: str, rank: int, own_group: dist.ProcessGroup, listens: bool = False, **options: int
) -> Site:
    listen, peers = ":29400" if listens or not rank else "", [_HUB] * bool(rank)
    return Site(
        model, key=key, listen=listen, peers=peers, process_group=own_group, wire_dtype=torch.bfloat16, **options
    )


def _large(key: str, rank: int) -> list[float]:
    own_group, _ = dist.new_subgroups(1)
    torch.manual_seed(rank)
    model = torch.nn.ParameterList([torch.empty(shape).normal_(std=0.02) for shape in SHAPES])
    for param in model:
        param.grad = torch.randn_like(param) if param.dim() == 1 else None
    optimizer = torch.optim.SGD(model.parameters(), 1e-4)

    def steps(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            time.sleep(0.4)
            optimizer.step()
        return (time.perf_counter() - start) / count

    def next_peak() -> float:
        copies = (memory("VmHWM") - baseline) / sum(param.nbytes for param in model)
        Path("/proc/self/clear_refs").write_text("5")
        return copies

    steps(1)
    alone, baseline, entering = steps(5), memory("VmRSS"), 0.0
    for newcomer in range(dist.get_world_size()):  # Each enters while those before it train.
        if rank == newcomer:
            start = time.perf_counter()
            site = _enter(model, key, rank, own_group)
            entering = time.perf_counter() - start
        waiting = dist.barrier(async_op=True)
        while not waiting.is_completed():
            steps(1) if rank <= newcomer else time.sleep(0.1)
    peaks = [next_peak()]
    steps(15)
    ratio = steps(30) / alone
    peaks.append(next_peak())
    dist.barrier()
    start = time.perf_counter()
    site.finish()
    return [entering, ratio, time.perf_counter() - start, *peaks, next_peak()]


def real_size(args: argparse.Namespace) -> str:
    with hosts.shaped_hosts(3, "100mbit", "64kb") as names:
        table = measure(3, names, partial(_large, new_key()), 6).tolist()
    rows = [
        "| site | s to enter | step against a lone rank's | s to finish | memory: entering | training | finishing |",
        "|---|" + "--:|" * 6,
    ]
    template = "| {} | {:.1f} | {:.3f} | {:.1f} | {:.2f} | {:.2f} | {:.2f} |"
    return "\n".join(rows + [template.format(rank, *row) for rank, row in enumerate(table)])


def _far_away(key: str, rank: int) -> list[float]:
    own_group, _ = dist.new_subgroups(1)
    model = torch.nn.ParameterList([torch.zeros(4_000_000), torch.zeros(10)])
    model[1].grad = torch.full((10,), float(rank))
    optimizer = torch.optim.SGD(model.parameters(), 1e-4)
    _enter(model, key, rank, own_group, min_sites=3)
    for _ in range(2):  # The first span lets the window grow.
        sent, start = hosts.bytes_sent("eth0"), time.perf_counter()
        while time.perf_counter() < start + 10:
            time.sleep(0.08)
            optimizer.step()
    return [8 * (hosts.bytes_sent("eth0") - sent) / (time.perf_counter() - start) / 10e6]


def distance(args: argparse.Namespace) -> str:
    with hosts.shaped_hosts(3, "10mbit", "16kb", round_trip=0.2) as names:
        in_use = measure(3, names, partial(_far_away, new_key()), 1)[0, 0]
    return f"At 200 ms and 10 Mbit/s, {in_use:.0%} of the listening site's link is in use."


def _with_two_ranks(key: str, is_sharded: bool, rank: int) -> list[float]:
    group = [dist.new_group(ranks) for ranks in ([0, 1], [2])][rank // 2]
    model = torch.nn.Module()
    model.tensors = torch.nn.ParameterList([torch.full(shape, 0.01) for shape in SHAPES])
    size = sum(param.nbytes for param in model.parameters())
    if rank < 2 and is_sharded:
        fully_shard(model, mesh=DeviceMesh.from_group(group, "cpu"))
    elif rank < 2:
        model = torch.nn.parallel.DistributedDataParallel(model, process_group=group)
    for param in model.parameters():
        param.grad = torch.ones_like(param) * (rank // 2) if param.dim() == 1 else None
    optimizer = torch.optim.SGD(model.parameters(), 1e-4)

    def steps(count: int) -> float:
        start = time.perf_counter()
        for _ in range(count):
            time.sleep(0.4)
            dist.barrier(group)  # The ranks would meet here to average their gradients.
            optimizer.step()
        return (time.perf_counter() - start) / count

    steps(1)
    alone, baseline = steps(5), memory("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    _enter(model, key, rank // 2, group, min_sites=2)
    steps(15)
    figures = [steps(30) / alone, (memory("VmHWM") - baseline) / size]
    waiting = dist.barrier(async_op=True)
    while rank == 2 and not waiting.is_completed():
        steps(1)
    return figures


def two_ranks(args: argparse.Namespace) -> str:
    rows = ["| site of two ranks | step against its own without gossip | peak memory: first rank | second rank |"]
    rows.append("|---|--:|--:|--:|")
    for title, is_sharded in (("DDP", False), ("FSDP2", True)):
        with hosts.shaped_hosts(2, "100mbit", "64kb") as (first, second):
            table = measure(3, [first, first, second], partial(_with_two_ranks, new_key(), is_sharded), 2)
        rows.append(f"| {title} | {table[0, 0]:.3f} | {table[0, 1]:.2f} | {table[1, 1]:.2f} |")
    return "\n".join(rows)


def _one_of_many(key: str, listens: bool, rank: int) -> list[float]:
    own_group, _ = dist.new_subgroups(1)
    model = torch.nn.ParameterList([torch.zeros(250_000)])
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    optimizer.step()
    dist.barrier()
    baseline, descriptors, threads = memory("VmRSS"), len(os.listdir("/proc/self/fd")), threading.active_count()
    site = _enter(model, key, rank, own_group, listens)
    for _ in range(30):
        optimizer.step()
        time.sleep(0.3)
    dist.barrier()
    time.sleep(2)  # With no steps, only the table moves.
    sent, cpu = hosts.bytes_sent("eth0"), resource.getrusage(resource.RUSAGE_SELF).ru_utime
    time.sleep(8)
    figures = [
        (hosts.bytes_sent("eth0") - sent) / 8e3,
        (resource.getrusage(resource.RUSAGE_SELF).ru_utime - cpu) / 0.08,
    ]
    figures += [len(os.listdir("/proc/self/fd")) - descriptors, threading.active_count() - threads]
    figures += [(memory("VmRSS") - baseline) / 1e6, len(site.status())]
    dist.barrier()
    site.finish()
    return figures


def many(args: argparse.Namespace) -> str:
    rows = [
        "| 32 sites | site | kB/s of status sent | % of a core | descriptors | threads | MB | sites seen |",
        "|---|---|" + "--:|" * 6,
    ]
    for title, listens in (("one listens", False), ("all listen", True)):
        with hosts.shaped_hosts(32, "100mbit", "64kb") as names:
            table = measure(32, names, partial(_one_of_many, new_key(), listens), 6)
        for who, figures in (("the first", table[0]), ("the others, at most", table[1:].amax(0))):
            rows.append(f"| {title} | {who} | " + " | ".join(f"{figure:.3g}" for figure in figures.tolist()) + " |")
    return "\n".join(rows)
