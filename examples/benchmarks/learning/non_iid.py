"""Fashion-MNIST at 14 x 14 pixels, sorted by class over the hosts, with and without asynchronous tracking."""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from contenders.methods import OURS
from harness.race import Course, network, race
from harness.tasks import Logistic, Perceptron

from learning.contests import AUTO, TRACKED, final_score

_PACE = 0.01
_MIXED = (_PACE, _PACE, 2 * _PACE, 4 * _PACE)
COURSES = [
    Course("speeds 1, 1, 1/2 and 1/4", Logistic(), 17, paces=_MIXED),
    Course("equal hosts", Logistic(), 17, paces=(_PACE,) * 4),
    Course("equal hosts at 1 Mbit/s", Logistic(), 17, "1mbit", paces=(_PACE,) * 4),
    Course("eight hosts, two of each speed", Logistic(), 17, paces=_MIXED * 2, ranks=8),
]
_CONDITIONS = {"IID": ("iid", AUTO), "non-IID": ("label", AUTO), "non-IID with tracking": ("label", TRACKED)}


def report(args: argparse.Namespace) -> str:
    rows = [f"| score | hosts | {' | '.join(_CONDITIONS)} |", "|---|---|--:|--:|--:|"]
    logs = tempfile.TemporaryDirectory()
    for label, task, lr, form in (
        ("logistic regression, objective gap", Logistic(is_downscaled=True), 0.5, ".1e"),
        ("MLP under AdamW, held-out loss", Perceptron(is_downscaled=True), 5e-3, ".3f"),
    ):
        task.load(args.data_dir)
        for course in (replace(course, task=task, marks=1) for course in COURSES):
            scores = []
            with network(course) as names:
                for name, (task.split, knobs) in _CONDITIONS.items():
                    if not task.convex and course.paces == _MIXED:
                        knobs = knobs | {"log_dir": f"{logs.name}/{name}"}
                    scores.append(format(final_score(course, race(course, names, OURS, lr, knobs)), form))
            rows.append(f"| {label} | {course.title} | {' | '.join(scores)} |")
            print(rows[-1], file=sys.stderr)
    with logs:
        _plot_gaps(Path(logs.name), args.out / "non-iid-gap.png")
    return "\n".join(rows)


def _plot_gaps(logs: Path, path: Path) -> None:
    from matplotlib.figure import Figure
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    axes = figure.subplots()
    for name in _CONDITIONS:
        events = EventAccumulator(str(logs / name)).Reload().Scalars("consensus/relative_gap")
        axes.plot([event.step for event in events], [event.value for event in events], label=name)
    axes.set(xlabel="step", ylabel="consensus/relative_gap")
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)
