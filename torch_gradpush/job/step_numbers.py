"""Counting steps, the numbers of ``job_steps``, and moving a scheduler to them."""

import bisect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim.lr_scheduler import ChainedScheduler, ConstantLR, LRScheduler, ReduceLROnPlateau, SequentialLR

from ..errors import check_count


class StepCounter:
    """Counts the steps of ranks that take each of them together. The asynchronous driver lets ranks skip some."""

    def __init__(self) -> None:
        self.steps = 0
        self.expected_step: int | None = None
        """The number that ``job_steps`` has last yielded, while its loop runs."""
        self.has_equal_steps = False

    @property
    def own_steps(self) -> int:
        """The count in this rank's own loop, which on a slow rank can be lower than ``steps``."""
        return self.steps

    def next_step(self) -> int:
        return self.steps + 1

    def heard_step(self) -> int:
        """Return the fastest rank's count, if that can be ahead of this rank's loop."""
        return 0

    def expect_equal_steps(self) -> None:
        """Note that the loop takes as many steps on every rank, so that a slow rank must skip no numbers."""
        self.has_equal_steps = True

    def job_steps(
        self, total: int, every: int | None, scheduler: Any, has_loaded: Callable[[int], bool]
    ) -> Iterator[int]:
        """Yield the numbers up to ``total``, jumping to what is heard but never past a multiple of ``every``.

        ``has_loaded`` is given each number, and says whether a state has been loaded since the last.
        """
        number = self.steps
        try:
            while number < total:
                stop = min(total, (number // every + 1) * every) if every else total
                self.expected_step = number = min(max(number + 1, self.heard_step()), stop)
                after_load = has_loaded(number)
                if scheduler is not None:
                    _move_scheduler(scheduler, number - 1, after_load)
                yield number
                if number < total:  # The step may have brought another job's weights, and with them its number.
                    number = min(self.expected_step or number, total - 1)
        finally:
            self.expected_step = None


def checked_arguments(total: int, every: int | None, scheduler: Any) -> tuple[int, int | None, Any]:
    if scheduler is not None and any(
        not hasattr(part, "last_epoch") or isinstance(part, ReduceLROnPlateau) for part in _parts(scheduler)
    ):
        raise TypeError(f"scheduler must go by the step's number, which {type(scheduler).__name__} does not")
    return check_count("total", total, 0), None if every is None else check_count("every", every, 1), scheduler


def _move_scheduler(scheduler: Any, steps: int, after_load: bool) -> None:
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
