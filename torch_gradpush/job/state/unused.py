"""Keeping the L2 penalty on parameters that only some ranks train.

SGD skips a parameter that has no gradient, penalty and all. DDP gives it a zero gradient if any other rank has one,
which takes an all-reduce in each step. Here the ranks only note, for good, the parameters on which they have differed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ...backends import Backend
from ..engine import START_UP
from .groups import ParameterGroups, looks_frozen


class UnusedParameters:
    """Finds the ``partly_used`` parameters of the groups, which ranks name to each other by position."""

    def __init__(self, groups: ParameterGroups) -> None:
        self._groups = groups
        self.partly_used: set[torch.Tensor] = set()
        self._missing: set[int] = set()
        self._missing_since = 0

    def load(self, partly_used: set[torch.Tensor]) -> None:
        self.partly_used, self._missing, self._missing_since = partly_used, set(), 0

    def agree(self, backend: Backend) -> None:
        """Collective: compare the present gradients, so that what they show does not depend on when news arrives."""
        params = self._groups.params
        has = torch.tensor([param.grad is not None for param in params], device="cpu")
        differs = backend.maximum(torch.stack([has, has.any() & ~has]), START_UP).all(0)
        self.partly_used.update(param for param, flag in zip(params, differs.tolist()) if flag)

    @contextmanager
    def penalized(self, backend: Backend, step: int) -> Iterator[None]:
        """Return the block for the local step with this number, in which the partly used parameters have gradients."""
        params = self._groups.params
        missing = {position for position, param in enumerate(params) if param.grad is None}
        unused = []
        if len(missing) < len(params):  # A step with no gradient at all only gossips.
            self._compare(backend, params, missing, step)
            unused = self._without_gradients() if self.partly_used else []
        for param in unused:
            param.grad = torch.zeros_like(param)
        try:
            yield
        finally:
            for param in unused:
                param.grad = None

    def _without_gradients(self) -> list[torch.Tensor]:
        penalized = (param for group in self._groups.all if group["weight_decay"] for param in group["params"])
        return [
            param for param in penalized if param in self.partly_used and param.grad is None and not looks_frozen(param)
        ]

    def _compare(self, backend: Backend, params: list[torch.Tensor], missing: set[int], step: int) -> None:
        for count, since, theirs, found in backend.announced("missing_gradients").values():
            if count == len(params):
                # Only gradients of the same step show a difference, as all ranks may change between heads together.
                differing = (
                    self._missing.symmetric_difference(theirs) if 0 < self._missing_since <= since < step else ()
                )
                self.partly_used.update(params[position] for position in (*found, *differing))
        if missing != self._missing or not self._missing_since:
            self._missing, self._missing_since = missing, step
        found = (
            [position for position, param in enumerate(params) if param in self.partly_used] if self.partly_used else []
        )
        backend.announce(missing_gradients=(len(params), self._missing_since, sorted(missing), found))
