"""A bundle for ``period="auto"``, whose pieces are read from the parameters and land in them."""

import itertools
from typing import Any

import torch

from .bundle import Bundle
from .wire import Wire
from .wire.references import HostReferences


class StreamedBundle(Bundle):
    """A round lands on its columns from left to right, so between two steps they can have two different weights."""

    streamed = True

    def __init__(self, params: list[torch.Tensor], *arguments: Any, **options: Any) -> None:
        super().__init__(params, *arguments, **options)
        self.starts = [0, *itertools.accumulate(self.widths)][:-1]
        self._landed, self._landed_weight = 0, 1.0  # the columns that are a round ahead of the rest
        self._first_tensors = [param.detach() for param in self.params]
        self._references = None
        if references := self.push_sum.wire.references:
            self._references = self.push_sum.wire.references = HostReferences(references.dtype, self.width)

    @property
    def weights(self) -> torch.Tensor:
        weight = self.push_sum.weight
        if not self._landed or self._landed_weight == float(weight):
            return weight
        weights = weight.repeat(1, self.width)
        weights[:, : self._landed] = self._landed_weight
        return weights

    def weight_at(self, column: int) -> float:
        return self._landed_weight if column < self._landed else float(self.push_sum.weight)

    def note_landed(self, stop: int, weight: float) -> None:
        self._landed, self._landed_weight = stop % self.width, weight
        if not self._landed:
            self.push_sum.weight.fill_(weight)

    def wire_for(self, columns: slice) -> Wire:
        wire = self.make_wire(columns.stop - columns.start, torch.device("cpu"))
        if self._references:
            wire.references = self._references.of_piece(columns)
        return wire

    def expect_links(self, count: int | None) -> None:
        if self._references:
            self._references.links = count

    def note_writes(self) -> None:
        """Outside a step, bring the float32 copy of 16-bit parameters up to date with the user's writes."""
        if "master" in self.kept and [param.shape for param in self.params] == self.shapes:
            self.begin()

    def flat(self, index: int) -> torch.Tensor:
        """The real numbers of one parameter, at full precision. If they are changed, call ``put_back``."""
        return _as_real(self._precise(index)).reshape(-1)

    def put_back(self, index: int, flat: torch.Tensor) -> None:
        precise = self._precise(index)
        if not precise.is_contiguous():  # so ``flat`` may be a copy
            _as_real(precise).copy_(flat.view(_as_real(precise).shape))
        if "master" in self.kept:
            self._tensor(index).copy_(precise)

    def _precise(self, index: int) -> torch.Tensor:
        return self.kept_views["master"][index] if "master" in self.kept else self._tensor(index)

    def _tensor(self, index: int) -> torch.Tensor:
        """Once the user has reshaped a parameter, its old tensor relays until all ranks have done the same."""
        param = self.params[index]
        return param if param.shape == self.shapes[index] else self._first_tensors[index]


def _as_real(tensor: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
