"""The races: every contender gets the same small search, and its best run is shown."""

import itertools
import math
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from methods import ALONE, METHODS, OURS
from race import Course, Run, network, race
from tasks import LanguageModel, Logistic

Knobs = dict[str, Any]
_GENTLE = {"outer_lr": 1.0, "momentum": 0.3}
"""DiLoCo's usual outer step, 0.7 with momentum 0.9, suits runs with more rounds than these."""
CODED = {"delay": 1, "wire_bits": 2}


@dataclass(frozen=True)
class Contest:
    course: Course
    lr: float
    """Where the search starts."""
    periods: tuple[int, int, int]
    """For post-local SGD and DiLoCo."""
    ours: tuple[Knobs, Knobs, Knobs]

    def knobs(self, method: str) -> list[Knobs]:
        """Two lrs are tried at the first, the others at the better lr, and then more lrs at the best of them."""
        return {
            "PowerSGD": [{"rank": rank} for rank in (2, 1, 4)],
            "post-local SGD": [{"period": period} for period in self.periods],
            "DiLoCo": [{"every": self.periods[0]}, longer := {"every": self.periods[2]}, longer | _GENTLE],
            OURS: list(self.ours),
        }.get(method, [{}])


_FOR_SLOW_LINKS = (CODED, CODED | {"delay": 2}, CODED | {"wire_bits": 4})
CONTESTS = {
    "slow-links": Contest(
        Course("4 hosts at 10 Mbit/s, 117,000 parameters", LanguageModel(), 30, "10mbit"),
        2.5e-3,
        (128, 32, 64),
        _FOR_SLOW_LINKS,
    ),
    "large": Contest(
        Course("4 hosts at 100 Mbit/s, 1.3 million parameters", LanguageModel(160, 4, 8), 25, "100mbit"),
        1e-3,
        (8, 4, 16),
        _FOR_SLOW_LINKS,
    ),
    "stragglers": Contest(
        Course("4 ranks that stall", LanguageModel(batch_size=8), 30, stall=0.15),
        2.5e-3,
        (16, 8, 32),
        ({"delay": 4}, {"delay": 2}, {"delay": 8}),
    ),
    "logistic-like": Contest(
        Course("Logistic regression at 10 Mbit/s, like data", Logistic("iid"), 3, "10mbit", marks=20),
        0.5,
        (128, 32, 512),
        ({"period": 128, "wire_bits": 2}, {"period": 512}, {"delay": 1, "period": 512}),
    ),
    "logistic-unlike": Contest(
        Course("Logistic regression at 10 Mbit/s, unlike data", Logistic("label"), 6, "10mbit", marks=20),
        0.25,
        (8, 4, 32),
        ({"wire_bits": 2}, {"wire_bits": 2, "tracking": True}, {"wire_bits": 2, "topology": "complete"}),
    ),
}
GAP = 1e-2


def hold(contest: Contest) -> dict[str, dict[str, Any]]:
    with network(contest.course) as names:
        return {method: _search(contest, names, method) for method in METHODS}


def _search(contest: Contest, names: list[str] | None, method: str) -> dict[str, Any]:
    course, trials = contest.course, []

    def attempt(lr: float, knobs: Knobs) -> float:
        run = race(course, names, method, lr, knobs)
        trials.append((score := final_score(course, run), lr, knobs, run))
        print(f"{course.title}: {method} {knobs}, lr {lr:g}: {score:.4g} after {run.steps:.0f} steps", file=sys.stderr)
        return score

    first, *others = contest.knobs(method)
    rising = attempt(contest.lr, first) > attempt(2 * contest.lr, first)
    for knobs in others:
        attempt(contest.lr * (2 if rising else 1), knobs)
    for _ in range(4):  # more lrs in the better direction, for as long as that helps
        best, lr, knobs, _ = min(trials, key=lambda trial: trial[0])
        if not attempt(lr * (2 if rising else 0.5), knobs) < best:
            break
    score, lr, knobs, run = min(trials, key=lambda trial: trial[0])
    curve = [course.task.score(weights) for weights in run.weights]
    return {"score": score, "lr": lr, "knobs": knobs, "steps": run.steps, "sent_kb": run.sent_kb, "curve": curve}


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
        rows.append(f"| {method} | {setting} | {result['steps']:,.0f} | {result['sent_kb']:,.1f} | {score} |")
    return "\n".join(rows)


def confirm(contest: Contest, results: dict[str, dict[str, Any]]) -> str:
    """Us and the best rival on three more seeds, in turns as the machine's speed drifts. And DDP, ten times as long."""
    course = contest.course
    rival = min((method for method in results if method != OURS), key=lambda method: results[method]["score"])
    scores: dict[str, list[str]] = {OURS: [], rival: []}
    with network(course) as names:
        for seed, method in itertools.product((1, 2, 3), scores):
            run = race(course, names, method, results[method]["lr"], results[method]["knobs"], seed)
            scores[method].append(f"{final_score(course, run):.3f} ({run.steps:.0f} steps)")
        long = replace(course, seconds=10 * course.seconds)
        run = race(long, names, "DDP", results[ALONE]["lr"], {})  # it then takes about as many steps as a rank alone
    lines = [f"- {method}, three more seeds: {', '.join(each)}" for method, each in scores.items()]
    lines.append(f"- DDP after {long.seconds:g} s and {run.steps:.0f} steps: {final_score(long, run):.3f}")
    return "\n".join(lines)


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
