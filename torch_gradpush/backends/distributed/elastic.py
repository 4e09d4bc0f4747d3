"""Founding an elastic job, or joining the one that runs."""

import contextlib
import json
import time
import uuid
from collections.abc import Callable
from pathlib import Path

import torch

from ...errors import PeerError
from ...topology import Exponential
from .backend import DistributedBackend
from .connections.connections import Connections, make_tag
from .connections.pair import check_descriptors
from .connections.waiter import Task, each
from .membership.admission import ANNOUNCE_EVERY, Admission
from .membership.quorum import Change, Membership
from .membership.rendezvous import Elastic, Rendezvous

_POLL = 0.02
_ATTEMPTS = 8
_STATE = make_tag("a newcomer's state")


class _RetryError(Exception):
    """This attempt to enter has come to nothing, and another may succeed."""


class ElasticBackend(DistributedBackend):
    """The backend of an elastic job. Its ``names`` are the present members, the oldest first."""

    admission: Admission
    newcomers: list[int] = []  # noqa: RUF012 (replaced, never changed)
    """Those that this rank must send the state to, now that the graph has been redrawn."""

    def regroup(self, change: Change) -> None:
        super().regroup(change)
        self.names = self.connections.names = change.members
        self.newcomers = change.newcomers if self.rank == 0 else []

    def directory(self, given: Path) -> Path:
        return given

    def serve(self, state: bytes) -> None:
        """In the background, so a newcomer that dies on the way harms nobody."""
        connections, data = self.connections, torch.frombuffer(bytearray(state), dtype=torch.uint8)
        size = torch.tensor([len(data)], device="cpu")
        connections.submit(
            each([connections.send(part, name, _STATE) for name in self.newcomers for part in (size, data)])
        )


def enter(elastic: Elastic, timeout: float, facts: dict[str, str]) -> tuple[ElasticBackend, bytes | None]:
    """The backend, and for a rank that has joined a running job, the state that a peer has served."""
    rendezvous = Rendezvous(elastic.url, patience=min(max(timeout, 2.0), 10.0))
    problem: Exception | None = None
    for _ in range(_ATTEMPTS):
        job = _find_job(rendezvous, elastic.min_ranks, timeout)
        try:
            request = json.dumps({"token": uuid.uuid4().hex, "facts": facts})
            ticket = int(rendezvous.get(f"{job}/next") or 0)
            while rendezvous.swap(f"{job}/request/{ticket}", "", request) != request:
                ticket += 1
            founders = list(range(int(job.split()[1])))
            connections = Connections(ticket, founders, timeout, 0)
            try:
                return (_found if ticket in founders else _join)(connections, rendezvous, job)
            except BaseException:
                connections.sever()
                raise
        except (_RetryError, ConnectionError) as error:
            problem = error
    raise PeerError(f"this rank could not enter the job in {_ATTEMPTS} attempts. In the last, {problem}", -1, 0)


def _find_job(rendezvous: Rendezvous, min_ranks: int, timeout: float) -> str:
    """The name of the running job, or of a new one."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            if rendezvous.can_restart:  # a job that has lost its store announces itself again once there is one
                _wait_for(lambda: rendezvous.get("job") is not None, 6 * ANNOUNCE_EVERY)
            return rendezvous.swap("job", "", f"{time.time():017.6f} {min_ranks} {uuid.uuid4().hex[:8]}")
        except ConnectionError as error:
            if time.monotonic() > deadline:
                raise PeerError(
                    f"for {timeout:g} s, {error}. Start a rank on its host, or a store there", -1, 0
                ) from None
            time.sleep(0.2)


def _found(connections: Connections, rendezvous: Rendezvous, job: str) -> tuple[ElasticBackend, None]:
    def all_are_here() -> bool:
        if rendezvous.get("job") != job:
            raise _RetryError("another of the first ranks gave up waiting")
        return rendezvous.get(f"{job}/request/{connections.names[-1]}") is not None

    try:
        if not _wait_for(all_are_here, connections.timeout):
            raise PeerError(
                f"fewer than min_ranks={len(connections.names)} ranks have come in {connections.timeout:g} s. Start "
                "more, lower min_ranks or raise timeout=",
                connections.names[-1],
                0,
            )
        backend = ElasticBackend(connections, rendezvous.store(job))
        try:
            backend.prepare(Exponential(), tolerate_losses=True)
        except PeerError as error:
            raise _RetryError(str(error)) from error
    except BaseException:
        with contextlib.suppress(ConnectionError):
            rendezvous.swap("job", job, "")
        raise
    assert backend.membership
    backend.admission = Admission(backend.membership, rendezvous, job)
    return backend, None


def _join(connections: Connections, rendezvous: Rendezvous, job: str) -> tuple[ElasticBackend, bytes]:
    members = _await_invitation(rendezvous, job, connections.name, connections.timeout)
    check_descriptors(len(members), f"an elastic job of {len(members) + 1} ranks")
    membership = Membership(connections, [])
    # One of those members may have died since, and the job must not be kept waiting while this rank waits for it.
    store = rendezvous.store(job)
    connections.connect(store, members, rendezvous.patience, enough=lambda: membership.current.members)

    def decided() -> bool:
        connections.active_at = time.monotonic()
        if membership.current.members or all(peer.closed_at for peer in connections.peers.values()):
            return True
        return "members" not in json.loads(rendezvous.get(f"{job}/answer/{connections.name}") or "{}")

    _wait_for(decided, 2 * connections.timeout + 3 * rendezvous.patience)
    try:
        change = membership.next_graph() if membership.current.members else None
        if change is None:
            raise _RetryError("not all of the job's ranks could connect to it (is GLOO_SOCKET_IFNAME right?)")
        connections.names = change.members
        backend = ElasticBackend(connections, store)
        backend.membership = membership
        backend.draw_graph_on(change.members, change.epoch)
        state = connections.run(_fetch(connections, change.members[0]), "connect()", patient=True).result
        if state is None:
            raise _RetryError("the rank that was serving it left")
    except PeerError as error:
        raise _RetryError(str(error)) from error
    backend.admission = Admission(membership, rendezvous, job)
    return backend, state


def _await_invitation(rendezvous: Rendezvous, job: str, ticket: int, timeout: float) -> list[int]:
    """The members to connect to. A job whose leader has frozen needs a timeout to get another, so this allows two."""
    heartbeat, heard_at = None, time.monotonic()
    while not (answer := rendezvous.get(f"{job}/answer/{ticket}")):
        if rendezvous.get("job") != job or int(rendezvous.get(f"{job}/next") or 0) > ticket + 1:
            raise _RetryError("the job that it had found ended")
        previous, heartbeat = heartbeat, rendezvous.get(f"{job}/heartbeat")
        if heartbeat != previous:
            heard_at = time.monotonic()
        elif time.monotonic() > heard_at + 2 * timeout + 3 * rendezvous.patience:
            rendezvous.swap("job", job, "")
            raise _RetryError("no rank of the job that it had found answered")
        time.sleep(min(0.5, _POLL + (time.monotonic() - heard_at) / 8))
    if refusal := json.loads(answer).get("refusal"):
        raise ValueError(f"the running job has refused this rank: {refusal}. Run the same script on every host")
    if not (members := json.loads(answer).get("members")):
        raise _RetryError("it was too slow to answer its invitation")
    return members


def _fetch(connections: Connections, server: int) -> Task:
    size = torch.zeros(1, dtype=torch.int64, device="cpu")
    if server != connections.name and (yield connections.recv(size, server, _STATE)):
        data = torch.empty(int(size), dtype=torch.uint8, device="cpu")
        if (yield connections.recv(data, server, _STATE)):
            return data.numpy().tobytes()
    return None


def _wait_for(condition: Callable[[], bool], seconds: float) -> bool:
    started = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - started) > seconds:
            return False
        time.sleep(min(0.5, _POLL + waited / 8))
    return True
