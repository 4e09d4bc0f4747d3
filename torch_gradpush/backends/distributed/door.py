"""The thread by which a running job lets newcomers in. Training never waits for it, or for the store."""

import contextlib
import json
import threading
import time
import uuid

from ...errors import PeerError, first_difference
from .meeting import Meeting
from .membership import Membership
from .waiter import start_thread

_POLL = 0.05
ANNOUNCE_EVERY = 0.5


class Door:
    """This member's dealings with the store and with newcomers.

    Every member keeps the job's name in the store and connects to whoever is invited. The oldest also leads: it reads
    the requests, invites one newcomer at a time, and proposes it once all members are connected to it.
    """

    def __init__(self, membership: Membership, meeting: Meeting, job: str) -> None:
        self.facts: dict[str, str] | None = None
        """What a newcomer must match. Until it is set, they wait."""
        self._membership, self._links, self._meeting, self._job = membership, membership.links, meeting, job
        self._next = max(membership.current.members) + 1
        self._invited_at = self._announced_at = 0.0
        self._stopped = threading.Event()
        thread = start_thread(self._run)
        self._links.on_close += [self._stopped.set, lambda: thread.join(1)]

    def _run(self) -> None:
        while not self._stopped.wait(_POLL):
            try:
                self._next = max(self._next, max(self._membership.current.members) + 1)
                if time.monotonic() > self._announced_at + ANNOUNCE_EVERY:
                    self._announce()
                if self._leader == self._links.name:
                    self._lead()
                self._connect_to_guest()
            except ConnectionError:
                self._announced_at = 0.0
                self._stopped.wait(ANNOUNCE_EVERY)
        links = self._links
        if not links.failed and all(map(links.has_left, self._membership.current.members)):
            with contextlib.suppress(ConnectionError):
                self._meeting.swap("job", self._job, "")  # the next rank to come need not wait for this job

    @property
    def _leader(self) -> int:
        members = self._membership.current.members
        return next((name for name in members if not self._links.has_left(name)), members[0])

    def _announce(self) -> None:
        """The store may have been restarted, and another job may have begun while this one could not reach it."""
        meeting, links = self._meeting, self._links
        self._announced_at, named = time.monotonic(), meeting.get("job") or ""
        if named and named < self._job:  # names begin with the founding time, and the older job stays
            message = f"rank {links.name} has found an older job at its store, and stops so that there is only one"
            links.fail(PeerError(message, links.name, links.step + 1))
        elif named != self._job:
            meeting.swap(f"{self._job}/next", "", str(self._next))
            meeting.swap("job", named, self._job)

    def _lead(self) -> None:
        meeting, membership = self._meeting, self._membership
        if (guest := membership.extra.get("guest")) is None:
            self._invite()
            return
        members = membership.current.members
        reports = [self._status_of(name).get("linked") for name in members]
        peer = self._links.peers.get(guest)
        if guest not in members:
            if not membership.settled:
                return
            if peer and not peer.closed_at and reports == [[guest, True]] * len(members):
                membership.propose_newcomer(guest)
                return
            waiting = time.monotonic() < self._invited_at + 3 * meeting.patience
            if waiting and [guest, False] not in reports and not (peer and peer.closed_at):
                return
        self._publish(guest=None)
        self._finish(guest, None if guest in members else {"retry": True})

    def _invite(self) -> None:
        meeting = self._meeting
        ticket = int(meeting.get(f"{self._job}/next") or 0)
        if ticket < self._next:
            self._finish(self._next - 1, None)
        elif request := meeting.get(f"{self._job}/request/{ticket}"):
            meeting.set(f"{self._job}/pulse", uuid.uuid4().hex)
            if (facts := self.facts) is None:
                self._stopped.wait(4 * _POLL)
            elif list((theirs := json.loads(request)["facts"]).items()) != list(facts.items()):
                self._finish(ticket, {"refusal": first_difference(theirs, "this rank", facts, "the job's ranks")})
            else:
                meeting.set(f"{self._job}/answer/{ticket}", json.dumps({"members": self._membership.current.members}))
                self._invited_at = time.monotonic()
                self._publish(guest=ticket)

    def _finish(self, ticket: int, answer: dict[str, object] | None) -> None:
        self._next = max(self._next, ticket + 1)
        if answer:
            self._meeting.set(f"{self._job}/answer/{ticket}", json.dumps(answer))
        self._meeting.set(f"{self._job}/next", str(self._next))

    def _connect_to_guest(self) -> None:
        links, membership = self._links, self._membership
        guest = self._status_of(self._leader).get("guest")
        if guest is None or guest in membership.current.members or membership.extra.get("linked", [None])[0] == guest:
            return
        with membership.changed:
            if not membership.settled:
                return
            for name in {*links.peers} - {*membership.current.members}:  # earlier guests, and ranks that are gone
                links.forget(name)
        missing = [guest]
        try:
            missing = links.connect(self._meeting.store(self._job), [guest], self._meeting.patience)
        finally:
            self._publish(linked=[guest, not missing])

    def _status_of(self, name: int) -> dict:
        return self._membership.extra if name == self._links.name else self._membership.said(name)

    def _publish(self, **entries: object) -> None:
        self._membership.extra = self._membership.extra | entries
        self._links.tell_all()
