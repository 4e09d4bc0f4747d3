"""The quantizer of the asynchronous mode: a cheaper form of the one in ``quantizer.py``, for flat tensors on the CPU.

An exchange quantizes once and dequantizes twice, on cores that training needs too. So this quantizer rotates groups of
16 elements, which takes one matrix product, and it takes each block's scale from its norm without fitting it. The
synchronous modes keep ``quantizer.py``, because their results depend on its every bit.

Dequantizing is exact on any hardware and at any matmul precision, as the product only adds small integers.
"""

import functools

import numpy as np
import torch

from .quantizer import BLOCK, SPACING, hadamard, levels_of_bytes, random_signs

RELATIVE_ERROR = {2: 0.135, 4: 0.0117, 8: 0.0001}
"""For Gaussian values, the squared error as a fraction of the squared norm of the dequantized values."""
_GROUP = 16
_ROTATIONS = 251
_TINY = np.float32(1e-18)
"""A block with a smaller norm has lost its squares to underflow, so it is scaled as if it had this norm."""


@np.errstate(all="ignore")
def quantize(values: torch.Tensor, bits: int, seed: int) -> bytes:
    """Return each block's norm as a bfloat16, followed by the packed codes. ``values`` may be overwritten."""
    if padding := -len(values) % BLOCK:
        values = torch.nn.functional.pad(values, (0, padding))
    blocks = values.float().view(-1, BLOCK)
    norms = np.sqrt(np.einsum("ij,ij->i", blocks.numpy(), blocks.numpy()))
    stored = ((norms.view(np.uint32) + 0x8000) >> 16).astype("<u2")
    factors = (BLOCK / _GROUP) ** 0.5 / SPACING[bits] / np.maximum(_from_bfloat16(stored), _TINY)
    rotated = blocks.mul_(torch.from_numpy(factors[:, None])).view(-1, _GROUP) @ _rotation(seed % _ROTATIONS)
    codes = rotated.add_(2 ** (bits - 1)).clamp_(0, 2**bits - 1).numpy().astype(np.uint8)
    # One multiplication gathers the codes in a word's bytes into its top byte.
    count = 8 // bits
    words = codes.view(f"<u{count}")
    words *= sum(1 << (8 * (count - 1 - index) + bits * index) for index in range(count))
    words >>= 8 * (count - 1)
    return stored.tobytes() + words.astype(np.uint8).tobytes()


def dequantize(data: bytes | memoryview, length: int, bits: int, seed: int) -> torch.Tensor:
    """Return the ``length`` float32 elements that the result of ``quantize`` stands for."""
    blocks = -(-length // BLOCK)
    scales = _from_bfloat16(np.frombuffer(data, "<u2", blocks)) * np.float32(
        SPACING[bits] / 2 / (BLOCK * _GROUP) ** 0.5
    )
    levels = levels_of_bytes(bits).numpy().take(np.frombuffer(data, np.uint8, offset=2 * blocks), mode="clip")
    values = torch.from_numpy(levels.view(np.float32).reshape(-1, _GROUP)) @ _rotation(seed % _ROTATIONS).T
    return values.view(-1, BLOCK).mul_(torch.from_numpy(scales[:, None])).view(-1)[:length]


@functools.cache
def _rotation(index: int) -> torch.Tensor:
    """Return a Hadamard matrix with random signs on its rows. Its transpose is its inverse but for a factor of 16."""
    return random_signs(f"rotation {index}", _GROUP)[:, None] * hadamard(_GROUP)


def _from_bfloat16(bits: np.ndarray) -> np.ndarray:
    return (bits.astype(np.uint32) << 16).view(np.float32)
