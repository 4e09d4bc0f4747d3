"""What the ranks settle together before they step: at first use, and again whenever the buckets are made anew."""

import itertools
import warnings
import weakref
from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from ..backends import Backend
from ..consensus import model_state, z_bar
from ..state.replica import REPLICAS, Replica, looks_frozen
from ..synchronous.bucket import Bucket
from ..watch import bases, ddp
from . import agreement

_SERIALS = itertools.count()


class Startup:
    """Brings the ranks to a common start. The methods that take a backend are collective when they have work to do."""

    def __init__(self, replica: Replica) -> None:
        self._replica, self._rule, self._options = replica, replica.rule, replica.options
        self._serial = next(_SERIALS)
        self._agreed: list[Bucket] | None = None  # These are the buckets that the ranks last agreed on.
        self._has_model = False
        # These are the DDP wrappers around the parameters, or None before the search for them.
        self._wrappers: list[weakref.ref[Any]] | None = None

    @property
    def is_agreed(self) -> bool:
        return self._agreed is self._rule.buckets

    @property
    def is_ready(self) -> bool:
        """Whether a step would need no collective."""
        return self.is_agreed and self._replica.is_built() and not self._has_newly_training_parameters()

    def adopt(self) -> None:
        """Skip the start-up checks, for a newcomer that was checked when it was admitted."""
        self._agreed, self._has_model = self._rule.buckets, True

    @torch.no_grad()
    def agree(self, backend: Backend) -> None:
        """Raise on every rank unless all have the same set-up, and check any states that they have loaded."""
        if self.is_agreed:
            return
        replica, rule, options = self._replica, self._rule, self._options
        backend.set_step(rule.steps)
        if self._agreed:
            cancel_early_pushes(backend, replica, self._agreed, agreement.ACTIVITY)
        if options.asynchronous:  # Asynchronous ranks may have saved their plain state dicts at different steps.
            rule.skip_to(int(backend.maximum(torch.tensor([rule.steps], device="cpu"), agreement.ACTIVITY)))
        agreement.check(backend, replica.groups, rule.buckets, options, rule.steps, replica.base_name)
        if self._agreed is None and options.backend is None:
            agreement.check_order(backend, self._serial)
            backend.claim_group()
        self._agree_on_frozen(backend, replica.new, agreement.ACTIVITY)
        mu = options.strong_convexity
        if mu is None:
            mu = 0.0 if replica.base else max(group["weight_decay"] for group in replica.groups)
        rule.strong_convexity = agreement.strong_convexity(backend, rule.strong_convexity, mu)
        if replica.base and backend.size > 1:
            bases.check_follows_mixing(replica.base)
        if rule.steps:
            self._check_resumed_states(backend)
        replica.note_place(backend.rank, backend.size)
        self._agreed = rule.buckets

    @torch.no_grad()
    def copy_new_parameters(self, backend: Backend, for_good: bool) -> None:
        """With ``init_sync``, give the first rank's values to the parameters that have never been through a step."""
        replica = self._replica
        fresh = replica.new - replica.copied
        if not (fresh and self._options.init_sync and backend.size > 1):
            return
        model_state.unify(backend, model_state.slots_in(replica.groups, fresh), (), "init_sync")
        for bucket in self._rule.buckets:
            if fresh.issuperset(bucket.params):
                with bucket.loaded():
                    bucket.note_equal_nodes()
        if for_good:
            replica.note_copied(fresh)

    def copy_model(self, backend: Backend, model: model_state.Model | None) -> None:
        """With ``init_sync``, copy the first rank's parameters, and the rest of its ``model``."""
        slots = model_state.slots_outside(model, self._replica.params)
        self.copy_new_parameters(backend, for_good=True)
        if self._rule.steps:  # A resumed rank has loaded its own state, which lacks only the non-persistent buffers.
            slots = {name: slot for name, slot in slots.items() if not slot.persistent}
        if self._options.init_sync:
            model_state.unify(backend, slots, (), "connect()")
        self._has_model |= model is not None

    def warn_if_not_copied(self, backend: Backend, expects_copy: bool) -> None:
        """Warn if ``connect`` leaves trained parameters different.

        The user ``expects_copy`` unless the ranks have just resumed.
        """
        if self._options.init_sync and backend.anyone(expects_copy, "connect()"):
            params = [param for bucket in self._rule.buckets for param in bucket.params]
            if len(model_state.equal_everywhere(backend, params, "connect()")) < len(params):
                warnings.warn(
                    "connect(model) has copied no parameters, because training has begun, and they differ between the "
                    "ranks. To give every rank their mean, call optimizer.synchronize(model). To go on from saved "
                    "weights, load them on every rank and then call that",
                    stacklevel=1,
                )

    def before_step(self, backend: Backend) -> None:
        """Take in the parameters that are new or have begun to train, and look at the user's set-up once."""
        replica = self._replica
        if self._has_newly_training_parameters():
            self._agree_on_frozen(
                backend, replica.new | replica.frozen, "the first step of a new or unfrozen parameter"
            )
            self.agree(backend)
            self.copy_new_parameters(backend, for_good=True)
            replica.note_first_step()
        if self._wrappers is None:
            self._wrappers = [weakref.ref(wrapper) for wrapper in self._look_around(backend)]
        for reference in self._wrappers:
            ddp.refuse_join(reference())

    def _has_newly_training_parameters(self) -> bool:
        return bool(self._replica.new) or not all(map(looks_frozen, self._replica.frozen))

    def _agree_on_frozen(self, backend: Backend, undecided: set[torch.Tensor], activity: str) -> None:
        """Leave out those of the ``undecided`` parameters that train on no rank."""
        params, frozen = self._replica.params, self._replica.frozen
        idle = [looks_frozen(param) if param in undecided else param in frozen for param in params]
        trains = backend.maximum(torch.tensor(idle, device="cpu").logical_not(), activity).tolist()
        self._replica.freeze({param for param, needed in zip(params, trains) if not needed})

    def _check_resumed_states(self, backend: Backend) -> None:
        loaded = self._replica.progress
        if not z_bar.weights_are_whole(backend, self._rule.buckets, loaded.place, agreement.ACTIVITY):
            # Nothing is lost if the saved run had one rank, or had just given all of its ranks the same parameters.
            # Older asynchronous states may be from the middle of a round, where the weights never add up.
            mid_round = self._options.asynchronous and loaded.place == [backend.rank, backend.size]
            if not (loaded.synchronized or loaded.place == [0, 1] or mid_round):
                warnings.warn(
                    "the loaded optimizer states are not one from each rank of a run of this size (was rank 0's loaded "
                    "everywhere?). Training goes on soundly from the present parameters, with the push-sum weights "
                    "reset to 1. To resume exactly, use save_checkpoint and load_checkpoint on every rank. To lose no "
                    "rank's parameters when saving one rank alone, call optimizer.synchronize(model) first",
                    stacklevel=1,
                )
            self._rule.restart()
        elif self._options.asynchronous:
            self._merge_weights(backend)
        elif not self._references_match(backend):
            for bucket in self._rule.buckets:
                bucket.forget_references()

    def _merge_weights(self, backend: Backend) -> None:
        """Move to ``z_bar`` if any weight is not 1.

        Pairwise exchanges need ``y = 1``, and this keeps the consensus model.
        """
        states = [bucket.push_sum for bucket in self._rule.buckets]
        is_weighted = any(state.in_flight or (state.weight != 1).any() for state in states)
        if backend.anyone(is_weighted, agreement.ACTIVITY):
            z_bar.synchronize(backend, self._rule.buckets, agreement.ACTIVITY)

    def _references_match(self, backend: Backend) -> bool:
        """Return whether both ends of every link hold the same reference.

        They may not if a state was loaded on another rank, or was saved just as a connection lost a message.
        """
        moved = self._replica.progress.place != [backend.rank, backend.size]
        all_references = [bucket.push_sum.wire.references for bucket in self._rule.buckets]
        checksum = sum(references.checksum() for references in all_references if references)
        return not backend.total(torch.tensor([moved, checksum], device="cpu"), agreement.ACTIVITY).any()

    def _look_around(self, backend: Backend) -> list[Any]:
        """Warn of what is wrong with the user's set-up, and return its DDP wrappers."""
        replica = self._replica
        if replica.base:
            bases.warn_if_rounded(replica.base, self._rule.buckets)
        if len(backend.node_ids) == 1:
            return []
        # Even after connect(model) the heap is searched for DDP, as a model does not know what it is wrapped in.
        needs_model = self._options.init_sync and not (self._rule.steps or self._has_model)
        modules = ddp.modules_around(replica.params, torch.nn.Module if needs_model else DistributedDataParallel)
        gossiped = {id(param) for other in REPLICAS for param in other.params}
        wrappers = ddp.inspect(modules, gossiped, {*backend.node_ids})
        if needs_model:
            model_state.warn_if_different(backend, ddp.outermost(modules), gossiped)
        return wrappers


@torch.no_grad()
def cancel_early_pushes(backend: Backend, replica: Replica, buckets: list[Bucket], activity: str) -> None:
    """Collective: undo pushes from a backward that no step followed. Ranks may differ in how far they got."""
    pushed = backend.maximum(torch.tensor([bucket.has_pushed for bucket in buckets], device="cpu"), activity)
    replica.rule.call_off(backend, list(itertools.compress(buckets, pushed.tolist())))
