"""The reference ``r`` that both ends of a link hold, in host memory. A device gets the rows that it needs for a moment.

Both ends must get the same bits, on a CPU and on any GPU. A GPU may divide through a reciprocal, and may fuse a
multiplication with an addition. So every factor here is a power of two, and no product is rounded.
"""

import numpy as np
import torch
from torch import Tensor

from ...numerics.quantizer import BLOCK
from ..device import Device, load, store
from ..layout import Chunk, Layout, rows_among, whole_blocks

SMALL_TENSOR = 1 << 14
_PAGE = 1 << 15
"""torch rounds pinned memory up to a power of two, so a matrix is held in pages of this many rows."""
_EXPONENT = 0x7F800000


class _Pages:
    """A matrix of zeros in host memory."""

    @torch.inference_mode(False)
    def __init__(self, rows: int, columns: int, dtype: torch.dtype) -> None:
        lengths = (min(_PAGE, rows - start) for start in range(0, rows, _PAGE))
        # NumPy's zeros cost nothing until they are used, so a new neighbour does not hold up a step.
        pages = (np.zeros((length, columns * dtype.itemsize), np.uint8) for length in lengths)
        self._pages = [torch.from_numpy(page).view(dtype) for page in pages]

    def views(self, rows: range, device: Device | None) -> list[Tensor]:
        """Pages are pinned at their first use, as a call to CUDA from the network's thread could spoil a capture."""
        views = []
        for index in range(rows.start // _PAGE, -(-rows.stop // _PAGE)) if rows else ():
            self._pages[index] = device.pinned(self._pages[index]) if device else self._pages[index]
            views.append(self._pages[index][max(0, rows.start - index * _PAGE) : rows.stop - index * _PAGE])
        return views


class Reference:
    """Holds ``r``, which starts at zero, in ``dtype``, or for a 16-bit one in integers with a scale for each block.

    Both ends have to send the reference's rounding error along with their own movement, and with a small lr bfloat16's
    error would drown that. Integers err some 40 times less. Small tensors, such as a norm's gains, often have large
    values that move little, so they keep float32.
    """

    def __init__(self, layout: Layout, dtype: torch.dtype) -> None:
        self.layout, self.is_compact, rows = layout, dtype.itemsize == 2, layout.width // BLOCK
        self.exact_rows = _small_rows(layout) if self.is_compact else []
        self._values = _Pages(rows, BLOCK, torch.int16 if self.is_compact else dtype)
        self._scales = _Pages(rows * self.is_compact, 1, torch.float32)
        self._exact = _Pages(len(self.exact_rows), BLOCK, torch.float32)

    def views(self, chunk: Chunk, device: Device | None = None) -> list[list[Tensor]]:
        """Return the parts of the chunk's values, of its scales and of its exact rows."""
        values = self._values.views(chunk.rows, device)
        if not self.is_compact:
            return [values, [], []]
        exact = chunk.indices_in(self.exact_rows)
        return [values, self._scales.views(chunk.rows, device), self._exact.views(exact, device)]

    def reset(self, chunk: Chunk) -> None:
        """Start again from zero. No copy of these rows may be under way."""
        torch._foreach_zero_([view for views in self.views(chunk) for view in views])


class ReferenceRows:
    """These chunks of some references of one dtype, as a single matrix on the ``device``."""

    def __init__(self, parts: list[tuple[Reference, Chunk]], device: Device) -> None:
        views = zip(*(reference.views(chunk, device) for reference, chunk in parts))
        self._values, self._scales, self._exact = ([view for some in kind for view in some] for kind in views)
        self._device = device.device
        if self._exact:
            found = rows_among(parts[0][0].exact_rows, [chunk for _, chunk in parts])
            self._exact_rows = device.upload([np.array([place for _, place in found])])

    def read(self) -> Tensor:
        """Return the matrix, which may be changed only on its way to ``write``."""
        rows = load(self._values, self._device)
        if self._scales:
            rows = rows.float().mul_(load(self._scales, self._device))
        return rows.index_copy_(0, self._exact_rows, load(self._exact, self._device)) if self._exact else rows

    def write(self, rows: Tensor) -> None:
        if not self._scales:
            store(self._values, rows.to(self._values[0].dtype))
            return
        codes, scales = scaled_integers(rows := rows.float())
        store(self._values, codes)
        store(self._scales, scales)
        if self._exact:
            store(self._exact, rows.index_select(0, self._exact_rows))


def scaled_integers(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """Return int16 codes for the rows of ``blocks``, and the column of powers of two to multiply them by."""
    largest = blocks.abs().amax(1, keepdim=True).clamp_(min=2.0**-100)
    # Adding 2^-15 of the largest keeps its code from being rounded up to 2^15.
    scales = largest.view(torch.int32).add_(1 << 9).bitwise_and_(_EXPONENT).view(torch.float32).mul_(2.0**-14)
    return torch.div(blocks, scales).round_().to(torch.int16), scales


def _small_rows(layout: Layout) -> list[int]:
    small = [(start, size) for start, size in zip(layout.starts, layout.sizes) if size <= SMALL_TENSOR]
    return [row for start, size in small for row in range(start // BLOCK, (start + whole_blocks(size)) // BLOCK)]


def reference_bytes(layout: Layout, dtype: torch.dtype) -> int:
    """Return about how much memory a ``Reference`` takes."""
    return layout.width * dtype.itemsize + (4 * BLOCK * len(_small_rows(layout)) if dtype.itemsize == 2 else 0)


def memory_error(bits: int | None, needed: float, where: str, room: float, more_advice: str = "") -> MemoryError:
    return MemoryError(
        f"wire_bits={bits} keeps a copy of the model for each neighbour. That takes {needed / 1e9:,.1f} GB, and "
        f"{where} is {room / 1e9:,.1f} GB. wire_dtype=torch.bfloat16 halves it, {more_advice}and wire_bits=8 keeps "
        "no copies"
    )
