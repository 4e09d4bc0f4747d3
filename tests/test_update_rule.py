"""The update rule against independent answers."""

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    flat,
    gradients,
    irregular,
    make_model,
    outcome,
    reference,
    simulate,
    stack,
    train,
    with_hook,
)
from ranks import run
from torch.nn.parallel import DistributedDataParallel

from torch_gradpush import GradientPush, Simulated, bundle, topology
from torch_gradpush.backends import distributed

MODES = [{}, {"delay": 1}, {"period": 3}, {"delay": 1, "period": 2}, {"tracking": True}, {"tracking": True, "delay": 1}]


@pytest.mark.parametrize("mode", MODES, ids=str)
def test_both_backends_match_the_dense_reference_with_and_without_the_hook(mode):
    options = {"lr": 0.03, "weight_decay": 0.05, "topology": irregular(5), **mode}

    def work(rank):
        bundle._WIDTH = 5  # several messages a step
        results = []
        for hook in (False, True):
            model = make_model()
            optimizer = GradientPush(model.parameters(), **options)
            train(with_hook(model, optimizer, bucket_cap_mb=1e-5) if hook else model, optimizer, rank, 23)
            results.append(outcome(model, optimizer))
        return results

    expected = reference(5, 23, **options)
    assert (expected[1] - 1).abs().max() > 0.3
    for results in zip(*run(5, work)):
        assert_same(stack(results), expected)
    assert_same(simulate(5, 23, **options), expected)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_the_backends_agree_on_every_topology(n):
    graphs = [*topology._NAMED, topology.Exponential(2), topology.RandomPeers(2), topology.Lossy("ring", 0.3)]

    def work(rank):
        results = []
        for graph in graphs:
            model = make_model()
            optimizer = GradientPush(model.parameters(), 0.05, 0.01, topology=graph)
            train(model, optimizer, rank, 8)
            results.append(outcome(model, optimizer))
        return results

    for graph, results in zip(graphs, zip(*run(n, work))):
        options = {"lr": 0.05, "weight_decay": 0.01, "topology": topology._resolve(graph)}
        assert_same(stack(results), simulate(n, 8, **options))
        assert_same(stack(results), reference(n, 8, **options))


@pytest.mark.parametrize("delay", [0, 1])
def test_the_order_of_posting_used_for_nccl_works_when_every_wait_blocks(delay):
    options = {"lr": 0.05, "topology": topology.Lossy("complete", 0.5), "delay": delay}

    def work(rank):
        distributed.uses_nccl = lambda group, device: True
        bundle._WIDTH = 5
        model = make_model()
        optimizer = GradientPush(model.parameters(), **options)
        train(model, optimizer, rank, 12)
        assert isinstance(optimizer._node.backend._transfers[torch.device("cpu")], distributed.OrderedTransfers)
        return outcome(model, optimizer)

    assert_same(stack(run(5, work)), reference(5, 12, **options))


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


@pytest.mark.parametrize(
    ("options", "decay"), [({}, 0.2 * 0.1 / 4), ({"lr_decay": 1}, 1), ({"strong_convexity": 3}, 0.2 * 3 / 4)]
)
def test_one_process_equals_sgd_under_the_same_schedule(options, decay):
    ours, theirs = make_model(), make_model()
    sgd = torch.optim.SGD(theirs.parameters(), 0.2, weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.LambdaLR(sgd, lambda done: 1 / (1 + decay * done))
    sgd.register_step_post_hook(lambda *_: schedule.step())
    optimizer = GradientPush(ours.parameters(), 0.2, 0.1, **options)
    assert_same(train(ours, optimizer, 0, 30), train(theirs, sgd, 0, 30), 1e-14)
    assert optimizer.param_groups[0]["lr"] == 0.2


@pytest.mark.parametrize("weight_decay", [0, 0.1])
def test_large_tensors_equal_sgd_too(weight_decay):
    ours, theirs = (torch.linspace(-1, 1, 50_000).view(100, -1).T for _ in range(2))
    optimizers = GradientPush([ours], 0.2, weight_decay, lr_decay=0), torch.optim.SGD([theirs], 0.2, 0, 0, weight_decay)
    for step in range(4):
        for param, optimizer in zip((ours, theirs), optimizers):
            param.grad = None if step == 2 else param.cos()
            optimizer.step()
    assert_same(ours, theirs, 1e-6)


def test_mu_is_the_largest_weight_decay_averaged_over_the_ranks():
    def work(rank):
        decayed, plain = (torch.zeros((), dtype=torch.float64) for _ in range(2))
        optimizer = GradientPush([{"params": [decayed], "weight_decay": 2.0 + 4 * rank}, {"params": [plain]}], lr=1.0)
        for _ in range(3):
            plain.grad = torch.ones_like(plain)
            optimizer.step()
        return float(plain)

    assert run(2, work) == pytest.approx([-(1 + 1 / 2 + 1 / 3)] * 2)  # mu = 4, so alpha = 1 / k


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


def test_a_wrapped_update_is_added_to_x():
    velocity = torch.zeros(5, 26, dtype=torch.float64)
    expected = reference(5, 20, irregular(5), 0, update=lambda z, g: -0.02 * velocity.mul_(0.8).add_(g))

    def work(rank):
        model = make_model()
        optimizer = GradientPush.wrap(
            torch.optim.SGD(model.parameters(), 0.02, 0.8), topology=irregular(5), average=True
        )
        train(model, optimizer, rank, 20)
        return outcome(model, optimizer)

    assert_same(stack(run(5, work)), expected)


def test_init_sync_copies_rank_0_once():
    def work(rank):
        model = make_model(seed=rank)
        optimizer = GradientPush(model.parameters(), lr=0.1, period=100)
        optimizer.load_state_dict(optimizer.state_dict())  # as Accelerate does: the run is still fresh
        optimizer.step()
        assert torch.equal(flat(model), flat(make_model(seed=0)))
        own = train(model, optimizer, rank, 1)
        resumed = GradientPush(model.parameters(), lr=0.1, period=100)
        resumed.load_state_dict(optimizer.state_dict())
        resumed.zero_grad()
        resumed.step()
        assert torch.equal(flat(model), own)

    run(3, work)


@pytest.mark.parametrize("delay", [0, 2])
def test_gap_and_synchronize_use_the_weighted_mean(delay):
    start = torch.randn(4, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def work(rank):
        z = start[rank].clone()
        optimizer = GradientPush([z], lr=0, topology=irregular(4), init_sync=False, delay=delay)
        for _ in range(4):
            optimizer.step()
        before, gap = z.clone(), optimizer.consensus_gap()
        optimizer.synchronize()
        assert_same(z, start.mean(0), 1e-14)
        assert optimizer.push_sum_weight(z) == 1 and optimizer.consensus_gap() < 1e-14
        return before, gap

    befores, gaps = zip(*run(4, work))
    assert gaps == pytest.approx([float((torch.stack(befores) - start.mean(0)).norm(dim=1).max())] * 4, abs=1e-12)


def test_a_step_uses_no_collective():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), lr=0.1)
        ddp = with_hook(model, optimizer)
        train(ddp, optimizer, rank, 3)
        optimizer._node.backend._collectives = None
        before = dist.group.WORLD._get_sequence_number_for_group()
        train(ddp, optimizer, rank, 5)
        assert dist.group.WORLD._get_sequence_number_for_group() == before > 0

    run(3, work)


def quadratic_error(steps, make_optimizer):
    """The distance from the closed-form optimum of sum p_i (z - u_i)^2 / 2, after each step."""
    p, u = torch.tensor([[1.0, 0.2, 0.7, 1.5, 0.5], [-4.0, 3.0, 1.0, 6.0, -2.0]], dtype=torch.float64)
    z = torch.zeros(5, dtype=torch.float64)
    optimizer = make_optimizer(z, topology=irregular(5), backend=Simulated(5))
    errors = []
    for _ in range(steps):
        z.grad = p * (z - u)
        optimizer.step()
        errors.append(float((z - p @ u / p.sum()).abs().max()))
    return errors


def test_tracking_converges_geometrically_where_plain_gradient_push_stalls():
    plain = quadratic_error(1200, lambda z, **options: GradientPush([z], lr=0.03, **options))
    tracked = quadratic_error(1200, lambda z, **options: GradientPush([z], lr=0.03, tracking=True, **options))
    assert min(plain[600:]) > 0.05
    assert tracked[-1] < 1e-10
    assert all(tracked[step + 200] < tracked[step] / 50 for step in (100, 300, 500, 700))


def test_a_wrapped_optimizer_finds_the_unbiased_optimum_on_an_irregular_graph():
    errors = quadratic_error(4000, lambda z, **options: GradientPush.wrap(torch.optim.SGD([z], 1e-3, 0.6), **options))
    assert errors[-1] < 0.05


@pytest.mark.parametrize("graph", ["exponential", "complete"])
def test_a_long_delay_does_not_shrink_the_weights_geometrically(graph):
    z = flat(make_model()).repeat(4, 1)
    optimizer = GradientPush([z], lr=0.05, delay=8, topology=graph, backend=Simulated(4))
    degree = 1 if graph == "exponential" else 3
    for step in range(40):
        z.grad = gradients(z, step)
        optimizer.step()
        assert optimizer.push_sum_weight(z).min() >= 1 / (1 + 8 * degree) - 1e-12
        if step == 20:
            optimizer.synchronize()
    assert z.abs().max() < 2
