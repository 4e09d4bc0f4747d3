"""Finding a parameter that trains although nothing gossips it."""

import weakref
from collections.abc import Callable

import torch

from ..consensus import model_state


class UngossipedWatch:
    """Searches ``module`` whenever a parameter trains for the first time. ``problem`` ends the message."""

    def __init__(self, module: torch.nn.Module, problem: str) -> None:
        self._module, self._problem = weakref.ref(module), problem
        self._examined_ids: set[int] = set()

    def message(self, trained_ids: set[int], gossiped: Callable[[], set[int]]) -> str | None:
        if trained_ids <= self._examined_ids or (module := self._module()) is None:
            return None
        self._examined_ids |= trained_ids
        accounted_for = {*map(id, model_state.ignored(module))} | gossiped()
        for name, param in module.named_parameters():
            if id(param) in trained_ids and id(param) not in accounted_for:
                return f"parameter {name!r} {self._problem}"
        return None
