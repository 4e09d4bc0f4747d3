"""One process's part in a job. The optimizer and the adapters reach everything below through ``Node``."""

import warnings
from collections.abc import Callable, Container, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

from ..backends import Backend, Ranks
from ..backends.distributed.backend import world_size
from ..consensus import measurement, model_state, z_bar
from ..consensus.monitors import Monitors
from ..options import Options
from ..pairwise.engine import AsynchronousSteps
from ..state import state_dict
from ..state.records import Rounds
from ..state.replica import Replica
from ..synchronous.early_push import EarlyPush
from ..synchronous.local_step import LocalStep, TrackedStep, WrappedStep
from ..synchronous.step import Rule
from ..watch.base_watch import BaseWatch
from . import clock, synchronize
from .join import Relay, joining, relaying
from .phase import Phase, check_same_step, holding_average
from .startup import Startup, cancel_early_pushes
from .state_transfer import LoopProgress, StateTransfer


class Node:
    """Owns the backend and the phase. Code outside ``job/`` never uses ``rule`` or ``backend``."""

    def __init__(self, options: Options, base: torch.optim.Optimizer | None, period: int | str) -> None:
        self.options = options
        self.watch = BaseWatch(base, options.has_peers) if base else None
        local_step = TrackedStep() if options.gossips_tracker else LocalStep()
        self.rule = Rule(WrappedStep(self.watch.step) if self.watch else local_step, options.topology, options.delay)
        self.replica = Replica(options, self.rule, base, period)
        self._monitors = Monitors(self.replica)
        self.asynchronous = AsynchronousSteps(self.replica, self._monitors)
        self.loop = LoopProgress()
        self._startup = Startup(self.replica)
        self._early_push = EarlyPush(self.replica)
        self._state_transfer = StateTransfer(self.replica) if options.elastic else None
        self._backend: Backend | None = None
        self._phase = Phase.BETWEEN_STEPS
        self._listeners: list[Callable[[], None]] = []
        self._loads = self._steps_since_load = self._steps_since_synchronize = 0
        self._began_without_group = self._warned_of_buffers = False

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
        return self.rule.steps

    @property
    def own_steps(self) -> int:
        """The count in this rank's own loop, which for a slow asynchronous rank can be lower than ``steps``."""
        return self.asynchronous.own_steps if self.asynchronous.is_running else self.steps

    @property
    def params(self) -> list[torch.Tensor]:
        return self.replica.params

    def build(self) -> None:
        """Follow any change to the parameters. This is not a collective."""
        self.replica.build(self._rounds())

    def agree(self, call: str) -> None:
        """Compare set-ups with the peers. This is collective at first use and after a change or a load, else free."""
        self._compare(call)
        if self.options.asynchronous and not self.asynchronous.is_running:
            self._startup.before_step(self.backend)  # Doing this now means that no step has to wait for it.
            self.asynchronous.start(self.backend, self.loop.is_newcomer)

    def _compare(self, call: str) -> None:
        self.check_not_averaged(call)
        self.take_state_from_base()
        if self.loop.is_newcomer and not self._startup.is_ready:
            self.loop.check_not_newcomer("a load, or a change to the parameters,")
        if self.asynchronous.is_running:
            self.replica.check_groups()
            if self._startup.is_ready:
                return
            self.stop_exchanging(call)
        self.build()
        if self._began_without_group and world_size() > 1:
            raise RuntimeError(
                "this optimizer was first used before init_process_group, so it would go on training alone. "
                "Initialize the process group before its first step, collective or checkpoint"
            )
        self._startup.agree(self.backend)

    def _begin_collective(self, call: str, compare: bool = True) -> bool:
        """Start a collective of the user's. Return False if the job went through it before this rank had joined."""
        if self.loop.skips_collective():
            return False
        if compare:
            self.agree(call)
        self._catch_up(call)
        return True

    def _catch_up(self, call: str) -> None:
        if self.asynchronous.is_running:
            self.check_not_averaged(call)
            self.asynchronous.meet(self.backend, call, self._on_regroup)
            self.loop.note_collective()

    def stop_exchanging(self, call: str) -> None:
        """End the asynchronous exchanges, before the state is replaced. This is collective if there are any."""
        self._catch_up(call)
        self.asynchronous.is_running = False

    def connect(self, model: model_state.Model | None) -> int:
        """See ``GradientPush.connect``."""
        if self._state_transfer and self._backend is None:
            self._backend, position = self._state_transfer.enter(model)
            if position:
                self.loop.enter_at(position)
                self._startup.adopt()
                if self.options.asynchronous:
                    self.asynchronous.start(self.backend, is_newcomer=True)
        if self._begin_collective("connect()", compare=False):
            self.asynchronous.is_running = False
            self._compare("connect()")
            self._startup.copy_model(self.backend, model)
            self.agree("connect()")
            if model is not None and self.steps:
                expects_copy = self._steps_since_load > 0 or self.replica.progress.synchronized
                self._startup.warn_if_not_copied(self.backend, expects_copy)
        return self.steps

    def on_gradients(self, params: list[torch.Tensor], last: bool) -> None:
        """Note that backward has finished the gradients of ``params``."""
        if self._phase is not Phase.AVERAGED:
            self._early_push.on_gradients(params, last, self._backend if self._startup.is_agreed else None)

    def review_gradients(self, altered: bool) -> None:
        """Call this before ``prepare_step``. ``altered`` says that the step will not use the gradients as they are."""
        self._early_push.before_step(altered)

    def prepare_step(self) -> None:
        """Get ready for ``step``. This is collective at first use, after a change or a load, and to unfreeze."""
        self.agree("step()")
        self._startup.before_step(self.backend)

    def step(self, has_local_step: bool = True, deferred: Container[torch.Tensor] = frozenset()) -> None:
        """Take one step. In the asynchronous mode, the ``deferred`` parameters are not changed."""
        backend, asynchronous = self.backend, self.asynchronous
        self._phase = Phase.IN_STEP
        try:
            if asynchronous.is_running:
                self.loop.note_step(number := asynchronous.next_number())
                backend.check_peers()
                if backend.follow_membership():
                    self._on_regroup()
                asynchronous.step(backend, number, has_local_step, deferred)
            else:
                self.loop.note_step(self.steps + 1)
                if backend.begin_step():
                    self._on_regroup()
                self.rule.step(backend, self.replica.groups, has_local_step)
            backend.set_step(self.steps)
        except BaseException as error:  # A non-finite update is caught before anything is sent or changed.
            self._phase = Phase.BETWEEN_STEPS if isinstance(error, FloatingPointError) else Phase.INTERRUPTED
            raise
        self._phase, self.loop.is_newcomer = Phase.BETWEEN_STEPS, False
        self._after_step(backend)

    def _after_step(self, backend: Backend) -> None:
        self._steps_since_load += 1
        self._steps_since_synchronize += 1
        self.replica.note_place(backend.rank, backend.size)
        if self._state_transfer:
            self._state_transfer.after_step(backend)
        if self.asynchronous.is_running:
            gossip = self.asynchronous.gossip
            self._monitors.after_asynchronous_step(backend, gossip.job_step, gossip.pace)
        else:
            self._monitors.after_synchronous_step(backend)
        for listener in list(self._listeners):
            listener()
        if self.watch:
            self.watch.after_step()

    def _on_regroup(self) -> None:
        self.rule.regroup(self.backend)
        self.replica.note_place(self.backend.rank, self.backend.size)
        self._monitors.regroup()
        if self.asynchronous.is_running:
            self.asynchronous.gossip.regroup(self.backend)
        if self._state_transfer:
            self._state_transfer.on_regroup(self.backend, self.loop.position)

    def skip_step(self) -> None:
        """Take a step that only gossips."""
        self.review_gradients(altered=True)
        self.prepare_step()
        self.step(has_local_step=False)

    @contextmanager
    def after_each_step(self, listener: Callable[[], None]) -> Iterator[None]:
        """In the block, call ``listener`` after every step."""
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextmanager
    def join(self) -> Iterator[None]:
        """See ``GradientPush.join``."""
        self.agree("join()")
        relay: AbstractContextManager[Relay] = nullcontext(self._exchange_until_all_join)
        if not self.options.asynchronous:
            # A message gets as many steps to arrive as a share does, so waiting for it never holds a rank up.
            hop = max(1, self.options.delay + max(group["period"] for group in self.replica.groups) - 1)
            relay = relaying(self, self.backend, hop)
        with joining(self, relay) if len(self.backend.node_ids) > 1 else nullcontext():
            yield

    def _exchange_until_all_join(self) -> None:
        self.agree("join()")
        self.asynchronous.exchange_until_all_join(self.backend)
        self._catch_up("join()")

    def wait_for_all(self, number: int) -> int:
        """See ``AsynchronousSteps.wait_for_all``."""
        return self.asynchronous.wait_for_all(self.backend, number)

    def job_steps(self, total: int, every: int | None, scheduler: Any, start: int | None) -> Iterator[int]:
        """See ``GradientPush.job_steps``."""
        call, asynchronous = "job_steps()", self.asynchronous
        self.take_state_from_base()
        if start is not None and self._begin_collective(call) and start != self.steps:
            progress = self.replica.progress._replace(step=start, place=[self.backend.rank, self.backend.size])
            self.replica.load(self.replica.export(), progress)
            asynchronous.is_running = False
        if self.options.asynchronous:
            self.agree(call)
        loads = self._loads
        try:
            for number in clock.numbers(self.steps, total, every, asynchronous.heard_step):
                has_loaded, loads = loads != self._loads, self._loads
                if has_loaded and self.options.asynchronous:  # The numbers in between must not count as skipped ones.
                    self.rule.skip_to(number - 1)
                if scheduler is not None:
                    clock.move_scheduler(scheduler, number - 1, has_loaded)
                asynchronous.given_number = number
                yield number
        finally:
            asynchronous.given_number = None
        if asynchronous.is_running:  # Closing is no collective, so other ranks may have left the loop early.
            self.check_not_averaged(call)
            asynchronous.gossip.close(self.backend, call)
            asynchronous.gossip.apply_all()

    def consensus_gap(self) -> float:
        """See ``GradientPush.consensus_gap``."""
        call = "consensus_gap()"
        return z_bar.gap(self.backend, self.rule.buckets, call) if self._begin_collective(call) else 0.0

    def monitoring(self, monitor: measurement.Monitor) -> AbstractContextManager[object]:
        """Return a block in which the ranks measure. Synchronous ranks must all enter it at one step."""
        return self._monitors.attached(monitor)

    def finish_measuring(self) -> None:
        """Collective: wait for the measurements that are under way."""
        call, backend = "ConsensusMonitor", self._backend
        if backend and not backend.failed and self._begin_collective(call, compare=False):
            backend.drain(call)
            if self.asynchronous.is_running:  # The last step may have been skipped while a measurement was under way.
                self._monitors.after_asynchronous_step(backend, self.steps, self.asynchronous.gossip.pace)
                self.asynchronous.meet(backend, call, self._on_regroup)
                backend.drain(call)

    def synchronize(self, model: model_state.Model | None, buffers: str | None) -> None:
        """See ``GradientPush.synchronize``."""
        synchronize.check_arguments(self.replica, model, buffers)
        if not self._begin_collective(synchronize.ACTIVITY):
            return
        cancel_early_pushes(self.backend, self.replica, self.rule.buckets, synchronize.ACTIVITY)
        if self.options.init_sync and not self.steps:
            model_state.unify(self.backend, model_state.slots_outside(model, self.params), (), synchronize.ACTIVITY)
        self._startup.copy_new_parameters(self.backend, for_good=False)
        problem = synchronize.synchronize(self.backend, self.replica, model, buffers, self._steps_since_synchronize)
        if model is not None:
            self._steps_since_synchronize = 0
        if self.asynchronous.is_running:
            self.asynchronous.gossip.restart_references()
        if problem and not self._warned_of_buffers:
            self._warned_of_buffers = True
            warnings.warn(problem, stacklevel=1)

    def begin_save(self, call: str) -> bool:
        """Collective: raise unless the ranks are at one step. Return False if a newcomer has to skip this save."""
        if (
            self.options.asynchronous and self._phase is not Phase.BETWEEN_STEPS
        ):  # Inside a step, the peers cannot be asked.
            check_same_step({self.backend.node_id: (self.steps, True)}, call)
        if not self._begin_collective(call, compare=self.options.asynchronous):
            return False
        halfway = self._phase is Phase.IN_STEP or (self._phase is Phase.INTERRUPTED and len(self.backend.node_ids) > 1)
        check_same_step(self.backend.gather([self.steps, halfway], call), call)
        self.agree(call)
        self._startup.copy_new_parameters(self.backend, for_good=False)
        return True

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """See ``GradientPush.averaged``."""
        self.build()
        before, self._phase = self._phase, Phase.AVERAGED
        try:
            with holding_average(self.rule.buckets):
                yield
        finally:
            self._phase = before

    def check_not_averaged(self, call: str) -> None:
        if self._phase is Phase.AVERAGED:
            raise RuntimeError(f"{call} cannot run inside averaged(), where the parameters hold z_hat: move it outside")

    def state_dict(self) -> dict[str, Any]:
        if self._phase is Phase.IN_STEP:
            warnings.warn(
                "state_dict() was called in the middle of step(), so it and the parameters are half updated. In a "
                "signal handler, only set a flag, and save between steps",
                stacklevel=3,
            )
        return state_dict.pack(self.replica, self._rounds())

    def portable_state_dict(self) -> dict[str, Any]:
        """Return a state that goes with the consensus model, at any world size. This waits for no peer."""
        return state_dict.made_portable(state_dict.pack(self.replica, Rounds.NONE))

    def check_state_dict(self, packed: dict[str, Any]) -> None:
        """Raise ValueError unless ``load_state_dict`` will succeed."""
        state_dict.check(self.replica, packed)

    def load_state_dict(self, packed: dict[str, Any]) -> None:
        state_dict.unpack(self.replica, packed)
        self._phase, self._steps_since_load = Phase.BETWEEN_STEPS, 0
        self._loads += 1
        if self.asynchronous.is_running:
            self.asynchronous.gossip.discard_corrections()

    def take_state_from_base(self) -> None:
        """Load a wrapper's state that the user has loaded straight into the base optimizer, if there is one."""
        base = self.replica.base
        if base and base.param_groups and state_dict.KEY in base.param_groups[0]:
            packed = base.state_dict()
            for group in base.param_groups:  # The saved period may be one that this wrapper does not allow.
                group["period"] = self.replica.period
            self.load_state_dict(packed)

    def _rounds(self) -> Rounds:
        return Rounds.ARRIVED if self._backend and self._backend.failed else Rounds.ALL
