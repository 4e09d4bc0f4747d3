"""The local step of ``GradientPush`` with ``period="auto"``, and the check that it is finite."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ...job.state.groups import Group
from ...numerics.finite import ADVICE, gradient_error, gradients_of, update_error, within
from ..layout import as_real, batches, grouped
from ..parameters.local import LocalParameters
from ..parameters.tensors import for_each

_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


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
                _zero_if(is_bad, [*gradients.values()])
            self._step_base()
            return
        params, sizes = parameters.params, parameters.layout.sizes
        decays = {param: float(group["weight_decay"]) for group in groups for param in group["params"]}
        stepping = {param: at for at, param in enumerate(params) if param.grad is not None and param.numel()}
        updated: dict[int, torch.Tensor] = {}
        for alike in grouped(stepping, lambda param: (param.device, param.dtype, decays[param], stepsizes[param])):
            for batch in batches(alike, torch.numel, parameters.device.batch):
                z = parameters.exact(positions := [stepping[param] for param in batch])
                new = _stepped(z, [param.grad for param in batch], decays[batch[0]], stepsizes[batch[0]])
                updated.update(zip(positions, new))
        by_param = {params[position]: z for position, z in updated.items()}
        is_bad = self._check(parameters, by_param, lambda p: update_error(where(p), by_param[p], p.dtype), where)
        for positions in batches(updated, sizes.__getitem__, parameters.device.batch):
            if is_bad is not None:
                _replace_if(is_bad, [updated[position] for position in positions], parameters.exact(positions))
            parameters.assign({position: updated[position] for position in positions})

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
        flags = []
        for alike in (groups := grouped(params, lambda param: (param.device, param.dtype))):
            largest = torch.stack(torch._foreach_norm([tensors[param] for param in alike], math.inf))
            flags.append(~(largest <= torch.finfo(alike[0].dtype).max).to(parameters.device.device))
        is_bad, order = torch.cat(flags), [param for alike in groups for param in alike]

        def note_flags(read: list[torch.Tensor]) -> None:
            for index in read[0].nonzero()[:1]:
                message = f"the update of {where(order[index])} is not finite. It was left out, and not sent. {ADVICE}"
                self._late_errors.append(FloatingPointError(message))

        parameters.device.fetch([is_bad], note_flags)
        return is_bad.any()


def _stepped(z: list[torch.Tensor], gradients: list[Any], decay: float, stepsize: float) -> Sequence[torch.Tensor]:
    """Return ``z - stepsize (gradient + decay z)``."""
    gradients = [gradient.to_dense() for gradient in gradients]
    if gradients[0].dtype != z[0].dtype:
        torch._foreach_copy_(widened := [torch.empty_like(tensor) for tensor in z], gradients)
        gradients = widened
    return torch._foreach_add(z, torch._foreach_add(gradients, z, alpha=decay) if decay else gradients, alpha=-stepsize)


def _zero_if(flag: torch.Tensor, tensors: list[torch.Tensor]) -> None:
    """No ``_foreach`` operation selects, and zero times NaN is NaN. So this multiplies the bits, as integers."""
    for alike in grouped(_bits(tensors), lambda bits: (bits.device, bits.dtype)):
        torch._foreach_mul_(alike, (~flag).to(alike[0].device, alike[0].dtype))


def _replace_if(flag: torch.Tensor, tensors: list[torch.Tensor], others: list[torch.Tensor]) -> None:
    pairs = [*zip(_bits(tensors), _bits(others))]
    for_each(torch._foreach_sub_, pairs)
    _zero_if(flag, tensors)
    for_each(torch._foreach_add_, pairs)


def _bits(tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    return [real.view(_INTEGERS[real.itemsize]) for real in map(as_real, tensors)]
