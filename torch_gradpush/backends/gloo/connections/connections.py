"""Point-to-point messages whose waits always end: in success, in a PeerError, or on Ctrl-C.

Waiter threads block on the messages. Meanwhile the caller watches the clock, the connections and the reasons that peers
give for leaving.
"""

import contextlib
import math
import multiprocessing.util
import os
import threading
import time
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import torch
import torch.distributed as dist

from .... import interrupts
from ....errors import PeerError, exit_error
from .diagnosis import FailurePolicy, diagnose
from .handshake import Records
from .mailbox import Listener, Receipt, Tag
from .pair import Network, Pair
from .peer import Peer, TrafficCounter
from .sockets import keep_in_children
from .status import ExitReason, Status
from .waiter import Blocked, Handle, Lanes, Pending, Task, Waiter, join_all, start_thread

_POLL = 0.05
_GRACE = {"lost": 0.3, "absent": 0.3, "timeout": 1.0, "waiting": 1.0}
"""The seconds to wait for the other ranks' exit reasons before naming the rank at fault."""
_LINGER = 2.0
"""A rank that leaves stays connected this long, because closing a socket can discard bytes that are on their way."""


class Connections:
    """This rank's connections to its peers, by node id.

    ``host`` is the address to listen on. With None, gloo chooses it. With a ``key``, only its holders can connect.
    """

    def __init__(
        self, node_id: int, node_ids: list[int], timeout: float, step: int, host: str | None, key: str = ""
    ) -> None:
        self.node_id, self.node_ids, self.timeout, self.step = node_id, node_ids, timeout, step
        self.peers: dict[int, Peer] = {}
        """This dict is replaced and never changed in place, so any thread may iterate over it."""
        self._changing = threading.Lock()
        self.exit_reasons: dict[int, ExitReason] = {}
        self.failure_policy: FailurePolicy | None = None
        self.open = True
        self.active_at = time.monotonic()
        """The time at which the training thread was last seen in this package."""
        self.woke_at = -math.inf
        """The time at which this process last woke from being frozen. Silence before then is not the peers' fault."""
        self._looked_at = self.active_at
        self.exchanges = Listener()
        self._traffic = TrafficCounter()
        self._announced: dict[str, Any] = {}
        self._at_close: list[Callable[[], None]] = []
        self._failure: PeerError | None = None
        self._host, self._network, self._key = host, Network(host), key
        self.lanes = Lanes()
        self._owed: Handle | None = None
        self._given_up_after: dict[Waiter, int] = {}
        self._closing, self._severing, self._pid = threading.Lock(), threading.RLock(), os.getpid()
        # Unlike atexit, a multiprocessing finalizer also runs in the children of multiprocessing.
        self._at_exit = multiprocessing.util.Finalize(None, self.close, exitpriority=0)
        keep_in_children(self)
        self._severed = threading.Event()
        self._heart = start_thread(self._beat)

    def connect(self, store: dist.Store, node_ids: Iterable[int], patience: float, shared: bool = False) -> list[int]:
        """Connect to those of ``node_ids`` that are new, all at once, and return those that are still missing."""
        deadline = time.monotonic() + patience
        wanted = [node_id for node_id in node_ids if node_id != self.node_id and node_id not in self.peers]
        records = Records(store, self.node_id, wanted)

        def give_up() -> bool:
            return time.monotonic() > deadline or not self.open or self._someone_gave_up()

        def connect_to(node_id: int) -> None:
            with contextlib.suppress(RuntimeError):
                self.open_pair(records, node_id, patience, give_up, shared)

        for thread in [start_thread(connect_to, node_id) for node_id in wanted]:
            while thread.is_alive() and time.monotonic() < deadline + 1.5:
                thread.join(_POLL)
        return [node_id for node_id in wanted if node_id not in self.peers]

    def open_pair(
        self, records: Records, node_id: int, patience: float, give_up: Callable[[], bool], shared: bool = False
    ) -> None:
        """Connect to one rank, in place of any broken connection to it, or raise RuntimeError.

        A pair that fails to connect leaves a callback in its network, which can abort the process minutes later. So
        only pairs whose failure ends the job may use the ``shared`` one, which saves two files and a thread each.
        """
        # With this setting, two pairs on one network would get the same sequence number.
        by_rank = os.environ.get("GLOO_ENABLE_RANK_AS_SEQUENCE_NUMBER", "0") != "0"
        network = self._network if shared and not by_rank else Network(self._host)
        pair = Pair(network, records, node_id, patience, give_up, self._key)
        if pair.socket:
            pair.socket.keep_alive(math.ceil(min(self.timeout / 10, 30)))
        with self._changing:
            peer = Peer(node_id, pair, self._describe, self._on_news, self.exchanges.deliver, self.peers.get(node_id))
            self.peers = self.peers | {node_id: peer}
        peer.start()
        if not self.open:
            pair.close()
        elif self.failure_policy:
            self.tell_all()
            self.failure_policy.review()

    def at_close(self, callback: Callable[[], None]) -> None:
        self._at_close.append(callback)

    def tolerate_losses(self, failure_policy: FailurePolicy) -> None:
        self.failure_policy = failure_policy
        self.tell_all()

    def set_members(self, node_ids: list[int]) -> None:
        self.node_ids = node_ids

    def announce(self, **fields: Any) -> None:
        """Put these fields in this rank's status, and send it if that is a change."""
        if any(self._announced.get(name) != value for name, value in fields.items()):
            self._announced.update(fields)
            self.tell_all()

    def note_size(self, step: int, size: float) -> None:
        """Put it in this rank's status without sending that, as it changes in every step and is seldom wanted."""
        self._announced["size"] = step, size

    def ask_for_statuses(self) -> None:
        self.announce(questions=self._announced.get("questions", 0) + 1)

    def note_active(self) -> None:
        self.active_at = time.monotonic()

    def own_address(self) -> str:
        return self._network.addresses[0][0]

    def forget(self, node_id: int) -> None:
        with self._changing:
            self.peers[node_id].pair.close()
            self.peers = {other: peer for other, peer in self.peers.items() if other != node_id}
            self.exit_reasons.pop(node_id, None)

    def tell_all(self) -> None:
        for peer in self.peers.values():
            peer.tell()

    def _describe(self, peer: Peer) -> Status:
        relay = self._someone_gave_up()
        exit_reasons = [item for item in list(self.exit_reasons.items()) if relay or item[0] == self.node_id]
        idle = time.monotonic() - self.active_at
        status = self.failure_policy.describe(peer) if self.failure_policy else Status()
        return status._replace(
            notes=exit_reasons,
            traffic_count=self._traffic.count,
            idle_seconds=idle,
            **self._announced.copy(),
        )

    def _beat(self) -> None:
        """Watch the traffic, and send the heartbeats, which also keep idle connections open through firewalls."""
        beat_at = time.monotonic()
        while not self._severed.wait(min(self.timeout / 10, 0.1)):
            now = self.note_awake()
            if sum(peer.note_traffic() for peer in self.peers.values()):
                self._traffic.note_seen()
            if now > beat_at + min(self.timeout / 10, 0.5 if self.failure_policy else 5):
                beat_at = now
                self.tell_all()
            self.lanes.abandon_lost(self._closed_at)
            if self.failure_policy:
                self.failure_policy.drop_silent()

    def note_awake(self) -> float:
        """Return the time. A long gap since the last call means that this process was frozen."""
        now = time.monotonic()
        if now > self._looked_at + self.timeout / 2:
            self.woke_at = now
        self._looked_at = now
        return now

    def _on_news(self, peer: Peer) -> None:
        """Take in the exit reasons from a peer's status.

        After a failure they are relayed, as not all ranks are connected.
        """
        self._traffic.note_heard(peer.status.traffic_count)
        fresh = {node_id: reason for node_id, reason in peer.status.notes if node_id not in self.exit_reasons}
        if self.failure_policy and not self.failure_policy.counts(peer.node_id):
            fresh = {node_id: exit_reason for node_id, exit_reason in fresh.items() if exit_reason.kind == "exit"}
        self.exit_reasons.update(fresh)
        if (fresh and self._someone_gave_up()) or (peer.closed_at and self.failure_policy):
            self.tell_all()
        if self.has_left(peer.node_id):
            peer.pair.close()  # All of the peer's messages have arrived, and the peer waits for this rank to hang up.
        if self.failure_policy:
            self.failure_policy.review()

    def has_left(self, node_id: int) -> bool:
        return node_id in self.exit_reasons and self.exit_reasons[node_id].kind == "exit"

    def _someone_gave_up(self) -> bool:
        return any(exit_reason.kind != "exit" for exit_reason in list(self.exit_reasons.values()))

    def send(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        return self._post(peer, tag, lambda found: found.pair.transfer("send", tensor, tag.number))

    def recv(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        return self._post(peer, tag, lambda found: found.pair.transfer("recv", tensor, tag.number))

    def send_eagerly(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        """Send without waiting for the receive to be posted. That saves half a round trip and costs some copies."""
        return self._post(peer, tag, lambda found: found.send(tensor, tag))

    def recv_eagerly(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        return self._post(peer, tag, lambda found: Receipt(found.mailbox, tag, tensor))

    def _post(self, peer: int, tag: Tag, start: Callable[[Peer], object]) -> Pending:
        found = self.peers.get(peer)
        if found is None or tag.generation < found.first_generation:
            return Pending(peer, None)
        return Pending(peer, start(found), found)

    def submit(self, task: Task, lane: str = "shares") -> Handle:
        """Run ``task`` on the lane's thread, after the tasks that were submitted to that lane before."""
        self.check()
        return self.lanes.submit(task, lane)

    def start(self, task: Task) -> Handle:
        """Run ``task`` on a thread of its own."""
        self.check()
        return self.lanes.run_alone(task)

    def set_step(self, step: int) -> None:
        """Record a finished step. The peers will wait for that step's shares, so ``close`` delivers them first."""
        # An asynchronous step counts as traffic, so that ranks which wait for this one do not time out.
        if self.exchanges.is_listening:
            self._traffic.note_seen()
        self.step, self.active_at, self._owed = step, time.monotonic(), self.lanes.latest.get("shares")

    def drain(self) -> bool:
        for handle in self.lanes.in_background():
            waiter, progress_at = handle.waiter, time.monotonic()
            while waiter.messages != self._given_up_after.get(waiter):
                messages = waiter.messages
                if handle.wait(_POLL):
                    break
                self.active_at = time.monotonic()
                if waiter.messages != messages:
                    progress_at = self.active_at
                elif not self._has_time(progress_at, _LINGER):
                    self._given_up_after[waiter] = messages  # Nothing waits for the same message twice.
        return all(handle.done() for handle in self.lanes.in_background())

    def wait(self, handle: Handle, activity: str, meanwhile: Callable[[], None] | None = None) -> None:
        """Return once ``handle`` is done. A lost peer raises, unless losses are tolerated."""

        def culprit() -> int | None:
            if meanwhile:
                meanwhile()
            self._judge_losses(handle, activity)
            blocked = handle.waiter.blocked
            return blocked.message.peer if blocked else None

        self.wait_until(handle.wait, culprit, activity)
        handle.result()
        if handle.lost:
            self._judge_losses(handle, activity)

    def wait_until(self, done: Callable[[float], bool], culprit: Callable[[], int | None], activity: str) -> None:
        """Wait until ``done(seconds)`` returns True. ``culprit()`` names the peer that is holding this rank up.

        The timeout runs only while no bytes move in the job, because the peer may be waiting for those bytes.
        """
        self.active_at = started = time.monotonic()
        while not done(0 if interrupts.is_pending() else _POLL):
            self.active_at = now = time.monotonic()
            started = max(started, self._traffic.at)
            if interrupts.is_pending():
                raise KeyboardInterrupt
            self.check()
            if (peer := culprit()) is None:
                continue
            if self._someone_gave_up():
                self.give_up("waiting", peer, activity)
            if now < started + self.timeout:
                continue
            # A peer that fell silent during this wait is dropped within one more timeout, and others may follow.
            if (
                not self.failure_policy
                or now > max(started + self.timeout, self.failure_policy.changed_at) + self.timeout + 1
            ):
                self.give_up("timeout", peer, activity)
            self.failure_policy.drop_idle()

    def check_peers(self) -> None:
        """Look for lost peers in an asynchronous step, which has no wait that would notice them.

        A peer that is alive is never late, however long it takes no step. One that has finished is simply left alone.
        """
        self.check()
        now, failure_policy = self.note_awake(), self.failure_policy
        for node_id, peer in self.peers.items():
            if self._someone_gave_up() and not peer.closed_at:
                self.give_up("waiting", node_id, "step()")
            if failure_policy or (self.has_left(node_id) and not self.exit_reasons[node_id].detail):
                continue
            if peer.closed_at:
                self.give_up("lost", node_id, "step()")
            if now > max(peer.heard_at, self.woke_at) + self.timeout:
                self.give_up("timeout", node_id, "step()")
        if failure_policy:
            failure_policy.drop_absent()

    def _closed_at(self, blocked: Blocked) -> float | None:
        peer = blocked.message.connection or self.peers.get(blocked.message.peer)
        return peer.closed_at if peer else blocked.since

    def _judge_losses(self, handle: Handle, activity: str) -> None:
        self.check()
        if handle.lost and self.failure_policy and not self._someone_gave_up():
            self.failure_policy.report_lost(handle.lost)
            self.check()
        elif handle.lost:
            self.give_up("lost", handle.lost[0], activity)

    def check(self) -> None:
        """Raise if these connections cannot be used: after an earlier failure, or in a forked child."""
        if self._pid != os.getpid():
            raise RuntimeError("this optimizer's connections belong to the process that this one was forked from")
        if self._failure:
            self.sever()
            raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def give_up(self, kind: str, peer: int, activity: str) -> NoReturn:
        """Tell the peers why this rank stops, work out from their reasons who is at fault, and raise PeerError."""
        if self.has_left(self.node_id):  # The caller is a background thread that has outlived this rank's normal exit.
            raise PeerError(f"rank {self.node_id} has left the job", peer, self.step)
        self._announce(ExitReason(kind, peer, self.step, activity), self.node_ids, _GRACE[kind])
        self._failure = self._failure or diagnose(self.node_id, dict(self.exit_reasons), self.timeout)
        self.sever()
        raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    def blame_closed_peer(self, suspect: int, activity: str) -> NoReturn:
        """Give up after a failure outside these connections. Blame a peer whose own has closed, or else ``suspect``."""
        deadline = time.monotonic() + _GRACE["lost"]
        while not (closed := [node_id for node_id, peer in self.peers.items() if peer.closed_at]):
            if time.monotonic() > deadline:
                self.give_up("waiting" if self._someone_gave_up() else "lost", suspect, activity)
            time.sleep(0.01)
        self.give_up("lost", closed[0], activity)

    def fail(self, error: PeerError) -> None:
        """Leave the job from any thread. The training thread raises ``error`` when it next looks."""
        self._failure = self._failure or error
        start_thread(self.sever)

    def close(self) -> None:
        """Deliver the shares that peers are waiting for, announce the exit and stop the threads."""
        if self._pid != os.getpid():
            return
        with self._closing:
            if self.open:
                error = exit_error()
                try:
                    owed, started, seconds = self._owed, time.monotonic(), max(self.timeout, _LINGER)
                    while owed and not error and not owed.wait(_POLL) and self._has_time(started, seconds):
                        self.active_at = time.monotonic()
                    if not error:
                        self.drain()
                    detail = f"{type(error).__name__}: {error}".rstrip(": ")[:300] if error else ""
                    exit_reason = ExitReason("exit", -1, self.step, "", detail)
                    self._announce(exit_reason, {*self.peers} & {*self.node_ids}, 0.1 if error else _LINGER)
                finally:
                    self.sever()
        self.sever()  # This call waits if another thread is still closing the connections.
        self._at_exit.cancel()

    def close_later(self) -> None:
        """Close on another thread, because ``close`` waits for peers and the garbage collector must not."""
        if self._pid == os.getpid():
            start_thread(self.close)

    def _announce(self, exit_reason: ExitReason, awaited: Iterable[int], seconds: float) -> None:
        """Send ``exit_reason`` to the peers, and wait at most ``seconds`` for the ``awaited`` ones to answer or hang
        up.
        """
        self.exit_reasons[self.node_id] = exit_reason
        self.tell_all()
        # On a distant link the answers take longer. They may also have to be passed on by another rank.
        sockets = [peer.pair.socket for peer in self.peers.values() if peer.pair.socket]
        started = time.monotonic() + 2 * max((socket.round_trip() for socket in sockets), default=0)
        while self._has_time(started, seconds):
            gone = {node_id for node_id, peer in self.peers.items() if peer.closed_at}
            if not {*awaited} - gone - {*self.exit_reasons} and all(peer.told for peer in self.peers.values()):
                return
            time.sleep(0.002)

    def _has_time(self, started: float, seconds: float) -> bool:
        """Return whether a wait of ``seconds`` may go on.

        A long wait is extended for as long as a member's bytes move.
        """
        moved = [
            peer.moved_at for node_id, peer in self.peers.items() if node_id in self.node_ids and seconds >= _LINGER
        ]
        return time.monotonic() < max([started, *moved]) + seconds

    def sever(self) -> None:
        """Close every connection and wait briefly for the threads, which must not outlive the interpreter."""
        with self._severing:
            if not self.open:
                return
            self.open = False
            self._severed.set()
            for peer in self.peers.values():
                peer.pair.close()
                peer.mailbox.close()
            threads = [self._heart, *self.lanes.stop()]
            for callback in self._at_close:
                callback()
            threads += [thread for peer in self.peers.values() for thread in peer.threads]
            join_all(threads, 1)
