"""Pairwise gossip as an ``Engine``: numbering the steps, and bringing the ranks to one of them for a collective."""

import socket
import statistics
import time
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import torch
from torch.distributed import default_pg_timeout

from ...backends import Backend, Share
from ...errors import memory_limit
from ...job.consensus import averaging, model_state, z_bar
from ...job.consensus.measurement import Monitor, Snapshot
from ...job.consensus.progress import ProgressBar
from ...job.engine import START_UP, Callback, Engine, Record, Rounds
from ...job.state.groups import ParameterGroups, describe_parameter, signed_lr
from ...numerics.growth import blow_up_error, is_far_larger
from ...options import Options
from ..driver.claims import Claim
from ..driver.load_watch import LoadWatch
from ..driver.pacing import LoopFraction, Pacer
from ..layout import Chunk
from ..parameters.local import LocalParameters
from ..parameters.local_ranks import LocalRanks
from ..parameters.shared import SharedParameters
from ..protocol.arithmetic import Encoding
from ..protocol.divergence import blow_up_warning
from ..protocol.gossip import Activity, PairwiseGossip
from ..protocol.messages import THE_SENDER
from ..protocol.reference import reference_bytes
from ..protocol.staleness import MANY_STEPS
from ..tracking.tracker import Tracker
from .local_step import UnscaledStep
from .monitors import NumberedMonitor
from .neighbours import GroupNeighbours
from .stored import ParameterStates

_WAITING = "waiting for all ranks"


class PairwiseEngine(Engine):
    """Runs ``PairwiseGossip`` among the ranks of a backend. With ``step_base``, that function takes the local step."""

    _states: ParameterStates
    _shared: SharedParameters

    def __init__(self, options: Options, groups: ParameterGroups, step_base: Callback | None) -> None:
        self._options, self._groups, self.params = options, groups, []
        self._local_step = UnscaledStep(step_base)
        self._neighbours = GroupNeighbours(options.topology, repairs=options.tolerates_deaths)
        self.gossip = PairwiseGossip(self._neighbours.present)
        self._exchanged: LocalParameters | None = None
        """The parameters that exchanges may be under way for. After a load they are not those of ``_states``."""
        self._steps = self._own_steps = 0
        self._expected_step: int | None = None
        self._has_equal_steps = False
        self._load_watch, self._claim = LoadWatch(), Claim()
        self._most_loads = 0
        self._local_group: torch.distributed.ProcessGroup | None = None
        self._local_ranks = LocalRanks(None)
        self._pacer = Pacer(options.total_steps) if options.total_steps else None
        self._is_yet_to_pace = False
        weakref.finalize(self, self.gossip.warn_of_early_end)
        self._monitors: list[NumberedMonitor] = []
        self._last_monitors: dict[int, NumberedMonitor] = {}
        """The monitor at each position, which stays after it has closed, as other ranks' may go on measuring."""
        self._measurements_on_this_graph: Counter[int] = Counter()

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def bytes_sent(self) -> int:
        return self.gossip.bytes_sent

    # Stored state

    def load(self, saved: dict[torch.Tensor, Record], steps: int) -> None:
        self._states = ParameterStates(saved, steps, self._options.average)
        self.params, self._steps = self._states.parameters.params, steps

    def export(self, rounds: Rounds) -> dict[torch.Tensor, Record]:
        return self._states.export(self._steps) if self.params else {}

    def live_records(self) -> dict[torch.Tensor, Record]:
        return self._states.live()

    def averages(self) -> dict[torch.Tensor, torch.Tensor]:
        return self._states.averages(self._steps)

    def overwrite(self, values: dict[torch.Tensor, torch.Tensor]) -> None:
        for position, param in enumerate(self.params):
            if param in values:
                self._states.parameters.assign(position, values[param])

    def share_replica(self, group: torch.distributed.ProcessGroup) -> None:
        self._local_group = group

    def watch_loads(self, model: torch.nn.Module) -> None:
        self._load_watch.watch(model)

    def note_load(self) -> None:
        if self._exchanged:
            self._exchanged.drop_deferred_corrections()
            self.gossip.note_load(self._own_steps)

    def _notice_loads(self) -> None:
        if self._load_watch.has_loaded(self.params):
            self.note_load()

    # Starting and stopping

    def prepare(self, backend: Backend) -> None:
        self._neighbours.connect(backend)
        if self._options.keeps_references:
            self._check_memory(backend)

    def _check_memory(self, backend: Backend) -> None:
        """Raise MemoryError on all ranks if some host cannot hold the references of all its ranks."""
        copies = len(self._neighbours.present())
        needed = copies * reference_bytes(self._states.parameters.layout, self._encoding().dtype)
        hosts = backend.gather([socket.gethostname(), needed, memory_limit()], START_UP)
        totals: Counter[str] = Counter()
        for host, needed, _ in hosts.values():
            totals[host] += needed
        for rank, (host, _, limit) in hosts.items():
            if totals[host] > limit:
                raise MemoryError(
                    f"wire_bits={self._options.wire_bits} keeps a copy of the model for each neighbour of each rank. "
                    f"That takes {totals[host] / 1e9:,.1f} GB on the host of rank {rank}, which may use "
                    f'{limit / 1e9:,.1f} GB. wire_dtype=torch.bfloat16 halves it, topology="ring" has only two '
                    "neighbours a rank, and wire_bits=8 keeps no copies"
                )

    def resume(self, backend: Backend, place: list[int] | None) -> bool:
        states = self._states
        is_whole = z_bar.weights_are_whole(backend, states.masses(), place, START_UP)
        if is_whole and backend.anyone(states.is_weighted, START_UP):
            self._move_to_mean(backend, states.read_mass, START_UP)
        states.reset_weights()
        # Older states may be from the middle of a round, where the weights never add up.
        return is_whole or place == [backend.rank, backend.size]

    def start(self, backend: Backend, is_newcomer: bool) -> None:
        self._notice_loads()
        if self._exchanged:
            return
        self._neighbours.regroup(backend)
        backend.listen(self.gossip.receive)
        backend.at_close(self.gossip.worker.stop)
        if self._local_group and self._local_ranks.size == 1:
            self._local_ranks = LocalRanks(self._local_group)
        parameters, tracker, base = self._states.parameters, None, self._groups.base
        if self._options.tracking:
            is_plain_sgd = self._groups.stepped_by is None
            # An optimizer that is not torch's own may write to ``grad.data``, which the tracker could not notice.
            only_reads_gradients = is_plain_sgd or (base and type(base).step.__module__.startswith("torch.optim."))
            tracker = Tracker(
                parameters.track(may_lend=bool(only_reads_gradients) and not self._local_group), is_plain_sgd
            )
        self._claim.hold(self.params)
        self._shared = SharedParameters(self.params, self._local_ranks, parameters)
        self.gossip.start(self._shared, self._encoding(), self._steps, tracker)
        self.gossip.loads.adopt(None if is_newcomer else self._most_loads)
        if not is_newcomer:  # A newcomer's neighbours have no references for it, so it starts from zero as they do.
            self._local_ranks.lead(self.gossip.restart_references)
        for monitor in self._monitors:
            monitor.rewind(self._steps)
        self._exchanged, self._own_steps, self._is_yet_to_pace = parameters, self._steps, is_newcomer

    def _encoding(self) -> Encoding:
        parameters, bits = self._states.parameters, self._options.wire_bits
        return Encoding(self._options.wire_dtype or (parameters.dtype if bits else parameters.stored_dtype), bits)

    def stop(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        self.quiesce(backend, activity, on_regroup)
        self._exchanged = None

    # Training

    def step(self, backend: Backend, has_local_step: bool, on_regroup: Callback) -> None:
        number, parameters = self.next_step(), self._states.parameters
        backend.check_peers()
        if backend.follow_membership():
            on_regroup()
        if has_local_step:
            self._local_step.raise_late_error()
            stepsizes = self._stepsizes(number)
            with self._shared.correcting(self.gossip, stepsizes):
                self._local_step.take(parameters, self._groups.all, stepsizes, partial(self._where, backend, number))
        self.skip_to(number)
        self._own_steps = self._expected_step or self._own_steps + 1
        self.gossip.leave_out(left_out := self._claim.note_step())
        parameters.leave_out(left_out)
        self._local_ranks.lead(partial(self._exchange_and_pace, backend))
        if left_out:  # The links may be idle, and then tell nothing of the neighbours' progress.
            self.gossip.early_end.forget()
        backend.set_step(number)
        self.measure_if_due(backend)
        self._warn_of_divergence(backend)

    def _warn_of_divergence(self, backend: Backend) -> None:
        if (origin := self.gossip.divergence.take_news()) is not None:
            warnings.warn(blow_up_warning("rank", backend.node_id if origin == THE_SENDER else origin), stacklevel=1)

    def _exchange_and_pace(self, backend: Backend) -> None:
        def others() -> dict[int, LoopFraction]:
            return {node_id: LoopFraction(*progress) for node_id, progress in backend.announced("progress").items()}

        def exchange_while_waiting() -> None:
            backend.check_peers()
            backend.set_step(self._steps)
            self._exchange(backend, Activity.WAITING)

        self._exchange(backend, Activity.TRAINING)
        if pacer := self._pacer:
            if self._is_yet_to_pace:
                pacer.join(others())
            self._is_yet_to_pace = False
            pacer.note_step(self.gossip.step_seconds)
            backend.announce(progress=pacer.published)
            pacer.wait(others, exchange_while_waiting)
        elif not (self._has_equal_steps or self._expected_step):
            self.gossip.early_end.note_step(self._own_steps)

    def _exchange(self, backend: Backend, activity: Activity) -> None:
        self._neighbours.announce(self.gossip.step_seconds)
        unsent = self.gossip.step(self._steps, self._own_steps, activity)
        self.gossip.check_range(unsent, lambda position: self._where(backend, self._steps, self.params[position]))

    def _where(self, backend: Backend, step: int, param: torch.Tensor) -> str:
        return f"{describe_parameter(self._groups.all, param)} on rank {backend.node_id} at step {step}"

    def _stepsizes(self, number: int) -> dict[torch.Tensor, float]:
        return {
            param: stepsize
            for index, group in enumerate(self._groups.all)
            for stepsize in [self._stepsize(index, number)]
            for param in group["params"]
        }

    def _stepsize(self, index: int, number: int) -> float:
        """Return the group's stepsize.

        With the paper's rule, a rank that has skipped numbers takes their stepsizes too, so that a slow rank's
        objective weighs no less. The sum is at most the first stepsize, the largest one known to be stable.
        """
        if self._groups.stepped_by:  # Reading an lr that is a tensor would wait for its device.
            return float(signed_lr(self._groups.all[index])) if self._options.tracking else 0.0
        total = sum(self._groups.stepsize(index, step) for step in range(min(self._steps + 1, number), number + 1))
        return min(total, self._groups.stepsize(index, 1))

    def defer(self, params: Collection[torch.Tensor]) -> None:
        """Hold back these parameters' corrections, until a later call leaves them out or the ranks meet."""
        self._states.parameters.defer(params)

    def regroup(self, backend: Backend) -> None:
        self._measurements_on_this_graph.clear()  # A newcomer counts from zero.
        self._neighbours.regroup(backend)

    def relaying(self, backend: Backend, skip_step: Callback) -> AbstractContextManager[Callback]:
        def relay() -> None:  # This rank may be the only path between two others.
            self.gossip.early_end.forget()
            self._wait_for_loops_to_end(backend, partial(self._exchange, backend, Activity.FINISHED))

        return nullcontext(partial(self._local_ranks.lead, relay))

    def _wait_for_loops_to_end(self, backend: Backend, meanwhile: Callback) -> None:
        """Collective. After a signal, the others first come to ``wait_for_all`` with its number, and here later."""
        while backend.barrier(_WAITING, meanwhile):
            self.stops_met_in_join += 1

    # Consensus

    def quiesce(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        if not (parameters := self._exchanged):
            return
        self._notice_loads()
        self.gossip.warn_of_early_end()
        while True:  # The ranks follow a change of membership at different times, so they may need another attempt.
            if backend.follow_membership():
                on_regroup()
            self._local_ranks.lead(partial(self._close, backend, activity))
            if backend.confirm_membership(activity):
                break
        if not self._options.tolerates_deaths:
            backend.meet([], activity)
        has_corrections = self.gossip.has_corrections or parameters.has_deferred_corrections
        state = self._local_ranks.lead(
            lambda: [has_corrections, self.gossip.loads.count, self.gossip.staleness.is_stale]
        )
        counts = [self._measurements_on_this_graph[position] for position in range(len(self._last_monitors))]
        own = [self._steps, counts, *state]
        steps, all_counts, have_corrections, loads, were_stale = zip(*backend.gather(own, activity).values())
        self._most_loads = max(loads)
        # A parameter that is equal on all ranks was set by hand or never moved, so its corrections are out of date.
        parameters.defer(model_state.equal_everywhere(backend, self.params if any(have_corrections) else [], activity))
        self._local_ranks.lead(self.gossip.settle)
        parameters.drop_deferred_corrections()
        self.skip_to(max(steps))
        self._own_steps = self._steps
        self.gossip.note_all_at(self._steps)
        if any(were_stale) or max(steps) - min(steps) >= MANY_STEPS:
            is_stale = self._local_ranks.lead(lambda: self.gossip.staleness.is_stale)
            self._replace_stale(backend, parameters, activity, is_stale)
        backend.set_step(self._steps)
        self._warn_of_divergence(backend)
        for position, count in enumerate(counts):  # Some ranks may have started a measurement that this one has not.
            if any(theirs[position] > count for theirs in all_counts if position < len(theirs)):
                self._measure(backend, position, self._steps)

    def catch_up(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        own = self._steps
        self.gossip.early_end.forget()
        self._wait_for_loops_to_end(backend, backend.check_peers)
        self.quiesce(backend, activity, on_regroup)
        self._replace_stale(backend, self._states.parameters, activity, own < self._steps)

    def _replace_stale(self, backend: Backend, parameters: LocalParameters, activity: str, is_stale: bool) -> None:
        """Collective: give the stale ranks the mean of the others."""
        if not all(backend.agree([is_stale], activity)):
            # With a weight of zero, two stale ranks could not merge their values on the way.
            for chunk, mean in _means(backend, parameters, parameters.read, activity, 1e-30 if is_stale else 1.0):
                if is_stale:
                    parameters.write(chunk, mean)
        self.gossip.staleness.note_caught_up()

    def _close(self, backend: Backend, activity: str) -> None:
        def done(seconds: float) -> bool:
            deadline = time.monotonic() + seconds
            while self.gossip.awaited_peer() is not None and time.monotonic() < deadline:
                time.sleep(0.001)
            return self.gossip.awaited_peer() is None

        self.gossip.close()
        backend.wait_until(done, self.gossip.awaited_peer, activity)

    def shares(self) -> Iterator[list[Share]]:
        return (shares for _, shares in self._parts())

    def synchronize(self, backend: Backend, activity: str) -> None:
        self._check_sizes(backend, activity)
        self._move_to_mean(backend, self._states.parameters.read, activity)
        self._local_ranks.lead(self.gossip.restart_references)
        self.gossip.loads.adopt(self._most_loads)

    def _check_sizes(self, backend: Backend, activity: str) -> None:
        """Collective: raise on all ranks if one has blown up since its last exchanges."""
        own = self._local_ranks.lead(
            lambda: [self._states.parameters.largest_magnitude(), self.gossip.divergence.growth.bound]
        )
        ranks = backend.gather(own, activity)
        typical = statistics.median_low(size for size, _ in ranks.values())
        for node_id, (size, bound) in ranks.items():
            if size > bound and is_far_larger(size, typical):
                raise blow_up_error(f"the last steps on rank {node_id}")

    def _move_to_mean(self, backend: Backend, read: Callable[[Chunk], torch.Tensor], activity: str) -> None:
        parameters = self._states.parameters
        for chunk, mean in _means(backend, parameters, read, activity):
            parameters.write(chunk, mean)

    def statistics_weight(self, batches: int) -> float | None:
        return averaging.statistics_weight(batches)

    @contextmanager
    def monitoring(self, monitor: Monitor) -> Iterator[None]:
        self._last_monitors[len(self._monitors)] = entry = NumberedMonitor(monitor, self._steps)
        self._monitors.append(entry)
        try:
            yield
        finally:
            self._monitors.remove(entry)
            self._last_monitors.update(enumerate(self._monitors))

    def measure_if_due(self, backend: Backend) -> None:
        job_step = max(self._steps, self.gossip.heard_step)
        for position, monitor in enumerate(self._monitors if self._exchanged else ()):
            if monitor.is_due(backend, position, job_step):
                self._measure(backend, position, job_step)

    def _measure(self, backend: Backend, position: int, job_step: int) -> None:
        self._measurements_on_this_graph[position] += 1
        width, groups = sum(self._states.parameters.layout.sizes), self._groups
        pace = self.gossip.pace(self._pacer.awaited if self._pacer else None)
        snapshot = Snapshot(
            self._parts(), width, groups.stepsize(0, job_step), groups.stepsize_sums, self.bytes_sent, pace
        )
        serial = self._measurements_on_this_graph[position]
        self._last_monitors[position].measure(backend, snapshot, job_step, position, serial)

    def _parts(self) -> Iterator[tuple[int, list[Share]]]:
        """Yield the model in chunks that each lie in one group, with its index."""
        parameters, held, position = self._states.parameters, set(self.params), 0
        for index, group in enumerate(self._groups.all):
            first, position = parameters.layout.starts[position], position + len(held.intersection(group["params"]))
            last = parameters.layout.starts[position]
            for start in range(first, last, z_bar.CHUNK) or [first]:
                yield index, _share(parameters.read(Chunk(start, min(last, start + z_bar.CHUNK))))

    # Step numbers

    @property
    def own_steps(self) -> int:
        return self._own_steps if self._exchanged else self._steps

    def next_step(self) -> int:
        """Return the number of the coming step. It stays the same while a slow rank makes up steps."""
        heard = 0 if self._expected_step or self._has_equal_steps else self.heard_step()
        return max(self._expected_step or self._own_steps + 1, self._steps, heard)

    def heard_step(self) -> int:
        return self._local_ranks.lead(lambda: self.gossip.heard_step) if self._exchanged else 0

    def skip_to(self, step: int) -> None:
        if step > self._steps:
            self._states.update_averages(self._steps, step - self._steps, self._groups)
            self._steps = step

    def expect_step(self, number: int | None) -> None:
        self._expected_step = number

    def expect_equal_steps(self) -> None:
        self._has_equal_steps = True

    def end_loop(self, backend: Backend) -> None:
        if self._exchanged:
            self._notice_loads()
            self._local_ranks.lead(partial(self._close, backend, "job_steps()"))
            self._exchanged.defer(())
            self._local_ranks.lead(self.gossip.settle)

    def wait_for_all(self, backend: Backend, number: int) -> int:
        """This stands before a collective of the user's, so it waits as long as that would for a rank that is alive."""
        deadline = time.monotonic() + default_pg_timeout.total_seconds()

        def keep_waiting() -> None:
            backend.check_peers()
            if time.monotonic() < deadline:
                backend.set_step(self._steps)

        return backend.barrier(_WAITING, keep_waiting, number)


def _share(z: torch.Tensor, weight: float = 1.0) -> list[Share]:
    return [Share(z[None], torch.full((1, 1), weight, dtype=torch.float64, device="cpu"))]


def _means(
    backend: Backend,
    parameters: LocalParameters,
    read: Callable[[Chunk], torch.Tensor],
    activity: str,
    weight: float = 1.0,
) -> Iterator[tuple[Chunk, torch.Tensor]]:
    """Collective: yield each chunk with the ranks' weighted mean of what they ``read``."""
    with ProgressBar(activity, sum(parameters.layout.sizes) * parameters.dtype.itemsize, backend.rank == 0) as bar:
        for chunk in parameters.layout.chunks(z_bar.CHUNK):
            z_bar.overwrite(backend, _share(values := read(chunk), weight), activity, bar)
            yield chunk, values
