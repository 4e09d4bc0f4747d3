"""One schedule of kills, joins and a freeze, for an elastic job, torchft, and restarting from checkpoints."""

import argparse
import contextlib
import itertools
import os
import signal
import socket
import tempfile
import time
import warnings
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from methods import torchft_manager
from race import context, wait_for
from tasks import data
from torch.nn.functional import cross_entropy

from torch_gradpush import Elastic, GradientPush

SECONDS, TIMEOUT, FIRST, STEP, SAVE_EVERY = 60, 5.0, 4, 0.02, 100
EVENTS = {6: "kill", 14: "join", 22: "freeze", 34: "join", 42: "kill", 50: "join"}
"""A kill or a freeze hits the oldest host."""


def _steps(name: int, folder: Path, model: torch.nn.Module, digits: Any) -> Iterator[Any]:
    """Each item is a function that computes a gradient, and one that logs a finished step."""
    with (folder / f"log-{name}").open("a", buffering=1) as log:
        losses = []

        def backward() -> None:
            time.sleep(STEP)
            picked = torch.randint(len(digits.labels), (16,))
            (loss := cross_entropy(model(digits.inputs[picked]), digits.labels[picked])).backward()
            losses[:] = [loss.item()]

        yield from itertools.repeat(
            (backward, lambda step, size: print(time.monotonic(), step, size, *losses, file=log))
        )


def _elastic(name: int, folder: Path, address: Any, model: torch.nn.Module, digits: Any) -> None:
    backend = Elastic(f"tcp://127.0.0.1:{address}", FIRST)
    optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), 0.03), backend=backend, delay=1, timeout=TIMEOUT)
    for step, (backward, log) in enumerate(_steps(name, folder, model, digits), optimizer.connect(model) + 1):
        optimizer.zero_grad()
        backward()
        optimizer.step()
        log(step, optimizer.world_size)


def _torchft(name: int, folder: Path, address: Any, model: torch.nn.Module, digits: Any) -> None:
    state = {"state_dict": model.state_dict, "load_state_dict": model.load_state_dict}
    manager = torchft_manager(f"http://127.0.0.1:{address}", f"host_{name}", TIMEOUT, min_replica_size=2, **state)
    optimizer = torch.optim.SGD(model.parameters(), 0.03)
    for backward, log in _steps(name, folder, model, digits):
        manager.start_quorum()
        optimizer.zero_grad()
        backward()
        flat = torch.cat([param.grad.flatten() for param in model.parameters()])
        manager.allreduce(flat).wait()
        if manager.should_commit():
            for param, part in zip(model.parameters(), flat.split([p.numel() for p in model.parameters()])):
                param.grad = part.view_as(param)
            optimizer.step()
            log(manager.current_step(), manager.num_participants())


def _restarting(name: int, folder: Path, address: Any, model: torch.nn.Module, digits: Any) -> None:
    attempt, rank, size = address
    dist.init_process_group("gloo", f"file://{folder}/store-{attempt}", timedelta(seconds=TIMEOUT), size, rank)
    done, saved = 0, folder / "checkpoint"
    if saved.exists():
        done, weights = torch.load(saved)
        model.load_state_dict(weights)
    wrapped, optimizer = torch.nn.parallel.DistributedDataParallel(model), torch.optim.SGD(model.parameters(), 0.03)
    for step, (backward, log) in enumerate(_steps(name, folder, wrapped, digits), done + 1):
        optimizer.zero_grad()
        backward()
        optimizer.step()
        log(step, size)
        if step % SAVE_EVERY == 0 and rank == 0:
            torch.save((step, model.state_dict()), draft := folder / "draft")
            draft.replace(saved)


def _host(function: Any, *arguments: Any) -> None:
    os.environ |= {"GLOO_SOCKET_IFNAME": "lo"}
    os.dup2(os.open(arguments[1] / "errors", os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)  # they die noisily, on purpose
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(arguments[0])
    function(*arguments[:3], torch.nn.Linear(64, 10), arguments[3])


def _lighthouse(name: int, folder: Path, port: int, *_: object) -> None:
    from torchft.coordination import LighthouseServer

    # Its heartbeat timeout is also how long a killed host is waited for, so it is set far below TIMEOUT.
    server = LighthouseServer(f"127.0.0.1:{port}", 2, join_timeout_ms=100, quorum_tick_ms=10, heartbeat_timeout_ms=1000)
    time.sleep(10 * SECONDS)
    server.shutdown()


def _store(name: int, folder: Path, port: int, *_: object) -> None:
    """In a process of its own, as torchft's lighthouse is."""
    store = dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False)
    (folder / "ready").write_text(str(store.port))
    time.sleep(10 * SECONDS)


def _run(function: Any, folder: Path, digits: Any) -> np.ndarray:
    """Rows of seconds, step, ranks and loss, in the order of time. All hosts start with torch already imported."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    names, attempts, everyone = itertools.count(), itertools.count(), []

    def start(address: Any = port, target: Any = function) -> Any:
        everyone.append(context.Process(target=_host, args=(target, next(names), folder, address, digits)))
        everyone[-1].start()
        return everyone[-1]

    def restart(size: int) -> list[Any]:
        for process in everyone:
            process.kill()
        attempt = next(attempts)
        return [start((attempt, rank, size)) for rank in range(size)]

    try:
        if function is _torchft:
            start(target=_lighthouse)
        elif function is _elastic:
            wait_for((folder / "ready").exists, [start(target=_store)], 60)
        hosts = restart(FIRST) if function is _restarting else [start() for _ in range(FIRST)]
        deadline = time.monotonic() + 60
        while sum(bool(path.stat().st_size) for path in folder.glob("log-*")) < FIRST:
            if time.monotonic() > deadline:
                raise RuntimeError((folder / "errors").read_text()[-3000:])
            time.sleep(0.05)
        begin = time.monotonic()
        for moment, event in EVENTS.items():
            time.sleep(max(0, begin + moment - time.monotonic()))
            if event != "join":
                os.kill(hosts.pop(0).pid, signal.SIGKILL if event == "kill" else signal.SIGSTOP)
            if function is _restarting:  # an ideal supervisor, which acts at once on all but silence
                time.sleep(TIMEOUT * (event == "freeze"))
                hosts = restart(len(hosts) + (event == "join"))
            elif event == "join":
                hosts.append(start())
        time.sleep(max(0, begin + SECONDS - time.monotonic()))
    finally:
        for process in everyone:
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            process.join()
    lines = [line.split() for path in folder.glob("log-*") for line in path.read_text().splitlines()]
    rows = np.array(sorted([*map(float, line)] for line in lines if len(line) == 4)) - [begin, 0, 0, 0]
    return rows[(rows[:, 0] >= 0) & (rows[:, 0] <= SECONDS)]


def _pauses(rows: np.ndarray) -> dict[str, float]:
    """For each kind of event, the longest time for which the job then reached no new step."""
    furthest = np.maximum.accumulate(rows[:, 1])
    times = np.append(rows[np.diff(furthest, prepend=0) > 0, 0], SECONDS)
    pauses: dict[str, float] = {}
    for (moment, event), until in zip(EVENTS.items(), [*list(EVENTS)[1:], SECONDS]):
        gaps = np.diff(times)[(times[1:] > moment) & (times[:-1] < until - 0.2)]
        pauses[event] = max(pauses.get(event, 0), float(gaps.max()))
    return pauses


def report(args: argparse.Namespace) -> str:
    digits = data.load("digits")
    lines = ["| method | useful steps | longest pause in s: kill | join | freeze |", "|---|--:|--:|--:|--:|"]
    for label, function in (("Elastic", _elastic), ("torchft", _torchft), ("DDP, restarted", _restarting)):
        with tempfile.TemporaryDirectory() as folder:
            rows = _run(function, Path(folder), digits)
        pauses = " | ".join(f"{seconds:.2f}" for seconds in _pauses(rows).values())
        lines.append(f"| {label} | {rows[:, 1].max() - rows[0, 1]:,.0f} | {pauses} |")
        if function is _elastic:
            _plot(rows, args.out / "churn.png")
    return "\n".join(lines)


def _plot(rows: np.ndarray, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4), layout="constrained")
    loss, ranks = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    loss.plot(rows[99:, 0], np.convolve(rows[:, 3], np.ones(100) / 100, "valid"))
    loss.set(ylabel="training loss, mean of 100 batches", yscale="log")
    ranks.step(rows[:, 0], rows[:, 2], where="post")
    ranks.set(xlabel="seconds", ylabel="ranks", ylim=(2.5, 4.5), yticks=[3, 4])
    for moment, event in EVENTS.items():
        loss.axvline(moment, color="gray", linewidth=0.7)
        loss.annotate(f" {event}", (moment, 0.92), xycoords=("data", "axes fraction"))
    figure.savefig(path, dpi=100)
