"""Point-to-point messages whose waits end: in success, in a PeerError, or on Ctrl-C.

Waiter threads block on the messages, while the caller watches the clock, the connection and the peers' notes.
"""

import contextlib
import multiprocessing.util
import sys
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from datetime import timedelta
from enum import IntEnum
from typing import NoReturn

import torch
import torch.distributed as dist

from ...errors import PeerError
from .diagnosis import NOTE_BYTES, Note, diagnose
from .rendezvous import connect
from .waiter import Job, Pending, Task, Waiter, each

_POLL = 0.05
_PROBE = 0.5
"""Seconds between checks that the awaited peer is still connected."""
_GRACE = {"lost": 0.3, "timeout": 1.0, "waiting": 1.0}
"""Seconds to wait for the other ranks' notes before judging."""
_LINGER = 2.0
"""Seconds to stay connected for slower peers on leaving: closing a socket can discard bytes still on their way."""


class Channel(IntEnum):
    SHARES = 0
    COLLECTIVES = 1
    SURVIVORS = 2
    NOTES = 3


def make_tag(channel: Channel, label: str, serial: int = 0) -> int:
    """gloo aborts the process on a message of the wrong size, so ``label`` keeps unlike messages from matching."""
    return channel << 29 | (zlib.crc32(label.encode()) & 0xFFF) << 17 | serial & 0x1FFFF


class Links:
    """This rank's connections to the others in ``group``. Peers are numbered within the group."""

    def __init__(self, group: dist.ProcessGroup, timeout: float, tolerate_deaths: bool, step: int) -> None:
        self.rank, self.size = group.rank(), group.size()
        self.names = dist.get_process_group_ranks(group)
        self.timeout = timeout
        self.dead: set[int] = set()
        self.step = step
        self.while_waiting: Callable[[], None] = lambda: None
        self.open = True
        self._failure: PeerError | None = None
        self._gloo, self.tolerate_deaths = connect(group, timeout, step + 1, tolerate_deaths)
        self._others = [peer for peer in range(self.size) if peer != self.rank]
        # gloo fills a posted buffer without being waited for, which makes these rows a mailbox.
        self._notes = torch.zeros(self.size, NOTE_BYTES, dtype=torch.uint8, device="cpu")
        self._mail = [self.recv(self._notes[peer], peer, make_tag(Channel.NOTES, "")) for peer in self._others]
        self._background = Waiter()
        self._waiters = [self._background]
        self._latest: Job | None = None
        self._owed: Job | None = None
        self._closing = threading.Lock()
        # Unlike atexit, this also runs in the children of multiprocessing.
        self._at_exit = multiprocessing.util.Finalize(None, self.close, exitpriority=0)

    def send(self, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        return self._post("send", tensor, peer, tag)

    def recv(self, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        return self._post("recv", tensor, peer, tag)

    def submit(self, task: Task) -> Job:
        """Run ``task`` in the background, after those submitted before it."""
        self.check()
        self._latest = self._background.submit(task)
        return self._latest

    def set_step(self, step: int) -> None:
        """The peers now count on all that was submitted, so leaving waits for it."""
        self.step, self._owed = step, self._latest

    def complete(self, pending: Pending, activity: str) -> bool:
        """Wait for one message, ahead of the submitted jobs, and say whether it got through."""
        waiter = Waiter()
        self._waiters = [*(other for other in self._waiters if other.thread.is_alive()), waiter]
        job = waiter.submit(each([pending]))
        try:
            self.wait(job, activity)
        finally:
            waiter.stop()
        return not job.lost

    def wait(self, job: Job, activity: str) -> None:
        """Return once ``job`` is done. A dead peer raises, unless deaths are tolerated."""
        for peer, overdue in self._watch(job):
            self._judge_losses(job, activity)
            if peer is not None and self._someone_gave_up():
                self._give_up("waiting", peer, activity)
            if peer is not None and overdue:
                self._give_up("timeout", peer, activity)
            self.while_waiting()
        if job.error:
            raise job.error
        if job.lost:
            self._judge_losses(job, activity)

    def check(self) -> None:
        """After a failure, every use raises it again."""
        if self._failure:
            raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    def close(self) -> None:
        """Deliver what is owed, say goodbye and stop the threads."""
        with self._closing:
            if self.open:
                error = sys.exc_info()[1] or getattr(sys, "last_value", None)
                if isinstance(error, SystemExit) and not error.code:
                    error = None
                try:
                    if self._owed and not error:
                        any(overdue for _, overdue in self._watch(self._owed))
                    detail = f"{type(error).__name__}: {error}".rstrip(": ") if error else ""
                    self._announce(Note("exit", -1, self.step, "", detail), 0.1 if error else _LINGER)
                finally:
                    self._sever()
        self._at_exit.cancel()

    def _post(self, verb: str, tensor: torch.Tensor, peer: int, tag: int) -> Pending:
        gloo = self._gloo
        with contextlib.suppress(RuntimeError):
            if gloo is not None:
                return Pending(peer, getattr(gloo, verb)([tensor], peer, tag))
        return Pending(peer, None)

    def _watch(self, job: Job) -> Iterator[tuple[int | None, bool]]:
        """Until ``job`` is done: the peer that holds it up, and whether the timeout has passed."""
        started = probed = time.monotonic()
        suspect = None
        while not job.done.wait(_POLL):
            now, blocked = time.monotonic(), job.waiter.blocked
            if blocked and now > probed + _PROBE:
                probed = now
                if blocked is suspect:  # it has had time to finish, had it arrived before the connection closed
                    job.waiter.abandon(blocked)
                elif self._probe(blocked[1].peer).work is None:
                    suspect = blocked
            yield blocked[1].peer if blocked else None, now > started + self.timeout

    def _probe(self, peer: int) -> Pending:
        """A receive that nobody answers. Posting it fails if the connection is broken."""
        return self.recv(torch.zeros(1, device="cpu"), peer, make_tag(Channel.NOTES, "", 1))

    def _judge_losses(self, job: Job, activity: str) -> None:
        self.check()
        if job.lost and (not self.tolerate_deaths or self._someone_gave_up()):
            self._give_up("lost", job.lost[0], activity)
        self.dead.update(job.lost)

    def _someone_gave_up(self) -> bool:
        return any(note.kind != "exit" for note in self._read_notes().values())

    def _read_notes(self) -> dict[int, Note]:
        rows = self._notes.numpy()
        return {peer: Note.decode(rows[peer].tobytes()) for peer in rows[:, -1].copy().nonzero()[0].tolist()}

    def _announce(self, note: Note, seconds: float) -> None:
        """Send ``note`` to everyone, and wait at most ``seconds`` for all of theirs."""
        data = torch.frombuffer(bytearray(note.encode()), dtype=torch.uint8)
        sent = [self.send(data, peer, make_tag(Channel.NOTES, "")) for peer in self._others]
        self._mail += sent
        reachable = {pending.peer for pending in sent if pending.work is not None}
        deadline = time.monotonic() + seconds
        while reachable - self._read_notes().keys() and time.monotonic() < deadline:
            time.sleep(0.005)

    def _give_up(self, kind: str, peer: int, activity: str) -> NoReturn:
        note = Note(kind, peer, self.step, activity)
        self._announce(note, _GRACE[kind])
        self._failure = diagnose(self.rank, self._read_notes() | {self.rank: note}, self.names, self.timeout)
        self._sever()
        raise PeerError(str(self._failure), self._failure.peer, self._failure.step)

    def _sever(self) -> None:
        """Close every connection, which wakes the waiters. gloo does that only when a wait times out."""
        self.open = False
        for peer in self._others:
            if work := self._probe(peer).work:
                with contextlib.suppress(RuntimeError):
                    work.wait(timedelta(milliseconds=1))
        for waiter in self._waiters:
            waiter.stop()
            waiter.thread.join(1)
        self._mail.clear()
        self._gloo = None
