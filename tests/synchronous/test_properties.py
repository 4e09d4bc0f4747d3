"""Seeded properties over arbitrary graphs and over combinations of the options."""

import copy
import itertools
import random

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from problem import (
    assert_same,
    irregular,
    make_model,
    masses,
    outcome,
    simulate,
    stack,
    train,
    with_hook,
)
from ranks import run

from torch_gradpush import (
    ConsensusMonitor,
    GradientPush,
    Simulated,
    load_checkpoint,
    save_checkpoint,
)
from torch_gradpush.topology import (
    Lossy,
    Schedule,
)


@st.composite
def digraphs(draw):
    n = draw(st.integers(1, 7))
    edge = st.tuples(st.integers(0, n - 1), st.integers(0, n - 1))
    graphs = draw(st.lists(st.lists(edge, max_size=15), max_size=5))
    return n, Schedule([*graphs, [], [(i, (i + 1) % n) for i in range(n)]])


@given(
    digraphs(),
    st.integers(0, 4),
    st.integers(1, 3),
    st.sampled_from([None, torch.bfloat16, torch.float16]),
    st.booleans(),
    st.sampled_from([1, 9]),
    st.sampled_from([None, None, 2, 4, 8]),
)
def test_only_the_descent_changes_the_sums(graph, delay, period, wire_dtype, tracking, width, wire_bits):
    n, schedule = graph
    generator = torch.Generator().manual_seed(n)
    z = torch.randn(n, width, dtype=torch.float64, generator=generator)
    options = {"delay": delay, "period": period, "wire_dtype": wire_dtype, "tracking": tracking, "wire_bits": wire_bits}
    optimizer = GradientPush([z], 0.01, topology=schedule, backend=Simulated(n), init_sync=False, **options)
    expected = z.sum(0)
    for _ in range(12):
        z.grad = torch.randn(n, width, dtype=torch.float64, generator=generator)
        expected -= 0.01 * z.grad.sum(0)
        optimizer.step()
        x, y, s = masses(optimizer, z)
        assert_same(x, expected)
        assert float(y) == pytest.approx(n, abs=1e-12)
        if tracking:
            assert_same(s, z.grad.sum(0))


def combinations(count):
    choices = {
        "topology": ["exponential", irregular(3), Lossy("complete", 0.4)],
        "delay": [0, 1, 3],
        "period": [1, 2],
        "wire_dtype": [None, torch.bfloat16, torch.float16],
        "wire_bits": [None, None, 2, 8],
        "local_step": ["plain", "tracking", "wrapped"],
        "on_peer_failure": ["raise", "continue"],
        "hook": [False, True],
    }
    everything = [dict(zip(choices, values)) for values in itertools.product(*choices.values())]
    return random.Random(0).sample(everything, count)


@pytest.mark.parametrize("part", range(4))
@pytest.mark.one_case_first
def test_options_compose(part, tmp_path):
    """Conservation, agreement of the backends, and a resume that is identical to the bit, in two ways."""
    cases = combinations(32)[part::4]

    def work(rank):
        return [check(rank, tmp_path / str(index), **case) for index, case in enumerate(cases)]

    for case, results in zip(cases, zip(*run(3, work, timeout=150))):
        outcomes, weights = zip(*results)
        assert float(sum(weights)) == pytest.approx(3, abs=1e-12), case
        shared = {key: case[key] for key in ("topology", "delay", "period", "wire_dtype", "wire_bits", "local_step")}
        assert_same(stack(outcomes), simulate(3, 11, make_optimizer, **shared), 1e-6 if case["wire_bits"] else 1e-10)


def make_optimizer(params, local_step, **options):
    if local_step == "wrapped":
        return GradientPush.wrap(torch.optim.Adam(params, 0.02), average=True, **options)
    return GradientPush(params, 0.02, 0.1, tracking=local_step == "tracking", **options)


def check(rank, folder, hook, **options):
    def build(seed):
        model = make_model(seed)
        optimizer = make_optimizer(model.parameters(), **options)
        return with_hook(model, optimizer) if hook else model, optimizer

    model, optimizer = build(0)
    with ConsensusMonitor(optimizer, folder / "log", every=2):
        train(model, optimizer, rank, 5)
    save_checkpoint(folder, model, optimizer)
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    train(model, optimizer, rank, range(5, 11))

    for through_files in (True, False):
        resumed_model, resumed = build(1)
        if through_files:
            load_checkpoint(folder, resumed_model, resumed)
        else:
            resumed.load_state_dict(saved[1])
            resumed_model.load_state_dict(saved[0])
        train(resumed_model, resumed, rank, range(5, 11))
        assert_same(outcome(resumed_model, resumed), outcome(model, optimizer), 0)
    return outcome(model, optimizer), masses(optimizer, next(model.parameters()))[1]
