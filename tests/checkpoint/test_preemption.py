"""Saves that are asked for at different moments on different ranks."""

import multiprocessing
import os
import signal
import threading
import time

import pytest
import torch
import torch.distributed as dist
from problem import assert_same, train
from ranks import run
from saving import build, everything

from torch_gradpush import CheckpointError, GradientPush, Preemption, load_checkpoint, save_checkpoint


def test_saves_at_unequal_steps_are_refused_everywhere_and_prune_nothing(tmp_path):
    def work(rank):
        model, optimizer = build(3, period=4)
        for step in range(1, 13):
            train(model, optimizer, rank, [step])
            if step == 4:
                save_checkpoint(tmp_path, model, optimizer)
            if step in (5 + rank, 9 + rank):
                with pytest.raises(CheckpointError, match="different steps"):
                    save_checkpoint(tmp_path, model, optimizer)
        load_checkpoint(tmp_path, model, optimizer)
        return optimizer.connect(model)

    assert run(3, work) == [4] * 3
    assert [path.name for path in tmp_path.iterdir()] == ["checkpoint-000001-step-4"]


@pytest.mark.parametrize("mode", ["raise", "continue"])
def test_a_save_from_a_signal_handler_inside_a_step_is_refused_and_training_goes_on(mode, tmp_path):
    def work(rank):
        (model, optimizer), refusals = build(3, delay=0, topology="ring", on_peer_failure=mode), []

        def save(*_):
            with pytest.raises(CheckpointError, match="rank 0, 2 is in the middle of step") as refusal:
                save_checkpoint(tmp_path, model, optimizer)
            refusals.append(refusal)

        signal.signal(signal.SIGTERM, save)
        train(model, optimizer, rank, 3)
        dist.barrier()
        threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGTERM]).start()
        while rank == 1 and not refusals:
            time.sleep(0.01)
        result = train(model, optimizer, rank, range(3, 6))
        assert len(refusals) == 1
        assert_same(result, train(*build(3, delay=0, topology="ring"), rank, 6), 0)

    run(3, work)
    assert not list(tmp_path.iterdir())


def test_the_recipe_stops_all_ranks_at_one_step_and_resumes_exactly(tmp_path):
    def job(rank, folder, signal_at=None):
        model, optimizer = build(3, wrapped=True, wire_bits=2)
        stop = torch.zeros(1)
        signal.signal(signal.SIGTERM, lambda *_: stop.fill_(1))
        if folder.exists():
            load_checkpoint(folder, model, optimizer)
        for step in range(optimizer.connect(model) + 1, 31):
            train(model, optimizer, rank, [step])
            if step == signal_at:
                os.kill(os.getpid(), signal.SIGTERM)
            if step % 5 == 0:
                dist.all_reduce(votes := stop.clone())
                if votes:
                    save_checkpoint(folder, model, optimizer)
                    return step
        return everything(model, optimizer)

    def work(rank):
        assert job(rank, tmp_path / "stopped", signal_at=7 + 4 * rank) == 10
        assert_same(job(rank, tmp_path / "stopped"), job(rank, tmp_path / "whole"), 0)

    run(3, work)


@pytest.mark.parametrize(
    ("options", "batches"),
    [({}, 5000), ({"period": 500}, 5000), ({"period": "auto"}, 5000), ({"period": "auto"}, 15)],
    ids=["synchronous", "a long period", "asynchronous", "the fast ranks have finished"],
)
@pytest.mark.one_case_first
def test_a_signal_to_one_rank_and_its_workers_soon_stops_all_and_the_workers_still_end(options, batches, tmp_path):
    def work(rank):
        model = torch.nn.Linear(1, 1)
        optimizer, steps = GradientPush(model.parameters(), 0.1, timeout=10, **options), 0
        settings = {"num_workers": 1, "persistent_workers": True, "multiprocessing_context": "fork"}
        # The workers are still alive when the process exits, and must not hold that up.
        torch.kept_until_exit = loader = torch.utils.data.DataLoader(range(batches), **settings)
        with Preemption(optimizer, loader) as preemption:
            for _ in loader:
                time.sleep(0.3 if rank == 2 and options.get("period") == "auto" else 0.02)
                optimizer.step()
                steps += 1
                if (rank, steps) == (2, 3):
                    for process in [*multiprocessing.active_children(), multiprocessing.current_process()]:
                        os.kill(process.pid, signal.SIGTERM)
                if preemption.should_stop():
                    break
        save_checkpoint(tmp_path, model, optimizer)
        return preemption.should_stop(), steps

    stopped, steps = zip(*run(3, work, timeout=20))
    assert all(stopped) and steps[2] <= (6 if options.get("period") == "auto" else 40)


@pytest.mark.second_stage
def test_a_signal_to_the_whole_process_group_spares_a_fork_server_s_workers_even_while_they_start():
    def work(rank):
        os.setpgid(0, 0)
        optimizer = GradientPush([torch.zeros(1)], 0.1)
        loader = torch.utils.data.DataLoader(range(6), num_workers=1, multiprocessing_context="forkserver")
        with Preemption(optimizer, loader) as preemption:
            batches = iter(loader)
            for number in range(6):
                os.killpg(0, signal.SIGTERM)
                time.sleep(0.1)
                assert next(batches) == number
                optimizer.step()
                preemption.should_stop()
        return preemption.should_stop()

    assert run(1, work) == [True]
