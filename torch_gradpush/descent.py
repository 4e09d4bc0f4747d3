"""Step 1 of the update, in its three forms. Each leaves the descended ``z`` in the bundles' values.

An update ``u`` is added to ``x``, so ``z = x / y`` moves by ``u / y``.
"""

from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import torch

from .backends.buffers import factor
from .bundle import Bundle
from .options import Options

Groups = list[dict[str, Any]]
Stepsize = Callable[[dict[str, Any]], float]


def choose_descent(options: Options, base: torch.optim.Optimizer | None) -> "Descent":
    if base:
        return WrappedDescent(base)
    return TrackedDescent(delayed=options.delay > 0) if options.tracking else Descent()


class Descent:
    """``x <- x - alpha (g + weight_decay z)``. Staging changes no parameter and no state."""

    def stage(self, bundles: Sequence[Bundle], groups: Groups, stepsize: Stepsize) -> None:
        for bundle in bundles:
            group = groups[bundle.group]
            precise = _gradient(bundle, group["weight_decay"])
            bundle.z.mul_(factor(-stepsize(group) / bundle.push_sum.weight, bundle.z))
            torch._foreach_add_(bundle.views, precise)

    def skip(self, bundles: Sequence[Bundle]) -> None:
        """Stage a step that only gossips."""
        for bundle in bundles:
            bundle.read()

    def commit(self, bundles: Sequence[Bundle]) -> None:
        """The staged step is going ahead."""

    def after_delayed_mix(self, bundle: Bundle) -> bool:
        """With a delay, mixing comes before the descent. Returns whether that left something to add to ``z``.

        Here it does not: both are additions to ``x``, so their order makes no difference.
        """
        return False


class TrackedDescent(Descent):
    """Push-DIGing: ``s <- s + g - g_previous``, then ``x <- x - alpha s``. The tracker holds ``s / y``.

    A missing gradient counts as zero in ``s``: otherwise a rank's last gradient would steer the others for ever.
    """

    def __init__(self, delayed: bool) -> None:
        self._delayed = delayed
        self._gradients: WeakKeyDictionary[Bundle, torch.Tensor] = WeakKeyDictionary()
        self._stepsizes: dict[Bundle, float] = {}

    def stage(self, bundles: Sequence[Bundle], groups: Groups, stepsize: Stepsize) -> None:
        self._stepsizes = {bundle: stepsize(groups[bundle.group]) for bundle in bundles}
        for bundle in bundles:
            self._track(bundle, _gradient(bundle, groups[bundle.group]["weight_decay"]))
            if not self._delayed:
                self._descend(bundle)

    def skip(self, bundles: Sequence[Bundle]) -> None:
        self._stepsizes = {}
        for bundle in bundles:
            precise = bundle.begin()
            bundle.z.zero_()
            self._track(bundle, precise)

    def commit(self, bundles: Sequence[Bundle]) -> None:
        for bundle in bundles:
            bundle.kept["previous_gradient"].copy_(self._gradients[bundle])

    def after_delayed_mix(self, bundle: Bundle) -> bool:
        """The descent has waited for the shares of ``s`` that arrive in this step."""
        return self._descend(bundle)

    def _track(self, bundle: Bundle, precise: list[torch.Tensor]) -> None:
        """Take the gradient from ``z``'s place into the tracker, and put ``z`` there."""
        if bundle not in self._gradients:
            self._gradients[bundle] = torch.empty_like(bundle.z)
        gradient = self._gradients[bundle].copy_(bundle.z)
        change = torch.sub(gradient, bundle.kept["previous_gradient"], out=bundle.tracker)
        change.div_(factor(bundle.push_sum.weight, change)).add_(bundle.kept["tracker"])
        torch._foreach_copy_(bundle.views, precise)

    def _descend(self, bundle: Bundle) -> bool:
        if bundle not in self._stepsizes:
            return False
        if all(param.grad is not None for param in bundle.params):
            bundle.z.sub_(bundle.tracker, alpha=self._stepsizes[bundle])
            return True
        for param, z, tracker in zip(bundle.params, bundle.views, bundle.split(bundle.tracker)):
            if param.grad is not None:
                z.sub_(tracker, alpha=self._stepsizes[bundle])
        return True


class WrappedDescent(Descent):
    """``x <- x + (what the base optimizer adds to z)``. With ``y = 1`` that is the base's own result, to the bit."""

    def __init__(self, base: torch.optim.Optimizer) -> None:
        self._base = base

    def stage(self, bundles: Sequence[Bundle], groups: Groups, stepsize: Stepsize) -> None:
        weighted = {bundle for bundle in bundles if (bundle.push_sum.weight != 1).any()}
        for bundle in bundles:
            bundle.begin()
            if bundle in weighted:
                torch._foreach_copy_(bundle.views, bundle.params)
        self._base.step()
        for bundle in bundles:
            if bundle in weighted:  # new + (old - new) (1 - 1 / y)
                torch._foreach_sub_(bundle.views, bundle.params)
                bundle.z.mul_(factor(1 - 1 / bundle.push_sum.weight, bundle.z))
                torch._foreach_add_(bundle.views, bundle.params)
            else:
                torch._foreach_copy_(bundle.views, bundle.params)
            if (master := bundle.kept.get("master")) is not None:  # what the narrow parameter could not hold
                bundle.z.add_(master - master.to(bundle.dtype.to_real()))


def _gradient(bundle: Bundle, weight_decay: float) -> list[torch.Tensor]:
    """Fill the values with ``g + weight_decay z``, or zero for a parameter without a gradient. Returns ``z``."""
    precise = bundle.begin()
    dense, gradients, decayed, sources = [], [], [], []
    for view, param, source in zip(bundle.views, bundle.params, precise):
        gradient = param.grad
        if gradient is None:
            view.zero_()
            continue
        if gradient.is_sparse:
            view.zero_().add_(gradient.to(view.dtype))
        else:
            dense.append(view)
            gradients.append(gradient)
        decayed.append(view)
        sources.append(source)
    if dense:
        torch._foreach_copy_(dense, gradients)
    if decayed and weight_decay:
        torch._foreach_add_(decayed, sources, alpha=weight_decay)
    return precise
