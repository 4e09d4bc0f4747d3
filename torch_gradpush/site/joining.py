"""Deciding, for each new connection, whether one end must first take the other's weights."""

import secrets
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future, wait

import torch

from ..pairwise.interfaces import Neighbour
from ..pairwise.layout import Chunk, Layout, whole_blocks
from ..pairwise.protocol.arithmetic import in_blocks
from ..pairwise.protocol.gossip import PairwiseGossip
from ..pairwise.protocol.reference import Reference
from . import copies
from .copies import PIECE, Download
from .frames import End, Frame, Hello, encode
from .model import SharedModel
from .session import LOG, Session, Upload

WEIGHTS = "weights"
_LARGEST_EXACT_MODEL = 1 << 23
"""A newcomer gets a model of more elements than this in 16 bits, which halves its wait. Gossip mends the rest."""
_STARTS_THE_JOB = 1 << 60


class Joining:
    """Sites mix only if their weights descend from the same start, which makes them one ``lineage``.

    Otherwise the one whose weights have had fewer steps takes the other's. At a tie the higher lineage stays, so that
    sites which dial each other cannot swap for ever. A site that dials nobody has a higher one than any that dials.
    """

    def __init__(self, model: SharedModel, layout: Layout, dials: bool, on_taken: Callable[[int], None]) -> None:
        self._model, self._layout, self._on_taken = model, layout, on_taken
        self.lineage = secrets.randbits(60) + (0 if dials else _STARTS_THE_JOB)
        self.download: Download | None = None
        self.source: Session | None = None
        self._ready: set[Session] = set()
        self._wanted_copies: deque[Future[list[torch.Tensor]]] = deque()

    def neighbours(self) -> dict[int, Neighbour]:
        return {
            item.node_id: Neighbour(
                item if item.is_peer_ready else None, item.has_dialled, (item.node_id + item.own.site_id) % 997 / 997
            )
            for item in self._ready
            if not item.closed_at
        }

    def is_ready(self, session: Session) -> bool:
        return session in self._ready

    def tend(self, sessions: list[Session], gossip: PairwiseGossip, digest: int) -> None:
        """Move each connection on. ``digest`` is that of this site's weights, if they are still as they were made."""
        self._ready = {session for session in self._ready if not session.closed_at}
        while self._wanted_copies:
            self._wanted_copies.popleft().set_result(self._model.flat_copies())
        if self.download and self.source and self.download.is_over:
            download, source, self.download, self.source = self.download, self.source, None, None
            self._take_download(download, source, gossip)
            return
        for session in (item for item in sessions if not item.closed_at and item not in self._ready):
            own, theirs = session.own, session.theirs
            is_equal = bool(own.digest) and own.digest == theirs.digest
            if theirs.lineage == self.lineage:
                self._open(
                    session, gossip, session.reference or (gossip.own_reference() if is_equal and digest else None)
                )
            elif own.lineage != self.lineage:
                session.abort()  # The greeting is out of date, and the two will greet again.
            elif _outranks(own, theirs):
                if session.is_peer_ready:
                    self._open(session, gossip, session.reference or (gossip.own_reference() if is_equal else None))
            elif is_equal and digest and not self.download:
                self._adopt(theirs.lineage, theirs.step)
                self._open(session, gossip, gossip.own_reference())
            elif not self.download:
                self.download, self.source = session.fetch(WEIGHTS, self._model.shapes), session

    def _take_download(self, download: Download, source: Session, gossip: PairwiseGossip) -> None:
        if not download.end or download.end.lineage != source.theirs.lineage:
            source.abort()
            return
        if source.own.step:
            LOG.warning(
                "this site has taken the weights of site %s, which have had %d steps against its own %d",
                source.theirs.name,
                download.end.step,
                source.own.step,
            )
        else:
            LOG.warning(
                "this site starts from the weights of site %s, at step %d", source.theirs.name, download.end.step
            )
        self._model.overwrite(download.flats)
        self._adopt(download.end.lineage, download.end.step)
        reference = gossip.new_reference()
        for position, flat in enumerate(download.flats[: len(self._model.params)]):
            self._write(reference, position, 0, flat)
        self._open(source, gossip, reference)

    def _adopt(self, lineage: int, step: int) -> None:
        """Switch to that lineage. The former neighbours are cut off, so that they greet again and follow."""
        for session in self._ready:
            session.abort()
        self.lineage, self._ready = lineage, set()
        self._on_taken(step)

    def _open(self, session: Session, gossip: PairwiseGossip, reference: Reference | None) -> None:
        self._ready = self._ready | {session}
        gossip.set_reference(session.node_id, reference)
        session.keep_reference(None)
        session.send(bytes([Frame.READY]))

    def upload(self, session: Session, reference: Reference | None, step: Callable[[], int]) -> Upload:
        """Send the live weights. The training goes on meanwhile, so they may be from different steps, as in gossip."""
        lineage, count = self.lineage, len(self._model.params)
        tensors = yield from self._tensors_to_send()
        for position, start, values in copies.slabs(tensors):
            is_lossy = position < count and self._layout.width > _LARGEST_EXACT_MODEL and len(values) >= PIECE
            pieces = [copies.encode_piece(piece, is_lossy) for piece in values.split(PIECE)]
            if reference and position < count:
                received = [copies.decode_piece(data, len(piece)) for data, piece in zip(pieces, values.split(PIECE))]
                self._write(reference, position, start, torch.cat(received))
            yield [bytes([Frame.PIECE]) + piece for piece in pieces]
        session.keep_reference(reference)
        yield [encode(Frame.END, End(lineage if lineage == self.lineage else 0, step()))]

    def _tensors_to_send(self) -> Generator[list[bytes], None, list[torch.Tensor]]:
        if not self._model.is_sharded:
            return self._model.tensors()
        copy: Future[list[torch.Tensor]] = Future()
        self._wanted_copies.append(copy)  # Only the training thread can ask the other ranks for their shards.
        while not wait([copy], 0.1).done:
            yield []  # A thread that kept waiting here would keep the process from ending.
        return copy.result()

    def _write(self, reference: Reference | None, position: int, start: int, values: torch.Tensor) -> None:
        if reference and len(values):
            first = self._layout.starts[position] + start
            reference.write(Chunk(first, first + whole_blocks(len(values))), in_blocks(values, [len(values)]))


def _outranks(own: Hello, theirs: Hello) -> bool:
    return (own.step, own.lineage) > (theirs.step, theirs.lineage)
