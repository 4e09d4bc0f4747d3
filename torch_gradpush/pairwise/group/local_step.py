"""The local step of ``GradientPush`` with ``period="auto"``, and the check that it is finite."""

import math
from collections import deque
from collections.abc import Callable

import torch

from ...job.state.groups import Group
from ...numerics.descent import step_tensor
from ...numerics.finite import ADVICE, gradient_error, gradients_of, update_error, within
from ..parameters.local import LocalParameters


class UnscaledStep:
    """Takes the paper's step, or has ``step_base`` take one. The weight ``y`` is 1, so the update needs no scaling.

    On the CPU, a step that is not finite raises and changes nothing. The host must not wait for a device, so there the
    device itself leaves out the update, or zeroes the gradients, and a later step raises.
    """

    def __init__(self, step_base: Callable[[], None] | None) -> None:
        self._step_base = step_base
        self._late_errors: deque[FloatingPointError] = deque()

    @torch.no_grad()
    def take(
        self,
        parameters: LocalParameters,
        groups: list[Group],
        stepsizes: dict[torch.Tensor, float],
        where: Callable[[torch.Tensor], str],
    ) -> None:
        if self._step_base:
            gradients = gradients_of(parameters.params)
            is_bad = self._check(parameters, gradients, lambda param: gradient_error(where(param)), where)
            if is_bad is not None:
                for gradient in gradients.values():
                    gradient.masked_fill_(is_bad.to(gradient.device, non_blocking=True), 0)
            self._step_base()
            return
        decays = {param: float(group["weight_decay"]) for group in groups for param in group["params"]}
        positions, updated = {}, {}
        for position, param in enumerate(parameters.params):
            if param.grad is not None and param.numel():
                positions[param], z = position, parameters.exact(position)
                updated[param] = torch.empty_like(z)
                step_tensor(z, param.grad, decays[param], -stepsizes[param], out=updated[param])
        is_bad = self._check(parameters, updated, lambda p: update_error(where(p), updated[p], p.dtype), where)
        for param, z in updated.items():
            if is_bad is not None:
                z = torch.where(is_bad.to(z.device, non_blocking=True), parameters.exact(positions[param]), z)
            parameters.assign(positions[param], z)

    def raise_late_error(self) -> None:
        if self._late_errors:
            raise self._late_errors.popleft()

    def _check(
        self,
        parameters: LocalParameters,
        tensors: dict[torch.Tensor, torch.Tensor],
        error: Callable[[torch.Tensor], FloatingPointError],
        where: Callable[[torch.Tensor], str],
    ) -> torch.Tensor | None:
        """Raise the ``error`` of a tensor that its parameter's dtype cannot hold. On a device, return a flag."""
        params, limits = list(tensors), [torch.finfo(param.dtype).max for param in tensors]
        if all(param.is_cpu for param in params):
            # The 2-norm is the quickest bound, but it can overflow although every element is in range.
            norms = torch.stack(torch._foreach_norm([*tensors.values()])).tolist() if params else []
            for param, norm, limit in zip(params, norms, limits):
                if not norm <= limit and not within(tensors[param], limit):
                    raise error(param)
            return None
        device = next(param.device for param in params if not param.is_cpu)
        largest = torch._foreach_norm([*tensors.values()], math.inf)
        rounded = [norm.to(param.dtype.to_real()).to(device, non_blocking=True) for norm, param in zip(largest, params)]
        flags = torch.stack(rounded).isfinite().logical_not_()

        def note_flags(read: torch.Tensor) -> None:
            for index in read.nonzero()[:1]:
                message = f"the update of {where(params[index])} is not finite. It was left out, and not sent. {ADVICE}"
                self._late_errors.append(FloatingPointError(message))

        parameters.staging.fetch([flags.to(parameters.dtype)], note_flags)
        return flags.any()
