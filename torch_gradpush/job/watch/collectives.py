"""Noticing collectives of the user's that defeat gossip. torch counts each group's, so nothing has to be patched."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
import torch.distributed as dist

from .bases import is_from_torch

_STEPS_IN_A_ROW = 3
"""Fewer may be the end of one epoch and the start of the next."""


class CollectiveWatch:
    """Warns once of collectives in any group that has all the ranks of ``group``, which is the one that gossips."""

    def __init__(self, group: dist.ProcessGroup | None) -> None:
        self._group = group
        self._has_all_ranks: dict[int, bool] = {}
        self._count_at_last_step = self._steps_in_a_row = 0
        self._is_over, self._watches_loop = False, True

    def allow_in_loop(self) -> None:
        """Warn only of an optimizer's collectives."""
        self._watches_loop = False

    def count(self) -> int:
        """Return the number of collectives so far. Some backends do not count theirs."""
        total = 0
        for group in list(dist.distributed_c10d._world.pg_map) if dist.is_initialized() else ():
            with contextlib.suppress(RuntimeError, KeyError):
                if id(group) not in self._has_all_ranks:
                    ours = {*dist.get_process_group_ranks(self._group or dist.distributed_c10d._get_default_group())}
                    self._has_all_ranks[id(group)] = len(ours) > 1 and ours <= {*dist.get_process_group_ranks(group)}
                if self._has_all_ranks[id(group)]:
                    total += group._get_sequence_number_for_group()  # type: ignore[attr-defined]
        return total

    @contextlib.contextmanager
    def around_step(self, optimizer: torch.optim.Optimizer) -> Iterator[None]:
        """Warn if the optimizer communicates in the block."""
        is_watched = not (self._is_over or is_from_torch(optimizer))
        before = self.count() if is_watched else 0
        yield
        if is_watched and self.count() > before:
            self._warn(
                f"{type(optimizer).__name__} runs collectives in its step, so all ranks wait for the slowest. If it "
                "shards its work, it also expects gradients that have been all-reduced, and each tensor now learns "
                "from one rank's data. Use its single-process form, or keep DDP in each place and gossip with Site"
            )

    def note_step(self) -> None:
        """Warn if every step of an asynchronous rank holds a collective."""
        if self._is_over or not self._watches_loop:
            return
        before, self._count_at_last_step = self._count_at_last_step, self.count()
        self._steps_in_a_row = self._steps_in_a_row + 1 if self._count_at_last_step > before else 0
        if self._steps_in_a_row > _STEPS_IN_A_ROW:
            self._warn(
                f"each step holds {self._count_at_last_step - before} collective(s), such as an all-reduce of the loss "
                "or SyncBatchNorm's, in which all ranks wait for the slowest. Log each rank's own values, or reduce "
                "them only now and then. Gossip still saves the all-reduce of the gradients"
            )

    def _warn(self, message: str) -> None:
        self._is_over = True
        warnings.warn(message, stacklevel=1)
