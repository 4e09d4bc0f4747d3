"""The parameter groups, and their stepsizes."""

from typing import Any

import torch

from ...options import Options
from . import refusals
from .stepsizes import Stepsizes

Group = dict[str, Any]
"""One of the optimizer's ``param_groups``."""


class ParameterGroups:
    """An optimizer's groups, which a wrapper shares with its ``base``.

    ``stepped_by`` names what takes the local steps, if that is neither the paper's rule nor a base.
    """

    def __init__(
        self,
        options: Options,
        period: int | str,
        base: torch.optim.Optimizer | None = None,
        stepped_by: str | None = None,
    ) -> None:
        self._options, self.period, self.base = options, options.check_period(period), base
        self.stepped_by = type(base).__name__ if base else stepped_by
        self._own: list[Group] = []
        self.stepsizes = None if self.stepped_by else Stepsizes(options.strong_convexity)
        self._checked_count = 0

    @property
    def all(self) -> list[Group]:
        # The groups are looked up each time, because the base replaces its list whenever it loads a state.
        return self.base.param_groups if self.base else self._own

    @property
    def params(self) -> list[torch.Tensor]:
        return [param for group in self.all for param in group["params"]]

    def replace(self, groups: list[Group]) -> None:
        self._own = groups
        if self.stepsizes:
            self.stepsizes.use(groups)
        if self.base:
            self.base.param_groups = groups

    def check(self) -> None:
        """Check the groups that are new, even if they were added straight to the base."""
        for group in self.all:
            group["period"] = self._options.check_period(group.get("period", self.period))
            refusals.check_options(group, self._options, self.base)
        for group in self.all[self._checked_count :]:
            refusals.check_group(group, self._options, wrapped=self.stepped_by is not None)
            if self._options.simulated:
                refusals.check_simulation_fits(self.all, self._options)
        self._checked_count = len(self.all)

    def drop_ignored_options(self) -> None:
        """Let groups that an earlier release stored go on as they ran, without the options that it ignored."""
        for group in self.all:
            for name in refusals.ignored_options(group, self._options, self.base):
                del group[name]

    def stepsize(self, index: int, step: int) -> float:
        return self.stepsizes.at(index, step) if self.stepsizes else float(self.all[index].get("lr") or 0.0)

    @property
    def is_sgd(self) -> bool:
        """Whether ``weight_decay`` is an L2 penalty that a rank can apply with no gradient of its own."""
        return bool(self.stepsizes) or isinstance(self.base, torch.optim.SGD)

    @property
    def stepsize_sums(self) -> list[float]:
        return self.stepsizes.sums if self.stepsizes else []

    def restarted_at(self, index: int) -> int:
        """Return the steps that do not count towards that group's ``z_hat``, as they were under another penalty."""
        decays = self.stepsizes.decays if self.stepsizes else []
        return decays[index].restarted_at if index < len(decays) else 0


def looks_frozen(param: torch.Tensor) -> bool:
    """Return whether a parameter is frozen. A plain tensor never is, because it lacks ``requires_grad`` by default."""
    return not param.requires_grad and param.grad is None and isinstance(param, torch.nn.Parameter)


def signed_lr(group: Group) -> Any:
    """Return an optimizer's lr, or 1 if it has none. It is negative for one that steps along its gradients."""
    lr = 1.0 if group.get("lr") is None else group["lr"]
    return -1.0 * lr if group.get("maximize") else lr


def parameter_name(groups: list[Group], group: int, position: int) -> str:
    names = groups[group].get("param_names", ())
    if position < len(names):  # torch does not name a parameter that is appended to a group by hand.
        return f"parameter {names[position]!r}"
    return f"parameter {position} of group {group}"


def describe_parameter(groups: list[Group], param: torch.Tensor) -> str:
    """Return the parameter's name and shape, for an error message."""
    places = ((i, j) for i, group in enumerate(groups) for j, held in enumerate(group["params"]) if held is param)
    return f"{parameter_name(groups, *next(places))} (shape {tuple(param.shape)})"


def device_facts(groups: list[Group]) -> dict[str, str]:
    """Return each parameter's kind of device, in a form that is equal on ranks whose GPUs have other numbers."""
    devices: dict[torch.device, int] = {}
    facts = {}
    for index, group in enumerate(groups):
        for position, param in enumerate(group["params"]):
            nth = devices.setdefault(param.device, len(devices))
            place = param.device.type + (f" (device {nth + 1} of the model)" if nth else "")
            facts[f"the device of {parameter_name(groups, index, position)}"] = place
    return facts
