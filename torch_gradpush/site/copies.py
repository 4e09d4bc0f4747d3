"""Moving a model from one site to another: to a newcomer, and up and down the tree in ``finish()``.

The receiver asks for each piece, a few ahead. So memory is bounded, and a new connection goes on where the last ended.
"""

import mmap
from typing import NamedTuple

import torch
from torch import Tensor

from ..pairwise.device import Device
from ..pairwise.layout import Chunk, Segment, whole_blocks
from ..pairwise.protocol.arithmetic import start_references
from ..pairwise.protocol.reference import Reference, ReferenceRows
from .model import SharedModel
from .pieces import Piece, as_rows, grid_for, on_grid, parse_piece
from .session import Session

_WINDOW = 32
"""How many pieces may be on their way."""
_LARGEST_EXACT_MODEL = 1 << 23
"""With no reference, a model of more elements than this travels in 16 bits, which halves the wait."""
_HOST = Device(torch.device("cpu"), torch.float32)


class Coder(NamedTuple):
    """Codes the ``model``'s pieces against a link's ``reference``, which must not change meanwhile."""

    model: SharedModel
    reference: Reference | None = None

    def base(self, index: int) -> Tensor | None:
        """Return the reference's values for that piece, if it is coded against them."""
        if not (self.reference and self.model.is_large(index)):
            return None
        (segment,) = self.model.pieces[index]
        rows = ReferenceRows([(self.reference, _chunk_of(segment, self.reference))], _HOST).read()
        return rows.view(-1)[: segment.length].float()

    def checksum(self, index: int) -> int:
        return _checksum(self.base(index))

    def grid(self, index: int, flats: list[Tensor]) -> Tensor | None:
        """Return the exponents of the grid that suits these values, or None if they should travel exactly."""
        base, is_worth_16_bits = self.base(index), self.model.size > _LARGEST_EXACT_MODEL and flats[0].itemsize > 2
        return (
            grid_for(flats[0], base) if self.model.is_large(index) and (base is not None or is_worth_16_bits) else None
        )

    def encode(self, index: int, flats: list[Tensor], exponents: Tensor | None) -> Piece:
        if exponents is None:
            return Piece(flats, [])
        return Piece(on_grid(flats[0], exponents, base := self.base(index)), [], _checksum(base), True)

    def decode(self, index: int, piece: Piece) -> list[Tensor]:
        if not piece.is_on_grid:
            return piece.tensors
        return [piece.values(self.model.pieces[index][0].length, self.base(index) if piece.checksum else None)]

    def agreed(self, index: int, checksum: int) -> "Coder":
        """Return the coder for a receiver with that checksum. After a reset, the two references may differ."""
        return self if checksum == self.checksum(index) else Coder(self.model)

    def has_come(self, session: Session, name: int, index: int) -> bool:
        """Return whether that piece is there to ``take``. Ask for it, unless that has been done."""
        if not session.has_asked(name, index):
            session.ask(name, index, self.checksum(index))
        return session.has_received(name, index)

    def take(self, session: Session, name: int, index: int) -> Piece:
        """Return the piece, or raise ValueError. Buffers, such as attention masks, may hold infinities on purpose."""
        segments = self.model.pieces[index]
        piece = parse_piece(session.take(name, index), segments)
        if piece.checksum and piece.checksum != self.checksum(index):
            raise ValueError("a piece of a model is out of date")
        is_exact_weights = segments[0].position < len(self.model.params) and not piece.is_on_grid
        if is_exact_weights and not all(flat.is_floating_point() and flat.isfinite().all() for flat in piece.tensors):
            raise ValueError("its weights are not finite")
        return piece


class Copy:
    """The first pieces of the model with that ``name``, as they have come. Only a whole one is applied."""

    def __init__(self, name: int, model: SharedModel) -> None:
        self.name, self._model = name, model
        self._pieces: list[tuple[Coder, mmap.mmap]] = []

    def __len__(self) -> int:
        return len(self._pieces)

    @property
    def is_whole(self) -> bool:
        return len(self) == len(self._model.pieces)

    @property
    def next_indices(self) -> range:
        return range(len(self), min(len(self) + _WINDOW, len(self._model.pieces)))

    def append(self, coder: Coder, piece: Piece) -> None:
        """In the heap, each piece would lie among larger temporaries, whose memory could then not be freed."""
        parts = piece.to_bytes()
        pages = mmap.mmap(-1, sum(map(len, parts)), access=mmap.ACCESS_COPY)
        for part in parts:
            pages.write(part)
        self._pieces.append((coder, pages))

    def fetch(self, session: Session, coder: Coder) -> None:
        while session.has_received(self.name, len(self)):
            self.append(coder, coder.take(session, self.name, len(self)))
        for index in self.next_indices:
            coder.has_come(session, self.name, index)

    def read(self, index: int) -> tuple[list[Tensor], Tensor | None]:
        """Return that piece's values, and the exponents of their grid."""
        coder, pages = self._pieces[index]
        piece = parse_piece(memoryview(pages), self._model.pieces[index])
        return coder.decode(index, piece), piece.tensors[0] if piece.is_on_grid else None

    def apply(self, reference: Reference | None = None) -> None:
        """Overwrite the model, and the ``reference``. Each piece is freed at once, to make room for that."""
        while self._pieces:
            flats, _ = self.read(index := len(self) - 1)
            self._pieces.pop()
            self._model.write(index, flats)
            write_reference(reference, self._model.pieces[index], flats)


def write_reference(reference: Reference | None, segments: list[Segment], flats: list[Tensor]) -> None:
    """The ``flats`` may be overwritten."""
    if reference and segments[0].position < len(reference.layout.sizes):
        for segment, flat in zip(segments, flats):
            start_references([reference], as_rows(flat), _chunk_of(segment, reference), _HOST)


def _chunk_of(segment: Segment, reference: Reference) -> Chunk:
    start = reference.layout.starts[segment.position] + segment.start
    return Chunk(start, start + whole_blocks(segment.length))


def _checksum(values: Tensor | None) -> int:
    return 0 if values is None else int(values.view(torch.int32).numpy().sum(dtype="u4")) + 1
