"""Threads that do the blocking waits, because a gloo wait cannot be interrupted or polled."""

import contextlib
import queue
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent import futures
from concurrent.futures import Future
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

FOREVER = timedelta(days=365)
"""The timeout of this package's gloo waits. It must never expire, because gloo would then close the connection."""
_SETTLE = 0.25
"""The seconds that a waiter gets to notice a message that arrived just before its connection closed."""
_T = TypeVar("_T")


class Pending(NamedTuple):
    """A posted send or receive. ``work`` is None if the connection was already broken."""

    peer: int
    work: Any
    connection: Any = None
    """The ``Peer`` that the message was posted on, which a repair may since have replaced."""


Task = Generator[Pending, bool, Any]
"""A generator that yields each message to wait for, and is sent whether the message got through.

Unlike a plain function, it can be continued on another thread when gloo never wakes the first one.
"""


def each(messages: list[Pending]) -> Task:
    for message in messages:  # noqa: UP028 (a list's iterator cannot be sent the outcome)
        yield message


def start_thread(function: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, name="torch_gradpush", daemon=True)
    thread.start()
    return thread


def run_in_thread(function: Callable[[], _T]) -> Future[_T]:
    """Run ``function`` on a daemon thread. An executor's thread would hold up the exit if the call never returned."""
    future: Future[_T] = Future()

    def run() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    start_thread(run)
    return future


def join_all(threads: Iterable[threading.Thread], seconds: float) -> None:
    """Wait for the threads to end, for at most ``seconds`` in all."""
    deadline = time.monotonic() + seconds
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))


class Handle(Future[Any]):
    """The future of a task. ``lost`` lists the peers with which a message has failed."""

    def __init__(self, task: Task, waiter: "Waiter") -> None:
        super().__init__()
        self.task, self.waiter = task, waiter
        self.lost: list[int] = []

    def wait(self, seconds: float) -> bool:
        """Return whether the task has ended, after at most so many seconds."""
        with contextlib.suppress(futures.TimeoutError):
            self.exception(seconds)
        return self.done()


class Blocked(NamedTuple):
    """The message that a waiter's thread is blocked on."""

    handle: Handle
    message: Pending
    since: float


class Waiter:
    """Runs tasks one after another on a thread."""

    def __init__(self) -> None:
        self.blocked: Blocked | None = None
        self.messages = 0
        """The number of messages that it has begun to wait for."""
        self._handles: queue.SimpleQueue[Handle | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self.thread = start_thread(self._serve, None)

    def submit(self, task: Task) -> Handle:
        handle = Handle(task, self)
        self._handles.put(handle)
        return handle

    def stop(self) -> None:
        """End the thread after the tasks already submitted."""
        self._handles.put(None)

    def abandon(self, blocked: Blocked) -> None:
        """Count that message as lost and carry on in a new thread.

        If a connection breaks while a message is half transferred, gloo never wakes the thread that waits for it. That
        thread stays asleep, and being a daemon it does not hold up the exit.
        """
        if self._claim(blocked):
            blocked.handle.lost.append(blocked.message.peer)
            self.thread = start_thread(self._serve, blocked.handle)

    def _claim(self, blocked: Blocked) -> bool:
        """Return whether the caller may go on with the task.

        Of the waiting thread and ``abandon``, only the first may.
        """
        with self._lock:
            if self.blocked is not blocked:
                return False
            self.blocked = None
            return True

    def _serve(self, interrupted: Handle | None) -> None:
        mine = interrupted is None or self._run(interrupted, False)
        while mine and (handle := self._handles.get()):
            mine = self._run(handle, None)

    def _run(self, handle: Handle, arrived: Any) -> bool:
        """Run a task to its end. Return False if another thread has taken it over."""
        try:
            while True:
                pending = handle.task.send(arrived)
                self.blocked = blocked = Blocked(handle, pending, time.monotonic())
                arrived, self.messages = False, self.messages + 1
                with contextlib.suppress(RuntimeError):
                    arrived = pending.work is not None and pending.work.wait(FOREVER)
                if not self._claim(blocked):
                    return False
                if not arrived:
                    handle.lost.append(pending.peer)
        except StopIteration as end:
            handle.set_result(end.value)
        except Exception as error:
            handle.set_exception(error)
        return True


class Lanes:
    """Named queues of tasks, each with a waiter of its own, so that a long wait in one holds up no other."""

    def __init__(self) -> None:
        self._waiters: dict[str, Waiter] = {}
        self.latest: dict[str, Handle] = {}

    def submit(self, task: Task, lane: str) -> Handle:
        if lane not in self._waiters:
            self._waiters[lane] = Waiter()
        self.latest[lane] = self._waiters[lane].submit(task)
        return self.latest[lane]

    def run_alone(self, task: Task) -> Handle:
        """Run ``task`` in a lane of its own, which ends with it."""
        handle = self.submit(task, lane := f"alone {uuid.uuid4()}")
        handle.waiter.stop()
        del self.latest[lane]
        handle.add_done_callback(lambda _: self._waiters.pop(lane))
        return handle

    def in_background(self) -> list[Handle]:
        """Return the last task of each lane whose name starts with "background"."""
        return [handle for lane, handle in list(self.latest.items()) if lane.startswith("background")]

    def abandon_background(self) -> None:
        """Let those lanes end by themselves, if they ever do. Later tasks get new ones."""
        for lane in [lane for lane in list(self.latest) if lane.startswith("background")]:
            del self.latest[lane]
            self._waiters.pop(lane).stop()

    def abandon_lost(self, closed_at: Callable[[Blocked], float | None]) -> None:
        """Abandon the waits whose connections have closed. ``closed_at`` gives the time at which one did."""
        for waiter in list(self._waiters.values()):
            blocked = waiter.blocked
            if blocked and (closed := closed_at(blocked)) and time.monotonic() > max(closed, blocked.since) + _SETTLE:
                waiter.abandon(blocked)

    def stop(self) -> list[threading.Thread]:
        """Let every lane end after its present tasks, and return their threads."""
        waiters = list(self._waiters.values())
        for waiter in waiters:
            waiter.stop()
        return [waiter.thread for waiter in waiters]
