"""Waits that say what they are for, and that Ctrl-C interrupts."""

import time
from contextlib import AbstractContextManager

from ..errors import PeerError
from ..job.consensus.progress import ProgressBar
from .copies import Download
from .session import LOG

_QUIET_SECONDS = 3.0
_REMINDER_SECONDS = 60.0


class Wait(AbstractContextManager["Wait"]):
    """The waiting inside one ``call``. It raises PeerError after ``timeout`` seconds without a download."""

    def __init__(self, call: str, timeout: float) -> None:
        self._call, self._timeout = call, timeout
        self._progress_at = time.monotonic()
        self._said, self._said_at = "", self._progress_at
        self._download: Download | None = None
        self._bar: ProgressBar | None = None

    def sleep(self, reason: str, download: Download | None = None, seconds: float = 0.01) -> None:
        now = time.monotonic()
        if download is not self._download:
            self.__exit__()
            self._download = download
            self._bar = ProgressBar(f"{self._call}: {reason}", download.total, unit=" values") if download else None
        if download and self._bar is not None:
            self._bar.update(download.elements - self._bar.n)
            self._progress_at = now
        elif now > self._progress_at + self._timeout:
            raise PeerError(
                f"{self._call} has waited {self._timeout:g} s for {reason}. Start the other sites, check their "
                "addresses and firewalls, or raise timeout=",
                -1,
                0,
            )
        elif now > self._said_at + (_REMINDER_SECONDS if reason == self._said else _QUIET_SECONDS):
            self._said, self._said_at = reason, now
            LOG.warning("%s is waiting for %s", self._call, reason)
        time.sleep(seconds)

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
