"""Noticing that the user has loaded weights."""

from collections import Counter
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any
from weakref import WeakSet, ref

import torch
from torch import nn

from ..layout import as_real, local


class LoadWatch:
    """Learns from hooks when ``load_state_dict`` writes to the parameters of some modules."""

    def __init__(self) -> None:
        self._watched: WeakSet[nn.Module] = WeakSet()
        self._loads: Counter[nn.Module] = Counter()
        self._sums_before: dict[torch.Tensor, torch.Tensor] = {}

    def watch(self, model: nn.Module) -> None:
        for module in model.modules():
            if module._parameters and module not in self._watched:
                self._watched.add(module)
                module.register_load_state_dict_pre_hook(_LoadHook(self))

    def before_load(self, module: nn.Module, keys: Iterable[str], prefix: str) -> None:
        named = module.named_parameters(recurse=False)
        if params := [param for name, param in named if prefix + name in keys and not nn.parameter.is_lazy(param)]:
            self._loads[module] += 1
            self._sums_before = {param: _sum(param) for param in params} | self._sums_before

    def has_loaded(self, params: list[torch.Tensor]) -> bool:
        """Return whether some of ``params`` have been loaded since the last call.

        Loads that end with the weights as they were, as when an EMA is swapped in and out, do not count.
        """
        loads, self._loads, before, self._sums_before = self._loads, Counter(), self._sums_before, {}
        if not (loaded := [param for param in params if param in before] if before else []):
            return False
        return min(loads.values()) == 1 or any(_sum(param).cpu() != before[param].cpu() for param in loaded)


def _sum(param: torch.Tensor) -> torch.Tensor:
    return as_real(local(param).detach()).sum(dtype=torch.float64)


class _LoadHook:
    """A hook that keeps nothing alive. A copy or a pickle of it does nothing, and needs only the standard library."""

    def __init__(self, watch: LoadWatch) -> None:
        self._watch, self.only_watches = ref(watch), True

    def __call__(self, module: nn.Module, state: dict[str, Any], prefix: str, *_: object) -> None:
        if watch := self._watch():
            watch.before_load(module, state.keys(), prefix)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (nullcontext(), "__exit__")
