"""Ranks that die, freeze or leave are named on the others."""

import gc
import signal
import threading
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, flat, make_model, masses, train
from ranks import Ranks, die, die_mid_message, run

from torch_gradpush import GradientPush, PeerError, load_checkpoint, save_checkpoint


def failure_of(misbehave, size=4, timeout=30, **options):
    """Rank 1 misbehaves after five steps. Returns the other ranks' messages."""

    def work(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, topology="ring", timeout=timeout, **options)
        train(model, optimizer, rank, 5)
        dist.barrier()
        if rank == 1:
            return misbehave(optimizer)
        with pytest.raises(PeerError) as caught:
            train(model, optimizer, rank, 1000)
        assert caught.value.peer == 1 and caught.value.step >= 5 and f"step {caught.value.step}" in str(caught.value)
        assert flat(model).isfinite().all()
        assert optimizer.state_dict()["param_groups"][0]["gradient_push"]["step"] == caught.value.step - 1
        with pytest.raises(PeerError):
            optimizer.step()
        for thread in {*threading.enumerate()} - {threading.current_thread()}:
            thread.join(5)  # One that has been told to stop may not have been scheduled yet.
        assert threading.active_count() == 1
        return str(caught.value)

    return run(size, work, timeout=25, without=[1])


@pytest.mark.parametrize("delay", [0, 2])
def test_every_rank_names_a_killed_peer_long_before_the_timeout(delay):
    assert all("probably been killed" in message for message in failure_of(lambda _: die(), size=5, delay=delay))


def test_a_peer_killed_in_the_middle_of_a_message_is_noticed_long_before_the_timeout():
    def work(rank):
        optimizer = GradientPush([torch.zeros(1 << 23)], 0.1)
        optimizer.step()
        if rank == 1:
            die_mid_message()
        with pytest.raises(PeerError, match=r"lost rank 1.*killed"):
            optimizer.step()
            optimizer.step()  # on a busy machine, the first message may get through whole

    run(2, work, timeout=20, without=[1])


@pytest.mark.parametrize("size", [4, pytest.param(9, marks=pytest.mark.slow)])  # among 9, not all ranks are connected
@pytest.mark.second_stage
def test_every_rank_names_a_frozen_peer(size):
    messages = failure_of(lambda _: die(signal.SIGSTOP), size, timeout=3)
    assert all("not answered for 3 s" in message for message in messages)


def test_a_peer_that_finishes_early_is_named_with_join():
    assert all("finished after 5 steps" in message and "join()" in message for message in failure_of(lambda _: None))


def test_a_peer_in_another_call_is_named():
    messages = failure_of(lambda optimizer: optimizer.synchronize(), timeout=3)
    assert all("out of step, waiting in synchronize()" in message and "join()" in message for message in messages)


def test_a_peer_s_exception_is_passed_on():
    assert all("ZeroDivisionError" in message for message in failure_of(lambda _: 1 / 0))


def test_after_a_failure_a_rank_saves_itself_and_a_new_job_starts_from_that(tmp_path):
    def fail(rank):
        model = make_model()
        optimizer = GradientPush(model.parameters(), 0.05, delay=2)
        train(model, optimizer, rank, 4)
        save_checkpoint(tmp_path, model, optimizer)
        train(model, optimizer, rank, 4)
        if rank == 1:
            die()
        with pytest.raises(PeerError):
            train(model, optimizer, rank, 100)
        with pytest.warns(UserWarning, match=f"rescued-rank-{rank}"):
            save_checkpoint(tmp_path, model, optimizer, extra="rescued")
        return flat(model)

    last = run(3, fail, without=[1])[1]

    def resume(rank):
        model = make_model(seed=1)
        optimizer = GradientPush(model.parameters(), 0.05, delay=2)
        assert load_checkpoint(tmp_path, model, optimizer) is None
        assert load_checkpoint(tmp_path / "rescued-rank-2", model, optimizer) == "rescued"
        assert_same(flat(model), last, 0.1)
        train(model, optimizer, rank, 3)
        return float(masses(optimizer, model[0].weight)[1])

    assert sum(run(2, resume)) == pytest.approx(2)


def test_ctrl_c_interrupts_a_wait():
    def work(rank):
        optimizer = GradientPush([torch.zeros(1)], 0.1, delay=1)
        optimizer.step()
        dist.barrier()
        if rank == 1:
            die(signal.SIGSTOP)
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with SIGINT ignored
        threading.Timer(1, die, [signal.SIGINT]).start()
        while True:
            optimizer.step()

    with Ranks(2, work) as ranks:
        ranks.processes[0].join(20)
        assert ranks.processes[0].exitcode == 1


@pytest.mark.second_stage
def test_leaving_delivers_the_shares_in_flight_to_a_slower_peer():
    def work(rank):
        z = torch.full((100_000,), float(rank))
        optimizer = GradientPush([z], 0, delay=2, init_sync=False)
        optimizer.step()
        time.sleep(3 * rank)
        optimizer.step()
        if rank == 1:
            return len(optimizer.state_dict()["state"][0]["gradient_push"]["in_flight"])

    assert run(2, work) == [None, 2]


def test_a_dropped_optimizer_leaves_no_thread():
    def work(rank):
        GradientPush([torch.zeros(1)], 0.1, delay=1).step()
        gc.collect()
        for thread in set(threading.enumerate()) - {threading.current_thread()}:
            thread.join(20)
        return threading.active_count()

    assert run(2, work) == [1, 1]
