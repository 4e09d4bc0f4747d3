"""What existing training loops do, on real ranks."""

import copy

import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_same,
    flat,
    irregular,
    loss_of,
    make_model,
    masses,
    outcome,
    reference,
    stack,
    train,
    with_hook,
)
from ranks import run
from torch.nn.parallel import DistributedDataParallel
from torch.optim import SGD, lr_scheduler

from torch_gradpush import GradientPush
from torch_gradpush.topology import Exponential


@pytest.mark.parametrize("kind", ["one-cycle", "plateau", "built-on-base"])
def test_schedulers_steer_a_wrapped_optimizer_even_after_a_load(kind):
    def loop(rank, gossip):
        model = make_model()
        base = SGD(model.parameters(), 0.1, momentum=0.9)
        scheduler = lr_scheduler.StepLR(base, 2, 0.5) if kind == "built-on-base" else None
        optimizer = GradientPush.wrap(base, topology="complete") if gossip else base
        if kind == "one-cycle":
            scheduler = lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=12)
        elif kind == "plateau":
            scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=1)
        forward = model if gossip else DistributedDataParallel(model)
        for step in range(10):
            train(forward, optimizer, rank, [step])
            scheduler.step(*([1.0] if kind == "plateau" else []))
            if step == 3:
                optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
        assert optimizer.param_groups is base.param_groups and base.param_groups[0]["lr"] != 0.1
        return flat(model)

    run(2, lambda rank: assert_same(loop(rank, True), loop(rank, False)))


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_group_added_mid_run_starts_from_rank_0_with_its_own_weight(wrapped):
    def work(rank):
        old, new = torch.zeros(2, dtype=torch.float64), torch.full((3,), rank + 1.0)
        options = {"topology": irregular(3), "delay": 1}
        optimizer = GradientPush.wrap(SGD([old], 1), **options) if wrapped else GradientPush([old], 1, **options)
        for step in range(7):
            if step == 2:
                optimizer.load_state_dict(optimizer.state_dict())
                optimizer.add_param_group({"params": [new], "lr": 0.5})
            old.grad, new.grad = torch.ones_like(old), torch.ones_like(new)
            optimizer.step()
        return [*masses(optimizer, old)[:2], *masses(optimizer, new, 1)[:2]]

    totals = [float(sum(parts).mean()) for parts in zip(*run(3, work))]
    assert totals == pytest.approx([-21, 3, 3 - 7.5, 3], abs=1e-5)


def test_a_deep_copy_gossips_on_its_own():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(
            model.parameters(), 0.05, topology=irregular(3), delay=1, process_group=dist.group.WORLD
        )
        train(model, optimizer, rank, 4)
        twin_model, twin = copy.deepcopy((model, optimizer))
        for step in range(4, 8):
            assert torch.equal(train(model, optimizer, rank, [step]), train(twin_model, twin, rank, [step]))

    run(3, work)


@pytest.mark.parametrize("wrapped", [False, True])
def test_an_overflow_on_one_rank_skips_its_descent_and_still_gossips(wrapped):
    def loop(rank, scaled, hook, unscale=False):
        model = make_model()
        options = {"topology": irregular(3)}
        optimizer = GradientPush(model.parameters(), 0.05, 0.1, **options)
        if wrapped:
            optimizer = GradientPush.wrap(torch.optim.Adam(model.parameters(), fused=True), **options)
        forward = with_hook(model, optimizer) if hook else model
        scaler = torch.amp.GradScaler("cpu", enabled=scaled)
        for step in range(7):
            optimizer.zero_grad()
            overflow = rank == 1 and step in (0, 3)
            if scaled or not overflow:
                scaler.scale(loss_of(forward, rank, step) * (float("inf") if overflow else 1)).backward()
            if unscale:
                scaler.unscale_(optimizer)
            scaler.step(optimizer)
            scaler.update()
        assert not scaled or scaler.get_scale() == (2**14 if rank == 1 else 2**16)
        return flat(model)

    def work(rank):
        expected = loop(rank, scaled=False, hook=False)
        for hook, unscale in ((False, False), (True, False), (True, True)):
            assert_same(loop(rank, True, hook, unscale), expected)

    run(3, work)


def test_two_optimizers_in_one_process():
    def work(rank):
        models = make_model(), make_model()
        optimizers = [GradientPush(model.parameters(), lr, delay=1) for model, lr in zip(models, (0.1, 0.01))]
        for step in range(6):
            for model, optimizer in zip(models, optimizers):
                train(model, optimizer, rank, [step])
        return [outcome(*pair) for pair in zip(models, optimizers)]

    for lr, results in zip((0.1, 0.01), zip(*run(3, work))):
        assert_same(stack(results), reference(3, 6, Exponential(), lr, delay=1))


def test_disjoint_subgroups_one_of_them_without_rank_0():
    def work(rank):
        members = [[0, 2], [1, 3, 4]]
        group = [dist.new_group(ranks) for ranks in members][rank in members[1]]
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(group.size()), process_group=group)
        train(model, optimizer, group.rank(), 8)
        assert optimizer.consensus_gap() > 0
        return outcome(model, optimizer)

    results = run(5, work)
    assert_same(stack([results[0], results[2]]), reference(2, 8, irregular(2), 0.05))
    assert_same(stack([results[1], *results[3:]]), reference(3, 8, irregular(3), 0.05))
