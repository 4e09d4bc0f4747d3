"""The Lightning strategy, apart from its base class: ``lightning`` and ``pytorch_lightning`` each have their own."""

import inspect
import pickle
import signal
from collections.abc import Callable
from contextlib import ExitStack
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel

from ..job.state.state_dict import KEY
from ..optimizer import GradientPush, node_of
from ..preemption.loaders import protect_workers
from ..preemption.signals import TIME_UP, Handlers
from ..topology import Topology
from . import own_state
from .training import Training
from .wrapping import Wrapping

if TYPE_CHECKING:
    from lightning.pytorch.strategies import DDPStrategy as Base
else:
    Base = object

_FOR_DDP = {*inspect.signature(DistributedDataParallel).parameters, "broadcast_buffers"}
_FOR_DDP_STRATEGY = {"accelerator", "parallel_devices", "cluster_environment", "checkpoint_io", "precision_plugin"}
_FOR_DDP_STRATEGY |= {"process_group_backend", "start_method"}
_OTHER_AVERAGING = {"ddp_comm_state", "ddp_comm_hook", "ddp_comm_wrapper", "model_averaging_period"}


class Gossip(Base):
    """The strategy's behaviour, as a mixin that comes before ``DDPStrategy`` among the base classes."""

    package: Any
    """The Lightning package in use: ``lightning.pytorch`` or ``pytorch_lightning``."""

    def __init__(
        self,
        *,
        topology: str | Topology | None = None,
        delay: int | None = None,
        period: int | str | None = None,
        wire_bits: int | None = None,
        wire_dtype: torch.dtype | str | None = None,
        tracking: bool | None = None,
        average: bool | None = None,
        init_sync: bool | None = None,
        timeout: float | timedelta | None = None,
        **kwargs: Any,
    ) -> None:
        if isinstance(wire_dtype, str):  # A LightningCLI config can only give the dtype's name.
            wire_dtype = getattr(torch, wire_dtype.removeprefix("torch."), wire_dtype)
        named: dict[str, Any] = {"topology": topology, "delay": delay, "period": period, "wire_bits": wire_bits}
        named |= {"wire_dtype": wire_dtype, "average": average, "init_sync": init_sync, "timeout": timeout}
        named["tracking"] = tracking
        self._wrapping = Wrapping({name: value for name, value in named.items() if value is not None} | _ours(kwargs))
        group_timeout = max(timeout if isinstance(timeout, timedelta) else timedelta(), dist.default_pg_timeout)
        super().__init__(timeout=group_timeout, **kwargs)
        self._training: Training | None = None
        self._handlers = Handlers([])
        self._undo = ExitStack()
        self._is_running = self._stops_together = False
        self._random_at_start: list[Any] | None = None

    @property
    def _trainer(self) -> Any:
        assert self.lightning_module is not None
        return self.lightning_module.trainer

    def configure_ddp(self) -> None:
        """Leave the model unwrapped, as no gradient leaves its rank."""

    def setup(self, trainer: Any) -> None:
        model = self.lightning_module
        assert model is not None
        self._is_running, self._stops_together = True, False
        if trainer.state.fn == "fit":
            self._handlers = Handlers([*_requeue_signals(self.cluster_environment), signal.SIGTERM])
            self._undo.callback(self._handlers.restore)
            self._training = Training(model, self._handlers)
            # Lightning would broadcast a SIGTERM flag before every batch, which would make all ranks wait for each
            # other.
            self._patch(trainer.fit_loop.epoch_loop, "_broadcast_sigterm_tensor", self._between_batches)
            trainer.callbacks.insert(0, first := self._first_callback())
            self._undo.callback(lambda: trainer.callbacks.remove(first))
        elif self._training and self._training.model is not model:
            self._training = None
        super().setup(trainer)

    def _first_callback(self) -> Any:
        """Return a callback that runs before the user's callbacks and hooks. A strategy's own hooks run after those."""
        return self.package.callbacks.LambdaCallback(
            on_sanity_check_start=lambda *_: self._handlers.install(),
            on_train_start=lambda *_: self._begin_training(),
            on_validation_start=lambda *_: self._synchronize(),
            on_train_epoch_end=lambda *_: self._synchronize(),
            on_train_end=lambda *_: self._synchronize(),
        )

    @property
    def optimizers(self) -> list[torch.optim.Optimizer]:
        return super().optimizers

    @optimizers.setter
    def optimizers(self, optimizers: list[torch.optim.Optimizer]) -> None:
        """Wrap the optimizers. Every way in which Lightning or its users make optimizers ends in this setter."""
        if self._training and self._is_running and self._trainer.state.fn == "fit":
            optimizers = [*self._take_up([self._wrapping.around(optimizer) for optimizer in optimizers])]
        self.package.strategies.DDPStrategy.optimizers.fset(self, optimizers)

    def _take_up(self, optimizers: list[GradientPush]) -> list[GradientPush]:
        training = self._training
        if training and optimizers != training.optimizers:
            was_watching = training.is_watching
            training.use(optimizers)
            for optimizer in optimizers:
                # Lightning would take the wrapper for a fused optimizer, and neither unscale nor clip.
                # ``optimizer_step`` handles the overflows instead.
                self._patch(optimizer, "_step_supports_amp_scaling", False)
            if was_watching:
                self._start_watching()
        return optimizers

    def _patch(self, owner: object, name: str, value: object) -> None:
        # This raises if Lightning has dropped the name, where the patch would do nothing in silence.
        getattr(owner, name)
        setattr(owner, name, value)
        self._undo.callback(vars(owner).pop, name, None)

    def process_dataloader(self, dataloader: object) -> object:
        # Lightning seeds the workers only if it finds no worker_init_fn, so that has to come first.
        self.package.trainer.connectors.data_connector._auto_add_worker_init_fn(dataloader, self.global_rank)
        return protect_workers(dataloader)

    def _begin_training(self) -> None:
        if self._training:
            self._training.check_lengths({"batches": self._trainer.num_training_batches})
        for timer in self._trainer.callbacks:
            # A timer would broadcast its verdict after every batch, so the time limit is spread like a signal instead.
            if isinstance(timer, self.package.callbacks.Timer) and timer._interval == "step":
                self._patch(timer, "_check_time_remaining", partial(self._check_time, timer))
        self._start_watching()

    def _check_time(self, timer: Any, trainer: Any) -> None:
        if timer.time_remaining() <= 0 and not trainer.should_stop:
            self._handlers.caught.add(TIME_UP)

    def _start_watching(self) -> None:
        trainer = self._trainer
        # Lightning's own handlers are replaced because they run collectives wherever they interrupt.
        self._handlers.install()
        if self._training:
            self._training.start_watching(trainer.log_every_n_steps if trainer.loggers else 0, trainer.global_step)

    def teardown(self) -> None:
        self._undo.close()
        self._is_running, self._random_at_start = False, None
        if self._training:
            self._training.stop_watching(cleanly=False)
        super().teardown()

    def _between_batches(self) -> None:
        self._log()
        number = self._training and self._training.due_signal()
        if self._training and number == TIME_UP:
            self._trainer.should_stop = True
            self._handlers.caught.discard(TIME_UP)
            # Watching starts again because min_epochs may keep the job going, and a real signal may still come.
            self._start_watching()
        elif self._training and number:
            self._stop(self._training, number)

    def _wait_for_all(self) -> None:
        """Wait for all ranks before a collective, in which a fast asynchronous rank would not hear of a signal."""
        if self._training and not self._is_interrupted and (number := self._training.wait_for_all()):
            self._stop(self._training, number)

    def _stop(self, training: Training, number: int) -> None:
        training.stop_watching()
        self._stops_together = True
        # The ranks may be at different steps, and all take the first rank's, which the checkpoint will hold.
        loop = self._trainer.fit_loop.epoch_loop
        for progress in (loop.automatic_optimization.optim_progress, loop.manual_optimization.optim_step_progress):
            progress.load_state_dict(self.broadcast(progress.state_dict()))
        # Under Slurm, Lightning's handler saves a checkpoint and requeues the job.
        self._handlers.call_replaced(number)
        raise self.package.utilities.exceptions.SIGTERMException

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.world_size == 1:  # With one rank, Lightning skips the broadcast that ``_between_batches`` replaces.
            self._between_batches()

    def optimizer_step(self, optimizer: Any, closure: Callable[[], Any], model: Any = None, **kwargs: Any) -> Any:
        node = node_of(optimizer)
        steps = node.steps
        output = super().optimizer_step(optimizer, closure, model, **kwargs)
        # GradScaler has skipped the step on this rank alone, and the peers are waiting for its shares.
        if node.steps == steps:
            node.skip_step()
        return output

    def on_train_end(self) -> None:
        if self._training:
            self._training.stop_watching()
        # The ranks synchronize again because callbacks may have written each rank's own average into the model.
        self._synchronize()
        self._log()

    def _synchronize(self) -> None:
        self._wait_for_all()
        if self._training and not self._is_interrupted:
            held = [item for callback in self._trainer.callbacks for item in vars(callback).values()]
            self._training.synchronize([item for item in held if isinstance(item, AveragedModel)])

    def _log(self) -> None:
        for step, scalars in self._training.new_points() if self._training else ():
            for logger in self._trainer.loggers:
                logger.log_metrics(scalars, step)

    # After an exception a rank may be alone. Its callbacks then save what it has, and wait for nobody.

    @property
    def _is_interrupted(self) -> bool:
        return self.lightning_module is not None and self._trainer.interrupted and not self._stops_together

    @property
    def _is_alone(self) -> bool:
        return self._is_running and self._is_interrupted

    def barrier(self, *args: Any, **kwargs: Any) -> None:
        self._wait_for_all()
        if not self._is_alone:
            super().barrier(*args, **kwargs)

    def broadcast(self, obj: Any, src: int = 0) -> Any:
        self._wait_for_all()
        return obj if self._is_alone else super().broadcast(obj, src)

    def reduce(self, *args: Any, **kwargs: Any) -> Any:
        self._wait_for_all()
        return super().reduce(*args, **kwargs)

    def all_gather(self, *args: Any, **kwargs: Any) -> Any:
        self._wait_for_all()
        return super().all_gather(*args, **kwargs)

    def reduce_boolean_decision(self, decision: bool, all: bool = True) -> bool:
        return decision if self._is_alone else super().reduce_boolean_decision(decision, all)

    # A checkpoint holds what plain Lightning would write, plus each rank's own state.

    def lightning_module_state_dict(self) -> dict[str, Any]:
        self._synchronize()
        return super().lightning_module_state_dict()

    def optimizer_state(self, optimizer: Any) -> dict[str, Any]:
        return self._wrapping.plain_state(optimizer) if self._training else super().optimizer_state(optimizer)

    def save_checkpoint(self, checkpoint: dict[str, Any], filepath: Any, storage_options: Any = None) -> None:
        if self._training and "optimizer_states" in checkpoint and not self._is_interrupted:
            random = [torch.get_rng_state(), torch.cuda.get_rng_state() if self.root_device.type == "cuda" else None]
            own = own_state.save(self._training, precision=self.precision_plugin.state_dict(), random=random)
            own["within_epoch"] = not self._trainer.is_last_batch
            own = self.package.utilities.move_data_to_device(own, torch.device("cpu"))
            # The default group would gather into a buffer on the first GPU, which holds a copy for every rank.
            everyone = node_of(self._training.optimizers[0]).ranks.collect(pickle.dumps(own), "saving a checkpoint")
            checkpoint[KEY] = [pickle.loads(data) for data in everyone]
        super().save_checkpoint(checkpoint, filepath, storage_options)

    def load_optimizer_state_dict(self, checkpoint: Any) -> None:
        super().load_optimizer_state_dict(checkpoint)
        everyone = checkpoint.get(KEY, [])
        own = everyone[self.global_rank] if len(everyone) == self.world_size else None
        if not (self._training and own_state.resume(self._training, self._wrapping, own) and own):
            return
        if own["precision"]:
            self.precision_plugin.load_state_dict(own["precision"])
        self._set_random(own["random"])
        # Starting the loader again draws a seed, which the saved run had already drawn, so the state is set again
        # later.
        if own["within_epoch"]:
            self._random_at_start = own["random"]

    def _set_random(self, states: list[Any]) -> None:
        torch.set_rng_state(states[0])
        if states[1] is not None and self.root_device.type == "cuda":
            torch.cuda.set_rng_state(states[1])

    def on_train_start(self) -> None:
        if self._random_at_start:
            self._set_random(self._random_at_start)


def _ours(kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that are options of ``wrap``. DDP's own arguments are dropped, as there is no DDP."""
    if given := [name for name in sorted(_OTHER_AVERAGING) if kwargs.get(name) is not None]:
        raise ValueError(f"{given[0]} changes how DDP averages, and gossip takes the place of that: leave it out")
    theirs = (_FOR_DDP - {"process_group"}) | _FOR_DDP_STRATEGY | _OTHER_AVERAGING
    return {name: value for name, value in kwargs.items() if name not in theirs}


def _requeue_signals(environment: Any) -> list[int]:
    return [environment.requeue_signal] if getattr(environment, "auto_requeue", False) else []
