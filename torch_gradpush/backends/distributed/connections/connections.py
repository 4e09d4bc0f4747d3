"""Point-to-point messages whose waits end: in success, in a PeerError, or on Ctrl-C.

Waiter threads block on the messages, while the caller watches the clock, the connections and the peers' notes.
"""

import contextlib
import ctypes
import multiprocessing.util
import os
import threading
import time
import weakref
import zlib
from collections.abc import Callable, Iterable
from typing import NoReturn, Protocol

import torch
import torch.distributed as dist

from ....errors import PeerError, exit_error
from .diagnosis import Note, diagnose
from .pair import Network, Pair
from .peer import Peer, Status
from .waiter import Handle, Pending, Task, Waiter, start_thread

_POLL = 0.05
_SETTLE = 0.25
"""Seconds that a waiter gets to notice a message that arrived just before its connection closed."""
_GRACE = {"lost": 0.3, "absent": 0.3, "timeout": 1.0, "waiting": 1.0}
"""Seconds to wait for the other ranks' notes before judging."""
_LINGER = 2.0
"""Seconds to stay connected for slower peers on leaving: closing a socket can discard bytes still on their way."""


def make_tag(label: str, serial: int = 0) -> int:
    """gloo aborts the process on a message of the wrong size, so ``label`` keeps unlike messages from matching."""
    return (zlib.crc32(label.encode()) & 0x1FFF) << 17 | serial & 0x1FFFF


class Tolerance(Protocol):
    """What lets a job go on without some of its peers. Connections without one raise at the first loss."""

    changed_at: float

    def counts(self, name: int) -> bool: ...
    def describe(self, peer: Peer) -> Status: ...
    def review(self) -> None: ...
    def report_lost(self, peers: list[int]) -> None: ...
    def drop_idle(self) -> None: ...


class Connections:
    """This rank's connections. Ranks go by their names, which in a process group are their global ranks."""

    def __init__(self, name: int, names: list[int], timeout: float, step: int) -> None:
        self.name, self.names, self.timeout, self.step = name, names, timeout, step
        self.streaming = False
        """Threads wait for the shares in the background, while the training thread goes on."""
        self.tick = step
        """What the ranks change their graph by: finished steps, or the rounds that a stream has begun."""
        self.peers: dict[int, Peer] = {}
        """Never changed in place, so any thread may iterate over it."""
        self._changing = threading.Lock()
        self.notes: dict[int, Note] = {}
        self.tolerance: Tolerance | None = None
        self.open = True
        self.active_at = time.monotonic()
        """When the training thread was last seen in this package."""
        self._returned_at = self.active_at  # when it came back after more than a timeout
        self.on_close: list[Callable[[], None]] = []
        self._failure: PeerError | None = None
        self._network = Network()
        self._waiters = {"shares": Waiter(), "background": Waiter()}
        self._latest: dict[str, Handle] = {}
        self._owed: Handle | None = None
        self._closing, self._severing, self._pid = threading.Lock(), threading.RLock(), os.getpid()
        # Unlike atexit, this also runs in the children of multiprocessing.
        self._at_exit = multiprocessing.util.Finalize(None, self.close, exitpriority=0)
        _EXISTING.add(self)

    # Connections.

    def connect(
        self, store: dist.Store, names: Iterable[int], patience: float, enough: Callable[[], object] = bool
    ) -> list[int]:
        """Connect to those of ``names`` that are new, all at once, and return those that are still missing.

        It stops trying after ``patience`` seconds, or as soon as ``enough()`` is true.
        """
        deadline = time.monotonic() + patience
        wanted = [name for name in names if name != self.name and name not in self.peers]

        def give_up() -> bool:
            return time.monotonic() > deadline or not self.open or self._someone_gave_up() or bool(enough())

        def connect_to(name: int) -> None:
            with contextlib.suppress(RuntimeError):
                pair = Pair(self._network, store, self.name, name, patience, give_up)
                peer = Peer(name, pair, self._describe, self._on_news)
                with self._changing:
                    self.peers = self.peers | {name: peer}
                peer.start()
                if not self.open:
                    pair.close()

        for thread in [start_thread(connect_to, name) for name in wanted]:
            while thread.is_alive() and time.monotonic() < deadline + 1.5 and not enough():
                thread.join(_POLL)
        return [name for name in wanted if name not in self.peers]

    def forget(self, name: int) -> None:
        with self._changing:
            self.peers[name].pair.close()
            self.peers = {other: peer for other, peer in self.peers.items() if other != name}
            self.notes.pop(name, None)

    def tell_all(self) -> None:
        for peer in self.peers.values():
            peer.tell()

    def _describe(self, peer: Peer) -> Status:
        relay = self._someone_gave_up()
        notes = [item for item in list(self.notes.items()) if relay or item[0] == self.name]
        return {"notes": notes} | (self.tolerance.describe(peer) if self.tolerance else {})

    def _on_news(self, peer: Peer) -> None:
        """Take in a peer's notes. Once a rank has given up they are passed on, as not all ranks are connected."""
        fresh = {name: Note(*note) for name, note in peer.status.get("notes", []) if name not in self.notes}
        if self.tolerance and not self.tolerance.counts(peer.name):
            fresh = {name: note for name, note in fresh.items() if note.kind == "exit"}
        self.notes.update(fresh)
        if fresh and self._someone_gave_up():
            self.tell_all()
        if self.has_left(peer.name):
            peer.pair.close()  # all that it sent has arrived, and it lingers until we hang up
        if self.tolerance:
            self.tolerance.review()

    def has_left(self, name: int) -> bool:
        return name in self.notes and self.notes[name].kind == "exit"

    def _someone_gave_up(self) -> bool:
        return any(note.kind != "exit" for note in list(self.notes.values()))

    # Messages.

    def send(self, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        return self._post("send", tensor, peer, tag)

    def recv(self, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        return self._post("recv", tensor, peer, tag)

    def _post(self, verb: str, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        found = self.peers.get(peer)
        return Pending(peer, found.pair.post(verb, tensor, tag) if found else None)

    def submit(self, task: Task, lane: str = "shares") -> Handle:
        """Run ``task`` on the lane's thread, after those submitted to it before."""
        self.check()
        self._latest[lane] = self._waiters[lane].submit(task)
        return self._latest[lane]

    def run(self, task: Task, activity: str, patient: bool = False) -> Handle:
        """Run ``task`` on a thread of its own and wait for it."""
        self.check()
        waiter = Waiter()
        self._waiters[f"run {id(waiter)}"] = waiter
        try:
            handle = waiter.submit(task)
            self.wait(handle, activity, patient)
        finally:
            waiter.stop()
        del self._waiters[f"run {id(waiter)}"]
        return handle

    def set_step(self, step: int) -> None:
        """Record a finished step. The peers will wait for its shares, so ``close`` delivers them first."""
        now = time.monotonic()
        if now > self.active_at + self.timeout:
            self._returned_at = now
        self.step, self.active_at = step, now
        if not self.streaming:
            self.tick, self._owed = step, self._latest.get("shares")

    def drain(self, activity: str) -> None:
        if self.open and "background" in self._latest:
            self.wait(self._latest["background"], activity)

    # Waiting.

    def wait(self, handle: Handle, activity: str, patient: bool = False, background: bool = False) -> None:
        """Return once ``handle`` is done. A lost peer raises, unless losses are tolerated."""

        def culprit() -> int | None:
            self._judge_losses(handle, activity)
            return self._blocker(handle)

        self.wait_until(handle.done.wait, culprit, activity, patient, background)
        if handle.error:
            raise handle.error
        if handle.lost:
            self._judge_losses(handle, activity)

    def wait_until(
        self,
        done: Callable[[float], bool],
        culprit: Callable[[], int | None],
        activity: str,
        patient: bool = False,
        background: bool = False,
    ) -> None:
        """``done`` blocks for at most the seconds given, and ``culprit`` names the peer that holds it up.

        In the ``background``, time passes only as the training thread is seen: while all ranks pause, none is late.
        """
        started = time.monotonic()
        if not background:
            self.active_at = started
        while not done(_POLL):
            if not background:
                self.active_at = time.monotonic()
            now = self.active_at
            started = max(started, self._returned_at)
            self.check()
            if (peer := culprit()) is None:
                continue
            if self._someone_gave_up():
                self.give_up("waiting", peer, activity)
            if patient or now < started + self.timeout:
                continue
            # A peer that fell silent during this wait is dropped within one more timeout, and others may follow.
            if not self.tolerance or now > max(started + self.timeout, self.tolerance.changed_at) + self.timeout + 1:
                self.give_up("timeout", peer, activity)
            self.tolerance.drop_idle()

    def _blocker(self, handle: Handle) -> int | None:
        """The peer that ``handle`` is waiting for. Frees any waiter that is stuck on a closed connection."""
        for waiter in list(self._waiters.values()):
            if blocked := waiter.blocked:
                peer = self.peers.get(blocked.message.peer)
                closed_at = peer.closed_at if peer else blocked.since
                if closed_at and time.monotonic() > max(closed_at, blocked.since) + _SETTLE:
                    waiter.abandon(blocked)
        blocked = handle.waiter.blocked
        return blocked.message.peer if blocked else None

    def _judge_losses(self, handle: Handle, activity: str) -> None:
        self.check()
        if handle.lost and self.tolerance and not self._someone_gave_up():
            self.tolerance.report_lost(handle.lost)
            self.check()
        elif handle.lost:
            self.give_up("lost", handle.lost[0], activity)

    # Ending.

    def check(self) -> None:
        """After a failure, every use raises it again."""
        if self._pid != os.getpid():
            raise RuntimeError("this optimizer's connections belong to the process that this one was forked from")
        if self._failure:
            self.sever()
            raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    @property
    def failed(self) -> bool:
        return self._failure is not None

    def give_up(self, kind: str, peer: int, activity: str) -> NoReturn:
        """Tell the others why, work out from their notes who is at fault, and raise."""
        if self.has_left(self.name):  # a thread in the background has outlived this rank's goodbye
            raise PeerError(f"rank {self.name} has left the job", peer, self.step)
        self._announce(Note(kind, peer, self.step, activity), self.names, _GRACE[kind])
        self._failure = self._failure or diagnose(self.name, dict(self.notes), self.timeout)
        self.sever()
        raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    def fail(self, error: PeerError) -> None:
        """Leave the job from any thread. The training thread raises ``error`` when it next looks."""
        self._failure = self._failure or error
        start_thread(self.sever)

    def close(self) -> None:
        """Deliver what is owed, say goodbye and stop the threads."""
        if self._pid != os.getpid():
            return
        with self._closing:
            if self.open:
                error = exit_error()
                try:
                    for handle, seconds in ((self._owed, self.timeout), (self._latest.get("background"), _LINGER)):
                        deadline = time.monotonic() + seconds
                        while handle and not error and not handle.done.wait(_POLL) and time.monotonic() < deadline:
                            self._blocker(handle)
                            self.active_at = time.monotonic()
                    detail = f"{type(error).__name__}: {error}".rstrip(": ")[:300] if error else ""
                    self._announce(Note("exit", -1, self.step, "", detail), self.peers, 0.1 if error else _LINGER)
                finally:
                    self.sever()
        self.sever()  # another thread may still be at it
        self._at_exit.cancel()

    def close_later(self) -> None:
        """``close`` waits for peers, which the garbage collector must not."""
        if self._pid == os.getpid():
            start_thread(self.close)

    def _announce(self, note: Note, awaited: Iterable[int], seconds: float) -> None:
        """Send ``note`` to the peers, and wait at most ``seconds`` for those ``awaited`` to answer or hang up."""
        self.notes[self.name] = note
        self.tell_all()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            gone = {name for name, peer in self.peers.items() if peer.closed_at}
            if not {*awaited} - gone - {*self.notes} and all(peer.told for peer in self.peers.values()):
                return
            time.sleep(0.002)

    def sever(self) -> None:
        """Close every connection and wait briefly for the threads, which must not outlive the interpreter."""
        with self._severing:
            if not self.open:
                return
            self.open = False
            for peer in self.peers.values():
                peer.pair.close()
            waiters = list(self._waiters.values())
            for waiter in waiters:
                waiter.stop()
            for callback in self.on_close:
                callback()
            deadline = time.monotonic() + 1
            for thread in [*(w.thread for w in waiters), *(t for peer in self.peers.values() for t in peer.threads)]:
                thread.join(max(0, deadline - time.monotonic()))


_EXISTING: "weakref.WeakSet[Connections]" = weakref.WeakSet()


def _keep_for_ever() -> None:
    """A forked child shares the parent's sockets but lacks gloo's threads, so it must never run gloo's destructors."""
    for connections in list(_EXISTING):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(connections))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_keep_for_ever)
