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
from torch.utils._pytree import tree_leaves

from ..consensus.model_state import is_dense
from .bases import is_from_torch
from .collectives import CollectiveWatch

_ELEMENTS = 256
_in_a_wrapper = ContextVar("in_a_wrapper", default=False)


class MixingWatch:
    """Warns once if an optimizer that is not torch's own holds master weights, which mixing cannot reach.

    Those equal their parameter after every step, even one that mixing has come before. Most optimizers hold no such
    tensor after their first step, and are watched no further.
    """

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self._is_over = is_from_torch(optimizer)
        self._name = type(optimizer).__name__
        self._last_values: torch.Tensor | None = None
        self._has_master_weights = False

    @contextmanager
    def around_step(self, optimizer: torch.optim.Optimizer, has_peers: bool) -> Iterator[None]:
        param = _first_trained(optimizer) if has_peers and not self._is_over else None
        was_mixed = param is not None and self._last_values is not None and not _are_equal(param, self._last_values)
        yield
        if param is not None:
            self._last_values = _head(param)
            has_copy = any(_is_copy(tensor, param) for tensor in _tensors_in(optimizer))
            # MADGRAD's dual averaging pulls towards its start, of which it has no copy that stays equal.
            state = optimizer.state.get(param)
            is_dual_averaging = isinstance(state, dict) and {"grad_sum_sq", "x0"} <= state.keys()
            self._has_master_weights = (has_copy and was_mixed) or is_dual_averaging
            self._is_over = self._has_master_weights or not has_copy

    def judge(self) -> None:
        """Call this once the whole step is complete, as the user may make warnings raise."""
        if self._has_master_weights:
            self._has_master_weights = False
            warnings.warn(
                f"{self._name} steers the parameters back to weights of its own, such as master weights, which undoes "
                "the mixing: the ranks are drifting apart. Use an optimizer that adds its update to the parameters, "
                "and keep them in float32 with autocast",
                stacklevel=2,
            )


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
            param, updates = _first_trained(self._base), self._direct_updates
            before = None if param is None else _head(param)
            result = found(*args, **kwargs)
            if updates == self._direct_updates and param is not None and not _are_equal(param, before):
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


def _first_trained(optimizer: torch.optim.Optimizer) -> torch.Tensor | None:
    params = (param for group in optimizer.param_groups for param in group["params"])
    return next((param for param in params if param.grad is not None and _is_plain(param)), None)


def _is_plain(value: Any) -> bool:
    return torch.is_tensor(value) and type(value.data) is torch.Tensor and is_dense(value) and value.numel() > 0


def _head(tensor: torch.Tensor) -> torch.Tensor:
    """Return a copy of the first few elements. A flat buffer of master weights begins with these too."""
    return tensor.detach().take(torch.arange(min(_ELEMENTS, tensor.numel()), device=tensor.device))


def _are_equal(param: torch.Tensor, values: Any) -> bool:
    """Return whether the parameter begins with these values, once they are rounded to its dtype."""
    own = _head(param)
    return param.is_complex() == values.is_complex() and torch.equal(own, values[: len(own)].to(own))


def _is_copy(tensor: torch.Tensor, param: torch.Tensor) -> bool:
    return tensor.data_ptr() != param.data_ptr() and _are_equal(param, _head(tensor))


def _tensors_in(optimizer: torch.optim.Optimizer) -> list[torch.Tensor]:
    """Return what the optimizer holds in its state and its attributes, and the parameters of any that it holds."""
    leaves = tree_leaves(vars(optimizer))
    leaves += tree_leaves([item.param_groups for item in leaves if isinstance(item, torch.optim.Optimizer)])
    return [*filter(_is_plain, leaves)]
