"""A site's states, and every transition between them. Nothing here blocks.

    JOINING -> TRAINING -> FINISHING -> SETTLING -> AVERAGING -> SPREADING -> CLOSED
                               ^                        |
                               +-- a site is busy again +

Joining: sites mix only if their weights descend from the same start, which makes them one lineage. Otherwise the one
whose weights have had fewer steps takes the other's. At a tie the higher lineage stays, so that sites which dial each
other cannot swap for ever. Each new connection is judged so, in any state up to ``AVERAGING``.

Ending: the sites average their models up a spanning tree, and start again if the tree changes. The root's mean is the
result, which each site then fetches from a neighbour. A death can leave two results, and the lower id wins.
"""

import math
import warnings
from collections.abc import Iterable
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import torch

from ..backends import PROTOCOL, digest
from ..errors import listing, memory_limit
from ..job.consensus.averaging import statistics_weight
from ..options import Options
from ..pairwise.driver.driver import Driver
from ..pairwise.driver.progress import Progress
from ..pairwise.interfaces import Neighbour
from ..pairwise.parameters.shared import SharedParameters
from ..pairwise.protocol.arithmetic import Encoding
from ..pairwise.protocol.gossip import Activity
from ..pairwise.protocol.messages import THE_SENDER
from ..pairwise.protocol.reference import memory_error, reference_bytes
from ..pairwise.protocol.staleness import weight_in_mean
from ..pairwise.protocol.validation import checked_message
from ..pairwise.runtime import Runtime, Waits
from ..pairwise.tracking.tracker import Tracker
from . import table
from .copies import Download
from .endpoints import Endpoint
from .frames import MOST_NEIGHBOURS, End, Hello, LinkRow, Row, rounded
from .mean import Offer, merged
from .model import SharedModel
from .network import Network
from .session import LOG, Session, Upload
from .uploads import WeightUploads, upload_offer, write_reference
from .waiting import Awaited, waiting

_WEIGHTS = "weights"
_LONGEST_SILENCE = 20.0
_REDIAL_SECONDS = 2.0
"""A connection that has just broken usually comes back within this time."""
_STARTS_THE_JOB = 1 << 60
"""A site that dials nobody has a higher lineage than any that dials."""


class State(Enum):
    """Where a site is in its life. The status shows the four inside ``finish()`` as one."""

    JOINING = auto()
    TRAINING = auto()
    FINISHING = auto()
    """It goes on exchanging until every living site has finished too."""
    SETTLING = auto()
    """Its last exchanges are ending."""
    AVERAGING = auto()
    SPREADING = auto()
    """It holds a result, and stays until the others do."""
    CLOSED = auto()

    def __str__(self) -> str:
        return "finishing" if self in (State.SETTLING, State.AVERAGING, State.SPREADING) else self.name.lower()


class Place(NamedTuple):
    """How a site is reached, and reaches the others."""

    name: str
    endpoint: Endpoint
    peers: list[str]


class Member:
    """The ``Peers`` of a site's driver, and the ``Owner`` of its network. Only the first rank's ever joins."""

    kind = "site"

    def __init__(
        self, model: SharedModel, parameters: SharedParameters, options: Options, place: Place, runtime: Runtime
    ) -> None:
        self._model, self._options, self._name, self._runtime = model, options, place.name, runtime
        self.state, self.site_id = State.JOINING, self._new_id()
        self._lineage = self._new_id() + (0 if place.peers else _STARTS_THE_JOB)
        self._encoding = Encoding(options.wire_dtype or torch.float32, options.wire_bits)
        self.driver = Driver(self, runtime, options.total_steps)
        self._gossip, self._layout, names = self.driver.gossip, parameters.layout, [*model.named]
        tracker = Tracker(parameters.own.track(), is_plain_sgd=False) if options.tracking else None
        self.driver.use(parameters, self._encoding, tracker, lambda position: f"parameter {names[position]!r}")
        self.driver.restart(0, loads=0)
        self.network = Network(self, place.endpoint, place.peers, runtime, min(options.timeout, _LONGEST_SILENCE))
        self._uploads = WeightUploads(model, parameters.layout)
        self._ready: list[Session] = []
        """The connections on which this site is ready to exchange. The list is replaced and never changed in place."""
        self._download: tuple[Download, Session] | None = None
        self._last_neighbours: list[str] = []
        self._had_neighbours_at = math.inf
        self._digest = self._tree_id = self._summed = self._result = 0
        self._offer: Offer | None = None
        self._mean: Offer | None = None
        self._awaited_children: set[int] = set()

    def _new_id(self) -> int:
        return self._runtime.random.getrandbits(60) + 1

    def _enter(self, state: State) -> None:
        self.state = state
        self.network.announce()

    def close(self) -> None:
        if self.state is not State.CLOSED:
            self.state = State.CLOSED
            self.driver.note_end()
            self.network.close()
            self._runtime.stop()

    # Joining

    def join(self, start: int, min_sites: int) -> Waits:
        """Wait until this site holds the job's weights, and so many sites do. Its own have had ``start`` steps."""
        self._most_neighbours = self._room_for_neighbours()
        self._facts = {name: str(getattr(self._options, name)) for name in ("wire_bits", "wire_dtype", "tracking")}
        self._facts |= self._model.facts()
        self.driver.meet_at(start)
        if self.network.problems or min_sites > 1:
            self._digest = self._model.digest()
        self.network.start()
        yield from waiting("Site()", partial(self._advance_join, min_sites), self._runtime.now, self._options.timeout)
        self._digest = 0
        self._enter(State.TRAINING)

    def _room_for_neighbours(self) -> int:
        """Return how many references fit in half of the host's memory. The rest is left for the training."""
        each, room = reference_bytes(self._layout, self._encoding.dtype), memory_limit() / 2
        if self._encoding.keeps_references and each > room:
            raise memory_error(self._encoding.bits, each, "half of this host's memory", room)
        return int(min(MOST_NEIGHBOURS, room / each)) if self._encoding.keeps_references else MOST_NEIGHBOURS

    def _advance_join(self, min_sites: int, now: float) -> Awaited | None:
        self.driver.follow_peers()
        if self._download:
            return f"the weights of site {self._download[1].theirs.name}", self._download[0]
        present, problems = self._rows_of_lineage(), self.network.problems
        # Pacing and ``finish`` go by the job's table, which can come later than the weights.
        if problems and not present.keys() & self.neighbours().keys():
            if len(refusals := [item for item in problems.values() if isinstance(item, ValueError)]) == len(problems):
                raise refusals[0]
            return f"a peer: {listing(item or f'{key} has not answered' for key, item in problems.items())}", None
        if max(1, len(present)) < min_sites:
            return f"min_sites={min_sites} sites, and has {listing(row.name for row in present.values())}", None
        return None

    def _advance_handshakes(self) -> None:
        """Decide, for each new connection, whether one end must first take the other's weights."""
        self._ready = [session for session in self._ready if not session.is_closed]
        self._uploads.gather_shards()
        self._take_download()
        for session in self.network.sessions.values():
            if not (session.is_closed or session in self._ready):
                self._advance_handshake(session)
            if session.is_peer_ready and session in self._ready and session.take_disagreement():
                self._gossip.set_reference(session.node_id, self._gossip.new_reference())

    def _advance_handshake(self, session: Session) -> None:
        own, theirs = session.own, session.theirs
        are_equal = 0 != self._digest == own.digest == theirs.digest
        if are_equal and not session.reference:  # This site may have begun to train by the time the other is ready.
            session.keep_reference(self._gossip.own_reference())
        if theirs.lineage == self._lineage:
            self._open(session)
        elif own.lineage != self._lineage:
            session.abort()  # The greeting is out of date, and the two will greet again.
        elif (own.step, own.lineage) > (theirs.step, theirs.lineage):
            if session.is_peer_ready:
                self._open(session)
        elif not self._download and are_equal:
            self._adopt_lineage(theirs.lineage, theirs.step)
            self._open(session)
        elif not self._download:
            self._fetch(session, _WEIGHTS)

    def _open(self, session: Session) -> None:
        self._ready = [*self._ready, session]
        self._gossip.set_reference(session.node_id, session.reference)
        session.say_ready()

    def _take_weights(self, flats: list[torch.Tensor], end: End | None, source: Session) -> None:
        if not end or end.lineage != source.theirs.lineage:
            source.abort()
            return
        if steps := source.own.step:
            text = "this site has taken the weights of site %s, which have had %d steps against its own %d"
            LOG.warning(text, source.theirs.name, end.step, steps)
        else:
            LOG.warning("this site starts from the weights of site %s, at step %d", source.theirs.name, end.step)
        self._model.overwrite(flats)
        self._adopt_lineage(end.lineage, end.step)
        if reference := self._gossip.new_reference():
            for start, flat in zip(self._layout.starts[:-1], flats):
                write_reference(reference, start, flat)
        source.keep_reference(reference)
        self._open(source)

    def _adopt_lineage(self, lineage: int, step: int) -> None:
        """Switch to that lineage. The former neighbours are cut off, so that they greet again and follow."""
        for session in self._ready:
            session.abort()
        self._lineage, self._ready = lineage, []
        self.driver.parameters.drop_pending_corrections()
        self.driver.note_load()
        self.driver.restart(step, loads=None)
        self._digest = self._digest and self._model.digest()
        self.network.announce()

    # Copies of the model, of which a site fetches one at a time

    def _fetch(self, session: Session, what: str) -> None:
        self._download = session.fetch(what, self._model.shapes), session

    def _take_download(self) -> None:
        if not (self._download and self._download[0].is_over):
            return
        (download, source), self._download = self._download, None
        if download.what == _WEIGHTS:
            self._take_weights(download.flats, download.end, source)
        elif download.end and self._mean and download.what == self._mean.what:
            self._mean = merged(self._mean, download.flats, download.end, self._model.is_statistic())
            self._awaited_children.remove(source.node_id)
        elif download.end:
            self._adopt_result(int(download.what.removeprefix("result ")), download.flats)

    # Ending

    def finish(self, batches: int) -> Waits:
        """Exchange until all living sites are here, and then take their common model."""
        self.driver.note_end()
        self.driver.check_range(self._layout.chunks(1 << 20))
        self._batches = batches
        self._enter(State.FINISHING)
        yield from waiting("finish()", self._advance_finish, self._runtime.now, math.inf)

    def _advance_finish(self, now: float) -> Awaited | None:
        rows = self.network.table.living
        finished = {key for key, row in self._rows_of_lineage().items() if row.state == str(State.FINISHING)}
        is_settled = now > self.network.lost_at + _REDIAL_SECONDS
        are_all_here = is_settled and bool(rows) and finished >= rows.keys()
        download = self._download[0] if self._download else None
        if self.state is State.SPREADING:
            if is_settled and all(rows[key].result == self._result for key in finished & rows.keys()):
                return None
            self._take_download()
            self._advance_mean(rows)
            behind = [key for key, row in rows.items() if key in finished and row.result != self._result]
            return f"site {self._names(behind)} to take the final model", download
        if self.state is State.AVERAGING and (download.what != _WEIGHTS if download else are_all_here):
            self._advance_handshakes()
            self._advance_mean(rows)
            return f"the models of site {self._names(rows)}", download
        if self.state is State.FINISHING and are_all_here and not download:
            self.driver.meet_at(max(self._gossip.job_step, *(row.step for row in rows.values())))
            self._gossip.close()
            self._enter(State.SETTLING)
        if self.state is State.SETTLING:
            if (site_id := self._gossip.awaited_peer()) is not None:
                return f"the last exchanges with site {self.name_of(site_id)}", None
            self._gossip.settle()
            self._enter(State.AVERAGING)
            return f"the models of site {self._names(rows)}", None
        if self.state is State.AVERAGING:
            self._mean = self._offer = None
            self._tree_id = self._summed = 0
            self._enter(State.FINISHING)
        self.driver.exchange(Activity.FINISHED)
        return f"site {self._names(key for key in rows if key not in finished)} to finish", None

    def _advance_mean(self, rows: dict[int, Row]) -> None:
        if self._download:
            return
        sessions = self.network.sessions
        if results := {rows[key].result: sessions[key] for key in sessions if key in rows and rows[key].result}:
            if not self._result or min(results) < self._result:
                self._fetch(results[min(results)], f"result {min(results)}")
        elif not self._result:
            self._average(rows, sessions)

    def _average(self, rows: dict[int, Row], sessions: dict[int, Session]) -> None:
        parents = table.spanning_tree(rows, min(rows))
        if (tree_id := digest(str(parents).encode()) or 1) != self._tree_id:
            weight = weight_in_mean(self._gossip.staleness.is_stale)
            own = End(weight=weight, statistics_weight=weight * statistics_weight(self._batches))
            self._tree_id, self._summed, self._offer = tree_id, 0, None
            self._mean = Offer(f"mean {tree_id}", self._model.flat_copies(), own)
            self._awaited_children = {key for key, parent in parents.items() if parent == self.site_id}
        assert self._mean
        if ready := [key for key in self._awaited_children & sessions.keys() if rows[key].summed == tree_id]:
            self._fetch(sessions[ready[0]], self._mean.what)
        elif not self._awaited_children and parents[self.site_id] is None:
            self._adopt_result(self._new_id(), self._mean.flats)
        elif not self._awaited_children and not self._summed:
            self._offer, self._summed = self._mean, tree_id
            self.network.announce()

    def _adopt_result(self, result: int, flats: list[torch.Tensor]) -> None:
        self._model.overwrite(flats)
        self._mean, self._offer, self._result = None, Offer(f"result {result}", flats, End()), result
        self._enter(State.SPREADING)

    # The driver calls the methods below.

    def name_of(self, node_id: int) -> str:
        names = table.names_of(self.network.table.living)
        return self._name if node_id == THE_SENDER else names.get(node_id, "that has since left")

    def _names(self, site_ids: Iterable[int]) -> str:
        return listing(map(table.names_of(self.network.table.living).get, site_ids))

    def _rows_of_lineage(self) -> dict[int, Row]:
        return {key: row for key, row in self.network.table.living.items() if row.lineage == self._lineage}

    def progress(self) -> dict[int, Progress]:
        return {key: row.progress for key, row in self._rows_of_lineage().items() if key != self.site_id}

    def publish(self, progress: Progress, now: float) -> None:
        own = self.network.table.living.get(self.site_id)
        if own and own.progress.essentials != progress.essentials:
            self.network.announce()

    def advance(self, active: dict[int, Progress], now: float) -> None:
        self._advance_handshakes()
        if sessions := self.network.sessions:
            self._last_neighbours = [session.theirs.name for session in sessions.values()]
            self._had_neighbours_at = math.inf if self.state is State.JOINING else now
        elif now > self._had_neighbours_at + _REDIAL_SECONDS / 2:
            self._had_neighbours_at = math.inf
            warnings.warn(
                f"site {self._name} is cut off: it has lost site {listing(self._last_neighbours)}, and goes on alone. "
                "It mixes again as soon as it has a connection",
                stacklevel=1,
            )

    def neighbours(self) -> dict[int, Neighbour]:
        return {
            item.node_id: Neighbour(
                item if item.is_peer_ready else None, item.has_dialled, (item.node_id + self.site_id) % 997 / 997
            )
            for item in self._ready
            if not item.is_closed
        }

    # The network's thread calls the methods below.

    def hello(self, port: int, neighbours: int) -> Hello:
        step, is_full = self._gossip.job_step, neighbours >= self._most_neighbours
        return Hello(PROTOCOL, self.site_id, self._name, self._facts, self._lineage, step, self._digest, port, is_full)

    def row(self) -> Row:
        links = []
        for session in self.network.sessions.values():
            figures = session.mbit_per_second, *self._gossip.link_figures(session.node_id)
            links.append(LinkRow(session.node_id, session.address, *map(rounded, figures)))
        row = Row(self.site_id, 0, self._name, str(self.state), self._lineage, self.driver.steps, links)
        ranks = self.driver.parameters.ranks.size
        return row._replace(summed=self._summed, result=self._result, ranks=ranks, progress=self.driver.progress)

    def status(self) -> list[dict[str, Any]]:
        return table.describe(self.network.table.living | {self.site_id: self.row()})

    def upload(self, session: Session, what: str) -> Upload:
        if what != _WEIGHTS:
            return upload_offer(self._offer, what)
        lineage = self._lineage

        def end() -> End:  # Weights that have been replaced on the way belong to no lineage.
            return End(lineage if lineage == self._lineage else 0, self._gossip.job_step)

        return self._uploads.upload(session, self._gossip.new_reference(), end)

    def on_exchange(self, session: Session, data: memoryview) -> None:
        if session not in self._ready:
            raise ValueError("an exchange has come before this site was ready for it")
        self._gossip.take(session, checked_message(data, self._layout, self._encoding))
        if self._gossip.is_flooded(session):
            raise ValueError("it has asked for the whole model many times at once")
