"""Gradient-push in Hugging Face's Trainer."""

import signal
import threading
import warnings
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from transformers import Trainer, TrainerCallback

from ..job.state import safe_load
from ..job.state.state_dict import KEY
from ..optimizer import innermost, unwrap
from .training import Training, check_options, gossiping, portable_state

__all__ = ["GradientPushTrainer"]


class GradientPushTrainer(Trainer):
    """A Trainer whose ranks gossip. ``gossip`` holds the options of ``GradientPush.wrap``.

    It wraps the optimizer that Trainer would use, and takes a GradientPush in ``optimizers`` as it is.
    """

    def __init__(self, *args: Any, gossip: dict[str, Any] | None = None, **kwargs: Any) -> None:
        self._options = dict(gossip or {})
        check_options(self._options)
        self._training: Training | None = None
        self._wrapped_here = False
        self._resumed_from: str | None = None
        super().__init__(*args, **kwargs)
        if self.is_fsdp_enabled or self.is_deepspeed_enabled:
            raise ValueError("gradient-push needs a whole replica on each rank: turn off FSDP and DeepSpeed")
        if self.args.include_num_input_tokens_seen != "no":
            warnings.warn(
                "include_num_input_tokens_seen makes all ranks wait for each other in each step", stacklevel=2
            )
        # Each of these would keep a collective in every step: DDP, the token count, and batches sent from rank 0.
        self.accelerator.prepare_model = partial(self.accelerator.prepare_model, evaluation_mode=True)
        self.args.average_tokens_across_devices = False
        if self.accelerator.dataloader_config.dispatch_batches is None:
            self.accelerator.dataloader_config.dispatch_batches = False
        # Trainer's own answer to SIGTERM saves at a different step on each rank.
        others = [item for item in self.callback_handler.callbacks if type(item).__name__ != "JITCheckpointCallback"]
        self.callback_handler.callbacks = [_First(self), *others]

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Any:
        optimizer = innermost(super().create_optimizer(*args, **kwargs))  # an earlier train() leaves it wrapped
        if not (self._training and optimizer in self._training.optimizers):
            self.optimizer = gossiping(optimizer, self._options)
            self._wrapped_here = self.optimizer is not optimizer
            assert self.model is not None
            self._training = Training(self.model, [self.optimizer])
        return self.optimizer

    def train(self, *args: Any, **kwargs: Any) -> Any:
        """After a SIGTERM on any rank, all save at one step and stop. The process then exits with status 143, unless
        ``enable_jit_checkpoint`` is set."""
        self._resumed_from, self._preempted = None, False
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                previous = signal.signal(signal.SIGTERM, self._on_sigterm)
                stack.callback(signal.signal, signal.SIGTERM, previous or signal.SIG_DFL)
            stack.callback(self._abandon)
            stack.callback(setattr, self, "is_in_train", False)
            output = super().train(*args, **kwargs)
        if self._preempted and not self.args.enable_jit_checkpoint:
            raise SystemExit(128 + signal.SIGTERM)
        return output

    def _on_sigterm(self, *_: object) -> None:
        if self._training:
            self._training.signal()

    def _abandon(self) -> None:
        if self._training:
            self._training.stop_watching(cleanly=False)

    def _begin(self) -> None:
        assert self._training
        path = self._resumed_from and self._own_file(self._resumed_from)
        own = safe_load.load(path) if path and path.exists() else None
        if self._resumed_from and self._training.resume(own) and own and own["scaler"] and self.accelerator.scaler:
            self.accelerator.scaler.load_state_dict(own["scaler"])
        self._training.start(int(self.state.logging_steps) if self.args.logging_strategy == "steps" else 50)

    def _after_step(self, control: Any) -> None:
        if self._training and self._training.is_due():
            self._preempted = control.should_save = control.should_training_stop = True

    def _end(self) -> None:
        assert self._training
        self._training.finish()

    def _consensus(self) -> AbstractContextManager[None]:
        return self._training.consensus() if self._training and self.is_in_train else nullcontext()

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> Any:
        with self._consensus():
            return super().evaluation_loop(*args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._consensus():
            super().save_model(*args, **kwargs)

    def log(self, logs: dict[str, float], *args: Any, **kwargs: Any) -> None:
        """The training loss is joined by the newest measurement, which is up to one logging interval old."""
        if self._training and logs.keys() & {"loss", "train_loss"}:
            if "train_loss" in logs:
                self._training.stop_watching()
            for _, scalars in self._training.new_points():
                logs = logs | scalars
        super().log(logs, *args, **kwargs)

    # A checkpoint is what a plain Trainer would write for the consensus model, plus a file for each rank.

    def _own_file(self, folder: str) -> Path:
        return Path(folder, f"{KEY}_{self.args.process_index}.pt")

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        assert self._training
        scaler, path = self.accelerator.scaler, self._own_file(output_dir)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(self._training.own_state(scaler=scaler and scaler.state_dict()), draft := path.with_suffix(".draft"))
        draft.replace(path)
        self.accelerator.wait_for_everyone()  # before the checkpoint is completed, and older ones are removed
        optimizer = self.optimizer
        try:
            state_dict = partial(portable_state, unwrap(optimizer), self._wrapped_here)
            self.optimizer = SimpleNamespace(state_dict=state_dict)  # type: ignore[assignment]
            super()._save_optimizer_and_scheduler(output_dir)
        finally:
            self.optimizer = optimizer

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        self._resumed_from = checkpoint


class _First(TrainerCallback):
    """Runs before the user's callbacks."""

    def __init__(self, trainer: GradientPushTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, *args: Any, **kwargs: Any) -> None:
        self._trainer._begin()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self._trainer._after_step(control)

    def on_train_end(self, *args: Any, **kwargs: Any) -> None:
        self._trainer._end()
