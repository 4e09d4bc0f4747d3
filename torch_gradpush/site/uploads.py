"""Sending a site's live weights to those that take them. Training goes on, so they may be from different steps."""

import threading
from collections.abc import Callable

from ..pairwise.protocol.gossip import PairwiseGossip
from ..pairwise.protocol.reference import Reference
from .copies import Coder, write_reference
from .frames import Row
from .model import SharedModel
from .session import Session


class Uploads:
    """Keeps what each newcomer has got as a reference, from which their link then starts."""

    def __init__(self, model: SharedModel, gossip: PairwiseGossip, lineage: int) -> None:
        self._model, self._gossip, self._lineage = model, gossip, lineage
        self._references: dict[int, tuple[Session, Reference | None]] = {}
        self._reading, self._highest_rate = threading.Lock(), 0.0

    def serve(self, session: Session) -> None:
        """Send what the other site has asked for. For a sharded model, only the training thread may call this."""
        coder = Coder(self._model)
        with self._reading:
            if not (indices := [index for index in session.wanted(self._lineage) if index < len(self._model.pieces)]):
                return
            if session.node_id not in self._references:
                self._forget(lambda other: other.is_closed)
            _, reference = self._references.get(session.node_id) or (session, self._gossip.new_reference())
            self.keep(session, reference)
            for index, flats in self._model.read_many(indices):
                piece = coder.encode(index, flats, coder.grid(index, flats))
                data = b"".join(piece.to_bytes())
                # The reference must be whole by the time the other site can answer the last piece.
                write_reference(reference, self._model.pieces[index], coder.decode(index, piece))
                session.send_piece(self._lineage, index, [data], self._gossip.job_step)

    def needs_the_uplink(self, own_id: int, rows: dict[int, Row]) -> bool:
        """Return whether copies compete with the exchanges. One that is slow for its own reasons does not."""
        rates = {key: link.mbit_per_second for key, row in rows.items() for link in row.links if link.site_id == own_id}
        self._highest_rate = max(self._highest_rate, sum(rates.values()))
        newcomers = [key for key, (session, _) in self._references.copy().items() if not session.is_peer_ready]
        return 4 * sum(rates.get(key, 0) for key in newcomers) > self._highest_rate

    def keep(self, session: Session, reference: Reference | None) -> None:
        self._references[session.node_id] = session, reference

    def has_reference(self, session: Session) -> bool:
        return session.node_id in self._references

    def take_reference(self, session: Session) -> Reference | None:
        return self._references.pop(session.node_id, (session, None))[1]

    def forget_departed(self, now: float) -> None:
        self._forget(lambda session: session.is_gone(now))

    def _forget(self, is_gone: Callable[[Session], bool]) -> None:
        for key, (session, _) in self._references.copy().items():
            if is_gone(session):
                self._references.pop(key, None)

    def offer(self, lineage: int) -> None:
        """From now on, the weights are of that lineage. With 0 they are not read any more, and may be replaced."""
        with self._reading:
            self._lineage, self._references = lineage, {}
