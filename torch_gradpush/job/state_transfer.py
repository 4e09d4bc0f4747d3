"""What an elastic job hands to a newcomer, and what it asks of one.

The newcomer fetches a snapshot while the job trains on. When it enters, a much smaller update brings it to the present.
"""

import io
from functools import partial
from typing import Any, NamedTuple, cast

import torch

from ..backends import Backend
from ..backends.elastic.backend import ElasticBackend, enter
from ..backends.elastic.rendezvous import Elastic
from . import agreement
from .consensus import model_state
from .engine import Rounds
from .state import changes, safe_load, state_dict
from .state.replica import Replica
from .watch import bases


class LoopPosition(NamedTuple):
    """Where a rank is in its loop."""

    step: int
    """The number of the step that the rank is in, or else of its last one."""
    collectives: int
    """The number of collectives that the rank has finished since that step."""


class StateTransfer:
    """Enters an elastic job, and serves later newcomers. It keeps the model, whose buffers they need too."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._model: model_state.Model | None = None
        self._described: object = None
        self._last_served: int | None = None
        # Both ends hold the snapshot until the update, which is relative to it.
        self._snapshot: dict[str, Any] | None = None
        # The position comes with the update, so the ranks that start a job have none.
        self._position: LoopPosition | None = None

    # A newcomer uses the methods below.

    def enter(self, model: model_state.Model | None) -> tuple[Backend, LoopPosition | None]:
        """Enter the job.

        Return the backend and, if the job was running, the position of the peer that served the state.
        """
        replica, options = self._replica, self._replica.options
        if replica.groups.base:
            bases.check_follows_mixing(replica.groups.base)
        self._model = model
        backend = enter(cast(Elastic, options.backend), options.timeout, self._facts(), self)
        if self._position is None:
            return backend, None
        # The peer may have been in a collective after its step, which this rank has to pass through too.
        if replica.engine.steps != self._position.step - 1:
            replica.renumber(self._position.step - 1, [backend.rank, backend.size])
        replica.engine.regroup(backend)
        replica.note_place(backend.rank, backend.size)
        replica.note_first_step()
        backend.set_step(replica.engine.steps)
        return backend, self._position

    def load_snapshot(self, data: bytes) -> None:
        snapshot = safe_load.load(io.BytesIO(data))
        state_dict.check(self._replica, snapshot["optimizer"])
        self._snapshot = snapshot

    @torch.no_grad()
    def load_update(self, data: bytes) -> None:
        update = safe_load.load(io.BytesIO(data))
        state, self._snapshot = changes.apply(update["changes"], self._snapshot), None
        state_dict.unpack(self._replica, state["optimizer"])
        torch._foreach_copy_(self._replica.groups.params, state["params"])
        for name, slot in self._rest().items():
            if name in state["rest"]:
                model_state.overwrite(slot, state["rest"][name])
        self._position = LoopPosition(*update["place"])

    # The job's members use the methods below.

    def after_step(self, backend: Backend) -> None:
        """Let in newcomers that match the present groups, and send one its snapshot."""
        elastic = cast(ElasticBackend, backend)
        elastic.note_first_step()
        if self._described is not self._replica.engine.params:
            self._described = self._replica.engine.params
            elastic.admission.require(self._facts())
        newcomer = elastic.admission.to_serve
        if newcomer is not None and newcomer != self._last_served:
            self._last_served, self._snapshot = newcomer, self._copy_state(state_dict.pack(self._replica, Rounds.NONE))
            elastic.serve(newcomer, partial(_to_bytes, self._snapshot), is_update=False)
        elif self._snapshot and not elastic.expects(self._last_served):
            self._snapshot = None

    def on_regroup(self, backend: Backend, position: LoopPosition) -> None:
        """Send an admitted newcomer its update.

        Call this after the graph has changed, when ``y`` is 1 and nothing is in flight.
        """
        if self._snapshot and self._last_served is not None and self._last_served in backend.node_ids:
            snapshot, self._snapshot = self._snapshot, None
            optimizer = state_dict.pack(self._replica, Rounds.NONE)
            # A base's moments are not sent again, as they are twice the model or more and do no harm if a little old.
            state = self._copy_state(changes.as_before(optimizer, snapshot["optimizer"], but=state_dict.KEY))

            def update() -> memoryview:
                return _to_bytes({"changes": changes.between(snapshot, state), "place": tuple(position)})

            cast(ElasticBackend, backend).serve(self._last_served, update, is_update=True)

    def _copy_state(self, optimizer: dict[str, Any]) -> dict[str, Any]:
        return {
            "params": changes.copy(self._replica.groups.params),
            "rest": {name: model_state.snapshot(slot) for name, slot in self._rest().items()},
            "optimizer": changes.copy(optimizer),
        }

    def _rest(self) -> dict[str, model_state.Slot]:
        return model_state.slots_outside(self._model, self._replica.groups.params)

    def _facts(self) -> dict[str, str]:
        """Return what a newcomer must match.

        The step and the lr are left out, as a newcomer takes them from its peer.
        """
        replica = self._replica
        facts = agreement.describe(replica.groups.all, replica.options, 0, 1, replica.groups.stepped_by)
        if isinstance(self._model, torch.nn.Module):
            names = model_state.names_in([self._model], replica.groups.params)
            facts |= {f"the parameter at place {place} in the order": str(name) for place, name in enumerate(names)}
        for name, slot in self._rest().items():
            resizes = slot.owner is not None and model_state.loads_in_its_own_way(slot.owner)
            if slot.persistent and slot.dense and not resizes:
                facts[f"tensor {name!r}"] = f"shape {tuple(slot.tensor.shape)}, {slot.tensor.dtype}"
        return facts


def _to_bytes(state: Any) -> memoryview:
    torch.save(state, file := io.BytesIO())
    return file.getbuffer()
