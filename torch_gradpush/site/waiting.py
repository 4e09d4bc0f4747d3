"""Telling the user what a long wait is for, and ending one that is overdue."""

from collections.abc import Callable
from typing import NamedTuple

from ..errors import PeerError
from ..job.consensus.progress import ProgressBar
from ..pairwise.runtime import Waits
from .session import LOG

_QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 60.0


class Awaited(NamedTuple):
    """What a site is waiting for. A copy has a ``name``, and ``done`` of its ``total`` pieces have come."""

    reason: str
    name: int = 0
    done: int = 0
    total: int = 0
    is_training: bool = False
    """Whether it is another site's loop, which may take any time."""


def waiting(call: str, advance: Callable[[float], Awaited | None], clock: Callable[[], float], timeout: float) -> Waits:
    """Call ``advance`` with the time until it awaits nothing. Raise after ``timeout`` seconds without progress.

    Only a new high-water mark is progress, so a copy that starts again and again does not put that off.
    """
    now = progress_at = said_at = clock()
    said, bar = "", None
    marks: dict[int, int] = {}
    try:
        while awaited := advance(now):
            if has_moved := awaited.done > marks.get(awaited.name, 0):
                bar = ProgressBar(f"{call}: {awaited.reason}", awaited.total, unit=" pieces") if bar is None else bar
                bar.total, marks[awaited.name], said_at = awaited.total, awaited.done, now
                bar.update(awaited.done - bar.n)
            if has_moved or awaited.is_training:
                progress_at = now
            if now > progress_at + timeout:
                raise PeerError(
                    f"{call} has waited {timeout:g} s for {awaited.reason}. Start the other sites, check their "
                    "addresses and firewalls, or raise timeout=",
                    -1,
                    0,
                )
            if now > said_at + (_REMINDER_SECONDS if awaited.reason == said else _QUIET_SECONDS):
                said, said_at = awaited.reason, now
                LOG.warning("%s is waiting for %s", call, said)
            yield 0.005 if awaited.name else 0.02
            now = clock()
    finally:
        if bar is not None:
            bar.close()
