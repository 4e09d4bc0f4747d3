"""Telling whether values can be sent, and the errors for those that cannot."""

import torch

ADVICE = "Lower the lr, clip the gradients or check this rank's data; for float16 gradients use a GradScaler"


def largest_magnitude(values: torch.Tensor) -> float:
    """Return the largest magnitude of a real element, or NaN if there is one."""
    if not values.numel():
        return 0.0
    low, high = torch.aminmax(torch.view_as_real(values) if values.is_complex() else values)
    return max(-low.item(), high.item())


def within(values: torch.Tensor, limit: float) -> bool:
    return largest_magnitude(values) <= limit


def update_error(where: str, values: torch.Tensor, wire: object) -> FloatingPointError:
    """Return the error for a parameter's new ``values``, which are not finite or too large for the ``wire``."""
    if not values.isfinite().all():
        return FloatingPointError(f"the update of {where} is not finite. It was not sent. {ADVICE}")
    return FloatingPointError(
        f"{where} has reached {values.abs().max():.3g}, more than {wire} can carry. It was not sent. Lower the lr, or "
        "send torch.bfloat16, which has float32's range"
    )


def gradient_error(where: str) -> FloatingPointError:
    return FloatingPointError(f"the gradient of {where} is not finite. It was not applied or sent. {ADVICE}")


def gradients_of(params: list[torch.Tensor]) -> dict[torch.Tensor, torch.Tensor]:
    """Return the elements of each gradient that there is. A sparse gradient gives its stored values."""
    gradients = {param: param.grad for param in params if param.grad is not None}
    elements = {param: gradient._values() if gradient.is_sparse else gradient for param, gradient in gradients.items()}
    return {param: values for param, values in elements.items() if values.numel()}
