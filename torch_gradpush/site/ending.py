"""``finish()``: waiting for the other sites, and then agreeing on their mean.

No site changes its weights before it knows that all the others hold the whole result too. Until then it can go back to
exchanging, take another result or raise, with its own weights.
"""

from collections.abc import Iterable
from enum import Enum, auto

from ..backends import digest
from ..errors import PeerError, listing
from ..pairwise.driver.driver import Driver
from ..pairwise.protocol.gossip import Activity
from ..pairwise.protocol.staleness import MANY_STEPS, weight_in_mean
from .copies import Coder, Copy
from .frames import FINISHING, IDLE, Row
from .handshakes import Handshakes
from .mean import Edge, Subtree, pass_on
from .model import SharedModel
from .network import Network
from .session import LOG
from .table import is_stronger, names_of, spanning_tree
from .waiting import Awaited

_CROSSINGS = 5
"""A finished site's own work has reached the others once each link has carried the model so often."""


class Stage(Enum):
    """A site goes back to the first if another is training again."""

    EXCHANGING = auto()
    SETTLING = auto()
    """Its last exchanges are ending."""
    AVERAGING = auto()


class Ending:
    """One site's part. Its statistics have seen so many ``batches``."""

    def __init__(
        self, site_id: int, model: SharedModel, driver: Driver, handshakes: Handshakes, network: Network, batches: int
    ) -> None:
        self._site_id, self._model, self._driver, self._gossip = site_id, model, driver, driver.gossip
        self._handshakes, self._network, self._table, self._batches = handshakes, network, network.table, batches
        self.stage, self.result = Stage.EXCHANGING, Copy(0, model)
        self._own_name, self._finished_at = self._new_name(), driver.gossip.job_step
        self._has_named_the_absent = False

    def _new_name(self) -> int:
        return self._driver.runtime.random.getrandbits(60) + 1

    def advance(self, now: float) -> Awaited | None:
        """Return None once the ``result`` may be applied. A site that is alone has none."""
        lineage, (living, left, all_lost) = self._handshakes.history.lineage, self._table.view
        awake = {key: row for key, row in living.items() if row.state != IDLE}
        finished = {key: row for key, row in awake.items() if (row.state, row.history.lineage) == (FINISHING, lineage)}
        # A site that has left with a result has already waited for all that it should.
        leavers = [row for row in left.values() if row.result and row.history.lineage == lineage]
        if self._site_id not in finished:
            return Awaited("its own network")

        training, known = {key: row for key, row in awake.items() if key not in finished}, {*living, *left, *all_lost}
        arriving = [session.theirs.name for key, session in self._network.sessions.items() if key not in known]
        if not leavers and (busy := [*(row.name for row in training.values()), *arriving]):
            self._exchange(training)
            return Awaited(f"site {listing(busy)} to finish", is_training=True)

        # An idle site forwards nothing, so the sites beyond it are as good as lost.
        rows = {key: finished[key] for key in spanning_tree(finished, self._site_id)}
        self._handshakes.advance(self._network.sessions.values(), now)
        lost = {key: entry for key, entry in all_lost.items() if not self._holds_result(entry[0])}
        if not leavers and (awaited := [row for row, until in lost.values() if now < until]):
            return Awaited(f"site {self._names(awaited)}, which has been lost")
        missing = [*(row for row, _ in lost.values()), *(row for key, row in finished.items() if key not in rows)]
        if not (leavers or is_stronger([*rows.values()], missing)):
            raise self._error(f"has lost site {self._names(missing)}, which may still be running")

        if self.stage is not Stage.AVERAGING:
            return self._settle(rows)
        self._average(rows, leavers)
        others = [row for key, row in rows.items() if key != self._site_id]
        if behind := [row for row in others if not self._holds_result(row)]:
            name, total = self.result.name, len(rows) * len(self._model.pieces)
            done = len(self.result) + sum(row.pieces for row in others if row.result == name)
            return Awaited(f"the mean with site {self._names(behind)}", name, done, total)
        absent = [*missing, *(row for key, row in living.items() if key not in awake)]
        if absent and not (leavers or self._has_named_the_absent):
            self._has_named_the_absent = True
            LOG.warning("the final model is without site %s, which is idle or lost", self._names(absent))
        # One site decides that this is the result, by leaving with it. One that listens reaches the others soonest.
        first = max(rows.values(), key=lambda row: (row.listens, row.site_id))
        return None if leavers or first.site_id == self._site_id else Awaited(f"site {first.name} to end the job")

    def _holds_result(self, row: Row) -> bool:
        return self.result.is_whole and (row.result, row.has_whole_result) == (self.result.name, True)

    def _names(self, rows: Iterable[Row]) -> str:
        return listing(names_of({row.site_id: row for row in rows}).values())

    def _error(self, problem: str) -> PeerError:
        text = f"finish() {problem}, so there is no common model. This site keeps its own weights, which can be saved"
        return PeerError(text, -1, self._driver.steps)

    def _exchange(self, training: dict[int, Row]) -> None:
        """A site that takes no steps would slow the others down, so it only follows them unless it links them."""
        if self.stage is not Stage.EXCHANGING:
            self.stage, self.result, self._own_name = Stage.EXCHANGING, Copy(0, self._model), self._new_name()
            self._network.announce()
        crossing = max((self._gossip.link_figures(key)[0] for key in self._network.sessions), default=0)
        is_mixed_in = self._gossip.job_step > self._finished_at + max(MANY_STEPS, _CROSSINGS * crossing)
        if training and is_mixed_in:
            self._gossip.staleness.only_follow(len(spanning_tree(training, min(training))) == len(training))
        self._driver.exchange(Activity.FINISHED)

    def _settle(self, rows: dict[int, Row]) -> Awaited:
        if self.stage is Stage.EXCHANGING:
            self._driver.meet_at(max(self._gossip.job_step, *(row.step for row in rows.values())))
            self._gossip.close()
            self.stage = Stage.SETTLING
        if self._gossip.awaited_peer() is None:
            self._gossip.settle()
            self._model.read(0)  # This waits for the device, which may still be writing to the references.
            self.stage = Stage.AVERAGING
        return Awaited(f"the last exchanges with site {self._names(rows.values())}")

    def _average(self, rows: dict[int, Row], leavers: list[Row]) -> None:
        """Follow the result that a site has left with, or else the lowest whole one, or else the root's."""
        own_id, root = self._site_id, min(rows)
        whole = {key: row.result for key, row in rows.items() if row.has_whole_result and key != own_id}
        whole |= {own_id: self.result.name} if self.result.is_whole else {}
        roots_name = self._own_name if root == own_id else rows[root].result
        name = min([row.result for row in leavers] or whole.values() or [roots_name])
        holders = [key for key in whole if whole[key] == name]
        if leavers and not holders:
            raise self._error(f"comes too late: site {self._names(leavers)} has finished while this one was away")
        if name != self.result.name:
            self._own_name = self._new_name() if self.result.name == self._own_name else self._own_name
            self.result = Copy(name, self._model)
        parents = spanning_tree(rows, min(holders or [root]))
        sessions = self._network.sessions
        edges = {
            key: (sessions[key], Coder(self._model, self._gossip.reference(key))) for key in sessions.keys() & rows
        }
        children = [key for key, parent in parents.items() if parent == own_id]
        try:
            if name and not holders and edges.keys() >= {*children}:
                self._sum(digest(f"{name} {parents}".encode()), [edges[key] for key in children], parents, edges)
            if name and not self.result.is_whole and (parent := parents[own_id]) in edges:
                self.result.fetch(*edges[parent])
        except ValueError as error:
            for session, _ in edges.values():
                session.abort(str(error))
        for edge in edges.values():
            pass_on(self.result, *edge)
        if (own := rows[own_id]).result != name or own.has_whole_result != self.result.is_whole:
            self._network.announce()

    def _sum(self, name: int, children: list[Edge], parents: dict[int, int | None], edges: dict[int, Edge]) -> None:
        weight = weight_in_mean(self._gossip.staleness.is_stale)
        subtree, parent = Subtree(name, self._model, children, weight, self._batches), parents[self._site_id]
        if parent in edges:
            subtree.answer(*edges[parent])
        elif parent is None and children:
            subtree.extend(self.result)
