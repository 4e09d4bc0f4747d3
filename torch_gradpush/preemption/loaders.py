"""Keeping DataLoader workers alive through a pre-emption.

torchrun sends SIGTERM to a rank's whole process group. A worker would die of it, and the rank would then raise before
it could save. So workers ignore the signal until their rank exits, when Python itself sends it to end them.
"""

import functools
import multiprocessing.util
import os
import signal
from collections.abc import Callable
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader

_Loader = TypeVar("_Loader")


def protect_workers(loader: _Loader) -> _Loader:
    """Make the workers that ``loader`` starts from now on outlive a SIGTERM. Other iterables stay as they are."""
    inner: Any = getattr(loader, "base_dataloader", loader)  # Accelerate's loaders wrap a plain one.
    if isinstance(inner, DataLoader) and inner.num_workers and not isinstance(inner.worker_init_fn, _WorkerInit):
        inner.worker_init_fn = _WorkerInit(inner.worker_init_fn, _exit_flag(os.getpid()))
        if _start_method(inner) != "fork" and hasattr(signal, "pthread_sigmask"):
            inner.multiprocessing_context = _Spawning()
    return loader


def _start_method(loader: DataLoader[Any]) -> str:
    chosen = (loader.multiprocessing_context or multiprocessing).get_start_method(allow_none=True)
    return chosen or multiprocessing.get_all_start_methods()[0]


class _Worker(SpawnProcess):
    """A worker that holds SIGTERM back during the seconds in which it imports torch. ``_WorkerInit`` ends that."""

    def start(self) -> None:
        before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])  # The new process inherits the mask.
        try:
            super().start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _Spawning(SpawnContext):
    """This also replaces a fork server, which would itself die of the signal, and take its workers with it."""

    Process = _Worker


class _WorkerInit:
    """A ``worker_init_fn`` that also calls the user's own."""

    def __init__(self, own: Callable[[int], None] | None, is_exiting: torch.Tensor) -> None:
        self._own, self._is_exiting = own, is_exiting

    def __call__(self, worker_id: int) -> None:
        parent = os.getppid()

        def on_sigterm(*_: object) -> None:
            if self._is_exiting or os.getppid() != parent:
                os._exit(0)

        signal.signal(signal.SIGTERM, on_sigterm)
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGTERM])
        if self._own:
            self._own(worker_id)


@functools.cache
def _exit_flag(pid: int) -> torch.Tensor:
    """Return a flag in shared memory, which that process sets just before it terminates its daemonic children."""
    flag = torch.zeros(1, device="cpu").share_memory_()
    multiprocessing.util.Finalize(None, flag.fill_, (1,), exitpriority=0)
    return flag
