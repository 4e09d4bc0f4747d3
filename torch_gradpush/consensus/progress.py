"""A progress bar for the calls that move or write a whole model."""

import time
from typing import Any

from ..backends import Ranks

_QUIET_SECONDS = 3.0


class ProgressBar:
    """Counts up to ``total`` bytes on the first rank's stderr. It appears only once the call has proved slow."""

    def __init__(self, ranks: Ranks, activity: str, total: int | None) -> None:
        self._label, self._total, self._shown = activity, total, ranks.rank == 0
        self._started, self._done = time.monotonic(), 0
        self._bar: Any = None

    def add(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._shown and time.monotonic() > self._started + _QUIET_SECONDS:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, unit="B", unit_scale=True)

    def __enter__(self) -> "ProgressBar":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()
