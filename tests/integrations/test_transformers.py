"""GradientPushTrainer, on three ranks with a small GPT-2. Importing transformers is slow, so one job does all."""

import multiprocessing
import os
import signal
import time

import first_format
import pytest
import torch
import torch.distributed as dist
from problem import assert_equal_everywhere, assert_same, collectives_in, irregular, recorded_warnings, snippets_of
from ranks import as_torchrun_would, run


def text(count):
    tokens = (torch.arange(count)[:, None] + torch.arange(8)) % 16
    return [{"input_ids": row, "labels": row} for row in tokens]


def make_trainer(folder, on_step=None, plain=False, save_at=None, gossip=None, **settings):
    from transformers import (
        EarlyStoppingCallback,
        GPT2Config,
        GPT2LMHeadModel,
        Trainer,
        TrainerCallback,
        TrainingArguments,
    )

    from torch_gradpush.integrations.transformers import GradientPushTrainer

    class EachStep(TrainerCallback):
        def on_step_begin(self, args, state, control, **kwargs):
            if on_step:
                on_step(state.global_step)

        def on_step_end(self, args, state, control, **kwargs):
            control.should_save |= state.global_step == save_at

    torch.manual_seed(int(os.environ.get("RANK", 0)))
    model = GPT2LMHeadModel(GPT2Config(vocab_size=16, n_positions=8, n_embd=16, n_layer=1, n_head=2))
    defaults = {
        "max_steps": 12,
        "learning_rate": 0.02,
        "per_device_train_batch_size": 2,
        "gradient_accumulation_steps": 2,
    }
    defaults |= {"use_cpu": True, "report_to": [], "disable_tqdm": True, "logging_steps": 100, "save_strategy": "no"}
    arguments = TrainingArguments(str(folder), **defaults | settings)
    callbacks = [EachStep(), *([EarlyStoppingCallback(5)] if arguments.load_best_model_at_end else [])]
    gossip = gossip or {"delay": 1, "wire_bits": 2, "topology": irregular(3), "timeout": 30}
    options = {} if plain else {"gossip": gossip}
    kind = Trainer if plain else GradientPushTrainer
    return kind(model, arguments, train_dataset=text(96), eval_dataset=text(24), callbacks=callbacks, **options)


def stops_on_sigterm_and_resumes_exactly(rank, folder):
    def signal_in_step_five(steps_done):
        if steps_done == 4:
            dist.barrier()
            if rank == 1:
                os.kill(os.getpid(), signal.SIGTERM)
            time.sleep(1)  # all ranks hear of it in this step

    profiler = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU])
    whole = make_trainer(
        folder / "whole", lambda step: {6: profiler.start, 10: profiler.stop}.get(step, int)(), save_at=5
    )
    with recorded_warnings() as messages:
        whole.train()
        stopped = make_trainer(folder, signal_in_step_five)
        with pytest.raises(SystemExit, match="143"):
            stopped.train()
        assert stopped.state.global_step == 5
        resumed = make_trainer(folder)
        resumed.train(resume_from_checkpoint=True)
    assert messages == [] and collectives_in(profiler) == []
    assert_same(resumed.model.state_dict(), whole.model.state_dict(), 0)
    assert_equal_everywhere(whole.model)


def keeps_the_model_that_it_scored_and_trains_again(rank, folder):
    from transformers import GPT2LMHeadModel

    strategies = {f"{name}_strategy": "steps" for name in ("eval", "save")} | {"eval_steps": 4, "save_steps": 4}
    trainer = make_trainer(
        folder, load_best_model_at_end=True, greater_is_better=True, logging_steps=2, bf16=True, **strategies
    )
    trainer.train()
    assert trainer.state.best_model_checkpoint.endswith("checkpoint-4")  # the highest loss
    assert trainer.evaluate()["eval_loss"] == trainer.state.best_metric
    assert_same(GPT2LMHeadModel.from_pretrained(folder / "checkpoint-4").state_dict(), trainer.model.state_dict(), 0)
    assert any(entry.get("consensus/gap", 0) > 0 for entry in trainer.state.log_history) == (rank == 0)
    assert trainer.train().global_step == 12


def goes_at_its_own_pace_and_opens_the_first_format(rank, folder):
    settings = {"gossip": {"period": "auto", "wire_bits": 2}, "save_strategy": "steps", "save_steps": 8}
    for resume in (None, True):
        trainer = make_trainer(folder, lambda _: time.sleep(0.03 * rank), logging_steps=3, **settings)
        assert trainer.train(resume and str(folder / "checkpoint-8")).global_step == 12
        assert trainer.optimizer.optimizer.connect(None) == 12
        assert_equal_everywhere(trainer.model)
    resumed = first_format.train(folder / "first", str(first_format.FOLDER / "checkpoint-3"))
    assert_same(resumed, torch.load(first_format.FOLDER / "final.pt")["transformers"], 1e-5)


def a_slow_rank_saves_at_once_while_the_fast_ones_wait_and_its_workers_live_on(rank, folder):
    def on_step(step):
        seen.append(step)
        time.sleep(0.4 * (rank == 2))
        if (rank, step) == (2, 1):
            for process in [*multiprocessing.active_children(), multiprocessing.current_process()]:
                os.kill(process.pid, signal.SIGTERM)

    multiprocessing.set_start_method("fork", force=True)
    for logging_steps in (7, 100):  # the fast ranks wait to log, or at the end of the epoch
        seen, settings = [], {"gossip": {"period": "auto", "tracking": True}, "logging_steps": logging_steps}
        trainer = make_trainer(folder / str(logging_steps), on_step, dataloader_num_workers=1, **settings)
        with pytest.raises(SystemExit, match="143"):
            trainer.train()
        assert rank != 2 or len(seen) <= 4
        assert make_trainer(folder / str(logging_steps), **settings).train(True).global_step == 12


def opens_in_a_plain_trainer(folder):
    from accelerate.state import AcceleratorState

    dist.destroy_process_group()
    AcceleratorState._reset_state(reset_partial_state=True)
    for name in [name for name in os.environ if "RANK" in name or "WORLD" in name or "ACCELERATE" in name]:
        del os.environ[name]
    assert make_trainer(folder, plain=True).train(resume_from_checkpoint=True).global_step == 12


@pytest.mark.slow
def test_the_trainer(tmp_path):
    def work(rank):
        as_torchrun_would(rank)
        stops_on_sigterm_and_resumes_exactly(rank, tmp_path / "stopped")
        goes_at_its_own_pace_and_opens_the_first_format(rank, tmp_path / "auto")
        a_slow_rank_saves_at_once_while_the_fast_ones_wait_and_its_workers_live_on(rank, tmp_path / "slow")
        keeps_the_model_that_it_scored_and_trains_again(rank, tmp_path / "best")  # its bf16 can outlast it
        given = make_trainer(tmp_path / "docs", max_steps=2)
        exec(
            snippets_of("frameworks.md", "GradientPushTrainer")[0],
            {"model": given.model, "args": given.args, "dataset": text(24)},
        )
        dist.barrier()
        if rank == 0:
            opens_in_a_plain_trainer(tmp_path / "stopped")

    run(3, work, timeout=200)
