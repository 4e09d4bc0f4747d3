"""Agreeing on who is in the job, and on the step from which the graph follows. This runs in background threads.

Every rank sends its status to every other, at each change and as a heartbeat. A rank that finds a peer dead or silent,
or has a newcomer to add, makes a proposal, and from then on starts no synchronous step. The others merge that proposal
into their own. When all ranks that would stay propose the same, that is the next generation of the membership.

A connection that breaks is made again. That also starts a generation, because messages may have been lost.

Two rules keep a job from splitting in two. First, ranks go on without silent ones only if they are a majority. Second,
a peer counts as dead only if its host says that it no longer listens, and it had recently heard from this rank.
Otherwise the peer may have gone on without this rank, and then finished.
"""

import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from typing import Any

from ...errors import PeerError, listing
from .connections.connections import Connections
from .connections.peer import Peer
from .connections.repair import Repairs
from .connections.status import Change, Status
from .connections.waiter import start_thread

_LEASE = 0.8
"""A peer evicts this rank no sooner than ``timeout`` after it last heard from it. This fraction of that is relied on.
"""


def check_platform() -> None:
    if sys.platform != "linux":
        raise ValueError(
            f'on_peer_failure="continue" and Elastic need Linux: on {sys.platform}, gloo does not report a closed '
            'connection. Keep on_peer_failure="raise", and restart from checkpoints'
        )


def check_launcher() -> None:
    if "TORCHELASTIC_RUN_ID" in os.environ and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise ValueError(
            'on_peer_failure="continue" cannot work here: a torchrun agent stops all its workers when one dies. Start '
            "each rank as its own process (with RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT set), or keep "
            'on_peer_failure="raise" and use checkpoints with torchrun --max-restarts'
        )


class Membership:
    """This rank's part in agreeing on the members.

    A newcomer starts with no ``members``, and learns them when admitted.
    """

    def __init__(self, connections: Connections, members: list[int]) -> None:
        self.connections = connections
        self.current = Change(0, members, 0, [0, 0], [])
        self.changed_at = time.monotonic()
        self.is_new = not members
        """A newcomer has no vote until it has taken a step, so the job can always go on without it."""
        self.published = Status()
        """The part of this rank's status that is about admitting newcomers."""
        self.changed = threading.Condition()
        self._for_graph: deque[Change] = deque()
        self._for_collectives: list[Change] = []
        # This rank's proposal has three parts. The first maps each rank to evict to "dead" or "silent".
        self._out: dict[int, str] = {}
        self._in: set[int] = set()  # The second is the newcomers to admit.
        self._repaired: set[tuple[int, int, str]] = set()  # The third is the connections that were made again.
        # While there is a proposal, this holds the step and the last accepted collective at which it began.
        self._promise: list[Any] | None = None
        # A collective is identified by the graph's generation and its number within that.
        self._finished, self._accepted = [0, 0], [0, 0]
        self._member_since = dict.fromkeys(members, self.changed_at)
        self._repairs = Repairs(connections, self.counts, self.review)
        connections.tolerate_losses(self)

    def publish(self, **fields: Any) -> None:
        self.published = self.published._replace(**fields)
        self.connections.tell_all()

    # The training thread calls the methods below.

    @property
    def regrouping(self) -> bool:
        return bool(self._promise or self._for_graph)

    def note_first_step(self) -> None:
        if self.is_new:
            self.is_new = False
            self.connections.tell_all()

    def next_graph(self) -> Change | None:
        """Return the new membership if the graph changes with the coming step. This waits for any pending agreement."""
        if self._promise:
            self._wait(lambda: not self._promise, self._undecided, "step()")
        return self.take_changes(self.connections.step + 1)

    def take_changes(self, step: float = math.inf) -> Change | None:
        """Return the agreed changes that are due by ``step`` as one, without waiting for any that is being agreed."""
        with self.changed:
            change, repaired = None, []
            while self._for_graph and self._for_graph[0].first_step <= step:
                repaired += self._for_graph[0].repaired
                change = self._for_graph.popleft()._replace(repaired=repaired)
            if change:
                self._for_collectives = [
                    later for later in self._for_collectives if later.generation > change.generation
                ]
            return change

    def conclude(
        self,
        collective: list[int],
        members: list[int],
        generation: int,
        whole: bool,
        activity: str,
        strict: bool = False,
    ) -> Change | None:
        """Return None if a collective's result stands, or else the change after which to repeat it.

        All ranks get the same answer. The collective ran among ``members``, on the connections of ``generation``, and
        is ``whole`` on this rank if no message was lost. A ``strict`` collective is also repeated after a change that
        only adds a rank.
        """
        outcome: list[Change | None] = []

        def unfinished() -> list[int]:
            others = [node_id for node_id in members if node_id != self.connections.node_id]
            return [node_id for node_id in others if self.said(node_id).last_collective < collective]

        def is_harmful(change: Change) -> bool:
            return change.generation > generation and bool(strict or change.repaired or {*members} - {*change.members})

        def decided() -> bool:
            # A rank accepts a result only after all have finished. So if any rank has accepted it, it is whole
            # everywhere.
            if loss := next(filter(is_harmful, self._for_collectives), None):
                outcome.append(None if loss.accepted >= collective else loss)
            elif whole and not self._promise and not unfinished():
                outcome.append(None)
            if outcome == [None]:
                self._accepted = collective
            return bool(outcome)

        if whole:
            self._finished = collective
            self.connections.tell_all()
        self._wait(decided, lambda: [*self._undecided(), *unfinished()], activity)
        return outcome[0]

    def _wait(self, condition: Any, awaited: Any, activity: str) -> None:
        def done(seconds: float) -> bool:
            with self.changed:
                return self.changed.wait_for(condition, seconds)

        def culprit() -> int | None:
            with self.changed:
                others = [node_id for node_id in awaited() if node_id != self.connections.node_id]
            self.report_lost([node_id for node_id in others if self._closed(node_id)])
            return others[0] if others else None

        self.connections.wait_until(done, culprit, activity)

    def report_lost(self, peers: list[int]) -> None:
        """Note that messages to these peers have failed.

        Peers that announced no exit are examined in the background.
        """
        with self.changed:
            for node_id in peers:
                if self.counts(node_id) and self.connections.has_left(node_id):
                    self._accuse(node_id, "dead")
        self.review()

    def drop_idle(self) -> None:
        """After an overdue wait, propose to evict newcomers and ranks that have been idle for a timeout."""
        with self.changed:
            for node_id in self._others():
                if not self._closed(node_id) and (self._is_idle(node_id) or not self._votes(node_id)):
                    self._accuse(node_id, "silent")
        self.review()

    def drop_absent(self) -> None:
        """Propose to evict ranks that have exited, and newcomers that have not reached their first step in time.

        An asynchronous step calls this, because no message of its own fails or waits in those cases.
        """
        with self.changed:
            for node_id in self._others():
                if self.connections.has_left(node_id):
                    self._accuse(node_id, "dead")
                elif not self._votes(node_id) and self._is_idle(node_id):
                    self._accuse(node_id, "silent")
            if self._promise:
                self.review()

    # Background threads call the methods below.

    def counts(self, node_id: int) -> bool:
        return node_id in self.current.members and node_id not in self._out

    def propose_newcomer(self, node_id: int) -> None:
        with self.changed:
            self._propose(self._in, [node_id])
        self.review()

    @property
    def settled(self) -> bool:
        return not self._promise

    def describe(self, peer: Peer) -> Status:
        with self.changed:
            is_ready = self._promise and not (self._broken() or self.connections.failed)
            return self.published._replace(
                current=self.current,
                proposal=self._proposal() if is_ready else None,
                promise=self._promise,
                last_collective=self._finished,
                broken_peers=[node_id for node_id, other in self.connections.peers.items() if other.closed_at],
                repair_address=self._repairs.address,
                is_new=self.is_new,
                active_at=self.connections.active_at,
                echoed_active_at=peer.status.active_at if self.counts(peer.node_id) else None,
            )

    def review(self) -> None:
        """Act on all that is known: catch up, merge the proposals, and commit if they are equal."""
        with self.changed:
            while (
                self.connections.open
                and not self.connections.failed
                and self.connections.node_id not in self.connections.exit_reasons
            ):
                if not (change := self._newer_change() or self._agreed_change()):
                    break
                self._commit(change)
            self.changed.notify_all()

    def drop_silent(self) -> None:
        """Propose to evict peers that have been silent for a ``timeout``.

        Call this several times in each ``timeout``.
        """
        now, timeout = self.connections.note_awake(), self.connections.timeout
        with self.changed:
            for node_id in self._others():
                peer = self.connections.peers[node_id]
                if (
                    not self.connections.has_left(node_id)
                    and now - max(peer.heard_at, self.connections.woke_at) > timeout
                ):
                    self._accuse(node_id, "dead" if self._is_gone(peer) and self._had_heard_of_us(peer) else "silent")
        self.review()

    # The methods below are the protocol, and all run under the lock.

    def _others(self) -> list[int]:
        return [
            node_id
            for node_id in self.current.members
            if node_id != self.connections.node_id and node_id not in self._out
        ]

    def said(self, node_id: int) -> Status:
        return peer.status if (peer := self.connections.peers.get(node_id)) else Status()

    def _closed(self, node_id: int) -> bool:
        return node_id not in self.connections.peers or self.connections.peers[node_id].closed_at is not None

    def _broken(self) -> list[int]:
        """Return the ranks that would stay, but whose connections have closed."""
        return [node_id for node_id in self._others() if self._closed(node_id)]

    def _is_idle(self, node_id: int) -> bool:
        peer = self.connections.peers[node_id]
        return peer.status.idle_seconds + time.monotonic() - peer.heard_at > self.connections.timeout

    def _votes(self, node_id: int) -> bool:
        return not (self.is_new if node_id == self.connections.node_id else self.said(node_id).is_new)

    def _is_gone(self, peer: Peer) -> bool:
        return peer.closed_at is not None and self._repairs.is_refused(peer)

    def _had_heard_of_us(self, peer: Peer) -> bool:
        """Return True if the peer had heard from this rank shortly before their connection closed.

        The peer then cannot have evicted this rank for being silent.
        """
        heard_at = max(peer.status.echoed_active_at or self._member_since[peer.node_id], peer.moved_at)
        return (peer.closed_at or time.monotonic()) < heard_at + _LEASE * self.connections.timeout

    def _verdict(self, node_id: int) -> str | None:
        """Return "dead" or "silent" for a peer whose connection has closed, or None while it may yet be repaired."""
        peer = self.connections.peers[node_id]
        if self.connections.has_left(node_id):
            return "dead"
        gone = self._is_gone(peer)
        was_frozen = time.monotonic() < self.connections.woke_at + self.connections.timeout
        if not self._had_heard_of_us(peer):
            return "silent" if gone or was_frozen else None
        # A firewall can refuse connections too, but then some other rank may still be in touch.
        reports = [self.said(other).broken_peers for other in self._others() if not self._closed(other)]
        is_in_touch = any(broken is not None and node_id not in broken for broken in reports)
        return "dead" if gone and not is_in_touch else None

    def _accuse(self, node_id: int, verdict: str) -> None:
        if self._out.get(node_id) not in (verdict, "dead"):
            self._out[node_id] = verdict
            self._begin_proposal()
            self._check_quorum()

    def _begin_proposal(self) -> None:
        self._promise = self._promise or [self.connections.step, self._accepted]
        self.connections.tell_all()

    def _proposal(self) -> list[Any]:
        return [sorted(map(list, self._out.items())), sorted(self._in), sorted(map(list, self._repaired))]

    def _undecided(self) -> list[int]:
        """Return the ranks that would stay, and have not made the same proposal as this one."""
        mine = [self.current.generation, self._proposal()]
        return [
            node_id
            for node_id in (self._others() if self._promise else ())
            if [self.said(node_id).current.generation, self.said(node_id).proposal] != mine or self._closed(node_id)
        ]

    def _newer_change(self) -> Change | None:
        """Return a newer membership that a trusted peer has already committed, if there is one."""
        for node_id in self._others() if self.current.members else self.connections.peers:
            change = self.said(node_id).current
            if change.generation > self.current.generation:
                if self.connections.node_id in change.members:
                    connected = {*change.members} <= {self.connections.node_id, *self.connections.peers}
                    # A newcomer may have given up connecting to one of the members, and then cannot follow.
                    return change if connected else None
                if self.current.members:
                    self._leave(node_id, f"rank {node_id} has gone on without it, as it was silent")
        return None

    def _agreed_change(self) -> Change | None:
        self._merge_proposals()
        self._propose_for_connections()
        if not self._promise or self._undecided() or self.connections.failed:
            return None
        steps, accepted = zip(self._promise, *(self.said(node_id).promise or () for node_id in self._others()))
        _, newcomers, repaired = self._proposal()
        members = [node_id for node_id in self.current.members if node_id not in self._out] + newcomers
        # The furthest rank may already be pushing for the step after the one that it has finished.
        return Change(self.current.generation + 1, members, max(steps) + 2, max(accepted), repaired)

    def _merge_proposals(self) -> None:
        for node_id in self._others():
            said = self.said(node_id)
            if self.counts(node_id) and said.proposal and said.current.generation == self.current.generation:
                out, newcomers, repaired = said.proposal
                if self.connections.node_id in dict(out):
                    self._leave(node_id, f"rank {node_id} is going on without it, as it was silent")
                    return
                for other, verdict in out:
                    self._accuse(other, verdict)
                self._propose(self._in, newcomers)
                self._propose(self._repaired, map(tuple, repaired))

    def _propose_for_connections(self) -> None:
        own = self.connections.node_id
        for node_id in self._others():
            peer = self.connections.peers[node_id]
            if not peer.closed_at:
                if peer.first_generation == math.inf:
                    self._propose(self._repaired, [(min(own, node_id), max(own, node_id), peer.pair.token)])
            # A rank that announced its exit may simply have finished first, so it is evicted only along with some other
            # change.
            elif self._promise or not self.connections.has_left(node_id):
                if not self._promise:
                    self._begin_proposal()
                if verdict := self._verdict(node_id):
                    self._accuse(node_id, verdict)

    def _propose(self, proposed: set[Any], items: Iterable[Any]) -> None:
        if new := {*items} - proposed:
            proposed |= new
            self._begin_proposal()

    def _check_quorum(self) -> None:
        silent = [node_id for node_id, verdict in self._out.items() if verdict == "silent" and self._votes(node_id)]
        staying = sum(map(self._votes, [self.connections.node_id, *self._others()]))
        if silent and len(silent) >= staying:
            self._leave(
                silent[0],
                f"it has lost touch with rank {listing(silent)} and is left in a group of {staying}, which is not a "
                "majority. It was frozen or cut off, and the others may have gone on without it",
            )

    def _leave(self, peer: int, reason: str) -> None:
        connections = self.connections
        if self.is_new:
            reason += ". A newcomer must reach its first step within the timeout"
        message = (
            f"rank {connections.node_id} has been dropped from the job at step {connections.step + 1}: {reason} "
            f"(timeout is {connections.timeout:g} s). It stops so that there are never two jobs"
        )
        connections.fail(PeerError(message, peer, connections.step + 1))

    def _commit(self, change: Change) -> None:
        gone = [
            peer
            for node_id, peer in self.connections.peers.items()
            if node_id in {*self.current.members} - {*change.members}
        ]
        if not self.current.members:
            self.connections.set_step(change.first_step - 1)
        self.current, self.changed_at = change, time.monotonic()
        self._out, self._in, self._repaired, self._promise = {}, set(), set(), None
        for peer in self.connections.peers.values():
            if any(token == peer.pair.token for _, _, token in change.repaired):
                peer.use_from(change.generation)
        self._member_since = {node_id: self._member_since.get(node_id, self.changed_at) for node_id in change.members}
        self._for_graph.append(change)
        self._for_collectives.append(change)
        self.connections.tell_all()
        if gone:
            start_thread(_hang_up, gone)


def _hang_up(peers: list[Peer]) -> None:
    """Close the connections to evicted ranks, so that no late bytes come in. They first get a moment to hear why."""
    deadline = time.monotonic() + 0.2
    while time.monotonic() < deadline and not all(peer.closed_at for peer in peers):
        time.sleep(0.005)
    for peer in peers:
        peer.pair.close()
