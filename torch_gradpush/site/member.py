"""One site's part in a job: its steps, and its waits at the start and at the end."""

import math
import secrets
import time
import warnings
from collections.abc import Iterable
from enum import Enum
from functools import partial
from typing import Any, NamedTuple

import torch

from ..backends import PROTOCOL
from ..errors import listing, memory_limit
from ..job.consensus.averaging import statistics_weight
from ..options import Options
from ..pairwise.driver.pacing import LoopFraction, Pacer
from ..pairwise.layout import Chunk
from ..pairwise.parameters.shared import SharedParameters
from ..pairwise.protocol.arithmetic import Encoding
from ..pairwise.protocol.divergence import blow_up_warning
from ..pairwise.protocol.gossip import Activity, PairwiseGossip
from ..pairwise.protocol.messages import THE_SENDER
from ..pairwise.protocol.reference import reference_bytes
from ..pairwise.protocol.validation import checked_message
from ..pairwise.tracking.tracker import Tracker
from . import copies, table
from .ending import Ending
from .frames import MOST_NEIGHBOURS, End, Frame, Hello, LinkRow, Row, encode, rounded
from .joining import WEIGHTS, Joining
from .keys import Contexts
from .model import SharedModel
from .network import Network
from .session import Session, Upload
from .waiting import Wait

_LONGEST_SILENCE = 20.0
_REDIAL_SECONDS = 2.0
"""A connection that has just broken usually comes back within this time."""


class State(str, Enum):
    """Where a site is in its life."""

    JOINING = "joining"
    TRAINING = "training"
    FINISHING = "finishing"
    CLOSED = "closed"


class Place(NamedTuple):
    """How a site is reached, and reaches the others."""

    name: str
    tls: Contexts
    listen: str | None
    peers: list[str]
    ranks: int = 1


class Member:
    """Runs pairwise gossip over a ``Network``, whose ``Owner`` it is. Only a site's first rank has one."""

    def __init__(
        self, model: SharedModel, parameters: SharedParameters, options: Options, place: Place, start: int
    ) -> None:
        self.model, self._parameters, self._options = model, parameters, options
        self._name, self._ranks = place.name, place.ranks
        self.state, self.step = State.JOINING, start
        self._site_id = secrets.randbits(60) + 1
        self._own_steps, self._batches = start, 0
        self._pacer = Pacer(options.total_steps) if options.total_steps else None
        self._is_yet_to_pace = False
        self._encoding = Encoding(options.wire_dtype or torch.float32, options.wire_bits)
        self._most_neighbours = _most_neighbours(parameters, self._encoding)
        self._facts = {name: str(getattr(options, name)) for name in ("wire_bits", "wire_dtype", "tracking")}
        self._facts |= model.facts()
        self._digest = 0
        self._joining = Joining(model, parameters.layout, bool(place.peers), self._on_weights_taken)
        self._ending: Ending | None = None
        self.gossip = PairwiseGossip(self._joining.neighbours)
        self._tracker = Tracker(parameters.own.drift, is_plain_sgd=False) if parameters.own.drift else None
        self.gossip.start(parameters, self._encoding, start, self._tracker)
        self._last_neighbours: list[str] = []
        self._had_neighbours_at = math.inf
        self._network = Network(self, place.tls, place.listen, place.peers, min(options.timeout, _LONGEST_SILENCE))

    def status(self) -> list[dict[str, Any]]:
        own = self.row([*self._network.sessions.values()])
        return table.describe(self._network.table.living | {self._site_id: own})

    def close(self) -> None:
        if self.state is not State.CLOSED:
            self.state = State.CLOSED
            self.gossip.warn_of_early_end()
            self._network.close()
            self.gossip.worker.stop()

    def _set_state(self, state: State) -> None:
        self.state = state
        self._network.announce()

    # Joining

    def join(self, min_sites: int) -> None:
        """Wait until this site holds the job's weights, and so many sites do."""
        network, joining = self._network, self._joining
        if network.problems or min_sites > 1:
            self._digest = self.model.digest()
        network.start()
        with Wait("Site()", self._options.timeout) as wait:
            while True:
                self._tend()
                present = [row.name for row in network.table.living.values() if row.lineage == joining.lineage]
                if joining.download and joining.source:
                    wait.sleep(f"the weights of site {joining.source.theirs.name}", joining.download)
                elif network.problems and not self._has_table():
                    self._raise_if_refused()
                    problems = [
                        str(problem or f"{address} has not answered") for address, problem in network.problems.items()
                    ]
                    wait.sleep(f"a peer: {listing(problems)}")
                elif max(1, len(present)) < min_sites:
                    wait.sleep(f"min_sites={min_sites} sites, and has {listing(present)}")
                else:
                    break
        self._digest = 0
        self._set_state(State.TRAINING)

    def _raise_if_refused(self) -> None:
        problems = [*self._network.problems.values()]
        if problems and all(isinstance(problem, ValueError) for problem in problems) and problems[0]:
            raise problems[0]

    def _tend(self) -> None:
        self._joining.tend([*self._network.sessions.values()], self.gossip, self._digest)
        if self._pacer and self._is_yet_to_pace and self._has_table():
            self._pacer.join(self._fractions())
            self._is_yet_to_pace = False
            self._network.announce()

    def _has_table(self) -> bool:
        """Return whether the job's table has come, which pacing and ``finish`` go by. The weights can be sooner."""
        rows = self._network.table.living
        return any(rows[key].lineage == self._joining.lineage for key in self._joining.neighbours() if key in rows)

    def _on_weights_taken(self, step: int) -> None:
        self.step = self._own_steps = step
        self._is_yet_to_pace = True
        self._parameters.drop_deferred_corrections()
        self.gossip.note_load(step)
        self.gossip.start(self._parameters, self._encoding, step, self._tracker)
        self.gossip.loads.adopt(None)
        self._digest = self._digest and self.model.digest()
        self._network.announce()

    # Training

    def take_step(self, expected_step: int | None) -> None:
        """Exchange after an optimizer's step. A paced site may wait here."""
        self._own_steps, self._batches = expected_step or self._own_steps + 1, self._batches + 1
        self.step = max(self._own_steps, self.step, 0 if expected_step else self.gossip.heard_step)
        self._exchange(Activity.TRAINING)
        if self._pacer:
            self._pacer.note_step(self.gossip.step_seconds)
            self._network.announce()
            self._pacer.wait(self._fractions, partial(self._exchange, Activity.WAITING))
        elif not expected_step:
            self.gossip.early_end.note_step(self._own_steps)

    def _fractions(self) -> dict[int, LoopFraction]:
        rows = self._network.table.living
        # A large job's rows are renewed less often, which must not make their sites look stopped.
        return {
            site_id: LoopFraction(row.fraction, max(1 / (row.steps_per_second or math.inf), len(rows) / 16))
            for site_id, row in rows.items()
            if row.is_paced and row.lineage == self._joining.lineage and site_id != self._site_id
        }

    def note_load(self) -> None:
        self.gossip.note_load(self._own_steps)

    def _exchange(self, activity: Activity) -> None:
        self._tend()
        self._check_range(self.gossip.step(self.step, self._own_steps, activity))
        if (origin := self.gossip.divergence.take_news()) is not None:
            names = table.names_of(self._network.table.living)
            name = self._name if origin == THE_SENDER else names.get(origin, "that has since left")
            warnings.warn(blow_up_warning("site", name), stacklevel=1)
        self._warn_if_cut_off()

    def _check_range(self, chunks: Iterable[Chunk]) -> None:
        names = self.model.named
        self.gossip.check_range(
            chunks, lambda position: f"parameter {[*names][position]!r} on site {self._name} at step {self.step}"
        )

    def _warn_if_cut_off(self) -> None:
        if sessions := self._network.sessions:
            self._last_neighbours = [session.theirs.name for session in sessions.values()]
            self._had_neighbours_at = time.monotonic()
        elif time.monotonic() > self._had_neighbours_at + _REDIAL_SECONDS / 2:
            self._had_neighbours_at = math.inf
            warnings.warn(
                f"site {self._name} is cut off: it has lost site {listing(self._last_neighbours)}, and goes on alone. "
                "It mixes again as soon as it has a connection",
                stacklevel=1,
            )

    # Ending

    def finish(self) -> None:
        """Exchange until all living sites are here, and then take their common model."""
        self.gossip.warn_of_early_end()
        self._check_range(self._parameters.layout.chunks(1 << 20))
        self._set_state(State.FINISHING)
        network = self._network
        with Wait("finish()", math.inf) as wait:
            while True:
                rows, ending = network.table.living, self._ending
                names = table.names_of(rows)
                busy = [
                    key
                    for key, row in rows.items()
                    if row.state != State.FINISHING or row.lineage != self._joining.lineage
                ]
                is_settled = time.monotonic() > network.lost_at + _REDIAL_SECONDS
                if ending and ending.result:
                    behind = [key for key, row in rows.items() if key not in busy and row.result != ending.result]
                    if not behind and is_settled:
                        return
                    ending.advance(rows, network.sessions)
                    wait.sleep(f"site {listing(map(names.get, behind))} to take the final model", ending.download)
                elif ending and (ending.download or (is_settled and not busy)):
                    self._tend()
                    ending.advance(rows, network.sessions)
                    wait.sleep(f"the models of site {listing(names.values())}", ending.download)
                elif busy or not is_settled or not rows or self._joining.download:
                    self._ending = None
                    self._exchange(Activity.FINISHED)
                    wait.sleep(f"site {listing(map(names.get, busy))} to finish", seconds=0.02)
                else:
                    self._begin_ending(wait)
                network.announce()

    def _begin_ending(self, wait: Wait) -> None:
        self.gossip.note_all_at(max(self.gossip.job_step, *(row.step for row in self._network.table.living.values())))
        self.gossip.close()
        while (site_id := self.gossip.awaited_peer()) is not None:
            wait.sleep(f"the last exchanges with site {table.names_of(self._network.table.living).get(site_id)}")
        self.gossip.settle()
        weight = 1e-30 if self.gossip.staleness.is_stale else 1.0
        own = End(weight=weight, statistics_weight=weight * statistics_weight(self._batches))
        self._ending = Ending(self.model, self._site_id, own)

    # The network's thread calls the methods below.

    def hello(self, port: int, neighbours: int) -> Hello:
        lineage, step, is_full = self._joining.lineage, self.gossip.job_step, neighbours >= self._most_neighbours
        return Hello(PROTOCOL, self._site_id, self._name, self._facts, lineage, step, self._digest, port, is_full)

    def row(self, sessions: list[Session]) -> Row:
        links = []
        for session in sessions:
            figures = session.mbit_per_second, *self.gossip.link_figures(session)
            links.append(LinkRow(session.node_id, session.address, *map(rounded, figures)))
        seconds, ending = self.gossip.step_seconds, self._ending
        pace = rounded(1 / seconds) if seconds and self.state is State.TRAINING else 0.0
        ids = (ending.summed, ending.result) if ending else (0, 0)
        row = Row(self._site_id, 0, self._name, self.state.value, self._joining.lineage, self.step, pace, links, *ids)
        if (pacer := self._pacer) and not (self._is_yet_to_pace or self.state is State.FINISHING):
            row = row._replace(is_paced=True, fraction=pacer.published.fraction, awaited=pacer.awaited or 0)
        return row._replace(ranks=self._ranks)

    def upload(self, session: Session, what: str) -> Upload:
        if what == WEIGHTS:
            yield from self._joining.upload(session, self.gossip.new_reference(), lambda: self.gossip.job_step)
            return
        offer = self._ending.offer if self._ending else None
        for _, _, values in copies.slabs(offer.flats) if offer and offer.what == what else ():
            yield [bytes([Frame.PIECE]) + copies.encode_piece(piece, False) for piece in values.split(copies.PIECE)]
        yield [encode(Frame.END, offer.end if offer else End())]

    def on_exchange(self, session: Session, data: memoryview) -> None:
        if not self._joining.is_ready(session):
            raise ValueError("an exchange has come before this site was ready for it")
        self.gossip.take(session, checked_message(data, self._parameters.layout, self._encoding))
        if self.gossip.is_flooded(session):
            raise ValueError("it has asked for the whole model many times at once")


def _most_neighbours(parameters: SharedParameters, encoding: Encoding) -> int:
    """Return how many references fit in half of the host's memory. The rest is left for the training."""
    if not encoding.keeps_references:
        return MOST_NEIGHBOURS
    each, room = reference_bytes(parameters.layout, encoding.dtype), memory_limit() / 2
    if each > room:
        raise MemoryError(
            f"wire_bits={encoding.bits} keeps a copy of the model for each neighbour, which takes {each / 1e9:,.1f} "
            f"GB, and half of this host's memory is {room / 1e9:,.1f} GB. wire_dtype=torch.bfloat16 halves it, and "
            "wire_bits=8 keeps no copies"
        )
    return int(min(MOST_NEIGHBOURS, room / each))
