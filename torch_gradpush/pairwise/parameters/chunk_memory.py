"""Host memory for chunks, which is used again and again.

The allocator would hand a step's chunks back to the system, and their page faults can take longer than copying them.
"""

import weakref

import numpy as np
import torch

from ..protocol.chunk_cycle import LARGEST_CHUNK


class ChunkMemory:
    """Lends flat tensors of ``dtype``. Any thread may use it."""

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._free: list[np.ndarray] = []

    def empty(self, length: int) -> torch.Tensor:
        """Return a tensor whose memory comes back once it and all its views are gone."""
        if not LARGEST_CHUNK // 2 < length <= LARGEST_CHUNK:
            return torch.empty(length, dtype=self._dtype, device="cpu")
        try:
            block = self._free.pop()
        except IndexError:
            block = np.empty(LARGEST_CHUNK, f"f{self._dtype.itemsize}")
        weakref.finalize(lent := block[:length], self._free.append, block)
        return torch.from_numpy(lent)

    def cat(self, parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.cat(parts, out=self.empty(sum(map(len, parts))))
