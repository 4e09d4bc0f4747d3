"""Whose weights count, when two sites meet that have not trained together."""

from typing import NamedTuple

import torch
from torch import Tensor

_NEGLIGIBLE = 0.1
_TRAINED, _UNTRAINED = 1.15, 1.07
"""Fresh matrices score up to 1.05, and one that has learned its task mostly 1.5 or more."""


class History(NamedTuple):
    """Where a site's weights come from. Only sites of one ``lineage`` mix."""

    lineage: int
    """The id of the initial weights that they descend from."""
    start: int
    """The steps that those had had, by their script's word."""
    age: int
    """Each step adds one, and mixing raises it to the others'. So a job that goes on is older than its checkpoints."""
    most_sites: int = 1
    """How many sites have held the lineage at once."""

    @property
    def work(self) -> int:
        """About how many steps all sites have taken since the start. Unlike ``start``, they have been witnessed."""
        return (self.age - self.start) * self.most_sites

    def outranks(self, other: "History") -> bool:
        """The older weights win, unless they would wipe out a job's work and are a lone site's or hardly trained."""
        older, younger = sorted((self, other), key=lambda history: (history.age, history.lineage), reverse=True)
        rival = older.work * _NEGLIGIBLE if older.most_sites == 1 else older.work / _NEGLIGIBLE
        is_protected = younger.most_sites > 1 and younger.work > max(rival, _NEGLIGIBLE * younger.start)
        return self is (younger if is_protected else older)


def has_lost_training(own: Tensor, theirs: Tensor) -> bool:
    """Return whether only the first matrix looks trained. One of zeros, such as a new adapter, scores NaN."""
    return _structure(own) > _TRAINED and not _structure(theirs) >= _UNTRAINED


def _structure(matrix: Tensor) -> float:
    """Compare the Gram matrix with that of the shuffled elements, which changes nothing if they are independent."""
    matrix = matrix[:256, :256].float()
    order = torch.randperm(matrix.numel(), generator=torch.Generator().manual_seed(0), device="cpu")
    plain, shuffled = (torch.mm(item, item.T).norm() for item in (matrix, matrix.flatten()[order].view(matrix.shape)))
    return float(plain / shuffled)
