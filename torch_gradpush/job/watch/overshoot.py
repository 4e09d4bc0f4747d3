"""Warning of a stepsize that is plainly too long, which in logistic regression makes nothing overflow."""

import sys
import warnings

import torch

_WINDOW = 64
_MOST_TENSORS, _MOST_ELEMENTS = 16, 1 << 14
_CORRELATION = -0.3
"""On a noisy quadratic, a gradient's correlation with the one before is -alpha L / 2, and the step diverges at -1."""
_GROWTH = 1.25
"""A fit that oscillates but improves has smaller gradients than it began with."""


class OvershootWatch:
    """Looks, in ever rarer windows of steps, for gradients that undo each other and have grown since the first."""

    def __init__(self) -> None:
        self._steps, self._window_start = 0, 16
        self._first: torch.Tensor | None = None
        self._window: _Window | None = None

    @torch.no_grad()
    def note_step(self, params: list[torch.Tensor]) -> None:
        self._steps += 1
        if self._first is not None and self._steps < self._window_start:
            return
        if (sample := _sample(params)) is None:
            return
        if self._first is None or (self._first.shape, self._first.device) != (sample.shape, sample.device):
            self._first, self._window, self._window_start = sample, None, max(self._window_start, 2 * self._steps)
            return
        self._window = window = self._window or _Window(sample)
        window.add(sample)
        if window.count < _WINDOW:
            return
        self._window, self._window_start = None, 4 * self._steps
        growth = (window.squares / window.count / self._first.square().sum()).sqrt()
        if window.correlation() < _CORRELATION and growth > _GROWTH:
            self._window_start = sys.maxsize
            warnings.warn(
                f"the stepsize is too long: each step undoes the one before, and the gradients are {growth:.1f} times "
                "as large as at the start. Standardize the features, or lower the lr",
                stacklevel=1,
            )


class _Window:
    """Running sums of consecutive samples."""

    def __init__(self, first: torch.Tensor) -> None:
        self.count, self._last, self._total = 0, first, torch.zeros_like(first)
        self.squares, self._squared_changes = first.new_zeros(2)

    def add(self, sample: torch.Tensor) -> None:
        self._squared_changes += (sample - self._last).square().sum()
        self.squares += sample.square().sum()
        self._total += sample
        self.count, self._last = self.count + 1, sample

    def correlation(self) -> torch.Tensor:
        """Return that of a sample with the next, about their mean. On non-IID data the mean would hide the rest."""
        return 1 - self._squared_changes / (2 * (self.squares - self._total.square().sum() / self.count))


def _sample(params: list[torch.Tensor]) -> torch.Tensor | None:
    chosen = params[:: 1 + len(params) // _MOST_TENSORS]
    gradients = [param.grad for param in chosen if param.grad is not None and param.grad.layout == torch.strided]
    if not gradients:
        return None
    stride = 1 + sum(gradient.numel() for gradient in gradients) // _MOST_ELEMENTS
    device = gradients[0].device
    return torch.cat([gradient.flatten()[::stride].real.to(device, torch.float64) for gradient in gradients])
