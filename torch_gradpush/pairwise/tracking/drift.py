"""The drift estimate ``h`` of one process's parameters, on their devices. ``tracking.py`` says how it is learned."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import torch

from ..interfaces import Deliver
from ..layout import Chunk, Layout, Segment, local, match_range, read_range
from ..parameters.staging import Staging
from .gradient_scale import GradientScale

_MEASURE_EVERY = 8


class Drift:
    """Corrects the gradients by ``h``, and measures how the optimizer responds to them.

    With ``may_lend``, the optimizer only reads ``param.grad``, so that ``h``'s own memory can stand in for that in a
    step. A negative stepsize means that the optimizer maximizes.
    """

    def __init__(
        self, params: list[torch.Tensor], layout: Layout, staging: Staging, dtype: torch.dtype, may_lend: bool
    ) -> None:
        self.params, self._layout, self._staging, self._dtype, self._may_lend = params, layout, staging, dtype, may_lend
        with torch.inference_mode(False):
            self._estimates = [
                torch.zeros_like(local(param), dtype=torch.promote_types(param.dtype, torch.float32))
                for param in params
            ]
            self.scales = [GradientScale(local(param)) for param in params]
        self._steps = [0] * len(params)
        self._kept_gradients: dict[Chunk, list[torch.Tensor | None]] = {}
        self.resets = 0
        self.is_damaged = False
        """Whether a step has overwritten ``h`` since the last ``zero``."""

    def zero(self) -> None:
        torch._foreach_zero_(self._estimates)
        self.resets, self.is_damaged = self.resets + 1, False

    def add(self, segments: list[Segment], parts: list[torch.Tensor], factors: list[float]) -> None:
        for (position, start, stop), part, factor in zip(segments, parts, factors):
            for view, addend in match_range(self._estimates[position], start, stop, part):
                view.add_(addend, alpha=factor)

    def dense_gradients(self, stepsizes: dict[torch.Tensor, float]) -> dict[int, torch.Tensor]:
        """Return the gradients that can be corrected, by position, of the parameters that have a stepsize."""
        return {
            position: local(gradient)
            for position, param in enumerate(self.params)
            if param in stepsizes
            and local(param).numel()
            and (gradient := param.grad) is not None
            and not gradient.is_sparse
        }

    @torch.no_grad()
    def keep_for_slopes(
        self,
        chunks: list[Chunk],
        gradients: dict[int, torch.Tensor],
        stepsizes: dict[torch.Tensor, float],
        loss_scale: float,
    ) -> None:
        """Copy these chunks of the gradients of the loss that is minimized, before the optimizer can change them."""

        def part(position: int, start: int, stop: int) -> torch.Tensor | None:
            if position not in gradients:
                return None
            factor = math.copysign(1 / loss_scale, stepsizes[self.params[position]])
            return read_range(gradients[position], start, stop).to(self._dtype) * factor

        self._kept_gradients = {chunk: [part(*segment) for segment in self._layout.segments(chunk)] for chunk in chunks}

    @property
    def kept_chunks(self) -> list[Chunk]:
        return [*self._kept_gradients]

    def report_slopes(
        self, chunks: list[Chunk], vectors: list[tuple[list[Segment], list[torch.Tensor]]], deliver: Deliver | None
    ) -> None:
        """Deliver the inner product of each vector with the kept gradients. A missing gradient counts as zero."""
        kept, self._kept_gradients = self._kept_gradients, {}
        if not (deliver and kept and vectors):
            return
        slopes = []
        for chunk, (_, parts) in zip(chunks, vectors):
            pairs = zip(kept.get(chunk, ()), parts)
            terms = [gradient.dot(part).to(parts[0].device) for gradient, part in pairs if gradient is not None]
            slopes.append(
                torch.stack(terms).sum(0, keepdim=True) if terms else torch.zeros(1, dtype=self._dtype, device="cpu")
            )
        self._staging.fetch(slopes, deliver)

    @contextmanager
    def correcting(
        self, gradients: dict[int, torch.Tensor], stepsizes: dict[torch.Tensor, float], loss_scale: float
    ) -> Iterator[None]:
        """In the block, these parameters have the gradient ``gradient - h``. Afterwards they have their own again."""
        lent, originals, samples = {}, {}, {}
        with torch.no_grad():
            for position, gradient in gradients.items():
                param, estimate, scale = self.params[position], self._estimates[position], self.scales[position]
                factor = math.copysign(loss_scale, stepsizes[param])
                is_measured = stepsizes[param] and self._steps[position] % _MEASURE_EVERY == 0
                self._steps[position] += bool(stepsizes[param])
                before = [scale.sample(gradient)] if is_measured else []
                if (
                    self._may_lend
                    and factor == 1
                    and (estimate.dtype, estimate.stride()) == (gradient.dtype, gradient.stride())
                ):
                    corrected = param.grad = torch.sub(gradient, estimate, out=estimate)
                    lent[position] = estimate._version
                else:  # The optimizer may read the gradient through a reference or a flat buffer of its own.
                    corrected = gradient
                    if 0 in gradient.stride():
                        corrected = param.grad = gradient.contiguous()
                    originals[position] = corrected, gradient.clone(), corrected.sub_(estimate, alpha=factor).any()
                if is_measured:
                    samples[position] = [*before, scale.sample(corrected), scale.sample(param)]
        self.is_damaged = bool(lent)  # If the step raises, a non-finite gradient may have overwritten h.
        try:
            yield
        finally:
            for position in lent:
                if self.params[position].grad is self._estimates[position]:  # Else it was cleared on purpose.
                    self.params[position].grad = gradients[position]
            for corrected, original, had_values in originals.values():
                # An optimizer that zeroes the gradients itself relies on their staying zero.
                corrected.detach().copy_(original.masked_fill_(had_values & ~corrected.any(), 0))
        self.is_damaged = any(self._estimates[position]._version != version for position, version in lent.items())
        self._may_lend &= not self.is_damaged  # The optimizer or one of its hooks writes to the gradients.
        for position in lent:
            torch.sub(gradients[position].detach(), self._estimates[position], out=self._estimates[position])
        for position, rows in samples.items():
            param, scale = self.params[position], self.scales[position]
            parts = [row.to(self._dtype) for row in (*rows, scale.sample(param))]
            self._staging.fetch(parts, partial(scale.note_step, abs(stepsizes[param]), loss_scale))
