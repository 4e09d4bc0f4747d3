"""The job's clock, for ``job_steps``."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any


def numbers(done: int, total: int, every: int | None, heard: Callable[[], int]) -> Iterator[int]:
    """From after ``done`` to ``total``, jumping to what is ``heard`` but never past a multiple of ``every``."""
    while done < total:
        stop = min(total, (done // every + 1) * every) if every else total
        done = min(max(done + 1, heard()), stop)
        yield done


def move_scheduler(scheduler: Any, steps: int) -> None:
    """Bring ``scheduler`` to where it would be after so many steps."""
    if scheduler.last_epoch == 0 < steps:
        # Some schedulers build on the present lr, and a resumed rank or a newcomer has loaded a later one.
        for group, lr in zip(scheduler.optimizer.param_groups, scheduler.get_last_lr()):
            if hasattr(group["lr"], "fill_"):
                group["lr"].fill_(lr)
            else:
                group["lr"] = lr
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)`|Seems like `optimizer.step")
            scheduler.step()
    for _ in range(steps - scheduler.last_epoch):
        scheduler.step()
