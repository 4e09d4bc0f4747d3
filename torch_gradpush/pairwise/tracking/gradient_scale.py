"""Measuring, on a few elements of each parameter, how large its gradients are and how far they move it."""

import itertools
import math
from typing import Any

import numpy as np
import torch

from ..device import Device
from ..layout import local

_SAMPLE_SIZE = 256
_SMOOTHING = 0.25
_MOMENTUM_FACTOR = 5.0
"""Under the usual momentum of 0.9, a lasting change of the gradient moves a parameter this much further than noise."""


class GradientScales:
    """The running statistics of parameters of these ``sizes``, by position."""

    def __init__(self, sizes: list[int], device: Device) -> None:
        self._strides, self._device = [*map(_stride, sizes)], device
        self._lengths = -(-np.array(sizes) // self._strides)
        self._previous = [np.zeros((2, length)) for length in self._lengths]
        self._gradient_squares, self._changes = np.zeros(len(sizes)), np.zeros((2, len(sizes)))

    @torch.no_grad()
    def sample(self, positions: list[int], tensors: list[Any]) -> torch.Tensor:
        """Return a copy of some elements of the ``tensors``, which are shaped like the parameters at ``positions``."""
        device = self._device
        views = [local(tensor).flatten()[:: self._strides[at]].real for at, tensor in zip(positions, tensors)]
        return torch.cat([view.to(device.device) for view in views]).to(device.dtype) if views else torch.empty(0)

    @np.errstate(all="ignore")
    def note_step(
        self, positions: list[int], stepsizes: np.ndarray, loss_scale: float, samples: list[torch.Tensor]
    ) -> None:
        """Take in one step's samples of the gradients, the corrected ones, and the parameters before and after."""
        gradient, corrected, before, after = (sample.double().numpy() for sample in samples)
        lengths = self._lengths[positions]
        starts = lengths.cumsum() - lengths
        current = np.stack([corrected / loss_scale, (after - before) / stepsizes.repeat(lengths)])
        # Changes are compared and not the values, because weight decay adds an offset to every update.
        changes = current - np.concatenate([self._previous[position] for position in positions], 1)
        means = np.add.reduceat(np.square([gradient / loss_scale, current[0], *changes]), starts, 1) / lengths
        is_finite = np.isfinite(means).all(0)
        for position, values in itertools.compress(zip(positions, np.split(current, starts[1:], 1)), is_finite):
            self._previous[position] = values
        squares, changes = self._gradient_squares[positions], self._changes[:, positions]
        self._gradient_squares[positions] = np.where(is_finite, _smoothed(squares, means[:2].max(0)), squares)
        self._changes[:, positions] = np.where(is_finite & means[2:].all(0), _smoothed(changes, means[2:]), changes)

    def typical_gradient(self, position: int) -> float:
        """Return the root mean square of the gradient's elements."""
        return math.sqrt(self._gradient_squares[position])

    def gradient_per_update(self, position: int) -> float:
        """Return the lasting gradient that makes the optimizer move the parameter by one stepsize, or 0 if unknown."""
        input_change, update_change = self._changes[:, position].tolist()
        return math.sqrt(input_change / update_change) / _MOMENTUM_FACTOR if update_change else 0.0


def _stride(size: int) -> int:
    """A stride that has no factor in common with the size spreads the sample over a matrix's rows and columns."""
    return next(stride for stride in itertools.count(max(1, size // _SAMPLE_SIZE)) if math.gcd(stride, size) == 1)


def _smoothed(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return old + _SMOOTHING * (new - old)
