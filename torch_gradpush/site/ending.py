"""Giving all sites one model at the end, on any connected graph and whichever sites die meanwhile.

The sites average their models up a spanning tree, and start again if the tree changes. The root's mean is the result,
which each site then fetches from a neighbour. A death can leave two results, and the one with the lower id wins.
"""

import secrets
from typing import NamedTuple

import torch

from ..backends import digest
from .copies import Download
from .frames import End, Row
from .model import SharedModel
from .session import Session
from .table import spanning_tree


class Offer(NamedTuple):
    """A flat copy of the model that other sites may fetch under the name ``what``."""

    what: str
    flats: list[torch.Tensor]
    end: End


class Ending:
    """One site's part. ``own`` has its weights in the mean."""

    def __init__(self, model: SharedModel, site_id: int, own: End) -> None:
        self._model, self._site_id, self._own = model, site_id, own
        self.summed = self.result = 0
        self.offer: Offer | None = None
        self.download: Download | None = None
        self._tree_id = self._fetching_from = 0
        self._mean: Offer | None = None
        self._awaited_children: set[int] = set()

    def advance(self, rows: dict[int, Row], sessions: dict[int, Session]) -> None:
        """Do what can be done now. This never waits."""
        if self.download and not self.download.is_over:
            return
        if self.download:
            self._take(self.download)
            self.download = None
        neighbours = {key: rows[key] for key in sessions.keys() & rows.keys()}
        if results := {row.result: key for key, row in neighbours.items() if row.result}:
            if not self.result or min(results) < self.result:
                self._fetch(sessions[results[min(results)]], f"result {min(results)}")
        elif not self.result:
            self._average(rows, sessions)

    def _average(self, rows: dict[int, Row], sessions: dict[int, Session]) -> None:
        parents = spanning_tree(rows, min(rows))
        if (tree_id := digest(str(parents).encode()) or 1) != self._tree_id:
            self._tree_id, self.summed, self.offer = tree_id, 0, None
            self._mean = Offer(f"mean {tree_id}", self._model.flat_copies(), self._own)
            self._awaited_children = {key for key, parent in parents.items() if parent == self._site_id}
        assert self._mean
        if ready := [key for key in self._awaited_children & sessions.keys() if rows[key].summed == tree_id]:
            self._fetch(sessions[ready[0]], self._mean.what)
        elif not self._awaited_children and parents[self._site_id] is None:
            self._adopt(secrets.randbits(60) + 1, self._mean.flats)
        elif not self._awaited_children:
            self.offer, self.summed = self._mean, tree_id

    def _fetch(self, session: Session, what: str) -> None:
        self.download, self._fetching_from = session.fetch(what, self._model.shapes), session.node_id

    def _take(self, download: Download) -> None:
        if not (theirs := download.end):
            return
        if download.what.startswith("result"):
            self._adopt(int(download.what.split()[1]), download.flats)
            return
        assert self._mean
        own = self._mean.end
        weight, statistics_weight = own.weight + theirs.weight, own.statistics_weight + theirs.statistics_weight
        # Other buffers, such as masks and queues, have no mean, and end as the root's.
        shares = [theirs.weight / weight] * len(self._model.params)
        shares += [theirs.statistics_weight / statistics_weight * has_mean for has_mean in self._model.is_statistic()]
        for mine, other, share in zip(self._mean.flats, download.flats, shares):
            if share:
                mine.lerp_(other, share)
        self._mean = self._mean._replace(end=End(weight=weight, statistics_weight=statistics_weight))
        self._awaited_children.remove(self._fetching_from)

    def _adopt(self, result: int, flats: list[torch.Tensor]) -> None:
        self._model.overwrite(flats)
        self._mean, self.offer, self.result = None, Offer(f"result {result}", flats, End()), result
