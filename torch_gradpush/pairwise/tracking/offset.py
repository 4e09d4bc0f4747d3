"""The fast part of ``tracking=True``, as docs/algorithm.md states it. The parameters hold ``z = x + f``:

    each exchange:  x += w d,    f += (gamma d - f) / 2,    where d is the peer's x minus this rank's

Plain gossip corrects a rank only once it has drifted. So each rank stands nearer to its own optimum than the others do,
and its gradients understate what its data needs. With the offset ``f``, the gradients are taken nearer to the
neighbours' mean instead. ``x`` is gossiped as ever, so its sum is conserved.
"""

import itertools
from collections.abc import Iterator

import torch

from ..interfaces import Correction
from ..layout import Chunk, Layout
from ..protocol.chunk_cycle import LARGEST_CHUNK

_GAMMA = 0.4
"""At one half two neighbours meet, so their gradients no longer hold them together, and a high lr can diverge."""
_NEWEST_SHARE = 0.5
_MOST_STEPS = 1.5
"""If a rank's links together take longer than this to carry the model, the neighbours' values are too old to use."""
LEAST_BITS = 8
"""With fewer, the quantizer clips the largest differences, which matter most. A link that uses ``f`` sends these."""


def largest_gamma(neighbours: int, steps_per_model: float) -> float:
    """Return the most that a rank can take on a link."""
    return _GAMMA if steps_per_model <= _MOST_STEPS * neighbours else 0.0


class Offset:
    """Holds ``f`` in host memory, from the first exchange whose ``gamma`` is not zero."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._starts = layout, [0, *itertools.accumulate(layout.sizes)]
        self._values: torch.Tensor | None = None

    def __bool__(self) -> bool:
        return self._values is not None

    def read(self, chunk: Chunk) -> torch.Tensor | None:
        return None if self._values is None else self._values[self._range(chunk)].clone()

    def update(self, chunk: Chunk, difference: torch.Tensor, gamma: float) -> list[Correction]:
        """Take in one exchange, and return the change of ``f`` for the parameters."""
        if self._values is None:
            if not gamma:
                return []
            with torch.inference_mode(False):
                self._values = torch.zeros(self._starts[-1], dtype=difference.dtype, device="cpu")
        values = self._values[self._range(chunk)]
        change = difference.mul(gamma).sub_(values)
        values.add_(change, alpha=_NEWEST_SHARE)
        return [Correction(chunk, change, _NEWEST_SHARE, [])]

    def take_back(self) -> Iterator[Correction]:
        """Set ``f`` to zero, and yield the corrections that turn ``z`` into ``x``."""
        values, self._values = self._values, None
        if values is not None:
            for chunk in self._layout.chunks(LARGEST_CHUNK):
                yield Correction(chunk, values[self._range(chunk)], -1.0, [])

    def _range(self, chunk: Chunk) -> slice:
        first, *_ = segments = self._layout.segments(chunk)
        start = self._starts[first.position] + first.start
        return slice(start, start + sum(segment.length for segment in segments))
