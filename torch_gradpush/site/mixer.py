"""What each of a site's ranks does in the user's calls. The first rank's ``Member`` decides, and all act alike."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch.utils.hooks import RemovableHandle

from ..errors import PeerError
from ..job.watch import bases
from ..options import Options
from ..pairwise.driver.optimizer_steps import OptimizerSteps, warn_of_ungossiped
from ..pairwise.driver.progress import RENEW_SECONDS
from ..pairwise.parameters.local_ranks import LocalRanks
from ..pairwise.parameters.shared import SharedParameters
from ..pairwise.runtime import Runtime, Waits, wait_out
from .member import Member, Place
from .model import SharedModel


class SiteMixer:
    """The ``Mixer`` of a site's optimizers. Every method but ``status`` and ``close`` is collective among its ranks."""

    def __init__(self, model: SharedModel, options: Options, place: Place, ranks: LocalRanks) -> None:
        self.model, self.ranks = model, ranks
        self.member = Member(model, SharedParameters(model.params, ranks), options, place, Runtime())
        self.driver = self.member.driver
        self._batches = 0
        self._status: list[dict[str, Any]] = []
        self._status_due_at = 0.0
        self._step_hooks: OrderedDict[int, Callable[[], None]] = OrderedDict()
        self._optimizer_steps = OptimizerSteps(model.params, self, options.tracking)
        warn_of_ungossiped(
            self._optimizer_steps,
            model.module,
            "was frozen when the Site was made, or has been added since, so it trains on this site alone. Make the "
            "Site once everything that will train exists and requires a gradient, and freeze parameters after that",
        )

    def join(self, start: int, min_sites: int) -> None:
        self.model.check_ranks_are_equal()
        self._lead(lambda: self.member.join(start, min_sites))
        self.driver.load_watch.watch(self.model.module)

    def _lead(self, call: Callable[[], Waits]) -> None:
        """Wait out the ``call`` on the first rank. Now and then the others learn its status."""

        def on_first_rank() -> list[dict[str, Any]]:
            wait_out(call())
            if self.ranks.size == 1 or (now := self.driver.runtime.now()) < self._status_due_at:
                return []
            self._status_due_at = now + RENEW_SECONDS
            return self.member.status()

        try:
            self._status = self.driver.lead(on_first_rank) or self._status
        except PeerError:  # One of the site's ranks is gone or a wait has failed, so nobody must wait for this site.
            self.close()
            raise

    def status(self) -> list[dict[str, Any]]:
        return self.member.status() if self.ranks.is_first else self._status

    def close(self) -> None:
        self._optimizer_steps.close()
        self.member.close()

    def finish(self) -> None:
        self.model.reshard()
        self.model.check_unchanged(buffers=True)
        self._optimizer_steps.watch.warn_if_trained()
        self.driver.notice_loads()
        self.driver.parameters.own.defer(())
        self._lead(lambda: self.member.finish(self._batches))

    def has_peers(self) -> bool:
        return bool(self.driver.gossip.links)

    def check(self, optimizer: torch.optim.Optimizer) -> None:
        bases.check_base(optimizer, "used with Site", may_communicate=True)
        bases.check_follows_mixing(optimizer, "used with Site")

    def around_step(self, optimizer: torch.optim.Optimizer) -> AbstractContextManager[None]:
        self.model.check_unchanged()
        self.driver.notice_loads()
        return nullcontext()

    def step(self, lr: Any) -> None:
        self._batches += 1
        if self.ranks.size > 1 and self._batches.bit_count() == 1:  # The checks become ever rarer.
            self.model.check_ranks_are_equal()
        self._lead(self.member.step)
        for hook in [*self._step_hooks.values()]:
            hook()

    def register_step_hook(self, hook: Callable[[], None]) -> RemovableHandle:
        handle = RemovableHandle(self._step_hooks)
        self._step_hooks[handle.id] = hook
        return handle
