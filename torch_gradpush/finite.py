"""Stopping a non-finite update before it is sent."""

from typing import Any

import torch

from .agreement import parameter_name
from .backends import Backend
from .bundle import Bundle

_ADVICE = "Lower the lr, clip the gradients or check this rank's data; for float16 gradients use a GradScaler"


def in_range(bundle: Bundle) -> bool:
    """Whether the values are finite, and will still be on the wire."""
    return _within(bundle.push_sum.values, bundle.push_sum.wire)


def check_values(bundle: Bundle, groups: list[dict[str, Any]], backend: Backend, step: int) -> None:
    if in_range(bundle):
        return
    wire = bundle.push_sum.wire
    channels = [bundle.split(flat) for flat in bundle.push_sum.values.split(bundle.width, dim=1)]
    param, values = next((p, v) for views in channels for p, v in zip(bundle.params, views) if not _within(v, wire))
    if not values.isfinite().all():
        raise FloatingPointError(
            f"the update of {_where(param, values, groups, backend, step)} is not finite. It was not sent. {_ADVICE}"
        )
    raise FloatingPointError(
        f"{_where(param, values, groups, backend, step)} has reached {values.abs().max():.3g}, more than "
        f"{wire} can carry. It was not sent. Lower the lr, or use torch.bfloat16, which has float32's range"
    )


def check_gradients(groups: list[dict[str, Any]], backend: Backend, step: int) -> None:
    params = [param for group in groups for param in group["params"] if param.grad is not None and param.numel()]
    gradients = [param.grad._values() if param.grad.is_sparse else param.grad for param in params]
    if not params or torch.stack([n.to(params[0].device) for n in torch._foreach_norm(gradients)]).isfinite().all():
        return
    for param, gradient in zip(params, gradients):
        if not gradient.isfinite().all():  # a norm can overflow by itself
            where = _where(param, param.grad.to_dense(), groups, backend, step)
            raise FloatingPointError(f"the gradient of {where} is not finite. It was not applied or sent. {_ADVICE}")


def _within(values: torch.Tensor, dtype: torch.dtype) -> bool:
    if not values.numel():
        return True
    low, high = torch.aminmax(torch.view_as_real(values) if values.is_complex() else values)
    return -torch.finfo(dtype).max <= low.item() and high.item() <= torch.finfo(dtype).max


def _where(param: torch.Tensor, values: torch.Tensor, groups: list[dict[str, Any]], backend: Backend, step: int) -> str:
    group, position = next((i, j) for i, g in enumerate(groups) for j, p in enumerate(g["params"]) if p is param)
    owner = f"rank {backend.name}"
    if len(backend.names) == 1 and backend.size > 1:
        owner = f"node {int(values.abs().nan_to_num(float('inf')).reshape(backend.size, -1).amax(1).argmax())}"
    return f"{parameter_name(groups, group, position)} (shape {tuple(param.shape)}) on {owner} at step {step}"
