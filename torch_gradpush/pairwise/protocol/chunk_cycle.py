"""Which chunks a link asks for, and when."""

import random
from collections.abc import Iterator

from ...numerics.quantizer import BLOCK
from ..layout import Chunk, whole_blocks
from .window import Window

LARGEST_CHUNK = 1 << 18
"""The arithmetic on a chunk of this many elements stays in the CPU's cache."""
LARGEST_DEVICE_CHUNK = 1 << 21
"""Between two GPUs, the host's work for each message is what counts."""
_LARGEST_PAYLOAD = 1 << 21
_MESSAGES_A_STEP = 4
"""A step's request is still cut into this many, so that the first can be answered while the others are on the way."""
SMALLEST_MESSAGE = 4096
"""A message of fewer bytes would be mostly overhead."""
_LEAST_LIMIT = 1 << 22
"""This many elements may be in flight on a link whatever the model's size, as they take little memory."""
_LEAST_DEVICE_LIMIT = 1 << 26
"""With a GPU at both ends, an exchange under way holds only its messages."""


class ChunkCycle:
    """Walks through the model for one link, as fast as the link's window and the job's steps allow.

    Args:
        total: the width of the model's layout.
        bits: the bits that an element takes in a message.
        neighbours: how many links this rank has.
        phase: a fraction that differs between a rank's links, so that they seldom want the same chunk at once.
        chance: the source of the jitter.
    """

    def __init__(self, total: int, bits: int, neighbours: int, phase: float, chance: random.Random) -> None:
        self._total, self._bits = total, bits
        self.window = Window(min(total, whole_blocks(8 * SMALLEST_MESSAGE // bits)))
        self.suit(neighbours, are_devices=False)
        self._position = int(phase * total) // BLOCK * BLOCK if total > LARGEST_CHUNK else 0
        self._credit = (1 - phase) * total
        self._random = chance
        self._ages: dict[Chunk, int] = {}
        self._round_trip_steps = 0.0

    def suit(self, neighbours: int, are_devices: bool) -> None:
        """Take in the links of the end that has more, and whether both ends do their arithmetic on a GPU."""
        in_flight = _LEAST_DEVICE_LIMIT if are_devices else _LEAST_LIMIT
        self.window.limit(min(2 * self._total, max(self._total // (2 * neighbours), in_flight)), neighbours == 1)
        self._largest = min(LARGEST_DEVICE_CHUNK, 8 * _LARGEST_PAYLOAD // self._bits) if are_devices else LARGEST_CHUNK

    def go_back_to(self, chunk: Chunk) -> None:
        self._position = chunk.start

    def chunks(self, models: float, in_flight: list[Chunk], jitters: bool = False) -> Iterator[Chunk]:
        """Yield the chunks to ask for in this step. The link has earned the right to send so many more ``models``.

        Tracking's offset follows the latest exchanges. If a rank's links always came in one order, it would follow the
        last one alone, and overshoot. So the wait for the next request then ``jitters``.
        """
        self._time_round_trips(in_flight)
        self._credit = min(self._total, self._credit + models * self._total)
        wanted, rest = self.window.per_step(self._round_trip_steps), self._total - self._position
        room = self.window.size - sum(chunk.length for chunk in in_flight)
        if min(wanted, self._total) > self._credit + 1 or (in_flight and wanted > room):
            return
        # Every message has a fixed cost, so a short remainder goes with the one before it.
        wanted = rest if rest < 1.5 * wanted else wanted - wanted % BLOCK
        stop = self._position + wanted
        # The two ends' references differ while an exchange is under way, and exchanges need not end in order.
        if any(map(Chunk(self._position, stop).overlaps, in_flight)):
            return
        self._credit -= wanted * (self._random.uniform(0.4, 1.6) if jitters else 1)
        length = min(self._largest, max(LARGEST_CHUNK, whole_blocks(wanted // _MESSAGES_A_STEP)))
        starts, self._position = range(self._position, stop, length), stop % self._total
        yield from (Chunk(start, min(stop, start + length)) for start in starts)

    def _time_round_trips(self, in_flight: list[Chunk]) -> None:
        """Count in steps, so that the waits for both ranks' steps and devices are included."""
        ages, self._ages = self._ages, {chunk: self._ages.get(chunk, 0) + 1 for chunk in in_flight}
        for chunk, age in ages.items():
            if chunk not in self._ages:
                self._round_trip_steps += min(1.0, chunk.length / self.window.size) * (age + 1 - self._round_trip_steps)
