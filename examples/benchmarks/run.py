"""Gradient-push beside DDP and other peers. docs/benchmarks.md has the method and the results.

sudo python examples/benchmarks/run.py
"""

import argparse
import contextlib
import dataclasses
import importlib.util
import json
import signal
import statistics
import sys
from functools import partial
from pathlib import Path

import hosts
import overheads
import torch
from methods import METHODS, PEERS
from training import WARM_UP, Scenario, measure, mlp, resnet, smoothed

SCENARIOS = {
    "slow-links": Scenario(
        "4 hosts at 1 Gbit/s, 23 MB MLP", 4, partial(mlp, *[1104] * 5), 0.02, 32, 60, rate="1gbit", sleep=0.15
    ),
    "stragglers": Scenario("8 ranks that stall", 8, partial(mlp, 16), 0.05, 16, 300, sleep=0.02, stall=0.1),
    "logistic": Scenario("4 ranks on loopback, logistic regression", 4, mlp, 0.05, 16, 900),
    "resnet": Scenario("4 ranks on loopback, ResNet-18", 4, resnet, 0.01, 8, 40),
}
OURS = {
    "slow-links": [method for method in METHODS if method not in PEERS],
    "stragglers": ["exact", "delay=1", "delay=4", "period=4"],
    "logistic": ["exact", "exact, hook", "delay=1"],
    "resnet": ["exact", "delay=1, bf16", "period=4"],
}
PARTS = [*SCENARIOS, "monitor", "scaling", "overheads"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--methods", nargs="+", choices=METHODS, metavar="METHOD", help=f"of {list(METHODS)}")
    parser.add_argument("--repeats", type=int, default=1, help="runs of each method, in turn; the median is reported")
    parser.add_argument("--data-dir", default="data", help="where Fashion-MNIST is, or is downloaded to")
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"))
    args = parser.parse_args()
    if {"slow-links", "monitor"} & set(args.only) and not hosts.available():
        parser.error("slow-links and monitor need root and iproute2: choose other parts with --only")
    if "decent-dp" in (args.methods or PEERS) and not importlib.util.find_spec("decent_dp"):
        parser.error('decent-dp is missing: pip install ".[benchmarks]", or leave it out with --methods')
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the hosts are removed
    args.out.mkdir(parents=True, exist_ok=True)

    data, results = load_data(args.data_dir), {}
    with (args.out / "report.md").open("w") as report:
        for part in args.only:
            if part in SCENARIOS:
                methods = list(dict.fromkeys([*PEERS[:2], *(args.methods or PEERS + OURS[part])]))
                results[part] = compare(SCENARIOS[part], methods, data, args.repeats)
                text = table(results[part])
            elif part == "overheads":
                text = overheads.report()
            else:
                text = monitor_cost(data) if part == "monitor" else scaling(data)
            for file in (sys.stdout, report):
                print(f"## {part}\n\n{text}\n", file=file, flush=True)
    if results:
        (args.out / "results.json").write_text(json.dumps(results))
        plot(results, args.out / "benchmarks.png")


def load_data(directory: str) -> tuple[torch.Tensor, torch.Tensor]:
    from torchvision.datasets import FashionMNIST

    images = FashionMNIST(directory, download=True)
    inputs = images.data.flatten(1) / 255
    return inputs - inputs.mean(0), images.targets


def network(scenario: Scenario) -> contextlib.AbstractContextManager:
    return hosts.shaped_hosts(scenario.ranks, scenario.rate) if scenario.rate else contextlib.nullcontext()


def compare(scenario: Scenario, methods: list[str], data: tuple, repeats: int) -> dict[str, dict]:
    runs = {method: [] for method in methods}
    with network(scenario) as names:
        for method in methods * repeats:
            runs[method].append(measure(scenario, method, data, names))
            print(f"{scenario.title}: {method}: {runs[method][-1]['step_ms']:.1f} ms", file=sys.stderr)
    ordered = {method: sorted(each, key=lambda run: run["step_ms"]) for method, each in runs.items()}
    return {
        method: each[len(each) // 2] | {"range": (each[0]["step_ms"], each[-1]["step_ms"])}
        for method, each in ordered.items()
    }


def table(results: dict[str, dict]) -> str:
    floor, ddp = (results[name] for name in PEERS[:2])
    curve = smoothed(ddp)[1]
    target = curve[len(curve) // 2]
    rows = [
        f"| method | ms a step (range) | times the floor | speed over DDP | MB sent a step | peak MB "
        f"| s to loss {target:.2f} | last loss |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for method, result in results.items():
        times, losses = smoothed(result)
        reached = f"{times[losses <= target][0]:.1f}" if (losses <= target).any() else "never"
        step, (fastest, slowest) = result["step_ms"], result["range"]
        rows.append(
            f"| {method} | {step:.1f} ({fastest:.1f} to {slowest:.1f}) | "
            f"{step / floor['step_ms']:.2f} | {ddp['step_ms'] / step:.2f} | "
            f"{result['sent_mb']:.2f} | {result['peak_mb']:.0f} | {reached} | {losses[-1]:.3f} |"
        )
    return "\n".join(rows)


def monitor_cost(data: tuple) -> str:
    """A comparison of whole runs would drown it in noise, so the logged steps are compared with the others."""
    scenario = dataclasses.replace(SCENARIOS["slow-links"], steps=200)
    with network(scenario) as names:
        times = measure(scenario, "delay=1, bf16", data, names, monitor=True)["times"]
    steps = [after - before for before, after in zip([0, *times], times)]
    logged = [sum(steps[index : index + 2]) for index in range(49 - WARM_UP, 200, 50)]  # each with the next step
    usual = statistics.median(steps)
    extra = statistics.mean(logged) - 2 * usual
    share = extra / 50 / usual
    return f"One measurement adds {1e3 * extra:.0f} ms to steps of {1e3 * usual:.0f} ms: {share:.1%} of the run."


def scaling(data: tuple) -> str:
    rows = ["| ranks | MB sent a step | CPU ms a step | DDP: MB sent | DDP: CPU ms |", "|--:|--:|--:|--:|--:|"]
    for ranks in (2, 4, 8, 16):
        scenario = Scenario("scaling", ranks, partial(mlp, 320), 0.05, 8, 100, sleep=0.03)
        results = [measure(scenario, method, data) for method in ("exact", "DDP")]
        rows.append(f"| {ranks} | " + " | ".join(f"{r['sent_mb']:.2f} | {r['cpu_ms']:.1f}" for r in results) + " |")
    return "\n".join(rows)


def plot(results: dict[str, dict], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.3 * len(results)), layout="constrained")
    for (name, methods), (bars, curves) in zip(results.items(), figure.subplots(len(results), 2, squeeze=False)):
        steps = [result["step_ms"] for result in methods.values()]
        drawn = bars.barh(list(methods), steps, color=["gray" if method in PEERS else "C0" for method in methods])
        bars.bar_label(drawn, fmt="%.1f", fontsize="small", padding=2)
        bars.set(title=SCENARIOS[name].title, xlabel="ms a step", xlim=(0, 1.12 * max(steps)))
        bars.invert_yaxis()
        for method in (*PEERS, "exact", "delay=1, bf16", "delay=4"):
            if method in methods:
                curves.plot(*smoothed(methods[method]), "--" if method in PEERS else "-", label=method)
        curves.set(xlabel="seconds", ylabel="training loss")
        curves.legend(fontsize="small", ncols=2)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
