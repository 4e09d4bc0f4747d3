"""The exchange of one chunk between two ranks, as docs/algorithm.md states it. Both hold the same reference ``r``:

    d_i = quantize(z_i - r),    d_j = quantize(z_j - r)
    z_i += w (d_j - d_i),       z_j += w (d_i - d_j),       r += (d_i + d_j) / 2

Both ranks compute the two terms from the same bytes, so the sum of ``z`` is conserved whatever the quantizer does.
Without quantization, and with 8 bits, there is no reference and ``r`` is zero.

``encode`` and ``mix`` take the chunks of many exchanges as one matrix, with a block in each row, on any device.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...numerics.chunk_quantizer import RELATIVE_ERROR, Rotation, dequantize, quantize, rotation_of, signs_of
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
    request: bytes | memoryview = b""
    """``d_i`` as bytes. The answering rank has it from the start."""
    answer: bytes | memoryview = b""
    weights: np.ndarray = field(init=False)
    """Once the exchange is agreed, the ``w`` of each tensor. They are negative at the answering rank."""
    decoded: tuple[Tensor, Tensor, Tensor] | None = None

    @property
    def blocks(self) -> list[int]:
        return [-(-length // BLOCK) for length in self.lengths]


class Encoded(NamedTuple):
    """What ``encode`` gives for each row. The checksums need a reference, and the rest is there only for answers."""

    payload: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    checksums: np.ndarray
    request_norms: np.ndarray
    answer_norms: np.ndarray
    difference_norms: np.ndarray


def encode(pairings: list[Pairing], z: Tensor, layout: Layout, device: Device) -> list[Tensor]:
    """Return the fields of ``Encoded``. The answers come first among the ``pairings``. ``z`` is overwritten."""
    encoding, rotation = pairings[0].encoding, _rotation(pairings, device)
    _fill_gaps(z, layout, [pairing.chunk for pairing in pairings], device)
    highest, lowest = z.amax(1), z.amin(1)
    checksums = highest[:0]
    if references := _references(pairings, device):
        z -= (r := references.read())
        checksums = r.view(torch.int64).sum(1)
        del r
    payload = quantize(z.float(), encoding.bits, rotation) if encoding.bits else z.to(encoding.dtype).view(torch.uint8)
    norms = [checksums[:0]] * 3
    if answers := [pairing for pairing in pairings if pairing.request]:
        requests = _upload([pairing.request for pairing in answers], encoding, device)
        decoded = _decode(requests, payload[: requests.shape[0]], encoding, rotation, device)
        norms[2:] = [torch.linalg.vector_norm(decoded[2], dim=1)]
        if references:
            norms[:2] = (torch.linalg.vector_norm(rows, dim=1) for rows in decoded[:2])
        if device.is_host:  # The worker mixes next, and need not decode its one chunk again.
            answers[0].decoded = decoded
    return [payload, highest, lowest, checksums, *norms]


def mix(pairings: list[Pairing], device: Device) -> Tensor:
    """Update the references, and return the corrections ``w (d_j - d_i)``."""
    if not (decoded := pairings[0].decoded):
        encoding, payloads = pairings[0].encoding, zip(*((item.request, item.answer) for item in pairings))
        requests, answers = (_upload(some, encoding, device) for some in payloads)
        decoded = _decode(requests, answers, encoding, _rotation(pairings, device), device)
    if references := _references(pairings, device):
        references.write(references.read().add_(decoded[0], alpha=0.5).add_(decoded[1], alpha=0.5))
    weights = np.concatenate([pairing.weights for pairing in pairings], dtype=f"f{device.dtype.itemsize}")
    return decoded[2].mul_(device.for_rows(weights[:, None], [count for item in pairings for count in item.blocks]))


def _decode(
    requests: Tensor, answers: Tensor, encoding: Encoding, rotation: Rotation, device: Device
) -> tuple[Tensor, Tensor, Tensor]:
    """Return ``d_i``, ``d_j`` and ``d_j - d_i``."""
    size = requests.shape[0] * BLOCK
    if bits := encoding.bits:
        d_i, d_j = (dequantize(data, bits, rotation, device.rows(size, torch.float32)) for data in (requests, answers))
    else:
        d_i, d_j = requests.view(encoding.dtype), answers.view(encoding.dtype).to(device.dtype)
    return d_i, d_j, torch.sub(d_j, d_i, out=device.rows(size))


def signals_of(pairing: Pairing, encoded: Encoded) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each tensor, the part of ``d_j - d_i`` that is not the quantizer's error.

    That is first its fraction in 255ths, by which both ranks multiply ``w``, and then its mean square. After a jump,
    such as a load, ``z - r`` is large and so is the error. The first few exchanges then only bring ``r`` up to date.
    """
    blocks = np.array(pairing.blocks)
    starts = blocks.cumsum() - blocks
    norms = [encoded.difference_norms]
    if pairing.reference:  # Without one, the error never shrinks, so waiting for that would not help.
        norms += encoded.request_norms, encoded.answer_norms
    distance, *sizes = np.add.reduceat(np.square(np.fmin(norms, 1e38), dtype=np.float64), starts, 1)
    noise = RELATIVE_ERROR[pairing.encoding.bits] * sum(sizes) if pairing.encoding.bits else 0
    signals = np.rint(255 * np.fmax(0, 1 - noise / np.fmax(distance, 1e-200))).astype(np.uint8)
    return signals, np.square(signals / 255) * distance / (blocks * BLOCK)


def start_references(references: list[Reference], z: Tensor, chunk: Chunk, device: Device) -> None:
    """Set that chunk of the ``references`` to ``z``, which is overwritten."""
    _fill_gaps(z, references[0].layout, [chunk], device)
    z += 0.0  # A zero that is decoded may have either sign, and only a reference of -0.0 would keep that.
    for reference in references:
        ReferenceRows([(reference, chunk)], device).write(z)


def _fill_gaps(rows: Tensor, layout: Layout, chunks: list[Chunk], device: Device) -> None:
    """Fill up each tensor's last block by repeating its elements. Zeros would make the block's scale too small."""
    places, sources = _gaps(layout, *chunks)
    if len(places):
        rows.index_copy_(0, device.upload([places]), rows.take(device.upload([sources])))


@functools.lru_cache(32)
def _gaps(layout: Layout, *chunks: Chunk) -> tuple[np.ndarray, np.ndarray]:
    """Return those blocks' rows in the chunks' matrix, and the indices of the elements that fill them."""
    indices, places = np.array(rows_among(layout.short_rows, [*chunks]), np.int64).reshape(-1, 2).T
    return places, _REPEATS[[layout.short_lengths[index] for index in indices]] + BLOCK * places[:, None]


def _references(pairings: list[Pairing], device: Device) -> ReferenceRows | None:
    parts = [(pairing.reference, pairing.chunk) for pairing in pairings if pairing.reference]
    return ReferenceRows(parts, device) if parts else None


def _rotation(pairings: list[Pairing], device: Device) -> Rotation:
    if len(pairings) == 1 or not pairings[0].encoding.bits:
        return rotation_of(pairings[0].seed, device.device)
    table, rows = (
        np.array([signs_of(item.seed) for item in pairings]),
        [item.chunk.length // BLOCK for item in pairings],
    )
    return rotation_of(None, device.device)._replace(signs=device.for_rows(table, rows))


def _upload(payloads: Iterable[bytes | memoryview], encoding: Encoding, device: Device) -> Tensor:
    return device.upload([np.frombuffer(payload, np.uint8).reshape(-1, encoding.row_bytes) for payload in payloads])


def available_weight(held: list[float], neighbours: int) -> float:
    """Return the weight for a new exchange, given the weights that the rank's other links hold on the same elements.

    Each exchange moves ``z`` by a difference that was measured a while ago, so weights that add up to more than 1
    would overshoot. Every link keeps a small weight for itself, so that stalled links cannot shut it out.
    """
    reserved = MOST_WEIGHT / neighbours
    idle = max(0, neighbours - 1 - len(held))
    return max(0.0, min(MOST_WEIGHT, 1 - idle * reserved - sum(max(weight, reserved) for weight in held)))
