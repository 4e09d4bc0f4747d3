"""Step 1 of the update, in its three forms. Each leaves the descended ``z`` in a bundle's values.

An update ``u`` is added to ``x``, so ``z = x / y`` moves by ``u / y``.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any
from weakref import WeakKeyDictionary

import torch

from .backends.buffers import factor
from .bundle import Bundle
from .options import Options

_LARGE = 1 << 13


class Descent:
    """``x <- x - alpha (g + weight_decay z)``. Staging changes no parameter and no state."""

    def prepare(self, bundles: Sequence[Bundle]) -> None:
        """Once a step, before the bundles are staged."""

    def stage(self, bundle: Bundle, group: dict[str, Any], alpha: float) -> None:
        scale = factor(-alpha / bundle.push_sum.weight, bundle.z)
        precise, decay = bundle.begin(), group["weight_decay"]
        if isinstance(scale, float) and (gradients := _large_plain_gradients(bundle)):
            for view, z, gradient in zip(bundle.views, precise, gradients):
                torch.add(
                    z, torch.add(gradient, z, alpha=decay, out=view) if decay else gradient, alpha=scale, out=view
                )
        else:
            _gather_gradients(bundle, precise, decay)
            bundle.z.mul_(scale)
            torch._foreach_add_(bundle.views, precise)

    def skip(self, bundle: Bundle) -> None:
        """Stage a step that only gossips."""
        bundle.read()

    def commit(self, bundle: Bundle) -> None:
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
        self._alpha = 0.0

    def stage(self, bundle: Bundle, group: dict[str, Any], alpha: float) -> None:
        precise = bundle.begin()
        _gather_gradients(bundle, precise, group["weight_decay"])
        self._track(bundle, precise, alpha)

    def skip(self, bundle: Bundle) -> None:
        precise = bundle.begin()
        bundle.z.zero_()
        self._track(bundle, precise, 0.0)

    def commit(self, bundle: Bundle) -> None:
        bundle.kept["previous_gradient"].copy_(self._gradients[bundle])

    def after_delayed_mix(self, bundle: Bundle) -> bool:
        """The descent has waited for the shares of ``s`` that arrive in this step."""
        self._descend(bundle)
        return True

    def _track(self, bundle: Bundle, precise: list[torch.Tensor], alpha: float) -> None:
        """Take the gradient from ``z``'s place into the tracker, and put ``z`` there."""
        if bundle not in self._gradients:
            self._gradients[bundle] = torch.empty_like(bundle.z)
        gradient = self._gradients[bundle].copy_(bundle.z)
        change = torch.sub(gradient, bundle.kept["previous_gradient"], out=bundle.tracker)
        change.div_(factor(bundle.push_sum.weight, change)).add_(bundle.kept["tracker"])
        torch._foreach_copy_(bundle.views, precise)
        self._alpha = alpha
        if not self._delayed:
            self._descend(bundle)

    def _descend(self, bundle: Bundle) -> None:
        if all(param.grad is not None for param in bundle.params):
            bundle.z.sub_(bundle.tracker, alpha=self._alpha)
            return
        for param, z, tracker in zip(bundle.params, bundle.views, bundle.split(bundle.tracker)):
            if param.grad is not None:
                z.sub_(tracker, alpha=self._alpha)


class WrappedDescent(Descent):
    """``x <- x + (what the base optimizer adds to z)``. With ``y = 1`` that is the base's own result, to the bit."""

    def __init__(self, base: torch.optim.Optimizer) -> None:
        self._base = base

    def prepare(self, bundles: Sequence[Bundle]) -> None:
        for bundle in bundles:
            bundle.begin()
            if (bundle.push_sum.weight != 1).any():
                torch._foreach_copy_(bundle.views, bundle.params)
        self._base.step()

    def stage(self, bundle: Bundle, group: dict[str, Any], alpha: float) -> None:
        if (bundle.push_sum.weight != 1).any():  # new + (old - new) (1 - 1 / y)
            torch._foreach_sub_(bundle.views, bundle.params)
            bundle.z.mul_(factor(1 - 1 / bundle.push_sum.weight, bundle.z))
            torch._foreach_add_(bundle.views, bundle.params)
        else:
            torch._foreach_copy_(bundle.views, bundle.params)
        if (master := bundle.kept.get("master")) is not None:  # what the narrow parameter could not hold
            bundle.z.add_(master - master.to(bundle.dtype.to_real()))


def choose_descent(options: Options, base: torch.optim.Optimizer | None) -> Descent:
    if base:
        return WrappedDescent(base)
    return TrackedDescent(delayed=options.delay > 0) if options.tracking else Descent()


def _large_plain_gradients(bundle: Bundle) -> list[torch.Tensor] | None:
    """The gradients, if memory traffic is the cost, so that a call a tensor beats the extra passes of ``_foreach``."""
    if not bundle.z.is_cpu or "master" in bundle.kept or bundle.width < _LARGE * len(bundle.params):
        return None
    gradients = [param.grad for param in bundle.params if param.grad is not None and not param.grad.is_sparse]
    return gradients if len(gradients) == len(bundle.params) else None


def _gather_gradients(bundle: Bundle, precise: list[torch.Tensor], weight_decay: float) -> None:
    """Put ``g + weight_decay z`` in ``z``'s place, or zero for a parameter without a gradient."""
    views, gradients = bundle.views, [param.grad for param in bundle.params]
    dense = [gradient for gradient in gradients if gradient is not None and not gradient.is_sparse]
    if len(dense) == len(views):
        torch._foreach_copy_(views, dense)
    else:
        bundle.z.zero_()
        for view, gradient in zip(views, gradients):
            if gradient is not None:
                view.add_(gradient.to(view.dtype))
        used = [gradient is not None for gradient in gradients]
        views, precise = list(compress(views, used)), list(compress(precise, used))
    if views and weight_decay:
        torch._foreach_add_(views, precise, alpha=weight_decay)
