"""Costs that need no second process: Python overhead, peer selection and the simulated backend."""

import argparse
import multiprocessing
import re
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torch_gradpush import GradientPush
from torch_gradpush.numerics import quantizer
from torch_gradpush.pairwise.device import Device
from torch_gradpush.pairwise.layout import Chunk, Layout
from torch_gradpush.pairwise.protocol.arithmetic import Encoded, Encoding, Pairing, encode, mix, signals_of
from torch_gradpush.pairwise.protocol.chunk_cycle import LARGEST_CHUNK
from torch_gradpush.pairwise.protocol.reference import Reference
from torch_gradpush.paper import benchmark
from torch_gradpush.topology.graphs import resolve
from torch_gradpush.topology.inspection import neighbours


def best(action: Callable[[], object], number: int = 1) -> float:
    return min(timeit.repeat(action, number=number, repeat=5)) / number


def memory(field: str) -> int:
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def coding() -> Iterator[str]:
    values, signs = torch.randn(1, 10**6), quantizer.random_signs("", quantizer.BLOCK)
    for bits in (2, 4, 8):
        codec = quantizer.Quantizer(bits, 10**6, values.device)
        encode = best(partial(codec.encode, values, signs), 20)
        decode = best(partial(codec.decode, codec.encode(values, signs), signs, values.dtype), 20)
        yield f"A million elements at {bits} bits: {1e3 * encode:.1f} ms to encode and {1e3 * decode:.1f} ms to decode"


def exchanging() -> Iterator[str]:
    """Time what the answering end computes: the checksum, quantizing, the signals, dequantizing and the reference."""
    layout, device = Layout([LARGEST_CHUNK]), Device(torch.device("cpu"), torch.float32)
    z, reference = torch.randn(LARGEST_CHUNK // quantizer.BLOCK, quantizer.BLOCK), Reference(layout, torch.float32)

    def encoded(bits: int, values: torch.Tensor, request: bytes) -> tuple[Pairing, Encoded]:
        chunk, lengths, encoding = Chunk(0, layout.width), layout.sizes, Encoding(z.dtype, bits)
        pairing = Pairing(chunk, lengths, encoding, 0, reference if bits < 8 else None, request)
        fields = encode([pairing], device.rows(layout.width).copy_(values), layout, device)
        return pairing, Encoded(*(field.numpy() for field in fields))

    def exchange(bits: int, theirs: bytes) -> None:
        pairing, result = encoded(bits, z, theirs)
        pairing.answer, pairing.weights = result.payload.tobytes(), signals_of(pairing, result)[0] / -510
        mix([pairing], device)

    for bits in (2, 4, 8):
        theirs = encoded(bits, torch.randn_like(z), b"")[1].payload.tobytes()
        milliseconds = 1e3 * best(partial(exchange, bits, theirs), 40) * 1e6 / z.numel()
        yield f"An asynchronous exchange of a million elements at {bits} bits: {milliseconds:.1f} ms at each end"


def small_tensors() -> Iterator[str]:
    def step_of(kind: type, count: int, size: int) -> Callable[[], object]:
        params = [torch.zeros(size) for _ in range(count)]
        for param in params:
            param.grad = torch.ones(size)
        return kind(params, lr=0.1, weight_decay=0.01).step

    steps = step_of(torch.optim.SGD, 1000, 256), step_of(GradientPush, 1000, 256), step_of(GradientPush, 1, 256_000)
    rounds = [[1e3 * best(step, 10) for step in steps] for _ in range(40)]  # in turns, as the machine's speed drifts
    sgd, ours, whole = map(min, zip(*rounds))
    yield f"A step on 1,000 tensors of 256 elements: {ours:.2f} ms, {ours / sgd:.2f} times SGD's {sgd:.2f} ms"
    yield f"A step on as many in one tensor: {whole:.2f} ms, so the many cost {ours / whole:.1f} times as much"


def peer_selection() -> Iterator[str]:
    for name in ("exponential", "ring", "random", "cycle-plus-random"):
        graph = resolve(name)
        small, large = (1e6 * best(lambda n=n, g=graph: neighbours(g, 7, n, 1), 200) for n in (16, 10_000))
        yield f"Finding a rank's peers on {name}: {small:.1f} us among 16, {large:.1f} us among 10,000"


def numpy_figure(runs: int = 25, n: int = 1000, steps: int = 200) -> float:
    """The paper's Figure 1 as a plain NumPy loop. Returns the final mean ln error."""
    random, nodes, errors = np.random.default_rng(0), np.arange(n), np.zeros(steps)
    for _ in range(runs):
        p = 1 - random.random(n)
        u = random.standard_normal(n) / np.sqrt(p)
        optimum, rate = p @ u / p.sum(), 2 * n / p.sum()
        x, y, z_hat = random.standard_normal(n), np.ones(n), np.zeros(n)
        for k in range(1, steps + 1):
            x = x - rate / k * 2 * p * (x / y - u)
            dst = (nodes + random.integers(1, n, n)) % n
            x, y = ((v + np.roll(v, 1) + np.bincount(dst, v, n)) / 3 for v in (x, y))
            z_hat += 2 / (k + 1) * (x / y - z_hat)
            errors[k - 1] += np.log(np.abs(z_hat - optimum)).mean() / runs
    return errors[-1]


def one_large_run(nodes: int) -> tuple[float, float]:
    before, start = memory("VmRSS"), time.perf_counter()
    benchmark.run(benchmark.Settings("cycle-plus-random", nodes=nodes, runs=1))
    return time.perf_counter() - start, (memory("VmHWM") - before) / 1e6


def simulation() -> Iterator[str]:
    plain, ours = best(numpy_figure), best(lambda: benchmark.run(benchmark.Settings("cycle-plus-random")))
    yield f"Figure 1 simulated: {ours:.2f} s, {ours / plain:.1f} times a NumPy bincount loop's {plain:.2f} s"
    for nodes in (10**4, 10**5, 10**6):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, megabytes = pool.submit(one_large_run, nodes).result()
        yield f"200 steps on {nodes:,} simulated nodes: {seconds:.2f} s, {megabytes:.0f} MB beyond the import"


def report(args: argparse.Namespace) -> str:
    parts = (small_tensors, coding, exchanging, peer_selection, simulation)
    return "\n".join(f"- {line}" for part in parts for line in part())
