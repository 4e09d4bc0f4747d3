"""Moving values between the host and the device that does the arithmetic, without waiting for that device.

Every copy is on the step's own stream, so the copies of one piece of memory keep their order. Pinned memory comes from
torch's caching host allocator, which reuses a block only once its copies have finished.
"""

import weakref
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ..backends.buffers import SLICE, copy_to_host
from ..numerics.quantizer import BLOCK

_DEVICE_BATCH = 1 << 25
"""The arithmetic takes about five float32 matrices of this many elements, whatever the model's size."""


class Device:
    """A device, which may be the CPU, and the ``dtype`` of the parameters' rows on it."""

    def __init__(self, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype, self.is_host = device, dtype, device.type == "cpu"
        self.batch = SLICE if self.is_host else _DEVICE_BATCH
        """How many elements to work on at once. They stay in a CPU's cache, and take a GPU few launches."""
        # The worker must not wait for the device, as the neighbours' answers would queue behind it.
        self._executor = ThreadPoolExecutor(1, "torch_gradpush", initializer=torch.init_num_threads)
        self._deliveries: deque[Future[None]] = deque()
        self._free: list[np.ndarray] = []

    def rows(self, elements: int, dtype: torch.dtype | None = None) -> Tensor:
        """Return an empty matrix of blocks, on any thread.

        The CPU's allocator would hand a step's matrices back to the system, and their page faults can take longer than
        filling them. So their memory is used again, once a matrix and all its views are gone.
        """
        if not (self.is_host and SLICE // 2 < elements <= SLICE and dtype in (None, self.dtype)):
            return torch.empty(elements // BLOCK, BLOCK, dtype=dtype or self.dtype, device=self.device)
        try:
            memory = self._free.pop()
        except IndexError:
            memory = np.empty(SLICE, f"f{self.dtype.itemsize}")
        weakref.finalize(lent := memory[:elements].reshape(-1, BLOCK), self._free.append, memory)
        return torch.from_numpy(lent)

    def pinned(self, tensor: Tensor) -> Tensor:
        """Return the host's tensor, or a copy of it, in memory that the device can copy in the background."""
        if self.device.type != "cuda":
            return tensor
        with torch.inference_mode(False):
            return tensor.pin_memory()

    def upload(self, arrays: Sequence[np.ndarray]) -> Tensor:
        """Return the concatenation of the ``arrays``."""
        if self.device.type == "cpu":
            return torch.from_numpy(np.concatenate(arrays))
        shape = sum(map(len, arrays)), *arrays[0].shape[1:]
        staged = self._staging(shape, getattr(torch, arrays[0].dtype.name))
        np.concatenate(arrays, out=staged.numpy())
        return staged.to(self.device, non_blocking=True)

    def for_rows(self, table: np.ndarray, counts: Sequence[int]) -> Tensor:
        """Return a matrix that broadcasts like one with each of the ``table``'s rows so many times."""
        if len(counts) == 1 or self.device.type == "cpu":
            return self.upload([table if len(counts) == 1 else table.repeat(counts, 0)])
        return self.upload([table]).repeat_interleave(self.upload([np.array(counts)]), 0, output_size=sum(counts))

    def fetch(self, tensors: list[Tensor], deliver: Callable[[list[Tensor]], None]) -> None:
        """Have ``deliver`` called with the ``tensors`` on the host, by any thread. They must not change any more."""
        while self._deliveries and self._deliveries[0].done():
            self._deliveries.popleft().result()
        if self.is_host:
            deliver(tensors)
            return
        copies = [self._staging(tensor.shape, tensor.dtype) for tensor in tensors]
        wait = copy_to_host(copies, tensors)

        def wait_and_deliver() -> None:
            wait()
            deliver(copies)

        self._deliveries.append(self._executor.submit(wait_and_deliver))

    def wait(self) -> None:
        """Block until all that was fetched has been delivered."""
        while self._deliveries:
            self._deliveries.popleft().result()

    def _staging(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device="cpu", pin_memory=self.device.type == "cuda")


def load(parts: list[Tensor], device: torch.device) -> Tensor:
    """Return the concatenation of the ``parts`` on the device. They are there already, or else pinned."""
    if parts[0].device == device:
        return parts[0] if len(parts) == 1 else torch.cat(parts)
    lengths = [len(part) for part in parts]
    whole = torch.empty(sum(lengths), *parts[0].shape[1:], dtype=parts[0].dtype, device=device)
    torch._foreach_copy_(whole.split(lengths), parts, non_blocking=True)
    return whole


def store(parts: list[Tensor], whole: Tensor) -> None:
    """Do the opposite of ``load``."""
    if whole is not parts[0]:
        torch._foreach_copy_(parts, whole.split_with_sizes([part.shape[0] for part in parts]), non_blocking=True)
