"""Sending a whole model from one site to another: to a newcomer, and in ``finish()``.

The tensors go in their order, in pieces whose lengths both ends know. Each piece's first byte says how it is coded.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from ..numerics.quantizer import BLOCK
from ..pairwise.layout import as_real, match_range, read_range, whole_blocks
from ..pairwise.protocol.reference import scaled_integers
from .frames import End

PIECE = 1 << 15
_SLAB = 1 << 22
"""A device is read this many elements at a time, as each read waits for its queue of kernels."""
_FLOAT32, _FLOAT64, _SCALED_INTEGERS = range(3)


class Shape(NamedTuple):
    """What the receiver knows of one tensor."""

    size: int
    dtype: torch.dtype
    must_be_finite: bool


def carrying_dtype(tensor: torch.Tensor) -> torch.dtype:
    """Return a floating dtype that holds the tensor's real elements."""
    return torch.float64 if tensor.dtype.to_real() in (torch.float64, torch.int64, torch.int32) else torch.float32


def slabs(tensors: list[torch.Tensor]) -> Iterator[tuple[int, int, torch.Tensor]]:
    """Yield copies of the tensors on the host, in parts, each with its tensor's position and its start in that."""
    for position, tensor in enumerate(tensors):
        size = as_real(tensor).numel()
        for start in range(0, size, _SLAB):
            values = read_range(tensor.detach(), start, min(size, start + _SLAB))
            yield position, start, values.to("cpu", carrying_dtype(tensor), copy=True)


@torch.no_grad()
def overwrite(tensor: torch.Tensor, flat: torch.Tensor) -> None:
    values = flat if tensor.is_floating_point() or tensor.is_complex() else flat.round()
    with torch.inference_mode(tensor.is_inference()):
        for view, part in match_range(tensor.detach(), 0, len(flat), values) if len(flat) else ():
            view.copy_(part)


def encode_piece(values: torch.Tensor, is_lossy: bool) -> bytes:
    """Return the piece's bytes. With ``is_lossy`` it takes 16 bits an element, and errs by 3e-5 of its size."""
    if not is_lossy or len(values) % BLOCK:
        return bytes([_FLOAT64 if values.dtype == torch.float64 else _FLOAT32]) + values.numpy().tobytes()
    codes, scales = scaled_integers(values.float().view(-1, BLOCK))
    return bytes([_SCALED_INTEGERS]) + scales.numpy().tobytes() + codes.numpy().tobytes()


def decode_piece(data: bytes | memoryview, length: int) -> torch.Tensor:
    blocks = whole_blocks(length) // BLOCK
    sizes = {_FLOAT32: 4 * length, _FLOAT64: 8 * length, _SCALED_INTEGERS: blocks * (4 + 2 * BLOCK)}
    if not data or sizes.get(data[0]) != len(data) - 1:
        raise ValueError("a piece of a model has the wrong size")
    raw = torch.frombuffer(bytearray(data[1:]), dtype=torch.uint8)
    if data[0] != _SCALED_INTEGERS:
        return raw.view(torch.float64 if data[0] == _FLOAT64 else torch.float32)
    scales, codes = raw[: 4 * blocks].view(torch.float32), raw[4 * blocks :].view(torch.int16)
    return (codes.view(-1, BLOCK) * scales[:, None]).flatten()[:length]


class Download:
    """A copy of a model on its way here. Nothing uses it before all of it has come, so a break loses nothing."""

    def __init__(self, what: str, shapes: list[Shape]) -> None:
        self.what, self._shapes = what, shapes
        with torch.inference_mode(False):
            self.flats = [torch.empty(shape.size, dtype=shape.dtype, device="cpu") for shape in shapes]
        self._pieces = ((index, start) for index, shape in enumerate(shapes) for start in range(0, shape.size, PIECE))
        self.elements, self.total = 0, sum(shape.size for shape in shapes)
        self.end: End | None = None
        self.is_over = False
        """Whether nothing more will come. The copy is whole if there is an ``end`` too."""

    def take_piece(self, data: bytes | memoryview) -> None:
        if (place := next(self._pieces, None)) is None:
            raise ValueError("a model has too many pieces")
        target = self.flats[place[0]][place[1] : place[1] + PIECE]
        target.copy_(decode_piece(data, len(target)))
        if self._shapes[place[0]].must_be_finite and not target.isfinite().all():
            raise ValueError("a model's weights are not finite")
        self.elements += len(target)

    def finish(self, end: End | None) -> None:
        """End the download. A sender that no longer has what was asked for ends it early."""
        self.end, self.is_over = end if self.elements == self.total else None, True
