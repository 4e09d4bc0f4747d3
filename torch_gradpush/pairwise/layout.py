"""Addressing a model as one row of real numbers, which depends only on its tensors' order and logical shapes."""

import bisect
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..numerics.quantizer import BLOCK

_T = TypeVar("_T")


class Chunk(NamedTuple):
    """A range of the model's elements."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> range:
        return range(self.start // BLOCK, self.stop // BLOCK)

    def indices_in(self, rows: list[int]) -> range:
        return range(bisect.bisect_left(rows, self.start // BLOCK), bisect.bisect_left(rows, self.stop // BLOCK))

    def overlaps(self, other: "Chunk") -> bool:
        return self.start < other.stop and other.start < self.stop


class Segment(NamedTuple):
    """A range of the elements of the tensor at ``position``."""

    position: int
    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start


class Layout:
    """Where each of the tensors, which have so many real elements, lies in the row.

    Each starts on a block of the quantizer, which spreads a block's error over all its elements. Chunks start and stop
    on blocks too. The gaps between the tensors count towards a chunk's length, but not towards its values.
    """

    def __init__(self, sizes: list[int]) -> None:
        self.sizes, self.starts = sizes, [0, *itertools.accumulate(map(whole_blocks, sizes))]
        self.width = self.starts[-1]
        self.short_rows = [(start + size) // BLOCK for start, size in zip(self.starts, sizes) if size % BLOCK]
        self.short_lengths = [size % BLOCK for size in sizes if size % BLOCK]
        """The last blocks that their tensors do not fill, and how many elements each has."""

    def segments(self, chunk: Chunk) -> list[Segment]:
        starts = self.starts
        return [
            Segment(position, max(0, chunk.start - starts[position]), min(size, chunk.stop - starts[position]))
            for position in range(bisect.bisect_right(starts, chunk.start) - 1, bisect.bisect_left(starts, chunk.stop))
            if (size := self.sizes[position])
        ]

    def parts(self, chunks: list[Chunk], rows: Tensor) -> list[tuple[Segment, Tensor]]:
        """Return the chunks' segments, each with a flat view of its place in the matrix of those chunks."""
        pieces = [piece for chunk in chunks for piece in _pieces(self, chunk)]
        views = rows.view(-1).split_with_sizes([length for _, length in pieces])
        return [(segment, view) for (segment, _), view in zip(pieces, views) if segment]

    def origin(self, position: int) -> int:
        """Return where in the row the first element that this rank holds of that tensor lies."""
        return self.starts[position]

    def chunks(self, length: int) -> Iterator[Chunk]:
        """Yield the whole row in chunks of that length."""
        return (Chunk(start, min(self.width, start + length)) for start in range(0, self.width, length))


class ShardLayout(Layout):
    """The layout of a whole model, as seen by a rank that holds only these ``ranges`` of its tensors' elements."""

    def __init__(self, whole: Layout, ranges: list[tuple[int, int]]) -> None:
        self._whole, self._ranges = whole, ranges
        self.sizes, self.starts, self.width = [stop - start for start, stop in ranges], whole.starts, whole.width

    def segments(self, chunk: Chunk) -> list[Segment]:
        return [own for segment in self._whole.segments(chunk) if (own := self._own_part(segment))]

    def origin(self, position: int) -> int:
        return self.starts[position] + self._ranges[position][0]

    def _own_part(self, segment: Segment) -> Segment | None:
        """Return what this rank holds of a segment of the whole model, counted from the start of its shard."""
        first, last = self._ranges[segment.position]
        start, stop = max(segment.start, first), min(segment.stop, last)
        return Segment(segment.position, start - first, stop - first) if start < stop else None


@functools.lru_cache(1024)  # An exchange needs this more than once, and a small model's chunks come again and again.
def _pieces(layout: Layout, chunk: Chunk) -> list[tuple[Segment | None, int]]:
    """Return the chunk's segments and the gaps around them, with their lengths."""
    pieces: list[tuple[Segment | None, int]] = []
    end = chunk.start
    for segment in layout.segments(chunk):
        start = layout.origin(segment.position) + segment.start
        pieces += (None, start - end), (segment, segment.length)
        end = start + segment.length
    return [piece for piece in (*pieces, (None, chunk.stop - end)) if piece[1]]


def rows_among(rows: list[int], chunks: list[Chunk]) -> list[tuple[int, int]]:
    """Return the index of each of the sorted ``rows`` that lies in a chunk, and its place in the chunks' matrix."""
    found, offset = [], 0
    for chunk in chunks:
        found += [(index, offset + rows[index] - chunk.start // BLOCK) for index in chunk.indices_in(rows)]
        offset += chunk.length // BLOCK
    return found


def grouped(items: Iterable[_T], key: Callable[[_T], Hashable]) -> list[list[_T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return [*groups.values()]


def batches(items: Iterable[_T], size: Callable[[_T], int], most: int) -> Iterator[list[_T]]:
    """Yield the items in order, in lists whose sizes add up to at most ``most``, unless a single one is larger."""
    batch: list[_T] = []
    total = 0
    for item in items:
        if batch and total + size(item) > most:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size(item)
    if batch:
        yield batch


def local(tensor: Tensor) -> Tensor:
    """Return this rank's shard of a DTensor, or else the tensor itself."""
    return getattr(tensor, "_local_tensor", tensor)


def whole_blocks(length: int) -> int:
    """Round a number of elements up to whole blocks."""
    return -(-length // BLOCK) * BLOCK


def as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def read_range(tensor: Tensor, start: int, stop: int) -> Tensor:
    """Return those elements as a flat tensor, which is a view if ``tensor`` is contiguous."""
    views = _views(as_real(tensor), start, stop)
    return views[0].flatten() if len(views) == 1 else torch.cat([view.flatten() for view in views])


def match_range(tensor: Tensor, start: int, stop: int, flat: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Return views of those elements to write to, each with its part of ``flat`` in the same shape."""
    views = _views(as_real(tensor), start, stop)
    if len(views) == 1 and views[0].dim() == 1:
        return [(views[0], flat)]
    return [(view, part.view(view.shape)) for view, part in zip(views, flat.split([view.numel() for view in views]))]


def _views(tensor: Tensor, start: int, stop: int) -> list[Tensor]:
    """Return a few views that hold those elements in their logical order.

    Flattening would copy the whole of a tensor in another memory format, such as channels_last. So the range is cut
    into whole rows, and the parts of one row on either side.
    """
    if tensor.is_contiguous():
        flat = tensor if tensor.dim() == 1 else tensor.view(-1)
        return [flat if stop - start == tensor.numel() else flat[start:stop]]
    row = tensor.numel() // len(tensor)
    first, last = -(-start // row), stop // row
    if first > last:
        return _views(tensor[last], start % row, stop % row)
    head = _views(tensor[first - 1], start % row, row) if start % row else []
    tail = _views(tensor[last], 0, stop % row) if stop % row else []
    return [*head, *([tensor[first:last]] if first < last else []), *tail]
