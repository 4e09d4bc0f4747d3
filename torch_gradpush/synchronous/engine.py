"""The paper's rule as an ``Engine``."""

import itertools
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import partial

import torch

from ..backends import Backend, Share
from ..backends.gloo.transport.ordered import uses_nccl
from ..job.consensus import z_bar
from ..job.consensus.measurement import Measurement, Monitor, Snapshot
from ..job.consensus.progress import ProgressBar
from ..job.engine import START_UP, Callback, Engine, Record, Rounds
from ..job.state.groups import ParameterGroups, device_facts
from ..job.state.records import history
from ..numerics.growth import Growth
from ..options import Options
from . import stored
from .bucket import Bucket, make_buckets
from .early_push import EarlyPush
from .local_step import LocalStep, TrackedStep, WrappedStep
from .monitors import StepMonitor
from .relay import Relay
from .rule import Rule

_BUCKET_OPTIONS = ("nodes", "average", "tracking", "wire_dtype", "wire_bits")


class SynchronousEngine(Engine):
    """Keeps the parameters in buckets for ``rule``. With ``step_base``, that function takes the local step."""

    def __init__(self, options: Options, groups: ParameterGroups, step_base: Callback | None) -> None:
        self._options, self._groups, self.params = options, groups, []
        growth = Growth()
        local_step = WrappedStep(step_base, growth) if step_base else TrackedStep() if options.tracking else LocalStep()
        self.counter = self.rule = Rule(groups, local_step, growth, options.topology, options.delay)
        # A delay already hides the transfer behind the next step. In the other cases only step() knows the update.
        self._early_push = EarlyPush(self.rule, groups, enabled=not (step_base or options.tracking or options.delay))
        self._agreed_buckets: list[Bucket] = []
        self._monitors: list[StepMonitor] = []
        self._measurements: deque[weakref.ref[Measurement]] = deque()
        self._relay: Relay | None = None

    @property
    def bytes_sent(self) -> int:
        return self.rule.bytes_sent

    def load(self, saved: dict[torch.Tensor, Record], steps: int) -> None:
        options = self._options
        histories: dict[torch.Tensor, Hashable] = {param: history(record) for param, record in saved.items()}
        make = partial(Bucket, **{name: getattr(options, name) for name in _BUCKET_OPTIONS})
        buckets = make_buckets(self._groups.all, histories, options.nodes, make)
        for bucket in buckets:
            stored.restore(bucket, [saved[param] for param in bucket.params], steps + options.delay)
        self.rule.load(buckets, steps)
        self.params = list(saved)

    def export(self, rounds: Rounds) -> dict[torch.Tensor, Record]:
        return dict(item for bucket in self.rule.buckets for item in zip(bucket.params, stored.export(bucket, rounds)))

    def live_records(self) -> dict[torch.Tensor, Record]:
        return dict(item for bucket in self.rule.buckets for item in zip(bucket.params, stored.live(bucket)))

    def averages(self) -> dict[torch.Tensor, torch.Tensor]:
        buckets = [bucket for bucket in self.rule.buckets if bucket.steps]
        return dict(item for bucket in buckets for item in zip(bucket.params, bucket.kept_views["average"]))

    def overwrite(self, values: dict[torch.Tensor, torch.Tensor]) -> None:
        for bucket in self.rule.buckets:
            if bucket.params[0] in values:
                bucket.read()
                bucket.gather([values[param] for param in bucket.params])
                bucket.write()

    def facts(self) -> dict[str, str]:
        # Buckets are cut by device, so the devices must match too.
        rounds = [bucket.rounds for bucket in self.rule.buckets if bucket.steps]
        return device_facts(self._groups.all) | {"the number of rounds so far": str(rounds)}

    def note_equal(self, params: set[torch.Tensor]) -> None:
        for bucket in self.rule.buckets:
            if params.issuperset(bucket.params):
                bucket.read()
                bucket.note_equal_nodes()

    def prepare(self, backend: Backend) -> None:
        options, self._agreed_buckets = self._options, self.rule.buckets
        devices = {bucket.device for bucket in self.rule.buckets if backend.size > 1 and not options.wire_bits}
        if options.tolerates_deaths and any(uses_nccl(options.process_group, device) for device in devices):
            raise ValueError(
                'on_peer_failure="continue" needs gloo, as an NCCL communicator does not outlive a rank: pass '
                'process_group=torch.distributed.new_group(backend="gloo")'
            )

    def resume(self, backend: Backend, place: list[int] | None) -> bool:
        buckets = self.rule.buckets
        if not z_bar.weights_are_whole(backend, [bucket.push_sum.mass() for bucket in buckets], place, START_UP):
            self.rule.restart()
            return False
        # The two ends of a link may hold different references if a state was loaded on another rank, or was saved just
        # as a connection lost a message.
        moved = place != [backend.rank, backend.size]
        checksum = sum(references.checksum() for bucket in buckets if (references := bucket.push_sum.wire.references))
        if backend.total(torch.tensor([moved, checksum], device="cpu"), START_UP).any():
            for bucket in buckets:
                bucket.forget_references()
        return True

    def start(self, backend: Backend, is_newcomer: bool) -> None:
        self._agreed_buckets = self.rule.buckets

    @torch.no_grad()
    def stop(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        self._cancel_early_pushes(backend, activity)

    def _cancel_early_pushes(self, backend: Backend, activity: str) -> None:
        """Collective: undo pushes from a backward that no step followed. Ranks may differ in how far they got."""
        if buckets := self._agreed_buckets:
            pushed = backend.maximum(torch.tensor([bucket.has_pushed for bucket in buckets], device="cpu"), activity)
            self.rule.call_off(backend, list(itertools.compress(buckets, pushed.tolist())))

    def step(self, backend: Backend, has_local_step: bool, on_regroup: Callback) -> None:
        if backend.begin_step():
            on_regroup()
        self.rule.step(backend, has_local_step)
        backend.set_step(self.steps)
        for position, entry in enumerate(self._monitors):
            if entry.monitor.due(self.steps - 1, self.steps):
                entry.measure(backend, self._snapshot(), self.steps, position)
        if self._relay:
            self._relay.pass_on()

    def regroup(self, backend: Backend) -> None:
        self.rule.regroup(backend)

    @contextmanager
    def relaying(self, backend: Backend, skip_step: Callback) -> Iterator[Callback]:
        # A message gets as many steps to arrive as a share does, so waiting for it never holds a rank up.
        hop = max(1, self._options.delay + max(group["period"] for group in self._groups.all) - 1)
        self._relay = Relay(self.rule, backend, hop)
        try:
            yield partial(self._relay.run, skip_step)
        finally:
            self._relay = None

    def on_gradients(self, params: list[torch.Tensor], last: bool, ready: Callable[[], Backend | None]) -> None:
        self._early_push.on_gradients(params, last, ready)

    def review_gradients(self, altered: bool) -> None:
        self._early_push.before_step(altered)

    def quiesce(self, backend: Backend, activity: str, on_regroup: Callback) -> None:
        self.rule.apply_overdue_rounds()

    def shares(self) -> Iterator[list[Share]]:
        for bucket in self.rule.buckets:
            bucket.read()
            yield _shares_of_z(bucket)

    @torch.no_grad()
    def synchronize(self, backend: Backend, activity: str) -> None:
        self._cancel_early_pushes(backend, activity)
        buckets = self.rule.buckets
        with ProgressBar(
            activity, sum(bucket.push_sum.values[0].nbytes for bucket in buckets), backend.rank == 0
        ) as bar:
            for bucket in buckets:
                bucket.read()
                z_bar.overwrite(backend, bucket.push_sum.shares(), activity, bar)
                bucket.push_sum.call_off()
                bucket.push_sum.weight.fill_(1)
                bucket.note_equal_nodes()
                bucket.write()

    @contextmanager
    def monitoring(self, monitor: Monitor) -> Iterator[None]:
        # A lost rank can leave the others with different results, from which they could not decide alike what to skip.
        self._monitors.append(entry := StepMonitor(monitor, not self._options.tolerates_deaths, self._measurements))
        try:
            yield
        finally:
            self._monitors.remove(entry)

    def _snapshot(self) -> Snapshot:
        """Return the state right after a step, when the buckets' values equal the parameters."""
        buckets, stepsize = self.rule.buckets, self._groups.stepsize(0, self.steps)
        parts, width = ((bucket.group, _shares_of_z(bucket)) for bucket in buckets), sum(item.width for item in buckets)
        return Snapshot(parts, width, stepsize, self._groups.stepsize_sums, self.bytes_sent)


def _shares_of_z(bucket: Bucket) -> list[Share]:
    """Return the bucket's shares without their trackers."""
    return [Share(share.values[:, : bucket.width], share.weight) for share in bucket.push_sum.shares()]
