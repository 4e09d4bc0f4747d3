"""NIID-Bench's label skew: after equal steps on loopback, and against Flower's FedAvg on slow links."""

import argparse
import statistics
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from contenders import fedavg
from contenders.methods import METHODS, ONE_LINE
from harness.race import Course, Run, network, race, started, wait_for
from harness.tasks import SkewedImages

from learning.contests import moments

CLIENTS, STEPS, SGD_LR, ADAM_LR = 10, 2000, 0.01, 1e-3
_PLAIN = {"total_steps": STEPS}
_TRACKED = _PLAIN | {"tracking": True}
_ROWS = [  # the method, its options, the classes a client, whether it uses AdamW, and the number of seeds
    (ONE_LINE, _TRACKED, 2, False, 3),
    (ONE_LINE, _TRACKED, 1, False, 3),
    (ONE_LINE, _TRACKED, 2, True, 3),
    (ONE_LINE, _PLAIN, 2, False, 1),
    ("DDP", {}, 2, False, 1),
]


def _train(rank: int, task: SkewedImages, method: str, options: dict[str, Any], weights: torch.Tensor) -> None:
    torch.manual_seed(task.seed)
    model, optimizer = METHODS[method](task, task.model(), ADAM_LR if task.is_adam else SGD_LR, **options)
    generator = torch.Generator().manual_seed(100 * task.seed + rank)
    for _ in range(STEPS):
        optimizer.zero_grad()
        model(task.batch(rank, CLIENTS, generator)).backward()
        optimizer.step()
    if method == ONE_LINE:
        model.synchronize()
    if rank == 0:
        weights.copy_(torch.cat([param.detach().flatten() for param in model.parameters()]))


def _accuracy(task: SkewedImages, method: str, options: dict[str, Any]) -> float:
    weights = torch.zeros(sum(param.numel() for param in task.model().parameters())).share_memory_()
    with started(CLIENTS, None, _train, task, method, options, weights) as processes:
        wait_for(lambda: not processes[0].is_alive(), processes, 900)
    return 1 - task.score(weights)


def report(args: argparse.Namespace) -> str:
    (task := SkewedImages()).load(args.data_dir)
    rows = ["| method | tracking | classes | optimizer | test accuracy | by seed |", "|---|---|--:|---|--:|---|"]
    for method, options, task.classes, task.is_adam, seeds in _ROWS:
        scores = [_accuracy(task, method, options) for task.seed in range(seeds)]
        cells = [method, "tracking" in options, task.classes, "AdamW" if task.is_adam else "SGD"]
        cells += [f"{statistics.mean(scores):.1%}", ", ".join(f"{score:.1%}" for score in scores)]
        rows.append(f"| {' | '.join(map(str, cells))} |")
        print(rows[-1], file=sys.stderr)
    return "\n".join(rows)


def against_flower(args: argparse.Namespace) -> str:
    (task := SkewedImages()).load(args.data_dir)
    course = Course("", task, 80, ("10mbit",) * CLIENTS, paces=(0.07,) * CLIENTS, ranks=CLIENTS, marks=16)
    runs: dict[str, Run] = {}
    # Flower's server has a host of its own, whose link is as fast as all the clients' together.
    with network(replace(course, rate=(*course.rate, "100mbit"), ranks=CLIENTS + 1)) as names:
        for steps in (4, 12, 36):
            runs[f"Flower's FedAvg, {steps} local steps"] = fedavg.race(course, names, SGD_LR, steps)
        runs["ours"] = race(course, names, ONE_LINE, SGD_LR, {})
        runs["ours with tracking"] = race(course, names, ONE_LINE, SGD_LR, {"tracking": True})
    curves = {name: [1 - task.score(weights) for weights in run.weights] for name, run in runs.items()}
    _plot(course, curves, args.out / "label-skew.png")
    rows = ["| method | steps | MB sent a client | accuracy up to 20 s | 40 s | 60 s | 80 s |", "|---|" + "--:|" * 6]
    for name, run in runs.items():
        steps, means = statistics.mean(run.steps), torch.tensor(curves[name]).view(4, -1).mean(1)
        cells = [name, f"{steps:,.0f}", f"{steps * run.sent_kb / 1e3:.1f}", *(f"{mean:.1%}" for mean in means)]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def _plot(course: Course, curves: dict[str, list[float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        axes.plot(moments(course), curve, label=name, linestyle="-" if name.startswith("ours") else "--")
    axes.set(xlabel="seconds", ylabel="test accuracy")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=100)
