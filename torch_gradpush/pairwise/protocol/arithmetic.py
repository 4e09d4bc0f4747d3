"""The exchange of one chunk between two ranks, as docs/algorithm.md states it. Both hold the same reference ``r``:

    d_i = quantize(z_i - r),    d_j = quantize(z_j - r)
    z_i += w (d_j - d_i),       z_j += w (d_i - d_j),       r += (d_i + d_j) / 2

Both ranks compute the two terms from the same bytes, so the sum of ``z`` is conserved whatever the quantizer does.
Without quantization, and with 8 bits, there is no reference and ``r`` is zero.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch

from ...numerics.chunk_quantizer import RELATIVE_ERROR, dequantize, quantize
from ...numerics.quantizer import BLOCK, LIMIT
from ..layout import Chunk, whole_blocks
from .reference import Reference

MOST_WEIGHT = 0.5
"""With this weight, both ranks move to their mean."""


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


class Pairing:
    """One rank's arithmetic for one exchange. All tensors are flat and on the CPU.

    Args:
        chunk: the elements to exchange.
        lengths: the number of elements that each tensor has in the chunk.
        encoding: how they are sent.
        seed: a number that both ranks know, and that differs from one exchange to the next.
        reference: the link's ``r``, which ``mix`` updates.
        offset: with tracking, the part of the parameters that is not sent.
    """

    def __init__(
        self,
        chunk: Chunk,
        lengths: list[int],
        encoding: Encoding,
        seed: int,
        reference: Reference | None,
        offset: torch.Tensor | None = None,
    ) -> None:
        self.chunk, self.encoding, self._lengths, self._seed = chunk, encoding, lengths, seed
        self._reference, self._offset = reference, offset
        self._own = b""
        self.signals = b""
        """For each tensor, the fraction of the difference that is not the quantizer's error, in 255ths."""

    def encode(self, z: torch.Tensor) -> bytes:
        """Return this rank's ``d`` as bytes. ``z`` is overwritten."""
        if self._offset is not None:
            z -= self._offset
        if not self.encoding.bits:
            self._own = z.to(self.encoding.dtype).view(torch.uint8).numpy().tobytes()
            return self._own
        z = in_blocks(z, self._lengths)
        if self._reference:
            z -= self._reference.read(self.chunk)
        self._own = quantize(z, self.encoding.bits, self._seed)
        return self._own

    def mix(self, theirs: bytes | memoryview, signals: bytes | memoryview | None = None) -> torch.Tensor:
        """Update the reference, and return the peer's ``d`` minus this rank's, times each tensor's signal.

        The answering rank works out the ``signals``, and the asking rank is given them. After a jump, such as a load,
        ``z - r`` is large and so is the quantizer's error. The signal is then zero, so the first few exchanges only
        bring ``r`` up to date.
        """
        own, other = self._decode(self._own), self._decode(theirs)
        if not self.encoding.bits:
            return other.sub_(own)
        if self._reference:
            total, difference = other + own, other.sub_(own)
            self._reference.write(self.chunk, self._reference.read(self.chunk).add_(total, alpha=0.5))
            blocks = [whole_blocks(length) // BLOCK for length in self._lengths]
            self.signals = (
                _signals(total, difference, blocks, self.encoding.bits) if signals is None else bytes(signals)
            )
            factors = np.repeat(np.frombuffer(self.signals, np.uint8) / np.float32(255), blocks)
            difference.view(-1, BLOCK).mul_(torch.from_numpy(factors[:, None]))
        else:
            difference = other.sub_(own)
        return _without_gaps(difference, self._lengths)

    def checksum(self) -> int:
        return self._reference.checksum(self.chunk) if self._reference else 0

    def reset_reference(self) -> None:
        """Start again from zero. Both ranks do this when their checksums differ."""
        if self._reference:
            self._reference.write(self.chunk, self._reference.read(self.chunk).zero_())

    def _decode(self, data: bytes | memoryview) -> torch.Tensor:
        if self.encoding.bits:
            return dequantize(data, self.chunk.length, self.encoding.bits, self._seed)
        values = torch.frombuffer(bytearray(data), dtype=self.encoding.dtype)
        return values.to(torch.promote_types(self.encoding.dtype, torch.float32))


def in_blocks(values: torch.Tensor, lengths: list[int]) -> torch.Tensor:
    """Fill up each tensor's last block by repeating its elements. Zeros would make the block's scale too small."""
    if not any(length % BLOCK for length in lengths):
        return values
    array, start = values.numpy(), 0
    parts: list[np.ndarray] = []
    for length in lengths:
        stop, rest = start + length, length % BLOCK
        parts += (
            [array[start:stop], np.resize(array[stop - rest : stop], BLOCK - rest)] if rest else [array[start:stop]]
        )
        start = stop
    return torch.from_numpy(np.concatenate(parts))


def _without_gaps(values: torch.Tensor, lengths: list[int]) -> torch.Tensor:
    if not any(length % BLOCK for length in lengths):
        return values
    array, starts = values.numpy(), itertools.accumulate(map(whole_blocks, lengths), initial=0)
    return torch.from_numpy(np.concatenate([array[start : start + length] for start, length in zip(starts, lengths)]))


def _signals(total: torch.Tensor, difference: torch.Tensor, blocks: list[int], bits: int) -> bytes:
    def squared_norms(values: torch.Tensor) -> np.ndarray:
        norms = torch.linalg.vector_norm(values.view(-1, BLOCK), dim=1).double().square_().numpy()
        return np.add.reduceat(norms, np.cumsum([0, *blocks[:-1]]))

    distance = squared_norms(difference)
    noise = RELATIVE_ERROR[bits] * (distance + squared_norms(total)) / 2
    return np.rint(255 * np.fmax(0, distance - noise) / np.fmax(distance, 1e-300)).astype(np.uint8).tobytes()


def available_weight(held: list[float], neighbours: int) -> float:
    """Return the weight for a new exchange, given the weights that the rank's other links hold on the same elements.

    Each exchange moves ``z`` by a difference that was measured a while ago, so weights that add up to more than 1
    would overshoot. Every link keeps a small weight for itself, so that stalled links cannot shut it out.
    """
    reserved = MOST_WEIGHT / neighbours
    idle = max(0, neighbours - 1 - len(held))
    return max(0.0, min(MOST_WEIGHT, 1 - idle * reserved - sum(max(weight, reserved) for weight in held)))


class Gains:
    """With tracking, how much one exchange changes the drift estimate of each parameter in its chunk.

    Args:
        generation: the generation of this rank's drift estimate.
        lengths: the number of elements that each parameter has in the chunk.
        limits: for each parameter, the largest gain and the largest change of an element that this rank accepts.
        gamma: the largest ``gamma`` of ``offset.py`` that this rank accepts, and in the end the agreed one.
    """

    def __init__(self, generation: int, lengths: list[int], limits: list[tuple[float, float]], gamma: float) -> None:
        self.generation, self.lengths, self.gamma = generation, lengths, gamma
        self._limits = np.minimum(limits, np.finfo(np.float32).max).astype("<f4")
        self.agreed: list[float] = []

    def offer(self) -> bytes:
        return self._limits.tobytes() + np.array(self.gamma, "<f4").tobytes()

    def choose(self, offer: bytes | memoryview, difference: torch.Tensor, weight: float) -> bytes:
        """At the answering rank, settle the gains for the correction ``weight * difference``, and return them."""
        numbers = np.frombuffer(offer, "<f4")
        theirs, gamma = numbers[:-1].reshape(-1, 2), min(self.gamma, numbers[-1])
        norms = torch.stack(torch._foreach_norm(difference.split(self.lengths))).double().numpy()
        corrections = weight * norms / np.sqrt(np.maximum(self.lengths, 1))
        # A rank near its own optimum has tiny gradients, so the larger of the two ranks' limits counts.
        capped = np.maximum(self._limits[:, 1], theirs[:, 1]) / np.maximum(corrections, 1e-200)
        gains = np.minimum(np.minimum(self._limits[:, 0], theirs[:, 0]), capped)
        chosen = np.append(gains, gamma).astype("<f4").tobytes()
        self.accept(chosen)
        return chosen

    def accept(self, chosen: bytes | memoryview) -> None:
        *self.agreed, self.gamma = np.frombuffer(chosen, "<f4").tolist() or [0.0]
