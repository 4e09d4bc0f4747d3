"""The fast part of ``tracking=True``, as docs/algorithm.md states it. The parameters hold ``z = x + f``:

    each exchange:  x += w d,    f += (gamma d - f) / 2,    where d is the peer's x minus this rank's

Plain gossip corrects a rank only once it has drifted. So each rank stands nearer to its own optimum than the others do,
and its gradients understate what its data needs. With the offset ``f``, the gradients are taken nearer to the
neighbours' mean instead. ``x`` is gossiped as ever, so its sum is conserved.
"""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ...numerics.quantizer import BLOCK
from ..device import Device
from ..interfaces import Correction
from ..layout import Chunk, Layout
from ..protocol.reference import Reference, ReferenceRows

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

    def __init__(self, layout: Layout, device: Device) -> None:
        self._layout, self._device = layout, device
        self._values: Reference | None = None

    def __bool__(self) -> bool:
        return self._values is not None

    def subtract_from(self, rows: Tensor, chunks: list[Chunk]) -> None:
        if self._values:
            rows -= ReferenceRows([(self._values, chunk) for chunk in chunks], self._device).read()

    def update(self, corrections: list[Correction], rows: Tensor) -> Tensor:
        """Take in the ``rows`` that are added to ``x``, and return those to add to ``z``."""
        if not (self._values or any(item.gamma for item in corrections)):
            return rows
        self._values = self._values or Reference(self._layout, self._device.dtype)
        stored = ReferenceRows([(self._values, item.chunk) for item in corrections], self._device)
        gammas = np.array([[item.gamma] for item in corrections], f"f{rows.itemsize}")
        change = rows * self._device.for_rows(gammas, [item.chunk.length // BLOCK for item in corrections])
        change.sub_(values := stored.read()).mul_(_NEWEST_SHARE)
        stored.write(values.add_(change))
        return change.add_(rows)

    def take_back(self) -> Iterator[tuple[Chunk, Tensor]]:
        """Set ``f`` to zero, and yield the rows that turn ``z`` into ``x``."""
        values, self._values = self._values, None
        if values:
            for chunk in self._layout.chunks(self._device.batch):
                yield chunk, -ReferenceRows([(values, chunk)], self._device).read()
