"""A site's life: it joins, trains, finishes and closes. Nothing here blocks."""

import asyncio
import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import torch

from .. import interrupts
from ..backends import PROTOCOL
from ..errors import listing, memory_limit
from ..options import Options
from ..pairwise.driver.driver import Driver
from ..pairwise.driver.progress import Progress
from ..pairwise.interfaces import Neighbour
from ..pairwise.parameters.shared import SharedParameters
from ..pairwise.protocol.arithmetic import Encoding
from ..pairwise.protocol.messages import THE_SENDER
from ..pairwise.protocol.reference import memory_error, reference_bytes
from ..pairwise.protocol.validation import checked_message
from ..pairwise.runtime import Runtime, Waits
from ..pairwise.tracking.tracker import Tracker
from . import table
from .ending import Ending
from .endpoints import Endpoint
from .frames import CLOSED, FINISHING, IDLE, JOINING, MOST_NEIGHBOURS, TRAINING, Hello, LinkRow, Row, rounded
from .handshakes import Handshakes
from .history import History
from .model import SharedModel
from .network import Network
from .session import Session
from .waiting import Awaited, waiting

_LONGEST_SILENCE = 20.0
_LONGEST_LOSS = 60.0
_REDIAL_SECONDS = 1.0
"""A connection that has just broken usually comes back within this time."""
_STARTS_THE_JOB = 1 << 60
"""A site that dials nobody has a higher lineage than any that dials, so it wins a tie."""


class Place(NamedTuple):
    """How a site is reached, and reaches the others."""

    name: str
    endpoint: Endpoint
    peers: list[str]
    ended: tuple[int, ...] = ()
    """The lineages of runs that are over for this process, although other sites may still be in them."""


class Member:
    """The ``Peers`` of a site's driver, and the ``Owner`` of its network. Only the first rank's ever joins."""

    kind = "site"

    def __init__(
        self, model: SharedModel, parameters: SharedParameters, options: Options, place: Place, runtime: Runtime
    ) -> None:
        self._model, self._options, self.place, self._runtime = model, options, place, runtime
        self.state, self.site_id, self._called_at = JOINING, runtime.random.getrandbits(60) + 1, runtime.now()
        self._encoding = Encoding(options.wire_dtype or torch.float32, options.wire_bits)
        self.driver = Driver(self, runtime, options.total_steps)
        self._gossip, self._layout, names = self.driver.gossip, parameters.layout, [*model.named]
        tracker = Tracker(parameters.own.track(), is_plain_sgd=False) if options.tracking else None
        self.driver.use(parameters, self._encoding, tracker, lambda position: f"parameter {names[position]!r}")
        self.driver.restart(0, loads=0)
        history = History(self.site_id + (0 if place.peers else _STARTS_THE_JOB), 0, 0)
        self.handshakes = Handshakes(model, self.driver, history, [*place.ended])
        self._patience, silence = min(options.timeout, _LONGEST_LOSS), min(options.timeout, _LONGEST_SILENCE)
        self.network = Network(self, place.endpoint, place.peers, runtime, silence, self._patience)
        self.ending: Ending | None = None
        self._last_neighbours: list[str] = []
        self._had_neighbours_at = math.inf
        self._has_stepped = self._has_loaded_late = False
        self._present_at_load: set[int] = set()

    def _enter(self, state: str) -> None:
        self.state = state
        self.network.announce()

    def close(self) -> None:
        """Say goodbye, and free the copies of the model. The script may well keep the site itself."""
        if self.state != CLOSED:
            self.state = CLOSED
            self.driver.note_end()
            self.network.close()
            self._runtime.stop()
            self.handshakes.close()
            self.driver.release()

    # Joining

    def join(self, start: int, min_sites: int) -> Waits:
        """Wait until this site holds the job's weights, and so many sites have. Its own have had ``start`` steps."""
        self._most_neighbours = self._room_for_neighbours()
        self._facts = {name: str(getattr(self._options, name)) for name in ("wire_bits", "wire_dtype", "tracking")}
        self._facts |= self._model.facts()
        self.driver.meet_at(start)
        self.handshakes.begin_joining(start, may_meet_equals=bool(self.place.peers) or min_sites > 1)
        self._called_at = self._runtime.now()
        self.network.start()
        yield from waiting("Site()", partial(self._advance_join, min_sites), self._runtime.now, self._options.timeout)
        self.handshakes.end_joining()
        self._enter(TRAINING)

    def _room_for_neighbours(self) -> int:
        """Return how many references fit in half of the host's memory. The rest is left for the training."""
        each, room = reference_bytes(self._layout, self._encoding.dtype), memory_limit() / 2
        if self._encoding.keeps_references and each > room:
            raise memory_error(self._encoding.bits, each, "half of this host's memory", room)
        return int(min(MOST_NEIGHBOURS, room / each)) if self._encoding.keeps_references else MOST_NEIGHBOURS

    def _advance_join(self, min_sites: int, now: float) -> Awaited | None:
        self.driver.follow_peers()
        present, problems = self._rows_of_lineage(), self.network.problems
        if self.handshakes.is_fetching:
            return self.handshakes.awaited
        # Pacing and ``finish`` go by the job's table, which can come later than the weights.
        if problems and not present.keys() & self.neighbours().keys():
            if len(refusals := [item for item in problems.values() if isinstance(item, ValueError)]) == len(problems):
                raise refusals[0]
            return Awaited(f"a peer: {listing(item or f'{key} has not answered' for key, item in problems.items())}")
        if self.handshakes.history.most_sites < min_sites:
            reason = f"min_sites={min_sites} sites, and has {listing(row.name for row in present.values())}"
            fetched = sum(row.pieces for row in self.network.table.living.values())  # A copy may outlast the timeout.
            return Awaited(reason, 0, fetched, (min_sites - 1) * len(self._model.pieces))
        return None

    # Training

    def step(self) -> Waits:
        if not self._has_stepped and self.driver.has_loaded:
            self._has_loaded_late, self._present_at_load = True, {*self.network.sessions}
        self._has_stepped, rows = True, self._rows_of_lineage()
        self.handshakes.note_steps(1, rows.values())
        # The weights were handed round in the constructor. Mixing a checkpoint with those would spoil both.
        if unloaded := [row.name for key, row in rows.items() if key in self._present_at_load and row.began_as_joined]:
            raise RuntimeError(
                f"this site has loaded weights after Site(model), but site {listing(unloaded)} has not. Call "
                "load_state_dict before Site(model), and pass the checkpoint's step as start="
            )
        return self.driver.step(self.driver.next_step())

    # Ending

    def finish(self, batches: int) -> Waits:
        """Exchange until all sites are here, close, and take their common model."""
        self.driver.note_end()
        self.driver.check_range(self._layout.chunks(1 << 20))
        self.ending = ending = Ending(self.site_id, self._model, self.driver, self.handshakes, self.network, batches)
        self._enter(FINISHING)
        try:
            # Another site may notice a loss later than this one, and wait for longer.
            timeout = self._options.timeout + 2 * self._patience
            yield from waiting("finish()", partial(self._advance_finish, ending), self._runtime.now, timeout)
            with interrupts.held_back():
                self.close()
                if ending.result.is_whole:
                    ending.result.apply()
        finally:
            self.ending = None

    def _advance_finish(self, ending: Ending, now: float) -> Awaited | None:
        self._called_at = now
        return ending.advance(now)

    # The driver calls the methods below.

    def name_of(self, node_id: int) -> str:
        names = table.names_of(self.network.table.living)
        return self.place.name if node_id == THE_SENDER else names.get(node_id, "that has since left")

    def _rows_of_lineage(self) -> dict[int, Row]:
        lineage = self.handshakes.history.lineage
        return {key: row for key, row in self.network.table.living.items() if row.history.lineage == lineage}

    def progress(self) -> dict[int, Progress]:
        return {key: row.progress for key, row in self._rows_of_lineage().items() if key != self.site_id}

    def publish(self, progress: Progress, now: float) -> None:
        own = self.network.table.living.get(self.site_id)
        if own and own.essentials != self._as_now(own).essentials:
            self.network.announce()

    def advance(self, active: dict[int, Progress], now: float) -> None:
        self._called_at = now
        self.handshakes.advance(self.network.sessions.values(), now)
        self.handshakes.note_steps(0, self._rows_of_lineage().values())
        self._gossip.give_way(self.handshakes.uploads.needs_the_uplink(self.site_id, self.network.table.living))
        if sessions := self.network.sessions:
            self._last_neighbours = [session.theirs.name for session in sessions.values()]
            self._had_neighbours_at = math.inf if self.state == JOINING else now
        elif now > self._had_neighbours_at + _REDIAL_SECONDS:
            self._had_neighbours_at = math.inf
            warnings.warn(
                f"site {self.place.name} is cut off: it has lost site {listing(self._last_neighbours)}, and goes on "
                "alone. It mixes again as soon as it has a connection",
                stacklevel=1,
            )

    def neighbours(self) -> dict[int, Neighbour]:
        return {
            item.node_id: Neighbour(
                item if item.is_peer_ready else None, item.has_dialled, (item.node_id + self.site_id) % 997 / 997
            )
            for item in self.handshakes.ready
            if not item.is_closed
        }

    # The network's thread calls the methods below.

    def hello(self, port: int, neighbours: int) -> Hello:
        handshakes, is_full = self.handshakes, neighbours >= self._most_neighbours
        weights = handshakes.history, self._gossip.job_step, handshakes.digest
        return Hello(PROTOCOL, self.site_id, self.place.name, self._facts, *weights, port, is_full, handshakes.avoided)

    def row(self) -> Row:
        links = []
        for session in self.network.sessions.values():
            figures = session.mbit_per_second, *self._gossip.link_figures(session.node_id)
            links.append(LinkRow(session.node_id, session.address, *map(rounded, figures)))
        row = Row(self.site_id, 0, self.place.name, self.state, self.handshakes.history, self.driver.steps, links)
        return self._as_now(row._replace(ranks=self.driver.parameters.ranks.size, listens=self.place.endpoint.port > 0))

    def _as_now(self, row: Row) -> Row:
        is_idle = self.state == TRAINING and self._runtime.now() > self._called_at + self._options.timeout
        row = row._replace(state=IDLE if is_idle else self.state, history=self.handshakes.history)
        row = row._replace(pieces=self.handshakes.fetched)
        if ending := self.ending:
            result = ending.result
            row = row._replace(result=result.name, pieces=len(result), has_whole_result=result.is_whole)
        began_as_joined = self._has_stepped and not self._has_loaded_late
        return row._replace(began_as_joined=began_as_joined, progress=self.driver.progress)

    def status(self) -> list[dict[str, Any]]:
        return table.describe(self.network.table.living | {self.site_id: self.row()})

    async def upload(self, session: Session) -> None:
        """A site that is busy with something else serves newcomers too, unless it needs its other ranks for that."""
        if not self._model.is_sharded and session not in self.handshakes.ready:
            await asyncio.to_thread(self.handshakes.uploads.serve, session)

    def on_exchange(self, session: Session, data: memoryview) -> None:
        if session not in self.handshakes.ready:
            raise ValueError("an exchange has come before this site was ready for it")
        self._gossip.take(session, checked_message(data, self._layout, self._encoding))
        if self._gossip.is_flooded(session):
            raise ValueError("it has asked for the whole model many times at once")
