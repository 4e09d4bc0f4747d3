"""The quantizer of the asynchronous mode: a cheaper form of the one in ``quantizer.py``, for a matrix of blocks.

An exchange quantizes once and dequantizes twice, on cores or a device that training needs too. So this quantizer
rotates groups of 16 elements, which takes one matrix product, and it takes each block's scale from its norm without
fitting it. The synchronous modes keep ``quantizer.py``, because their results depend on its every bit.

Dequantizing never rounds: it adds small integers, and multiplies the sums by a bfloat16. So it gives the same bits on
any hardware and at any matmul precision. Autocast leaves the products alone, because they have an ``out``.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .quantizer import BLOCK, SPACING, hadamard, levels_of_bytes, quantized_bytes, random_signs

RELATIVE_ERROR = {2: 0.135, 4: 0.0117, 8: 0.0001}
"""For Gaussian values, the squared error as a fraction of the squared norm of the dequantized values."""
_GROUP = 16
_ROTATIONS = 251
_TINY = 1e-20
"""A block with a smaller scale has lost its squares to underflow, so it is divided by this instead."""
_WORDS = {2: (torch.int32, 0x01041040), 4: (torch.int16, 0x0110)}
"""Multiplying a word of codes, one in each byte, by this number gathers them in its top byte."""


class Rotation(NamedTuple):
    """A group is multiplied by random signs and a Hadamard matrix. The transpose undoes that, but for a factor."""

    matrix: Tensor
    signs: Tensor | None = None
    """A row for each block. If all blocks have the same signs, those are part of the ``matrix``, which saves a pass."""


def signs_of(seed: int) -> np.ndarray:
    return _all_signs()[seed % _ROTATIONS]


def rotation_of(seed: int | None, device: torch.device) -> Rotation:
    """Return the rotation of blocks that all have this ``seed``, or else one that lacks their ``signs``."""
    return Rotation(_matrices(device)[-1 if seed is None else seed % _ROTATIONS])


def quantize(blocks: Tensor, bits: int, rotation: Rotation) -> Tensor:
    """Return a row of bytes for each of the float32 ``blocks``, which are overwritten: its codes, then its scale."""
    norms = torch.linalg.vector_norm(blocks, dim=1, keepdim=True)
    scales = norms.mul_(SPACING[bits] / 2 / (BLOCK * _GROUP) ** 0.5).bfloat16()
    _scale(blocks, scales.float().clamp_(min=_TINY).mul_(2 * _GROUP).reciprocal_(), rotation.signs)
    rotated = _times(blocks, rotation.matrix, torch.empty_like(blocks))
    # Casting through int16 is several times faster than the direct cast from float.
    codes = rotated.add_(2 ** (bits - 1)).short().clamp_(0, 2**bits - 1).byte()
    if bits in _WORDS:
        dtype, factor = _WORDS[bits]
        codes = codes.view(dtype).mul_(factor).bitwise_right_shift_(8 * (dtype.itemsize - 1)).byte()
    return torch.cat([codes, scales.view(torch.uint8)], 1)


def dequantize(data: Tensor, bits: int, rotation: Rotation, out: Tensor) -> Tensor:
    """Fill ``out`` with the float32 blocks that the result of ``quantize`` stands for, and return it."""
    codes, scales = data.split_with_sizes([data.shape[1] - 2, 2], 1)
    levels = _levels(data.device, bits).index_select(0, codes.int().view(-1)).view(torch.float32)
    return _scale(_times(levels, rotation.matrix.T, out), scales.view(torch.bfloat16), rotation.signs)


def largest_scale(data: bytes | memoryview, bits: int) -> float:
    """Return the largest magnitude of a scale in these rows of bytes, or NaN if there is one."""
    words = np.frombuffer(data, "<u2").reshape(-1, quantized_bytes(BLOCK, bits) // 2)[:, -1]
    return float(np.uint32(int((words & 0x7FFF).max()) << 16).view(np.float32))


def _times(blocks: Tensor, matrix: Tensor, out: Tensor) -> Tensor:
    torch.mm(blocks.view(-1, _GROUP), matrix, out=out.view(-1, _GROUP))
    return out


def _scale(blocks: Tensor, factors: Tensor, signs: Tensor | None) -> Tensor:
    if signs is None:
        return blocks.mul_(factors.float())
    blocks.view(-1, BLOCK // _GROUP, _GROUP).mul_((signs[: blocks.shape[0]] * factors).unsqueeze(1))
    return blocks


@functools.cache
@torch.inference_mode(False)
def _levels(device: torch.device, bits: int) -> Tensor:
    return levels_of_bytes(bits).to(device, non_blocking=True)


@functools.cache
@torch.inference_mode(False)
def _matrices(device: torch.device) -> tuple[Tensor, ...]:
    signs = torch.from_numpy(np.vstack([_all_signs(), np.ones(_GROUP, np.float32)]))
    return (signs[:, :, None] * hadamard(_GROUP)).to(device, non_blocking=True).unbind()


@functools.cache
def _all_signs() -> np.ndarray:
    return random_signs("rotations", _ROTATIONS * _GROUP).numpy().reshape(-1, _GROUP)
