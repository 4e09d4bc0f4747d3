"""Habits of ordinary training loops: restoring weights, resuming, leaving early and rolling back."""

import copy
import itertools
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, asynchronous, flat, make_model, recorded_warnings, train
from ranks import run
from torch import nn

from torch_gradpush import GradientPush, load_checkpoint, save_checkpoint


def train_at_own_pace(model, optimizer, rank, steps, slow=0.01):
    for step in range(steps) if isinstance(steps, int) else steps:
        time.sleep(slow if rank == 2 else 0.001)
        train(model, optimizer, rank, [step])


@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.second_stage
def test_ranks_that_each_take_50_steps_have_taken_50(wrapped):
    def work(rank):
        model = make_model()
        optimizer = asynchronous(model.parameters(), wrapped, wire_bits=2, timeout=1.5)
        optimizer.connect(model)
        train_at_own_pace(model, optimizer, rank, 50)
        first = optimizer.connect(None)
        train_at_own_pace(model, optimizer, rank, (10, 30, 20)[rank], slow=0.1)
        dist.all_reduce(torch.zeros(1))  # the fast ranks wait here for longer than the timeout
        return first, optimizer.connect(None)

    assert run(3, work) == [(50, 80)] * 3


@pytest.mark.parametrize("restored", ["everything", "the last layer"])
@pytest.mark.one_case_first
def test_weights_that_every_rank_has_restored_survive_the_exchanges_under_way(restored):
    def work(rank):
        model = make_model()
        optimizer = asynchronous(model.parameters(), True, 0.1, wire_bits=2)
        optimizer.connect(model)
        part = model if restored == "everything" else model[2]
        best = copy.deepcopy(part.state_dict())
        for collective in (optimizer.synchronize, optimizer.consensus_gap):
            train_at_own_pace(model, optimizer, rank, 30)
            part.load_state_dict(best)
            collective()
            assert_same(part.state_dict(), best, 0)

    run(3, work)


@pytest.mark.parametrize("period", [1, "auto"])
def test_connect_warns_when_it_leaves_different_weights_on_trained_ranks(period):
    def work(rank):
        model = make_model()
        optimizer = GradientPush.wrap(torch.optim.AdamW(model.parameters()), period=period)
        train(model, optimizer, rank, 5)
        unsynchronized = copy.deepcopy(optimizer.state_dict())
        optimizer.synchronize(model)
        state, counts = copy.deepcopy(optimizer.state_dict()), []
        for loaded, changed in ((None, False), (None, True), (state, True), (unsynchronized, True)):
            if loaded:
                optimizer.load_state_dict(loaded)
            model[0].bias.data += changed * (rank == 0)
            with recorded_warnings() as messages:
                optimizer.connect(model)
            counts.append(sum("synchronize(model)" in message for message in messages))
        return counts

    assert run(3, work) == [[0, 1, 1, 0]] * 3  # the last is a resume of each rank's own state


@pytest.mark.parametrize("period", [1, "auto"])
def test_the_count_goes_on_from_a_state_that_was_loaded_into_the_base_or_from_start(period):
    def work(rank):
        def numbers(optimizer, total, **options):
            seen = []
            for step in optimizer.job_steps(total, every=1, **options):
                train(model, optimizer, rank, [step])
                seen.append(step)
            optimizer.synchronize()
            return seen

        def new_base():
            return torch.optim.AdamW(model.parameters())

        model = make_model()
        with recorded_warnings() as messages:
            numbers(optimizer := GradientPush.wrap(new_base(), period=period), 5)
            state = copy.deepcopy(optimizer.state_dict())
            (base := new_base()).load_state_dict(copy.deepcopy(state))
            assert numbers(GradientPush.wrap(base, period=1 if period == "auto" else "auto"), 7) == [6, 7]
            assert int(base.state[model[0].weight]["step"]) == 7
            optimizer = GradientPush.wrap(base := new_base(), period=period)
            base.load_state_dict(state)
            assert numbers(optimizer, 7) == [6, 7]
            optimizer = GradientPush.wrap(new_base(), period=period)
            optimizer.connect(model)
            assert numbers(optimizer, 42, start=40) == [41, 42] and optimizer.connect(None) == 42
            assert numbers(optimizer, 12, start=10) == [11, 12] and optimizer.connect(None) == 12
        assert messages == []

    run(3, work)


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.one_case_first
def test_an_endless_loader_and_a_rollback_in_mid_run(period, tmp_path):
    def work(rank):
        model = make_model()
        optimizer = GradientPush.wrap(torch.optim.AdamW(model.parameters(), 0.01), period=period)
        scheduler, seen = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.99), []
        optimizer.connect(model)
        for step, batch in zip(optimizer.job_steps(40, 10, scheduler), itertools.cycle(range(3 + rank))):
            assert optimizer.param_groups[0]["lr"] == pytest.approx(0.01 * 0.99 ** (step - 1))
            train_at_own_pace(model, optimizer, rank, [batch])
            seen.append(step)
            if step == 10:
                save_checkpoint(tmp_path, model, optimizer)
                saved = flat(model)
            if step == 20 and rank == 1:
                model[0].weight.data += 100  # a spike
            if step == 30:
                load_checkpoint(tmp_path, model, optimizer)
                assert_same(flat(model), saved, 0)
        optimizer.synchronize()
        assert seen == sorted(set(seen)) and seen[-1] == 40 and (flat(model) - saved).abs().max() < 0.3

    run(3, work)


def test_no_way_of_leaving_or_nesting_job_steps_and_join_hangs():
    def work(rank):
        model, other_model = make_model(), make_model()
        optimizer = asynchronous(model.parameters(), True, timeout=5)
        synchronous = GradientPush(other_model.parameters(), 0.01, timeout=5)
        optimizer.connect(model)
        synchronous.connect(other_model)

        def loop(total, limit=None):
            train_at_own_pace(model, optimizer, rank, itertools.islice(optimizer.job_steps(total), limit))

        loop(20, limit=3 if rank == 0 else None)  # one rank breaks out, and goes to a collective
        optimizer.synchronize()
        loop(40, limit=3 if rank == 2 else None)  # one rank breaks out, and goes to the user's own collective
        dist.barrier()
        with optimizer.join():
            loop(60, limit=(None, 0, 4)[rank])
        with optimizer.join():
            for _ in range(rank):
                with optimizer.join():
                    train_at_own_pace(model, optimizer, rank, 2)
        with synchronous.join(), optimizer.join():
            for step in range(2 + 3 * rank):
                train(model, optimizer, rank, [step])
                train(other_model, synchronous, rank, [step])
        with pytest.raises(StopIteration), optimizer.join():
            next(iter(()))
        optimizer.synchronize()
        return optimizer.connect(None), flat(model)

    first, *others = run(3, work)
    assert first[0] == 60 + 4 + 8
    assert_same(others, [first] * 2, 0)


def test_a_slow_rank_s_stale_batchnorm_statistics_weigh_little(tmp_path):
    def work(rank):
        model = nn.Sequential(nn.BatchNorm1d(1, momentum=1.0))
        optimizer = asynchronous(model.parameters(), True)
        optimizer.connect(model)

        def steps(counts):
            for _ in range(counts[rank]):
                model(torch.tensor([[rank - 1.0], [rank + 1.0]]))
                optimizer.step()

        steps((30, 40, 1))
        save_checkpoint(tmp_path, model, optimizer)
        load_checkpoint(tmp_path, merged := copy.deepcopy(model))
        means = [merged[0].running_mean.item()]
        for counts in ((0, 0, 0), (0, 1, 2), (5, 5, 5)):  # only the batches since the last synchronize() count
            steps(counts)
            optimizer.synchronize(model)
            means.append(model[0].running_mean.item())
        return means

    assert run(3, work) == [pytest.approx([1602 / 2501, 1602 / 2501, 9 / 5, 1], abs=1e-5)] * 3
