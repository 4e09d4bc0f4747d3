"""What each of a site's ranks does in the user's calls. The first rank's ``Member`` decides, and all act alike."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import torch

from ..errors import PeerError
from ..job import step_numbers
from ..job.watch import bases
from ..options import Options
from ..pairwise.driver.load_watch import LoadWatch
from ..pairwise.driver.optimizer_steps import OptimizerSteps, warn_of_ungossiped
from ..pairwise.parameters.local_ranks import LocalRanks
from ..pairwise.parameters.shared import SharedParameters
from .member import Member, Place
from .model import SharedModel

_T = TypeVar("_T")


class SiteSteps:
    """The ``Mixer`` of a site's optimizers. Every method but ``status`` and ``close`` is collective among its ranks."""

    def __init__(self, model: SharedModel, options: Options, ranks: LocalRanks) -> None:
        self.model, self._options, self.ranks = model, options, ranks
        self._parameters = SharedParameters(model.params, ranks)
        if options.tracking:
            self._parameters.own.track(may_lend=False)
        self._member: Member | None = None
        self.step = self._batches = 0
        self._expected_step: int | None = None
        self._status: list[dict[str, Any]] = []
        self._status_shared_at = -math.inf
        self._load_watch = LoadWatch()
        self._listeners: list[Callable[[], None]] = []
        self._optimizer_steps = OptimizerSteps(model.params, self, options.tracking)
        warn_of_ungossiped(
            self._optimizer_steps,
            model.module,
            "was frozen when the Site was made, or has been added since, so it trains on this site alone. Make the "
            "Site once everything that will train exists and requires a gradient, and freeze parameters after that",
        )

    def join(self, place: Place, start: int, min_sites: int) -> None:
        def make_member() -> None:
            self._member = Member(self.model, self._parameters, self._options, place, start)

        self.model.check_ranks_are_equal()
        self.ranks.lead(make_member)
        self._lead(lambda member: member.join(min_sites))
        self._load_watch.watch(self.model.module)

    def _lead(self, action: Callable[[Member], _T]) -> _T:
        """Run ``action`` on the first rank. The others learn its result, the step, and now and then the status."""

        def on_first_rank() -> tuple[_T, int, list[dict[str, Any]] | None]:
            assert self._member
            result, status = action(self._member), None
            if self.ranks.size > 1 and time.monotonic() > self._status_shared_at + 1:
                status, self._status_shared_at = self._member.status(), time.monotonic()
            return result, self._member.step, status

        try:
            result, self.step, status = self.ranks.lead(on_first_rank)
        except PeerError:  # One of the site's ranks is gone, so the other sites must not wait for this one.
            self.close()
            raise
        self._status = status or self._status
        return result

    def status(self) -> list[dict[str, Any]]:
        return self._member.status() if self._member else self._status

    def close(self) -> None:
        self._optimizer_steps.close()
        if self._member:
            self._member.close()

    def finish(self) -> None:
        self.model.reshard()
        self.model.check_unchanged(buffers=True)
        self._optimizer_steps.watch.warn_if_trained()
        self._notice_loads()
        self._parameters.own.defer(())
        self._lead(Member.finish)

    def has_peers(self) -> bool:
        return bool(self._member and self._member.gossip.links)

    def check(self, optimizer: torch.optim.Optimizer) -> None:
        bases.check_base(optimizer, "used with Site", may_communicate=True)
        bases.check_follows_mixing(optimizer, "used with Site")

    def before_step(
        self, optimizer: torch.optim.Optimizer, stepsizes: dict[torch.Tensor, Any], loss_scale: Any
    ) -> AbstractContextManager[object]:
        self.model.check_unchanged()
        self._notice_loads()
        return self._parameters.correcting(self._member.gossip if self._member else None, stepsizes, loss_scale)

    def after_step(self, stepsizes: dict[torch.Tensor, Any], others: set[torch.Tensor], is_new: bool) -> None:
        self._parameters.own.defer(others)
        if not is_new:
            self._lead(lambda member: member.gossip.apply())
            return
        self._batches += 1
        if self.ranks.size > 1 and self._batches.bit_count() == 1:  # The checks become ever rarer.
            self.model.check_ranks_are_equal()
        self._lead(lambda member: member.take_step(self._expected_step))
        for listener in list(self._listeners):
            listener()

    def _notice_loads(self) -> None:
        if self._load_watch.has_loaded(self.model.params):
            self._parameters.own.drop_deferred_corrections()
            if self._member:
                self._member.note_load()

    @contextmanager
    def after_each_step(self, listener: Callable[[], None]) -> Iterator[None]:
        self._listeners.append(listener)
        try:
            yield
        finally:
            self._listeners.remove(listener)

    def job_steps(self, total: int, every: int | None, scheduler: Any) -> Iterator[int]:
        try:
            for number in step_numbers.numbers(
                self.step, total, every, lambda: self._lead(lambda member: member.gossip.job_step)
            ):
                if scheduler is not None:
                    step_numbers.move_scheduler(scheduler, number - 1, after_load=False)
                self._expected_step = number
                yield number
        finally:
            self._expected_step = None
