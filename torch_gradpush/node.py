"""The update rule: descend, push, mix, average. One Node serves one rank, or all the nodes of a simulation."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import torch

from . import agreement, consensus
from .backends import Backend, Route, Share
from .backends.distributed import world_size
from .bundle import Bundle, Record, make_bundles
from .descent import choose_descent
from .errors import PeerError
from .finite import check_gradients, check_values, in_range
from .options import Options
from .push_sum import Round
from .stepsize import stepsize

Groups = list[dict[str, Any]]


class Node:
    def __init__(self, options: Options, base: torch.optim.Optimizer | None) -> None:
        self.options, self.base = options, base
        self.descent = choose_descent(options, base)
        self.groups: Groups = []
        self.bundles: list[Bundle] = []
        self.state: dict[torch.Tensor, Record] = {}
        self.steps = 0
        self.strong_convexity: float | None = None
        self.bytes_sent = 0
        self.connected = False
        self.showing_average = False
        self.before_step: list[Callable[[bool], None]] = []
        """Told whether the step will differ from a plain descent along the gradients."""
        self.after_step: list[Callable[[bool], None]] = []
        """Told whether the step was only a relay."""
        self._backend: Backend | None = None
        self._began_alone = False
        self._layout: object = None
        self._saved_as: list[int] | None = None
        self._retired: list[Bundle] | None = None
        self._routes: dict[int, Route] = {}

    @property
    def backend(self) -> Backend:
        """Collective the first time."""
        if self._backend is None:
            self._backend = self.options.open_backend(self.steps)
            self._began_alone = self.options.backend is None and not world_size()
        return self._backend

    @property
    def place(self) -> list[int] | None:
        """The rank and graph size that the weights belong to."""
        return [self.backend.rank, self.backend.size] if self.connected and self.steps else self._saved_as

    def stepsize(self, group: dict[str, Any], step: int) -> float:
        if self.base:
            return float(group.get("lr") or 0.0)
        return stepsize(float(group["lr"]), group["lr_decay"], self.strong_convexity or 0.0, step)

    def check_not_averaged(self, call: str) -> None:
        if self.showing_average:
            raise RuntimeError(f"{call} cannot run inside averaged(), where the parameters hold z_hat: move it outside")

    # Buffers and state. Nothing here is a collective.

    def is_built(self) -> bool:
        return self._layout == _layout(self.groups)

    def build(self, groups: Groups) -> None:
        """Follow the parameters: make the bundles again if any were added, cast or moved."""
        self.groups = groups
        if not self.is_built():
            self.restore(self.export(), self.steps, self.strong_convexity, self.place)

    def export(self) -> dict[torch.Tensor, Record]:
        """A copy of every parameter's state. Shares in flight are waited for, and stay in flight."""
        failed = self._backend is not None and self._backend.failed

        def arrivals(pending: Round) -> list[Share]:
            # After a failure the caller is saving what is left, so a lost share is no news.
            with suppress(PeerError) if failed else nullcontext():
                return pending.wait()
            return []

        return {param: record for b in self.bundles for param, record in zip(b.params, b.export(arrivals))}

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(
        self, records: dict[torch.Tensor, Record], steps: int, strong_convexity: float | None, place: list[int] | None
    ) -> None:
        bundles = make_bundles(self.groups, self.options)
        for bundle in bundles:
            bundle.restore([records.get(param, {}) for param in bundle.params], steps + self.options.delay)
        if self.connected:
            self._retired = self.pushing()
        self.bundles, self._layout, self.connected = bundles, _layout(self.groups), False
        self.steps, self.strong_convexity, self._saved_as = steps, strong_convexity, place
        self.state.clear()
        self.state.update({param: record for b in bundles for param, record in zip(b.params, b.live_records())})

    # Collectives.

    @torch.no_grad()
    def connect(self, groups: Groups) -> None:
        """Collective at first use and after the state was rebuilt or loaded; free otherwise."""
        self.build(groups)
        if self._began_alone and world_size() > 1:
            raise RuntimeError(
                "this optimizer was first used before init_process_group, so it would go on training alone. "
                "Initialize the process group before its first step, collective or checkpoint"
            )
        if self.connected:
            return
        backend, options = self.backend, self.options
        backend.set_step(self.steps)
        if self._retired is not None:
            self.cancel_early_pushes(self._retired, agreement.ACTIVITY)
            self._retired = None
        kind = type(self.base).__name__ if self.base else "GradientPush"
        agreement.check(backend, groups, self.bundles, options, self.steps, kind)
        mu = options.strong_convexity
        if mu is None:
            mu = 0.0 if self.base else max(group["weight_decay"] for group in groups)
        self.strong_convexity = agreement.strong_convexity(backend, self.strong_convexity, mu)
        if self.steps and not consensus.weights_are_whole(backend, self.bundles, self._saved_as):
            warnings.warn(
                "the loaded optimizer states are not one from each rank of a run of this size (was rank 0's loaded "
                "everywhere?). Training goes on soundly from the present parameters, with the push-sum weights reset "
                "to 1. To resume exactly, use save_checkpoint, or save and load state_dict() on every rank",
                stacklevel=1,
            )
            for bundle in self.bundles:
                bundle.restart()
            self._saved_as = [backend.rank, backend.size]
        self.connected = True

    @torch.no_grad()
    def start(self, groups: Groups) -> None:
        """Connect, and give rank 0's values to parameters that have never taken a step."""
        self.check_not_averaged("step()")
        self.connect(groups)
        if self.options.init_sync and self.backend.size > 1:
            for bundle in self.bundles:
                if not (bundle.steps or bundle.copied):
                    consensus.copy_first_node(self.backend, bundle)
                    bundle.copied = True

    def cancel_early_pushes(self, bundles: list[Bundle], activity: str) -> None:
        """Collective: undo pushes from a backward that no step followed. Ranks may differ in how far they got."""
        started = torch.tensor([any(bundle.push_sum.sent for bundle in bundles)], dtype=torch.int64, device="cpu")
        if self.backend.total(started, activity):
            for bundle in bundles:
                if not bundle.push_sum.sent:
                    self._send(bundle)
            for bundle in bundles:
                bundle.push_sum.cancel()
                bundle.staged = False
        self._routes.clear()

    # The step.

    def pushing(self) -> list[Bundle]:
        """The bundles that push in the coming step, in order."""
        return [bundle for bundle in self.bundles if bundle.pushes_at(self.steps + 1)]

    def push_early(self, bundle: Bundle) -> bool:
        """Stage and send the next of ``pushing()`` ahead of ``step``. A non-finite update is left for it to report."""
        self._stage(bundle)
        bundle.staged = in_range(bundle)
        if bundle.staged:
            self._send(bundle)
        return bundle.staged

    @torch.no_grad()
    def step(self, *, descend: bool = True, relay: bool = False) -> None:
        step, delay = self.steps + 1, self.options.delay
        if self.backend.begin_step():
            self._routes.clear()
            for bundle in self.bundles:
                bundle.restart()
        if descend:
            if self.base or delay:  # in both cases, something is changed before the last bundle has been checked
                check_gradients(self.groups, self.backend, step)
            self.descent.prepare(self.bundles)
        if delay:
            self._delayed_round(step, descend)
        else:
            self._exact_round(step, descend)
        self.steps = step
        self._routes.clear()
        self.backend.set_step(step)
        for listener in list(self.after_step):
            listener(relay)

    def _exact_round(self, step: int, descend: bool) -> None:
        """Descend, push, mix. The hook may have done the first two for some bundles."""
        for bundle in self.bundles:
            if not bundle.staged:
                self._stage(bundle, descend)
                check_values(bundle, self.groups, self.backend, step)
        for bundle in self.pushing():
            if not bundle.push_sum.sent:
                self._send(bundle)
        for bundle in self.bundles:
            bundle.push_sum.wait(step)
            self.descent.commit(bundle)
            self.bytes_sent += bundle.push_sum.release()
            bundle.push_sum.mix(step)
            bundle.finish_step(step)

    def _delayed_round(self, step: int, descend: bool) -> None:
        """Mix, descend, push. Each bundle is finished while it is in the cache and the next is still arriving."""
        for bundle in self.bundles:
            if bundle.finished == step:  # before an overflow in another bundle, which the caller has handled
                continue
            self._stage(bundle, descend)
            check_values(bundle, self.groups, self.backend, step)
            bundle.push_sum.wait(step)
            self.descent.commit(bundle)
            bundle.push_sum.mix(step)
            if self.descent.after_delayed_mix(bundle):
                check_values(bundle, self.groups, self.backend, step)
            if bundle.pushes_at(step):
                self._send(bundle)
                self.bytes_sent += bundle.push_sum.release()
            bundle.finish_step(step)

    def _stage(self, bundle: Bundle, descend: bool = True) -> None:
        group = self.groups[bundle.group]
        if descend:
            self.descent.stage(bundle, group, self.stepsize(group, self.steps + 1))
        else:
            self.descent.skip(bundle)

    def _send(self, bundle: Bundle) -> None:
        delay = self.options.delay
        if bundle.rounds not in self._routes:
            self._routes[bundle.rounds] = self.backend.route(self.options.topology, bundle.rounds)
        free_rounds = max(1, -(-delay // bundle.period) - len(bundle.push_sum.in_flight))
        route = self._routes[bundle.rounds]
        bundle.push_sum.send(self.backend, route, self.steps + 1 + delay, stays=not delay, free_rounds=free_rounds)


def _layout(groups: Groups) -> object:
    return [(g["period"], [(id(p), p.dtype, p.device, p.shape) for p in g["params"]]) for g in groups]
