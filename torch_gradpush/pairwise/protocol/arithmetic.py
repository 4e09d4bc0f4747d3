"""The exchange of one chunk between two ranks, as docs/algorithm.md states it. Both hold the same reference ``r``:

    d_i = quantize(z_i - r),    d_j = quantize(z_j - r)
    z_i += w (d_j - d_i),       z_j += w (d_i - d_j),       r += (d_i + d_j) / 2

Both ranks compute the two terms from the same bytes, so the sum of ``z`` is conserved whatever the quantizer does.
Without quantization, and with 8 bits, there is no reference and ``r`` is zero.

``encode`` and ``mix`` take the chunks of many exchanges as one matrix, with a block in each row, on any device.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics.chunk_quantizer import RELATIVE_ERROR, Rotation, dequantize, matrix_of, quantize, signs_of
from ...numerics.quantizer import BLOCK, LIMIT, quantized_bytes
from ..device import Device
from ..layout import Chunk, Layout, rows_among
from .reference import Reference, ReferenceRows

MOST_WEIGHT = 0.5
"""With this weight, both ranks move to their mean."""
_REPEATS = np.arange(BLOCK) % np.arange(BLOCK).clip(1)[:, None]
"""Row ``n`` counts to ``n`` again and again."""


class Encoding(NamedTuple):
    """How chunks are sent: quantized to ``bits``, or else in ``dtype``, which is also about what a reference takes."""

    dtype: torch.dtype
    bits: int | None

    def __str__(self) -> str:
        return f"the {self.bits}-bit wire" if self.bits else str(self.dtype)

    @property
    def keeps_references(self) -> bool:
        return self.bits in (2, 4)

    @property
    def limit(self) -> float:
        """The largest magnitude that can be sent."""
        return LIMIT if self.bits else torch.finfo(self.dtype).max

    @property
    def row_bytes(self) -> int:
        return quantized_bytes(BLOCK, self.bits) if self.bits else BLOCK * self.dtype.itemsize


@dataclass
class Pairing:
    """What the arithmetic needs of one exchange. The ``seed`` differs from one exchange to the next."""

    chunk: Chunk
    lengths: list[int]
    """The number of elements that each tensor has in the chunk."""
    encoding: Encoding
    seed: int
    reference: Reference | None
    own: bytes | memoryview = b""
    theirs: bytes | memoryview = b""
    weights: np.ndarray = field(init=False)
    """Once the exchange is agreed, the ``w`` of each tensor."""
    decoded: tuple[Tensor, Tensor] | None = None

    @property
    def blocks(self) -> list[int]:
        return [-(-length // BLOCK) for length in self.lengths]


class Encoded(NamedTuple):
    """What ``encode`` gives for each row. The checksums need a reference, and the rest is there only for answers."""

    payload: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    checksums: np.ndarray
    sums: np.ndarray
    differences: np.ndarray
    """The norms of ``d_j + d_i`` and of ``d_j - d_i``."""


def encode(pairings: list[Pairing], z: Tensor, layout: Layout, device: Device) -> list[Tensor]:
    """Return the fields of ``Encoded``. The answers come first among the ``pairings``. ``z`` is overwritten."""
    encoding, rotation = pairings[0].encoding, _rotation(pairings, device)
    fill_gaps(z, layout, [pairing.chunk for pairing in pairings], device)
    highest, lowest = z.amax(1), z.amin(1)
    checksums = sums = differences = highest[:0]
    if references := _references(pairings, device):
        z -= (r := references.read())
        checksums = r.view(torch.int64).sum(1)
        del r
    payload = quantize(z.float(), encoding.bits, rotation) if encoding.bits else z.to(encoding.dtype).view(torch.uint8)
    del z
    if answers := [pairing for pairing in pairings if pairing.theirs]:
        theirs = _upload([pairing.theirs for pairing in answers], encoding, device)
        decoded = _sum_and_difference(payload[: theirs.shape[0]], theirs, encoding, rotation, bool(references))
        sums, differences = (torch.linalg.vector_norm(rows, dim=1) for rows in decoded)
        if device.is_host and len(answers) == 1:  # The worker mixes next, so it need not decode them again.
            answers[0].decoded = decoded
    return [payload, highest, lowest, checksums, sums, differences]


def mix(pairings: list[Pairing], device: Device) -> Tensor:
    """Update the references, and return the corrections ``w (d_j - d_i)``."""
    encoding, references = pairings[0].encoding, _references(pairings, device)
    if not (decoded := pairings[0].decoded):
        data = _upload([*(item.own for item in pairings), *(item.theirs for item in pairings)], encoding, device)
        own, theirs = data.chunk(2)
        decoded = _sum_and_difference(own, theirs, encoding, _rotation(pairings, device), bool(references))
    total, difference = decoded
    if references:
        references.write(references.read().add_(total, alpha=0.5))
    weights = np.concatenate([pairing.weights for pairing in pairings], dtype=f"f{difference.itemsize}")
    factors = device.for_rows(weights[:, None], [count for pairing in pairings for count in pairing.blocks])
    return difference.mul_(factors).to(device.dtype)


def _sum_and_difference(
    own: Tensor, theirs: Tensor, encoding: Encoding, rotation: Rotation, with_sum: bool
) -> tuple[Tensor, Tensor]:
    """Return ``d_j + d_i``, which only a reference needs, and ``d_j - d_i``. ``theirs`` may be overwritten."""
    if encoding.bits:
        own, theirs = dequantize(own, encoding.bits, rotation), dequantize(theirs, encoding.bits, rotation)
    else:
        wide = torch.promote_types(encoding.dtype, torch.float32)
        own, theirs = own.view(encoding.dtype), theirs.view(encoding.dtype).to(wide)
    return theirs + own if with_sum else theirs[:0], theirs.sub_(own)


def signals_of(pairing: Pairing, encoded: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each tensor, the part of ``d_j - d_i`` that is not the quantizer's error.

    That is first its fraction in 255ths, by which both ranks multiply ``w``, and then its mean square. After a jump,
    such as a load, ``z - r`` is large and so is the error. The first few exchanges then only bring ``r`` up to date.
    """
    blocks = np.array(pairing.blocks)
    starts = blocks.cumsum() - blocks
    distance = np.add.reduceat(np.square(np.fmin(encoded.differences, 1e38), dtype=np.float64), starts)
    signals = np.full(len(blocks), 255, np.uint8)
    if pairing.reference and pairing.encoding.bits:
        total = np.add.reduceat(np.square(encoded.sums, dtype=np.float64), starts)
        noise = RELATIVE_ERROR[pairing.encoding.bits] * (distance + total) / 2
        signals = np.rint(255 * np.fmax(0, distance - noise) / np.fmax(distance, 1e-300)).astype(np.uint8)
    return signals, np.square(signals / 255) * distance / (blocks * BLOCK)


def fill_gaps(rows: Tensor, layout: Layout, chunks: list[Chunk], device: Device) -> None:
    """Fill up each tensor's last block by repeating its elements. Zeros would make the block's scale too small."""
    if short := rows_among(layout.short_rows, chunks):
        places, lengths = np.array([(place, layout.short_lengths[index]) for index, place in short]).T
        sources = device.upload([_REPEATS[lengths] + BLOCK * places[:, None]])
        rows.index_copy_(0, device.upload([places]), rows.take(sources))


def _references(pairings: list[Pairing], device: Device) -> ReferenceRows | None:
    parts = [(pairing.reference, pairing.chunk) for pairing in pairings if pairing.reference]
    return ReferenceRows(parts, device) if parts else None


def _rotation(pairings: list[Pairing], device: Device) -> Rotation:
    if len(pairings) == 1 or not pairings[0].encoding.bits:
        return Rotation(device.upload([matrix_of(pairings[0].seed)]))
    table, rows = (
        np.array([signs_of(item.seed) for item in pairings]),
        [item.chunk.length // BLOCK for item in pairings],
    )
    return Rotation(device.upload([matrix_of(None)]), device.for_rows(table, rows))


def _upload(payloads: list[bytes | memoryview], encoding: Encoding, device: Device) -> Tensor:
    return device.upload([np.frombuffer(payload, np.uint8).reshape(-1, encoding.row_bytes) for payload in payloads])


def available_weight(held: list[float], neighbours: int) -> float:
    """Return the weight for a new exchange, given the weights that the rank's other links hold on the same elements.

    Each exchange moves ``z`` by a difference that was measured a while ago, so weights that add up to more than 1
    would overshoot. Every link keeps a small weight for itself, so that stalled links cannot shut it out.
    """
    reserved = MOST_WEIGHT / neighbours
    idle = max(0, neighbours - 1 - len(held))
    return max(0.0, min(MOST_WEIGHT, 1 - idle * reserved - sum(max(weight, reserved) for weight in held)))
