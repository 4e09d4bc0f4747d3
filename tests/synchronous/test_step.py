"""The update rule against independent answers."""

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, irregular, make_model, matrix, outcome, reference, simulate, stack, train, with_hook
from ranks import DEVICES, run
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import GradientPush, Simulated, topology
from torch_gradpush.synchronous import bucket
from torch_gradpush.topology.graphs import NAMED, resolve

MODES = [
    {},
    {"delay": 1},
    {"period": 3},
    {"delay": 3, "period": 2},
    {"tracking": True},
    {"tracking": True, "delay": 2},
]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("mode", MODES, ids=str)
def test_both_backends_match_the_dense_reference_with_and_without_the_hook(mode, device):
    options = {"lr": 0.03, "weight_decay": 0.05, "topology": irregular(5), **mode}

    def work(rank):
        bucket.WIDTH = 5  # several messages a step
        results = []
        for hook in (False, True):
            model = make_model().to(device)
            optimizer = GradientPush(model.parameters(), **options)
            train(with_hook(model, optimizer, bucket_cap_mb=1e-5) if hook else model, optimizer, rank, 23)
            results.append(outcome(model, optimizer))
        return results

    expected = reference(5, 23, **options)
    assert (expected[1] - 1).abs().max() > 0.3
    for results in zip(*run(5, work, device=device)):
        assert_same(stack(results), expected)
    assert_same(simulate(5, 23, **options), expected)


@pytest.mark.parametrize("delay", [1, 4])
def test_keeping_a_share_until_it_lands_averages_as_giving_it_up_at_once_does(delay):
    z = torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    mass, travelling = torch.cat([z, torch.ones(5, 1)], dim=1), {}
    optimizer = GradientPush([z], 0, topology=irregular(5), delay=delay, backend=Simulated(5), init_sync=False)
    for step in range(20):
        optimizer.step()
        mass += travelling.pop(step, (0, 0))[1]
        links = (matrix(irregular(5), step, 5) > 0).double().fill_diagonal_(0)
        share = mass / (1 + delay * links.sum(0)[:, None])
        travelling[step + delay] = links.sum(0)[:, None] * share, links @ share
        mass -= travelling[step + delay][0]
        whole = mass + sum(sent for sent, _ in travelling.values())
        assert_same(z, whole[:, :3] / whole[:, 3:])


@pytest.mark.parametrize("n", [1, 2, 3, 6])
@pytest.mark.one_case_first
def test_the_backends_agree_on_every_topology(n):
    graphs = [*NAMED, topology.Exponential(2), topology.RandomPeers(2), topology.Lossy("ring", 0.3)]

    def work(rank):
        results = []
        for graph in graphs:
            model = make_model()
            optimizer = GradientPush(model.parameters(), 0.05, 0.01, topology=graph)
            train(model, optimizer, rank, 8)
            results.append(outcome(model, optimizer))
        return results

    for graph, results in zip(graphs, zip(*run(n, work))):
        options = {"lr": 0.05, "weight_decay": 0.01, "topology": resolve(graph)}
        assert_same(stack(results), simulate(n, 8, **options))
        assert_same(stack(results), reference(n, 8, **options))


def test_complete_equals_ddp():
    def work(rank):
        for settings in ({}, {"momentum": 0.9, "nesterov": True}):
            ours, theirs = make_model(), make_model()
            optimizer = GradientPush(ours.parameters(), 0.1, 0.01, lr_decay=0, topology="complete")
            if settings:
                base = torch.optim.SGD(ours.parameters(), 0.1, weight_decay=0.01, **settings)
                optimizer = GradientPush.wrap(base, topology="complete")
            sgd = torch.optim.SGD(theirs.parameters(), 0.1, weight_decay=0.01, **settings)
            assert_same(train(ours, optimizer, rank, 15), train(DistributedDataParallel(theirs), sgd, rank, 15))

    run(3, work)


def test_groups_have_their_own_period_and_round_count():
    def work(rank):
        fast, slow = (torch.tensor([float(rank)], dtype=torch.float64) for _ in range(2))
        optimizer = GradientPush([{"params": [fast]}, {"params": [slow], "period": 2}], lr=0, init_sync=False)
        history = []
        for _ in range(4):
            optimizer.step()
            history.append((float(fast), float(slow)))
        return history

    assert run(4, work)[1] == [(0.5, 1.0), (1.5, 0.5), (1.5, 0.5), (1.5, 1.5)]


def test_a_step_uses_no_collective():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), lr=0.1)
        ddp = with_hook(model, optimizer)
        train(ddp, optimizer, rank, 3)
        optimizer._node.backend._collective = None
        before = dist.group.WORLD._get_sequence_number_for_group()
        train(ddp, optimizer, rank, 5)
        assert dist.group.WORLD._get_sequence_number_for_group() == before > 0

    run(3, work)


def test_the_profiler_sees_each_phase():
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        simulate(3, 2, lr=0.1, delay=1)
    assert {f"gradpush.{phase}" for phase in ("descend", "push", "wait", "mix")} <= {e.name for e in profile.events()}
