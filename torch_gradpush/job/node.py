"""One process's part in a job. The front ends and the adapters reach everything below through ``Node``."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from .. import interrupts
from ..backends import Backend, Ranks
from ..backends.gloo.backend import world_size
from ..errors import check_count
from ..options import Options
from . import step_numbers, synchronize
from .consensus import measurement, model_state, z_bar
from .engine import START_UP, Callback, Engine, Rounds
from .join import joining
from .phase import Phase, check_same_step, holding
from .startup import UNFREEZING, Startup
from .state import state_dict
from .state.groups import ParameterGroups
from .state.replica import Replica
from .state_transfer import LoopPosition, StateTransfer
from .watch.collectives import CollectiveWatch


class Node:
    """Owns the backend and the phase, and takes ``engine`` through the calls of a training loop."""

    def __init__(self, options: Options, groups: ParameterGroups, engine: Engine, collectives: CollectiveWatch) -> None:
        self.options, self.groups, self.engine, self.collectives = options, groups, engine, collectives
        self.replica = Replica(options, groups, engine)
        self._startup = Startup(self.replica)
        self._state_transfer = StateTransfer(self.replica) if options.elastic else None
        self._backend: Backend | None = None
        self._phase = Phase.UNCHECKED
        self._position = LoopPosition(0, 0)
        self._collectives_before_joining = 0
        self._met_at = self._steps_since_load = self._steps_since_synchronize = 0
        self.meetings = 0
        """How often all ranks have come together for a collective of the user's."""
        self._began_without_group = self._warned_of_buffers = self._has_loaded = self._has_held_back_ctrl_c = False

    @property
    def backend(self) -> Backend:
        """The backend. The first use opens it, which is collective."""
        if self._backend is None:
            self._backend = self.options.open_backend(self.steps)
            self._began_without_group = self.options.backend is None and not world_size()
        return self._backend

    @property
    def ranks(self) -> Ranks:
        """The job's processes, and collectives among them. The first use is collective."""
        return self.backend

    @property
    def steps(self) -> int:
        return self.engine.steps

    @property
    def params(self) -> list[torch.Tensor]:
        return self.groups.params

    # Agreeing with the other ranks

    def build(self) -> None:
        """Follow any change to the parameters. This is not a collective."""
        if not self.replica.is_built():
            self.check_not_newcomer("a change to the parameters")
            self.replica.build(self._rounds())
            self._phase = Phase.UNCHECKED

    def share_replica(self, group: torch.distributed.ProcessGroup) -> None:
        """See ``Engine.share_replica``. The ranks agree anew at their next step."""
        self.engine.share_replica(group)
        self._phase = Phase.UNCHECKED

    def agree(self, call: str) -> None:
        """Compare set-ups with the peers. This is collective at first use and after a change or a load, else free."""
        self._compare(call)
        if self.options.asynchronous:  # Its steps wait for nobody, so what they need is settled in advance.
            self._get_ready()

    def _compare(self, call: str) -> None:
        self.check_not_averaged(call)
        self.take_state_from_base()
        if self._began_without_group and world_size() > 1:
            raise RuntimeError(
                "this optimizer was first used before init_process_group, so it would go on training alone. "
                "Initialize the process group before its first step, collective or checkpoint"
            )
        self._find_models(None)
        if self.replica.is_built() and self._phase is not Phase.UNCHECKED:
            return
        self.check_not_newcomer("a change to the parameters")
        self.stop(START_UP)
        self.build()
        self._startup.agree(self.backend)
        self._phase = Phase.BETWEEN_STEPS

    def _find_models(self, given: model_state.Model | None) -> None:
        if self._startup.models.find(given):
            self._phase = Phase.UNCHECKED

    def _get_ready(self) -> None:
        if self.replica.has_newly_training_parameters():
            self.check_not_newcomer("a change to the parameters")
            self.stop(UNFREEZING)
            self._startup.admit_parameters(self.backend)
        self._startup.check_user_set_up(self.backend)
        self.engine.start(self.backend, is_newcomer=False)

    def stop(self, call: str) -> None:
        """End what is under way, before the state is replaced. This is collective once the ranks have agreed."""
        if self._backend:
            self.engine.stop(self._backend, call, self._on_regroup)
            self._note_place()

    def _note_place(self) -> None:
        if self._phase is not Phase.UNCHECKED:  # A loaded state keeps its own place until the ranks have checked it.
            self.replica.note_place(self.backend.rank, self.backend.size)

    def _skips_collective(self) -> bool:
        """Return whether the job went through the present collective before this rank joined. Ask once for each."""
        if self._phase is Phase.JUST_JOINED:
            return True
        if is_skipped := self._collectives_before_joining > 0:
            self._collectives_before_joining -= 1
        return is_skipped

    def _begin_collective(self, call: str, is_save: bool = False) -> bool:
        """Start a collective of the user's. Return False if this rank has to skip it."""
        if self._skips_collective():
            return False
        if self.options.asynchronous or not is_save:
            self.agree(call)
        if self.options.asynchronous or self._take_missing_steps(call, is_save):
            self._quiesce(call)
        return True

    def _take_missing_steps(self, call: str, is_save: bool) -> bool:
        """Collective: bring synchronous ranks to one step, with steps that only gossip. Return whether they are.

        A Ctrl-C stops each rank where it happens to be. A save catches up only after one: otherwise the user's own
        record of the step would not match.
        """
        own = [self.steps, -self.steps, self._was_interrupted(), self._phase in (Phase.IN_STEP, Phase.INTERRUPTED)]
        last, first_negated, was_interrupted, is_halfway = self.backend.meet(own, call)
        if is_halfway or (is_save and not was_interrupted and last > -first_negated):
            return False
        if last > -first_negated:  # A monitor that has closed meanwhile has measured on some ranks only.
            self.backend.abandon_background()
        while self.steps < last:
            self.skip_step()
        self._met_at = last
        return True

    def _was_interrupted(self) -> bool:
        """Return whether a Ctrl-C may have left this rank at another step than its peers."""
        is_pressed = self._has_held_back_ctrl_c or isinstance(sys.exc_info()[1], KeyboardInterrupt)
        return is_pressed and self._met_at != self.steps and bool(self._backend and len(self._backend.node_ids) > 1)

    def _quiesce(self, call: str) -> None:
        self.engine.quiesce(self.backend, call, self._on_regroup)
        self._note_place()
        self.meetings += 1
        self._position = self._position._replace(collectives=self._position.collectives + 1)

    def connect(self, model: model_state.Model | None) -> int:
        """See ``GradientPush.connect``."""
        call = "connect()"
        self._find_models(model)
        if self._state_transfer and self._backend is None:
            self.build()
            self._backend, position = self._state_transfer.enter(model)
            if position:
                self._phase, self._collectives_before_joining = Phase.JUST_JOINED, position.collectives
                self.engine.start(self.backend, is_newcomer=True)
        if not self._skips_collective():
            self.check_not_averaged(call)
            self.stop(call)
            self._compare(call)
            self._startup.copy_model(self.backend, model)
            self.agree(call)
            if model is not None and self.steps:
                expects_copy = self._steps_since_load > 0 or self.replica.progress.synchronized
                self._startup.warn_if_not_copied(self.backend, expects_copy)
        return self.steps

    # Stepping

    def on_gradients(self, params: list[torch.Tensor], last: bool) -> None:
        """Note that backward has finished the gradients of ``params``."""

        def ready() -> Backend | None:
            self.build()
            if self._phase is Phase.UNCHECKED:
                return None
            self._follow_penalties()
            return self._backend

        if self._phase is not Phase.AVERAGED:
            with interrupts.held_back():
                self.engine.on_gradients(params, last, ready)

    def prepare_step(self) -> None:
        """Get ready for ``step``. This is collective at first use, after a change or a load, and to unfreeze."""
        self._compare("step()")
        self._get_ready()
        self._startup.check_ddp(self.backend)

    def step(self, has_local_step: bool = True) -> None:
        with interrupts.held_back():
            self._step(has_local_step)
            self._has_held_back_ctrl_c = interrupts.is_pending()

    def _step(self, has_local_step: bool) -> None:
        backend = self.backend
        self._phase, self._position = Phase.IN_STEP, LoopPosition(self.engine.counter.next_step(), 0)
        self._follow_penalties()
        if self.groups.stepsizes:
            self.groups.stepsizes.count(self.steps, self._position.step)
        penalizes = has_local_step and self.groups.is_sgd and len(backend.node_ids) > 1
        try:
            with (
                self.replica.unused.penalized(backend, self.engine.counter.own_steps + 1)
                if penalizes
                else nullcontext()
            ):
                self.engine.step(backend, has_local_step, self._on_regroup)
        except BaseException as error:  # A non-finite update is caught before anything is sent or changed.
            self._phase = Phase.BETWEEN_STEPS if isinstance(error, FloatingPointError) else Phase.INTERRUPTED
            raise
        self._phase = Phase.BETWEEN_STEPS
        if has_local_step and self.groups.stepsizes and self.replica.ignored:
            self.replica.step_ignored()
        self._steps_since_load += 1
        self._steps_since_synchronize += 1
        self._note_place()
        if self._state_transfer:
            self._state_transfer.after_step(backend)
        if self.options.asynchronous:
            self.collectives.note_step()

    def _follow_penalties(self) -> None:
        if self.groups.stepsizes:
            self.groups.stepsizes.follow(self.backend, self.steps)

    def _on_regroup(self) -> None:
        self.engine.regroup(self.backend)
        self._note_place()
        if self._state_transfer:
            self._state_transfer.on_regroup(self.backend, self._position)

    def skip_step(self) -> None:
        """Take a step that only gossips."""
        self.engine.review_gradients(altered=True)
        self.prepare_step()
        self.step(has_local_step=False)

    @contextmanager
    def join(self) -> Iterator[None]:
        """See ``GradientPush.join``."""
        self.agree("join()")
        if len(self.backend.node_ids) == 1:
            yield
            return
        with joining(self, self._relaying()):
            yield

    @contextmanager
    def _relaying(self) -> Iterator[Callback]:
        def relay() -> None:
            self.agree("join()")
            gossip_until_all_are_here()
            self._quiesce("join()")

        with self.engine.relaying(self.backend, self.skip_step) as gossip_until_all_are_here:
            yield relay

    def catch_up(self) -> None:
        """Collective: wait for all ranks, and give those that stopped stepping early the mean of the others."""
        self.agree("join()")
        self.engine.catch_up(self.backend, "join()", self._on_regroup)

    def wait_for_all(self, number: int) -> int:
        """See ``Engine.wait_for_all``."""
        return self.engine.wait_for_all(self.backend, number)

    def job_steps(self, total: int, every: int | None, scheduler: Any, start: int | None) -> Iterator[int]:
        """See ``GradientPush.job_steps``."""
        start = None if start is None else check_count("start", start, 0)
        return self._numbers(*step_numbers.checked_arguments(total, every, scheduler), start)

    def _numbers(self, total: int, every: int | None, scheduler: Any, start: int | None) -> Iterator[int]:
        call, engine = "job_steps()", self.engine
        self.take_state_from_base()
        if start is not None and self._begin_collective(call) and start != self.steps:
            self.replica.renumber(start, [self.backend.rank, self.backend.size])
            self._phase = Phase.UNCHECKED
        if self.options.asynchronous:  # The ranks may have loaded states from different steps.
            self.agree(call)
        self._has_loaded = False
        yield from engine.counter.job_steps(total, every, scheduler, self._has_loaded_before)
        if self._backend and self._phase is not Phase.AVERAGED:
            engine.end_loop(self._backend)

    def _has_loaded_before(self, number: int) -> bool:
        has_loaded, self._has_loaded = self._has_loaded, False
        if has_loaded:  # The numbers in between must not count as skipped ones.
            self.engine.skip_to(number - 1)
        return has_loaded

    # Consensus

    @torch.no_grad()
    def consensus_gap(self) -> float:
        """See ``GradientPush.consensus_gap``."""
        call = "consensus_gap()"
        return z_bar.gap(self.backend, self.engine.shares(), call) if self._begin_collective(call) else 0.0

    def monitoring(self, monitor: measurement.Monitor) -> AbstractContextManager[object]:
        """Return a block in which the ranks measure. Synchronous ranks must all enter it at one step."""
        return self.engine.monitoring(monitor)

    def finish_measuring(self) -> bool:
        """Wait for the last measurements, as far as ``Ranks.drain`` does. Return False if some are still under way."""
        backend = self._backend
        if not backend or backend.failed:
            return True
        backend.drain()
        if self._phase is not Phase.AVERAGED:
            self.engine.measure_if_due(backend)
        return backend.drain()

    def synchronize(self, model: model_state.Model | None, buffers: str | None, averaged: bool = False) -> None:
        """See ``GradientPush.synchronize``."""
        synchronize.check_arguments(self.replica, model, buffers)
        if averaged:
            self._check_keeps_average()
        if not self._begin_collective(synchronize.ACTIVITY):
            return
        if self.options.init_sync and not self.steps:
            model_state.unify(self.backend, model_state.slots_outside(model, self.params), (), synchronize.ACTIVITY)
        self._startup.copy_new_parameters(self.backend, for_good=False)
        if averaged:
            synchronize.take_common_average(self.backend, self.replica)
        problem = synchronize.synchronize(self.backend, self.replica, model, buffers, self._steps_since_synchronize)
        if model is not None:
            self._steps_since_synchronize = 0
        if problem and not self._warned_of_buffers:
            self._warned_of_buffers = True
            warnings.warn(problem, stacklevel=1)

    def begin_save(self, call: str) -> bool:
        """Collective: raise unless the ranks are at one step. Return False if a newcomer has to skip this save."""
        # Asynchronous ranks have to meet to be at one step, and cannot do that from inside one.
        if self.options.asynchronous and self._phase in (Phase.IN_STEP, Phase.INTERRUPTED):
            check_same_step({self.backend.node_id: (self.steps, True)}, call)
        if not self._begin_collective(call, is_save=True):
            return False
        halfway = self._phase is Phase.IN_STEP or (self._phase is Phase.INTERRUPTED and len(self.backend.node_ids) > 1)
        check_same_step(self.backend.gather([self.steps, halfway], call), call)
        self.agree(call)
        self._startup.copy_new_parameters(self.backend, for_good=False)
        return True

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """See ``GradientPush.averaged``."""
        self._check_keeps_average()
        self.build()
        before, self._phase = self._phase, Phase.AVERAGED
        try:
            with holding(self.engine.averages()):
                yield
        finally:
            self._phase = before

    def _check_keeps_average(self) -> None:
        if not self.options.average:
            raise RuntimeError("this optimizer keeps no z_hat: build it with average=True")

    def check_not_averaged(self, call: str) -> None:
        if self._phase is Phase.AVERAGED:
            raise RuntimeError(f"{call} cannot run inside averaged(), where the parameters hold z_hat: move it outside")

    def check_not_newcomer(self, action: str) -> None:
        if self._phase is Phase.JUST_JOINED:
            raise RuntimeError(
                f"this rank has just joined a running job and holds its state, so {action} would set it apart. Set up "
                "the model before connect(), and load a checkpoint only if that returns 0"
            )

    # Stored state

    def state_dict(self) -> dict[str, Any]:
        if self._phase is Phase.IN_STEP:
            warnings.warn(
                "state_dict() was called in the middle of step(), so it and the parameters are half updated. In a "
                "signal handler, only set a flag, and save between steps",
                stacklevel=3,
            )
        self.build()
        # After a Ctrl-C, a peer may never send its part of the rounds in flight.
        return state_dict.pack(self.replica, Rounds.NONE if self._was_interrupted() else self._rounds())

    def portable_state_dict(self) -> dict[str, Any]:
        """Return a state that goes with the consensus model, at any world size. This waits for no peer."""
        self.build()
        return state_dict.made_portable(state_dict.pack(self.replica, Rounds.NONE))

    def check_state_dict(self, packed: dict[str, Any]) -> None:
        """Raise ValueError unless ``load_state_dict`` will succeed."""
        state_dict.check(self.replica, packed)

    def load_state_dict(self, packed: dict[str, Any]) -> None:
        self.check_not_newcomer("a load")
        state_dict.unpack(self.replica, packed)
        self._phase, self._steps_since_load = Phase.UNCHECKED, 0
        self._has_loaded = True
        self.engine.note_load()

    def take_state_from_base(self) -> None:
        """Load a wrapper's state that the user has loaded straight into the base optimizer, if there is one."""
        base = self.groups.base
        if base and base.param_groups and state_dict.KEY in base.param_groups[0]:
            packed = base.state_dict()
            for group in base.param_groups:  # The saved period may be one that this wrapper does not allow.
                group["period"] = self.groups.period
            self.load_state_dict(packed)

    def _rounds(self) -> Rounds:
        return Rounds.ARRIVED if self._backend and self._backend.failed else Rounds.ALL
