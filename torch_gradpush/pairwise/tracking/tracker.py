"""``tracking=True`` for the asynchronous mode, as docs/algorithm.md states it. Each rank holds a drift estimate ``h``:

    each step:      the optimizer is given  gradient - h
    each exchange:  h += gain * (the correction that was added to z)

Both ranks of an exchange use the same gain, so the sum of ``h`` over the ranks stays zero. That is what makes the fixed
point the optimum of the sum of their objectives. A rank that sees the sum break sets its ``h`` to zero and starts a new
generation. Every message carries the generation, so all ranks follow, and only exchanges within one change ``h``.

Generation 0 has no drift estimate. The first rank to find that the ranks' data differ starts generation 1.
"""

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager

from ..layout import Segment
from ..protocol.link import Link
from .detector import DriftDetector
from .drift import Drift, LocalStep
from .gains import Gains

_LARGEST_CHANGE = 0.5
"""An exchange changes ``h`` by at most this many typical gradients, so a jump of the parameters cannot swamp them."""
_SMALL_STEPSIZE = 1 / 30
"""Below this fraction of its largest value, a stepsize teaches ``h`` less and less.

The corrections then come from earlier steps and from rounding, and dividing them by the stepsize would wind ``h`` up.
"""
_PATIENCE_STEPS = 50


class Tracker:
    """Decides when the ``drift`` estimate applies, and how much each exchange changes it.

    ``is_plain_sgd`` says that an update is known to be the stepsize times the gradient.
    """

    def __init__(self, drift: Drift, is_plain_sgd: bool) -> None:
        self.generation = 0
        self.detector = DriftDetector()
        self._drift, self._is_plain_sgd = drift, is_plain_sgd
        self._steps = 0
        # These are by the parameters' positions. One that has had no dense gradient for too long leaves the first two.
        self._stepsizes: dict[int, float] = {}
        self._last_trained_step: dict[int, int] = {}
        self._largest_stepsizes: dict[int, float] = {}
        self._patience: dict[int, int] = {}
        self._last_learned_step: dict[Link, int] = {}

    def start_if_due(self) -> None:
        if not self.generation and self.detector.has_found_drift:
            self._begin(1)

    @contextmanager
    def correcting(self, step: LocalStep) -> Iterator[None]:
        """Return the block for a local step, in which the parameters have ``gradient - h``."""
        self._stepsizes |= {position: abs(stepsize) for position, stepsize in step.stepsizes.items()}
        for position in step.stepsizes:
            self._largest_stepsizes[position] = max(self._stepsizes[position], self._largest_stepsizes.get(position, 0))
        self._last_trained_step |= dict.fromkeys(step.stepsizes, self._steps)
        try:
            with self._drift.correcting(step):
                yield
        finally:
            if self._drift.is_damaged:
                self.restart()

    def follow(self, links: Iterable[Link]) -> None:
        """Start afresh if a neighbour has."""
        if (heard := max((link.sender.generation for link in links), default=0)) > self.generation:
            self._begin(heard)

    def review(self, is_training: bool, active: Container[int]) -> None:
        """Restart if some rank's ``h`` is no longer being applied, as the others' would then be a bias.

        Call this each step.
        """
        self._steps += 1
        lapsed = [
            position
            for position, step in self._last_trained_step.items()
            if self._steps > step + is_training * self._patience.get(position, _PATIENCE_STEPS)
        ]
        for position in lapsed:
            del self._last_trained_step[position], self._stepsizes[position]
            # The patience doubles so that a rarely used parameter cannot cause restarts for ever.
            self._patience[position] = (1 + is_training) * self._patience.get(position, _PATIENCE_STEPS)
        if lapsed or any(self._has_stopped(link, active) for link in self._last_learned_step):
            self.restart()

    def _has_stopped(self, link: Link, active: Container[int]) -> bool:
        steps = self._steps - self._last_learned_step[link]
        return link.is_broken or (steps > _PATIENCE_STEPS and link.connection.node_id not in active)

    def restart(self) -> None:
        """Set ``h`` to zero here, and soon on all ranks."""
        if self.generation:
            self._begin(self.generation + 1)

    def _begin(self, generation: int) -> None:
        self.generation = generation
        self._last_learned_step.clear()
        self._drift.follow(self._drift.resets + 1)

    def offer(self, segments: list[Segment], steps: float, neighbours: int, gamma: float) -> Gains:
        """Return the largest gains that this rank can take, on a link that carries a chunk once in ``steps``."""
        # An exchange reveals the drift late and with noise, so it adds only this fraction of it to h.
        fraction, limits, scales = 2 / (2 + neighbours), [], self._drift.scales
        for position, _, _ in segments:
            gain = 0.0
            if stepsize := self._stepsizes.get(position):
                scale = 1.0 if self._is_plain_sgd else scales.gradient_per_update(position)
                gain = fraction * scale / (steps * stepsize)
                gain *= min(1.0, stepsize / (_SMALL_STEPSIZE * self._largest_stepsizes[position])) ** 2
            limits.append((gain, _LARGEST_CHANGE * scales.typical_gradient(position)))
        return Gains(self.generation, limits, gamma)

    def accept(self, link: Link, gains: Gains | None) -> list[float]:
        """Return the gains by which a finished exchange changes ``h``. One from another generation has none."""
        if not (gains and gains.agreed and gains.generation == self.generation):
            return []
        self._last_learned_step[link] = self._steps
        return gains.agreed
