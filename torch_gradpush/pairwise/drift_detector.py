"""Deciding whether the ranks' data differ, so that tracking stays off where it could only add noise.

For two neighbours with fresh gradients ``g``, the test is the sign of

    g_i . (z_j - z_i)  +  g_j . (z_i - z_j)

Each term is the slope of a rank's loss towards the other's parameters. If both have the same locally convex objective,
the sum is negative on average, whatever their speeds. It stays positive if their own gradients keep them apart.
"""

from collections.abc import Iterable

import torch

from .link import Link
from .parameters import AsynchronousBucket

_PENALTY = 3
"""A positive sum adds 1 to a link's score, and any other sum subtracts this much, down to zero."""
_THRESHOLD = 20
"""With random signs, a score would reach this about once in half a million steps."""


class DriftDetector:
    """Keeps a running score of the test on each link."""

    def __init__(self, buckets: list[AsynchronousBucket]) -> None:
        self._buckets = buckets
        self.slopes: dict[int, float] = {}
        """This rank's latest term for each neighbour, by node id. Messages carry it to that neighbour."""
        self._scores: dict[int, int] = {}

    @torch.no_grad()
    def finds_drift(self, links: Iterable[Link], gradients: dict[torch.Tensor, torch.Tensor]) -> bool:
        """Test the exchanges that have finished but are not yet applied, and return whether the data differ."""
        for link in links:
            terms = [
                self._buckets[item.chunk.bucket].dot_chunk(item.chunk.start, item.chunk.stop, gradients, difference)
                for item in link.exchanges
                if item.is_done and (difference := item.difference) is not None
            ]
            node_id, slope = link.peer.node_id, sum(terms)
            if slope:
                self.slopes[node_id] = slope
                change = 1 if slope + link.sender.slope > 0 else -_PENALTY
                self._scores[node_id] = max(0, self._scores.get(node_id, 0) + change)
        return max(self._scores.values(), default=0) >= _THRESHOLD
