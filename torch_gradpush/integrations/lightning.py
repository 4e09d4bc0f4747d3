"""Gradient-push as a Lightning strategy."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.exceptions import SIGTERMException

from ..job.state.state_dict import KEY
from ..optimizer import node_of, unwrap
from .training import Training, check_options, gossiping, portable_state

__all__ = ["GradientPushStrategy"]

_SIGTERM, _REQUEUE = 0, 1


class GradientPushStrategy(DDPStrategy):
    """``Trainer(strategy=GradientPushStrategy(delay=1))``, with an unchanged LightningModule.

    It takes the options of ``GradientPush.wrap``, and wraps what ``configure_optimizers`` returns. A GradientPush is
    taken as it is. The ranks are launched as for ``"ddp"``, and ``process_group_backend`` is as there.
    """

    def __init__(self, *, process_group_backend: str | None = None, **options: Any) -> None:
        check_options(options)
        super().__init__(process_group_backend=process_group_backend)
        self._options = options
        self._training: Training | None = None
        self._wrapped_here: list[bool] = []
        self._shown, self._patches = ExitStack(), ExitStack()
        self._random_at_start: list[Any] | None = None

    def configure_ddp(self) -> None:
        """The model is not wrapped, as no gradient leaves its rank."""

    def setup(self, trainer: Trainer) -> None:
        super().setup(trainer)
        model = self.lightning_module
        assert model is not None
        if trainer.state.fn != TrainerFn.FITTING:
            self._training = self._training if self._training and self._training.model is model else None
            return
        optimizers = [gossiping(optimizer, self._options) for optimizer in self.optimizers]
        self._wrapped_here = [ours is not theirs for ours, theirs in zip(optimizers, self.optimizers)]
        self.optimizers = list(optimizers)
        self._training = training = Training(model, optimizers)
        for optimizer in optimizers:
            # Lightning would take it for a fused optimizer, and neither unscale nor clip. See optimizer_step.
            self._patch(optimizer, "_step_supports_amp_scaling", False)

        # Lightning broadcasts a SIGTERM flag before every batch, and its handlers communicate wherever they interrupt.
        signals = trainer._signal_connector
        self._requeue: Callable[..., None] = signals._slurm_sigusr_handler_fn
        self._patch(signals, "_sigterm_notifier_fn", lambda *_: training.signal(_SIGTERM))
        self._patch(signals, "_slurm_sigusr_handler_fn", lambda *_: training.signal(_REQUEUE))
        self._patch(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", lambda: self._between_batches(trainer))

        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        callbacks.insert(0, first := _First(training, self._shown))
        self._patches.callback(lambda: trainer.callbacks.remove(first))  # type: ignore[attr-defined]

    def _patch(self, owner: object, name: str, value: object) -> None:
        getattr(owner, name)  # fail here if Lightning has dropped the name
        setattr(owner, name, value)
        self._patches.callback(delattr, owner, name)

    def _between_batches(self, trainer: Trainer) -> None:
        assert self._training
        self._log(trainer)
        if self._training.is_due(_REQUEUE):
            self._training.stop_watching()
            self._requeue(getattr(self.cluster_environment, "requeue_signal", 0), None)
            raise SIGTERMException  # Slurm is about to end the job, and it has been saved
        if self._training.is_due(_SIGTERM):
            self._training.stop_watching()
            trainer._signal_connector.received_sigterm = True
            raise SIGTERMException

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.world_size == 1 and self.lightning_module:  # alone, Lightning skips the broadcast that we stand in for
            self._between_batches(self.lightning_module.trainer)

    def optimizer_step(self, optimizer: Any, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        node = node_of(optimizer)
        steps = node.steps
        output = super().optimizer_step(optimizer, closure, model, **kwargs)
        if node.steps == steps:  # GradScaler skipped it on this rank, and the peers are waiting
            node.skip_step()
        return output

    def on_validation_end(self) -> None:
        self._shown.close()

    def on_train_end(self) -> None:
        assert self._training and self.lightning_module
        self._shown.close()
        self._training.finish()
        self._log(self.lightning_module.trainer)

    def _log(self, trainer: Trainer) -> None:
        for step, scalars in self._training.new_points() if self._training else ():
            for logger in trainer.loggers:
                logger.log_metrics(scalars, step)

    def teardown(self) -> None:
        self._shown.close()
        self._patches.close()
        self._random_at_start = None
        if self._training:
            self._training.stop_watching(cleanly=False)
        super().teardown()

    # A checkpoint is what plain Lightning would write for the consensus model, plus each rank's own state.

    def lightning_module_state_dict(self) -> dict[str, Any]:
        if not self._training:
            return super().lightning_module_state_dict()
        with self._training.consensus():
            state = super().lightning_module_state_dict()
            state.update({key: value.to("cpu", copy=True) for key, value in state.items() if torch.is_tensor(value)})
            return state

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        if not self._training:
            return super().optimizer_state(optimizer)
        ours = unwrap(optimizer)
        return portable_state(ours, self._wrapped_here[self._training.optimizers.index(ours)])

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._training and self.lightning_module and "optimizer_states" in checkpoint:
            random = [torch.get_rng_state(), torch.cuda.get_rng_state() if self.root_device.type == "cuda" else None]
            own = self._training.own_state(precision=self.precision_plugin.state_dict(), random=random)
            own["within_epoch"] = not self.lightning_module.trainer.is_last_batch
            checkpoint[KEY] = [None] * self.world_size if self.is_global_zero else None
            dist.gather_object(move_data_to_device(own, torch.device("cpu")), checkpoint[KEY])
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Any) -> None:
        assert self._training
        everyone = checkpoint.get(KEY, [])
        own = everyone[self.global_rank] if len(everyone) == self.world_size else None
        if not (self._training.resume(own) and own):
            super().load_optimizer_state_dict(checkpoint)
            return
        if own["precision"]:
            self.precision_plugin.load_state_dict(own["precision"])
        self._set_random(own["random"])
        if own["within_epoch"]:  # starting the loader again draws a seed, which the saved run had already drawn
            self._random_at_start = own["random"]

    def _set_random(self, states: list[Any]) -> None:
        torch.set_rng_state(states[0])
        if states[1] is not None and self.root_device.type == "cuda":
            torch.cuda.set_rng_state(states[1])

    def on_train_start(self) -> None:
        if self._random_at_start:
            self._set_random(self._random_at_start)


class _First(Callback):
    """Runs before the user's callbacks and hooks, where a strategy's own hooks run after them."""

    def __init__(self, training: Training, shown: ExitStack) -> None:
        self._training, self._shown = training, shown

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._training.start(getattr(trainer, "log_every_n_steps", 0) if trainer.loggers else 0)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._shown.enter_context(self._training.consensus())

    on_train_end = on_validation_start
