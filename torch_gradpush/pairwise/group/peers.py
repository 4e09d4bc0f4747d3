"""The neighbours that a topology gives a rank in a process group or an elastic job."""

import itertools
import math
import warnings
import weakref

from ...backends import Backend
from ...topology import Topology
from ...topology.inspection import rounds_to_connect, underlying
from ..driver.progress import RENEW_SECONDS, Progress
from ..interfaces import Neighbour
from ..protocol.messages import THE_SENDER

_MOST_RANKS_TO_CONNECT = 32
_BRIDGE_AFTER_SECONDS = 0.5
"""Ranks come back from a common pause one by one, which must not make new links."""


class GroupPeers:
    """The driver's ``Peers``. Two ranks are neighbours if any round of the topology has an edge between them.

    If the ranks that are still taking steps fall apart into several components, because those between them have
    finished or are stalled, the components' first ranks become neighbours too. ``repairs`` says that a closed
    connection may come back.
    """

    kind = "rank"

    def __init__(self, topology: Topology, repairs: bool) -> None:
        self._topology, self._repairs = topology, repairs
        self._roles: dict[int, tuple[bool, float]] = {}
        self._bridged: list[int] = []
        self._split_at = math.inf
        self._published, self._published_at = Progress(), -math.inf

    def connect(self, backend: Backend) -> None:
        """Collective: make the connections that a bridge may need later, when the store may be gone."""
        if len(backend.node_ids) <= _MOST_RANKS_TO_CONNECT:
            backend.connect_all()
        self.regroup(backend)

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

    def neighbours(self) -> dict[int, Neighbour]:
        roles = {node_id: (self._backend.node_id < node_id, 0.0) for node_id in self._bridged} | self._roles
        return {node_id: Neighbour(self._backend.connection_to(node_id), *role) for node_id, role in roles.items()}

    def name_of(self, node_id: int) -> int:
        return self._backend.node_id if node_id == THE_SENDER else node_id

    def progress(self) -> dict[int, Progress]:
        return {node_id: Progress(*fields) for node_id, fields in self._backend.announced("progress").items()}

    def publish(self, progress: Progress, now: float) -> None:
        if progress.essentials != self._published.essentials or now > self._published_at + RENEW_SECONDS:
            self._published, self._published_at = progress, now
            self._backend.announce(progress=progress)

    def advance(self, active: dict[int, Progress], now: float) -> None:
        """Bridge the graph if it has fallen apart."""
        backend, own = self._backend, self._backend.node_id
        for node_id in [*self._roles] if not self._repairs else ():
            if (connection := backend.connection_to(node_id)) and connection.is_closed:
                del self._roles[node_id]
                if not self._roles and len(backend.node_ids) > _MOST_RANKS_TO_CONNECT:
                    warnings.warn(
                        f"all the neighbours of rank {own} have finished, so it is training by itself. Put the loop in "
                        "`with optimizer.join():`, where finished ranks go on exchanging",
                        stacklevel=1,
                    )
        backend.announce(neighbours=[*self._roles])
        if self._repairs or len(backend.node_ids) <= _MOST_RANKS_TO_CONNECT:
            graph = {
                node_id: theirs for node_id, theirs in backend.announced("neighbours").items() if node_id in active
            }
            firsts = _first_of_each_component(graph | {own: [*self._roles]})
            self._split_at = min(self._split_at, now) if len(firsts) > 1 else math.inf
            bridges = itertools.pairwise(firsts) if now > self._split_at + _BRIDGE_AFTER_SECONDS else ()
            self._bridged = [one + other - own for one, other in bridges if own in (one, other)]


def _first_of_each_component(graph: dict[int, list[int]]) -> list[int]:
    unseen, firsts = set(graph), []
    while unseen:
        firsts.append(min(unseen))
        reached = {firsts[-1]}
        while reached:
            unseen -= reached
            reached = unseen.intersection(other for node_id in reached for other in graph[node_id])
    return firsts
