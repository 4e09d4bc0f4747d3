"""The step numbers of ``job_steps``, and moving a scheduler to them."""

import bisect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim.lr_scheduler import ChainedScheduler, ConstantLR, LRScheduler, ReduceLROnPlateau, SequentialLR

from ..errors import check_count


def numbers(done: int, total: int, every: int | None, heard: Callable[[], int]) -> Iterator[int]:
    """Yield the numbers after ``done`` up to ``total``, jumping to what is ``heard`` but never past a multiple of
    ``every``.
    """
    while done < total:
        stop = min(total, (done // every + 1) * every) if every else total
        done = min(max(done + 1, heard()), stop)
        yield done


def checked_arguments(total: int, every: int | None, scheduler: Any) -> tuple[int, int | None, Any]:
    if scheduler is not None and any(
        not hasattr(part, "last_epoch") or isinstance(part, ReduceLROnPlateau) for part in _parts(scheduler)
    ):
        raise TypeError(f"scheduler must go by the step's number, which {type(scheduler).__name__} does not")
    return check_count("total", total, 0), None if every is None else check_count("every", every, 1), scheduler


def move_scheduler(scheduler: Any, steps: int, after_load: bool) -> None:
    """Bring ``scheduler``, and its optimizer's lr, to where they would be after so many steps of an unbroken run.

    Many schedulers compute each lr from the last one, which a load replaces. So a scheduler that is new, is ahead or
    has seen a load is run again from its start.
    """
    position = _position(scheduler)
    if after_load or position > steps or position == 0 < steps:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"Detected call of `lr_scheduler.step\(\)`|Seems like `optimizer.step")
            _rewind(scheduler)
            _advance(scheduler, steps)
    else:
        _advance(scheduler, steps)


def _advance(scheduler: Any, steps: int) -> None:
    for _ in range(steps - _position(scheduler)):
        scheduler.step()


def _position(scheduler: Any) -> int:
    return _position(scheduler._schedulers[0]) if isinstance(scheduler, ChainedScheduler) else scheduler.last_epoch


def _parts(scheduler: Any) -> list[Any]:
    """Return the plain schedulers in a sequential or chained one."""
    return [part for inner in getattr(scheduler, "_schedulers", ()) for part in _parts(inner)] or [scheduler]


def _rewind(scheduler: Any) -> None:
    # Such a scheduler cannot be restarted, so it goes on from its own last lr.
    if not isinstance(scheduler, LRScheduler):
        _set_lrs(scheduler, scheduler.get_last_lr())
        return
    _set_lrs(scheduler, _parts(scheduler)[0].base_lrs)
    _reset_counts(scheduler)
    _take_initial_step(scheduler)


def _reset_counts(scheduler: Any) -> None:
    for inner in getattr(scheduler, "_schedulers", ()):
        _reset_counts(inner)
    if not isinstance(scheduler, ChainedScheduler):
        scheduler.last_epoch = 0 if isinstance(scheduler, SequentialLR) else -1


def _take_initial_step(scheduler: Any) -> None:
    """Do what the scheduler's constructor does."""
    if isinstance(scheduler, ChainedScheduler):
        for inner in scheduler._schedulers:
            _take_initial_step(inner)
            scheduler._last_lr = inner.get_last_lr()
    elif isinstance(scheduler, SequentialLR):
        stage = bisect.bisect_right(scheduler._milestones, 0) if _skips_empty_stages() else 0
        first: Any = scheduler._schedulers[stage]
        first._initial_step()
        scheduler._last_lr = first.get_last_lr()
    else:
        scheduler._initial_step()


def _skips_empty_stages() -> bool:
    """Return whether a ``SequentialLR`` starts beyond a milestone of 0, which depends on torch's version."""
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1.0)
    SequentialLR(optimizer, [ConstantLR(optimizer, 0.5), ConstantLR(optimizer, 1.0)], milestones=[0])
    return optimizer.param_groups[0]["lr"] == 1.0


def _set_lrs(scheduler: Any, lrs: list[Any]) -> None:
    for group, lr in zip(scheduler.optimizer.param_groups, lrs):
        if hasattr(group["lr"], "fill_"):
            group["lr"].fill_(lr)
        else:
            group["lr"] = lr
