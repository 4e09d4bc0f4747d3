"""Deciding whether the ranks' data differ, so that tracking stays off where it could only add noise.

For two neighbours with fresh gradients ``g``, the test is the sign of

    g_i . (z_j - z_i)  +  g_j . (z_i - z_j)

Each term is the slope of a rank's loss towards the other's parameters. If both have the same locally convex objective,
the sum is negative on average, whatever their speeds. It stays positive if their own gradients keep them apart.
"""

import math
from collections import Counter
from collections.abc import Iterable
from functools import partial

import torch

from ..device import Device
from ..interfaces import Parameters
from ..protocol.exchange import Exchange
from ..protocol.link import Link
from .drift import LocalStep

_PENALTY = 3
"""A positive sum adds 1 to a link's score, and any other sum subtracts this much, down to zero."""
_THRESHOLD = 20
"""With random signs, a score would reach this about once in half a million steps."""
_MOST_CHUNKS = 4
"""A step tests this many of a link's chunks at most, which bounds the time and the memory that it takes."""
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
        self._gradients: dict[Exchange, tuple[Link, torch.Tensor]] = {}
        self._terms: list[tuple[Link, float, torch.Tensor]] = []

    def keep_gradients(self, links: Iterable[Link], step: LocalStep, parameters: Parameters) -> None:
        """Copy the finished exchanges' chunks of the gradients, before the optimizer can change them."""
        finished = [
            (link, exchange)
            for link in links
            for exchange in [item for item in link.exchanges if item.is_done and item.is_agreed][:_MOST_CHUNKS]
            if exchange.weight
        ]
        self._gradients = {}
        if finished:
            factors = {at: math.copysign(1 / step.loss_scale, stepsize) for at, stepsize in step.stepsizes.items()}
            rows = next(parameters.gather([[exchange.chunk for _, exchange in finished]], factors))()
            parts = rows.view(-1).split([exchange.chunk.length for _, exchange in finished])
            self._gradients = {exchange: (link, part) for (link, exchange), part in zip(finished, parts)}

    def note_corrections(self, exchanges: list[Exchange], rows: torch.Tensor) -> torch.Tensor:
        """Take in the exchanges' corrections, and pass them on."""
        if self._gradients:
            for exchange, correction in zip(exchanges, rows.view(-1).split([item.chunk.length for item in exchanges])):
                if exchange in self._gradients:
                    link, gradient = self._gradients[exchange]
                    self._terms.append((link, exchange.weight, gradient.dot(correction)))
        return rows

    def end_step(self, device: Device) -> None:
        terms, self._terms, self._gradients = self._terms, [], {}
        if terms:
            links, weights, products = zip(*terms)
            device.fetch([torch.stack(products)], partial(self.note_slopes, links, weights))

    def note_slopes(self, links: Iterable[Link], weights: Iterable[float], products: list[torch.Tensor]) -> None:
        """Take in the products of one step's corrections with the gradients. A link may have several."""
        slopes = dict.fromkeys(links, 0.0)
        for link, weight, product in zip(links, weights, products[0].tolist()):
            slopes[link] += product / weight
        for link, slope in slopes.items():
            if slope and math.isfinite(slope):  # A loss scaler lets overflowing gradients reach a fused optimizer.
                node_id = link.connection.node_id
                self.slopes[node_id] = slope
                change = 1 if slope + link.sender.slope > 0 else -_PENALTY
                for key in (node_id, _ALL_LINKS):
                    self._scores[key] = max(0, self._scores[key] + change)
                    self.has_found_drift |= self._scores[key] >= _THRESHOLD
