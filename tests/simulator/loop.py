"""An event loop whose clock jumps to the next event, and whose processes can be frozen and killed."""

import asyncio
import contextvars
import heapq
import itertools

PROCESS = contextvars.ContextVar("process", default=None)


class Process:
    """Owns the callbacks and tasks that are started in its ``context``."""

    def __init__(self, loop):
        self._loop, self.is_alive, self.backlog = loop, True, None
        self.context = contextvars.Context()
        self.context.run(PROCESS.set, self)

    def start(self, coroutine):
        return self.context.copy().run(self._loop.create_task, coroutine)

    def freeze(self):
        self.backlog = self.backlog or []

    def thaw(self):
        backlog, self.backlog = self.backlog or [], None
        for event in backlog:
            self._loop.put(self._loop.time(), event)

    def kill(self):
        self.is_alive = False


class _Event:
    __slots__ = ("arguments", "callback", "context")

    def __init__(self, callback, arguments, context):
        self.callback, self.arguments, self.context = callback, arguments, context

    def cancel(self):
        self.callback = None


class VirtualLoop(asyncio.AbstractEventLoop):
    """Events of one moment run in the order in which they were scheduled, so a run repeats exactly."""

    def __init__(self):
        self._now, self._events, self._order, self._tasks = 0.0, [], itertools.count(), []

    def time(self):
        return self._now

    def put(self, when, event):
        heapq.heappush(self._events, (max(when, self._now), next(self._order), event))

    def call_at(self, when, callback, *arguments, context=None):
        self.put(when, event := _Event(callback, arguments, contextvars.copy_context() if context is None else context))
        return event

    def call_later(self, delay, callback, *arguments, context=None):
        return self.call_at(self._now + delay, callback, *arguments, context=context)

    def call_soon(self, callback, *arguments, context=None):
        return self.call_at(self._now, callback, *arguments, context=context)

    call_soon_threadsafe = call_soon

    def call_outside(self, when, callback, *arguments):
        """Schedule what happens whatever becomes of the present process."""
        return self.call_at(when, callback, *arguments, context=contextvars.Context())

    def run_in_executor(self, executor, function, *arguments):
        (future := self.create_future()).set_result(function(*arguments))
        return future

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        # The list keeps a killed process's tasks from being collected, which would run their ``finally`` blocks.
        self._tasks.append(task := asyncio.Task(coroutine, loop=self, **options))
        task.add_done_callback(_raise_failure)
        return task

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        """Do nothing, as a task that fails ends the run by itself."""

    def run_until(self, end):
        asyncio._set_running_loop(self)
        try:
            while self._events and self._events[0][0] <= end:
                self._now, _, event = heapq.heappop(self._events)
                process = event.context.get(PROCESS)
                if process and process.backlog is not None:
                    process.backlog.append(event)
                elif event.callback and (not process or process.is_alive):
                    event.context.run(event.callback, *event.arguments)
            self._now = end
        finally:
            asyncio._set_running_loop(None)

    def close(self):
        asyncio._set_running_loop(self)
        try:
            for task in self._tasks:
                task.get_coro().close()
        finally:
            asyncio._set_running_loop(None)


def _raise_failure(task):
    if not task.cancelled() and not isinstance(task.exception(), ConnectionError):
        task.result()
