"""The one table that all sites share, in which each has a row. No decision compares two hosts' clocks."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from .frames import CLOSED, MOST_SITES, Row, rounded
from .session import LOG

_KEEP_SECONDS = 30.0
"""A row may arrive before the row of the site that links to it, so an unreachable one is kept for a while."""


class View(NamedTuple):
    """The sites by their ids, as of one moment."""

    living: dict[int, Row]
    """Links that both their ends report lead to these."""
    left: dict[int, Row]
    """These have said goodbye."""
    lost: dict[int, tuple[Row, float]]
    """The others of this site's lineage, each with the time until which it is waited for."""


class Table:
    """The newest rows. A lost site is waited for ``patience`` seconds."""

    def __init__(self, patience: float) -> None:
        self._patience = patience
        self._rows: dict[int, tuple[Row, float]] = {}
        self._first_seen: dict[int, float] = {}
        self.view = View({}, {}, {})
        """This is replaced and never changed in place, so any thread may read it."""

    @property
    def living(self) -> dict[int, Row]:
        return self.view.living

    @property
    def to_spread(self) -> dict[int, Row]:
        return dict([*(self.living | self.view.left).items()][:MOST_SITES])

    def take(self, rows: Iterable[Row], now: float) -> None:
        for row in rows:
            known = self._rows.get(row.site_id)
            if known[0].version < row.version if known else len(self._rows) < 4 * MOST_SITES:
                self._rows[row.site_id] = row, now

    def update(self, own: Row, now: float) -> None:
        rows = {site_id: row for site_id, (row, _) in self._rows.items()} | {own.site_id: own}
        living = {site_id: rows[site_id] for site_id in [*spanning_tree(rows, own.site_id)][:MOST_SITES]}
        self._first_seen = {key: self._first_seen.get(key, now) for key in rows}
        left = {key: row for key, row in rows.items() if row.state == CLOSED}
        self.view = View(living, left, self._still_lost(own, rows, living, now))
        self._rows = {
            key: (row, heard_at)
            for key, (row, heard_at) in self._rows.items()
            if key in living or key in self.view.lost or row.result or heard_at > now - _KEEP_SECONDS
        }

    def _still_lost(
        self, own: Row, rows: dict[int, Row], living: dict[int, Row], now: float
    ) -> dict[int, tuple[Row, float]]:
        deadlines = dict.fromkeys(self.living, now + self._patience)
        deadlines |= {key: deadline for key, (_, deadline) in self.view.lost.items()}
        lost = {
            key: (rows[key], deadline)
            for key, deadline in deadlines.items()
            if not (key in living or rows[key].state == CLOSED or self._has_restarted(key, living))
            and rows[key].history.lineage == own.history.lineage
        }
        present = [row for row in living.values() if row.history.lineage == own.history.lineage]
        if is_stronger(present, [row for row, _ in lost.values()]):
            for key in [key for key, (_, deadline) in lost.items() if now >= deadline]:
                LOG.warning("site %s has not come back, and the job goes on without it", lost.pop(key)[0].name)
        return lost

    def _has_restarted(self, site_id: int, living: dict[int, Row]) -> bool:
        last, heard_at = self._rows[site_id]
        return any(row.name == last.name and self._first_seen[key] > heard_at for key, row in living.items())


def is_stronger(present: list[Row], lost: list[Row]) -> bool:
    """Return whether the ``present`` sites may finish without the ``lost`` ones, which may be cut off and not dead.

    Only one part of a job may. It is the larger one, or at a tie one that listens. Sites that all dial cannot meet.
    """

    def strength(part: list[Row]) -> tuple[int, bool, int]:
        return len(part), any(row.listens for row in part), max(row.site_id for row in part)

    parts = [lost] if any(row.listens for row in lost) else [[row] for row in lost]
    return all(strength(present) > strength(part) for part in parts)


def spanning_tree(rows: dict[int, Row], root: int) -> dict[int, int | None]:
    """Return the parent of each site that ``root`` can reach. Equal rows give the same tree on every site."""
    neighbours = {site_id: {link.site_id for link in row.links} for site_id, row in rows.items()}
    parents: dict[int, int | None] = {root: None}
    queue = [root]
    for site_id in queue:
        for other in sorted(neighbours[site_id] - parents.keys()):
            if site_id in neighbours.get(other, ()):
                parents[other] = site_id
                queue.append(other)
    return parents


def names_of(rows: dict[int, Row]) -> dict[int, str]:
    """Return the sites' names. Those that share one, as sites on one machine do, get a part of their id too."""
    counts = Counter(row.name for row in rows.values())
    return {key: row.name + (f"-{key % 0x10000:04x}" if counts[row.name] > 1 else "") for key, row in rows.items()}


def describe(rows: dict[int, Row]) -> list[dict[str, Any]]:
    """Return the table as ``Site.status`` gives it."""
    names = names_of(rows)
    return [
        {
            "name": names[site_id],
            "ranks": row.ranks,
            "step": row.step,
            "steps_per_second": rounded(1 / (row.progress.step_seconds or math.inf)),
            "state": row.state,
            "waiting_for": names.get(row.progress.awaited - 1),
            "links": [
                {"name": names[link.site_id]} | {key: getattr(link, key) for key in link._fields[2:]}
                for link in row.links
                if link.site_id in names
            ],
        }
        for site_id, row in sorted(rows.items(), key=lambda item: names[item[0]])
    ]


def as_lines(sites: list[dict[str, Any]]) -> list[str]:
    """Return the result of ``describe`` for a terminal."""
    width = max([4, *(len(site["name"]) for site in sites)])
    lines = [f"{'site':<{width}}  ranks      step  steps/s  state"]
    for site in sites:
        line = "{name:<{width}}  {ranks:>5}  {step:>8}  {steps_per_second:>7.3g}  {state}".format(**site, width=width)
        lines.append(f"{line}, waiting for {site['waiting_for']}" if site["waiting_for"] else line)
        template = (
            "  to {name}: {mbit_per_second:.3g} Mbit/s, {steps_per_model:.3g} steps a model, distance {distance:.3g}"
        )
        lines += [template.format(**link) for link in site["links"]]
    return lines


def scalars(sites: list[dict[str, Any]]) -> dict[str, float]:
    """Return the result of ``describe`` for TensorBoard."""
    links = [link for site in sites for link in site["links"]]
    paces = {site["name"]: site["steps_per_second"] for site in sites if site["steps_per_second"]}
    # Some end of a link is at least half of its length away from the mean.
    values = {"consensus/gap": max((link["distance"] / 2 for link in links), default=0.0), "comm/sites": len(sites)}
    if paces:
        values["pace/fastest_steps_per_second"] = max(paces.values())
        values["pace/slowest_steps_per_second"] = min(paces.values())
    if links:
        values["pace/slowest_link_steps_per_crossing"] = max(link["steps_per_model"] for link in links)
    awaited = Counter(site["waiting_for"] for site in sites)
    for name, pace in paces.items():
        plain = re.sub(r"[^\w.-]", "_", name)
        values |= {f"steps_per_second/{plain}": pace, f"waited_for_by/{plain}": awaited[name]}
    return values
