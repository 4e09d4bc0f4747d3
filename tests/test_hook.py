"""The DDP hook changes when the bytes move, never the result."""

import contextlib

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
    recorded_warnings,
    reference,
    stack,
    train,
    with_hook,
)
from ranks import run
from torch import nn

from torch_gradpush import GradientPush
from torch_gradpush.synchronous import bucket

OPTIONS = {"lr": 0.05, "weight_decay": 0.1, "topology": irregular(3)}


def pushed(optimizer):
    return [item.has_pushed for item in optimizer._node.engine.rule.buckets]


def test_the_push_starts_during_backward_and_writes_no_parameter():
    def work(rank):
        bucket.WIDTH = 5
        model = make_model()
        optimizer = GradientPush(model.parameters(), **OPTIONS)
        ddp = with_hook(model, optimizer, bucket_cap_mb=1e-6)
        before, seen = train(ddp, optimizer, rank, 3), []
        model[0].weight.register_hook(lambda gradient: seen.extend(pushed(optimizer)))
        loss_of(ddp, rank, 3).backward()
        assert seen == [True, False] and pushed(optimizer) == [True, True]
        assert torch.equal(flat(model), before)

    run(3, work)


@pytest.mark.parametrize(
    "settings",
    [{"static_graph": True}, {"find_unused_parameters": True}, {"gradient_as_bucket_view": True}, {"compile": True}],
    ids=str,
)
@pytest.mark.one_case_first
def test_ddp_settings(settings):
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), **OPTIONS)
        compiled = settings.pop("compile", False)
        ddp = with_hook(model, optimizer, bucket_cap_mb=None if compiled else 1e-5, **settings)
        if compiled:
            ddp, optimizer.step = (
                torch.compile(ddp, backend="aot_eager"),
                torch.compile(optimizer.step, backend="eager"),
            )
        with recorded_warnings() as messages:
            train(ddp, optimizer, rank, 8)
        assert len(messages) == ("find_unused_parameters" in settings)
        assert all("find_unused_parameters=True all-reduces" in message for message in messages)
        loss_of(ddp, rank, 0).backward()
        assert all(pushed(optimizer))
        return outcome(model, optimizer)

    assert_same(stack(run(3, work, timeout=120)), reference(3, 8, **OPTIONS))


def clip(model, optimizer, rank, step):
    loss_of(model, rank, step).backward()
    nn.utils.clip_grad_norm_(model.parameters(), 0.3 if step else 1e9)


def clamp_data(model, optimizer, rank, step):
    loss_of(model, rank, step).backward()
    for param in model.parameters():
        param.grad.data.clamp_(-0.01, 0.01)


def accumulate(model, optimizer, rank, step):
    for micro in range(3):
        loss_of(model, rank, 3 * step + micro).backward()


def accumulate_without_sync(model, optimizer, rank, step):
    with getattr(model, "no_sync", contextlib.nullcontext)():
        loss_of(model, rank, 100 + step).backward()
    loss_of(model, rank, step).backward()


def set_lr_late(model, optimizer, rank, step):
    loss_of(model, rank, step).backward()
    optimizer.param_groups[0]["lr"] = 0.1 / (3 + step)


def look_between(model, optimizer, rank, step):
    loss_of(model, rank, step).backward()
    optimizer.consensus_gap()


def drop_a_backward(model, optimizer, rank, step):
    if step in (2, 4):
        loss_of(model, rank, 50).backward()
        optimizer.synchronize() if step == 2 else optimizer.load_state_dict(optimizer.state_dict())
        optimizer.zero_grad()
    loss_of(model, rank, step).backward()


@pytest.mark.parametrize(
    "backward", [clip, clamp_data, accumulate, accumulate_without_sync, set_lr_late, look_between, drop_a_backward]
)
@pytest.mark.one_case_first
def test_the_result_is_the_same_as_without_the_hook(backward):
    def loop(rank, **settings):
        model = make_model()
        optimizer = GradientPush(model.parameters(), **OPTIONS)
        forward = with_hook(model, optimizer, **settings) if settings else model
        for step in range(7):
            optimizer.zero_grad()
            backward(forward, optimizer, rank, step)
            optimizer.step()
        assert optimizer._node.engine.rule.buckets[0].rounds == 7
        return outcome(model, optimizer)

    def work(rank):
        with recorded_warnings() as messages:
            for view in (False, True):
                assert_same(loop(rank, gradient_as_bucket_view=view), loop(rank), 1e-14)
        assert messages == []

    run(3, work)


def test_a_change_first_seen_later_goes_into_the_kept_share_and_warns_once():
    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.1, topology=irregular(3))
        ddp, descended = with_hook(model, optimizer), 0
        with recorded_warnings() as messages:
            for step in range(8):
                optimizer.zero_grad()
                loss_of(ddp, rank, step).backward()
                assert all(pushed(optimizer)) == (step > 0 and (rank != 1 or step <= 3))
                if rank == 1 and step >= 3:
                    model[0].weight.grad.mul_(5)
                descended += 0.1 * model[0].weight.grad.flatten()
                optimizer.step()
        assert len(messages) == (rank == 1)
        return masses(optimizer, model[0].weight)[0] + descended

    assert_same(sum(run(3, work)), 3 * make_model()[0].weight.detach().flatten())


def test_a_batch_may_be_retried_after_a_non_finite_gradient_interrupted_the_early_pushes():
    def work(rank):
        bucket.WIDTH = 5
        model = make_model()
        optimizer = GradientPush(model.parameters(), **OPTIONS)
        ddp = with_hook(model, optimizer)
        train(ddp, optimizer, rank, 3)
        if rank == 1:
            handle = model[0].bias.register_hook(lambda gradient: gradient / 0)
            with pytest.raises(FloatingPointError):
                train(ddp, optimizer, rank, [3])
            assert pushed(optimizer) == [True, False]
            handle.remove()
        train(ddp, optimizer, rank, range(3, 7))
        return outcome(model, optimizer)

    assert_same(stack(run(3, work)), reference(3, 7, **OPTIONS))


def test_channels_last_and_sparse_gradients_under_ddp():
    def loop(rank, hook):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Embedding(9, 4, sparse=True), nn.Conv2d(2, 3, 2)).double()
        model[1].to(memory_format=torch.channels_last)
        optimizer = GradientPush(model.parameters(), **OPTIONS)
        forward = with_hook(model, optimizer, gradient_as_bucket_view=True) if hook else model
        torch.manual_seed(rank)
        for _ in range(5):
            optimizer.zero_grad()
            forward(torch.randint(9, (2, 2, 3))).square().mean().backward()
            optimizer.step()
        return flat(model)

    run(3, lambda rank: assert_same(loop(rank, True), loop(rank, False)))


def test_a_parameter_unused_on_one_rank_under_ddp():
    class Skipping(nn.Module):
        def __init__(self, skip):
            super().__init__()
            self.net, self.shift, self.skip = make_model(), nn.Parameter(torch.ones(2).double()), skip

        def forward(self, inputs):
            return self.net(inputs) + (0 if self.skip else self.shift)

    def loop(rank, hook):
        model = Skipping(skip=rank == 1)
        optimizer = GradientPush(model.parameters(), 0.05, topology=irregular(3))
        train(with_hook(model, optimizer, find_unused_parameters=True) if hook else model, optimizer, rank, 6)
        return flat(model), model.shift.grad

    def work(rank):
        (hooked, gradient), (plain, _) = loop(rank, True), loop(rank, False)
        assert_same(hooked, plain)
        assert bool(gradient.any()) == (rank != 1)

    run(3, work)


def test_two_optimizers_may_share_one_ddp_module():
    def work(rank):
        model = make_model()
        first, second = (GradientPush(model[index].parameters(), **OPTIONS) for index in (0, 2))
        ddp = with_hook(model, first)
        with recorded_warnings() as messages:
            for step in range(6):
                model.zero_grad()
                loss_of(ddp, rank, step).backward()
                second.step()
                first.step()
        assert messages == []
        return flat(model)

    assert_same(torch.stack(run(3, work)), reference(3, 6, **OPTIONS)[0])


def test_local_group_averages_inside_a_host_and_gossips_across():
    def work(rank):
        host = [dist.new_group(ranks) for ranks in ([0, 1], [2, 3], [4, 5])][rank // 2]
        across = [dist.new_group(ranks) for ranks in ([0, 2, 4], [1, 3, 5])][rank % 2]
        ours, theirs = make_model(), make_model()
        optimizer = GradientPush(ours.parameters(), process_group=across, **OPTIONS)
        with recorded_warnings() as messages:
            train(with_hook(ours, optimizer, local_group=host), optimizer, rank, 6)
        assert messages == []
        optimizer = GradientPush(theirs.parameters(), process_group=across, **OPTIONS)
        for step in range(6):
            optimizer.zero_grad()
            (sum(loss_of(theirs, peer, step) for peer in (rank, rank ^ 1)) / 2).backward()
            optimizer.step()
        assert_same(flat(ours), flat(theirs))

    run(6, work)
