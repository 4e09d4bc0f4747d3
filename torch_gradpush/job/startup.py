"""What the ranks settle together before they step: at first use, and again whenever the set-up changes."""

import itertools
import warnings
import weakref
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from ..backends import Backend
from . import agreement
from .consensus import model_state
from .engine import START_UP
from .models import Models
from .state.groups import looks_frozen
from .state.replica import Replica, gossiped_ids
from .watch import bases, ddp

UNFREEZING = "the first step of a new or unfrozen parameter"
_SERIALS = itertools.count()


class Startup:
    """Brings the ranks to a common start. The methods that take a backend are collective when they have work to do."""

    def __init__(self, replica: Replica) -> None:
        self._replica, self._groups, self._engine = replica, replica.groups, replica.engine
        self._options = replica.options
        self._serial = next(_SERIALS)
        self._must_claim_group = replica.options.backend is None
        self.models = Models(replica)
        self._has_checked_set_up = False
        self._ddp_wrappers: list[weakref.ref[Any]] | None = None

    @torch.no_grad()
    def agree(self, backend: Backend) -> None:
        """Raise on every rank unless all have the same set-up, and check any states that they have loaded."""
        replica, groups, engine, options = self._replica, self._groups, self._engine, self._options
        backend.set_step(engine.steps)
        # Ranks that go at their own pace may have saved their plain state dicts at different steps.
        engine.skip_to(int(backend.maximum(torch.tensor([engine.steps], device="cpu"), START_UP)))
        facts = engine.facts() | agreement.ignored_facts(groups.all, replica.ignored)
        agreement.check(backend, groups.all, options, engine.steps, groups.stepped_by, facts)
        self.models.check(backend)
        if self._must_claim_group:
            agreement.check_order(backend, self._serial)
            backend.claim_group()
            self._must_claim_group = False
        self._agree_on_frozen(backend, replica.new, START_UP)
        engine.prepare(backend)
        if groups.stepsizes:
            groups.stepsizes.agree(backend, engine.steps)
        if groups.base and backend.size > 1:
            bases.check_follows_mixing(groups.base)
        if engine.steps:
            self._resume(backend)
        replica.note_place(backend.rank, backend.size)

    @torch.no_grad()
    def copy_new_parameters(self, backend: Backend, for_good: bool) -> None:
        """With ``init_sync``, give the first rank's values to the parameters that have never been through a step."""
        replica = self._replica
        fresh = replica.new - replica.copied - replica.ignored
        if not (fresh and self._options.init_sync and backend.size > 1):
            return
        model_state.unify(backend, model_state.slots_in(self._groups.all, fresh), (), "init_sync")
        self._engine.note_equal(fresh)
        if for_good:
            replica.note_copied(fresh)

    def copy_model(self, backend: Backend, model: model_state.Model | None) -> None:
        """With ``init_sync``, copy the first rank's parameters, and the rest of its ``model``."""
        slots = model_state.slots_outside(model, self._groups.params)
        self.copy_new_parameters(backend, for_good=True)
        if self._engine.steps:  # A resumed rank has loaded its own state, which lacks only the non-persistent buffers.
            slots = {name: slot for name, slot in slots.items() if not slot.persistent}
        if self._options.init_sync:
            model_state.unify(backend, slots, (), "connect()")

    def warn_if_not_copied(self, backend: Backend, expects_copy: bool) -> None:
        """Warn if ``connect`` leaves trained parameters different.

        The user ``expects_copy`` unless the ranks have just resumed.
        """
        if self._options.init_sync and backend.anyone(expects_copy, "connect()"):
            params = self._engine.params
            if len(model_state.equal_everywhere(backend, params, "connect()")) < len(params):
                warnings.warn(
                    "connect(model) has copied no parameters, because training has begun, and they differ between the "
                    "ranks. To give every rank their mean, call optimizer.synchronize(model). To go on from saved "
                    "weights, load them on every rank and then call that",
                    stacklevel=1,
                )

    def admit_parameters(self, backend: Backend) -> None:
        """Take in the parameters that are new or have begun to train."""
        replica = self._replica
        if self._agree_on_frozen(backend, replica.new | replica.frozen, UNFREEZING):
            self.agree(backend)
        if self._groups.stepsizes:
            self._groups.stepsizes.agree(backend, self._engine.steps)  # A penalty may have been set since connect().
        if self._groups.is_sgd:
            replica.unused.agree(backend)
        self.copy_new_parameters(backend, for_good=True)
        replica.note_first_step()

    def check_user_set_up(self, backend: Backend) -> None:
        """Look, once, for what is wrong with the user's optimizer and model."""
        if self._has_checked_set_up:
            return
        if self._options.init_sync and not self._engine.steps and len(backend.node_ids) > 1:
            self.models.check_equal(backend)
        self._has_checked_set_up = True
        if self._groups.base:
            bases.warn_if_rounded(self._groups.base, self._engine.params)

    def check_ddp(self, backend: Backend) -> None:
        """Call this in each step. It is not part of the set-up, as DDP may wrap the model after ``connect``."""
        if self._ddp_wrappers is None:
            # The heap is searched even after connect(model), as a model does not know what it is wrapped in.
            has_peers = len(backend.node_ids) > 1
            modules = ddp.modules_around(self._groups.params, DistributedDataParallel) if has_peers else []
            self._ddp_wrappers = [*map(weakref.ref, ddp.inspect(modules, gossiped_ids(), {*backend.node_ids}))]
        for reference in self._ddp_wrappers:
            ddp.refuse_join(reference())

    def _agree_on_frozen(self, backend: Backend, undecided: set[torch.Tensor], activity: str) -> bool:
        """Leave out those of the ``undecided`` parameters that train on no rank. Return whether that is a change."""
        params, frozen = self._groups.params, self._replica.frozen
        idle = [looks_frozen(param) if param in undecided else param in frozen for param in params]
        trains = backend.maximum(torch.tensor(idle, device="cpu").logical_not(), activity).tolist()
        return self._replica.freeze({param for param, needed in zip(params, trains) if not needed})

    def _resume(self, backend: Backend) -> None:
        loaded = self._replica.progress
        # Nothing is lost if the saved run had one rank, or had just given all of its ranks the same parameters.
        if not (self._engine.resume(backend, loaded.place) or loaded.synchronized or loaded.place == [0, 1]):
            warnings.warn(
                "the loaded optimizer states are not one from each rank of a run of this size (was rank 0's loaded "
                "everywhere?). Training goes on soundly from the present parameters, with the push-sum weights "
                "reset to 1. To resume exactly, use save_checkpoint and load_checkpoint on every rank. To lose no "
                "rank's parameters when saving one rank alone, call optimizer.synchronize(model) first",
                stacklevel=1,
            )
