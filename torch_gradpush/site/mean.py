"""The sites' mean, piece by piece: partial means go up a spanning tree while the root's result comes down."""

import torch
from torch import Tensor

from ..job.consensus.averaging import statistics_weight
from .copies import Coder, Copy
from .model import SharedModel
from .session import Session

Edge = tuple[Session, Coder]


class Subtree:
    """The weighted mean of this site and all below its ``children``, under the tree's ``name``.

    Parameters and running statistics have a mean. Other buffers, such as masks and queues, end as the root's.
    """

    def __init__(self, name: int, model: SharedModel, children: list[Edge], weight: float, batches: int) -> None:
        self._name, self._model, self._children = name, model, children
        self._weight, self._statistics_weight = weight, weight * statistics_weight(batches)

    def answer(self, session: Session, coder: Coder) -> None:
        """Send the parent the pieces that it has asked for, as far as the children have sent theirs."""
        for index, checksum in session.wanted(self._name).items():
            if index < len(self._model.pieces) and self._has_come(index):
                (flats, weights), agreed = self._mean(index), coder.agreed(index, checksum)
                piece = agreed.encode(index, flats, agreed.grid(index, flats))._replace(weights=weights)
                session.send_piece(self._name, index, piece.to_bytes())

    def extend(self, result: Copy) -> None:
        """At the root, add the next pieces to the ``result``, on the coarsest grid that a child's link suggests."""
        coder = self._children[0][1]
        while not result.is_whole and self._has_come(index := len(result)):
            flats, _ = self._mean(index)
            grids = [grid for _, other in self._children if (grid := other.grid(index, flats)) is not None]
            result.append(coder, coder.encode(index, flats, torch.stack(grids).amax(0) if grids else None))
        for index in result.next_indices:
            self._has_come(index)

    def _has_come(self, index: int) -> bool:
        answers = [coder.has_come(session, self._name, index) for session, coder in self._children]
        return all(answers)  # Every child has been asked, also after one whose piece is missing.

    def _mean(self, index: int) -> tuple[list[Tensor], list[float]]:
        flats, weights = self._model.read(index), []
        for at, (position, *_) in enumerate(self._model.pieces[index]):
            is_parameter = position < len(self._model.params)
            # One bad batch leaves a site's statistics NaN for good, although its step was skipped.
            counts = position in self._model.statistics and bool(flats[at].isfinite().all())
            weights.append(self._weight if is_parameter else self._statistics_weight * counts)
            if is_parameter or position in self._model.statistics:
                flats[at] = flats[at].to(torch.float64 if flats[at].itemsize == 8 else torch.float32)
        for session, coder in self._children:
            piece = coder.take(session, self._name, index)
            for at, (theirs, weight) in enumerate(zip(coder.decode(index, piece), piece.weights)):
                if weight and flats[at].is_floating_point():
                    own, theirs = flats[at], theirs.to(flats[at].dtype)
                    flats[at] = own.lerp_(theirs, weight / (weights[at] + weight)) if weights[at] else theirs
                    weights[at] += weight
        return flats, weights


def pass_on(result: Copy, session: Session, coder: Coder) -> None:
    """Send a neighbour the pieces of the ``result`` that it has asked for, as far as this site has them."""
    for index, checksum in session.wanted(result.name).items():
        if index < len(result):
            piece = coder.agreed(index, checksum).encode(index, *result.read(index))
            session.send_piece(result.name, index, piece.to_bytes())
