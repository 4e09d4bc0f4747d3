"""What GradientPushTrainer keeps and does during one call of ``train()``."""

import signal
import warnings
from collections.abc import Sized
from pathlib import Path
from typing import Any

import torch
from transformers import Trainer

from ..job.state import safe_load
from ..job.state.state_dict import KEY
from ..job.watch.collectives import CollectiveWatch
from ..optimizer import node_of
from ..preemption.signals import Handlers
from . import own_state
from .token_losses import TokenLosses
from .training import Training
from .wrapping import Wrapping


class Run:
    """One call of ``train()``. ``resumed_from`` is the checkpoint's folder, if there is one."""

    def __init__(self, trainer: Trainer, wrapping: Wrapping, resumed_from: str | None) -> None:
        self._trainer, self._wrapping, self._resumed_from = trainer, wrapping, resumed_from
        self.weighs_tokens = trainer.args.average_tokens_across_devices
        self.was_preempted = False
        self.labelled_tokens: float | None = None
        self.losses = TokenLosses(self._total)
        self._training: Training | None = None
        self._handlers = Handlers([signal.SIGTERM])
        self._handlers.install()
        self._collectives = CollectiveWatch(None)
        self._collectives_before = self._steps_with_collectives = 0

    def begin(self) -> None:
        """Collective: start or resume the gossip. Trainer calls this again after running out of memory."""
        trainer = self._trainer
        assert trainer.model is not None
        if self._training:
            self._training.stop_watching(cleanly=False)
        self._training, self.losses = Training(trainer.model, self._handlers), TokenLosses(self._total)
        self._training.use([self._wrapping.around(trainer.optimizer)])
        # The warning here replaces the optimizer's, as it can tell Trainer's own logging from the rest.
        node_of(self._training.optimizers[0]).collectives.allow_in_loop()
        rows = len(trainer.train_dataset) if isinstance(trainer.train_dataset, Sized) else 0
        self._training.check_lengths({"rows": rows, "steps": trainer.state.max_steps})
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
        self.labelled_tokens, self._collectives_before = None, self._collectives.count()

    def note_labelled_tokens(self, count: float) -> None:
        self.labelled_tokens = count

    def before_optimizer_step(self) -> None:
        """Warn if two steps in a row hold collectives.

        A single one may begin an epoch, for which the ranks share a seed.
        """
        count = self._collectives.count() - self._collectives_before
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
        training = self._training
        has_collective = control.should_log or control.should_evaluate or control.should_save
        if training and (
            training.due_signal() or ((has_collective or control.should_training_stop) and training.wait_for_all())
        ):
            self._stop(training, control)

    def after_epoch(self, control: Any) -> None:
        training = self._training
        if not training:
            return
        # Other ranks may have stopped at the end of an epoch, and would not join these collectives.
        if self.was_preempted:
            control.should_log = control.should_evaluate = control.should_save = False
        elif training.wait_for_all():
            self._stop(training, control)

    def _stop(self, training: Training, control: Any) -> None:
        self.was_preempted = control.should_save = control.should_training_stop = True
        # The ranks are at different steps, and all take the first rank's, which the checkpoint will hold.
        if node_of(training.optimizers[0]).options.asynchronous:
            control.should_log = control.should_evaluate = False
            state, ranks = self._trainer.state, node_of(training.optimizers[0]).ranks
            state.global_step, state.epoch = next(
                iter(ranks.gather([state.global_step, state.epoch], "stopping").values())
            )
            self.losses.drop_recent()

    def amend(self, logs: dict[str, float], is_due: bool) -> dict[str, float]:
        """Add the loss weighted by tokens, and the monitor's newest point, to Trainer's own log entries."""
        if self._training and {"train_loss", "train_runtime"} <= logs.keys():
            self._training.stop_watching()
            self._training.synchronize()  # The callbacks for the end of training run next, and must see one model.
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
        # Every rank's file must exist before the checkpoint is completed and older ones are removed.
        accelerator.wait_for_everyone()

    def _own_file(self, folder: str) -> Path:
        return Path(folder, f"{KEY}_{self._trainer.args.process_index}.pt")

    def _total(self, tensor: torch.Tensor) -> torch.Tensor:
        accelerator = self._trainer.accelerator
        return accelerator.reduce(tensor.to(accelerator.device), "sum").cpu()
