"""The paper's local step and its stepsize, which both engines use."""

from typing import Any

import torch


def stepsize(lr: float, lr_decay: float, step: int) -> float:
    """Return ``alpha(k) = lr / (1 + lr_decay (k - 1))`` for step ``k = 1, 2, ...``."""
    return lr / (1 + lr_decay * (step - 1))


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
