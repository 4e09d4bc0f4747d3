"""One step of stochastic gradient-push, as docs/algorithm.md states it."""

from contextlib import AbstractContextManager, nullcontext

import torch

from .. import interrupts
from ..backends import Backend, Route
from ..job.state.groups import ParameterGroups
from ..job.step_numbers import StepCounter
from ..numerics.descent import average_weight
from ..numerics.growth import Growth
from ..topology import Topology
from .bucket import Bucket
from .guard import check_size
from .local_step import LocalStep
from .wire.references import End


class Rule(StepCounter):
    """Takes the steps of one rank, or of all the nodes of a simulation."""

    def __init__(
        self, groups: ParameterGroups, local_step: LocalStep, growth: Growth, topology: Topology, delay: int
    ) -> None:
        super().__init__()
        self._groups, self._growth = groups, growth
        self.local_step, self.topology, self.delay = local_step, topology, delay
        self.buckets: list[Bucket] = []
        self.bytes_sent = 0
        self._routes: dict[int, Route] = {}

    def load(self, buckets: list[Bucket], steps: int) -> None:
        self.buckets, self.steps = buckets, steps
        self._growth.restart()

    @torch.no_grad()
    def step(self, backend: Backend, has_local_step: bool = True) -> None:
        """Take the local step, push, mix and average. Without ``has_local_step``, the step only gossips."""
        k, groups = self.steps + 1, self._groups.all
        alphas = self._stepsizes() if has_local_step else [0.0] * len(groups)
        pushing = [bucket for bucket in self.pushing() if not bucket.has_pushed]
        for bucket in pushing:
            bucket.push_sum.wire.announce(backend, self._route(backend, bucket))

        # 1. Take the local step x <- x - alpha g. It fills only scratch buffers, so a non-finite update changes
        # nothing.
        with _profiled("descend"):
            if has_local_step:
                size = self.local_step.stage(self.buckets, groups, alphas, backend, k)
            else:
                size = self.local_step.skip(self.buckets, groups, backend, k)
            check_size(self._growth, size, backend, k, pushes=bool(self.pushing()))
            self.local_step.commit(self.buckets)

        # With a delay, an earlier step's round is applied here, so that what it brings is passed on at once.
        for bucket in self.buckets:
            if self.delay and _wait(bucket, k):
                with _profiled("mix"), self.local_step.set_aside(bucket, alphas[bucket.group]):
                    bucket.push_sum.apply_rounds(k)

        # 2. Push: send x/d and y/d to each of the d - 1 out-neighbours.
        with _profiled("push"):
            for bucket in pushing:
                self.push(backend, bucket)
            for bucket in self.pushing():
                # With quantization, this decodes the sent share while the message travels.
                bucket.push_sum.in_flight[-1].transfer.sent()

        for bucket in self.buckets:
            # 3. Mix: subtract the shares that were sent, add those that have come, and set z = x / y.
            has_arrived = _wait(bucket, k)
            with _profiled("mix"):
                if has_arrived:
                    bucket.push_sum.apply_rounds(k)
                bucket.write()

                # 4. Average: z_hat <- z_hat + 2 / (k + 1) (z - z_hat).
                if "average" in bucket.kept:
                    averaged = min(bucket.steps, self.steps - self._groups.restarted_at(bucket.group))
                    bucket.kept["average"].lerp_(bucket.z, average_weight(averaged, 1))
                bucket.count_step(k)
        self.steps = k
        self._routes.clear()

    @torch.no_grad()
    def apply_overdue_rounds(self) -> None:
        """Apply the rounds that a Ctrl-C has left in flight."""
        for bucket in self.buckets:
            if bucket.push_sum.wait(self.steps):
                bucket.read()
                bucket.push_sum.apply_rounds(self.steps)
                bucket.write()

    def _stepsizes(self) -> list[float]:
        return [self._groups.stepsize(index, self.steps + 1) for index in range(len(self._groups.all))]

    def pushing(self) -> list[Bucket]:
        """Return the buckets that push in the coming step, in order."""
        return [bucket for bucket in self.buckets if bucket.pushes_at(self.steps + 1)]

    def push(self, backend: Backend, bucket: Bucket) -> None:
        """Start sending the bucket's values for the coming step."""
        spread = max(1, -(-self.delay // bucket.period))
        bucket.push_sum.send(backend, self._route(backend, bucket), bucket.rounds, self.steps + 1 + self.delay, spread)
        self.bytes_sent += bucket.push_sum.in_flight[-1].transfer.bytes

    def push_early(self, backend: Backend, bucket: Bucket) -> None:
        """Take the local step of the next bucket of ``pushing()`` and push it ahead of ``step``, or raise
        FloatingPointError.

        ``step`` takes the local step again, and applies the round like any other. So the sums hold whatever changes in
        between.
        """
        k, groups = self.steps + 1, self._groups.all
        bucket.push_sum.wire.announce(backend, self._route(backend, bucket))
        if self.local_step.stage([bucket], groups, self._stepsizes(), backend, k) > self._growth.bound:
            raise FloatingPointError("the weights have jumped, so step() has to compare them with the peers' first")
        self.push(backend, bucket)

    def _route(self, backend: Backend, bucket: Bucket) -> Route:
        if bucket.rounds not in self._routes:
            self._routes[bucket.rounds] = backend.route(self.topology, bucket.rounds)
        return self._routes[bucket.rounds]

    def call_off(self, backend: Backend, buckets: list[Bucket]) -> None:
        """Undo early pushes. Every rank calls this for the buckets that any rank has pushed."""
        for bucket in buckets:
            if not bucket.has_pushed:
                self.push(backend, bucket)
        for bucket in buckets:
            bucket.push_sum.call_off(keep=len(bucket.push_sum.in_flight) - 1)
        self._routes.clear()

    def restart(self, origins: dict[End, End] | None = None) -> None:
        """Begin push-sum afresh, for when the graph has other nodes than the weights belong to."""
        self._routes.clear()
        for bucket in self.buckets:
            bucket.restart(origins)

    def regroup(self, backend: Backend) -> None:
        """Restart after ``backend`` has changed the graph.

        With quantization, the intact links keep their references.
        """
        former, origins = backend.former_ranks, {}
        if any(bucket.push_sum.wire.references for bucket in self.buckets):
            for side, links in zip(("out", "in"), backend.all_links(self.topology)):
                for src, dst in links:
                    if src in former and dst in former:
                        origins[side, (src, dst)] = side, (former[src], former[dst])
        self.restart(origins)


def _wait(bucket: Bucket, step: int) -> bool:
    """Return whether rounds are due and have arrived.

    A Ctrl-C ends the wait, as the peers may have had one too. The step is whole all the same: its round stays in
    flight, as with a delay, until the next step or collective.
    """
    try:
        with _profiled("wait"):
            return bucket.push_sum.wait(step)
    except KeyboardInterrupt:
        if not interrupts.is_pending():
            raise
        return False


def _profiled(phase: str) -> AbstractContextManager[object]:
    """Return a ``torch.profiler`` range. A range costs microseconds, so it is only opened while a profiler runs."""
    return torch.profiler.record_function(f"gradpush.{phase}") if torch.autograd._profiler_enabled() else nullcontext()
