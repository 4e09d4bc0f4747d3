"""One process's copy of the optimizer's state, kept in line with the user's parameters."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from operator import attrgetter

import torch

from ..backends import Backend, Share
from ..backends.distributed.backend import world_size
from ..errors import PeerError, check_count
from ..options import Options
from ..rule.bundle import Bundle, Group, make_bundles
from ..rule.descent import Descent, TrackedDescent, WrappedDescent
from ..rule.push_sum import Round
from ..rule.step import Rule
from . import model_state, records, refusals
from .base_watch import BaseWatch
from .records import Record


class Replica:
    """The parameter groups, the rule, and the bundles that it works on."""

    def __init__(self, options: Options, base: torch.optim.Optimizer | None, period: int) -> None:
        self.options, self.base, self.period = options, base, check_count("period", period, 1)
        self.watch = (
            BaseWatch(base, lambda: options.backend is not None or world_size(options.process_group) > 1)
            if base
            else None
        )
        descent = WrappedDescent(self.watch.step) if self.watch else TrackedDescent() if options.tracking else Descent()
        self.rule = Rule(descent, options.topology, options.delay)
        self.state: dict[torch.Tensor, Record] = defaultdict(dict)
        self.connected = False
        """The ranks have compared their set-ups since the bundles were last made."""
        self.showing_average = False
        self.torn = False
        """An exception ended the last step halfway."""
        self.synchronized_at: int | None = None
        """The step after which ``synchronize()`` was last called."""
        self._groups: list[Group] = []
        self._checked_groups = 0
        self._layout: object = None
        self.opened_backend: Backend | None = None
        self.began_alone = False
        """The backend was opened before there was a process group."""
        self.saved_as: list[int] | None = None
        """The ``place`` that a loaded state came with."""
        self.retired: list[Bundle] | None = None  # replaced bundles, which may have pushes to cancel
        self.frozen: set[torch.Tensor] = set()
        """The parameters that are in no bundle, as they have never trained."""
        self.new: set[torch.Tensor] = set()
        """The parameters that have not been through a step."""
        self.copied: set[torch.Tensor] = set()  # those of them that have had their init_sync

    @property
    def groups(self) -> list[Group]:
        # Looked up each time, because the base replaces its list whenever it loads a state.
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
    def backend(self) -> Backend:
        """Collective the first time."""
        if self.opened_backend is None:
            self.opened_backend = self.options.open_backend(self.rule.steps)
            self.began_alone = self.options.backend is None and not world_size()
        return self.opened_backend

    @property
    def place(self) -> list[int] | None:
        """The rank and graph size that the weights belong to."""
        return [self.backend.rank, self.backend.size] if self.connected and self.rule.steps else self.saved_as

    @property
    def kind(self) -> str:
        return type(self.base).__name__ if self.base else "GradientPush"

    def rest_of(self, model: model_state.Model | None) -> dict[str, model_state.Slot]:
        """The model's buffers, and its parameters that this optimizer does not hold."""
        held = {id(param) for param in self.params}
        return model_state.slots_of(model, lambda param: id(param) not in held)

    @contextmanager
    def showing(self, params: list[torch.Tensor]) -> Iterator[None]:
        """A block that may write other values to ``params``. It can take no step, and they are put back after it."""
        saved, nested = [param.detach().to("cpu", copy=True) for param in params], self.showing_average
        try:
            self.showing_average = True
            yield
        finally:
            self.showing_average = nested
            for param, value in zip(params, saved):
                param.detach().copy_(value)

    def weight_of(self, param: torch.Tensor) -> torch.Tensor:
        """A copy of ``y``, with an entry for each node."""
        for bundle in self.rule.bundles:
            if any(param is member for member in bundle.params):
                return bundle.push_sum.weight[:, 0].clone()
        return torch.ones(self.options.nodes, dtype=torch.float64, device="cpu")

    def left_out(self, idle: set[torch.Tensor]) -> set[torch.Tensor]:
        """An optimizer in which nothing seems to train is driven by hand, or only averages, so all is gossiped."""
        return idle if len(idle) < len(self.params) else set()

    def check_not_averaged(self, call: str) -> None:
        if self.showing_average:
            raise RuntimeError(f"{call} cannot run inside averaged(), where the parameters hold z_hat: move it outside")

    def check_groups(self) -> None:
        """Check the groups that are new, even if they were added straight to the base."""
        for group in self.groups:
            group["period"] = check_count("period", group.get("period", self.period), 1)
        for group in self.groups[self._checked_groups :]:
            refusals.check_group(group, self.options, wrapped=self.base is not None)
            if self.options.simulated:
                refusals.check_simulation_fits(self.groups, self.options)
            self.rule.strong_convexity = None
        self._checked_groups = len(self.groups)

    def is_built(self) -> bool:
        return self._layout == _layout(self.groups)

    def build(self) -> None:
        """Follow the parameters: make the bundles again if any were added, replaced, reshaped, cast or moved."""
        self.check_groups()
        if not self.is_built():
            for param in self.params:
                refusals.check_parameter(param, self.options.nodes if self.options.simulated else None)
            self.rebuild()

    def rebuild(self, frozen: set[torch.Tensor] | None = None) -> None:
        self.restore(self.export(), self.rule.steps, self.rule.strong_convexity, self.place, frozen)

    def export(self) -> dict[torch.Tensor, Record]:
        """A copy of every parameter's state. Shares in flight are waited for, and stay in flight."""
        failed = self.opened_backend is not None and self.opened_backend.failed

        def arrivals(pending: Round) -> list[Share]:
            # After a failure the caller is saving what is left, so a lost share is left out instead of raising.
            with suppress(PeerError) if failed else nullcontext():
                return pending.transfer.arrivals()
            return []

        bundles = self.rule.bundles
        saved = {p: record for b in bundles for p, record in zip(b.params, records.export(b, arrivals))}
        for index, group in enumerate(self.groups):
            # Once it trains, it goes along the same graphs as the rest of its group.
            rounds = max((bundle.rounds for bundle in bundles if bundle.group == index), default=0)
            for param in self.frozen.intersection(group["params"]):
                saved[param] = records.blank(param, self.options.nodes)
                if param not in self.new:
                    saved[param] |= {"rounds": rounds, "cohort": (0,), "frozen": True}
        return saved

    @torch.inference_mode(False)
    @torch.no_grad()
    def restore(
        self,
        saved: dict[torch.Tensor, Record],
        steps: int,
        strong_convexity: float | None,
        place: list[int] | None,
        frozen: set[torch.Tensor] | None = None,
    ) -> None:
        """Make new bundles that hold the state in ``saved``, for all but the ``frozen`` parameters."""
        rule, options = self.rule, self.options
        saved = {p: records.refitted(saved.get(p) or records.blank(p, options.nodes), p) for p in self.params}
        new = {param for param, record in saved.items() if records.is_new(record)}
        if frozen is None:
            frozen = self.left_out({p for p in saved if (looks_frozen(p) if p in new else saved[p].get("frozen"))})
        histories: dict[torch.Tensor, Hashable] = {p: records.history(saved[p]) for p in saved if p not in frozen}
        settings = {
            name: getattr(options, name) for name in ("nodes", "average", "tracking", "wire_dtype", "wire_bits")
        }
        bundles = make_bundles(self.groups, histories, options.nodes, partial(Bundle, **settings))
        for bundle in bundles:
            records.restore(bundle, [saved[param] for param in bundle.params], steps + options.delay)
        if self.connected:
            self.retired = rule.pushing()
        rule.bundles, rule.steps, rule.strong_convexity = bundles, steps, strong_convexity
        self._layout, self.connected, self.saved_as = _layout(self.groups), False, place
        self.frozen, self.new, self.copied = frozen, new, self.copied & new
        self.torn = False
        self.state.clear()
        self.state.update({param: record for b in bundles for param, record in zip(b.params, records.live(b))})


def looks_frozen(param: torch.Tensor) -> bool:
    """A plain tensor lacks ``requires_grad`` by default, so there that says nothing."""
    return not param.requires_grad and param.grad is None and isinstance(param, torch.nn.Parameter)


_TRAITS = (id, attrgetter("dtype"), attrgetter("device"), attrgetter("shape"))


def _layout(groups: list[Group]) -> object:
    """Read at every step, so it is a list for each trait: a tuple for each parameter is slower."""
    return [(group["period"], [[*map(trait, group["params"])] for trait in _TRAITS]) for group in groups]
