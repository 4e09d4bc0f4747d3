"""Threads that do the blocking waits, because a gloo wait cannot be interrupted or polled."""

import contextlib
import queue
import threading
from collections.abc import Generator
from datetime import timedelta
from typing import Any, NamedTuple

_FOREVER = timedelta(days=365)
"""When a gloo wait times out, it closes every connection of the group."""


class Pending(NamedTuple):
    """A posted send or receive. ``work`` is None if the connection was already broken."""

    peer: int
    work: Any


Task = Generator[Pending, bool, Any]
"""Yields each message to wait for, and is told whether it got through."""


def each(messages: list[Pending]) -> Task:
    for message in messages:  # noqa: UP028 (a list's iterator cannot be sent the outcome)
        yield message


class Job:
    def __init__(self, task: Task, waiter: "Waiter") -> None:
        self.task, self.waiter = task, waiter
        self.done = threading.Event()
        self.lost: list[int] = []
        self.error: Exception | None = None


class Waiter:
    """Runs tasks one after another on a thread."""

    def __init__(self) -> None:
        self.blocked: tuple[Job, Pending] | None = None
        self._jobs: queue.SimpleQueue[Job | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._start(None)

    def submit(self, task: Task) -> Job:
        job = Job(task, self)
        self._jobs.put(job)
        return job

    def stop(self) -> None:
        """End the thread after the tasks already submitted."""
        self._jobs.put(None)

    def abandon(self, blocked: tuple[Job, Pending]) -> None:
        """Count that message as lost and carry on in a new thread.

        If a connection breaks while a message is half transferred, gloo never wakes the thread that waits for it. That
        thread stays asleep, and being a daemon it does not hold up the exit.
        """
        if self._claim(blocked):
            blocked[0].lost.append(blocked[1].peer)
            self._start(blocked[0])

    def _start(self, interrupted: Job | None) -> None:
        self.thread = threading.Thread(target=self._serve, args=[interrupted], name="torch_gradpush", daemon=True)
        self.thread.start()

    def _claim(self, blocked: tuple[Job, Pending]) -> bool:
        with self._lock:
            if self.blocked is not blocked:
                return False
            self.blocked = None
            return True

    def _serve(self, interrupted: Job | None) -> None:
        mine = interrupted is None or self._run(interrupted, False)
        while mine and (job := self._jobs.get()):
            mine = self._run(job, None)

    def _run(self, job: Job, arrived: Any) -> bool:
        """False if another thread has taken over."""
        try:
            while True:
                pending = job.task.send(arrived)
                self.blocked = blocked = job, pending
                arrived = False
                with contextlib.suppress(RuntimeError):
                    arrived = pending.work is not None and pending.work.wait(_FOREVER)
                if not self._claim(blocked):
                    return False
                if not arrived:
                    job.lost.append(pending.peer)
        except StopIteration:
            pass
        except Exception as error:
            job.error = error
        job.done.set()
        return True
