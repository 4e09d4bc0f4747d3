"""The quantizer of the synchronous modes, which rounds elements to a few bits each in blocks of 128.

A block is multiplied by random signs and a Hadamard matrix, which makes any block look Gaussian. It is then rounded to
evenly spaced levels, and sent with the one scale that fits those levels best. The signs must be fresh in each round:
with a fixed rotation, the same error returns again and again and can grow.

Decoding is exact, whatever the hardware and the matmul precision, because it only adds small integers and multiplies
them by a bfloat16 scale. So both ends of a link get the same result to the bit.
"""

import functools
import hashlib

import numpy as np
import torch

from ..backends.buffers import slice_size

BLOCK = 128
LIMIT = 1e17
"""The largest value that can be quantized, as a block's sum of squares must fit in float32."""
SPACING = {2: 0.996, 4: 0.335, 8: 0.0308}
"""The distance between levels that rounds a standard Gaussian best."""


def quantized_bytes(width: int, bits: int) -> int:
    """Return the size of ``width`` quantized elements. Each block also takes two bytes for its scale."""
    return -(-width // BLOCK) * (BLOCK * bits // 8 + 2)


def random_signs(seed: str, count: int) -> torch.Tensor:
    """Return ``count`` signs. They come from a hash, so that they are the same in every version of every library."""
    bits = np.unpackbits(np.frombuffer(hashlib.shake_128(seed.encode()).digest(count // 8), np.uint8))
    return torch.from_numpy(bits.astype(np.float32) * 2 - 1)


class Quantizer:
    """Turns rows of ``width`` elements into rows of ``bytes`` bytes, and back. Its constants stay on ``device``.

    Quantizing takes many passes, so it works in slices. On the CPU those stay in the cache, and on a device they bound
    the memory.
    """

    def __init__(self, bits: int, width: int, device: torch.device) -> None:
        self.bits, self.width, self.bytes = bits, width, quantized_bytes(width, bits)
        self._levels = levels_of_bytes(bits).to(device, non_blocking=True)
        self._left = hadamard(8).to(device, non_blocking=True)
        self._right = hadamard(16).to(device, non_blocking=True)
        size = slice_size(device)
        self._slices = [slice(start, min(start + size, width)) for start in range(0, width, size)]

    def signs(self, seed: str) -> torch.Tensor:
        return random_signs(seed, BLOCK).to(self._levels.device, non_blocking=True)

    def encode(self, values: torch.Tensor, signs: torch.Tensor, minus: torch.Tensor | None = None) -> torch.Tensor:
        """Return ``values - minus``, quantized."""
        parts = []
        for columns in self._slices:
            part = values[:, columns] if minus is None else values[:, columns] - minus[:, columns]
            parts.append(self._encode_slice(part, signs))
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def decode(
        self, data: torch.Tensor, signs: torch.Tensor, dtype: torch.dtype, plus: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Return a new tensor that holds ``plus`` added to the values that the result of ``encode`` stands for."""
        result = data.new_empty(len(data), self.width, dtype=dtype)
        for columns in self._slices:
            codes = data[:, quantized_bytes(columns.start, self.bits) : quantized_bytes(columns.stop, self.bits)]
            part = self._decode_slice(codes, signs)[:, : columns.stop - columns.start]
            if plus is None:
                result[:, columns].copy_(part)
            else:
                torch.add(plus[:, columns], part, out=result[:, columns])
        return result

    def distances(self, values: torch.Tensor, origin: torch.Tensor) -> torch.Tensor:
        """Return, for each row, the norms of ``values - origin`` and of ``origin``."""
        norm = functools.partial(torch.linalg.vector_norm, dim=-1)
        norms = []
        for columns in self._slices:
            part = origin[:, columns].to(values.dtype)
            norms.append(torch.stack([norm(values[:, columns] - part), norm(part)], dim=1))
        return norms[0] if len(norms) == 1 else norm(torch.stack(norms, dim=2))

    def _encode_slice(self, values: torch.Tensor, signs: torch.Tensor) -> torch.Tensor:
        rows, bits, top = len(values), self.bits, 2**self.bits - 1
        if padding := -values.shape[1] % BLOCK:
            values = torch.nn.functional.pad(values, (0, padding))
        rotated = self._transform(values.reshape(-1, BLOCK).float() * signs)
        spacing = torch.linalg.vector_norm(rotated, dim=1, keepdim=True)
        spacing.mul_(SPACING[bits] / BLOCK**0.5).clamp_(min=1e-30)
        # Code c stands for the level 2 c - top, an odd integer.
        codes = (rotated * spacing.reciprocal_()).add_(top / 2).round_().clamp_(0, top)
        packed, *others = codes.view(len(codes), -1, 8 // bits).unbind(2)
        for index, code in enumerate(others, 1):
            packed = torch.add(packed, code, alpha=2 ** (bits * index))
        # Casting through int16 is several times faster than the direct cast from float.
        packed = packed.to(torch.int16).to(torch.uint8)
        levels = codes.mul_(2).sub_(top)
        scale = rotated.mul_(levels).sum(1, keepdim=True)
        scale.div_(levels.square_().sum(1, keepdim=True).mul_(BLOCK))
        return torch.cat([packed, scale.bfloat16().view(torch.uint8)], dim=1).view(rows, -1)

    def _decode_slice(self, data: torch.Tensor, signs: torch.Tensor) -> torch.Tensor:
        blocks = data.reshape(-1, BLOCK * self.bits // 8 + 2)
        scale = blocks[:, -2:].clone(memory_format=torch.contiguous_format).view(torch.bfloat16).float()
        levels = self._levels.index_select(0, blocks[:, :-2].int().view(-1)).view(torch.float32).view(-1, BLOCK)
        return self._transform(levels, is_wide=self.bits == 8).mul_(signs).mul_(scale).view(len(data), -1)

    def _transform(self, blocks: torch.Tensor, is_wide: bool = False) -> torch.Tensor:
        """Multiply each block in place by the Hadamard matrix of size 128, which is its own inverse but for a factor.

        The matrix is applied as the Kronecker product of two small ones, which is faster. Autocast leaves products with
        ``out`` alone.

        With a lowered matmul precision, torch may round a product's inputs to bfloat16, which holds integers of 8 bits.
        If the intermediate result ``is_wide``, it is therefore multiplied in two parts that both fit.
        """
        rows = blocks.view(-1, 16)
        half_done = torch.mm(rows, self._right, out=torch.empty_like(rows)).view(-1, 8, 16)
        left, result = self._left.expand(len(half_done), 8, 8), blocks.view(-1, 8, 16)
        if is_wide:
            high = half_done.bfloat16().float()
            torch.bmm(left, half_done.sub_(high), out=result)
            result.add_(torch.bmm(left, high, out=half_done))
        else:
            torch.bmm(left, half_done, out=result)
        return blocks


@functools.cache
@torch.inference_mode(False)  # The first caller may be in that mode, and later ones not.
def levels_of_bytes(bits: int) -> torch.Tensor:
    """Return a table of the float32 levels that each byte stands for.

    A byte's levels are viewed as one wide number, because that is quicker to look up.
    """
    top = 2**bits - 1
    codes = np.arange(256)[:, None] >> np.arange(0, 8, bits) & top
    return torch.from_numpy((2 * codes - top).astype(np.float32).view({2: "c16", 4: "c8", 8: "f4"}[bits]).ravel())


@functools.cache
@torch.inference_mode(False)
def hadamard(size: int) -> torch.Tensor:
    signs = [[(-1) ** (row & column).bit_count() for column in range(size)] for row in range(size)]
    return torch.from_numpy(np.array(signs, np.float32))
