"""Warning of a stepsize that is plainly too long, which in logistic regression makes nothing overflow."""

import warnings

import torch

_WINDOW = 64
_MOST_ELEMENTS = 1 << 16
_CORRELATION = -0.3
"""On a noisy quadratic, a gradient's correlation with the one before is -alpha L / 2, and the step diverges at -1."""
_GROWTH = 1.25
"""A fit that oscillates but improves has smaller gradients than it began with."""


class OvershootWatch:
    """Looks, in ever rarer windows of steps, for gradients that undo each other and have grown since the first."""

    def __init__(self) -> None:
        self._steps, self._window_start = 0, 16
        self._first: torch.Tensor | None = None
        self._samples: list[torch.Tensor] = []

    @torch.no_grad()
    def note_step(self, params: list[torch.Tensor]) -> None:
        self._steps += 1
        if self._first is not None and self._steps < self._window_start:
            return
        if (sample := _sample(params)) is None:
            return
        if self._first is None or self._first.shape != sample.shape or self._first.device != sample.device:
            self._first, self._samples, self._window_start = sample, [], max(self._window_start, 2 * self._steps)
            return
        self._samples.append(sample)
        if len(self._samples) == _WINDOW:
            samples, self._samples, self._window_start = torch.stack(self._samples), [], 4 * self._steps
            self._judge(samples, self._first)

    def _judge(self, samples: torch.Tensor, first: torch.Tensor) -> None:
        # On non-IID data each rank's gradient has a lasting part, which would hide the rest.
        changing = samples - samples.mean(0)
        correlation = (changing[1:] * changing[:-1]).sum() / changing.square().sum()
        growth = (samples.square().mean() / first.square().mean()).sqrt()
        if correlation < _CORRELATION and growth > _GROWTH:
            self._window_start = 1 << 62
            warnings.warn(
                f"the stepsize is too long: each step undoes the one before, and the gradients are {growth:.1f} times "
                "as large as at the start. Standardize the features, or lower the lr",
                stacklevel=1,
            )


def _sample(params: list[torch.Tensor]) -> torch.Tensor | None:
    gradients = [param.grad for param in params if param.grad is not None and param.grad.layout == torch.strided]
    if not gradients:
        return None
    stride = 1 + sum(gradient.numel() for gradient in gradients) // _MOST_ELEMENTS
    return torch.cat(
        [gradient.flatten()[::stride].real.to(gradients[0].device, torch.float32) for gradient in gradients]
    )
