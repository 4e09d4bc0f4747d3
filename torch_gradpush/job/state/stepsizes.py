"""The stepsizes of the paper's rule.

They may differ between groups without moving the optimum. They must not differ between ranks, as a rank's objective
would then weigh by its stepsize.
"""

import math
from typing import Any, NamedTuple

import torch

from ...backends import Backend
from ...numerics.descent import stepsize
from ..engine import START_UP


class Decay(NamedTuple):
    """How one group's stepsize falls. The state dict stores these fields under their names."""

    strong_convexity: float | None = None
    """The ``mu`` that all ranks go by."""
    restarted_at: int = 0
    """The steps that had been taken when the group was added, or a penalty last changed."""
    initial_lr: float | None = None


class Stepsizes:
    """The stepsizes of an optimizer's groups. ``strong_convexity`` is the optimizer's option."""

    def __init__(self, strong_convexity: float | None) -> None:
        self._strong_convexity = strong_convexity
        self._groups: list[dict[str, Any]] = []
        self.decays: list[Decay] = []
        self._own: list[float] = []
        self.sums: list[float] = []
        """Each group's sum of its stepsizes in this process. Only differences between two of them mean anything."""

    def use(self, groups: list[dict[str, Any]]) -> None:
        self._groups = groups

    def at(self, index: int, step: int) -> float:
        """Return that group's ``alpha`` for step ``k = 1, 2, ...``."""
        group, (mu, restarted_at, initial_lr) = self._groups[index], self.decays[index]
        lr = float(group["lr"])
        if group["lr_decay"] is not None:
            return stepsize(lr, float(group["lr_decay"]), step)
        # The theorem wants p / k with p mu >= 4. Bare 4 / (mu k) starts far too high for a small mu, so this decay
        # gives the same tail from a start at the initial lr. Going by the present lr would cancel a scheduler's cuts.
        return stepsize(lr, (lr if initial_lr is None else initial_lr) * (mu or 0.0) / 4, max(1, step - restarted_at))

    def export(self, steps: int) -> list[Decay]:
        self._note_changes(steps)
        self._add_new_groups(steps)
        return self.decays

    def load(self, decays: list[Decay]) -> None:
        self.decays, self._own = decays, self._own_convexities()

    def agree(self, backend: Backend, steps: int) -> None:
        """Collective: keep the ``mu`` that the run has used so far, or else take the mean of the ranks' own."""
        backend.announce(strong_convexities=None)
        own = self._own_convexities()
        self._add_new_groups(steps)
        has_changed = own[: len(self._own)] != self._own[: len(own)]
        rows = [[math.nan if mu is None else mu, restarted_at] for mu, restarted_at, _ in self.decays]
        mine = torch.tensor(
            [[*row, mu, has_changed, 1] for row, mu in zip(rows, own)], dtype=torch.float64, device="cpu"
        )
        totals, firsts = backend.total(mine, START_UP).tolist(), rows
        if steps:
            firsts = backend.broadcast(mine, START_UP).tolist()
        for index, ((known, _, total, changes, count), (mu, restarted_at, *_)) in enumerate(zip(totals, firsts)):
            self.decays[index] = self.decays[index]._replace(
                strong_convexity=total / count if changes or math.isnan(known) or not steps else mu,
                restarted_at=steps if changes else min(steps, int(restarted_at)),
            )
        self._own = own

    def _note_changes(self, steps: int) -> None:
        """Start the decay again if the user has changed a penalty, as that makes a new problem with a new optimum."""
        own = self._own_convexities()
        if len(own) == len(self._own) and own != self._own:
            mus = [
                now if now != was else decay.strong_convexity for now, was, decay in zip(own, self._own, self.decays)
            ]
            self._restart(steps, mus)
            self._own = own

    def follow(self, backend: Backend, steps: int) -> None:
        """Call this before each step. It waits for nobody.

        Ranks that change their penalties alike need no news of each other. For those that do not, the newest change
        holds on all ranks as soon as they hear of it, and of two at one step, that to the smaller ``mu``.
        """
        self._note_changes(steps)
        for index, (group, decay) in enumerate(zip(self._groups, self.decays)):
            if decay.initial_lr is None:
                self.decays[index] = decay._replace(initial_lr=float(group.get("initial_lr", group["lr"])))
        for at, mus in backend.announced("strong_convexities").values():
            if at <= steps and len(mus) == len(self.decays) and (-at, mus) < self._latest_change():
                self._restart(at, mus)
        negated_step, mus = self._latest_change()
        backend.announce(strong_convexities=(-negated_step, mus))

    def count(self, steps: int, number: int) -> None:
        """Add the stepsizes after so many ``steps``, up to step ``number``, to the ``sums``."""
        sums = self.sums + [0.0] * len(self.decays)
        self.sums = [sums[index] + (number - steps) * self.at(index, number) for index in range(len(self.decays))]

    def _latest_change(self) -> tuple[int, list[float | None]]:
        return -min(decay.restarted_at for decay in self.decays), [decay.strong_convexity for decay in self.decays]

    def _restart(self, steps: int, mus: list[float | None]) -> None:
        self.decays = [Decay(mu, steps, decay.initial_lr) for mu, decay in zip(mus, self.decays)]

    def _add_new_groups(self, steps: int) -> None:
        count = len(self._groups)
        self.decays = (self.decays + [Decay(restarted_at=steps)] * count)[:count]

    def _own_convexities(self) -> list[float]:
        choices = [
            (group.get("strong_convexity"), self._strong_convexity, group["weight_decay"]) for group in self._groups
        ]
        return [float(next(value for value in values if value is not None)) for values in choices]
