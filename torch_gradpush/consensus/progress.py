"""A progress bar for the calls that move or write a whole model."""

import threading

from tqdm import tqdm

from ..backends import Ranks

_QUIET_SECONDS = 3.0


class ProgressBar(tqdm):
    """Counts up to ``total`` bytes on the first rank's stderr. It appears only once the call has proved slow."""

    # tqdm would otherwise start a thread and make a semaphore, even for a bar that never appears.
    monitor_interval = 0
    _lock = threading.RLock()

    def __init__(self, ranks: Ranks, activity: str, total: int | None) -> None:
        super().__init__(
            desc=activity, total=total, unit="B", unit_scale=True, delay=_QUIET_SECONDS, disable=ranks.rank != 0
        )
