"""Judging each new connection. Two sites of one lineage mix at once, and otherwise one takes the other's weights."""

import math
from collections.abc import Iterable

from .. import interrupts
from ..pairwise.driver.driver import Driver
from ..pairwise.protocol.reference import Reference
from .copies import Coder, Copy
from .frames import MOST_SITES, Hello, Row
from .history import History, has_lost_training
from .model import SharedModel
from .session import LOG, Session
from .uploads import Uploads
from .waiting import Awaited

_MATRICES = 16
_WAY_OUT = (
    "Nothing has changed. To join that job, start this site without the checkpoint. To go on from the checkpoint, "
    "stop the other sites and start them again after this one, or with the same checkpoint"
)


class Handshakes:
    """Holds the site's ``history``, and the connections on which it is ``ready`` to exchange."""

    def __init__(self, model: SharedModel, driver: Driver, history: History, avoided: list[int]) -> None:
        self._model, self._driver, self._gossip = model, driver, driver.gossip
        self.history, self.avoided = history, avoided[-MOST_SITES:]
        self.uploads = Uploads(model, driver.gossip, history.lineage)
        self.ready: list[Session] = []
        """This list is replaced and never changed in place, so any thread may read it."""
        self.digest = 0
        """A hash of the weights while the site waits in its constructor, and otherwise 0."""
        self.fetched = 0
        """How many pieces of another's weights have come."""
        self._is_joining = False
        self._download: tuple[Copy, Session] | None = None

    def begin_joining(self, start: int, may_meet_equals: bool) -> None:
        self.history = self.history._replace(start=start, age=start)
        self._is_joining, self.digest = True, self._model.digest() if may_meet_equals else 0

    def end_joining(self) -> None:
        self._is_joining, self.digest = False, 0

    def note_steps(self, steps: int, rows: Iterable[Row]) -> None:
        """Note so many steps of this site's own, and the ``rows`` of all that share its lineage."""
        own, others = self.history, [row.history for row in rows]
        age = max(own.age + steps, self._gossip.job_step, *(other.age for other in others))
        most_sites = max(own.most_sites, len(others), *(other.most_sites for other in others))
        self.history = own._replace(age=age, most_sites=most_sites)

    @property
    def awaited(self) -> Awaited | None:
        if not self._download:
            return None
        copy, source = self._download
        return Awaited(f"the weights of site {source.theirs.name}", copy.name, len(copy), len(self._model.pieces))

    @property
    def is_fetching(self) -> bool:
        return bool(self._download and not self._download[1].is_closed)

    def advance(self, sessions: Iterable[Session], now: float) -> None:
        self.ready = [session for session in self.ready if not session.is_closed]
        self.uploads.forget_departed(now)
        if self._download:
            self._fetch(*self._download, now)
        for session in sessions:
            if not (session.is_closed or session in self.ready):
                self._judge(session, now)
            if session.is_peer_ready and session in self.ready and session.take_disagreement():
                self._gossip.set_reference(session.node_id, self._gossip.new_reference())

    def _judge(self, session: Session, now: float) -> None:
        own, theirs = session.own.history, session.theirs.history
        are_equal = 0 != self.digest == session.own.digest == session.theirs.digest
        if are_equal and not self.uploads.has_reference(session):  # It may be training by the time the other is ready.
            self.uploads.keep(session, self._gossip.own_reference())
        if theirs.lineage == self.history.lineage:
            self._open(session, self.uploads.take_reference(session))
        elif own.lineage != self.history.lineage:
            session.abort()  # The greeting is out of date, and the two will greet again.
        elif own.outranks(theirs):
            if self._model.is_sharded:
                self.uploads.serve(session)
            if session.is_peer_ready:
                self._open(session, self.uploads.take_reference(session))
        elif not self.is_fetching and are_equal:
            self._adopt(session, self.uploads.take_reference(session), session.theirs.step)
        elif not self.is_fetching:
            if self._is_joining and own.age > 2 * theirs.age:
                raise ValueError(
                    f"this site's weights have had {own.age} steps, but site {session.theirs.name} is in a running job "
                    f"whose weights have had {theirs.age}. One of the two would be lost. {_WAY_OUT}"
                )
            is_resumed = self._download and self._download[0].name == theirs.lineage
            copy = self._download[0] if self._download and is_resumed else Copy(theirs.lineage, self._model)
            self._fetch(copy, session, now)

    def _open(self, session: Session, reference: Reference | None) -> None:
        self.ready = [*self.ready, session]
        self._gossip.set_reference(session.node_id, reference)
        session.say_ready(bool(reference))

    def _fetch(self, copy: Copy, source: Session, now: float) -> None:
        self._download = None if source.is_gone(now) else (copy, source)
        try:
            copy.fetch(source, Coder(self._model))
        except ValueError as error:
            self._download, self.avoided = None, [*self.avoided, copy.name][-MOST_SITES:]
            if self._is_joining:
                raise ValueError(f"this site cannot start from site {source.theirs.name}: {error}") from None
            source.abort(f"{error}, so this site keeps its own")
        self.fetched = len(copy)
        if copy.is_whole:
            self._take_weights(copy, source)

    def _take_weights(self, copy: Copy, source: Session) -> None:
        name, step = source.theirs.name, source.step_of_last_piece
        if self._is_joining:
            self._check_nothing_is_lost(copy, source.theirs)
        if age := self.history.age:
            text = "this site has taken the weights of site %s, which have had %d steps against its own %d"
            LOG.warning(text, name, max(step, source.theirs.history.age), age)
        else:
            LOG.warning("this site starts from the weights of site %s, at step %d", name, step)
        self.uploads.offer(0)
        with interrupts.held_back():
            copy.apply(reference := self._gossip.new_reference())
            self.digest = 0
            self._adopt(source, reference, step)

    def _check_nothing_is_lost(self, copy: Copy, theirs: Hello) -> None:
        """A script may load a checkpoint and pass no ``start``, so the weights themselves have to tell."""
        model, names = self._model, [*self._model.named]
        matrices = [
            (index, at, math.prod(model.params[position].shape[1:]), names[position])
            for index, segments in enumerate(model.pieces)
            for at, (position, start, stop) in enumerate(segments)
            if position < len(model.params) and not start and stop >= 500 and model.params[position].dim() > 1
        ]
        for index, at, columns, name in matrices[:: -1 - len(matrices) // _MATRICES]:
            own, other = model.read(index)[at], copy.read(index)[0][at]
            size = len(own) // columns * columns
            if size >= 500 and has_lost_training(own[:size].view(-1, columns), other[:size].view(-1, columns)):
                raise ValueError(
                    f"this site's {name!r} looks trained, and would be replaced by that of site {theirs.name}, which "
                    f"does not. {_WAY_OUT}, and pass its step as start="
                )

    def _adopt(self, source: Session, reference: Reference | None, step: int) -> None:
        """Switch to that site's lineage. The former neighbours are cut off, so that they greet again and follow."""
        for session in self.ready:
            session.abort()
        self.history, self.ready, self._download = source.theirs.history, [], None
        self.uploads.offer(self.history.lineage)
        self._driver.take_over_at(step)
        self._open(source, reference)

    def close(self) -> None:
        self.uploads.offer(0)
        self.ready, self._download = [], None
