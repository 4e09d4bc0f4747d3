"""Gossiping each tensor once, when several wrappers or optimizers in one process hold it.

Each would correct the tensor by the whole of a difference, and together they would overshoot until it blows up.
"""

import itertools
from weakref import WeakKeyDictionary

import torch

_PATIENCE_STEPS = 50
_CLAIMS: "WeakKeyDictionary[Claim, None]" = WeakKeyDictionary()
"""The claims in this process, oldest first."""


class Claim:
    """One engine's tensors. It leaves a tensor to a newer engine for as long as that one keeps stepping."""

    def __init__(self) -> None:
        self._positions: dict[torch.Tensor, int] = {}
        self._held: set[torch.Tensor] = set()
        self._left_until: dict[int, int] = {}
        self._steps = 0
        _CLAIMS[self] = None

    def hold(self, params: list[torch.Tensor]) -> None:
        self._positions = {param: position for position, param in enumerate(params)}
        self._held, self._left_until = set(params), {}

    def note_step(self) -> set[int]:
        """Return the positions of the tensors to leave out of this step's gossip."""
        self._steps += 1
        for older in itertools.takewhile(lambda claim: claim is not self, list(_CLAIMS)):
            older._leave(self._held)
        return {position for position, until in self._left_until.items() if self._steps <= until}

    def _leave(self, params: set[torch.Tensor]) -> None:
        self._left_until |= {self._positions[param]: self._steps + _PATIENCE_STEPS for param in params & self._held}
