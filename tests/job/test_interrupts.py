"""Ctrl-C leaves whole steps, from which the ranks can make one model."""

import signal
import threading
import time
from contextlib import nullcontext

import pytest
import torch
from problem import assert_same, flat, irregular, make_model, train
from ranks import die, run

from torch_gradpush import GradientPush, PeerError, Simulated, load_checkpoint, save_checkpoint
from torch_gradpush.topology import Schedule

MODES = [{}, {"delay": 2}, {"wire_bits": 2}, {"period": 3}, {"period": "auto"}, {"on_peer_failure": "continue"}]


@pytest.fixture(autouse=True)
def _python_s_own_handler():
    """A background job starts with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("wrapped", [False, True])
@pytest.mark.one_case_first
def test_ranks_that_stop_at_different_steps_get_one_model_with_every_step_in_it(wrapped, options, tmp_path):
    """Rank 0 stops between two steps, and the others while they wait for it or go on without it."""

    def work(rank):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        model = torch.nn.ParameterList([torch.zeros(3, dtype=torch.float64)])
        settings = {"topology": irregular(3), "timeout": 100} | options
        optimizer = GradientPush(model.parameters(), 1, **settings)
        if wrapped:
            optimizer = GradientPush.wrap(torch.optim.SGD(model.parameters(), 1), **settings)
        optimizer.connect(model)
        returned, is_in_step = 0, False
        try:
            while True:
                if returned == 5:
                    threading.Timer(0.3, die, [signal.SIGINT]).start()
                    time.sleep(9 * (rank == 0))
                model[0].grad = -torch.eye(3, dtype=torch.float64)[rank]
                time.sleep(0.02)  # Too few steps for an asynchronous rank 0 to be stale, which would drop its own.
                is_in_step = True
                optimizer.step()
                returned, is_in_step = returned + 1, False
        except KeyboardInterrupt:
            optimizer.state_dict()
            save_checkpoint(tmp_path, model, optimizer)
        optimizer.synchronize(model)
        return flat(model), returned, is_in_step

    models, returned, were_in_step = zip(*run(3, work, timeout=30))
    load_checkpoint(tmp_path, saved := torch.nn.ParameterList([torch.zeros(3, dtype=torch.float64)]))
    assert_same(list(models), [flat(saved)] * 3, 1e-6)
    if wrapped or options != {"period": "auto"}:  # There a rank also takes the stepsizes of the numbers that it skips.
        for steps, least, was_in_step in zip(3 * models[0], returned, were_in_step):
            assert any(steps == pytest.approx(count) for count in {least, least + was_in_step})


def test_a_rank_that_alone_leaves_its_loop_is_named_long_before_the_timeout():
    def work(rank):
        optimizer = GradientPush((model := make_model()).parameters(), 0.1, timeout=100)
        with pytest.raises(PeerError, match="out of step"):
            train(model, optimizer, rank, 3 if rank == 1 else 99)
            optimizer.synchronize(model)

    run(3, work, timeout=30)


@pytest.mark.parametrize("front_end", ["simulated", "wrap"])
def test_a_step_goes_on_to_its_end(front_end):
    def steps(presses):
        z = torch.nn.Parameter(torch.arange(6.0).view(3, 2))

        class Pressing(torch.optim.SGD):
            def step(self):
                if presses and front_end == "wrap":
                    signal.raise_signal(signal.SIGINT)
                super().step()

        class Graph(Schedule):
            def edges(self, step, n):
                if presses and z.grad is not None:
                    signal.raise_signal(signal.SIGINT)
                return super().edges(step, n)

        optimizer = GradientPush([z], 0.5, backend=Simulated(3), topology=Graph([[(0, 1), (1, 2), (2, 0), (0, 2)]]))
        if front_end == "wrap":
            optimizer = GradientPush.wrap(Pressing([z], 0.5, momentum=0.5), backend=Simulated(3))
        optimizer.connect(None)
        for _ in range(3):
            z.grad = z.detach().square()
            with pytest.raises(KeyboardInterrupt) if presses else nullcontext():
                optimizer.step()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        return z.detach(), optimizer.state_dict()["state"]

    assert_same(steps(presses=True), steps(presses=False), 0)


@pytest.mark.parametrize("period", [1, "auto"])
@pytest.mark.parametrize("place", ["before the others come", "halfway"])
@pytest.mark.one_case_first
def test_a_save_that_ctrl_c_has_cut_short_can_be_made_again(place, period, tmp_path):
    def work(rank):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        optimizer = GradientPush((model := make_model()).parameters(), 0.1, period=period, timeout=100)
        train(model, optimizer, rank, 3)
        hook = model.register_state_dict_pre_hook(lambda *_: time.sleep(9 * (rank == 1)))
        torch.distributed.barrier()
        threading.Timer(0.5, die, [signal.SIGINT]).start()
        with pytest.raises(KeyboardInterrupt):
            time.sleep(9 * (rank == 1 and place != "halfway"))
            save_checkpoint(tmp_path, model, optimizer)
        hook.remove()
        torch.distributed.barrier()  # All have had their Ctrl-C.
        for _ in range(2):
            save_checkpoint(tmp_path, model, optimizer)
            optimizer.synchronize(model)
        return flat(model)

    models = run(3, work, timeout=30)
    load_checkpoint(tmp_path, saved := make_model())
    assert_same(models, [flat(saved)] * 3)


@pytest.mark.second_stage
def test_a_rank_that_alone_starts_a_save_again_is_named_long_before_the_timeout(tmp_path):
    def work(rank):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        optimizer = GradientPush((model := make_model()).parameters(), 0.1, timeout=100)
        optimizer.connect(model)

        def delay_the_write(*_):
            if rank == 0:
                threading.Timer(0.1, die, [signal.SIGINT]).start()
            time.sleep(0.5 * rank)

        hook = model.register_state_dict_pre_hook(delay_the_write)
        with pytest.raises(PeerError, match="out of step"):
            try:
                save_checkpoint(tmp_path, model, optimizer)
            except KeyboardInterrupt:
                hook.remove()
                save_checkpoint(tmp_path, model, optimizer)

    run(3, work, timeout=30)
