"""Measuring, on a few elements of each parameter, how large its gradients are and how far they move it."""

import math

import numpy as np
import torch

from ..layout import local

_SAMPLE_SIZE = 256
_PRIME = 2_654_435_761
"""Multiples of a large prime spread the sample over all of a matrix's rows and columns."""
_SMOOTHING = 0.25
_MOMENTUM_FACTOR = 5.0
"""Under the usual momentum of 0.9, a lasting change of the gradient moves a parameter this much further than noise."""


class GradientScale:
    """The running statistics of one parameter."""

    def __init__(self, param: torch.Tensor) -> None:
        count = param.numel()
        self._positions = torch.arange(min(count, _SAMPLE_SIZE), device=param.device) * _PRIME % max(1, count)
        self._previous = np.zeros((2, len(self._positions)))
        self._gradient_square = self._input_change = self._update_change = 0.0

    def sample(self, tensor: torch.Tensor) -> torch.Tensor:
        return local(tensor).detach().take(self._positions).real

    def note_step(self, stepsize: float, loss_scale: float, samples: torch.Tensor) -> None:
        """Take in one step's samples of the gradient, the corrected gradient, and the parameter before and after."""
        gradient, corrected, before, after = samples.double().numpy().reshape(4, -1)
        gradient, corrected, update = gradient / loss_scale, corrected / loss_scale, (after - before) / stepsize
        if not np.isfinite([gradient, corrected, update]).all():
            return
        square = max(np.square(gradient).mean(), np.square(corrected).mean())
        self._gradient_square += _SMOOTHING * (square - self._gradient_square)
        # Changes are compared and not the values, because weight decay adds an offset to every update.
        current = np.stack([corrected, update])
        input_change, update_change = np.square(current - self._previous).mean(1)
        self._previous = current
        if input_change and update_change:
            self._input_change += _SMOOTHING * (input_change - self._input_change)
            self._update_change += _SMOOTHING * (update_change - self._update_change)

    @property
    def typical_gradient(self) -> float:
        """The root mean square of the gradient's elements."""
        return math.sqrt(self._gradient_square)

    @property
    def gradient_per_update(self) -> float:
        """The lasting gradient that makes the optimizer move the parameter by one stepsize, or 0 while unknown."""
        return math.sqrt(self._input_change / self._update_change) / _MOMENTUM_FACTOR if self._update_change else 0.0
