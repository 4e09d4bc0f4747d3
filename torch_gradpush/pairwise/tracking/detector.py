"""Deciding whether the ranks' data differ, so that tracking stays off where it could only add noise.

For two neighbours with fresh gradients ``g``, the test is the sign of

    g_i . (z_j - z_i)  +  g_j . (z_i - z_j)

Each term is the slope of a rank's loss towards the other's parameters. If both have the same locally convex objective,
the sum is negative on average, whatever their speeds. It stays positive if their own gradients keep them apart.
"""

import math
from collections import Counter

import torch

from ..protocol.link import Link

_PENALTY = 3
"""A positive sum adds 1 to a link's score, and any other sum subtracts this much, down to zero."""
_THRESHOLD = 20
"""With random signs, a score would reach this about once in half a million steps."""
_ALL_LINKS = None


class DriftDetector:
    """Keeps a running score of the test on each link, and one over all of them.

    The first finds a single neighbour that differs. The second is several times sooner where all do, which matters
    because under strong label skew a few tens of untracked steps can kill most of a network's ReLUs.
    """

    def __init__(self) -> None:
        self.slopes: dict[int, float] = {}
        """This rank's latest term for each neighbour, by node id. Messages carry it to that neighbour."""
        self._scores: Counter[int | None] = Counter()
        self.has_found_drift = False

    def note_slopes(self, links: list[Link], terms: torch.Tensor) -> None:
        """Take in one step's terms, which come from one exchange on each of the ``links``. A link may have several."""
        slopes = dict.fromkeys(links, 0.0)
        for link, term in zip(links, terms.tolist()):
            slopes[link] += term
        for link, slope in slopes.items():
            if slope and math.isfinite(slope):  # A loss scaler lets overflowing gradients reach a fused optimizer.
                node_id = link.connection.node_id
                self.slopes[node_id] = slope
                change = 1 if slope + link.sender.slope > 0 else -_PENALTY
                for key in (node_id, _ALL_LINKS):
                    self._scores[key] = max(0, self._scores[key] + change)
                    self.has_found_drift |= self._scores[key] >= _THRESHOLD
