"""The races: every contender gets the same small search, and then runs its best setting."""

import itertools
import math
import statistics
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from contenders.methods import ALONE, OURS, POOLED, STREAMING, SYNCHRONOUS, TRACKING
from harness.race import Course, Run, network, race
from harness.tasks import FourSources, LanguageModel, Logistic

Knobs = dict[str, Any]
DELAYED = {"delay": 1, "wire_bits": 2}
AUTO = {"period": "auto", "wire_bits": 2}
TRACKED = AUTO | {"tracking": True}
RING = AUTO | {"topology": "ring"}


@dataclass(frozen=True)
class Contest:
    course: Course
    lr: float
    """Where the search starts."""
    entries: dict[str, list[Knobs]]
    """Each method's settings. The first gets two lrs, the others the better one, and the best gets more lrs."""
    seeds: tuple[int, ...] = (1, 2, 3)
    """The search runs on seed 0, for half of the time. Without other seeds it takes all of it, and is the result."""


def _periods(*periods: int) -> list[Knobs]:
    return [{"period": period} for period in periods]


def _streaming(bits: int, *others: Knobs) -> list[Knobs]:
    """The outer step is 0.8 with momentum 0.5, unless a setting has another."""
    outer = [{}, {"outer_lr": 0.4, "momentum": 0.9}, {"outer_lr": 1.0, "momentum": 0.6}]
    return [{"bits": bits} | knobs for knobs in (*outer, *others)]


def _logistic(split: str, seconds: float, lr: float, periods: tuple[int, int, int], ours: list[Knobs]) -> Contest:
    """DiLoCo's usual outer step, 0.7 with momentum 0.9, suits runs with more rounds than these."""
    longest = {"every": periods[2]}
    entries = {
        **{method: [{}] for method in (ALONE, "DDP", "DDP fp16", "decent-dp")},
        "PowerSGD": [{"rank": rank} for rank in (2, 1, 4)],
        "post-local SGD": _periods(*periods),
        "DiLoCo": [{"every": periods[0]}, longest, longest | {"outer_lr": 1.0, "momentum": 0.3}],
        OURS: ours,
    }
    title = f"Logistic regression at 10 Mbit/s, split by {split}"
    return Contest(Course(title, Logistic(split), seconds, "10mbit", marks=20), lr, entries, seeds=())


def _against_streaming(title: str, rates: tuple[str, ...], paces: tuple[float, ...], round_trip: float = 0) -> Contest:
    """Both contenders get four settings, and then the same search for the lr."""
    course = Course(title, LanguageModel(batch_size=4), 30, rates, round_trip, paces=paces, ranks=len(rates))
    ours = [AUTO, AUTO | {"wire_bits": 4}, AUTO | {"wire_bits": 8}, RING]
    return Contest(course, 2.5e-3, {STREAMING: _streaming(2, {"bits": 4}), OURS: ours})


_PACE = 0.035
_LONG_PACE = 0.08
"""With steps this long the cores are mostly idle, so a fourth host takes no CPU time from the other three."""
_GOOD = ("10mbit",) * 3
CONTESTS = {
    "mixed-hosts": Contest(
        Course(
            "4 hosts of speeds 1, 1, 1/2 and 1/4, at 10 Mbit/s",
            LanguageModel(batch_size=4),
            30,
            "10mbit",
            paces=(_PACE, _PACE, 2 * _PACE, 4 * _PACE),
        ),
        2.5e-3,
        {
            ALONE: [{}],
            "PowerSGD": [{"rank": 4}],
            "post-local SGD": _periods(8, 32),
            STREAMING: _streaming(4, {"fragments": 2}),
            OURS: [AUTO],
        },
    ),
    "three-hosts": _against_streaming("3 good hosts", _GOOD, (_LONG_PACE,) * 3),
    "slow-host": _against_streaming(
        "3 good hosts and one that is ten times slower",
        (*_GOOD, "10mbit"),
        (_LONG_PACE, _LONG_PACE, _LONG_PACE, 10 * _LONG_PACE),
    ),
    "weak-link": _against_streaming("3 good hosts and one at 0.3 Mbit/s", (*_GOOD, "300kbit"), (_LONG_PACE,) * 4),
    "far-hosts": _against_streaming("4 hosts, 200 ms of round trip apart", (*_GOOD, "10mbit"), (_LONG_PACE,) * 4, 0.2),
    "thin-links": Contest(
        Course("4 hosts at 1 Mbit/s", LanguageModel(batch_size=4), 30, "1mbit", paces=(_PACE,) * 4),
        2.5e-3,
        {ALONE: [{}], STREAMING: _streaming(2, {"bits": 4}), OURS: [AUTO, RING]},
    ),
    "stragglers": Contest(
        Course("4 ranks that stall", LanguageModel(batch_size=8), 30, stall=0.15),
        2.5e-3,
        {
            ALONE: [{}],
            "decent-dp": [{}],
            STREAMING: _streaming(8, {"seconds": 1.0}),
            OURS: [{"period": "auto"}, AUTO, AUTO | {"wire_bits": 8}, RING],
        },
    ),
    "slow-links": Contest(
        Course("4 hosts at 10 Mbit/s", LanguageModel(), 30, "10mbit"), 2.5e-3, {SYNCHRONOUS: [DELAYED], OURS: [AUTO]}
    ),
    "non-iid-text": Contest(
        Course(
            "4 hosts with different text, at 10 Mbit/s", FourSources(batch_size=4), 30, "10mbit", paces=(_PACE,) * 4
        ),
        2.5e-3,
        {POOLED: [{}], STREAMING: _streaming(4), OURS: [AUTO], TRACKING: [TRACKED]},
    ),
    "logistic-like": _logistic(
        "iid", 3, 0.5, (128, 32, 512), [{"period": 128, "wire_bits": 2}, {"period": 512}, {"delay": 1, "period": 512}]
    ),
    "logistic-unlike": _logistic(
        "label",
        6,
        0.25,
        (8, 4, 32),
        [{"wire_bits": 2}, {"wire_bits": 2, "tracking": True}, {"wire_bits": 2, "topology": "complete"}],
    ),
}
GAP = 1e-2


def hold(contest: Contest) -> dict[str, dict[str, Any]]:
    course = contest.course
    with network(course) as names:
        best = {method: _search(contest, names, method) for method in contest.entries}
        runs = {method: [] if contest.seeds else [run] for method, (_, _, run) in best.items()}
        for seed, method in itertools.product(contest.seeds, best):  # in turns, as the machine's speed drifts
            runs[method].append(_attempt(course, names, method, *best[method][:2], seed)[1])
    return {
        method: {"lr": lr, "knobs": knobs} | _summary(course, runs[method]) for method, (lr, knobs, _) in best.items()
    }


def _attempt(
    course: Course, names: list[str] | None, method: str, lr: float, knobs: Knobs, seed: int
) -> tuple[float, Run]:
    run = race(course, names, method, lr, knobs, seed)
    score = final_score(course, run)
    print(f"{method} {knobs}, lr {lr:g}, seed {seed}: {score:.4g} after {run.steps} steps", file=sys.stderr)
    return score, run


def _search(contest: Contest, names: list[str] | None, method: str) -> tuple[float, Knobs, Run]:
    course, trials = contest.course, []
    if contest.seeds:
        course = replace(course, seconds=course.seconds / 2, marks=1)

    def attempt(lr: float, knobs: Knobs) -> float:
        score, run = _attempt(course, names, method, lr, knobs, 0)
        trials.append((score, lr, knobs, run))
        return score

    first, *others = contest.entries[method]
    rising = attempt(contest.lr, first) > attempt(2 * contest.lr, first)
    for knobs in others:
        attempt(contest.lr * (2 if rising else 1), knobs)
    for _ in range(4):  # more lrs in the better direction, for as long as that helps
        best, lr, knobs, _ = min(trials, key=lambda trial: trial[0])
        if not attempt(lr * (2 if rising else 0.5), knobs) < best:
            break
    return min(trials, key=lambda trial: trial[0])[1:]


def _summary(course: Course, runs: list[Run]) -> dict[str, Any]:
    curves = [[course.task.score(weights) for weights in run.weights] for run in runs]
    return {
        "scores": [curve[-1] for curve in curves],
        "score": statistics.mean(curve[-1] for curve in curves),
        "curve": [statistics.mean(scores) for scores in zip(*curves)],
        "steps": [statistics.mean(counts) for counts in zip(*(run.steps for run in runs))],
        "sent_kb": statistics.mean(run.sent_kb for run in runs),
    }


def final_score(course: Course, run: Run) -> float:
    return score if math.isfinite(score := course.task.score(run.weights[-1])) else math.inf


def moments(course: Course) -> list[float]:
    return [course.seconds * (mark + 1) / course.marks for mark in range(course.marks)]


def table(contest: Contest, results: dict[str, dict[str, Any]]) -> str:
    course = contest.course
    outcome = f"s to a gap of {GAP:g} | gap" if course.task.convex else "held-out loss"
    rows = [f"| method | best setting | steps | kB sent a step | {outcome} after {course.seconds:g} s |"]
    rows.append("|---|---|" + "--:|" * (3 + course.task.convex))
    for method, result in results.items():
        setting = ", ".join(f"{name}={value}" for name, value in ({"lr": result["lr"]} | result["knobs"]).items())
        reached = next((f"{t:.1f}" for t, gap in zip(moments(course), result["curve"]) if gap < GAP), "never")
        score = f"{reached} | {result['score']:.1e}" if course.task.convex else f"{result['score']:.3f}"
        if contest.seeds:
            score += f" ({min(result['scores']):.3f} to {max(result['scores']):.3f})"
        counts = result["steps"] if len(set(course.paces)) > 1 else [statistics.mean(result["steps"])]
        steps = " / ".join(f"{count:,.0f}" for count in counts)
        rows.append(f"| {method} | {setting} | {steps} | {result['sent_kb']:,.1f} | {score} |")
    return "\n".join(rows)


def plot(contest: Contest, results: dict[str, dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    course, figure = contest.course, Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, result in sorted(results.items(), key=lambda item: -item[1]["score"]):
        style = (
            {"color": "black", "linewidth": 2.5} if method == OURS else {"linestyle": "--" if method == ALONE else "-"}
        )
        axes.plot(moments(course), result["curve"], label=method, **style)
    label = "objective gap" if course.task.convex else "held-out loss of the consensus model"
    axes.set(title=course.title, xlabel="seconds", ylabel=label, yscale="log" if course.task.convex else "linear")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=100)
