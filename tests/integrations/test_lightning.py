"""GradientPushStrategy, on three ranks with BatchNorm and dropout. Importing Lightning is slow, so one job does all."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from unittest.mock import patch

import first_format
import pytest
import torch
import torch.distributed as dist
from problem import (
    assert_equal_everywhere,
    assert_same,
    collectives_in,
    irregular,
    read_scalars,
    recorded_warnings,
    snippets_of,
)
from ranks import as_torchrun_would, run
from torch import nn

from torch_gradpush import GradientPush, PeerError


def data(count, seed):
    inputs = torch.randn(count, 3, generator=torch.Generator().manual_seed(seed))
    return torch.utils.data.DataLoader(torch.utils.data.TensorDataset(inputs, inputs[:, :2].sin()), batch_size=4)


def make_module(own_optimizer=False, on_batch=None):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Dropout(0.1), nn.Linear(8, 2))

        def loss(self, batch):
            return (self.net(batch[0]) - batch[1]).square().mean()

        def training_step(self, batch):
            return self.loss(batch) * (on_batch(self) if on_batch else 1)

        def validation_step(self, batch):
            self.log("loss", self.loss(batch), sync_dist=True)

        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.parameters(), 0.02)
            if own_optimizer:
                optimizer = GradientPush(self.parameters(), 0.05, delay=1)
            scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.97)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    torch.manual_seed(dist.get_rank() if dist.is_initialized() else 0)
    return Module()


def make_trainer(folder, epochs, options=None, **settings):
    import lightning

    from torch_gradpush.integrations.lightning import GradientPushStrategy

    options = {"delay": 1, "topology": irregular(3), "timeout": 30} if options is None else options
    defaults = {"logger": False, "enable_checkpointing": "callbacks" in settings, "gradient_clip_val": 0.5}
    return lightning.Trainer(
        strategy=GradientPushStrategy(**options),
        accelerator="cpu",
        devices=3,
        max_epochs=epochs,
        default_root_dir=folder,
        enable_progress_bar=False,
        enable_model_summary=False,
        **defaults | settings,
    )


def resumes_exactly_and_saves_what_it_scored(rank, folder):
    from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
    from lightning.pytorch.loggers import TensorBoardLogger

    def fit(name, epochs, resume=None, **settings):
        module, best = make_module(), ModelCheckpoint(folder / name, monitor="loss", save_last=True, save_top_k=-1)
        callbacks = [best, EarlyStopping("loss", patience=9)]
        trainer = make_trainer(folder, epochs, callbacks=callbacks, accumulate_grad_batches=2, **settings)
        trainer.fit(module, data(96, 0), data(24, 1), ckpt_path=resume)
        return module, trainer, best

    with recorded_warnings() as messages:
        whole, trainer, best = fit("whole", 4, logger=TensorBoardLogger(folder, "log", 0), log_every_n_steps=4)
        resumed, _, _ = fit("resumed", 4, resume=folder / "whole" / "epoch=1-step=8.ckpt")
    assert messages == []
    assert_same(resumed.state_dict(), whole.state_dict(), 0)
    assert_equal_everywhere(whole)

    plain = make_module().eval()
    plain.load_state_dict(torch.load(best.best_model_path, weights_only=True)["state_dict"])
    assert plain.loss(data(24, 1).dataset.tensors).item() == pytest.approx(float(best.best_model_score), rel=1e-5)
    assert trainer.validate(whole, data(24, 1), ckpt_path="best", verbose=False)[0]["loss"] == pytest.approx(
        float(best.best_model_score)
    )

    trainer.fit_loop.max_epochs = 5
    trainer.fit(whole, data(96, 0), data(24, 1))
    assert trainer.global_step == 20


def steps_use_no_collective(rank, folder):
    profiler = torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU])

    def profile(module):
        {2: profiler.start, 6: profiler.stop}.get(module.global_step, lambda: None)()
        return 1

    make_trainer(folder, 1, {}).fit(make_module(own_optimizer=True, on_batch=profile), data(96, 0))
    assert collectives_in(profiler) == []


def mixed_precision_clips_and_an_overflow_on_one_rank_still_gossips(rank, folder):
    from lightning.pytorch.plugins import MixedPrecision

    scaler = torch.amp.GradScaler("cpu", init_scale=16.0)
    module = make_module(on_batch=lambda module: float("inf") if (rank, module.global_step) == (1, 3) else 1)
    trainer = make_trainer(folder, 1, plugins=MixedPrecision("16-mixed", "cpu", scaler))
    trainer.fit(module, data(96, 0))
    assert scaler.get_scale() == (8 if rank == 1 else 16) and trainer.optimizers[0].connect(module) == 8


class StatefulLoader:
    """It goes on from its saved position. Like a DataLoader, it draws a seed whenever it is iterated."""

    def __init__(self, rank):
        self.batches, self.position = list(data(40, rank)), 0

    def __len__(self):
        return len(self.batches)

    def __iter__(self):
        self.position %= len(self)
        torch.rand(1)
        return self

    def __next__(self):
        if self.position == len(self):
            raise StopIteration
        self.position += 1
        return self.batches[self.position - 1]

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


def signalled(rank, number, step):
    def on_batch(module):
        if module.global_step == step:
            dist.barrier()
            if rank == 2:
                os.kill(os.getpid(), number)
            time.sleep(1)  # all ranks hear of it in this step
        return 1

    return make_module(on_batch=on_batch)


def a_signal_on_one_rank_stops_all_at_one_step_and_they_resume_exactly(rank, folder):
    from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

    def saving_at(step):
        def save(trainer, *_):
            if trainer.global_step == step:
                trainer.save_checkpoint(folder / "whole.ckpt")

        trainer = make_trainer(
            folder, 2, callbacks=[LambdaCallback(on_train_batch_end=save)], enable_checkpointing=False
        )
        trainer.fit(whole := make_module(), StatefulLoader(rank))
        return whole

    for step in (5, 9):  # they stop inside the first epoch, and at its end
        saving = ModelCheckpoint(folder / f"stopped-{step}", save_on_exception=True, save_on_train_epoch_end=False)
        trainer = make_trainer(folder, 2, callbacks=[saving])
        with pytest.raises(SystemExit):
            trainer.fit(signalled(rank, signal.SIGTERM, step), StatefulLoader(rank))
        assert trainer.global_step == step + 1
        whole = saving_at(step + 1)
        (path,) = (folder / f"stopped-{step}").iterdir()
        trainer = make_trainer(folder, 2)
        trainer.fit(resumed := make_module(), StatefulLoader(rank), ckpt_path=path)
        assert trainer.optimizers[0].connect(None) == trainer.global_step > step + 1
        assert_same(resumed.state_dict(), whole.state_dict(), 0)
    slurm_requeues(rank, folder / "slurm", saving_at(4))


def slurm_requeues(rank, folder, whole):
    from lightning.pytorch.plugins.environments import SLURMEnvironment

    if rank == 0:
        folder.mkdir()
        (folder / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> {folder}/calls\n')
        (folder / "scontrol").chmod(0o755)
    slurm = {"JOB_ID": 7, "JOB_NAME": "job", "NTASKS": 3, "NTASKS_PER_NODE": 3, "NNODES": 1, "NODEID": 0}
    settings = {f"SLURM_{name}": str(value) for name, value in (slurm | {"PROCID": rank, "LOCALID": rank}).items()}
    with patch.dict(os.environ, settings | {"PATH": str(folder)}):
        with pytest.raises(SystemExit):
            trainer = make_trainer(folder, 2, plugins=SLURMEnvironment())
            trainer.fit(signalled(rank, signal.SIGUSR1, 3), StatefulLoader(rank))
        dist.barrier()
        trainer = make_trainer(folder, 2, plugins=SLURMEnvironment())
        trainer.fit(resumed := make_module(), StatefulLoader(rank), ckpt_path="hpc")
    assert (folder / "calls").read_text() == "requeue 7\n"
    assert_same(resumed.state_dict(), whole.state_dict(), 0)


def at_their_own_pace_ranks_take_equal_steps_and_stop_at_one(rank, folder):
    """The slow rank lags by more than the timeout, while the others wait in the framework's own collective."""
    from lightning.pytorch.callbacks import LambdaCallback

    def lag(module):
        time.sleep(0.25 * (rank == 2))
        return 1

    gathering = LambdaCallback(on_train_batch_end=lambda trainer, *_: trainer.global_step == 12 and dist.barrier())
    options = {"period": "auto", "wire_bits": 2, "tracking": True, "timeout": 1.5}
    trainer = make_trainer(folder, 1, options, callbacks=[gathering])
    trainer.fit(module := make_module(on_batch=lag), data(168, 0))
    assert trainer.optimizers[0].connect(None) == trainer.global_step == 14
    assert_equal_everywhere(module)


def a_slow_rank_stops_at_once_whether_the_fast_ones_step_or_wait_and_workers_live_on(rank, folder):
    from lightning.pytorch.callbacks import ModelCheckpoint

    def on_batch(module):
        seen.append(module.global_step)
        time.sleep(0.3 if rank == 2 else 0.02)
        if (rank, module.global_step) == (2, 3):
            for process in [*multiprocessing.active_children(), multiprocessing.current_process()]:
                os.kill(process.pid, signal.SIGTERM)
        return 1

    for batches in (2000, 20):  # in the second case, the fast ranks are waiting at the end of the epoch
        seen, saving = [], ModelCheckpoint(folder / f"slow-{batches}", save_on_exception=True)
        trainer = make_trainer(folder, 2, {"period": "auto"}, callbacks=[saving])
        loader = torch.utils.data.DataLoader(
            data(12 * batches, 0).dataset, 4, num_workers=1, multiprocessing_context="fork"
        )
        with pytest.raises(SystemExit):
            trainer.fit(make_module(on_batch=on_batch), loader)
        dist.all_gather_object(steps := [None] * 3, (trainer.global_step, len(seen)))
        assert {step for step, _ in steps} == {steps[0][1]} and steps[2][1] <= 7 < steps[0][1]
        (path,) = (folder / f"slow-{batches}").iterdir()
        trainer = make_trainer(folder, 3, {"period": "auto"}, max_steps=steps[0][0] + 2)
        trainer.fit(make_module(), data(12 * batches, 0), ckpt_path=path)
        dist.all_gather_object(rates := [None] * 3, trainer.optimizers[0].param_groups[0]["lr"])
        assert len({*rates}) == 1


def a_time_limit_stops_all_at_one_step_and_puts_no_collective_into_the_steps(rank, folder):
    def on_batch(module):
        counts.append(dist.group.WORLD._get_sequence_number_for_group())
        time.sleep(0.01)
        return 1

    for options in ({"period": "auto"}, {"delay": 1}, {"period": 50}):
        counts, trainer = [], make_trainer(folder, 1, options, max_time={"seconds": 1})
        trainer.fit(make_module(on_batch=on_batch), data(60_000, 0))
        dist.all_gather_object(steps := [None] * 3, trainer.global_step)
        assert len({*steps}) == len({*counts}) == 1 and 2 < steps[0] < 120


def new_optimizers_and_teachers_end_equal_and_a_failing_rank_saves_alone(rank, folder):
    from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

    def renew(trainer, *_):
        if trainer.global_step == 3:
            trainer.strategy.setup_optimizers(trainer)

    def teach(trainer, module, *_):  # in the last epoch only, so after the teacher has been seen unchanged
        if trainer.current_epoch == 2:
            module.teacher.data += rank

    module = make_module()
    module.teacher = nn.Parameter(torch.zeros(4), requires_grad=False)
    module.configure_optimizers = lambda: torch.optim.Adam(module.net.parameters())
    trainer = make_trainer(folder, 3, callbacks=[LambdaCallback(on_train_batch_start=renew, on_train_batch_end=teach)])
    trainer.fit(module, data(48, 0))
    assert trainer.optimizers[0].connect(None) == 12 - 3 and module.teacher.tolist() == [4] * 4
    assert_equal_everywhere(module)

    saving = ModelCheckpoint(folder / "failed", save_on_exception=True, save_last=True)
    module = make_module(on_batch=lambda module: 1 / ((rank, module.global_step) != (0, 3)))
    with pytest.raises(PeerError if rank else ZeroDivisionError):
        make_trainer(folder, 1, {"timeout": 1}, callbacks=[saving]).fit(module, data(96, 0))
    if rank == 0:
        assert_same(torch.load(folder / "failed" / "last.ckpt")["state_dict"], module.state_dict(), 0)


def fits_in_with_the_cli_and_the_old_import(folder):
    import pytorch_lightning
    from lightning.pytorch.cli import LightningCLI
    from lightning.pytorch.demos.boring_classes import BoringModel
    from pytorch_lightning.demos import boring_classes

    from torch_gradpush.integrations.pytorch_lightning import GradientPushStrategy

    options = {"period": "auto", "wire_dtype": "bfloat16", "topology": "ring", "find_unused_parameters": True}
    strategy = {"class_path": "torch_gradpush.integrations.lightning.GradientPushStrategy", "init_args": options}
    settings = {"accelerator": "cpu", "devices": 3, "max_steps": 2, "logger": False, "default_root_dir": str(folder)}
    cli = LightningCLI(
        BoringModel, args={"trainer": settings | {"strategy": strategy}}, run=False, save_config_callback=None
    )
    old = pytorch_lightning.Trainer(strategy=GradientPushStrategy(wire_dtype=torch.bfloat16), **settings)
    for trainer, module in ((cli.trainer, cli.model), (old, boring_classes.BoringModel())):
        trainer.fit(module)
        assert trainer.optimizers[0]._node.options.wire_dtype == torch.bfloat16
        assert_equal_everywhere(module)
    for wrong, message in (({"ddp_comm_hook": print}, "gossip takes the place"), ({"dealy": 1}, "dealy")):
        with pytest.raises((ValueError, TypeError), match=message):
            GradientPushStrategy(**wrong)


def the_first_format_resumes_exactly_unless_its_weights_were_edited(rank, folder):
    path = first_format.FOLDER / "step=3.ckpt"
    assert_same(first_format.fit(folder, path), torch.load(first_format.FOLDER / "final.pt")["lightning"], 1e-5)
    checkpoint, seen = torch.load(path), []
    checkpoint["state_dict"]["net.0.weight"][0] = 0
    torch.save(checkpoint, edited := folder / f"edited-{rank}.ckpt")
    first_format.fit(folder, edited, lambda net: seen.append(net[0].weight.clone()))
    assert_same(seen, [checkpoint["state_dict"]["net.0.weight"]], 0)


def opens_in_plain_lightning(folder):
    import lightning

    dist.destroy_process_group()
    for name in [name for name in os.environ if "RANK" in name or "WORLD" in name or "TORCHELASTIC" in name]:
        del os.environ[name]
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=3, logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(make_module(), data(96, 0), data(24, 1), ckpt_path=folder / "whole" / "epoch=1-step=8.ckpt")
    assert trainer.global_step == 8 + 24


@pytest.mark.slow
def test_the_strategy(tmp_path):
    def work(rank):
        as_torchrun_would(rank)
        resumes_exactly_and_saves_what_it_scored(rank, tmp_path)
        steps_use_no_collective(rank, tmp_path)
        os.chdir(tmp_path)
        exec(snippets_of("frameworks.md", "GradientPushStrategy")[0], {"module": make_module(), "loader": data(24, 0)})
        mixed_precision_clips_and_an_overflow_on_one_rank_still_gossips(rank, tmp_path)
        a_signal_on_one_rank_stops_all_at_one_step_and_they_resume_exactly(rank, tmp_path)
        at_their_own_pace_ranks_take_equal_steps_and_stop_at_one(rank, tmp_path)
        a_slow_rank_stops_at_once_whether_the_fast_ones_step_or_wait_and_workers_live_on(rank, tmp_path)
        a_time_limit_stops_all_at_one_step_and_puts_no_collective_into_the_steps(rank, tmp_path)
        new_optimizers_and_teachers_end_equal_and_a_failing_rank_saves_alone(rank, tmp_path)
        dist.barrier()
        fits_in_with_the_cli_and_the_old_import(tmp_path)
        the_first_format_resumes_exactly_unless_its_weights_were_edited(rank, tmp_path / "first")
        with pytest.raises(ValueError, match="need all of its ranks"):
            os.environ["LOCAL_WORLD_SIZE"] = "1"
            make_trainer(tmp_path, 1, {"on_peer_failure": "continue"})
        dist.barrier()
        if rank == 0:
            opens_in_plain_lightning(tmp_path)

    run(3, work, timeout=200)
    gaps = read_scalars(tmp_path / "log" / "version_0")["consensus/gap"]
    assert {1, 4, 8, 12, 16} <= gaps.keys() and gaps[8] > 0


@pytest.mark.slow
@pytest.mark.parametrize("method", ["popen", "spawn", "fork"])
def test_lightning_s_own_launchers(method, tmp_path):
    """They start this file again for each further rank, or fork it."""
    subprocess.run([sys.executable, __file__, tmp_path, method], check=True, timeout=200)
    states = [torch.load(tmp_path / f"rank-{rank}") for rank in range(3)]
    assert_same(states[1:], states[:2], 0)


def save_weights(trainer, module):
    torch.save(module.state_dict(), f"{sys.argv[1]}/rank-{trainer.global_rank}")


if __name__ == "__main__":
    from lightning.pytorch.callbacks import LambdaCallback
    from lightning.pytorch.demos.boring_classes import BoringModel

    given = {"delay": 1, "start_method": sys.argv[2]}
    make_trainer(sys.argv[1], 1, given, callbacks=[LambdaCallback(on_fit_end=save_weights)]).fit(BoringModel())
