"""``tracking=True`` for the asynchronous mode, as docs/algorithm.md states it. Each rank holds a drift estimate ``h``:

    each step:      the optimizer is given  gradient - h
    each exchange:  h += gain * (the correction that was added to z)

Both ranks of an exchange use the same gain, so the sum of ``h`` over the ranks stays zero. That is what makes the fixed
point the optimum of the sum of their objectives. A rank that sees the sum break sets its ``h`` to zero and starts a new
generation. Every message carries the generation, so all ranks follow, and only exchanges within one change ``h``.

Generation 0 has no drift estimate. The first rank to find that the ranks' data differ starts generation 1.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from .arithmetic import Gains
from .drift_detector import DriftDetector
from .gradient_scale import GradientScale
from .link import Link
from .messages import Chunk
from .parameters import AsynchronousBucket

_LARGEST_CHANGE = 0.5
"""An exchange changes ``h`` by at most this many typical gradients, so a jump of the parameters cannot swamp them."""
_MEASURE_EVERY = 8
_PATIENCE_STEPS = 50
_PATIENCE_SECONDS = 2.0


@dataclass(eq=False)
class _Tracked:
    """One parameter's state."""

    drift: torch.Tensor
    scale: GradientScale
    stepsize: float = 0.0
    steps: int = 0
    trained_at: int | None = None
    """The last step in which the parameter had a dense gradient, or None if that is too long ago."""
    patience: int = _PATIENCE_STEPS


class Tracker:
    """One rank's drift estimate, on the parameters' device.

    Args:
        buckets: the gossiped parameters.
        is_plain_sgd: whether an update is known to be the stepsize times the gradient.
        may_lend: whether the optimizer only reads its gradients, so that ``h``'s own memory can hold them in a step.
    """

    def __init__(self, buckets: list[AsynchronousBucket], is_plain_sgd: bool, may_lend: bool) -> None:
        self.generation = 0
        self.detector = DriftDetector(buckets)
        self._buckets, self._is_plain_sgd, self._may_lend = buckets, is_plain_sgd, may_lend
        with torch.inference_mode(False):
            self._drifts = [torch.zeros(1, item.width, dtype=item.wide, device=item.device) for item in buckets]
        self._tracked = {
            param: _Tracked(drift, GradientScale(param))
            for bucket, flat in zip(buckets, self._drifts)
            for param, drift in zip(bucket.params, bucket.split(flat))
        }
        self._steps = 0
        # This holds the last step of this generation in which each link finished an exchange.
        self._learned_at: dict[Link, int] = {}

    @contextmanager
    def correcting(
        self, links: Iterable[Link], stepsizes: dict[torch.Tensor, Any], loss_scale: float
    ) -> Iterator[None]:
        """In the block, these parameters have the gradient ``gradient - h``. Afterwards they have their own again."""
        gradients = {
            param: param.grad
            for param in stepsizes
            if param in self._tracked and param.numel() and param.grad is not None and not param.grad.is_sparse
        }
        if not self.generation:
            if not self.detector.finds_drift(links, gradients):
                yield
                return
            self._begin(1)
        lent, before = [], {}
        with torch.no_grad():
            for param, gradient in gradients.items():
                tracked = self._tracked[param]
                tracked.stepsize, tracked.trained_at = float(stepsizes[param]), self._steps
                corrected = tracked.drift
                if self._may_lend and (corrected.dtype, corrected.stride()) == (gradient.dtype, gradient.stride()):
                    lent.append(param)
                else:
                    corrected = torch.empty_like(gradient)
                param.grad = torch.sub(gradient, tracked.drift, alpha=loss_scale, out=corrected)
                if tracked.stepsize and tracked.steps % _MEASURE_EVERY == 0:
                    before[param] = torch.stack([*map(tracked.scale.sample, (gradient, corrected, param))])
                tracked.steps += bool(tracked.stepsize)
        versions = [drift._version for drift in self._drifts]
        given = [param.grad for param in gradients]
        try:
            yield
        except BaseException:  # A non-finite gradient may have overwritten h.
            self.restart()
            raise
        finally:
            for (param, gradient), given_gradient in zip(gradients.items(), given):
                # Any other gradient has been cleared or replaced on purpose, and stays.
                if param.grad is given_gradient:
                    param.grad = gradient
        if lent and versions != [drift._version for drift in self._drifts]:
            self._may_lend = False  # The optimizer or one of its hooks has written to the gradients, and so to h.
            self.restart()
        else:
            for param in lent:
                drift = self._tracked[param].drift
                torch.sub(gradients[param].detach(), drift, out=drift)
        self._measure(before, loss_scale)

    def _measure(self, before: dict[torch.Tensor, torch.Tensor], loss_scale: float) -> None:
        """Update the parameters' statistics.

        All samples go to the host together, so it waits for the device only once.
        """
        if not before:
            return
        device = next(iter(before)).device
        tables = [
            torch.cat([rows, self._tracked[param].scale.sample(param)[None]]).to(device)
            for param, rows in before.items()
        ]
        for param, table in zip(before, torch.cat(tables, 1).cpu().split([item.shape[1] for item in tables], 1)):
            tracked, (gradient, corrected, old, new) = self._tracked[param], table.numpy()
            tracked.scale.note_step(gradient / loss_scale, corrected / loss_scale, (new - old) / tracked.stepsize)

    def review(self, links: Iterable[Link], step_seconds: float, is_training: bool) -> None:
        """Restart if some rank's ``h`` is no longer being applied, as the others' would then be a bias.

        Call this each step.
        """
        self._steps += 1
        heard = max((link.sender.generation for link in links), default=0)
        if heard > self.generation:
            self._begin(heard)
        lapsed = [
            tracked
            for tracked in self._tracked.values()
            if tracked.trained_at is not None and self._steps > tracked.trained_at + is_training * tracked.patience
        ]
        for tracked in lapsed:
            tracked.trained_at = None
            # The patience doubles so that a rarely used parameter cannot cause restarts for ever.
            tracked.patience *= 1 + is_training
        if lapsed or any(self._has_stopped(link, step_seconds) for link in self._learned_at):
            self.restart()

    def _has_stopped(self, link: Link, step_seconds: float) -> bool:
        steps = self._steps - self._learned_at[link]
        seconds = max(_PATIENCE_SECONDS, 4 * link.sender.step_seconds)
        return link.is_broken or (steps > _PATIENCE_STEPS and steps * step_seconds > seconds)

    def restart(self) -> None:
        """Set ``h`` to zero here, and soon on all ranks."""
        if self.generation:
            self._begin(self.generation + 1)

    def _begin(self, generation: int) -> None:
        self.generation = generation
        self._learned_at.clear()
        for drift in self._drifts:
            drift.zero_()

    def offer(self, chunk: Chunk, steps: float, neighbours: int) -> Gains:
        """Return the largest gains that this rank can take, on a link that carries the chunk once in ``steps``."""
        bucket, rows, lengths = self._buckets[chunk.bucket], [], []
        # An exchange reveals the drift late and with noise, so it adds only this fraction of it to h.
        fraction = 2 / (2 + neighbours)
        for index, length in bucket.lengths_in(chunk.start, chunk.stop):
            tracked, gain = self._tracked[bucket.params[index]], 0.0
            if tracked.trained_at is not None and tracked.stepsize:
                scale = 1.0 if self._is_plain_sgd else tracked.scale.gradient_per_update
                gain = fraction * scale / (steps * tracked.stepsize)
            rows.append((gain, _LARGEST_CHANGE * tracked.scale.typical_gradient))
            lengths.append(length)
        return Gains(self.generation, lengths, rows)

    def learn(self, link: Link, chunk: Chunk, gains: Gains, difference: torch.Tensor, weight: float) -> None:
        """Update ``h`` for an exchange whose correction is ``weight * difference``."""
        if gains.generation != self.generation or not gains.agreed:
            return
        self._learned_at[link] = self._steps
        drift = self._drifts[chunk.bucket][0, chunk.start : chunk.stop]
        change = difference * torch.from_numpy(np.repeat(np.array(gains.agreed, np.float32), gains.lengths))
        drift.add_(change.to(drift.device), alpha=weight)
