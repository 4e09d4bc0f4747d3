"""``gradpush paper``."""

import argparse
import dataclasses
import importlib.util
from pathlib import Path

from tqdm import tqdm

from ..paper import benchmark, report
from ..topology.graphs import NAMED
from .arguments import at_least, folder

_FIGURES = {"cycle-plus-random": "figure1", "alternating-stars": "figure2"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    defaults = benchmark.Settings
    for flag, kind, least, default, text in (
        ("--nodes", int, 1, defaults.nodes, "nodes in the graph"),
        ("--steps", int, benchmark.MINIMUM_STEPS, defaults.steps, "steps of each run"),
        ("--runs", int, 1, defaults.runs, "independent runs"),
        ("--seed", int, 0, defaults.seed, "seed of the data, graphs and noise"),
        ("--noise", float, 0, defaults.noise, "bound of the uniform noise on each gradient"),
        ("--p-scale", float, 1e-12, defaults.p_scale, "multiple of the paper's p in the stepsize p/t"),
        ("--tracking-step", float, 1e-12, 0.02, "the constant step of --tracking, as a multiple of p"),
    ):
        parser.add_argument(flag, type=at_least(kind, least), default=default, help=f"{text} (default: {default})")
    parser.add_argument("--topology", choices=NAMED, help="one graph (default: those of Figures 1 and 2)")
    parser.add_argument("--tracking", action="store_true", help="also run gradient tracking, and plot the two")
    parser.add_argument(
        "--out", type=folder, default=Path("paper-results"), help="output folder (default: %(default)s)"
    )
    parser.add_argument("--log-dir", type=folder, help="write TensorBoard logs here")


def run(options: argparse.Namespace) -> int:
    plans = [
        benchmark.Settings(
            name, options.nodes, options.steps, options.runs, options.seed, options.noise, options.p_scale
        )
        for name in ([options.topology] if options.topology else _FIGURES)
    ]
    for settings in plans:
        settings.check_fits()
    options.out.mkdir(parents=True, exist_ok=True)
    can_draw = importlib.util.find_spec("matplotlib") is not None
    passed = True
    for settings in plans:
        stem = _FIGURES.get(settings.topology, settings.topology)
        plain = _run_figure(settings, stem, options)
        passed &= plain is not None and plain.passed
        if plain and can_draw:
            report.draw_nodes(plain, options.out / f"{stem}.png")
        if options.tracking:
            tracked = _run_figure(
                dataclasses.replace(settings, tracking_step=options.tracking_step), f"{stem}-tracking", options
            )
            # Under noise a constant step levels off, so there is no rate to judge.
            passed &= tracked is not None and (tracked.passed or settings.noise > 0)
            if plain and tracked and can_draw:
                report.draw_comparison(plain, tracked, options.out / f"{stem}-tracking.png")
    print(f"Results are in {options.out}" + ("" if can_draw else ". For the figures too: pip install matplotlib"))
    print("PASS" if passed else "FAIL")
    return 0 if passed else 1


def _run_figure(settings: benchmark.Settings, stem: str, options: argparse.Namespace) -> benchmark.Result | None:
    label = settings.topology + (" with tracking" if settings.tracking_step else "")
    try:
        with tqdm(total=settings.steps, desc=label, unit="step", leave=False, disable=None) as progress:
            result = benchmark.run(settings, progress.update, options.log_dir and options.log_dir / stem)
    except FloatingPointError:
        print(f"{label}: diverged. Lower --p-scale or --tracking-step")
        return None
    report.write_csv(result, options.out / f"{stem}.csv")
    verdict = f"{'pass' if result.passed else 'fail'} (needs {benchmark.SLOWEST_SLOPE} or steeper)"
    if settings.tracking_step and settings.noise:
        verdict = "no verdict (a constant step levels off under noise)"
    print(
        f"{label}: mean ln error {result.mean[-1]:.2f} at step {settings.steps}, "
        f"log-log slope {result.slope:.2f}: {verdict}"
    )
    return result
