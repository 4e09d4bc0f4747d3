"""The paper's local step and its stepsize, which both engines use."""

from typing import Any

import torch


def stepsize(lr: float, lr_decay: float | None, strong_convexity: float, step: int) -> float:
    """Return ``alpha(k) = lr / (1 + lr_decay (k - 1))`` for step ``k = 1, 2, ...``.

    The paper's theorem wants ``p / k`` with ``p mu >= 4``. Bare ``4 / (mu k)`` starts far too high for a small ``mu``,
    so the default ``lr_decay = lr mu / 4`` gives that same tail, ``(4 / mu) / (k + k0)``, starting at ``lr``.
    """
    decay = lr * strong_convexity / 4 if lr_decay is None else lr_decay
    return lr / (1 + decay * (step - 1))


def step_tensor(z: torch.Tensor, gradient: torch.Tensor | None, decay: float, scale: Any, out: torch.Tensor) -> None:
    """Compute ``out = z + scale (gradient + decay z)`` without first copying ``z``."""
    if gradient is None:
        out.copy_(z)
        return
    if gradient.layout != torch.strided:
        gradient = out.zero_().add_(gradient.to(out.dtype))
    if decay:
        gradient = torch.add(gradient, z, alpha=decay, out=out)
    torch.add(z, gradient, alpha=scale, out=out)


def average_weight(steps_before: int, steps: int) -> float:
    """Return the weight in ``z_hat`` of so many more ``steps`` at one ``z``. Each step weighs as its number."""
    after = steps_before + steps
    return steps * (steps_before + after + 1) / (after * (after + 1))
