"""Gradient-push in Hugging Face's Trainer."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import torch.distributed as dist
from torch.utils.data import IterableDataset
from transformers import DefaultFlowCallback, Trainer, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from ..job.state import safe_load
from ..job.state.state_dict import KEY
from ..optimizer import innermost
from . import own_state
from .signals import Handlers
from .token_losses import TokenLosses
from .training import Training
from .wrapping import Wrapping

__all__ = ["GradientPushTrainer"]

if version("transformers").startswith("4."):  # on CPU ranks it resumes onto "cpu:0", which torch.load does not know
    torch.serialization.register_package(947, lambda _: None, lambda storage, to: storage if to == "cpu:0" else None)


class GradientPushTrainer(Trainer):
    """A Trainer whose ranks gossip. ``gossip`` holds the options of ``GradientPush.wrap``.

    It wraps the optimizer that Trainer would use, and takes a GradientPush in ``optimizers`` as it is. To combine it
    with another subclass, put it first: ``class GossipSFT(GradientPushTrainer, SFTTrainer)``.
    """

    def __init__(self, *args: Any, gossip: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self._wrapping = Wrapping(dict(gossip or {}))
        self._run: _Run | None = None
        self._is_checkpointing = False
        super().__init__(*args, **kwargs)
        # Trainer's own answer to SIGTERM saves at a different step on each rank.
        callbacks = [item for item in self.callback_handler.callbacks if type(item).__name__ != "JITCheckpointCallback"]
        position = int(bool(callbacks) and isinstance(callbacks[0], DefaultFlowCallback))
        callbacks.insert(position, _First(self))
        self.callback_handler.callbacks = callbacks

    # What Trainer builds, and builds again for each trial of a search.

    def create_accelerator_and_postprocess(self) -> None:
        super().create_accelerator_and_postprocess()
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("gradient-push needs a whole replica on each rank: turn off FSDP and DeepSpeed")
        accelerator, prepare = self.accelerator, self.accelerator.prepare_optimizer
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)  # which leaves out DDP
        accelerator.prepare_optimizer = lambda optimizer, **kwargs: prepare(self._gossiping(optimizer), **kwargs)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        super().create_optimizer(*args, **kwargs)
        self.optimizer = self._gossiping(self.optimizer)
        return self.optimizer

    def _gossiping(self, optimizer: Any) -> Any:
        wrapper = self._wrapping.around(optimizer)
        return optimizer if wrapper is innermost(optimizer) else wrapper

    def get_train_dataloader(self) -> Any:
        """By default the first rank would send everybody a stream's batches. Each picks out those same ones instead."""
        config = self.accelerator.dataloader_config
        if config.dispatch_batches is not None:
            return super().get_train_dataloader()
        dataset = self.train_dataset
        dataset = _WholeStream(dataset) if hasattr(dataset, "n_shards") else dataset
        with _set(config, "dispatch_batches", False), _set(self, "train_dataset", dataset):
            return super().get_train_dataloader()

    # Training.

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """After a SIGTERM on any rank, all save at one step and stop. The process then exits with status 143, unless
        ``enable_jit_checkpoint`` is set."""
        folder = get_last_checkpoint(self.args.output_dir) if resume_from_checkpoint is True else resume_from_checkpoint
        run = _Run(self, self._wrapping, folder)
        with ExitStack() as stack:
            stack.callback(setattr, self, "is_in_train", False)
            stack.callback(run.close)
            stack.enter_context(_set(self, "_run", run))
            stack.enter_context(_set(self.args, "average_tokens_across_devices", False))  # a collective in each step
            output = super().train(resume_from_checkpoint, *args, **kwargs)
            run.synchronize()  # again, as callbacks may have written weights of each rank's own
        if run.was_preempted and not getattr(self.args, "enable_jit_checkpoint", False):
            raise SystemExit(128 + signal.SIGTERM)
        return output._replace(training_loss=output.metrics.get("train_loss", output.training_loss))

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        if self._run:
            self._run.begin_step()
        samples, tokens = super().get_batch_samples(*args, **kwargs)
        if not self._run or tokens is None:
            return samples, tokens
        self._run.tokens = float(torch.as_tensor(tokens).float().mean())
        return samples, tokens + (tokens == 0)  # the loss is divided by it

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        loss = super().training_step(*args, **kwargs)
        if self._run and self._run.weighs_tokens and self._run.tokens is not None:
            self._run.losses.add(self.state.global_step, float(loss), self._run.tokens)
        return loss

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        if not self._run:
            return super().evaluation_loop(*args, **kwargs)
        self._run.synchronize()
        with _set(self.args, "average_tokens_across_devices", self._run.weighs_tokens):
            return super().evaluation_loop(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        if self._run:
            logs = self._run.amend(logs, self.control.should_log)
        super().log(logs, *args, **kwargs)

    # A checkpoint is what a plain Trainer would write, plus a file for each rank.

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        if not self._run:
            return super()._save_checkpoint(*args, **kwargs)
        self._run.synchronize()
        plain = SimpleNamespace(state_dict=partial(self._wrapping.plain_state, self.optimizer))
        with _set(self, "optimizer", plain), _set(self, "_is_checkpointing", not self.args.save_only_model):
            super()._save_checkpoint(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Outside a checkpoint it is no collective: in the middle of training it writes the first rank's weights."""
        if self._run and self._is_checkpointing and output_dir:
            self._is_checkpointing = False
            self._run.save(output_dir)
        super().save_model(output_dir, *args, **kwargs)


class _Run:
    """One call of ``train()``. ``resumed_from`` is the checkpoint's folder, if any."""

    def __init__(self, trainer: Trainer, wrapping: Wrapping, resumed_from: str | None) -> None:
        self._trainer, self._wrapping, self._resumed_from = trainer, wrapping, resumed_from
        self.weighs_tokens = trainer.args.average_tokens_across_devices
        self.was_preempted = False
        self.tokens: float | None = None  # the labelled ones in this rank's present step
        self.losses = TokenLosses(self._total)
        self._training: Training | None = None
        self._handlers = Handlers([signal.SIGTERM])
        self._handlers.install()
        self._collectives_before = self._steps_with_collectives = 0

    def begin(self) -> None:
        """Collective. Trainer begins again after running out of memory."""
        trainer = self._trainer
        assert trainer.model is not None
        if self._training:
            self._training.stop_watching(cleanly=False)
        self._training, self.losses = Training(trainer.model, self._handlers), TokenLosses(self._total)
        self._training.use([self._wrapping.around(trainer.optimizer)])
        if self._resumed_from:
            path, scaler = self._own_file(self._resumed_from), trainer.accelerator.scaler
            own = safe_load.load(path) if path.exists() else None
            if own_state.resume(self._training, self._wrapping, own) and own and own["scaler"] and scaler:
                scaler.load_state_dict(own["scaler"])
        log_every = int(trainer.state.logging_steps) if trainer.args.logging_strategy == "steps" else 50
        self._training.start_watching(log_every, trainer.state.global_step)

    def close(self) -> None:
        self._handlers.restore()
        if self._training:
            self._training.stop_watching(cleanly=False)

    def synchronize(self) -> None:
        if self._training:
            self._training.synchronize()

    def begin_step(self) -> None:
        self.tokens, self._collectives_before = None, _count_collectives()

    def before_optimizer_step(self) -> None:
        """One step alone may have begun an epoch, for which the ranks agree on a seed."""
        count = _count_collectives() - self._collectives_before
        if self._steps_with_collectives < 2:
            self._steps_with_collectives = self._steps_with_collectives + 1 if count else 0
            if self._steps_with_collectives == 2:
                warnings.warn(
                    f"each step holds {count} collective(s), in which all ranks wait for the slowest. They come from "
                    "a subclass (TRL gathers its metrics), the model, dispatch_batches or "
                    "include_num_input_tokens_seen. Gossip still saves the all-reduce of the gradients",
                    stacklevel=1,
                )

    def after_step(self, control: Any) -> None:
        if self._training and self._training.due_signal():
            self.was_preempted = control.should_save = control.should_training_stop = True

    def amend(self, logs: dict[str, float], is_due: bool) -> dict[str, float]:
        """Trainer's own entries get the loss by tokens, and the newest measurement, up to one interval old."""
        if self._training and {"train_loss", "train_runtime"} <= logs.keys():
            self._training.stop_watching()
            key, loss = "train_loss", self.losses.overall_mean()
        elif self._training and is_due and {"loss", "learning_rate"} <= logs.keys():
            key, loss = "loss", self.losses.recent_mean()
        else:
            return logs
        if loss is not None:
            logs[key] = loss
        for _, scalars in self._training.new_points():
            logs = logs | scalars
        return logs

    def save(self, folder: str) -> None:
        assert self._training
        accelerator, path = self._trainer.accelerator, self._own_file(folder)
        own = own_state.save(self._training, scaler=accelerator.scaler and accelerator.scaler.state_dict())
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(own, draft := path.with_suffix(".draft"))
        draft.replace(path)
        accelerator.wait_for_everyone()  # before the checkpoint is completed, and older ones are removed

    def _own_file(self, folder: str) -> Path:
        return Path(folder, f"{KEY}_{self._trainer.args.process_index}.pt")

    def _total(self, tensor: torch.Tensor) -> torch.Tensor:
        accelerator = self._trainer.accelerator
        return accelerator.reduce(tensor.to(accelerator.device), "sum").cpu()


class _First(TrainerCallback):
    """Runs before the user's callbacks, and after the one that decides when to evaluate, save and stop."""

    def __init__(self, trainer: GradientPushTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        if run := self._trainer._run:
            run.begin()

    def on_pre_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        if run := self._trainer._run:
            run.before_optimizer_step()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if run := self._trainer._run:
            run.after_step(control)
        self.on_epoch_end(args, state, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        run = self._trainer._run
        if run and (control.should_evaluate or control.should_save or control.should_training_stop):
            run.synchronize()


class _WholeStream(IterableDataset):
    """Hides that a stream has files. Accelerate would deal those out, and ranks would get unequal numbers of rows."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        for name in {"set_epoch", "state_dict", "load_state_dict"} & {*dir(stream)}:
            setattr(self, name, getattr(stream, name))

    def __iter__(self) -> Iterator[Any]:
        return iter(self._stream)


@contextmanager
def _set(owner: object, name: str, value: object) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _count_collectives() -> int:
    """Those on the default group so far."""
    group: Any = dist.group.WORLD
    return group._get_sequence_number_for_group() if group and group.size() > 1 else 0
