"""The default stepsize reaches the optimum, and is the same on all ranks."""

import pytest
import torch
from problem import assert_same, irregular
from ranks import run
from torch import nn
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from torch_gradpush import GradientPush, Simulated, load_checkpoint, save_checkpoint
from torch_gradpush.optimizer import node_of


def stepsizes_taken(optimizer):
    """Each group's stepsize, from a step at zero with a gradient of one."""
    params = [group["params"][0] for group in optimizer.param_groups]
    for param in params:
        param.zero_().grad = torch.ones_like(param)
    optimizer.step()
    return [-param.item() for param in params]


def groups(*options):
    return [{"params": [torch.zeros(1, dtype=torch.float64)], **own} for own in options]


def test_each_group_decays_by_its_own_penalty_and_from_when_it_was_added():
    own = groups({"weight_decay": 2}, {"weight_decay": 0.1}, {}, {"strong_convexity": 4})
    optimizer = GradientPush(own, 0.5)
    for _ in range(10):
        stepsizes_taken(optimizer)
    optimizer.add_param_group(*groups({"weight_decay": 2}))
    stepsizes_taken(optimizer)
    expected = [0.5 / (1 + 0.5 * mu / 4 * steps) for mu, steps in [(2, 11), (0.1, 11), (0, 11), (4, 11), (2, 1)]]
    assert stepsizes_taken(optimizer) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["warm-up and cut", "plateau", "by hand"])
def test_a_change_of_the_lr_multiplies_the_stepsize(kind):
    plain, scheduled = (GradientPush(groups({}), 0.5, 1.0) for _ in range(2))
    factors = [0.0, 0.5, 1, 1, 0.1, 0.1, 3] if kind != "plateau" else [1, 1, 0.1, 0.01]
    factors = [1, *factors] if kind == "by hand" else factors
    scheduler = LambdaLR(scheduled, [*factors, 0].__getitem__) if kind == "warm-up and cut" else None
    plateau = ReduceLROnPlateau(scheduled, patience=0)
    for factor in factors:
        if kind == "by hand":
            scheduled.param_groups[0]["lr"] = 0.5 * factor
        assert stepsizes_taken(scheduled)[0] == pytest.approx(factor * stepsizes_taken(plain)[0])
        if scheduler:
            scheduler.step()
        elif kind == "plateau":
            plateau.step(1.0)


@pytest.mark.parametrize("path", [[1, 0.1, 0.01], [0, 0.01, 1], [1 - k / 10 for k in range(8)]], ids=str)
def test_each_fit_of_a_penalty_path_reaches_its_optimum_and_so_does_z_hat(path):
    curvatures, targets = torch.tensor([1, 0.3, 0.1]), torch.arange(12.0).view(4, 3)
    z = torch.zeros(4, 3)
    optimizer = GradientPush([z], 0.5, path[0], backend=Simulated(4), topology="complete")
    for decay in path:
        optimizer.param_groups[0]["weight_decay"] = decay
        for _ in range(300):
            z.grad = curvatures * (z - targets)
            optimizer.step()
        with optimizer.averaged():
            optimum = (curvatures * targets.mean(0) / (curvatures + decay)).expand(4, 3)
            torch.testing.assert_close(z, optimum, rtol=0.015, atol=0)


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.parametrize("changes", [{0: 0.01}, {0: 0.3, 1: 0.1, 2: 0.2}, {}], ids=str)
@pytest.mark.one_case_first
def test_ranks_with_penalties_of_their_own_take_one_stepsize(changes, period):
    def work(rank):
        optimizer = GradientPush(groups({"weight_decay": rank}, {"weight_decay": 1}), 0.5, period=period)
        for step in optimizer.job_steps(200, every=1):
            if step == 20 and rank in changes:
                optimizer.param_groups[0]["weight_decay"] = changes[rank]
            torch.distributed.barrier()
            optimizer.step()
        return [node_of(optimizer).groups.stepsize(index, 200) for index in range(2)]

    mu, steps = (min(changes.values()), 180) if changes else (1, 199)
    assert run(3, work) == [pytest.approx([0.5 / (1 + 0.5 * each / 4 * steps) for each in (mu, 1)])] * 3


def heads_after(rank, uses, steps=300, folder=None, wrapped=False, **options):
    """Head ``i`` has the loss ``(w - i - 1)^2 / 2`` in the steps in which ``uses(step)`` lists it."""
    heads = nn.ParameterList([torch.ones(1, dtype=torch.float64) for _ in range(5)])
    if wrapped:
        optimizer = GradientPush.wrap(torch.optim.SGD(heads.parameters(), 0.01, 0.5, weight_decay=0.5), **options)
    else:
        optimizer = GradientPush(heads.parameters(), 0.2, 0.5, **options)
    if folder and folder.exists():
        load_checkpoint(folder, heads, optimizer)
    for step in optimizer.job_steps(steps, every=1):
        optimizer.zero_grad()
        sum((heads[index] - index - 1).square().sum() / 2 for index in uses(step)).backward()
        optimizer.step()
        assert [index for index, head in enumerate(heads) if head.grad is not None] == sorted(uses(step))
        if options.get("period") == "auto":
            torch.distributed.barrier()
    if folder:
        save_checkpoint(folder, heads, optimizer)
    optimizer.synchronize()
    return torch.cat([*heads]).detach()


@pytest.mark.parametrize(
    "options", [{}, {"tracking": True}, {"period": "auto"}, {"topology": irregular(3)}, {"wrapped": True}], ids=str
)
@pytest.mark.parametrize("first_step", [1, 20])
@pytest.mark.one_case_first
def test_a_head_that_only_some_ranks_train_has_its_whole_penalty_and_one_that_none_trains_stays(first_step, options):
    def work(rank):
        return heads_after(rank, lambda step: [rank, 3] if step >= first_step else [3], 600, **options)

    optimum = torch.tensor([1 / 2.5, 2 / 2.5, 3 / 2.5, 4 / 1.5, 1], dtype=torch.float64)
    heads = run(3, work)[0]
    torch.testing.assert_close(heads, optimum, rtol=0.05, atol=0)
    assert heads[4] == 1


def test_heads_that_all_ranks_skip_together_are_left_alone_as_by_sgd():
    def uses(step):
        return [step % 2, 2] if step < 30 else [3]

    assert_same(run(3, lambda rank: heads_after(rank, uses, 60))[0], heads_after(0, uses, 60))


def test_a_resume_keeps_the_initial_lr_the_restart_and_the_partly_used_parameters(tmp_path):
    def work(rank):
        whole = heads_after(rank, lambda _: [rank], 20)
        heads_after(rank, lambda _: [rank], 10, tmp_path / "saved")
        assert_same(heads_after(rank, lambda _: [rank], 20, tmp_path / "saved"), whole, 0)

    run(3, work)
    optimizer, resumed = (GradientPush(groups({}, {"weight_decay": 3}), lr, 1.0) for lr in (0.5, 9))
    for change in [{}, {"lr": 0.05}, {"weight_decay": 2}, {}, {"weight_decay": 0.5}]:
        stepsizes_taken(optimizer)
        optimizer.param_groups[0].update(change)
        resumed.load_state_dict(optimizer.state_dict())
        assert stepsizes_taken(resumed) == stepsizes_taken(optimizer)


def test_steps_that_are_renumbered_to_before_a_change_of_the_penalty_start_at_the_lr():
    optimizer = GradientPush(groups({}), 0.5, 1.0)
    for step in range(4):
        optimizer.param_groups[0]["weight_decay"] = step
        optimizer.step()
    assert [stepsizes_taken(optimizer)[0] for _ in optimizer.job_steps(4, start=2)] == [0.5, 0.5 / (1 + 0.5 * 3 / 4)]
