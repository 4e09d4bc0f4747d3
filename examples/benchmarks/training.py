"""One timed training run, on fresh processes."""

import math
import multiprocessing
import os
import random
import re
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import hosts
import numpy as np
import torch
import torch.distributed as dist
from methods import METHODS
from torch import nn

from torch_gradpush import ConsensusMonitor

WARM_UP = 5


@dataclass(frozen=True)
class Scenario:
    title: str
    ranks: int
    model: Callable[[], nn.Module]
    lr: float
    batch: int
    steps: int
    rate: str | None = None
    sleep: float = 0.0
    """Seconds of stand-in accelerator time a step: a third over the layers' forwards, the rest over their backwards."""
    stall: float = 0.0
    """Seconds that each rank loses on a random tenth of its steps."""


def mlp(*widths: int) -> nn.Module:
    layers = [nn.Linear(inputs, outputs) for inputs, outputs in zip((784, *widths), (*widths, 10))]
    for layer in layers[:-1]:
        nn.init.kaiming_normal_(layer.weight)
    return nn.Sequential(*(part for layer in layers[:-1] for part in (layer, nn.ReLU())), layers[-1])


def resnet() -> nn.Module:
    from torchvision.models import resnet18

    model = resnet18(num_classes=10)
    model.register_forward_pre_hook(lambda _, inputs: inputs[0].view(-1, 1, 28, 28).expand(-1, 3, -1, -1))
    return model


def add_sleeps(model: nn.Module, seconds: float) -> None:
    layers = [module for module in model.modules() if isinstance(module, nn.Linear)]

    def pause(layer: nn.Module, inputs: object, output: torch.Tensor) -> None:
        time.sleep(seconds / 3 / len(layers))
        output.register_hook(lambda _: time.sleep(2 * seconds / 3 / len(layers)))

    for layer in layers:
        layer.register_forward_hook(pause)


def memory(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def train(
    rank: int, scenario: Scenario, method: str, data: tuple, folder: str, host: str | None, monitor: bool
) -> dict:
    if host:
        hosts.enter(host)
    interface = os.environ["GLOO_SOCKET_IFNAME"] = "eth0" if host else "lo"
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", timedelta(minutes=2), scenario.ranks, rank)
    inputs, labels = (part.tensor_split(scenario.ranks)[rank].clone() for part in data)
    chance = random.Random(rank)
    idle_memory = memory("VmRSS")
    torch.manual_seed(0)
    model = scenario.model()
    if scenario.sleep:
        add_sleeps(model, scenario.sleep)
    model, optimizer = METHODS[method](model, scenario.lr)
    watcher = ConsensusMonitor(optimizer, folder) if monitor else None

    losses, times = [], []
    for step in range(-WARM_UP, scenario.steps):
        if step == 0:
            dist.barrier()
            start, start_cpu, start_bytes = time.perf_counter(), time.process_time(), hosts.bytes_sent(interface)
        rows = (torch.arange(scenario.batch) + step * scenario.batch) % len(labels)
        if scenario.stall and chance.random() < 0.1:
            time.sleep(scenario.stall)
        loss = nn.functional.cross_entropy(model(inputs[rows]), labels[rows])
        loss.backward()
        if optimizer:
            optimizer.step()
            optimizer.zero_grad()
        losses.append(loss.item())
        times.append(time.perf_counter())
    cpu, peak = time.process_time() - start_cpu, memory("VmHWM") - idle_memory
    dist.barrier()
    sent = (hosts.bytes_sent(interface) - start_bytes) / (1 if host else scenario.ranks)
    if watcher:
        watcher.close()
    time.sleep(0.5 if method == "decent-dp" else 0)  # its last exchange is still under way, and it has no way to wait
    dist.barrier()
    return {
        "losses": losses[WARM_UP:],
        "times": np.array(times[WARM_UP:]) - start,
        "cpu": cpu,
        "peak": peak,
        "sent": sent,
    }


def measure(
    scenario: Scenario, method: str, data: tuple, names: list[str] | None = None, monitor: bool = False
) -> dict:
    """Means a step over the ranks, except that times are those of the slowest rank."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["training", "torchvision", "torch.utils.tensorboard"])
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(scenario.ranks, context) as pool:
        jobs = [
            pool.submit(train, rank, scenario, method, data, folder, names and names[rank], monitor)
            for rank in range(scenario.ranks)
        ]
        ranks = [job.result() for job in jobs]
    times = np.max([rank["times"] for rank in ranks], axis=0)
    return {
        "step_ms": 1e3 * times[-1] / scenario.steps,
        "cpu_ms": 1e3 * np.mean([rank["cpu"] for rank in ranks]) / scenario.steps,
        "sent_mb": np.mean([rank["sent"] for rank in ranks]) / scenario.steps / 1e6,
        "peak_mb": np.mean([rank["peak"] for rank in ranks]) / 1e6,
        "times": times.tolist(),
        "losses": np.mean([rank["losses"] for rank in ranks], axis=0).tolist(),
    }


def smoothed(result: dict) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the mean loss over the fifth of the run that ends at each."""
    window = math.ceil(len(result["losses"]) / 5)
    return np.array(result["times"][window - 1 :]), np.convolve(result["losses"], np.ones(window) / window, "valid")
