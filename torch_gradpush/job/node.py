"""One process's part in a job: it keeps the rule's bundles in line with the parameters, and in step with its peers."""

import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import torch

from ..backends import Backend, Share
from ..backends.distributed.backend import world_size
from ..errors import PeerError, check_count
from ..options import Options
from ..rule.bundle import Bundle, Group, make_bundles
from ..rule.descent import Descent, TrackedDescent, WrappedDescent
from ..rule.push_sum import Round
from ..rule.step import Rule
from . import agreement, bases, consensus, model_state, records, refusals, surroundings
from .records import Record
from .writes import Writes

_EXISTING: "weakref.WeakSet[Node]" = weakref.WeakSet()


class Node:
    """What is behind a ``GradientPush``. The hook, the monitor and checkpoints work through this class."""

    def __init__(self, options: Options, base: torch.optim.Optimizer | None, period: int) -> None:
        self.options, self.base, self.period = options, base, check_count("period", period, 1)
        descent = WrappedDescent(base) if base else TrackedDescent() if options.tracking else Descent()
        self.rule = Rule(descent, options.topology, options.delay)
        self.state: dict[torch.Tensor, Record] = defaultdict(dict)
        self.connected = False
        """The ranks have compared their set-ups since the bundles were last made."""
        self.showing_average = False
        self.stepping = False
        """Code that sees this is running in a signal handler, or on another thread."""
        self.torn = False
        """An exception ended the last step halfway."""
        self.synchronized_at: int | None = None
        self.writes = Writes([], 0, {})
        self.before_step: list[Callable[[bool], None]] = []
        """Called with whether the step will differ from a plain descent along the present gradients."""
        self.after_step: list[Callable[[], None]] = []
        self._groups: list[Group] = []
        self._checked_groups = 0
        self._layout: object = None
        self._backend: Backend | None = None
        self._began_alone = False
        self._saved_as: list[int] | None = None
        self._retired: list[Bundle] | None = None  # replaced bundles, which may have pushes to cancel
        self._copied: set[Bundle] = set()  # those that have had their init_sync
        self._model_copied = False
        self._ddp_modules: list[weakref.ref[Any]] | None = None  # None until the first step has looked for them
        _EXISTING.add(self)

    @property
    def groups(self) -> list[Group]:
        # Looked up each time, because the base replaces its list whenever it loads a state.
        return self.base.param_groups if self.base else self._groups

    @groups.setter
    def groups(self, groups: list[Group]) -> None:
        self._groups = groups
        if self.base:
            self.base.param_groups = groups

    @property
    def params(self) -> list[torch.Tensor]:
        return [param for group in self.groups for param in group["params"]]

    @property
    def backend(self) -> Backend:
        """Collective the first time."""
        if self._backend is None:
            self._backend = self.options.open_backend(self.rule.steps)
            self._began_alone = self.options.backend is None and not world_size()
        return self._backend

    @property
    def place(self) -> list[int] | None:
        """The rank and graph size that the weights belong to."""
        return [self.backend.rank, self.backend.size] if self.connected and self.rule.steps else self._saved_as

    def check_not_averaged(self, call: str) -> None:
        if self.showing_average:
            raise RuntimeError(f"{call} cannot run inside averaged(), where the parameters hold z_hat: move it outside")

    # Bundles and their state. Nothing here is a collective.

    def check_groups(self) -> None:
        """Check the groups that are new, even if they were added straight to the base."""
        for group in self.groups:
            group["period"] = check_count("period", group.get("period", self.period), 1)
        for group in self.groups[self._checked_groups :]:
            refusals.check_group(group, self.options, wrapped=self.base is not None)
            if self.options.backend:
                refusals.check_simulation_fits(self.groups, self.options)
            self.rule.strong_convexity = None
        self._checked_groups = len(self.groups)

    def is_built(self) -> bool:
        return self._layout == _layout(self.groups)

    def build(self) -> None:
        """Follow the parameters: make the bundles again if any were added, cast or moved."""
        self.check_groups()
        if not self.is_built():
            self.restore(self.export(), self.rule.steps, self.rule.strong_convexity, self.place)

    def export(self) -> dict[torch.Tensor, Record]:
        """A copy of every parameter's state. Shares in flight are waited for, and stay in flight."""
        failed = self._backend is not None and self._backend.failed

        def arrivals(pending: Round) -> list[Share]:
            # After a failure the caller is saving what is left, so a lost share is left out instead of raising.
            with suppress(PeerError) if failed else nullcontext():
                return pending.wait()
            return []

        saved = {p: record for b in self.rule.bundles for p, record in zip(b.params, records.export(b, arrivals))}
        self.writes.export(saved)
        return saved

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(
        self, saved: dict[torch.Tensor, Record], steps: int, strong_convexity: float | None, place: list[int] | None
    ) -> None:
        """Make new bundles that hold the state in ``saved``."""
        rule, options = self.rule, self.options
        settings = {
            name: getattr(options, name) for name in ("nodes", "average", "tracking", "wire_dtype", "wire_bits")
        }
        bundles = make_bundles(self.groups, options.nodes, partial(Bundle, **settings))
        for bundle in bundles:
            records.restore(bundle, [saved.get(param, {}) for param in bundle.params], steps + options.delay)
        if self.connected:
            self._retired = rule.pushing()
        rule.bundles, rule.steps, rule.strong_convexity = bundles, steps, strong_convexity
        self._layout, self.connected, self._saved_as = _layout(self.groups), False, place
        self._copied.clear()
        self.torn = False
        horizon = options.delay + max(group["period"] for group in self.groups)
        self.writes = Writes(bundles if options.delay or options.keeps_references else [], horizon, saved)
        self.state.clear()
        self.state.update({param: record for b in bundles for param, record in zip(b.params, records.live(b))})

    # Collectives.

    @torch.no_grad()
    def meet(self, call: str) -> None:
        """Compare set-ups with the peers. Collective at first use and after a ``restore``; free otherwise."""
        self.check_not_averaged(call)
        self.build()
        if self._began_alone and world_size() > 1:
            raise RuntimeError(
                "this optimizer was first used before init_process_group, so it would go on training alone. "
                "Initialize the process group before its first step, collective or checkpoint"
            )
        if self.connected:
            return
        backend, options, rule = self.backend, self.options, self.rule
        backend.set_step(rule.steps)
        if self._retired is not None:
            self.cancel_early_pushes(self._retired, agreement.ACTIVITY)
            self._retired = None
        kind = type(self.base).__name__ if self.base else "GradientPush"
        agreement.check(backend, self.groups, rule.bundles, options, rule.steps, kind)
        mu = options.strong_convexity
        if mu is None:
            mu = 0.0 if self.base else max(group["weight_decay"] for group in self.groups)
        rule.strong_convexity = agreement.strong_convexity(backend, rule.strong_convexity, mu)
        if self.base and self._ddp_modules is None and backend.size > 1:
            bases.check_follows_mixing(self.base)
        if rule.steps:
            self._check_resumed_states()
        self.connected = True

    def _check_resumed_states(self) -> None:
        backend, bundles = self.backend, self.rule.bundles
        if not consensus.weights_are_whole(backend, bundles, self._saved_as):
            if self.synchronized_at != self.rule.steps:  # otherwise any one rank's parameters stand for them all
                warnings.warn(
                    "the loaded optimizer states are not one from each rank of a run of this size (was rank 0's loaded "
                    "everywhere?). Training goes on soundly from the present parameters, with the push-sum weights "
                    "reset to 1. To resume exactly, use save_checkpoint and load_checkpoint on every rank. To lose no "
                    "rank's parameters when saving one rank alone, call optimizer.synchronize(model) first",
                    stacklevel=1,
                )
            self.writes.notice(self.rule.steps)
            self._restart()
            self._saved_as = [backend.rank, backend.size]
        elif self.options.keeps_references and backend.total(self._moved(), agreement.ACTIVITY):
            for bundle in bundles:
                bundle.push_sum.wire.reset(None)  # references are kept by rank, and the states have changed hands

    def _moved(self) -> torch.Tensor:
        return torch.tensor([int(self._saved_as != [self.backend.rank, self.backend.size])], device="cpu")

    def _restart(self) -> None:
        self.rule.forget_routes()
        for bundle in self.rule.bundles:
            bundle.restart()
        self.writes.note_own_write()

    def _copy_fresh_parameters(self, for_good: bool) -> None:
        """``init_sync``: give the first rank's values to parameters that have never taken a step."""
        fresh = [bundle for bundle in self.rule.bundles if not bundle.steps and bundle not in self._copied]
        if fresh and self.options.init_sync and self.backend.size > 1:
            self.writes.notice(self.rule.steps)
            for bundle in fresh:
                consensus.copy_first_node(self.backend, bundle)
            self.writes.note_own_write()
            self._copied.update(fresh if for_good else ())

    def connect(self, model: model_state.Model | None) -> int:
        """See ``GradientPush.connect``."""
        held = {id(param) for param in self.params}
        slots = model_state.slots_of(model, lambda param: id(param) not in held)
        self.meet("connect()")
        self._copy_fresh_parameters(for_good=True)
        if self.options.init_sync:
            # A resumed rank has loaded its own state, which lacks only the non-persistent buffers.
            wanted = {name: slot for name, slot in slots.items() if not (self.rule.steps and slot.persistent)}
            self._unify(wanted, False, "connect()")
        self._model_copied |= model is not None
        return self.rule.steps

    def settle(self, call: str) -> None:
        """Get ready for ``z_bar`` to be read: it must start from the first rank's values, and follow any load."""
        self.meet(call)
        self._copy_fresh_parameters(for_good=False)
        self.writes.settle(self.backend, self.rule.steps, call)

    def synchronize(self, model: model_state.Model | None) -> None:
        """See ``GradientPush.synchronize``."""
        slots, nodes = model_state.slots_of(model), self.options.nodes
        if self.options.backend and any(slot.tensor.shape[:1] != (nodes,) for slot in slots.values()):
            raise ValueError(f"in a simulation, pass buffers with a leading dimension of {nodes}")
        self.meet("synchronize()")
        self.cancel_early_pushes(self.rule.pushing(), "synchronize()")
        if model is not None and self.options.init_sync and not self.rule.steps:
            held = {id(param) for param in self.params}
            self._unify(model_state.slots_of(model, lambda param: id(param) not in held), False, "synchronize()")
        self.settle("synchronize()")
        consensus.synchronize(self.backend, self.rule.bundles)
        self.writes.note_own_write()
        self._unify(slots, True, "synchronize()")
        self.synchronized_at = self.rule.steps

    def _unify(self, slots: dict[str, model_state.Slot], average: bool, call: str) -> None:
        if self.options.backend:
            model_state.unify_stacked(slots, self.options.nodes, average)
        elif self.backend.size > 1:
            model_state.unify(self.backend, slots, average, call)

    def start(self) -> None:
        """What must be done before a step. It is collective only at first use and after a ``restore``."""
        if any((ddp := ref()) and ddp._join_config.enable for ref in self._ddp_modules or ()):
            raise RuntimeError(surroundings.DDP_JOIN)
        self.meet("step()")
        self._copy_fresh_parameters(for_good=True)
        if self._ddp_modules is None:
            self._ddp_modules = [weakref.ref(module) for module in self._look_around()]

    def _look_around(self) -> list[Any]:
        """Warn of what is wrong with the user's set-up, and return its DDP wrappers."""
        if self.base:
            bases.warn_if_rounded(self.base, self.rule.bundles)
        if len(self.backend.names) == 1:
            return []
        modules = surroundings.modules_around(self.params)
        gossiped = {id(param) for node in _EXISTING for param in node.params}
        wrappers = surroundings.inspect_ddp(modules, gossiped, {*self.backend.names})
        if self.options.init_sync and not (self.rule.steps or self._model_copied):
            model_state.warn_if_unlike(self.backend, surroundings.outermost(modules), gossiped)
        return wrappers

    @torch.no_grad()
    def cancel_early_pushes(self, bundles: list[Bundle], activity: str) -> None:
        """Collective: undo pushes from a backward that no step followed. Ranks may differ in how far they got."""
        started = torch.tensor([any(bundle.push_sum.sent for bundle in bundles)], dtype=torch.int64, device="cpu")
        if self.backend.total(started, activity):
            for bundle in bundles:
                self.rule.push(self.backend, bundle)
            for bundle in bundles:
                bundle.push_sum.cancel()
        self.rule.forget_routes()

    # The step.

    def step(self, descend: bool = True) -> None:
        """Take a step, after ``start``."""
        self.stepping = self.torn = True
        try:
            self.writes.notice(self.rule.steps)
            if self.backend.begin_step():
                self._restart()
            self.rule.step(self.backend, self.groups, descend)
            self.backend.set_step(self.rule.steps)
            self.writes.note_step()
            self.torn = False
        except FloatingPointError:
            self.torn = False  # it is raised before anything is sent
            raise
        finally:
            self.stepping = False
        for listener in list(self.after_step):
            listener()


def _layout(groups: list[Group]) -> object:
    return [(g["period"], [(id(p), p.dtype, p.device, p.shape) for p in g["params"]]) for g in groups]
