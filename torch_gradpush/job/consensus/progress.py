"""A progress bar for the calls that move or write a whole model."""

import threading

from tqdm import tqdm

_QUIET_SECONDS = 3.0


class ProgressBar(tqdm):
    """Counts up to ``total`` on stderr. It appears only once the call has proved slow."""

    # tqdm would otherwise start a thread and make a semaphore, even for a bar that never appears.
    monitor_interval = 0
    _lock = threading.RLock()

    def __init__(self, activity: str, total: int | None, is_shown: bool = True, unit: str = "B") -> None:
        super().__init__(
            desc=activity,
            total=total,
            unit=unit,
            unit_scale=True,
            delay=_QUIET_SECONDS,
            mininterval=1,  # A log file keeps every redrawing.
            disable=not is_shown,
        )
