"""One step of stochastic gradient-push, as docs/algorithm.md states it."""

from contextlib import AbstractContextManager, nullcontext

import torch

from ..backends import Backend, Route
from ..topology import Topology
from .bundle import Bundle, Group
from .descent import Descent
from .finite import check_values, in_range


class Rule:
    """Takes the steps of one rank, or of all the nodes of a simulation."""

    def __init__(self, descent: Descent, topology: Topology, delay: int) -> None:
        self.descent, self.topology, self.delay = descent, topology, delay
        self.bundles: list[Bundle] = []
        self.steps = 0
        self.strong_convexity: float | None = None
        self.bytes_sent = 0
        self._routes: dict[int, Route] = {}

    @torch.no_grad()
    def step(self, backend: Backend, groups: list[Group], descend: bool = True) -> None:
        """Descend, push, mix, average. Without ``descend``, the step only gossips."""
        k = self.steps + 1

        # 1. Descend: x <- x - alpha g. This fills scratch buffers only, so a non-finite update changes nothing.
        if descend:
            with _profiled("descend"):
                self.descent.prepare(self.bundles, groups, backend, k)
        for bundle in self.bundles:
            self._descend(bundle, groups[bundle.group], descend)
        with _profiled("descend"):
            (self.descent.check if descend else check_values)(self.bundles, groups, backend, k)
            for bundle in self.bundles:
                self.descent.commit(bundle)
                bundle.push_sum.accept(k)

        # 2. Push: send x/d and y/d to each of the d - 1 out-neighbours.
        with _profiled("push"):
            for bundle in self.pushing():
                self.push(backend, bundle)

        for bundle in self.bundles:
            # 3. Mix: keep what was not sent, add the shares that are due, and set z = x / y.
            with _profiled("wait"):
                bundle.push_sum.wait(k)
            with _profiled("mix"):
                self.bytes_sent += bundle.push_sum.release()
                bundle.push_sum.mix(k)
                bundle.write()

                # 4. Average: z_hat <- z_hat + 2 / (k + 1) (z - z_hat), with k counted from the bundle's first step.
                bundle.steps += 1
                bundle.rounds += bundle.pushes_at(k)
                if "average" in bundle.kept:
                    bundle.kept["average"].lerp_(bundle.z, 2 / (bundle.steps + 1))
        self.steps = k
        self._routes.clear()

    def _descend(self, bundle: Bundle, group: Group, descend: bool = True) -> None:
        """Leave in the bundle's values what it will push. With a delay, that includes the shares that are due."""
        k = self.steps + 1
        alpha = self.stepsize(group, k) if descend else 0.0
        with _profiled("descend"):
            if descend:
                self.descent.stage(bundle, group, alpha)
            else:
                self.descent.skip(bundle)
        if bundle.push_sum.in_flight:
            with _profiled("wait"):
                bundle.push_sum.wait(k)
            with _profiled("mix"):
                bundle.push_sum.preview(k)
        self.descent.finish(bundle, alpha)

    def stepsize(self, group: Group, step: int) -> float:
        return self.descent.stepsize(group, self.strong_convexity or 0.0, step)

    def pushing(self) -> list[Bundle]:
        """The bundles that push in the coming step, in order."""
        return [bundle for bundle in self.bundles if bundle.pushes_at(self.steps + 1)]

    def push(self, backend: Backend, bundle: Bundle) -> None:
        """Start sending the bundle's values for the coming step, unless that has been done."""
        if bundle.push_sum.sent:
            return
        if bundle.rounds not in self._routes:
            self._routes[bundle.rounds] = backend.route(self.topology, bundle.rounds)
        spread = max(1, -(-self.delay // bundle.period))
        bundle.push_sum.send(backend, self._routes[bundle.rounds], bundle.rounds, self.steps + 1 + self.delay, spread)

    def push_early(self, backend: Backend, bundle: Bundle, group: Group) -> bool:
        """Descend and push the next of ``pushing()`` ahead of ``step``. False if the update is not finite.

        ``step`` descends again and keeps ``x`` minus what was sent, so the sums hold whatever changes in between.
        """
        self._descend(bundle, group)
        if finite := in_range(bundle):
            self.push(backend, bundle)
        return finite

    def forget_routes(self) -> None:
        """Call when the graph's nodes have changed."""
        self._routes.clear()


def _profiled(phase: str) -> AbstractContextManager[object]:
    """A ``torch.profiler`` range. It costs microseconds, so it is only opened while a profiler runs."""
    return torch.profiler.record_function(f"gradpush.{phase}") if torch.autograd._profiler_enabled() else nullcontext()
