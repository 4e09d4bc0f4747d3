"""What an elastic job hands to a newcomer, and what it asks of one."""

import io
from typing import cast

import torch

from ..backends.distributed.elastic import ElasticBackend, enter
from ..backends.distributed.meeting import Elastic
from . import agreement, bases, model_state, safe_load, state_dict
from .replica import Replica


class Admission:
    """Enters an elastic job, and serves later newcomers. It keeps the model, whose buffers they need too."""

    def __init__(self) -> None:
        self._model: model_state.Model | None = None
        self._described: object = None

    def enter(self, node: Replica, model: model_state.Model | None) -> bool:
        """Open the node's backend. True if it has joined a running job, and now holds a peer's state."""
        node.build()
        if node.base:
            bases.check_follows_mixing(node.base)
        self._model = model
        backend, served = enter(cast(Elastic, node.options.backend), node.options.timeout, self._facts(node))
        if served is not None:
            try:
                state = safe_load.load(io.BytesIO(served))
                state_dict.unpack(node, state["optimizer"])
            except BaseException:
                backend.connections.close()  # the others would wait for this rank's shares
                raise
            with torch.no_grad():
                torch._foreach_copy_(node.params, state["params"])
            for name, slot in node.rest_of(model).items():
                if name in state["rest"]:
                    model_state.overwrite(slot, state["rest"][name])
            node.connected = True
            backend.set_step(node.rule.steps)
        node.opened_backend = backend
        return served is not None

    def invite(self, node: Replica) -> None:
        """After a step: let in newcomers that match the present groups."""
        if self._described is not node.rule.bundles:
            self._described = node.rule.bundles
            cast(ElasticBackend, node.backend).door.facts = self._facts(node)

    def serve(self, node: Replica) -> None:
        """Call once the graph has been redrawn, when no share is in flight and ``y`` is 1."""
        backend = cast(ElasticBackend, node.backend)
        if backend.newcomers:
            rest = {name: model_state.snapshot(slot) for name, slot in node.rest_of(self._model).items()}
            state = {"params": [param.detach() for param in node.params], "rest": rest}
            torch.save(state | {"optimizer": state_dict.pack(node)}, file := io.BytesIO())
            backend.serve(file.getvalue())

    def _facts(self, node: Replica) -> dict[str, str]:
        """The step and the lr are left out, as a newcomer takes them from its peer."""
        return agreement.describe(node.groups, node.options, 0, 1, node.kind) | {
            f"tensor {name!r}": f"shape {tuple(slot.tensor.shape)}, {slot.tensor.dtype}"
            for name, slot in node.rest_of(self._model).items()
            if slot.persistent
            and slot.dense
            and not (slot.owner is not None and model_state.loads_in_its_own_way(slot.owner))
        }
