"""The reference ``r`` that both ends of a link hold. Both do the same arithmetic on it, which is exact on any host."""

import bisect

import numpy as np
import torch

from ...numerics.quantizer import BLOCK
from ..layout import Chunk, Layout, whole_blocks

_LEVELS = 32767
_SMALL_TENSOR = 1 << 14


class Reference:
    """Holds ``r`` in float32 or wider. It starts at zero."""

    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        self._stored = torch.zeros(layout.width, dtype=dtype, device="cpu")

    def read(self, chunk: Chunk) -> torch.Tensor:
        """Return the chunk's values, which may be changed and given to ``write``."""
        return self._stored[chunk.start : chunk.stop]

    def write(self, chunk: Chunk, values: torch.Tensor) -> None:
        self._stored[chunk.start : chunk.stop].copy_(values)

    def checksum(self, chunk: Chunk) -> int:
        """Return 64 bits that show whether the two ends hold the same values."""
        return _sum_of_words(self._stored[chunk.start : chunk.stop])


class CompactReference(Reference):
    """Holds ``r`` in about 16 bits an element.

    Both ends have to send the reference's rounding error along with their own movement, and with a small lr bfloat16's
    error would drown that. Integers with a scale for each block err some 60 times less. Small tensors, such as a norm's
    gains, often have large values that move little, so they keep float32.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout, torch.int16)
        self._scales = torch.zeros(layout.width // BLOCK, 1, dtype=torch.float32, device="cpu")
        self._exact_blocks = [
            block
            for start, size in zip(layout.starts, layout.sizes)
            if size <= _SMALL_TENSOR
            for block in range(start // BLOCK, (start + whole_blocks(size)) // BLOCK)
        ]
        self._exact = torch.zeros(len(self._exact_blocks), BLOCK, dtype=torch.float32, device="cpu")

    def read(self, chunk: Chunk) -> torch.Tensor:
        codes, scales, exact, rows = self._views(chunk)
        blocks = codes.float().mul_(scales)
        blocks[rows] = exact
        return blocks.view(-1)

    def write(self, chunk: Chunk, values: torch.Tensor) -> None:
        codes, scales, exact, rows = self._views(chunk)
        blocks = values.float().view(-1, BLOCK)
        exact.copy_(blocks[rows])
        torch._foreach_copy_([codes, scales], scaled_integers(blocks))

    def checksum(self, chunk: Chunk) -> int:
        codes, scales, exact, _ = self._views(chunk)
        return _sum_of_words(codes) ^ _sum_of_words(scales.double()) ^ _sum_of_words(exact)

    def _views(self, chunk: Chunk) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return the chunk's codes, scales and exact blocks, and which of its blocks those are."""
        first, last = chunk.start // BLOCK, chunk.stop // BLOCK
        exact = slice(bisect.bisect_left(self._exact_blocks, first), bisect.bisect_left(self._exact_blocks, last))
        rows = torch.tensor(self._exact_blocks[exact], dtype=torch.int64, device="cpu") - first
        return self._stored.view(-1, BLOCK)[first:last], self._scales[first:last], self._exact[exact], rows


def scaled_integers(blocks: torch.Tensor) -> list[torch.Tensor]:
    """Return int16 codes for the rows of ``blocks``, and the column of scales to multiply them by."""
    scales = blocks.abs().amax(1, keepdim=True).clamp_(min=1e-30).div_(_LEVELS)
    return [torch.div(blocks, scales).round_().to(torch.int16), scales]


def _sum_of_words(values: torch.Tensor) -> int:
    return int(values.numpy().ravel().view(np.uint64).sum())


def new_reference(layout: Layout, dtype: torch.dtype) -> Reference:
    with torch.inference_mode(False):
        return CompactReference(layout) if dtype.itemsize == 2 else Reference(layout, dtype)


def reference_bytes(layout: Layout, dtype: torch.dtype) -> int:
    """Return about how much memory ``new_reference`` takes."""
    exact = sum(whole_blocks(size) for size in layout.sizes if size <= _SMALL_TENSOR and dtype.itemsize == 2)
    return layout.width * dtype.itemsize + 4 * exact


def memory_error(bits: int | None, needed: float, where: str, room: float, more_advice: str = "") -> MemoryError:
    return MemoryError(
        f"wire_bits={bits} keeps a copy of the model for each neighbour. That takes {needed / 1e9:,.1f} GB, and "
        f"{where} is {room / 1e9:,.1f} GB. wire_dtype=torch.bfloat16 halves it, {more_advice}and wire_bits=8 keeps "
        "no copies"
    )
