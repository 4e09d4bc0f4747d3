"""The drift estimate ``h`` of one process's parameters, on their devices. ``tracker.py`` says how it is learned."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..device import Device
from ..interfaces import Correction
from ..layout import Layout, grouped, local, read_range
from ..parameters.tensors import Part, Tensors, for_each
from .gradient_scale import GradientScales

_MEASURE_EVERY = 8


class LocalStep(NamedTuple):
    """What tracking has to know of an optimizer's step."""

    stepsizes: dict[int, float]
    """By position, for the parameters that have a dense gradient. A negative one means that the optimizer maximizes."""
    loss_scale: float
    only_reads_gradients: bool
    """Whether the optimizer is known to find them in ``param.grad``, and to write to them only as torch can see."""


class Drift:
    """Corrects the gradients by ``h``, and measures how the optimizer responds to them.

    It holds ``-h``, so that adding the gradient in place gives the corrected one. For a 16-bit parameter that is in
    bfloat16, with remainders on the host, which leaves the device room for a copy of the gradient.
    """

    @torch.inference_mode(False)
    def __init__(self, params: list[Tensor], layout: Layout, device: Device) -> None:
        self.params, self._layout, self._device = params, layout, device
        narrow = [param.dtype.itemsize == 2 for param in params]
        self._estimates = [
            torch.zeros_like(param, dtype=torch.bfloat16 if is_narrow else None)
            for param, is_narrow in zip(params, narrow)
        ]
        remainders = {
            position: device.pinned(torch.zeros(size, dtype=torch.int16, device="cpu"))
            for position, size in enumerate(layout.sizes)
            if narrow[position]
        }
        self._tensors = Tensors([*map(local, self._estimates)].__getitem__, remainders)
        self.scales = GradientScales([local(param).numel() for param in params], device)
        self._steps = [0] * len(params)
        self._may_lend = True
        self.resets = 0
        self.is_damaged = False
        """Whether a step has overwritten ``h`` since it was last set to zero."""

    def follow(self, resets: int) -> None:
        """Set ``h`` to zero, unless that has been done so many times. The remainder of a zero counts for nothing."""
        if resets != self.resets:
            torch._foreach_zero_([*map(local, self._estimates)])
            self.resets, self.is_damaged = resets, False

    def learn(self, corrections: list[Correction], rows: Tensor) -> None:
        gains = [item.gains or [0.0] * len(item.blocks) for item in corrections]
        table = -np.concatenate(gains, dtype=f"f{rows.itemsize}")[:, None]
        factors = self._device.for_rows(table, [count for item in corrections for count in item.blocks])
        self._tensors.add(self._layout.parts([item.chunk for item in corrections], rows * factors))

    def describe(self, stepsizes: dict[Tensor, float], loss_scale: float, only_reads_gradients: bool) -> LocalStep:
        dense = {
            position: float(stepsizes[param])
            for position, param in enumerate(self.params)
            if param in stepsizes and param.numel() and param.grad is not None and not param.grad.is_sparse
        }
        return LocalStep(dense, loss_scale, only_reads_gradients)

    @contextmanager
    def correcting(self, step: LocalStep) -> Iterator[None]:
        """In the block, these parameters have the gradient ``gradient - h``. Afterwards they have their own again."""
        held = [position for position in step.stepsizes if self._layout.sizes[position]]
        measured = [at for at in held if step.stepsizes[at] and self._steps[at] % _MEASURE_EVERY == 0]
        for position in held:
            self._steps[position] += bool(step.stepsizes[position])
        params, sample = [self.params[position] for position in measured], self.scales.sample
        lent = {position for position in held if self._can_lend(position, step)}
        samples = [sample(measured, [param.grad for param in params])]
        with self._lending(sorted(lent)), self._correcting_in_place([at for at in held if at not in lent], step):
            samples += sample(measured, [param.grad for param in params]), sample(measured, params)
            yield
        if measured:
            stepsizes = np.abs([step.stepsizes[position] for position in measured])
            note = partial(self.scales.note_step, measured, stepsizes, step.loss_scale)
            self._device.fetch([*samples, sample(measured, params)], note)

    def _can_lend(self, position: int, step: LocalStep) -> bool:
        estimate, gradient = local(self._estimates[position]), local(_gradient(self.params[position]))
        is_alike = (estimate.dtype, estimate.stride()) == (gradient.dtype, gradient.stride())
        is_plain = step.only_reads_gradients and math.copysign(step.loss_scale, step.stepsizes[position]) == 1
        return self._may_lend and is_plain and is_alike and estimate.itemsize > 2

    @contextmanager
    def _lending(self, positions: list[int]) -> Iterator[None]:
        """Have the estimates' own memory stand in for the gradients, which takes no copy."""
        lent = [(self.params[at], _gradient(self.params[at]), self._estimates[at]) for at in positions]
        pairs = [(local(estimate), local(gradient)) for _, gradient, estimate in lent]
        with torch.no_grad():
            for_each(torch._foreach_add_, pairs)
        versions = [estimate._version for _, _, estimate in lent]
        for param, _, estimate in lent:
            param.grad = estimate
        self.is_damaged = bool(lent)  # If the step raises, a non-finite gradient may have overwritten h.
        try:
            yield
        finally:
            for param, gradient, estimate in lent:
                if param.grad is estimate:  # Else it was cleared on purpose.
                    param.grad = gradient
        self.is_damaged = versions != [estimate._version for _, _, estimate in lent]
        self._may_lend &= not self.is_damaged  # The optimizer or one of its hooks writes to the gradients.
        with torch.no_grad():
            for_each(torch._foreach_sub_, pairs)

    @contextmanager
    def _correcting_in_place(self, positions: list[int], step: LocalStep) -> Iterator[None]:
        """The optimizer may read a gradient through a reference or a flat buffer of its own, and may write to it."""
        for param in (self.params[position] for position in positions):
            if 0 in _gradient(param).stride():
                param.grad = _gradient(param).contiguous()
        gradients = {position: _gradient(self.params[position]) for position in positions}
        pairs = [(local(gradient), torch.empty_like(local(gradient))) for gradient in gradients.values()]
        with torch.no_grad():
            for_each(torch._foreach_copy_, [(original, gradient) for gradient, original in pairs])
            for alike in grouped(positions, lambda position: step.stepsizes[position] < 0):
                addends = [(local(gradients[position]), local(self._estimates[position])) for position in alike]
                for_each(torch._foreach_add_, addends, alpha=math.copysign(step.loss_scale, step.stepsizes[alike[0]]))
        versions = [gradient._version for gradient in gradients.values()]
        try:
            yield
        finally:
            with torch.no_grad():
                for gradient, version, (corrected, original) in zip(gradients.values(), versions, pairs):
                    if not step.only_reads_gradients or gradient._version != version:
                        # An optimizer that zeroes the gradients itself relies on their staying zero.
                        original.masked_fill_(~corrected.any(), 0)
                for_each(torch._foreach_copy_, pairs)


@torch.no_grad()
def copy_gradients(params: list[Tensor], parts: list[Part], factors: dict[int, float]) -> None:
    """Fill the parts of the parameters that have a factor with their gradients times that."""
    if parts := [part for part in parts if part[0].position in factors]:
        gradients = (read_range(local(_gradient(params[at])), start, stop) for (at, start, stop), _ in parts)
        for_each(torch._foreach_copy_, zip(places := [place for _, place in parts], gradients))
        torch._foreach_mul_(places, [factors[segment.position] for segment, _ in parts])


def _gradient(param: Tensor) -> Tensor:
    assert param.grad is not None
    return param.grad
