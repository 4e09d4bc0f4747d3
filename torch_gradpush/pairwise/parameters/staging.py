"""Moving one step's values between a device and the host, in one copy each way and without waiting for the device.

The pinned memory comes from torch's caching host allocator, which reuses a block once its copy has finished.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial

import torch

from ...backends.buffers import copy_to_host
from ..interfaces import Deliver
from .chunk_memory import ChunkMemory


class Deliveries:
    """Jobs that wait for values on their way to the host, and run in order on a thread of their own.

    The worker must not do this waiting, as the neighbours' answers would queue behind it.
    """

    def __init__(self) -> None:
        self._executor = ThreadPoolExecutor(1, "torch_gradpush", initializer=torch.init_num_threads)
        self._jobs: deque[Future[None]] = deque()

    def submit(self, job: Callable[[], None]) -> None:
        self._jobs.append(self._executor.submit(job))

    def raise_errors(self) -> None:
        while self._jobs and self._jobs[0].done():
            self._jobs.popleft().result()

    def wait(self) -> None:
        while self._jobs:
            self._jobs.popleft().result()


class Staging:
    """Collects what the host wants to read, until ``flush``. All tensors are flat and have ``dtype``."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self.memory = ChunkMemory(dtype)
        self._wanted: list[tuple[list[torch.Tensor], Deliver]] = []
        self._deliveries = Deliveries()

    def upload(self, parts: list[torch.Tensor], devices: list[torch.device]) -> list[torch.Tensor]:
        """Return each of the host's ``parts`` on its device."""
        moved = list(parts)
        for device, indices in _by_device(devices).items():
            lengths = [len(parts[index]) for index in indices]
            packed = torch.cat([parts[index] for index in indices], out=self._pinned(sum(lengths), device))
            for index, part in zip(indices, packed.to(device, non_blocking=True).split(lengths)):
                moved[index] = part
        return moved

    def fetch(self, parts: list[torch.Tensor], deliver: Deliver) -> None:
        """Have ``deliver`` called with the concatenation of ``parts``, which must not change before ``flush``."""
        if all(part.is_cpu for part in parts):
            deliver(self.memory.cat(parts))
        else:
            self._wanted.append(([part.clone() if part.is_cpu else part for part in parts], deliver))

    def flush(self) -> None:
        """Start copying what has been asked for. A background thread delivers it once the device has got that far."""
        self._deliveries.raise_errors()
        if not self._wanted:
            return
        wanted, self._wanted = self._wanted, []
        parts, waits = [part for asked, _ in wanted for part in asked], []
        for device, indices in _by_device([part.device for part in parts]).items():
            lengths = [len(parts[index]) for index in indices]
            packed = self._pinned(sum(lengths), device)
            waits.append(copy_to_host(packed, torch.cat([parts[index] for index in indices])))
            for index, part in zip(indices, packed.split(lengths)):
                parts[index] = part
        counts = [(len(asked), deliver) for asked, deliver in wanted]
        self._deliveries.submit(partial(self._deliver, waits, parts, counts))

    def wait(self) -> None:
        self.flush()
        self._deliveries.wait()

    def _pinned(self, length: int, device: torch.device) -> torch.Tensor:
        return torch.empty(length, dtype=self._dtype, device="cpu", pin_memory=device.type == "cuda")

    def _deliver(
        self, waits: list[Callable[[], None]], parts: list[torch.Tensor], counts: list[tuple[int, Deliver]]
    ) -> None:
        for wait in waits:
            wait()
        start = 0
        for count, deliver in counts:
            deliver(self.memory.cat(parts[start : start + count]))
            start += count


def _by_device(devices: list[torch.device]) -> dict[torch.device, list[int]]:
    indices = defaultdict(list)
    for index, device in enumerate(devices):
        if device.type != "cpu":
            indices[device].append(index)
    return indices
