"""One schedule of churn on slow links, for an elastic job and for torchft."""

import argparse
import contextlib
import itertools
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from contenders import methods
from harness import hosts
from harness.race import context
from harness.tasks import data
from torch import nn
from torch.nn.functional import cross_entropy

from torch_gradpush import Elastic, GradientPush
from torch_gradpush.key import new_key

SECONDS, FIRST, STEP, PORT = 90, 4, 0.1, 29400
TIMEOUT, TORCHFT_TIMEOUT, OUTAGE = 3.0, 20.0, 1.0
"""torchft's must cover a whole transfer of the state, which takes several of ours."""
EVENTS = {15: "kill", 25: "join", 55: "reset", 62: "outage", 70: "freeze"}
"""All but the join hit the oldest host."""
_SERVER = FIRST + 1
"""The host of our store and of torchft's lighthouse."""

Steps = Iterator[Callable[[int, int], None]]


def _steps(name: int, folder: Path, model: nn.Module, digits: Any) -> Steps:
    """Each item comes with fresh gradients, and is a function that logs the finished step and the number of ranks."""
    with (folder / f"log-{name}").open("a", buffering=1) as file:

        @torch.no_grad()
        def log(step: int, size: int) -> None:
            loss = cross_entropy(model(digits.test_inputs[:128]), digits.test_labels[:128])
            print(time.monotonic(), name, step, size, float(loss), file=file)

        while True:
            time.sleep(STEP)
            model.zero_grad()
            picked = torch.randint(len(digits.labels), (16,))
            cross_entropy(model(digits.inputs[picked]), digits.labels[picked]).backward()
            yield log


def _elastic(name: int, base: torch.optim.Optimizer, model: nn.Module, steps: Steps, **options: Any) -> None:
    backend = Elastic(f"tcp://{hosts.address(_SERVER)}:{PORT}/churn", FIRST)
    optimizer = GradientPush.wrap(base, backend=backend, wire_bits=2, timeout=TIMEOUT, **options)
    optimizer.connect(model)
    for step, log in zip(optimizer.job_steps(10**9), steps):
        optimizer.step()
        log(step, optimizer.world_size)


def _torchft(name: int, base: torch.optim.Optimizer, model: nn.Module, steps: Steps) -> None:
    def load(state: list[Any]) -> None:
        model.load_state_dict(state[0])
        base.load_state_dict(state[1])

    methods.own_address = hosts.address(name)
    state = {"state_dict": lambda: [model.state_dict(), base.state_dict()], "load_state_dict": load, "init_sync": False}
    lighthouse = f"http://{hosts.address(_SERVER)}:{PORT}"
    manager = methods.torchft_manager(lighthouse, f"host_{name}", TORCHFT_TIMEOUT, min_replica_size=2, **state)
    while True:
        manager.start_quorum()
        log = next(steps)
        flat = torch.cat([param.grad.flatten() for param in model.parameters()])
        manager.allreduce(flat).wait()
        if manager.should_commit():
            for param, part in zip(model.parameters(), flat.split([p.numel() for p in model.parameters()])):
                param.grad = part.view_as(param)
            base.step()
            log(manager.current_step(), manager.num_participants())


def _host(function: Any, name: int, namespace: str, folder: Path, digits: Any) -> None:
    hosts.enter(namespace)
    os.environ |= {"GLOO_SOCKET_IFNAME": "eth0", "GRADPUSH_KEY": (folder / "key").read_text()}
    os.dup2(os.open(folder / "errors", os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)  # they die noisily, on purpose
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    if name == _SERVER:
        _serve(function is _torchft)
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(64, 800), nn.ReLU(), nn.Linear(800, 800), nn.ReLU(), nn.Linear(800, 10))
    torch.manual_seed(name)
    function(name, torch.optim.AdamW(model.parameters(), 1e-4, fused=True), model, _steps(name, folder, model, digits))


def _serve(lighthouse: bool) -> None:
    if lighthouse:
        from torchft.coordination import LighthouseServer

        settings = {"join_timeout_ms": 10_000, "quorum_tick_ms": 10, "heartbeat_timeout_ms": int(1000 * TIMEOUT)}
        _server = LighthouseServer(f"{hosts.address(_SERVER)}:{PORT}", 2, **settings)
    else:
        _server = dist.TCPStore(hosts.address(_SERVER), PORT, is_master=True, wait_for_workers=False)
    time.sleep(10 * SECONDS)


def _run(function: Any, folder: Path, names: list[str], digits: Any) -> np.ndarray:
    """Rows of seconds, host, step, ranks and loss, in the order of time. Hosts start with torch already imported."""
    processes = {}
    (folder / "key").write_text(new_key())

    def start(name: int) -> None:
        processes[name] = context.Process(target=_host, args=(function, name, names[name], folder, digits))
        processes[name].start()

    try:
        start(_SERVER)
        time.sleep(5)
        for name in range(FIRST):
            start(name)
        deadline = time.monotonic() + 120
        while sum(bool(path.stat().st_size) for path in folder.glob("log-*")) < FIRST:
            if time.monotonic() > deadline:
                raise RuntimeError((folder / "errors").read_text()[-3000:])
            time.sleep(0.05)
        begin, oldest = time.monotonic(), 0
        for moment, event in EVENTS.items():
            time.sleep(max(0, begin + moment - time.monotonic()))
            if event == "join":
                start(FIRST)
            elif event == "reset":
                hosts.reset(names[oldest], hosts.address(oldest + 1))
            elif event == "outage":
                hosts.partition(names, [oldest])
                time.sleep(OUTAGE)
                hosts.partition(names, [])
            else:
                os.kill(processes[oldest].pid, signal.SIGKILL if event == "kill" else signal.SIGSTOP)
                oldest += 1
        time.sleep(max(0, begin + SECONDS - time.monotonic()))
    finally:
        for process in processes.values():
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            process.join()
    lines = [line.split() for path in folder.glob("log-*") for line in path.read_text().splitlines()]
    rows = np.array(sorted([*map(float, line)] for line in lines if len(line) == 5)) - [begin, 0, 0, 0, 0]
    return rows[rows[:, 0] <= SECONDS]


def _figures(rows: np.ndarray) -> str:
    """All are of the first hosts, and a host's loss is compared with its own when the event began."""
    own = [rows[rows[:, 1] == name] for name in range(FIRST)]
    usual = np.median(np.concatenate([np.diff(each[:, 0]) for each in own]))
    longest, rises = [], []
    for moment, until in itertools.pairwise([*EVENTS, SECONDS]):
        gaps = []
        for each in own:
            times, losses = each[:, 0], each[:, 4]
            if times[-1] > moment + 1 or each is own[-1]:
                ends = np.append(times[1:], SECONDS if each is own[-1] else times[-1])
                gaps += [*(ends - times)[(ends > moment) & (times < until)]]
                rises += [*(losses[(times > moment) & (times < until)] - losses[times <= moment][-1:])]
        longest.append(f"{max(gaps):.2f}")
    last = own[-1][-1]
    return f"{last[2]:,.0f} | {last[4]:.3f} | {last[3]:.0f} | {usual:.2f} | {' | '.join(longest)} | {max(rises):+.3f}"


def report(args: argparse.Namespace) -> str:
    digits = data.load("digits")
    lines = [
        f"| method | steps | held-out loss | ranks at the end | usual step, s | longest: {' | '.join(EVENTS.values())} "
        "| largest rise in loss |",
        "|---|" + "--:|" * (5 + len(EVENTS)),
    ]
    contenders = {'`period="auto"`': partial(_elastic, period="auto"), "`delay=1`": partial(_elastic, delay=1)}
    for label, function in (contenders | {"torchft": _torchft}).items():
        with hosts.shaped_hosts(_SERVER + 1, "10mbit", "16kb") as names, tempfile.TemporaryDirectory() as folder:
            rows = _run(function, Path(folder), names, digits)
        lines.append(f"| {label} | {_figures(rows)} |")
        if "auto" in label:
            _plot(rows, args.out / "churn.png")
    return "\n".join(lines)


def _plot(rows: np.ndarray, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    loss, ranks = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    for name in np.unique(rows[:, 1]):
        loss.plot(*rows[rows[:, 1] == name][:, [0, 4]].T, linewidth=0.8)
    loss.set(ylabel="each host's held-out loss", yscale="log")
    ranks.step(*rows[rows[:, 1] == FIRST - 1][:, [0, 3]].T, where="post")
    ranks.set(xlabel="seconds", ylabel="ranks", ylim=(2.5, 4.5), yticks=[3, 4])
    for moment, event in EVENTS.items():
        loss.axvline(moment, color="gray", linewidth=0.7)
        loss.annotate(f" {event}", (moment, 0.92), xycoords=("data", "axes fraction"), fontsize=8)
    figure.savefig(path, dpi=100)
