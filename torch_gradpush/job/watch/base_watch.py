"""Warning the user when a wrapped optimizer makes its rank train alone, which only the real run can show."""

import functools
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from .collectives import CollectiveWatch

_WINDOWS = [32 << doublings for doublings in range(8)]
"""The possible lengths of a window of steps. The shortest one with enough mixing in it is used."""
_LEAST_MIXINGS = 6
_LAGS = 3
_PARAMETERS, _ELEMENTS = 4, 16
_in_a_wrapper = ContextVar("in_a_wrapper", default=False)


class MixingWatch:
    """Samples the steps of an optimizer that is not torch's own, and warns once if it undoes the mixing."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self._name = type(optimizer).__name__
        self._sample = _Sample([])
        # Each step of the window has three rows: the values before it, lr times the gradient, and the values after it.
        self._rows: list[torch.Tensor] = []
        self._steps = 0
        self._next_window: int | None = None if type(optimizer).step.__module__.startswith("torch.optim.") else 0

    @contextmanager
    def around_step(self, optimizer: torch.optim.Optimizer, has_peers: bool) -> Iterator[None]:
        self._steps += 1
        watching = has_peers and self._next_window is not None and self._steps > self._next_window
        noted = self._note_inputs(optimizer.param_groups) if watching else None
        yield
        if noted:
            self._rows.append(torch.stack([*noted, self._sample.values()]))

    def judge(self) -> None:
        """Judge a finished window. Call this once the whole step is complete, as the user may make warnings raise."""
        length = len(self._rows)
        if length not in _WINDOWS:
            return
        before, gradient, after = torch.stack(self._rows, dim=2).cpu().double()
        mixings = (before[:, 1:] != after[:, :-1]).any(0).sum()
        if mixings < _LEAST_MIXINGS and length < _WINDOWS[-1]:
            return
        self._rows.clear()
        self._next_window = self._steps + 2 * (self._steps - length)  # The windows become ever rarer.
        if _undoes_mixing(before, gradient, after, self._sample.eps):
            self._next_window = None
            warnings.warn(
                f"{self._name} steers the parameters back to weights of its own, such as master weights, which undoes "
                "the mixing: the ranks are drifting apart. Use an optimizer that adds its update to the parameters, "
                "and keep them in float32 with autocast",
                stacklevel=2,
            )

    def _note_inputs(self, groups: list[dict[str, Any]]) -> tuple[torch.Tensor, torch.Tensor] | None:
        """Sample the parameters and gradients before a step.

        A sampled parameter without a dense gradient ends the window.
        """
        if not (self._rows and self._sample.can_be_followed()):
            self._rows.clear()
            self._sample = _Sample(groups)
        if not self._sample.params:
            return None
        lr = groups[0].get("lr")
        return self._sample.values(), self._sample.gradients() * (1 if lr is None else lr)


class BaseWatch:
    """Steps the ``base`` optimizer, and warns if it undoes the mixing or is stepped without the wrapper.

    Each warning comes once. ``has_peers`` says whether either would matter.
    """

    def __init__(self, base: torch.optim.Optimizer, has_peers: Callable[[], bool]) -> None:
        self._base, self._has_peers = base, has_peers
        self._name = type(base).__name__
        self._mixing = MixingWatch(base)
        self._direct_updates = 0
        self._warned_of_direct_updates = False
        # Optimizers such as SAM hold another one that makes the update, so that one is watched too.
        for optimizer in [base, *(item for item in vars(base).values() if isinstance(item, torch.optim.Optimizer))]:
            if hasattr(optimizer, "_optimizer_step_post_hooks"):
                weakref.finalize(self, optimizer.register_step_post_hook(_StepHook(self)).remove)

    def step(self, collectives: CollectiveWatch) -> None:
        token = _in_a_wrapper.set(True)
        try:
            with self._mixing.around_step(self._base, self._has_peers()), collectives.around_step(self._base):
                self._base.step()
        finally:
            _in_a_wrapper.reset(token)

    def after_step(self) -> None:
        self._direct_updates = 0
        self._mixing.judge()

    def attribute(self, name: str) -> Any:
        """Return the base's attribute. A method is wrapped to notice whether it updates the parameters."""
        found = getattr(self._base, name)
        if not inspect.ismethod(found) or self._warned_of_direct_updates:
            return found

        @functools.wraps(found)
        def watched(*args: Any, **kwargs: Any) -> Any:
            sample, updates = _Sample(self._base.param_groups), self._direct_updates
            before = sample.values()
            result = found(*args, **kwargs)
            if updates == self._direct_updates and not torch.equal(before, sample.values()):
                self.note_direct_update()
            return result

        return watched

    def note_direct_update(self) -> None:
        """Count an update outside the wrapper.

        One between two steps is fine, because the next step gossips its result.
        """
        self._direct_updates += 1
        if self._direct_updates > 1 and not self._warned_of_direct_updates and self._has_peers():
            self._warned_of_direct_updates = True
            warnings.warn(
                f"{self._name} is updating the parameters without the wrapper's step(), which alone gossips, so this "
                "rank is training by itself. Call the wrapper's step(). If the optimizer needs other calls, as SAM "
                "does, wrap the one inside it instead: sam.base_optimizer = GradientPush.wrap(sam.base_optimizer)",
                stacklevel=1,
            )


class _StepHook:
    """A hook that notices steps which no wrapper asked for. It keeps nothing alive, and a copy of it does nothing."""

    def __init__(self, watch: BaseWatch | None = None) -> None:
        self._watch = watch and weakref.ref(watch)

    def __call__(self, *_: object) -> None:
        if self._watch and not _in_a_wrapper.get() and (watch := self._watch()):
            watch.note_direct_update()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _StepHook, ()


class _Sample:
    """A few evenly spread elements of a few of the parameters that have dense gradients."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        candidates = [
            param
            for group in groups
            for param in group["params"]
            if _has_dense_gradient(param) and type(param.data) is torch.Tensor
        ]
        self.params = candidates[:: max(1, -(-len(candidates) // _PARAMETERS))]
        self.eps = max((torch.finfo(param.dtype).eps for param in self.params), default=0.0)
        self._layout = self._read_layout()
        self._spots = [torch.arange(0, size, -(-size // _ELEMENTS), device=device) for size, device in self._layout]

    def can_be_followed(self) -> bool:
        return all(map(_has_dense_gradient, self.params)) and self._layout == self._read_layout()

    def values(self) -> torch.Tensor:
        return self._take(self.params)

    def gradients(self) -> torch.Tensor:
        return self._take([param.grad for param in self.params])

    def _read_layout(self) -> list[tuple[int, torch.device]]:
        return [(param.numel(), param.device) for param in self.params]

    def _take(self, tensors: list[Any]) -> torch.Tensor:
        parts = [tensor.detach().take(spots).real for tensor, spots in zip(tensors, self._spots)]
        return torch.cat([part.to(parts[0].device) for part in parts]) if parts else torch.zeros(0, device="cpu")


def _has_dense_gradient(param: torch.Tensor) -> bool:
    return param.numel() > 0 and param.grad is not None and not param.grad.is_sparse


def _undoes_mixing(before: torch.Tensor, gradient: torch.Tensor, after: torch.Tensor, eps: float) -> bool:
    """Return whether the base optimizer takes back what mixing has moved.

    Each argument has a row for each sampled element, and a column for each step. Two linear models of the updates are
    fitted to each row. In the first, an update follows from the gradients and the earlier updates, as with momentum. In
    the second, it also takes back all that mixing has moved, at once or over time.
    """

    def lagged(series: torch.Tensor, lag: int) -> torch.Tensor:
        return series[:, _LAGS - lag : series.shape[1] - lag]

    def misfit(target: torch.Tensor, causes: list[torch.Tensor]) -> torch.Tensor:
        design = torch.nn.functional.normalize(torch.stack([*causes, torch.ones_like(target)], dim=2), dim=1)
        fitted = design @ torch.linalg.lstsq(design, target[..., None], driver="gelsd").solution
        # The rounding error is added because no model can fit better than that.
        return (fitted[..., 0] - target).norm(dim=1) + eps * after.norm(dim=1)

    def advantage(*common: torch.Tensor) -> float:
        adds = misfit(lagged(update, 0), [*common, lagged(update, 1), lagged(update, 2)])
        takes_back = misfit(lagged(net, 0), [*common, lagged(net, 1), lagged(update, 1) + lagged(mixed, 0)])
        return float((adds / takes_back).nanmedian())

    if not all(series.isfinite().all() for series in (before, gradient, after)):
        return False
    update, mixed = after - before, before - after.roll(1, dims=1)
    net = update + mixed
    # Without noise, two gradients in a row can reveal what mixing did, and then both models fit. One gradient cannot
    # reveal it, but explains good optimizers less well, so that test needs far more evidence.
    newest = lagged(gradient, 0)
    return advantage(newest, lagged(gradient, 1), lagged(before, 0)) > 3 or advantage(newest) > 30
