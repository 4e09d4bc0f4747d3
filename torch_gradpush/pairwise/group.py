"""The neighbours that a topology gives a rank in a process group or an elastic job."""

import weakref

from ..backends import Backend
from ..topology import Topology
from ..topology.inspection import rounds_to_connect, underlying
from .interfaces import Neighbour


class GroupNeighbours:
    """Two ranks are neighbours if any round of the topology has an edge between them."""

    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._roles: dict[int, tuple[bool, float]] = {}

    def regroup(self, backend: Backend) -> None:
        # The connections' threads refer to this object, and the connections close only once the backend is collected.
        self._backend: Backend = weakref.proxy(backend)
        own, self._roles = backend.node_id, {}
        rounds = range(rounds_to_connect(self._topology, len(backend.node_ids))) if backend.size > 1 else ()
        routes = [backend.route(underlying(self._topology), index) for index in rounds]
        targets = {node_id for route in routes for node_id in route.dst}
        sources = {node_id for route in routes for node_id in route.src}
        for node_id in sorted(targets | sources):
            # Where edges run both ways, the parity of the two ids spreads the asking evenly over the ranks.
            is_asked = node_id not in sources or (node_id in targets and (own < node_id) == bool((own + node_id) % 2))
            self._roles[node_id] = (
                is_asked,
                (backend.rank + backend.node_ids.index(node_id)) % backend.size / backend.size,
            )

    def present(self) -> dict[int, Neighbour]:
        return {
            node_id: Neighbour(self._backend.connection_to(node_id), *role) for node_id, role in self._roles.items()
        }
