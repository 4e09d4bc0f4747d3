"""The exchange of one chunk between two ranks, as docs/algorithm.md states it. Both hold the same reference ``r``:

    d_i = quantize(z_i - r),    d_j = quantize(z_j - r)
    z_i += w (d_j - d_i),       z_j += w (d_i - d_j),       r += (d_i + d_j) / 2

Both ranks compute the two terms from the same bytes, so the sum of ``z`` is conserved whatever the quantizer does.
Without quantization, and with 8 bits, there is no reference and ``r`` is zero.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from ..finite import within
from ..quantizer import LIMIT
from .chunk_quantizer import RELATIVE_ERROR, dequantize, quantize

MOST_WEIGHT = 0.5
"""With this weight, both ranks move to their mean."""


class Encoding(NamedTuple):
    """How chunks are sent: quantized to ``bits``, or else in ``dtype``. The references have that dtype too."""

    dtype: torch.dtype
    bits: int | None

    def __str__(self) -> str:
        return f"the {self.bits}-bit wire" if self.bits else str(self.dtype)

    @property
    def keeps_references(self) -> bool:
        return self.bits in (2, 4)

    def can_carry(self, values: torch.Tensor) -> bool:
        limit = min(torch.finfo(self.dtype).max, LIMIT if self.bits else math.inf)
        return bool(torch.linalg.vector_norm(values) <= limit) or within(values, limit)


class Pairing:
    """One rank's arithmetic for one exchange. All tensors are flat and on the CPU.

    Args:
        length: the number of elements in the chunk.
        encoding: how they are sent.
        seed: a number that both ranks know, and that differs from one exchange to the next.
        reference: the chunk's part of ``r``, which ``mix`` updates in place.
    """

    def __init__(self, length: int, encoding: Encoding, seed: int, reference: torch.Tensor | None) -> None:
        self.encoding, (self._dtype, self._bits) = encoding, encoding
        self._length, self._seed, self._reference = length, seed, reference
        self._own = b""

    def encode(self, z: torch.Tensor) -> bytes:
        """Return this rank's ``d`` as bytes. ``z`` is overwritten."""
        if self._reference is not None:
            z -= self._reference
        if self._bits:
            self._own = quantize(z, self._bits, self._seed)
        else:
            self._own = z.to(self._dtype).view(torch.uint8).numpy().tobytes()
        return self._own

    def mix(self, theirs: bytes | memoryview) -> tuple[torch.Tensor, float]:
        """Update the reference. Return the peer's ``d`` minus this rank's, and the fraction of it that is not noise.

        After a jump, such as a load, ``z - r`` is large and so is the quantizer's error. The fraction is then zero,
        so the first few exchanges only bring ``r`` up to date.
        """
        own, other = self._decode(self._own), self._decode(theirs)
        if self._reference is None or self._bits is None:
            return other.sub_(own), 1.0
        total, difference = other + own, other.sub_(own)
        self._reference.add_(total, alpha=0.5)
        distance = float(difference.dot(difference))
        noise = RELATIVE_ERROR[self._bits] * (distance + float(total.dot(total))) / 2
        if not math.isfinite(noise):  # The reference has overflowed its dtype.
            self.reset_reference()
        return difference, 1 - noise / distance if distance > noise else 0.0

    def checksum(self) -> int:
        """Return 16 bits that show whether the two ranks hold the same reference."""
        if self._reference is None:
            return 0
        return int(self._reference.view(torch.int16).sum(dtype=torch.int16))

    def reset_reference(self) -> None:
        """Start again from zero. Both ranks do this when their checksums differ."""
        if self._reference is not None:
            self._reference.zero_()

    def _decode(self, data: bytes | memoryview) -> torch.Tensor:
        if self._bits:
            return dequantize(data, self._length, self._bits, self._seed)
        values = torch.frombuffer(bytearray(data), dtype=self._dtype)
        return values.to(torch.promote_types(self._dtype, torch.float32))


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
    """

    def __init__(self, generation: int, lengths: list[int], limits: list[tuple[float, float]]) -> None:
        self.generation, self.lengths = generation, lengths
        self._limits = np.minimum(limits, np.finfo(np.float32).max).astype("<f4")
        self.agreed: list[float] = []

    def offer(self) -> bytes:
        return self._limits.tobytes()

    def choose(self, offer: bytes | memoryview, difference: torch.Tensor, weight: float) -> bytes:
        """At the answering rank, settle the gains for the correction ``weight * difference``, and return them."""
        theirs = np.frombuffer(offer, "<f4").reshape(-1, 2)
        norms = torch.stack(torch._foreach_norm(difference.split(self.lengths))).double().numpy()
        corrections = weight * norms / np.sqrt(np.maximum(self.lengths, 1))
        # A rank near its own optimum has tiny gradients, so the larger of the two ranks' limits counts.
        capped = np.maximum(self._limits[:, 1], theirs[:, 1]) / np.maximum(corrections, 1e-200)
        chosen = np.minimum(np.minimum(self._limits[:, 0], theirs[:, 0]), capped).astype("<f4").tobytes()
        self.accept(chosen)
        return chosen

    def accept(self, chosen: bytes | memoryview) -> None:
        self.agreed = np.frombuffer(chosen, "<f4").tolist()
