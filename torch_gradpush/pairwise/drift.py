"""The drift estimate ``h`` of one process's parameters, on their devices. ``tracking.py`` says how it is learned."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch

from .gradient_scale import GradientScale
from .interfaces import Deliver
from .layout import Segment, match_range, read_range
from .staging import Staging

_MEASURE_EVERY = 8


class Drift:
    """Corrects the gradients by ``h``, and measures how the optimizer responds to them.

    With ``may_lend``, the optimizer only reads its gradients, so that ``h``'s own memory can hold them in a step.
    """

    def __init__(self, params: list[torch.Tensor], staging: Staging, dtype: torch.dtype, may_lend: bool) -> None:
        self.params, self._staging, self._dtype, self._may_lend = params, staging, dtype, may_lend
        with torch.inference_mode(False):
            self._estimates = [
                torch.zeros_like(param, dtype=torch.promote_types(param.dtype, torch.float32)) for param in params
            ]
            self.scales = [GradientScale(param) for param in params]
        self._steps = [0] * len(params)
        self._gradients: dict[int, torch.Tensor] = {}
        self.is_damaged = False
        """Whether a step has overwritten ``h`` since the last ``zero``."""

    def zero(self) -> None:
        torch._foreach_zero_(self._estimates)
        self.is_damaged = False

    def add(self, segments: list[Segment], parts: list[torch.Tensor], factors: list[float]) -> None:
        for (position, start, stop), part, factor in zip(segments, parts, factors):
            for view, addend in match_range(self._estimates[position], start, stop, part):
                view.add_(addend, alpha=factor)

    def dense_gradients(self, stepsizes: dict[torch.Tensor, float]) -> dict[int, torch.Tensor]:
        """Return the gradients that can be corrected, by position, of the parameters that have a stepsize."""
        return {
            position: gradient
            for position, param in enumerate(self.params)
            if param in stepsizes and param.numel() and (gradient := param.grad) is not None and not gradient.is_sparse
        }

    def keep_for_slopes(self, gradients: dict[int, torch.Tensor]) -> None:
        self._gradients = gradients

    def report_slopes(self, vectors: list[tuple[list[Segment], list[torch.Tensor]]], deliver: Deliver | None) -> None:
        """Deliver the inner product of each vector with the kept gradients. A missing gradient counts as zero."""
        gradients, self._gradients = self._gradients, {}
        if not (deliver and gradients and vectors):
            return
        slopes = []
        for segments, parts in vectors:
            terms = [
                read_range(gradients[position], start, stop).to(self._dtype).dot(part).to(parts[0].device)
                for (position, start, stop), part in zip(segments, parts)
                if position in gradients
            ]
            slopes.append(torch.stack(terms).sum(0, keepdim=True) if terms else parts[0].new_zeros(1))
        self._staging.fetch(slopes, deliver)

    @contextmanager
    def correcting(
        self, gradients: dict[int, torch.Tensor], stepsizes: dict[torch.Tensor, float], loss_scale: float
    ) -> Iterator[None]:
        """In the block, these parameters have the gradient ``gradient - h``. Afterwards they have their own again."""
        given, samples = {}, {}
        with torch.no_grad():
            for position, gradient in gradients.items():
                param, estimate = self.params[position], self._estimates[position]
                fits = self._may_lend and (estimate.dtype, estimate.stride()) == (gradient.dtype, gradient.stride())
                out = estimate if fits else torch.empty_like(gradient)
                given[position] = param.grad = torch.sub(gradient, estimate, alpha=loss_scale, out=out)
                if stepsizes[param] and self._steps[position] % _MEASURE_EVERY == 0:
                    samples[position] = [*map(self.scales[position].sample, (gradient, out, param))]
                self._steps[position] += bool(stepsizes[param])
        lent = {position: tensor._version for position, tensor in given.items() if tensor is self._estimates[position]}
        self.is_damaged = True  # If the step raises, a non-finite gradient may have overwritten h.
        try:
            yield
        finally:
            for position, gradient in gradients.items():
                # Any other gradient has been cleared or replaced on purpose, and stays.
                if self.params[position].grad is given[position]:
                    self.params[position].grad = gradient
        self.is_damaged = any(given[position]._version != version for position, version in lent.items())
        self._may_lend &= not self.is_damaged  # The optimizer or one of its hooks writes to the gradients.
        for position in lent:
            torch.sub(gradients[position].detach(), given[position], out=given[position])
        for position, rows in samples.items():
            param, scale = self.params[position], self.scales[position]
            parts = [row.to(self._dtype) for row in (*rows, scale.sample(param))]
            self._staging.fetch(parts, partial(scale.note_step, stepsizes[param], loss_scale))
