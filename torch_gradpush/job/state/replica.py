"""One process's copy of the optimizer's state, kept in line with the user's parameters."""

import weakref
from collections import defaultdict
from operator import attrgetter
from typing import NamedTuple

import torch

from ...numerics.descent import step_tensor
from ...options import Options
from ..engine import Engine, Record, Rounds
from . import records, refusals
from .groups import Group, ParameterGroups, looks_frozen
from .unused import UnusedParameters

REPLICAS: "weakref.WeakSet[Replica]" = weakref.WeakSet()
"""The replicas of all the optimizers in this process."""


class Progress(NamedTuple):
    """What a state says of the run as a whole."""

    step: int = 0
    place: list[int] | None = None
    """The rank and graph size that the weights belong to."""
    synchronized: bool = False
    """Whether no step has followed the last ``synchronize()``."""


class Replica:
    """Decides which parameters the engine gossips, and carries their states over when that changes."""

    def __init__(self, options: Options, groups: ParameterGroups, engine: Engine) -> None:
        self.options, self.groups, self.engine = options, groups, engine
        self.state: dict[torch.Tensor, Record] = defaultdict(dict)
        self.frozen: set[torch.Tensor] = set()
        """The parameters that are not gossiped, as they have never trained."""
        self.ignored: set[torch.Tensor] = set()
        """The parameters that stay each rank's own although they train. They count among the ``frozen`` ones."""
        self.new: set[torch.Tensor] = set()
        """The parameters that have not been through a step."""
        self.copied: set[torch.Tensor] = set()
        """The new parameters that ``init_sync`` has already copied."""
        self.unused = UnusedParameters(groups)
        self._place: list[int] | None = None
        self._synchronized_at: int | None = None
        self._layout: object = None
        REPLICAS.add(self)

    @property
    def progress(self) -> Progress:
        steps = self.engine.steps
        return Progress(steps, self._place, self._synchronized_at == steps)

    def replace_state(self, state: dict[torch.Tensor, Record]) -> None:
        self.state = state

    def weight_of(self, param: torch.Tensor) -> torch.Tensor:
        """Return a copy of the parameter's ``y``, with an entry for each node."""
        record = self.engine.live_records().get(param) or records.blank(param, self.options.nodes)
        return record["push_sum_weight"].clone()

    def note_place(self, rank: int, size: int) -> None:
        if self.engine.steps:
            self._place = [rank, size]

    def note_copied(self, params: set[torch.Tensor]) -> None:
        self.copied |= params

    def note_first_step(self) -> None:
        self.new, self.copied = set(), set()

    def note_synchronized(self) -> None:
        self._synchronized_at = self.engine.steps

    def has_newly_training_parameters(self) -> bool:
        return bool(self.new) or not all(map(looks_frozen, self.frozen - self.ignored))

    def is_built(self) -> bool:
        """Return False if parameters have been added, replaced, reshaped, cast or moved since the last ``build``."""
        self.groups.check()
        return self._layout == _layout(self.groups.all)

    def build(self, rounds: Rounds = Rounds.ALL) -> None:
        for param in self.groups.params:
            refusals.check_parameter(param, self.options.nodes if self.options.simulated else None)
        self._load_engine(self.export(rounds), self.engine.steps)

    def ignore(self, params: set[torch.Tensor]) -> bool:
        """Stop gossiping these parameters, and return whether that is a change."""
        if is_change := not params <= self.ignored:
            self.ignored, self._layout = self.ignored | params, None
        return is_change

    @torch.no_grad()
    def step_ignored(self) -> None:
        """Give the ``ignored`` parameters the paper's local step, which the engine has just given the others."""
        for index, group in enumerate(self.groups.all):
            scale = -self.groups.stepsize(index, self.engine.steps)
            for param in self.ignored.intersection(group["params"]):
                step_tensor(
                    param, param.grad, float(group["weight_decay"]), scale, out=(new := torch.empty_like(param))
                )
                param.copy_(new)

    def freeze(self, idle: set[torch.Tensor]) -> bool:
        """Gossip all parameters but the ``idle`` ones, and return whether that is a change."""
        if is_change := self._left_out(idle) != self.frozen:
            self._load_engine(self.export(), self.engine.steps, idle)
        return is_change

    def export(self, rounds: Rounds = Rounds.ALL) -> dict[torch.Tensor, Record]:
        """Return a copy of every parameter's state. Shares in flight are waited for, and stay in flight."""
        saved = self.engine.export(rounds)
        for group in self.groups.all:
            # A frozen parameter gets its group's count of rounds, so that it follows the same graphs once it trains.
            count = max((saved[param]["rounds"] for param in group["params"] if param in saved), default=0)
            for param in self.frozen.intersection(group["params"]):
                saved[param] = records.blank(param, self.options.nodes)
                if param not in self.new:
                    saved[param] |= {"rounds": count, "cohort": (0,), "frozen": True}
        return saved

    def load(self, saved: dict[torch.Tensor, Record], progress: Progress) -> None:
        self._place = progress.place
        self._synchronized_at = progress.step if progress.synchronized else None
        self.copied = set()
        self._load_engine(saved, progress.step)

    def renumber(self, steps: int, place: list[int]) -> None:
        """Take the present state for the one after so many ``steps``."""
        self.load(self.export(), self.progress._replace(step=steps, place=place))

    @torch.inference_mode(False)
    @torch.no_grad()
    def _load_engine(
        self, saved: dict[torch.Tensor, Record], steps: int, idle: set[torch.Tensor] | None = None
    ) -> None:
        nodes = self.options.nodes
        saved = {p: records.refitted(saved.get(p) or records.blank(p, nodes), p) for p in self.groups.params}
        new = {param for param, record in saved.items() if records.is_new(record)}
        if idle is None:
            idle = {param for param in saved if saved[param].get("frozen")} | set(filter(looks_frozen, new))
        frozen = self._left_out(idle)
        self.engine.load({param: record for param, record in saved.items() if param not in frozen}, steps)
        self._layout, self.frozen, self.new = _layout(self.groups.all), frozen, new
        self.copied &= new
        self.state.clear()
        self.state.update(self.engine.live_records())

    def _left_out(self, idle: set[torch.Tensor]) -> set[torch.Tensor]:
        """Return the parameters not to gossip.

        If all seem idle, the optimizer is driven by hand, so all are gossiped.
        """
        return idle | self.ignored if len(idle | self.ignored) < len(self.groups.params) else set(self.ignored)


def gossiped_ids() -> set[int]:
    return {id(param) for replica in REPLICAS for param in replica.groups.params}


_TRAITS = (id, attrgetter("dtype"), attrgetter("device"), attrgetter("shape"))


def _layout(groups: list[Group]) -> object:
    """Return what an engine depends on. Every step reads this, and a list for each trait is faster than tuples."""
    return [(group["period"], [[*map(trait, group["params"])] for trait in _TRAITS]) for group in groups]
