"""Answering another site's request for a copy of a model. The network runs these generators on a thread."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future

import torch

from ..numerics.quantizer import BLOCK
from ..pairwise.device import Device
from ..pairwise.layout import Chunk, Layout, whole_blocks
from ..pairwise.protocol.arithmetic import start_references
from ..pairwise.protocol.reference import Reference
from . import copies
from .copies import PIECE
from .frames import End, Frame, encode
from .mean import Offer
from .model import SharedModel
from .session import Session, Upload

_LARGEST_EXACT_MODEL = 1 << 23
"""A newcomer gets a model of more elements than this in 16 bits, which halves its wait. Gossip mends the rest."""


class WeightUploads:
    """Sends the live weights. The training goes on meanwhile, so they may be from different steps, as in gossip."""

    def __init__(self, model: SharedModel, layout: Layout) -> None:
        self._model, self._layout = model, layout
        self._wanted_copies: deque[Future[list[torch.Tensor]]] = deque()

    def gather_shards(self) -> None:
        """Call this on the training thread, which alone can ask the site's other ranks for their shards."""
        while self._wanted_copies:
            self._wanted_copies.popleft().set_result(self._model.flat_copies())

    def upload(self, session: Session, reference: Reference | None, end: Callable[[], End]) -> Upload:
        """Leave what the other site gets in ``reference``, from which their link then starts."""
        if self._model.is_sharded:
            copy: Future[list[torch.Tensor]] = Future()
            self._wanted_copies.append(copy)
            yield copy
        count = len(self._model.params)
        for position, start, values in copies.slabs(copy.result() if self._model.is_sharded else self._model.tensors()):
            is_lossy = position < count and self._layout.width > _LARGEST_EXACT_MODEL and len(values) >= PIECE
            pieces = [copies.encode_piece(piece, is_lossy) for piece in values.split(PIECE)]
            if reference and position < count:
                received = [copies.decode_piece(data, len(piece)) for data, piece in zip(pieces, values.split(PIECE))]
                write_reference(reference, self._layout.starts[position] + start, torch.cat(received))
            yield [bytes([Frame.PIECE]) + piece for piece in pieces]
        session.keep_reference(reference)
        yield [encode(Frame.END, end())]


def upload_offer(offer: Offer | None, what: str) -> Upload:
    """Send the ``offer``, or end at once if it is no longer ``what`` was asked for."""
    for _, _, values in copies.slabs(offer.flats) if offer and offer.what == what else ():
        yield [bytes([Frame.PIECE]) + copies.encode_piece(piece, False) for piece in values.split(PIECE)]
    yield [encode(Frame.END, offer.end if offer else End())]


def write_reference(reference: Reference, start: int, values: torch.Tensor) -> None:
    if len(values):
        chunk, host = Chunk(start, start + whole_blocks(len(values))), Device(values.device, values.dtype)
        rows = torch.cat([values, values.new_zeros(chunk.length - len(values))]).view(-1, BLOCK)
        start_references([reference], rows, chunk, host)
