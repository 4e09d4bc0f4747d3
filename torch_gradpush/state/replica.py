"""One process's copy of the optimizer's state, kept in line with the user's parameters."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import torch

from ..options import Options
from ..pairwise.parameters import AsynchronousBucket
from ..synchronous.bucket import Bucket, Group, make_buckets
from ..synchronous.step import Rule
from . import records, refusals
from .records import Record, Rounds

REPLICAS: "weakref.WeakSet[Replica]" = weakref.WeakSet()
"""The replicas of all the optimizers in this process."""


class Progress(NamedTuple):
    """What a state says of the run as a whole."""

    step: int = 0
    strong_convexity: float | None = None
    place: list[int] | None = None
    """The rank and graph size that the weights belong to."""
    synchronized: bool = False
    """Whether no step has followed the last ``synchronize()``."""


class Replica:
    """The parameter groups, and the buckets that ``rule`` works on. Only its own methods change its fields."""

    def __init__(self, options: Options, rule: Rule, base: torch.optim.Optimizer | None, period: int | str) -> None:
        self.options, self.rule, self.base = options, rule, base
        self.period = refusals.check_period(period, options)
        self.state: dict[torch.Tensor, Record] = defaultdict(dict)
        self.frozen: set[torch.Tensor] = set()
        """The parameters that are in no bucket, as they have never trained."""
        self.new: set[torch.Tensor] = set()
        """The parameters that have not been through a step."""
        self.copied: set[torch.Tensor] = set()
        """The new parameters that ``init_sync`` has already copied."""
        self._place: list[int] | None = None
        self._synchronized_at: int | None = None
        self._groups: list[Group] = []
        self._checked_groups = 0
        self._layout: object = None
        REPLICAS.add(self)

    @property
    def groups(self) -> list[Group]:
        # The groups are looked up each time, because the base replaces its list whenever it loads a state.
        return self.base.param_groups if self.base else self._groups

    @groups.setter
    def groups(self, groups: list[Group]) -> None:
        self._groups = groups
        if self.base:
            self.base.param_groups = groups

    @property
    def params(self) -> list[torch.Tensor]:
        return [param for group in self.groups for param in group["params"]]

    @property
    def base_name(self) -> str | None:
        return type(self.base).__name__ if self.base else None

    @property
    def progress(self) -> Progress:
        steps = self.rule.steps
        return Progress(steps, self.rule.strong_convexity, self._place, self._synchronized_at == steps)

    def weight_of(self, param: torch.Tensor) -> torch.Tensor:
        """Return a copy of the parameter's ``y``, with an entry for each node."""
        for bucket in self.rule.buckets:
            if any(param is member for member in bucket.params):
                return bucket.push_sum.weight[:, 0].clone()
        return torch.ones(self.options.nodes, dtype=torch.float64, device="cpu")

    def note_place(self, rank: int, size: int) -> None:
        if self.rule.steps:
            self._place = [rank, size]

    def note_copied(self, params: set[torch.Tensor]) -> None:
        self.copied |= params

    def note_first_step(self) -> None:
        self.new, self.copied = set(), set()

    def note_synchronized(self) -> None:
        self._synchronized_at = self.rule.steps

    def check_groups(self) -> None:
        """Check the groups that are new, even if they were added straight to the base."""
        for group in self.groups:
            group["period"] = refusals.check_period(group.get("period", self.period), self.options)
        for group in self.groups[self._checked_groups :]:
            refusals.check_group(group, self.options, wrapped=self.base is not None)
            if self.options.simulated:
                refusals.check_simulation_fits(self.groups, self.options)
            self.rule.strong_convexity = None
        self._checked_groups = len(self.groups)

    def is_built(self) -> bool:
        return self._layout == _layout(self.groups)

    def build(self, rounds: Rounds = Rounds.ALL) -> None:
        """Make the buckets again if parameters were added, replaced, reshaped, cast or moved."""
        self.check_groups()
        if not self.is_built():
            for param in self.params:
                refusals.check_parameter(param, self.options.nodes if self.options.simulated else None)
            self._make_buckets(self.export(rounds))

    def freeze(self, idle: set[torch.Tensor]) -> None:
        """Gossip all parameters but the ``idle`` ones."""
        if self._left_out(idle) != self.frozen:
            self._make_buckets(self.export(), idle)

    def export(self, rounds: Rounds = Rounds.ALL) -> dict[torch.Tensor, Record]:
        """Return a copy of every parameter's state. Shares in flight are waited for, and stay in flight."""
        saved: dict[torch.Tensor, Record] = {}
        for bucket in self.rule.buckets:
            saved.update(zip(bucket.params, records.export(bucket, rounds)))
        for index, group in enumerate(self.groups):
            # A frozen parameter gets its group's count of rounds, so that it follows the same graphs once it trains.
            count = max((bucket.rounds for bucket in self.rule.buckets if bucket.group == index), default=0)
            for param in self.frozen.intersection(group["params"]):
                saved[param] = records.blank(param, self.options.nodes)
                if param not in self.new:
                    saved[param] |= {"rounds": count, "cohort": (0,), "frozen": True}
        return saved

    def load(self, saved: dict[torch.Tensor, Record], progress: Progress) -> None:
        self.rule.steps, self.rule.strong_convexity = progress.step, progress.strong_convexity
        self._place = progress.place
        self._synchronized_at = progress.step if progress.synchronized else None
        self.copied = set()
        self._make_buckets(saved)

    @torch.inference_mode(False)
    @torch.no_grad()
    def _make_buckets(self, saved: dict[torch.Tensor, Record], idle: set[torch.Tensor] | None = None) -> None:
        options = self.options
        saved = {p: records.refitted(saved.get(p) or records.blank(p, options.nodes), p) for p in self.params}
        new = {param for param, record in saved.items() if records.is_new(record)}
        if idle is None:
            idle = {param for param in saved if saved[param].get("frozen")} | set(filter(looks_frozen, new))
        frozen = self._left_out(idle)
        histories: dict[torch.Tensor, Hashable] = {p: records.history(saved[p]) for p in saved if p not in frozen}
        settings = {name: getattr(options, name) for name in _BUCKET_OPTIONS}
        settings["tracking"] = options.gossips_tracker
        make: Callable[..., Bucket] = partial(Bucket, **settings)
        if options.asynchronous:
            make = partial(AsynchronousBucket, keeps_no_copy=self.base is not None and not options.average, **settings)
        buckets = make_buckets(self.groups, histories, options.nodes, make)
        for bucket in buckets:
            records.restore(bucket, [saved[param] for param in bucket.params], self.rule.steps + options.delay)
        self.rule.buckets, self._layout = buckets, _layout(self.groups)
        self.frozen, self.new = frozen, new
        self.copied &= new
        self.state.clear()
        for bucket in buckets:
            self.state.update(zip(bucket.params, records.live(bucket)))

    def _left_out(self, idle: set[torch.Tensor]) -> set[torch.Tensor]:
        """Return the parameters not to gossip.

        If all seem idle, the optimizer is driven by hand, so all are gossiped.
        """
        return idle if len(idle) < len(self.params) else set()


def looks_frozen(param: torch.Tensor) -> bool:
    """Return whether a parameter is frozen. A plain tensor never is, because it lacks ``requires_grad`` by default."""
    return not param.requires_grad and param.grad is None and isinstance(param, torch.nn.Parameter)


_BUCKET_OPTIONS = ("nodes", "average", "wire_dtype", "wire_bits")
_TRAITS = (id, attrgetter("dtype"), attrgetter("device"), attrgetter("shape"))


def _layout(groups: list[Group]) -> object:
    """Return what the buckets depend on. Every step reads this, and a list for each trait is faster than tuples."""
    return [(group["period"], [[*map(trait, group["params"])] for trait in _TRAITS]) for group in groups]
