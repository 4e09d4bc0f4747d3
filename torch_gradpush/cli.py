"""The ``gradpush`` command."""

import argparse
import dataclasses
import importlib.util
import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from tqdm import tqdm

from . import check, theory
from .backends.simulated import check_graph_fits
from .key import new_key
from .paper import benchmark, report
from .site import table
from .site.status import read_status
from .topology.graphs import NAMED, checked_edges, resolve
from .topology.inspection import edge_estimate

_FIGURES = {"cycle-plus-random": "figure1", "alternating-stars": "figure2"}
_EDGE_BUDGET = 1e8
"""How many edges ``gradpush topology`` visits for one figure before it stops looking."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. Return the exit status: 0, or 1 for a failed verdict, or 2 for bad input."""
    options = _parser().parse_args(arguments)
    try:
        return options.command(options)
    except (MemoryError, OSError) as error:
        print(f"gradpush: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gradpush", description="Set up, watch and check gradient-push.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    commands.add_parser("key", help="print a new key for a job of sites").set_defaults(command=_key)

    status = commands.add_parser("status", help="show the sites of a running job. It needs the key in GRADPUSH_KEY")
    status.set_defaults(command=_status)
    status.add_argument("address", metavar="HOST:PORT", help="any site that listens")
    status.add_argument("--json", action="store_true", help="print the table as JSON")

    paper = commands.add_parser("paper", help="run the paper's estimation benchmark and draw its figures")
    paper.set_defaults(command=_paper)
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
        paper.add_argument(flag, type=_at_least(kind, least), default=default, help=f"{text} (default: {default})")
    paper.add_argument("--topology", choices=NAMED, help="one graph (default: those of Figures 1 and 2)")
    paper.add_argument("--tracking", action="store_true", help="also run gradient tracking, and plot the two")
    paper.add_argument("--out", type=Path, default=Path("paper-results"), help="output folder (default: %(default)s)")
    paper.add_argument("--log-dir", type=Path, help="write TensorBoard logs here")

    topology = commands.add_parser("topology", help="report how well a topology mixes, or compare them all")
    topology.set_defaults(command=_topology)
    topology.add_argument("name", nargs="?", choices=NAMED, metavar="NAME", help=f"one of {', '.join(NAMED)}")
    topology.add_argument("--nodes", type=_at_least(int, 1), default=16, help="nodes in the graph (default: 16)")

    cluster = commands.add_parser("check", help="under torchrun: test every mode on these ranks, and measure the links")
    cluster.set_defaults(command=_check)
    cluster.add_argument("--device", choices=["cpu", "cuda"], help="(default: cuda if each rank has a GPU)")
    cluster.add_argument("--backend", choices=["gloo", "nccl"], help="(default: nccl for cuda, else gloo)")
    for flag, default, text in (
        ("--parameters", 25e6, "the size of your model, for the advice"),
        ("--step-time", 0.2, "its seconds of compute a step"),
        ("--timeout", 55, "seconds after which the whole check fails"),
    ):
        cluster.add_argument(flag, type=_at_least(float, 1e-6), default=default, help=f"{text} (default: {default:g})")
    return parser


def _key(options: argparse.Namespace) -> int:
    print(new_key())
    return 0


def _status(options: argparse.Namespace) -> int:
    try:
        sites = read_status(options.address)
    except ValueError as error:
        print(f"gradpush: {error}", file=sys.stderr)
        return 2
    print(json.dumps(sites, indent=2) if options.json else "\n".join(table.as_lines(sites)))
    return 0


def _check(options: argparse.Namespace) -> int:
    return check.run(options.device, options.backend, options.parameters, options.step_time, options.timeout)


def _at_least(kind: Callable[[str], float], least: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(
            f"{text!r} is not {'an integer' if kind is int else 'a number'} of at least {least}"
        )

    return parse


def _paper(options: argparse.Namespace) -> int:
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
        plain = _run(settings, stem, options)
        passed &= plain is not None and plain.passed
        if plain and can_draw:
            report.draw_nodes(plain, options.out / f"{stem}.png")
        if options.tracking:
            tracked = _run(
                dataclasses.replace(settings, tracking_step=options.tracking_step), f"{stem}-tracking", options
            )
            # Under noise a constant step levels off, so there is no rate to judge.
            passed &= tracked is not None and (tracked.passed or settings.noise > 0)
            if plain and tracked and can_draw:
                report.draw_comparison(plain, tracked, options.out / f"{stem}-tracking.png")
    print(f"Results are in {options.out}" + ("" if can_draw else ". For the figures too: pip install matplotlib"))
    print("PASS" if passed else "FAIL")
    return 0 if passed else 1


def _run(settings: benchmark.Settings, stem: str, options: argparse.Namespace) -> benchmark.Result | None:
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


def _topology(options: argparse.Namespace) -> int:
    n, row = options.nodes, "{:<18} {:>10} {:>9} {:>2} {:>15} {:>15}"
    print(row.format(f"{n:,} nodes", "out-degree", "in-degree", "B", "smallest weight", "rounds to 1e-6"))
    for name in [options.name] if options.name else NAMED:
        topology = resolve(name)
        try:
            check_graph_fits(topology, n)
        except MemoryError:
            if options.name:
                raise
            print(f"{name:<18} too many edges for this machine's memory")
            continue
        affordable = int(_EDGE_BUDGET / max(1, edge_estimate(topology, n)))
        steps, limit = min(max(affordable // 10, 2 * n.bit_length()), 200), min(max(affordable, 100), 10_000)
        # The complete graph is the same in every round and has many edges, so one round is enough.
        if name == "complete":
            steps = 1
        out_degree, in_degree = (
            max(int(torch.bincount(checked_edges(topology, step, n)[end], minlength=1).max()) for step in range(steps))
            for end in (0, 1)
        )
        rounds = theory.rounds_to_consensus(topology, n, limit=limit)
        period, weight = theory.connectivity_period(topology, n, steps), theory.smallest_weight(topology, n, steps)
        print(
            row.format(name, out_degree, in_degree, period, f"{weight:.2g}", f"> {limit}" if rounds is None else rounds)
        )
    print("Degrees are the largest in a round. Each window of B rounds is strongly connected.")
    return 0
