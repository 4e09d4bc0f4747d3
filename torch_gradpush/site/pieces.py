"""One piece of a model as bytes. Its tensors travel exactly, or one of them on a grid.

On a grid, each block of values is a multiple of a power of two. The link carries how many such steps each value is from
its reference, which mostly fits in a byte. A site can pass those values on without loss, whatever the next reference.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.quantizer import BLOCK
from ..pairwise.layout import Segment, whole_blocks

_HEADER = struct.Struct("<16sQ")
"""Before each tensor come its dtype's name and its number of bytes."""
_DTYPES = {
    str(item)[6:]: item for item in vars(torch).values() if isinstance(item, torch.dtype) and not item.is_complex
}
_INTEGERS = (torch.int8, torch.int16, torch.int32)
_EXPONENTS = (-120, 96)
"""With these, a step is a normal number, and any int32 times a step is finite."""
_MOST_STEPS = 2.0**23
"""float32 holds the difference of two such counts exactly."""


class Piece(NamedTuple):
    """Flat tensors. On a grid they are each block's exponent and type of integer, and then the blocks of each type."""

    tensors: list[Tensor]
    weights: list[float]
    """In a partial mean, the weight of each of the model's tensors in this piece."""
    checksum: int = 0
    """That of the reference that it is coded against, or 0."""
    is_on_grid: bool = False

    def to_bytes(self) -> list[bytes | memoryview]:
        fields = torch.tensor([self.is_on_grid, self.checksum, *self.weights], dtype=torch.float64, device="cpu")
        arrays = [(item.dtype, item.reshape(-1).view(torch.uint8).numpy()) for item in (fields, *self.tensors)]
        return [
            part for dtype, data in arrays for part in (_HEADER.pack(str(dtype)[6:].encode(), len(data)), data.data)
        ]

    def values(self, length: int, reference: Tensor | None) -> Tensor:
        """Return so many values of a piece that is on a grid."""
        exponents, types, *codes = self.tensors
        steps, counts = _steps(exponents), codes[int(types[0])].view(-1, BLOCK).float()
        if len(counts) < len(types):
            counts = torch.empty(len(types), BLOCK, dtype=torch.float32, device="cpu")
            for index, some in enumerate(codes):
                counts[types == index] = some.view(-1, BLOCK).float()
        if self.checksum and reference is not None:
            counts += _counts(_blocks(reference), steps)
        return counts.mul_(steps).view(-1)[:length]


def parse_piece(data: memoryview, segments: list[Segment]) -> Piece:
    """Return a piece for those ``segments``, or raise ValueError. Values on a grid are finite."""
    lengths = [segment.length for segment in segments]
    try:
        fields, *tensors = _tensors_in(data)
        is_on_grid, checksum, *weights = fields.tolist()
        piece = Piece(tensors, weights, int(checksum), bool(is_on_grid))
        fits = _fits_grid(tensors, *lengths) if is_on_grid else [*map(len, tensors)] == lengths
        if fits and len(weights) in (0, len(lengths)) and all(0 <= weight < 1e100 for weight in weights):
            return piece
    except (struct.error, KeyError, OverflowError, RuntimeError, TypeError, ValueError):
        pass
    raise ValueError("a piece of a model is malformed")


def _tensors_in(data: memoryview) -> Iterator[Tensor]:
    while data:
        name, size = _HEADER.unpack_from(data)
        dtype = _DTYPES[name.rstrip(b"\0").decode()]
        body, data = np.frombuffer(data, np.uint8, size, _HEADER.size), data[_HEADER.size + size :]
        yield torch.from_numpy(body.copy()).view(dtype) if size else torch.empty(0, dtype=dtype, device="cpu")


def _fits_grid(tensors: list[Tensor], length: int) -> bool:
    exponents, types, *codes = tensors
    return (
        [item.dtype for item in tensors] == [torch.int8, torch.uint8, *_INTEGERS]
        and len(exponents) == len(types) == whole_blocks(length) // BLOCK
        and (BLOCK * types.bincount(minlength=len(_INTEGERS))).tolist() == [*map(len, codes)]
        and torch.equal(exponents, exponents.clamp(*_EXPONENTS))
    )


def grid_for(values: Tensor, reference: Tensor | None) -> Tensor | None:
    """Return each block's exponent, or None unless all values are finite.

    A reference is about as far away as the other sites are, and 8 bits of that distance err by under 1% of it. A block
    that has no reference yet takes 16 bits of its own size.
    """
    largest = _largest(blocks := _blocks(values))
    steps = largest / 32766
    if reference is not None:
        distances = torch.minimum(_largest(blocks - (base := _blocks(reference))), largest)
        steps = torch.where(_largest(base) > 0, torch.maximum(distances / 126, largest / _MOST_STEPS), steps)
    exponents = steps.clamp_(min=2.0 ** _EXPONENTS[0]).frexp().exponent.clamp_(*_EXPONENTS)
    return exponents.to(torch.int8) if largest.max() < 2.0**118 else None


def on_grid(values: Tensor, exponents: Tensor, reference: Tensor | None) -> list[Tensor]:
    """Return the ``tensors`` of a piece that holds these values."""
    counts = torch.div(_blocks(values), steps := _steps(exponents)).round_()
    if reference is not None:
        counts -= _counts(_blocks(reference), steps)
    largest = _largest(counts)
    types = (largest > 127).byte() + (largest > 32767)
    chosen = [types == index for index in range(len(_INTEGERS))]
    codes = [(counts if rows.all() else counts[rows]).to(dtype).view(-1) for rows, dtype in zip(chosen, _INTEGERS)]
    return [exponents, types, *codes]


def _counts(blocks: Tensor, steps: Tensor) -> Tensor:
    return torch.div(blocks, steps).round_().clamp_(-_MOST_STEPS, _MOST_STEPS)


def _steps(exponents: Tensor) -> Tensor:
    """The bits are set directly, as two machines' functions for a power may round differently."""
    return exponents.int().add_(127).bitwise_left_shift_(23).view(torch.float32)[:, None]


def as_rows(values: Tensor) -> Tensor:
    """Return a block in each row, with zeros after the last value. That is a view if no zeros are needed."""
    gap = -len(values) % BLOCK
    return (torch.nn.functional.pad(values, (0, gap)) if gap else values).view(-1, BLOCK)


def _blocks(values: Tensor) -> Tensor:
    return as_rows(values).float()


def _largest(blocks: Tensor) -> Tensor:
    return torch.maximum(blocks.amax(1), blocks.amin(1).neg_())
