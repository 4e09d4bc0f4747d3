"""A bucket for ``period="auto"``, whose chunks are read from the parameters and corrected in them."""

import bisect
import itertools
from collections.abc import Container
from typing import Any

import torch

from ..synchronous.bucket import Bucket


class AsynchronousBucket(Bucket):
    """Addresses its parameters as one flat row of real elements. Its push-sum weight stays 1."""

    is_asynchronous = True

    def __init__(self, params: list[torch.Tensor], *arguments: Any, **options: Any) -> None:
        super().__init__(params, *arguments, **options)
        self._starts = [0, *itertools.accumulate(self.widths)]
        self._first_tensors = [param.detach() for param in self.params]
        # These corrections wait to be added. The keys are the parameters' positions.
        self._deferred: dict[int, torch.Tensor] = {}
        self.push_sum.wire.references = None  # Each pair of neighbours keeps a reference of its own instead.

    def note_writes(self) -> None:
        """Outside a step, bring the float32 copy of 16-bit parameters up to date with the user's writes."""
        if "master" in self.kept and [param.shape for param in self.params] == self.shapes:
            self.begin()

    def read_chunk(self, start: int, stop: int) -> torch.Tensor:
        """Return a copy of those elements, with their deferred corrections, on the CPU and in float32 or wider."""
        parts = []
        for index, part in self._segments(start, stop):
            values = _part(self._precise(index), part)
            parts.append(values + _part(self._deferred[index], part) if index in self._deferred else values)
        return torch.cat(parts).to("cpu")

    def dot_chunk(
        self, start: int, stop: int, gradients: dict[torch.Tensor, torch.Tensor], values: torch.Tensor
    ) -> float:
        """Return the inner product of ``values`` with those elements' gradients. A missing gradient counts as zero."""
        values = values.to(self.device, self.wide)
        parts = [
            _part(gradients[self.params[index]], part) if self.params[index] in gradients else values.new_zeros(length)
            for (index, part), (_, length) in zip(self._segments(start, stop), self.lengths_in(start, stop))
        ]
        return float(torch.cat(parts).to(self.wide).dot(values))

    def add_to_chunk(
        self, start: int, stop: int, values: torch.Tensor, weight: float, deferred: Container[torch.Tensor]
    ) -> None:
        """Add ``weight * values`` to those elements. The ``deferred`` parameters get theirs in ``apply_deferred``."""
        segments, addends, all_segments = [], [], self._segments(start, stop)
        values = values.to(self._precise(all_segments[0][0]).device, self.wide)
        for (index, part), addend in zip(
            all_segments, values.split([size for _, size in self.lengths_in(start, stop)])
        ):
            if self.params[index] not in deferred:
                segments.append((index, part))
                addends.append(addend)
                continue
            if index not in self._deferred:
                with torch.inference_mode(False):
                    self._deferred[index] = values.new_zeros(self.widths[index])
            _part(self._deferred[index], part).add_(addend, alpha=weight)
        if segments:
            self._add(segments, addends, weight)

    @property
    def has_deferred(self) -> bool:
        return bool(self._deferred)

    def apply_deferred(self, still_deferred: Container[torch.Tensor]) -> None:
        for index in [index for index in self._deferred if self.params[index] not in still_deferred]:
            self._add([(index, None)], [self._deferred.pop(index)], 1.0)

    def drop_deferred(self) -> None:
        self._deferred.clear()

    def _add(self, segments: list[tuple[int, slice | None]], addends: list[torch.Tensor], weight: float) -> None:
        targets = [self._precise(index) for index, _ in segments]
        flats = [_part(target, None) for target in targets]
        parts = [flat if part is None else flat[part] for flat, (_, part) in zip(flats, segments)]
        torch._foreach_add_(parts, addends, alpha=weight)
        for target, flat in zip(targets, flats):
            if not target.is_contiguous():  # Flattening has made a copy, which must be written back.
                _as_real(target).copy_(flat.view(_as_real(target).shape))
        if "master" in self.kept:
            for (index, part), master, changed in zip(segments, targets, parts):
                if (param := self._tensor(index)).is_contiguous():
                    _part(param, part).copy_(changed)
                else:
                    param.copy_(master)

    def lengths_in(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Return the position of each parameter in the chunk, and how many of its elements are there."""
        starts = self._starts
        return [
            (index, min(stop, starts[index + 1]) - max(start, starts[index])) for index in self._positions(start, stop)
        ]

    def _positions(self, start: int, stop: int) -> range:
        """Return the positions of the parameters that have elements in the chunk."""
        return range(bisect.bisect_right(self._starts, start) - 1, bisect.bisect_left(self._starts, stop))

    def _segments(self, start: int, stop: int) -> list[tuple[int, slice | None]]:
        """Return the position of each parameter in the chunk, and which of its elements are there, or None for all."""
        starts, segments = self._starts, []
        for index in self._positions(start, stop):
            is_whole = start <= starts[index] and starts[index + 1] <= stop
            segments.append((index, None if is_whole else slice(max(0, start - starts[index]), stop - starts[index])))
        return segments

    def _precise(self, index: int) -> torch.Tensor:
        return self.kept_views["master"][index] if "master" in self.kept else self._tensor(index)

    def _tensor(self, index: int) -> torch.Tensor:
        """Return the parameter, or its old tensor if the user has reshaped it while exchanges were under way."""
        param = self.params[index]
        return param if param.shape == self.shapes[index] else self._first_tensors[index]


def _part(tensor: torch.Tensor, part: slice | None) -> torch.Tensor:
    flat = _as_real(tensor).flatten()
    return flat if part is None else flat[part]


def _as_real(tensor: torch.Tensor) -> torch.Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
