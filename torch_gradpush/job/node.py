"""One process's part in a job: all that it must do together with its peers, around the steps."""

import itertools
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..backends.distributed.backend import world_size
from ..options import Options
from ..rule.bundle import Bundle
from . import agreement, averaging, bases, consensus, model_state, surroundings
from .admission import Admission
from .replica import Replica, looks_frozen

_EXISTING: "weakref.WeakSet[Node]" = weakref.WeakSet()
_SERIALS = itertools.count()


class Node(Replica):
    """What is behind a ``GradientPush``. The hook, the monitor and checkpoints work through this class."""

    def __init__(self, options: Options, base: torch.optim.Optimizer | None, period: int) -> None:
        super().__init__(options, base, period)
        self.stepping = False
        """Code that sees this is running in a signal handler, or on another thread."""
        self.before_step: list[Callable[[bool], None]] = []
        """Called with whether the step will differ from a plain descent along the present gradients."""
        self.after_step: list[Callable[[], None]] = []
        self.admission = Admission() if options.elastic else None
        self._warned_of_buffers = self._model_copied = self._looked_around = False
        self._ddp_modules: list[weakref.ref[Any]] = []
        self._serial, self._met_before = next(_SERIALS), False
        _EXISTING.add(self)

    @torch.no_grad()
    def meet(self, call: str) -> None:
        """Compare set-ups with the peers. Collective at first use and after a ``restore``; free otherwise."""
        self.check_not_averaged(call)
        self.build()
        if self.began_alone and world_size() > 1:
            raise RuntimeError(
                "this optimizer was first used before init_process_group, so it would go on training alone. "
                "Initialize the process group before its first step, collective or checkpoint"
            )
        if self.connected:
            return
        backend, options, rule = self.backend, self.options, self.rule
        backend.set_step(rule.steps)
        if self.retired is not None:
            self.cancel_early_pushes(self.retired, agreement.ACTIVITY)
            self.retired = None
        agreement.check(backend, self.groups, rule.bundles, options, rule.steps, self.kind)
        if options.backend is None and not self._met_before:
            agreement.check_order(backend, self._serial)
            backend.claim_group()
            self._met_before = True
        self._agree_on_frozen(self.new, agreement.ACTIVITY)
        mu = options.strong_convexity
        if mu is None:
            mu = 0.0 if self.base else max(group["weight_decay"] for group in self.groups)
        rule.strong_convexity = agreement.strong_convexity(backend, rule.strong_convexity, mu)
        if self.base and backend.size > 1 and not options.elastic:
            bases.check_follows_mixing(self.base)
        if rule.steps:
            self._check_resumed_states()
        self.connected = True

    def _agree_on_frozen(self, undecided: set[torch.Tensor], activity: str) -> None:
        """Collective: of the ``undecided`` parameters, gossip those that train on some rank."""
        params = self.params
        idle = [looks_frozen(param) if param in undecided else param in self.frozen for param in params]
        trains = self.backend.maximum(torch.tensor(idle, device="cpu").logical_not(), activity).tolist()
        frozen = self.left_out({param for param, needed in zip(params, trains) if not needed})
        if frozen != self.frozen:
            self.rebuild(frozen)

    def _check_resumed_states(self) -> None:
        backend, bundles = self.backend, self.rule.bundles
        own_place = [backend.rank, backend.size]
        if not consensus.weights_are_whole(backend, bundles, self.saved_as):
            # Nothing is lost if the saved run had one rank, or had just given all of its ranks the same parameters.
            if self.synchronized_at != self.rule.steps and self.saved_as != [0, 1]:
                warnings.warn(
                    "the loaded optimizer states are not one from each rank of a run of this size (was rank 0's loaded "
                    "everywhere?). Training goes on soundly from the present parameters, with the push-sum weights "
                    "reset to 1. To resume exactly, use save_checkpoint and load_checkpoint on every rank. To lose no "
                    "rank's parameters when saving one rank alone, call optimizer.synchronize(model) first",
                    stacklevel=1,
                )
            self._restart()
            self.saved_as = own_place
        elif self.options.keeps_references and backend.anyone(self.saved_as != own_place, agreement.ACTIVITY):
            for bundle in bundles:
                if references := bundle.push_sum.wire.references:
                    references.clear()  # they are kept by rank, and the states have changed hands

    def _restart(self) -> None:
        self.rule.forget_routes()
        for bundle in self.rule.bundles:
            bundle.restart()

    @torch.no_grad()
    def _copy_fresh_parameters(self, for_good: bool) -> None:
        """``init_sync``: give the first rank's values to parameters that have never been through a step."""
        fresh = self.new - self.copied
        if fresh and self.options.init_sync and self.backend.size > 1:
            model_state.unify(self.backend, self._slots_of(fresh), (), "init_sync")
            for bundle in self.rule.bundles:
                if fresh.issuperset(bundle.params):
                    bundle.read()
                    bundle.note_equal_nodes()
            self.copied.update(fresh if for_good else ())

    def _slots_of(self, params: set[torch.Tensor]) -> dict[str, model_state.Slot]:
        return {
            f"parameter {position} of group {index}": model_state.Slot(param, None, "", is_parameter=True)
            for index, group in enumerate(self.groups)
            for position, param in enumerate(group["params"])
            if param in params
        }

    def connect(self, model: model_state.Model | None) -> int:
        """See ``GradientPush.connect``."""
        slots = self.rest_of(model)
        if self.admission and not self.opened_backend and self.admission.enter(self, model):
            return self.rule.steps
        self.meet("connect()")
        self._copy_fresh_parameters(for_good=True)
        if self.options.init_sync:
            # A resumed rank has loaded its own state, which lacks only the non-persistent buffers.
            wanted = {name: slot for name, slot in slots.items() if not (self.rule.steps and slot.persistent)}
            model_state.unify(self.backend, wanted, (), "connect()")
        self._model_copied |= model is not None
        return self.rule.steps

    def settle(self, call: str) -> None:
        """Get ready for ``z_bar`` to be read: it must start from the first rank's values."""
        self.meet(call)
        self._copy_fresh_parameters(for_good=False)

    def synchronize(self, model: model_state.Model | None, buffers: str | None) -> None:
        """See ``GradientPush.synchronize``."""
        averaging.check_choice(buffers)
        slots, nodes = model_state.slots_of(model), self.options.nodes
        if self.options.simulated and any(slot.tensor.shape[:1] != (nodes,) for slot in slots.values()):
            raise ValueError(f"in a simulation, pass buffers with a leading dimension of {nodes}")
        self.meet("synchronize()")
        self.cancel_early_pushes(self.rule.pushing(), "synchronize()")
        if model is not None and self.options.init_sync and not self.rule.steps:
            model_state.unify(self.backend, self.rest_of(model), (), "synchronize()")
        self.settle("synchronize()")
        consensus.synchronize(self.backend, self.rule.bundles)
        self.synchronized_at = self.rule.steps
        # Another GradientPush knows the weights of what it gossips, even of parameters that are frozen for now.
        held = {param for node in _EXISTING for bundle in node.rule.bundles for param in bundle.params} | self.frozen
        slots = model_state.slots_of(model, lambda param: not param.requires_grad and param not in held)
        slots |= self._slots_of(self.frozen)
        changed = model_state.unify(self.backend, slots, averaging.averaged(slots, buffers), "synchronize()")
        if not self._warned_of_buffers:
            self._warned_of_buffers = averaging.warn(slots, buffers, *changed)

    @contextmanager
    def showing_consensus(self, call: str) -> Iterator[None]:
        """Collective. In the block the parameters hold ``z_bar``, and afterwards they are as they were."""
        self.settle(call)
        with self.showing(self.params):
            consensus.show(self.backend, self.rule.bundles, call)
            frozen = self._slots_of(self.frozen)
            model_state.unify(self.backend, frozen, frozen, call)
            yield

    def start(self) -> None:
        """What must be done before a step. It is collective at first use, after a ``restore`` and to unfreeze."""
        if any((ddp := ref()) and ddp._join_config.enable for ref in self._ddp_modules):
            raise RuntimeError(surroundings.DDP_JOIN)
        self.meet("step()")
        if self.new or not all(map(looks_frozen, self.frozen)):
            self._agree_on_frozen(self.new | self.frozen, "the first step of a new or unfrozen parameter")
            self.meet("step()")
            self._copy_fresh_parameters(for_good=True)
            self.new.clear()
        if not self._looked_around:
            self._ddp_modules = [weakref.ref(module) for module in self._look_around()]
            self._looked_around = True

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
        if self.backend.anyone(any(bundle.has_pushed for bundle in bundles), activity):
            for bundle in bundles:
                if not bundle.has_pushed:
                    self.rule.push(self.backend, bundle)
            for bundle in bundles:
                bundle.push_sum.call_off(keep=len(bundle.push_sum.in_flight) - 1)
        self.rule.forget_routes()

    # The step.

    def step(self, descend: bool = True) -> None:
        """Take a step, after ``start``."""
        self.stepping = self.torn = True
        try:
            if self.backend.begin_step():
                self._restart()
                if self.admission:
                    self.admission.serve(self)
            self.rule.step(self.backend, self.groups, descend)
            self.backend.set_step(self.rule.steps)
            self.torn = False
        except FloatingPointError:
            self.torn = False  # it is raised before anything is sent
            raise
        finally:
            self.stepping = False
        if self.admission:
            self.admission.invite(self)
        for listener in list(self.after_step):
            listener()
        if self.watch:
            self.watch.after_step()
