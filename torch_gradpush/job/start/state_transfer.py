"""What an elastic job hands to a newcomer, and what it asks of one."""

import io
from typing import cast

import torch

from ...backends import Backend
from ...backends.distributed.elastic import ElasticBackend, enter
from ...backends.distributed.membership.rendezvous import Elastic
from ..consensus import model_state
from ..state import safe_load, state_dict
from ..state.replica import Replica
from . import agreement, bases


class StateTransfer:
    """Enters an elastic job, and serves later newcomers. It keeps the model, whose buffers they need too."""

    def __init__(self, replica: Replica) -> None:
        self._replica = replica
        self._model: model_state.Model | None = None
        self._described: object = None

    def enter(self, model: model_state.Model | None) -> tuple[Backend, bool]:
        """The backend, and whether this rank has joined a running job and now holds a peer's state."""
        replica, options = self._replica, self._replica.options
        replica.build()
        if replica.base:
            bases.check_follows_mixing(replica.base)
        self._model = model
        backend, served = enter(cast(Elastic, options.backend), options.timeout, self._facts())
        if options.streamed:
            backend.stream()
        if served is None:
            return backend, False
        try:
            state = safe_load.load(io.BytesIO(served))
            if options.streamed:  # the peer is in the middle of its step, whose collectives this rank must not miss
                header = state["optimizer"]["param_groups"][0][state_dict.KEY]
                header["step"] = max(0, header["step"] - 1)
            state_dict.unpack(replica, state["optimizer"])
        except BaseException:
            backend.connections.close()  # the others would wait for this rank's shares
            raise
        with torch.no_grad():
            torch._foreach_copy_(replica.params, state["params"])
        for name, slot in self._rest().items():
            if name in state["rest"]:
                model_state.overwrite(slot, state["rest"][name])
        replica.note_place(backend.rank, backend.size)
        replica.note_first_step()
        backend.set_step(replica.rule.steps)
        return backend, True

    def invite(self, backend: Backend) -> None:
        """After a step: let in newcomers that match the present groups."""
        if self._described is not self._replica.rule.bundles:
            self._described = self._replica.rule.bundles
            cast(ElasticBackend, backend).admission.facts = self._facts()

    def serve(self, backend: Backend) -> None:
        """Call once the graph has been redrawn, when no share is in flight and ``y`` is 1."""
        elastic = cast(ElasticBackend, backend)
        if elastic.newcomers:
            state = {
                "params": [param.detach() for param in self._replica.params],
                "rest": {name: model_state.snapshot(slot) for name, slot in self._rest().items()},
                "optimizer": state_dict.pack(self._replica),
            }
            file = io.BytesIO()
            torch.save(state, file)
            elastic.serve(file.getvalue())

    def _rest(self) -> dict[str, model_state.Slot]:
        return model_state.slots_outside(self._model, self._replica.params)

    def _facts(self) -> dict[str, str]:
        """The step and the lr are left out, as a newcomer takes them from its peer."""
        replica = self._replica
        facts = agreement.describe(replica.groups, replica.options, 0, 1, replica.base_name)
        for name, slot in self._rest().items():
            resizes = slot.owner is not None and model_state.loads_in_its_own_way(slot.owner)
            if slot.persistent and slot.dense and not resizes:
                facts[f"tensor {name!r}"] = f"shape {tuple(slot.tensor.shape)}, {slot.tensor.dtype}"
        return facts
