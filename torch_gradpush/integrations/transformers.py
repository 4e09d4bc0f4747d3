"""Gradient-push in Hugging Face's Trainer."""

import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

import torch
from torch.utils.data import IterableDataset
from transformers import DefaultFlowCallback, Trainer, TrainerCallback
from transformers.trainer_utils import get_last_checkpoint

from ..optimizer import innermost
from ..preemption.loaders import protect_workers
from .site_callback import SiteRun
from .trainer_run import Run
from .wrapping import Wrapping

__all__ = ["GradientPushTrainer", "SiteCallback"]

# On CPU ranks, transformers 4 resumes onto "cpu:0", which torch.load does not know.
if version("transformers").startswith("4."):
    torch.serialization.register_package(947, lambda _: None, lambda storage, to: storage if to == "cpu:0" else None)


class GradientPushTrainer(Trainer):
    """A Hugging Face Trainer whose ranks gossip.

    It wraps the optimizer that Trainer would use, and takes a GradientPush in ``optimizers`` as it is. To combine it
    with another subclass, put it first: ``class GossipSFT(GradientPushTrainer, SFTTrainer)``.

    Args:
        *args: Trainer's arguments.
        gossip: the options of ``GradientPush.wrap``, as a dict.
        **kwargs: Trainer's keyword arguments.

    Raises:
        ValueError: for ``backend``, ``on_peer_failure="continue"``, FSDP or DeepSpeed.
    """

    def __init__(self, *args: Any, gossip: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self._wrapping = Wrapping(dict(gossip or {}))
        self._run: Run | None = None
        self._is_checkpointing = False
        super().__init__(*args, **kwargs)
        # Trainer's own callback for SIGTERM is removed because it would save at a different step on each rank.
        callbacks = [item for item in self.callback_handler.callbacks if type(item).__name__ != "JITCheckpointCallback"]
        position = int(bool(callbacks) and isinstance(callbacks[0], DefaultFlowCallback))
        callbacks.insert(position, _First(self))
        self.callback_handler.callbacks = callbacks

    # Trainer calls the methods below to build its parts, and calls them again for each trial of a search.

    def create_accelerator_and_postprocess(self) -> None:
        """Build the accelerator, so that it wraps the optimizer and leaves the model without DDP."""
        super().create_accelerator_and_postprocess()
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("gradient-push needs a whole replica on each rank: turn off FSDP and DeepSpeed")
        accelerator, prepare = self.accelerator, self.accelerator.prepare_optimizer
        prepare_loader = accelerator.prepare_data_loader
        accelerator.prepare_data_loader = lambda loader, **kwargs: prepare_loader(protect_workers(loader), **kwargs)
        # In evaluation mode, Accelerate does not wrap the model in DDP.
        accelerator.prepare_model = partial(accelerator.prepare_model, evaluation_mode=True)
        accelerator.prepare_optimizer = lambda optimizer, **kwargs: prepare(self._gossiping(optimizer), **kwargs)

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        """Build Trainer's optimizer, and wrap it."""
        super().create_optimizer(*args, **kwargs)
        self.optimizer = self._gossiping(self.optimizer)
        return self.optimizer

    def _gossiping(self, optimizer: Any) -> Any:
        wrapper = self._wrapping.around(optimizer)
        return optimizer if wrapper is innermost(optimizer) else wrapper

    def get_train_dataloader(self) -> Any:
        """Return a loader from which each rank picks its own batches.

        By default, the first rank would send them out.
        """
        config = self.accelerator.dataloader_config
        if config.dispatch_batches is not None:
            return super().get_train_dataloader()
        dataset = self.train_dataset
        dataset = _WholeStream(dataset) if hasattr(dataset, "n_shards") else dataset
        with _set(config, "dispatch_batches", False), _set(self, "train_dataset", dataset):
            return super().get_train_dataloader()

    def train(self, resume_from_checkpoint: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Train as Trainer does. This is collective.

        After a SIGTERM on any rank, all ranks save together and stop. The process then exits with status 143, unless
        ``enable_jit_checkpoint`` is set.
        """
        folder = get_last_checkpoint(self.args.output_dir) if resume_from_checkpoint is True else resume_from_checkpoint
        run = Run(self, self._wrapping, folder)
        with ExitStack() as stack:
            stack.callback(setattr, self, "is_in_train", False)
            stack.callback(run.close)
            stack.enter_context(_set(self, "_run", run))
            # This setting would put a collective into each step.
            stack.enter_context(_set(self.args, "average_tokens_across_devices", False))
            output = super().train(resume_from_checkpoint, *args, **kwargs)
            # The ranks synchronize again because callbacks may have written different weights on each.
            run.synchronize()
        if run.was_preempted and not getattr(self.args, "enable_jit_checkpoint", False):
            raise SystemExit(128 + signal.SIGTERM)
        return output._replace(training_loss=output.metrics.get("train_loss", output.training_loss))

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        """Fetch one step's batches, and count their labelled tokens on this rank alone."""
        if self._run:
            self._run.begin_step()
        samples, tokens = super().get_batch_samples(*args, **kwargs)
        if not self._run or tokens is None:
            return samples, tokens
        self._run.note_labelled_tokens(float(torch.as_tensor(tokens).float().mean()))
        return samples, tokens + (tokens == 0)  # Trainer divides the loss by this count, so it must not be zero.

    def training_step(self, *args: Any, **kwargs: Any) -> Any:
        """Run forward and backward on one batch, and record its loss for the log."""
        loss = super().training_step(*args, **kwargs)
        if self._run and self._run.weighs_tokens and self._run.labelled_tokens is not None:
            self._run.losses.add(self.state.global_step, float(loss), self._run.labelled_tokens)
        return loss

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        """Give every rank the consensus model, and evaluate it. This is collective."""
        if not self._run:
            return super().evaluation_loop(*args, **kwargs)
        self._run.synchronize()
        with _set(self.args, "average_tokens_across_devices", self._run.weighs_tokens):
            return super().evaluation_loop(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """Log the entries, with the loss over all ranks' tokens and the consensus gap."""
        if self._run:
            logs = self._run.amend(logs, self.control.should_log)
        super().log(logs, *args, **kwargs)

    # A checkpoint holds what a plain Trainer would write, plus a file for each rank.

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        if not self._run:
            return super()._save_checkpoint(*args, **kwargs)
        self._run.synchronize()
        plain = SimpleNamespace(state_dict=partial(self._wrapping.plain_state, self.optimizer))
        with _set(self, "optimizer", plain), _set(self, "_is_checkpointing", not self.args.save_only_model):
            super()._save_checkpoint(*args, **kwargs)

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Save the model.

        Outside a checkpoint this is no collective, so in mid-run it writes the first rank's weights.
        """
        if self._run and self._is_checkpointing and output_dir:
            self._is_checkpointing = False
            self._run.save(output_dir)
        super().save_model(output_dir, *args, **kwargs)


class SiteCallback(SiteRun, TrainerCallback):
    """Makes a plain Trainer one site of a job, which trains on its own dataset with its own ranks.

    It finds ``total_steps`` and ``start`` itself, and after the last step gives all sites one model.

    Args:
        **options: the options of ``Site``.
    """

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Join the job. Trainer has loaded any checkpoint by now."""
        self.open(kwargs["model"], state.max_steps, state.global_step)

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Finish after the last step, before Trainer evaluates and saves."""
        if state.global_step >= state.max_steps:
            self.end(is_complete=True)

    def on_train_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """Leave the job if training has been stopped early, and finish if its data has run out."""
        self.end(is_complete=not control.should_training_stop)
        self.raise_error()


class _First(TrainerCallback):
    """A callback that runs before the user's, and after the one that decides when to evaluate, save and stop."""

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
            _synchronize_if_needed(run, control)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if run := self._trainer._run:
            run.after_epoch(control)
            _synchronize_if_needed(run, control)


def _synchronize_if_needed(run: Run, control: Any) -> None:
    if control.should_evaluate or control.should_save or (control.should_training_stop and not run.was_preempted):
        run.synchronize()


class _WholeStream(IterableDataset):
    """Hides a stream's files from Accelerate, which would deal them out and give ranks unequal numbers of rows."""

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
