"""The one table that all sites share, in which each has a row. No decision compares two hosts' clocks."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .frames import MOST_SITES, Row, rounded

_KEEP_SECONDS = 30.0
"""A row may arrive before the row of the site that links to it, so an unreachable one is kept for a while."""


class Table:
    """The newest rows. A site counts as living while links that both their ends report lead to it."""

    def __init__(self) -> None:
        self._rows: dict[int, tuple[Row, float]] = {}
        self.living: dict[int, Row] = {}
        """This dict is replaced and never changed in place, so any thread may read it."""

    def take(self, rows: Iterable[Row], now: float) -> None:
        for row in rows:
            known = self._rows.get(row.site_id)
            if known[0].version < row.version if known else len(self._rows) < 4 * MOST_SITES:
                self._rows[row.site_id] = row, now

    def update(self, own: Row, now: float) -> None:
        rows = {site_id: row for site_id, (row, _) in self._rows.items()} | {own.site_id: own}
        self.living = {site_id: rows[site_id] for site_id in [*spanning_tree(rows, own.site_id)][:MOST_SITES]}
        oldest = now - _KEEP_SECONDS
        self._rows = {key: entry for key, entry in self._rows.items() if key in self.living or entry[1] > oldest}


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
