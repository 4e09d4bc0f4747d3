"""Telling the user what a long wait is for, and ending one that is overdue."""

from collections.abc import Callable

from ..errors import PeerError
from ..job.consensus.progress import ProgressBar
from ..pairwise.runtime import Waits
from .copies import Download
from .session import LOG

_QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 60.0

Awaited = tuple[str, Download | None]
"""What a site is waiting for, and the download if that is one."""


def waiting(call: str, advance: Callable[[float], Awaited | None], clock: Callable[[], float], timeout: float) -> Waits:
    """Call ``advance`` with the time until it awaits nothing. Raise after ``timeout`` seconds without a download."""
    now = progress_at = said_at = clock()
    said, shown, bar = "", None, None
    try:
        while awaited := advance(now):
            reason, download = awaited
            if download is not shown:
                if bar is not None:
                    bar.close()
                shown, bar = download, None
                if download:
                    bar = ProgressBar(f"{call}: {reason}", download.total, unit=" values")
            if download and bar is not None:
                bar.update(download.elements - bar.n)
                progress_at = now
            elif now > progress_at + timeout:
                raise PeerError(
                    f"{call} has waited {timeout:g} s for {reason}. Start the other sites, check their addresses and "
                    "firewalls, or raise timeout=",
                    -1,
                    0,
                )
            elif now > said_at + (_REMINDER_SECONDS if reason == said else _QUIET_SECONDS):
                said, said_at = reason, now
                LOG.warning("%s is waiting for %s", call, reason)
            yield 0.02
            now = clock()
    finally:
        if bar is not None:
            bar.close()
