"""The driver as an ``Engine``: the local step, and bringing the ranks to one step for a collective."""

import socket
import statistics
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import torch
from torch.distributed import default_pg_timeout

from ...backends import Backend, Share
from ...errors import memory_limit
from ...job.consensus import averaging, model_state, z_bar
from ...job.consensus.measurement import Monitor, Pace, Snapshot
from ...job.consensus.progress import ProgressBar
from ...job.engine import START_UP, Callback, Engine, Record, Rounds
from ...job.state.groups import ParameterGroups, describe_parameter, signed_lr
from ...job.watch.bases import is_from_torch
from ...numerics.growth import blow_up_error, is_far_larger
from ...options import Options
from ..driver.driver import Driver
from ..layout import Chunk
from ..parameters.local import LocalParameters
from ..parameters.local_ranks import LocalRanks
from ..parameters.shared import SharedParameters
from ..protocol.arithmetic import Encoding
from ..protocol.gossip import Activity
from ..protocol.reference import memory_error, reference_bytes
from ..protocol.staleness import MANY_STEPS, weight_in_mean
from ..runtime import Runtime, wait_out
from ..tracking.tracker import Tracker
from .claims import Claim
from .local_step import UnscaledStep
from .monitors import NumberedMonitors
from .peers import GroupPeers
from .stored import ParameterStates

_WAITING = "waiting for all ranks"


class PairwiseEngine(Engine):
    """Runs a ``Driver`` among the ranks of a backend. With ``step_base``, that function takes the local step."""

    _states: ParameterStates

    def __init__(self, options: Options, groups: ParameterGroups, step_base: Callback | None) -> None:
        self._options, self._groups, self.params = options, groups, []
        self._local_step = UnscaledStep(step_base)
        self._peers = GroupPeers(options.topology, repairs=options.tolerates_deaths)
        self.counter = self.driver = Driver(self._peers, Runtime(), options.total_steps)
        self.gossip, self._lead = self.driver.gossip, self.driver.lead
        self._is_started = False
        """Whether exchanges may be under way. After a load, the driver's parameters are not those of ``_states``."""
        self._claim, self._monitors, self._most_loads = Claim(), NumberedMonitors(), 0
        self._local_group: torch.distributed.ProcessGroup | None = None
        self._local_ranks = LocalRanks(None)
        weakref.finalize(self, self.driver.note_end)

    @property
    def bytes_sent(self) -> int:
        return self.gossip.bytes_sent

    # Stored state

    def load(self, saved: dict[torch.Tensor, Record], steps: int) -> None:
        self._states = ParameterStates(saved, steps, self._options.average)
        self.params = self._states.parameters.params
        self.driver.set_steps(steps)

    def export(self, rounds: Rounds) -> dict[torch.Tensor, Record]:
        return self._states.export(self.steps) if self.params else {}

    def live_records(self) -> dict[torch.Tensor, Record]:
        return self._states.live()

    def averages(self) -> dict[torch.Tensor, torch.Tensor]:
        return self._states.averages(self.steps)

    def overwrite(self, values: dict[torch.Tensor, torch.Tensor]) -> None:
        for position, param in enumerate(self.params):
            if param in values:
                self._states.parameters.assign({position: values[param]})

    def share_replica(self, group: torch.distributed.ProcessGroup) -> None:
        self._local_group = group

    def watch_loads(self, model: torch.nn.Module) -> None:
        self.driver.load_watch.watch(model)

    def note_load(self) -> None:
        if self._is_started:
            self.driver.note_load()

    # Starting and stopping

    def prepare(self, backend: Backend) -> None:
        self._peers.connect(backend)
        if self._options.keeps_references:
            self._check_memory(backend)

    def _check_memory(self, backend: Backend) -> None:
        """Raise MemoryError on all ranks if some host cannot hold the references of all its ranks."""
        copies = len(self._peers.neighbours())
        needed = copies * reference_bytes(self._states.parameters.layout, self._encoding().dtype)
        hosts = backend.gather([socket.gethostname(), needed, memory_limit()], START_UP)
        totals: Counter[str] = Counter()
        for host, needed, _ in hosts.values():
            totals[host] += needed
        for rank, (host, _, limit) in hosts.items():
            if totals[host] > limit:
                where = f"the memory of the host of rank {rank}"
                raise memory_error(
                    self._options.wire_bits, totals[host], where, limit, 'topology="ring" has only two, '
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
        if self._is_started:
            self.driver.notice_loads()
            return
        self._peers.regroup(backend)
        backend.listen(self.gossip.receive)
        backend.at_close(self.driver.runtime.stop)
        if self._local_group and self._local_ranks.size == 1:
            self._local_ranks = LocalRanks(self._local_group)
        parameters = self._states.parameters
        tracker = Tracker(parameters.track(), self._groups.stepped_by is None) if self._options.tracking else None
        self._claim.hold(self.params)
        groups, params = self._groups.all, self.params
        shared = SharedParameters(params, self._local_ranks, parameters)
        self.driver.use(shared, self._encoding(), tracker, lambda index: describe_parameter(groups, params[index]))
        self.driver.restart(self.steps, None if is_newcomer else self._most_loads)
        if not is_newcomer:  # A newcomer's neighbours have no references for it, so it starts from zero as they do.
            self._lead(self.gossip.restart_references)
        self._monitors.rewind(self.steps)
        self._is_started = True

    def _encoding(self) -> Encoding:
        parameters, bits = self._states.parameters, self._options.wire_bits
        return Encoding(self._options.wire_dtype or (parameters.dtype if bits else parameters.stored_dtype), bits)

    def stop(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        self.quiesce(backend, activity, on_regroup)
        self._is_started = False

    # Training

    def step(self, backend: Backend, has_local_step: bool, on_regroup: Callback) -> None:
        driver, parameters, groups = self.driver, self._states.parameters, self._groups.all
        number = driver.next_step()
        backend.check_peers()
        if backend.follow_membership():
            on_regroup()
        if has_local_step:
            self._local_step.raise_late_error()
            stepsizes, base = self._stepsizes(number), self._groups.base
            with driver.correcting(stepsizes, None, is_from_torch(base) if base else not self._groups.stepped_by):
                self._local_step.take(parameters, groups, stepsizes, partial(self._where, number))
        self.skip_to(number)
        self.gossip.leave_out(left_out := self._claim.note_step())
        parameters.leave_out(left_out)
        self._lead(lambda: wait_out(driver.step(number), partial(self._show_life, backend)))
        backend.set_step(number)
        self.measure_if_due(backend)

    def _where(self, step: int, param: torch.Tensor) -> str:
        return self.driver.where(describe_parameter(self._groups.all, param), step)

    def _show_life(self, backend: Backend) -> None:
        backend.check_peers()
        backend.set_step(self.steps)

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
        total = sum(self._groups.stepsize(index, step) for step in range(min(self.steps + 1, number), number + 1))
        return min(total, self._groups.stepsize(index, 1))

    def regroup(self, backend: Backend) -> None:
        self._monitors.restart_counts()
        self._peers.regroup(backend)

    def relaying(self, backend: Backend, skip_step: Callback) -> AbstractContextManager[Callback]:
        relay = partial(self.driver.exchange, Activity.FINISHED)  # This rank may be the only path between two others.
        return nullcontext(partial(self._lead, partial(self._wait_for_loops_to_end, backend, relay)))

    def _wait_for_loops_to_end(self, backend: Backend, meanwhile: Callback) -> None:
        """Collective. After a signal, the others first come to ``wait_for_all`` with its number, and here later."""
        self.driver.note_end(is_expected=True)
        while backend.barrier(_WAITING, meanwhile):
            self.stops_met_in_join += 1

    # Consensus

    def quiesce(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        if not self._is_started:
            return
        driver, gossip, parameters = self.driver, self.gossip, self.driver.parameters.own
        driver.notice_loads()
        driver.note_end()
        while True:  # The ranks follow a change of membership at different times, so they may need another attempt.
            if backend.follow_membership():
                on_regroup()
            self._close(backend, activity)
            if backend.confirm_membership(activity):
                break
        if not self._options.tolerates_deaths:
            backend.meet([], activity)
        has_corrections = gossip.has_corrections or parameters.has_pending_corrections
        state = self._lead(lambda: [has_corrections, gossip.loads.count, gossip.staleness.is_stale])
        own = [self.steps, self._monitors.counts(), *state]
        steps, counts, have_corrections, loads, were_stale = zip(*backend.gather(own, activity).values())
        self._most_loads = max(loads)
        # A parameter that is equal on all ranks was set by hand or never moved, so its corrections are out of date.
        parameters.defer(model_state.equal_everywhere(backend, self.params if any(have_corrections) else [], activity))
        self._lead(gossip.settle)
        parameters.drop_pending_corrections()
        self.skip_to(max(steps))
        driver.meet_at(self.steps)
        if any(were_stale) or max(steps) - min(steps) >= MANY_STEPS:
            self._replace_stale(backend, parameters, activity, self._lead(lambda: gossip.staleness.is_stale))
        backend.set_step(self.steps)
        driver.warn_of_divergence()
        self._monitors.catch_up(backend, counts, self.steps, self._snapshot)

    def catch_up(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        own = self.steps
        self._wait_for_loops_to_end(backend, backend.check_peers)
        self.quiesce(backend, activity, on_regroup)
        self._replace_stale(backend, self._states.parameters, activity, own < self.steps)

    def _replace_stale(self, backend: Backend, parameters: LocalParameters, activity: str, is_stale: bool) -> None:
        """Collective: give the stale ranks the mean of the others."""
        if not all(backend.agree([is_stale], activity)):
            for chunk, mean in _means(backend, parameters, parameters.read, activity, weight_in_mean(is_stale)):
                if is_stale:
                    parameters.write(chunk, mean)
        self.gossip.staleness.note_caught_up()

    def _close(self, backend: Backend, activity: str) -> None:
        self._lead(self.gossip.close)
        self._lead(partial(backend.wait_for, self.gossip.awaited_peer, activity))

    def shares(self) -> Iterator[list[Share]]:
        return (shares for _, shares in self._parts())

    def synchronize(self, backend: Backend, activity: str) -> None:
        self._check_sizes(backend, activity)
        self._move_to_mean(backend, self._states.parameters.read, activity)
        self._lead(self.gossip.restart_references)
        self.gossip.loads.adopt(self._most_loads)

    def _check_sizes(self, backend: Backend, activity: str) -> None:
        """Collective: raise on all ranks if one has blown up since its last exchanges."""
        own = self._lead(lambda: [self._states.parameters.largest_magnitude(), self.gossip.divergence.growth.bound])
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

    def monitoring(self, monitor: Monitor) -> AbstractContextManager[None]:
        return self._monitors.open(monitor, self.steps)

    def measure_if_due(self, backend: Backend) -> None:
        if self._is_started:
            self._monitors.measure_if_due(backend, max(self.steps, self.gossip.heard_step), self._snapshot)

    def _snapshot(self, job_step: int) -> Snapshot:
        width, groups = sum(self._states.parameters.layout.sizes), self._groups
        links = [self.gossip.link_figures(node_id)[0] for node_id in self._peers.neighbours()] or [0.0]
        figures = min(links), statistics.median_low(links), max(links)
        pace = Pace(self.gossip.step_seconds, *figures, self.driver.progress.awaited)
        return Snapshot(self._parts(), width, groups.stepsize(0, job_step), groups.stepsize_sums, self.bytes_sent, pace)

    def _parts(self) -> Iterator[tuple[int, list[Share]]]:
        """Yield the model in chunks that each lie in one group, with its index."""
        parameters, held, position = self._states.parameters, set(self.params), 0
        for index, group in enumerate(self._groups.all):
            first, position = parameters.layout.starts[position], position + len(held.intersection(group["params"]))
            last = parameters.layout.starts[position]
            for start in range(first, last, z_bar.CHUNK) or [first]:
                yield index, _share(parameters.read(Chunk(start, min(last, start + z_bar.CHUNK))))

    # Ranks that go at their own pace

    def skip_to(self, step: int) -> None:
        if step > self.steps:
            self._states.update_averages(self.steps, step - self.steps, self._groups)
            self.driver.skip_to(step)

    def end_loop(self, backend: Backend) -> None:
        if self._is_started:
            self.driver.notice_loads()
            self._close(backend, "job_steps()")
            self.driver.parameters.own.defer(())
            self._lead(self.gossip.settle)

    def wait_for_all(self, backend: Backend, number: int) -> int:
        """This stands before a collective of the user's, so it waits as long as that would for a rank that is alive."""
        clock = self.driver.runtime.now
        deadline = clock() + default_pg_timeout.total_seconds()

        def keep_waiting() -> None:
            backend.check_peers()
            if clock() < deadline:
                backend.set_step(self.steps)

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
