"""Whom a rank asks for exchanges, when, and for which chunks."""

import bisect
import itertools
from collections import deque
from collections.abc import Iterator

from ..backends import Backend
from ..quantizer import BLOCK
from ..topology import Topology
from ..topology.inspection import rounds_to_connect, underlying
from .messages import Chunk
from .window import Window

LARGEST_CHUNK = 1 << 18
"""The arithmetic on a chunk of this many elements stays in the CPU's cache."""
SMALLEST_MESSAGE = 4096
"""A message of fewer bytes would be mostly overhead."""
_LEAST_LIMIT = 1 << 22
"""This many elements may be in flight on a link whatever the model's size, as they take little memory."""


def find_neighbours(backend: Backend, topology: Topology) -> dict[int, bool]:
    """Return this rank's neighbours in any round of the topology, and for each whether this rank does the asking."""
    rounds = range(rounds_to_connect(topology, len(backend.node_ids))) if backend.size > 1 else ()
    routes = [backend.route(underlying(topology), index) for index in rounds]
    targets, sources = (
        {node_id for route in routes for node_id in route.dst},
        {node_id for route in routes for node_id in route.src},
    )
    own = backend.node_id
    # Where edges run both ways, the parity of the two ids spreads the asking evenly over the ranks.
    return {
        node_id: node_id not in sources or (node_id in targets and (own < node_id) == bool((own + node_id) % 2))
        for node_id in sorted(targets | sources)
    }


class ChunkCycle:
    """Walks through the model for one link, as fast as the link's window and the job's steps allow.

    Args:
        widths: the number of elements in each bucket.
        bits: the bits that an element takes in a message.
        neighbours: how many links this rank has.
        phase: a fraction that differs between a rank's links, so that they seldom want the same chunk at once.
    """

    def __init__(self, widths: list[int], bits: int, neighbours: int, phase: float) -> None:
        self._starts = [0, *itertools.accumulate(widths)]
        self._total = total = self._starts[-1]
        most = min(2 * total, max(total // (2 * neighbours), _LEAST_LIMIT))
        self.window = Window(min(total, 8 * SMALLEST_MESSAGE // bits), most)
        self._position = int(phase * total) if total > LARGEST_CHUNK else 0
        self._credit = (1 - phase) * total

    def chunks(self, models: float, in_flight: int, step_seconds: float) -> Iterator[Chunk]:
        """Yield the chunks to ask for in this step. The link has earned the right to send so many more ``models``."""
        self._credit = min(self._total, self._credit + models * self._total)
        wanted, rest = self.window.per_step(step_seconds), self._total - self._position
        if min(wanted, self._total) > self._credit + 1 or (in_flight and in_flight + wanted > self.window.size):
            return
        # Every message has a fixed cost, so a short remainder goes with the one before it.
        wanted = rest if rest < 1.5 * wanted else wanted - wanted % BLOCK
        if in_flight + wanted > self._total:  # Some of these elements are still in flight.
            return
        self._credit -= wanted
        stop = self._position + wanted
        while self._position < stop:
            bucket = bisect.bisect_right(self._starts, self._position) - 1
            start, end = self._position, min(stop, self._starts[bucket + 1], self._position + LARGEST_CHUNK)
            yield Chunk(bucket, start - self._starts[bucket], end - self._starts[bucket])
            self._position = end
        self._position %= self._total


class Throughput:
    """The job's steps that one link has lately needed to exchange the whole model once."""

    def __init__(self, job_step: int) -> None:
        self._marks = deque([(job_step, 0)], maxlen=32)  # Each mark holds a step, and the elements exchanged by then.

    def note(self, job_step: int, elements: int) -> None:
        total = self._marks[-1][1] + elements
        if len(self._marks) > 1 and self._marks[-1][0] == job_step:
            self._marks.pop()
        self._marks.append((job_step, total))

    def steps_since_last(self, job_step: int) -> int:
        return job_step - self._marks[-1][0]

    def steps_per_model(self, job_step: int, total: int) -> float:
        """Return the recent steps for ``total`` elements. A link that has carried nothing counts one small message."""
        (first_step, before), (_, after) = self._marks[0], self._marks[-1]
        return max(1, job_step - first_step) * total / (after - before or min(total, SMALLEST_MESSAGE) or 1)
