"""Stepping and counting in the asynchronous mode, and bringing the ranks to one step for a collective."""

import time
from collections.abc import Callable, Container
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch.distributed import default_pg_timeout

from ..backends import Backend
from ..consensus import model_state
from ..consensus.monitors import Monitors
from ..state.replica import Replica
from .core import PairwiseGossip


class AsynchronousSteps:
    """One rank's steps with ``period="auto"``. In the synchronous modes it is never started."""

    def __init__(self, replica: Replica, monitors: Monitors) -> None:
        self._replica, self._rule, self._monitors = replica, replica.rule, monitors
        self._gossip: PairwiseGossip | None = None
        self.is_running = False
        """This is False until the ranks have agreed on their set-up, and again from a load until they agree anew."""
        self.given_number: int | None = None
        """The number that ``job_steps`` has yielded for the coming step."""
        self.has_equal_steps = False
        """Whether the loop takes as many steps on every rank, so that a slow rank skips no numbers."""
        self.own_steps = 0
        """This rank's steps, counted on from the last number that all ranks had in common."""

    @property
    def gossip(self) -> PairwiseGossip:
        assert self._gossip
        return self._gossip

    def start(self, backend: Backend, is_newcomer: bool) -> None:
        self._gossip = self._gossip or PairwiseGossip(backend, self._replica)
        # A newcomer's neighbours have no references for it, so it starts from zero as they do.
        self._gossip.start(backend, from_parameters=not is_newcomer)
        self._monitors.rewind(self._rule.steps)
        self.is_running, self.own_steps = True, self._rule.steps

    def heard_step(self) -> int:
        """Return the fastest rank's step count, as far as this rank has heard."""
        return self.gossip.heard_step if self.is_running else 0

    def next_number(self) -> int:
        """Return the number of the coming step. It stays the same while a slow rank makes up steps."""
        heard = 0 if self.given_number or self.has_equal_steps else self.heard_step()
        return max(self.given_number or self.own_steps + 1, self._rule.steps, heard)

    def step(self, backend: Backend, number: int, has_local_step: bool, deferred: Container[torch.Tensor]) -> None:
        """Take the local step and then tend to the exchanges. The ``deferred`` parameters are not changed."""
        with self.correcting(lambda: self._stepsizes(number) if has_local_step else {}):
            self._rule.take_local_step(backend, self._replica.groups, number, has_local_step)
        self.own_steps = self.given_number or self.own_steps + 1
        self.gossip.step(backend, deferred=deferred)

    def correcting(
        self, stepsizes: Callable[[], dict[torch.Tensor, Any]], loss_scale: torch.Tensor | None = None
    ) -> AbstractContextManager[None]:
        """Return the block for the local step of these parameters, in which tracking corrects their gradients."""
        if tracker := self.gossip.tracker:
            return tracker.correcting(self.gossip.links, stepsizes(), 1.0 if loss_scale is None else float(loss_scale))
        return nullcontext()

    def apply_corrections(self, deferred: Container[torch.Tensor]) -> None:
        """Between steps, apply the finished exchanges to all parameters but the ``deferred`` ones."""
        self.gossip.apply(deferred)

    def _stepsizes(self, step: int) -> dict[torch.Tensor, float]:
        """Return each parameter's stepsize. A base optimizer that has no ``lr`` counts as having one of 1."""
        stepsizes: dict[torch.Tensor, float] = {}
        for group in self._replica.groups:
            stepsize = 1.0 if group.get("lr") is None else self._rule.stepsize(group, step)
            stepsizes |= dict.fromkeys(group["params"], stepsize)
        return stepsizes

    def meet(self, backend: Backend, call: str, on_regroup: Callable[[], None]) -> None:
        """Collective: bring all ranks to one step, with no exchange under way."""
        rule, gossip = self._rule, self.gossip
        while True:  # The ranks follow a change of membership at different times, so they may need another attempt.
            if backend.follow_membership():
                on_regroup()
            gossip.close(backend, call)
            if backend.confirm_membership(call):
                break
        own = [rule.steps, self._monitors.counts(), gossip.has_corrections]
        steps, measurements, has_corrections = zip(*backend.gather(own, call).values())
        # A parameter that is equal on all ranks has been loaded or has never moved, so its corrections are out of date.
        params = [param for bucket in rule.buckets for param in bucket.params if any(has_corrections)]
        gossip.apply_all(but=model_state.equal_everywhere(backend, params, call))
        rule.skip_to(max(steps))
        self.own_steps = rule.steps
        gossip.note_all_at(rule.steps)
        backend.set_step(rule.steps)
        self._monitors.catch_up(backend, list(measurements), gossip.pace())
        self._replica.note_place(backend.rank, backend.size)

    def exchange_until_all_join(self, backend: Backend) -> None:
        """Collective: exchange until all ranks are here, as this one may be the only path between two others."""
        self.gossip.note_writes()
        backend.barrier("join()", meanwhile=lambda: self.gossip.step(backend, is_training=False))

    def wait_for_all(self, backend: Backend, number: int) -> int:
        """Collective: return the ranks' largest ``number``.

        This call stands before a collective of the user's, so it waits as long as that would for a rank that is alive.
        """
        deadline = time.monotonic() + default_pg_timeout.total_seconds()

        def keep_waiting() -> None:
            backend.check_peers()
            if time.monotonic() < deadline:
                backend.set_step(self._rule.steps)

        return backend.barrier("waiting for all ranks", keep_waiting, number)
