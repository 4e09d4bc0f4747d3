"""Reading and writing many ranges of tensors in a few operations, whatever their devices, dtypes and memory formats."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..device import load, store
from ..layout import Segment, grouped, match_range, read_range
from .remainders import exact_value, rounded_and_remainder

_T = TypeVar("_T")
Part = tuple[Segment, Tensor]
"""A range of a tensor, with flat values for it."""


class Tensors:
    """The tensors ``at`` some positions. A 16-bit one may have ``remainders``, on its device or in pinned memory."""

    def __init__(self, at: Callable[[int], Tensor], remainders: dict[int, Tensor]) -> None:
        self._at, self._remainders = at, remainders

    def read(self, segments: list[Segment]) -> list[Tensor]:
        """Return each segment's exact values, which may be a view."""
        exact: dict[int, Tensor] = {}
        for group in self._by_width(enumerate(segments))[1] if self._remainders else ():
            indices, narrow = zip(*group)
            exact.update(zip(indices, _split(self._exact(narrow), narrow)))
        return [
            exact[index] if index in exact else read_range(self._at(position), start, stop)
            for index, (position, start, stop) in enumerate(segments)
        ]

    def write(self, parts: list[Part]) -> None:
        wide, groups = self._by_width((values, segment) for segment, values in parts)
        for_each(torch._foreach_copy_, self._pairs(wide))
        for values, narrow in (zip(*group) for group in groups):
            self._round(narrow, torch.cat(values))

    def add(self, parts: list[Part]) -> None:
        """The segments must not overlap."""
        wide, groups = self._by_width((values, segment) for segment, values in parts)
        for_each(torch._foreach_add_, self._pairs(wide))
        for addends, narrow in (zip(*group) for group in groups):
            for_each(torch._foreach_add_, zip(_split(exact := self._exact(narrow), narrow), addends))
            self._round(narrow, exact)

    def _exact(self, segments: Sequence[Segment]) -> Tensor:
        rounded = torch.cat([read_range(self._at(position), start, stop) for position, start, stop in segments])
        return exact_value(rounded, load(self._remainders_of(segments), rounded.device))

    def _round(self, segments: Sequence[Segment], exact: Tensor) -> None:
        like = self._at(segments[0].position)
        rounded, remainder = rounded_and_remainder(exact.to(like.device), like.dtype.to_real())
        store(self._remainders_of(segments), remainder)
        for_each(torch._foreach_copy_, self._pairs(zip(_split(rounded, segments), segments)))

    def _by_width(
        self, items: Iterable[tuple[_T, Segment]]
    ) -> tuple[list[tuple[_T, Segment]], list[list[tuple[_T, Segment]]]]:
        """Return the items of tensors without remainders, and then the others by their device and dtype."""
        wide: list[tuple[_T, Segment]] = []
        narrow: list[tuple[_T, Segment]] = []
        for item in items:
            (narrow if item[1].position in self._remainders else wide).append(item)
        return wide, grouped(narrow, lambda item: _kind(self._at(item[1].position))) if narrow else []

    def _remainders_of(self, segments: Sequence[Segment]) -> list[Tensor]:
        return [read_range(self._remainders[position], start, stop) for position, start, stop in segments]

    def _pairs(self, items: Iterable[tuple[Tensor, Segment]]) -> list[tuple[Tensor, Tensor]]:
        return [pair for values, (at, start, stop) in items for pair in match_range(self._at(at), start, stop, values)]


def for_each(operation: Callable[..., Any], pairs: Iterable[tuple[Tensor, Tensor]], **options: Any) -> None:
    """Call a ``_foreach`` operation on targets and sources. One odd tensor in a call would cost a kernel for each."""
    pairs = [*pairs]
    is_on_host = all(target.is_cpu and source.is_cpu for target, source in pairs)
    for group in [pairs] if pairs and is_on_host else grouped(pairs, _kind_of_pair):
        targets, sources = zip(*group)
        if sources[0].device != targets[0].device:
            sources = tuple(source.to(targets[0].device) for source in sources)
        operation(targets, sources, **options)


def _split(values: Tensor, segments: Sequence[Segment]) -> Sequence[Tensor]:
    return values.split_with_sizes([stop - start for _, start, stop in segments])


def _kind_of_pair(pair: tuple[Tensor, Tensor]) -> tuple[object, ...]:
    target, source = pair
    return target.device, target.dtype, source.device, source.dtype, target.stride() == source.stride()


def _kind(tensor: Tensor) -> tuple[torch.device, torch.dtype]:
    return tensor.device, tensor.dtype
