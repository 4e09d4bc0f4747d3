"""Parameters that are frozen, unfrozen, grown or replaced."""

import pytest
import torch
from problem import assert_same, flat, irregular, loss_of, make_model, outcome, train
from ranks import run
from torch import nn

from torch_gradpush import GradientPush, PeerError, load_checkpoint, save_checkpoint

MODES = [{}, {"delay": 2}, {"tracking": True, "delay": 1}, {"wire_bits": 2, "delay": 1}, {"wrap": True, "period": 2}]


def build(params, wrap=False, **options):
    options = {"topology": irregular(3), "timeout": 20} | options
    if wrap:
        return GradientPush.wrap(torch.optim.SGD(params, 0.1), average=True, **options)
    return GradientPush(params, 0.1, **options)


def gossiped(optimizer):
    return sum(bucket.width for bucket in optimizer._node.engine.rule.buckets)


@pytest.mark.second_stage
def test_a_frozen_layer_starts_as_the_first_rank_s_costs_nothing_and_resumes_exactly_around_its_unfreezing(tmp_path):
    def work(rank):
        for mode in MODES:

            def start(seed, mode=mode):
                model = make_model(seed)
                optimizer = build(model.parameters(), **mode)
                if mode.get("delay"):
                    optimizer.connect(model)
                model[0].requires_grad_(False)
                return model, optimizer

            def rest(model, optimizer):
                train(model, optimizer, rank, range(4, 6))
                assert gossiped(optimizer) == 10
                model.requires_grad_(True)
                train(model, optimizer, rank, range(6, 9))
                save_checkpoint(tmp_path / "late", model, optimizer)
                train(model, optimizer, rank, range(9, 12))
                assert gossiped(optimizer) == 26
                return outcome(model, optimizer)

            model, optimizer = start(rank)
            train(model, optimizer, rank, 4)
            assert torch.equal(model[0].weight, make_model(0)[0].weight)
            assert optimizer.push_sum_weight(model[0].weight) == 1
            save_checkpoint(tmp_path / "early", model, optimizer)
            expected = rest(model, optimizer)
            load_checkpoint(tmp_path / "early", *(resumed := start(7)))
            assert_same(rest(*resumed), expected, 0)
            load_checkpoint(tmp_path / "late", *(resumed := start(8)))
            resumed[0].requires_grad_(True)
            train(*resumed, rank, range(9, 12))
            assert_same(outcome(*resumed), expected, 0)

    run(3, work)


def test_toggling_and_gradients_set_by_hand_equal_a_run_with_nothing_frozen():
    def loop(rank, style):
        model = make_model()
        optimizer = build(model.parameters(), topology="exponential", delay=1)
        for step in range(8):
            model.requires_grad_(True).zero_grad()
            loss_of(model, rank, step).backward()
            for layer in (model[2 * (step % 2)], *[model[0]] * (step < 2)):
                layer.zero_grad()
                layer.requires_grad_(style != "toggled")
            if style == "by hand":
                model.requires_grad_(False)
            optimizer.step()
        return flat(model)

    def work(rank):
        expected = loop(rank, "plain")
        assert_same(loop(rank, "toggled"), expected)
        assert_same(loop(rank, "by hand"), expected)

    run(3, work)


def test_at_the_first_step_one_rank_s_gradient_is_enough_and_later_the_ranks_must_unfreeze_together():
    def work(rank):
        params = [nn.Parameter(torch.zeros(2), requires_grad=not index) for index in range(3)]
        optimizer = build(params, topology="complete", timeout=1.5)
        optimizer.connect(None)
        params[1].grad = torch.full((2,), 30.0) if rank == 1 else None
        optimizer.step()
        assert params[1].tolist() == pytest.approx([-1, -1]) and gossiped(optimizer) == 4
        params[2].requires_grad_(rank == 2)
        with pytest.raises(PeerError, match="unfrozen parameter"):
            optimizer.step()

    run(3, work)


def test_growing_or_replacing_a_layer_keeps_z_bar_in_every_mode():
    def work(rank):
        for mode in MODES:
            model = nn.ParameterList([torch.zeros(4, dtype=torch.float64) for _ in range(3)])
            optimizer = build(model.parameters(), **mode)
            for step in range(8):
                if step == 4:
                    model[0].data = torch.cat([model[0].data, torch.ones(2)])
                    model[1] = optimizer.param_groups[0]["params"][1] = nn.Parameter(torch.full((3,), 5.0 + rank))
                for param in model:
                    param.grad = torch.full_like(param, rank)
                optimizer.step()
            optimizer.synchronize()
            expected = [-0.8] * 4 + [0.6] * 2 + [4.6] * 3 + [-0.8] * 4
            assert flat(model).tolist() == pytest.approx(expected, abs=1e-5), mode

    run(3, work)
