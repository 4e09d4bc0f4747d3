"""The clock, the randomness and the worker thread. The asynchronous mode gets all three from here and nowhere else.

So the tests can run the same code for many sites in one thread, in virtual time and under a seed.
"""

import contextlib
import random
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

Waits = Generator[float, None, None]
"""A call that may have to wait. It never blocks, but yields the seconds after which it wants to go on."""


def wait_out(waits: Waits, meanwhile: Callable[[], None] = lambda: None) -> None:
    with contextlib.closing(waits):
        for seconds in waits:
            time.sleep(seconds)
            meanwhile()


class Runtime:
    """The real ones. The worker quantizes and sends, one job at a time in the order of submission."""

    def __init__(self) -> None:
        self.now: Callable[[], float] = time.monotonic
        self.random = random.Random()  # The user's random state stays as it is.
        # A new thread's matrix products would ignore torch.set_num_threads, and spin on all the cores.
        self._executor = ThreadPoolExecutor(1, "torch_gradpush", initializer=torch.init_num_threads)
        self._may_work = threading.Event()
        self._may_work.set()
        self._error: Exception | None = None

    def submit(self, function: Callable[..., object], *arguments: Any) -> None:
        # The executor refuses jobs after ``stop``, and once the interpreter is ending.
        with contextlib.suppress(RuntimeError):
            self._executor.submit(self._work, function, arguments)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Start no job in the block, which would otherwise compete with it for the GIL and the cores."""
        self._may_work.clear()
        try:
            yield
        finally:
            self._may_work.set()

    def raise_error(self) -> None:
        """Raise the exception of a job that has failed."""
        if self._error:
            raise self._error

    def stop(self) -> None:
        self._executor.shutdown(wait=False, cancel_futures=True)

    def _work(self, function: Callable[..., object], arguments: tuple[Any, ...]) -> None:
        self._may_work.wait()
        try:
            with torch.inference_mode():  # A chunk that was copied in inference mode can only be changed in that mode.
                function(*arguments)
        except Exception as error:
            self._error = error
