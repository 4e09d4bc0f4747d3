"""Founding an elastic job, or joining the one that runs."""

import contextlib
import json
import time
import uuid
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import torch

from ...errors import PeerError, listing
from ...key import is_signed, sign
from ...topology import Exponential
from ..gloo.backend import DistributedBackend
from ..gloo.connections import sockets
from ..gloo.connections.connections import Connections
from ..gloo.connections.mailbox import Tag, make_tag
from ..gloo.connections.pair import check_descriptors
from ..gloo.connections.status import Change
from ..gloo.connections.waiter import Task, each
from ..gloo.quorum import Membership
from .admission import ANNOUNCE_EVERY, Admission
from .rendezvous import Elastic, Rendezvous

_POLL = 0.02
_ATTEMPTS = 8
_SNAPSHOT = make_tag("a newcomer's state", 0, 0)
_UPDATE = make_tag("a newcomer's state", 1, 0)
_ENDED = "the job ended while this rank was joining it. To begin a new job, start the rank again"


class _RetryError(Exception):
    """An attempt to enter the job has failed, and another may succeed. It counts as ``attempts`` attempts."""

    def __init__(self, message: str, attempts: int = 1) -> None:
        super().__init__(message)
        self.attempts = attempts


class Newcomer(Protocol):
    """The receiver of the two messages that a running job sends to a newcomer."""

    def load_snapshot(self, data: bytes) -> None:
        """Take the snapshot, which comes while the job trains on. If this raises, the job never notices."""

    def load_update(self, data: bytes) -> None:
        """Take the changes between the snapshot and the step at which this rank enters."""


class ElasticBackend(DistributedBackend):
    """The backend of an elastic job. Its ``node_ids`` are the present members, the oldest first."""

    admission: Admission

    def found(self, rendezvous: Rendezvous, job: str) -> None:
        """Collective: start a job with the other first ranks."""
        self.prepare(Exponential(), tolerate_losses=True)
        assert self.membership
        self.admission = Admission(self.membership, rendezvous, job)

    def join(self, membership: Membership, change: Change, rendezvous: Rendezvous, job: str) -> None:
        """Take the place in a running job that ``change`` gives this rank."""
        self.membership = membership
        self.draw_graph_on(change.members, change.generation)
        self.admission = Admission(membership, rendezvous, job)

    def draw_graph_on(self, members: list[int], generation: int) -> None:
        self.node_ids = members
        self.connections.set_members(members)
        super().draw_graph_on(members, generation)

    def directory(self, given: Path) -> Path:
        return given

    def note_first_step(self) -> None:
        if self.membership:
            self.membership.note_first_step()

    def expects(self, newcomer: int | None) -> bool:
        """Return whether this newcomer may yet enter the job."""
        membership = self.membership
        return newcomer == self.admission.to_serve or bool(membership and newcomer in membership.current.members)

    def serve(self, newcomer: int, make: Callable[[], memoryview], is_update: bool) -> None:
        """Send the result of ``make`` to a newcomer.

        All of it runs in the background, so a slow newcomer harms nobody.
        """
        connections, tag = self.connections, _UPDATE if is_update else _SNAPSHOT

        def task() -> Task:
            try:
                data = torch.frombuffer(make(), dtype=torch.uint8)
            except Exception as error:
                warnings.warn(f"the state could not be sent to a newcomer: {error}", stacklevel=1)
                if peer := connections.peers.get(newcomer):
                    peer.pair.close()
                return
            size = torch.tensor([len(data)], device="cpu")
            yield from each([connections.send(part, newcomer, tag) for part in (size, data)])

        connections.submit(task(), "newcomers")


def enter(elastic: Elastic, timeout: float, facts: dict[str, str], newcomer: Newcomer) -> ElasticBackend:
    """Start a new job, or join the one that runs. After joining, ``newcomer`` has loaded the job's state."""
    rendezvous = Rendezvous(elastic.url, patience=min(max(timeout, 2.0), 10.0))
    problem: Exception | None = None
    attempts, sightings = 0, _Sightings()
    while attempts < _ATTEMPTS:
        job = _find_job(rendezvous, elastic.min_ranks, timeout)
        try:
            ticket = _take_ticket(rendezvous, job, facts)
            founders = list(range(int(job.split()[1])))
            connections = Connections(ticket, founders, timeout, 0, rendezvous.own_address(), rendezvous.key)
            try:
                if ticket in founders:
                    return _found(connections, rendezvous, job, sightings)
                return _join(connections, rendezvous, job, newcomer, sightings)
            except BaseException:
                connections.sever()
                raise
        except (_RetryError, ConnectionError) as error:
            problem, attempts = error, attempts + getattr(error, "attempts", 1)
    raise PeerError(f"this rank could not enter the job. At its last attempt, {problem}", -1, 0)


def _take_ticket(rendezvous: Rendezvous, job: str, facts: dict[str, str]) -> int:
    name, _, signature = job.rpartition(" ")
    if not is_signed(rendezvous.key, name, signature):
        raise ValueError(
            "the job at this address has another key. Set the same GRADPUSH_KEY on every host, or give this job "
            "another name or path"
        )
    text = json.dumps({"token": uuid.uuid4().hex, "facts": facts, "round_trip": rendezvous.round_trip})
    ticket = int(rendezvous.get(f"{job}/next") or 0)
    while True:
        # The signature covers the ticket, so that nobody can use it for another.
        request = f"{sign(rendezvous.key, f'{job} {ticket} {text}')} {text}"
        if rendezvous.swap(f"{job}/request/{ticket}", "", request) == request:
            return ticket
        ticket += 1


class _Sightings:
    """What this rank has seen of a job that it then could not join."""

    def __init__(self) -> None:
        self._was_named = self._was_alive = False

    def note(self, is_alive: bool) -> None:
        self._was_named, self._was_alive = True, self._was_alive or is_alive

    def check_before_founding(self) -> None:
        if self._was_alive:
            raise PeerError(_ENDED, -1, 0)
        if self._was_named:
            warnings.warn(
                "the store named a job, but none of its ranks answered, so this rank starts a new one from step 0",
                stacklevel=1,
            )


def _find_job(rendezvous: Rendezvous, min_ranks: int, timeout: float) -> str:
    """Return the name of the running job, or register a new name if there is none."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            # An empty store may have been restarted under a running job, which will soon announce itself again.
            if rendezvous.can_restart:
                # The first call also opens the connection, so only the second one measures the round trip.
                for _ in range(2):
                    rendezvous.swap("probe", "", "probe")
                _wait_for(lambda: rendezvous.get("job") is not None, 6 * ANNOUNCE_EVERY + 20 * rendezvous.round_trip)
            name = f"{uuid.uuid4().hex[:16]} {min_ranks}"
            return rendezvous.swap("job", "", f"{name} {sign(rendezvous.key, name)}")
        except ConnectionError as error:
            if time.monotonic() > deadline:
                raise PeerError(
                    f"for {timeout:g} s, {error}. Start a rank on its host, or a store there", -1, 0
                ) from None
            time.sleep(0.2)


def _found(connections: Connections, rendezvous: Rendezvous, job: str, sightings: _Sightings) -> ElasticBackend:
    def all_are_here() -> bool:
        if rendezvous.get("job") != job:
            raise _RetryError("another of the first ranks gave up waiting")
        return rendezvous.get(f"{job}/request/{connections.node_ids[-1]}") is not None

    try:
        sightings.check_before_founding()
        if not _wait_for(all_are_here, connections.timeout):
            raise PeerError(
                f"fewer than min_ranks={len(connections.node_ids)} ranks have come in {connections.timeout:g} s. Start "
                "more, lower min_ranks or raise timeout=",
                connections.node_ids[-1],
                0,
            )
        backend = ElasticBackend(connections, rendezvous.store(job))
        try:
            backend.found(rendezvous, job)
        except PeerError as error:
            raise _RetryError(f"{error}. {_own_end(connections)}") from error
    except BaseException:
        with contextlib.suppress(ConnectionError):
            rendezvous.swap("job", job, "")
        raise
    return backend


def _join(
    connections: Connections, rendezvous: Rendezvous, job: str, newcomer: Newcomer, sightings: _Sightings
) -> ElasticBackend:
    invitation = _await_invitation(rendezvous, job, connections, sightings)
    members, server = invitation["members"], invitation["server"]
    check_descriptors(3 * len(members), f"an elastic job of {len(members) + 1} ranks")
    membership, store = Membership(connections, []), rendezvous.store(job)
    missing = connections.connect(store, members, invitation["patience"])
    if server in missing:  # Only the serving rank is essential, as any other member may have died since the invitation.
        raise _unreachable(connections, missing)
    try:
        newcomer.load_snapshot(_fetch(connections, server, _SNAPSHOT))
        membership.publish(has_snapshot=True)
        while not membership.current.members:
            _check_server(connections, server)
            time.sleep(_POLL)
        update = _fetch(connections, server, _UPDATE)
        change = membership.next_graph()
    except (PeerError, _RetryError) as error:
        if all(map(connections.has_left, connections.peers)):
            raise PeerError(_ENDED, server, 0) from error
        if missing:
            raise _unreachable(connections, missing) from error
        raise _RetryError(str(error)) from error
    assert change
    newcomer.load_update(update)
    connections.set_members(change.members)
    backend = ElasticBackend(connections, store)
    backend.join(membership, change, rendezvous, job)
    return backend


def _await_invitation(
    rendezvous: Rendezvous, job: str, connections: Connections, sightings: _Sightings
) -> dict[str, Any]:
    """Wait for the job's answer. A job whose leader has frozen needs a timeout to get another, so this allows two."""
    ticket = connections.node_id
    sightings.note(is_alive=False)
    heartbeat, heard_at = rendezvous.get(f"{job}/heartbeat"), time.monotonic()
    while not (text := rendezvous.get(f"{job}/answer/{ticket}")):
        if rendezvous.get("job") != job or int(rendezvous.get(f"{job}/next") or 0) > ticket + 1:
            raise _RetryError("the job that it had found ended")
        previous, heartbeat = heartbeat, rendezvous.get(f"{job}/heartbeat")
        if heartbeat != previous:
            heard_at = time.monotonic()
            sightings.note(is_alive=True)
        elif time.monotonic() > heard_at + 2 * connections.timeout + 3 * rendezvous.patience:
            rendezvous.swap("job", job, "")
            raise _RetryError("no rank of the job that it had found answered")
        time.sleep(min(0.5, _POLL + (time.monotonic() - heard_at) / 8))
    answer = json.loads(text)
    sightings.note(is_alive=True)
    if refusal := answer.get("refusal"):
        raise ValueError(f"the running job has refused this rank: {refusal}. Run the same script on every host")
    if "members" not in answer:
        raise _RetryError("it was too slow to answer its invitation")
    return answer


def _unreachable(connections: Connections, node_ids: list[int]) -> _RetryError:
    return _RetryError(
        f"it reached the store but could not connect to rank {listing(node_ids)}. Every host must reach every "
        f"other on any port, so behind a firewall or NAT use a VPN. {_own_end(connections)}",
        attempts=3,
    )


def _own_end(connections: Connections) -> str:
    address = connections.own_address()
    kind = ", a loopback address that no other host can reach" if sockets.is_loopback(address) else ""
    return f"This rank listens on {address}{kind}. GLOO_SOCKET_IFNAME chooses another interface"


def _check_server(connections: Connections, server: int) -> None:
    """Raise if the serving rank is lost. The call also shows the job that this rank is not idle."""
    connections.check()
    connections.note_active()
    peer = connections.peers[server]
    if peer.closed_at or peer.first_generation or connections.active_at > peer.heard_at + connections.timeout:
        raise _RetryError(f"it lost touch with rank {server}, which was sending it the job's state")


def _fetch(connections: Connections, server: int, tag: Tag) -> bytes:
    def task() -> Task:
        size = torch.zeros(1, dtype=torch.int64, device="cpu")
        if (yield connections.recv(size, server, tag)):
            data = torch.empty(int(size), dtype=torch.uint8, device="cpu")
            if (yield connections.recv(data, server, tag)):
                return data.numpy().tobytes()
        return None

    handle = connections.submit(task(), "newcomers")
    while not handle.wait(_POLL) or handle.result() is None:
        _check_server(connections, server)
        time.sleep(_POLL)
    return handle.result()


def _wait_for(condition: Callable[[], bool], seconds: float) -> bool:
    started = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - started) > seconds:
            return False
        time.sleep(min(0.5, _POLL + waited / 8))
    return True
