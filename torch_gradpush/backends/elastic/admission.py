"""The thread by which a running job lets newcomers in. Training never waits for it, or for the store."""

import contextlib
import json
import threading
import time
import uuid

from ...errors import PeerError, first_difference
from ...key import is_signed
from ..gloo.connections.status import Status
from ..gloo.connections.waiter import start_thread
from ..gloo.quorum import Membership
from .rendezvous import Rendezvous

_POLL = 0.05
ANNOUNCE_EVERY = 0.5
_ROUND_TRIPS = 40
"""The round trips that a newcomer gets to notice its invitation and to connect. It needs about half as many."""


class Admission:
    """This member's dealings with the store and with newcomers.

    Every member keeps the job's name in the store, and connects to each invited newcomer. The oldest member is also the
    leader. It reads the requests, invites one newcomer at a time, has the state sent once all members are connected to
    the newcomer, and proposes the newcomer when that is ready.
    """

    def __init__(self, membership: Membership, rendezvous: Rendezvous, job: str) -> None:
        self._facts: dict[str, str] | None = None
        """The shapes and options that a newcomer must match. Newcomers wait until this is set."""
        self.to_serve: int | None = None
        """The newcomer that this rank should send its state to."""
        self._membership, self._connections = membership, membership.connections
        self._rendezvous, self._job = rendezvous, job
        self._next = max(membership.current.members) + 1
        # For each other job found at the store, this holds the step that this job has claimed against it.
        self._rivals: dict[str, str] = {}
        self._first_generation = membership.current.generation
        self._invited_at = self._announced_at = 0.0
        self._stopped = threading.Event()
        membership.publish(store_round_trip=rendezvous.round_trip)
        thread = start_thread(self._run)
        self._connections.at_close(self._stopped.set)
        self._connections.at_close(lambda: thread.join(1))

    def require(self, facts: dict[str, str]) -> None:
        self._facts = facts

    def _run(self) -> None:
        while not self._stopped.wait(_POLL):
            try:
                self._next = max(self._next, max(self._membership.current.members) + 1)
                if time.monotonic() > self._announced_at + ANNOUNCE_EVERY:
                    self._announce()
                if self._leader == self._connections.node_id:
                    self._lead()
                self._connect_to_newcomer()
            except ConnectionError:
                self._announced_at = 0.0
                self._stopped.wait(ANNOUNCE_EVERY)
        connections = self._connections
        if not connections.failed and all(map(connections.has_left, self._membership.current.members)):
            with contextlib.suppress(ConnectionError):
                # The job has ended, so the next rank to come need not wait for it.
                self._rendezvous.swap("job", self._job, "")

    @property
    def _leader(self) -> int:
        members = self._membership.current.members
        return next((node_id for node_id in members if not self._connections.has_left(node_id)), members[0])

    def _announce(self) -> None:
        """Keep this job's name in the store, which may have been restarted or taken by another job in the meantime."""
        rendezvous = self._rendezvous
        self._announced_at, named = time.monotonic(), rendezvous.get("job") or ""
        if named != self._job:
            if named:
                self._rivals[named] = rendezvous.swap(f"{self._job}/against/{named}", "", str(self._connections.step))
            rendezvous.swap(f"{self._job}/next", "", str(self._next))
            # Overwriting the name also makes a living rival job notice this one.
            rendezvous.swap("job", named, self._job)
        for rival, own in self._rivals.items():
            theirs = rendezvous.get(f"{rival}/against/{self._job}")
            if theirs and (int(theirs), rival) > (int(own), self._job):
                self._stop("another job at its store, which has taken more steps")
        if self._membership.published.invited is not None:
            rendezvous.set(f"{self._job}/heartbeat", uuid.uuid4().hex)
        self._report_members()

    def _report_members(self) -> None:
        """Publish the members, and stop if the job has dropped this rank.

        A firewall that refuses every connection makes ranks take each other for dead. The store is where they find out.
        """
        key, current = f"{self._job}/members", self._membership.current
        reported = self._rendezvous.get(key) or ""
        generation, members = json.loads(reported) if reported else (-1, [])
        if generation >= self._first_generation and self._connections.node_id not in members:
            self._stop("at its store that it has been dropped from the job")
        elif generation < current.generation:
            self._rendezvous.swap(key, reported, json.dumps([current.generation, current.members]))

    def _stop(self, finding: str) -> None:
        node_id = self._connections.node_id
        message = f"rank {node_id} has found {finding}. It stops so that there are never two jobs"
        self._connections.fail(PeerError(message, node_id, self._connections.step + 1))

    def _lead(self) -> None:
        membership = self._membership
        if (newcomer := membership.published.invited) is None:
            self._invite()
            return
        admitted = newcomer in membership.current.members
        if not admitted and not (membership.settled and self._attend_to(newcomer)):
            return
        with membership.changed:  # The lock is needed because the newcomer may have been admitted meanwhile.
            if newcomer in self._connections.peers and newcomer not in membership.current.members:
                self._connections.forget(newcomer)
        self.to_serve = None
        membership.publish(invited=None)
        self._finish(newcomer, None if admitted else {"retry": True})

    def _attend_to(self, newcomer: int) -> bool:
        """Take the next step towards admitting the newcomer. Return True if it must be turned away."""
        members, peer = self._membership.current.members, self._connections.peers.get(newcomer)
        reports = [self._status_of(node_id) for node_id in members]
        now = time.monotonic()
        if peer and (peer.closed_at or now > peer.heard_at + self._connections.timeout):
            return True
        if any(status.connected_to != newcomer for status in reports):
            is_overdue = now > self._invited_at + 3 * self._membership.published.patience
            return is_overdue or any(status.failed_to_reach == newcomer for status in reports)
        if not (peer and peer.status.has_snapshot):
            self.to_serve = newcomer
        elif not any(status.is_new for status in reports) and not self._membership.is_new:
            # Newcomers are proposed one at a time, so that any two majorities overlap.
            self._membership.propose_newcomer(newcomer)
        return False

    def _invite(self) -> None:
        rendezvous = self._rendezvous
        ticket = int(rendezvous.get(f"{self._job}/next") or 0)
        if ticket < self._next:
            self._finish(self._next - 1, None)
        elif request := rendezvous.get(f"{self._job}/request/{ticket}"):
            rendezvous.set(f"{self._job}/heartbeat", uuid.uuid4().hex)
            signature, _, request = request.partition(" ")
            if not is_signed(rendezvous.key, f"{self._job} {ticket} {request}", signature):
                self._finish(ticket, {"refusal": "it does not hold the job's GRADPUSH_KEY"})
                return
            facts, theirs = self._facts, json.loads(request)["facts"]
            if facts is None:
                self._stopped.wait(4 * _POLL)
            elif list(theirs.items()) != list(facts.items()):
                self._finish(ticket, {"refusal": first_difference(theirs, "this rank", facts, "the job's ranks")})
            else:
                members = self._membership.current.members
                round_trips = [self._status_of(node_id).store_round_trip for node_id in members]
                patience = rendezvous.patience + _ROUND_TRIPS * max(json.loads(request)["round_trip"], *round_trips)
                answer = {"members": members, "server": self._connections.node_id, "patience": patience}
                rendezvous.set(f"{self._job}/answer/{ticket}", json.dumps(answer))
                self._invited_at = time.monotonic()
                self._membership.publish(invited=ticket, patience=patience)

    def _finish(self, ticket: int, answer: dict[str, object] | None) -> None:
        self._next = max(self._next, ticket + 1)
        if answer:
            self._rendezvous.set(f"{self._job}/answer/{ticket}", json.dumps(answer))
        self._rendezvous.set(f"{self._job}/next", str(self._next))

    def _connect_to_newcomer(self) -> None:
        connections, membership = self._connections, self._membership
        leader = self._status_of(self._leader)
        newcomer, own = leader.invited, membership.published
        if newcomer is None or newcomer in (*membership.current.members, own.connected_to, own.failed_to_reach):
            return
        with membership.changed:
            if not membership.settled:
                return
            # These are earlier newcomers that never entered, and ranks that have left.
            outsiders = {*connections.peers} - {*membership.current.members}
            for node_id in outsiders:
                connections.forget(node_id)
        missing = [newcomer]
        try:
            missing = connections.connect(self._rendezvous.store(self._job), [newcomer], leader.patience)
        finally:
            membership.publish(**{"failed_to_reach" if missing else "connected_to": newcomer})

    def _status_of(self, node_id: int) -> Status:
        return self._membership.published if node_id == self._connections.node_id else self._membership.said(node_id)
