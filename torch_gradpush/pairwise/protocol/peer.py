"""What a rank holds for one neighbour. It outlives their connection, so that mixing goes on where it was cut off."""

import math
import random
from collections import deque
from functools import cached_property

from ..layout import Layout
from .arithmetic import Encoding
from .chunk_cycle import SMALLEST_MESSAGE, ChunkCycle
from .reference import Reference


class Peer:
    """One neighbour, from the job's step ``step`` on."""

    def __init__(self, layout: Layout, encoding: Encoding, step: int) -> None:
        self._layout, self._encoding = layout, encoding
        self.left_at = math.inf
        """When it ceased to be a neighbour."""
        self.cycle: ChunkCycle | None = None
        """The walk through the model, once this rank has asked for a chunk."""
        self._elements_by_step = deque([(step, 0)], maxlen=32)
        self._squared_distance = self._covered = 0.0
        self._lags: deque[int] = deque(maxlen=32)

    @cached_property
    def reference(self) -> Reference | None:
        return Reference(self._layout, self._encoding.dtype) if self._encoding.keeps_references else None

    def start_from(self, reference: Reference) -> None:
        self.reference = reference

    def note_presence(self, is_neighbour: bool, now: float) -> None:
        self.left_at = math.inf if is_neighbour else min(self.left_at, now)

    def started_cycle(self, neighbours: int, phase: float, chance: random.Random) -> ChunkCycle:
        bits = self._encoding.bits or 8 * self._encoding.dtype.itemsize
        self.cycle = self.cycle or ChunkCycle(self._layout.width, bits, neighbours, phase, chance)
        return self.cycle

    def note_exchange(self, step: int, elements: int, squared_distance: float) -> None:
        total = self._elements_by_step[-1][1] + elements
        if len(self._elements_by_step) > 1 and self._elements_by_step[-1][0] == step:
            self._elements_by_step.pop()
        self._elements_by_step.append((step, total))
        share_of_model = elements / self._layout.width
        self._squared_distance += squared_distance - share_of_model * self._squared_distance
        self._covered += share_of_model * (1 - self._covered)

    def steps_since_exchange(self, step: int) -> int:
        return step - self._elements_by_step[-1][0]

    def steps_per_model(self, step: int) -> float:
        """Return the steps that the model has lately needed. A link that has carried nothing counts one message."""
        (first_step, before), (_, after) = self._elements_by_step[0], self._elements_by_step[-1]
        width = self._layout.width
        return max(1, step - first_step) * width / (after - before or min(width, SMALLEST_MESSAGE) or 1)

    @property
    def distance(self) -> float:
        """The distance between the two ends' parameters, over about the last pass through the model."""
        return math.sqrt(self._squared_distance / self._covered) if self._covered else 0.0

    def usual_lag(self, newest: int) -> int:
        """Return by how many steps its requests have lately been out of date, and take in the ``newest`` one's."""
        usual = min(self._lags, default=0)
        self._lags.append(newest)
        return usual
