"""One rank's exchanges with all of its neighbours. It knows only the two interfaces in ``interfaces.py``."""

import itertools
import math
import statistics
import threading
from collections import deque
from collections.abc import Callable, Container, Iterable
from enum import Enum, auto
from weakref import WeakSet

import torch

from ...backends import Connection
from ...numerics.finite import update_error, within
from ...numerics.growth import blow_up_error
from ..interfaces import Correction, Neighbour, Neighbours, Parameters
from ..layout import Chunk, Segment
from ..runtime import Runtime
from ..tracking.gains import Gains
from ..tracking.offset import LEAST_BITS, largest_gamma
from ..tracking.tracker import Tracker
from .arithmetic import Encoding, Pairing, available_weight, start_references
from .batches import Started, corrections, encode_and_send
from .divergence import Divergence
from .exchange import Exchange
from .link import Link
from .loads import LoadCount
from .messages import Kind, Message, Sender, parse
from .peer import Peer
from .reference import Reference
from .staleness import MANY_STEPS, UNUSUAL_FACTOR, Staleness
from .window import Flow

KEEP_SECONDS = 60.0
"""A former neighbour's reference is kept this long, unless a new one needs the memory first."""
_GIVING_WAY = 8


class Activity(Enum):
    """Why a rank is exchanging."""

    TRAINING = auto()
    WAITING = auto()
    """It is paced, and will soon take its next step."""
    FINISHED = auto()


class PairwiseGossip:
    """Starts, answers and applies one rank's exchanges. The parameters change only inside its methods."""

    _parameters: Parameters
    encoding: Encoding
    staleness: Staleness

    def __init__(self, neighbours: Neighbours, runtime: Runtime) -> None:
        self._find_neighbours, self._runtime = neighbours, runtime
        self._neighbours: dict[int, Neighbour] = {}
        self._peers: dict[int, Peer] = {}
        # This dict is replaced and never changed in place, so any thread may iterate over it.
        self._links: dict[Connection, Link] = {}
        self._changing_links = threading.Lock()
        self._stepped_at: deque[float] = deque(maxlen=10)
        self.step_seconds = 0.0
        """The median time between this rank's recent steps."""
        self.heard_step = self._step = self._own_step = self._last_credited_step = 0
        self._credited_steps = 0  # Unlike the job's step, this count goes on while the fastest rank waits.
        self._credited_at = -math.inf
        self._best_flow = Flow()
        self.bytes_sent = 0
        self.tracker: Tracker | None = None
        self._has_stepped_since_close = self._gives_way = False
        self._left_out: set[int] = set()
        self._from_before_load: WeakSet[Exchange] = WeakSet()
        self.loads, self.divergence = LoadCount(), Divergence()

    @property
    def job_step(self) -> int:
        """The fastest rank's step count, as far as this rank has heard."""
        return max(self._step, self.heard_step)

    @property
    def links(self) -> Iterable[Link]:
        return self._links.values()

    def start(self, parameters: Parameters, encoding: Encoding, step: int, tracker: Tracker | None = None) -> None:
        """Begin with these parameters, with no exchange under way and with references of zero."""
        self._parameters, self.encoding, self.tracker = parameters, encoding, tracker
        self._peers = {}
        self._step = self._last_credited_step = step
        self.staleness = Staleness(self._runtime.now())
        self.divergence.start_from(parameters.largest_magnitude(), parameters.layout.width)

    def restart_references(self) -> None:
        """Set every link's reference to the parameters, for when all ranks hold the same ones.

        Where they do not, the checksums differ, and the references start again from zero.
        """
        self._follow_graph()
        self._peers = {node_id: self._peer(node_id) for node_id in self._neighbours}
        self._fill([peer.reference for peer in self._peers.values() if peer.reference])

    def new_reference(self) -> Reference | None:
        """Return a reference of zero, if this encoding uses any. Any thread may call this."""
        return Reference(self._parameters.layout, self.encoding.dtype) if self.encoding.keeps_references else None

    def own_reference(self) -> Reference | None:
        """Return a reference that holds the parameters."""
        if reference := self.new_reference():
            self._fill([reference])
        return reference

    def set_reference(self, node_id: int, reference: Reference | None) -> None:
        """Start a new neighbour's link from values that it holds too."""
        self._follow_graph()
        self._forget_former_peers(self._runtime.now())
        if reference:
            self._peer(node_id).start_from(reference)

    def reference(self, node_id: int) -> Reference | None:
        return self._peer(node_id).reference

    def release(self) -> None:
        self._peers, self._links, self._neighbours, self.tracker = {}, {}, {}, None

    def _fill(self, references: list[Reference]) -> None:
        layout, device = self._parameters.layout, self._parameters.device
        for chunk in layout.chunks(device.batch) if references else ():
            start_references(references, self._read(chunk), chunk, device)

    def _read(self, chunk: Chunk) -> torch.Tensor:
        return next(self._parameters.gather([[chunk]]))()

    def give_way(self, gives_way: bool) -> None:
        """Exchange only in every few steps, while something more urgent needs the uplink."""
        self._gives_way = gives_way

    def leave_out(self, positions: set[int]) -> None:
        """Ask for no chunk that holds only these tensors, because something else gossips them."""
        self._left_out = positions

    def note_load(self, own_step: int) -> None:
        """Note that the parameters have been replaced. The corrections that are under way will be dropped."""
        self.loads.note_load(own_step)
        self._from_before_load = WeakSet(exchange for link in self.links for exchange in link.exchanges)
        self.staleness.note_caught_up()
        self.divergence.start_from(self._parameters.largest_magnitude(), self._parameters.layout.width)
        if self.tracker:
            self.tracker.restart()

    def step(self, step: int, own_step: int, activity: Activity, active: Container[int]) -> list[Chunk]:
        """Apply the finished exchanges, answer the peers' requests and make new ones. This waits for nothing.

        ``step`` is the job's number for this step, and ``own_step`` the count in this rank's loop, which may be lower.
        The ``active`` peers are those that are still stepping.
        Return the chunks that could not be sent, because they were not finite, too large or blown up.
        """
        self._own_step, is_training = own_step, activity is Activity.TRAINING
        now = self._runtime.now()
        if is_training:
            self._stepped_at.append(now)
            intervals = [later - earlier for earlier, later in itertools.pairwise(self._stepped_at)]
            self.step_seconds = statistics.median_low(intervals or [0.0])
        self._step, self._has_stepped_since_close = step, True
        # A finished rank goes on asking at its former pace, as only the answers tell it of the job's steps.
        is_due = is_training or (activity is Activity.FINISHED and now >= self._credited_at + self.step_seconds)
        if new_steps := max(is_due, self._note_job_step(self.job_step, now)):
            self._credited_at = now
        self._credited_steps += new_steps
        self.divergence.growth.note_steps(new_steps)
        if activity is not Activity.WAITING:
            self.loads.follow([link.sender for link in self.links], own_step)
        self._follow_graph()
        self._forget_former_peers(now)
        flows = (max(self._own_flow(link), Flow(link.sender.rate, link.sender.seconds)) for link in self.links)
        self._best_flow = max(flows, default=Flow())
        with self._runtime.paused():
            unsent = self.apply()
            is_its_turn = not self._gives_way or self._credited_steps % _GIVING_WAY < new_steps
            started = [*self._answer(), *self._ask(new_steps)] if is_its_turn else []
            encode_and_send(started, self._parameters, self._runtime)
            if self.tracker:
                self.tracker.follow(self.links)
                if activity is not Activity.WAITING:
                    self.tracker.review(is_training, active)
        return unsent

    def check_range(self, chunks: Iterable[Chunk], where: Callable[[int], str]) -> None:
        """Read the chunks anew, and raise if a tensor cannot be sent. ``where`` describes the one at a position."""
        for chunk in chunks:
            for segment, values in self._parameters.layout.parts([chunk], self._read(chunk)):
                if not within(values, self.encoding.limit):
                    raise update_error(where(segment.position), values, self.encoding)
                if self._links and not within(values, self.divergence.growth.bound):
                    raise blow_up_error(where(segment.position))

    def apply(self) -> list[Chunk]:
        """Apply the finished exchanges, and return the chunks that could not be sent."""
        parameters, finished = self._parameters, self._take_finished()
        agreed = [exchange for exchange in finished if exchange.is_agreed]
        dropped = [exchange for exchange in agreed if exchange in self._from_before_load]
        deque(corrections(dropped, parameters.device)[1], maxlen=0)  # Their references still follow the peers'.
        batches, matrices = corrections([exchange for exchange in agreed if exchange not in dropped], parameters.device)
        if self.tracker:
            matrices = map(self.tracker.detector.note_corrections, batches, matrices)
        parameters.correct([[self._correction(finished[item], item) for item in batch] for batch in batches], matrices)
        if self.tracker:
            self.tracker.detector.end_step(parameters.device)
        return [exchange.chunk for exchange in finished if exchange.is_out_of_range]

    def settle(self) -> None:
        """Apply them, and take back tracking's offset. Once all ranks have closed and settled, the sum is exact."""
        self.apply()
        self._parameters.take_back_offset()

    def close(self) -> None:
        """Start to finish or withdraw every exchange that this rank is part of. See ``awaited_peer``.

        That needs only the peers' background threads. The message that asks for it also carries the step count, so
        that slower ranks soon come too.
        """
        if self._has_stepped_since_close:
            self._has_stepped_since_close = False
            self._parameters.device.wait()  # No request may be sent after the message that withdraws it.
            self._follow_graph()
            for link in dict.fromkeys([*self._open_links(), *self.links]):
                link.close(self._describe(link))

    def awaited_peer(self) -> int | None:
        """Return the node id of a peer that has not confirmed the last ``close`` yet."""
        self._runtime.raise_error()
        return next((link.connection.node_id for link in self.links if link.is_closing), None)

    @property
    def has_corrections(self) -> bool:
        return any(link.exchanges for link in self.links)

    def note_all_at(self, step: int) -> None:
        """Take the step count that all ranks have agreed on. After a load, it is lower than what was heard before."""
        self._note_job_step(step, self._runtime.now())
        self.heard_step, self._step = 0, step

    def _note_job_step(self, step: int, now: float) -> int:
        jump, self._last_credited_step = max(0, step - self._last_credited_step), step
        self.staleness.note_step(jump, not self._neighbours, now)
        return jump

    def link_figures(self, node_id: int) -> tuple[float, float]:
        """Return the steps that a link takes to carry the model, and the distance between its ends."""
        peer = self._peers.get(node_id)
        return (peer.steps_per_model(self._credited_steps), peer.distance) if peer else (0.0, 0.0)

    def _follow_graph(self) -> None:
        self._neighbours = self._find_neighbours()

    def _forget_former_peers(self, now: float) -> None:
        for node_id, peer in self._peers.items():
            peer.note_presence(node_id in self._neighbours, now)
        self._keep_peers_that_left_after(now - KEEP_SECONDS)
        for node_id in self._neighbours:
            self._peer(node_id)

    def _keep_peers_that_left_after(self, time: float) -> None:
        self._peers = {node_id: peer for node_id, peer in self._peers.items() if peer.left_at >= time}

    def _peer(self, node_id: int) -> Peer:
        if node_id not in self._peers:
            self._keep_peers_that_left_after(math.inf)
            self._peers[node_id] = Peer(self._parameters.layout, self.encoding, self._credited_steps)
        return self._peers[node_id]

    def _take_finished(self) -> dict[Exchange, Link]:
        self._runtime.raise_error()
        finished = {}
        for link in self.links:
            is_broken = link.is_broken
            for exchange in link.take_finished():
                finished[exchange] = link
                self._note_traffic(link, exchange)
            if is_broken:  # The link's remaining exchanges have been cut off, and are lost.
                if link.exchanges and (peer := self._peers.get(link.connection.node_id)) and peer.cycle:
                    peer.cycle.go_back_to(link.exchanges[0].chunk)
                with self._changing_links:
                    self._links = {connection: other for connection, other in self._links.items() if other is not link}
        return finished

    def _note_traffic(self, link: Link, exchange: Exchange) -> None:
        self.bytes_sent += exchange.bytes_sent
        if not (peer := self._peers.get(link.connection.node_id)):
            return
        if exchange.is_agreed:
            peer.note_exchange(self._credited_steps, exchange.chunk.length, exchange.squared_distance)
        if exchange.seconds is not None and peer.cycle:
            # Going by the faster rank's step keeps a slow rank from filling its neighbour's link with a long queue.
            step_seconds = min(filter(None, (self.step_seconds, link.sender.step_seconds)), default=0.0)
            now, rivals = self._runtime.now(), (self._best_flow, Flow(link.sender.best_rate, link.sender.best_seconds))
            peer.cycle.window.note_exchange(exchange.chunk.length, exchange.seconds, step_seconds, now, rivals)

    def _own_flow(self, link: Link) -> Flow:
        peer = self._peers.get(link.connection.node_id)
        return peer.cycle.window.flow if peer and peer.cycle else Flow()

    def _correction(self, link: Link, exchange: Exchange) -> Correction:
        if exchange.is_catching_up:
            self.staleness.note_caught_up(exchange.weight * exchange.chunk.length / self._parameters.layout.width)
        gains = self.tracker.accept(link, exchange.gains) if self.tracker else []
        gamma = exchange.gains.gamma / exchange.weight if gains and exchange.gains and exchange.weight else 0.0
        return Correction(exchange.chunk, exchange.pairing.blocks, gains, gamma)

    def _answer(self) -> Iterable[Started]:
        job_step = self._last_credited_step
        for link in (link for link in self.links if link.requests):
            lag = abs(job_step - link.requests[-1][0].sender.job_step)
            most_lag = MANY_STEPS + UNUSUAL_FACTOR * self._peer(link.connection.node_id).usual_lag(lag)
            while not link.is_broken and (request := link.next_request()):
                # Values from far-apart steps must not mix. A stale rank learns from the refusal that it is one.
                if request.sender.loads != self.loads.count or abs(job_step - request.sender.job_step) > most_lag:
                    link.decline(self._describe(link))
                else:
                    yield link.answer(self._new_exchange(link, request.chunk, request))

    def _ask(self, new_steps: int) -> Iterable[Started]:
        width, degree = self._parameters.layout.width, len(self._neighbours)
        for link in self._open_links() if new_steps and width else ():
            if not (neighbour := self._neighbours[link.connection.node_id]).is_asked:
                continue
            cycle = self._peer(link.connection.node_id).started_cycle(degree, neighbour.phase, self._runtime.random)
            most_links = max(degree, link.sender.neighbours)
            cycle.suit(most_links, link.sender.is_on_device and not self._parameters.device.is_host)
            # Exchanging more than one model a step, over all of a rank's links, costs CPU time and does not help.
            models = new_steps / most_links
            in_flight = [exchange.chunk for exchange in link.exchanges]
            for chunk in cycle.chunks(models, in_flight, self._parameters.has_offset):
                if not self._is_left_out(chunk):
                    yield link.ask(self._new_exchange(link, chunk))

    def _is_left_out(self, chunk: Chunk) -> bool:
        left_out = self._left_out
        return bool(left_out) and all(item.position in left_out for item in self._parameters.layout.segments(chunk))

    def _new_exchange(self, link: Link, chunk: Chunk, request: Message | None = None) -> Exchange:
        """Return this rank's part in the exchange that ``request`` asks for, or else in one of its own."""
        held = [
            max(weights)
            for other in self.links
            if other is not link
            and (weights := [item.weight for item in other.exchanges if item.chunk.overlaps(chunk)])
        ]
        reference = self._peer(link.connection.node_id).reference
        weight = available_weight(held, max(1, len(self._neighbours)))
        segments = self._parameters.layout.segments(chunk)
        gains, encoding, serial = self._offer_gains(link, segments), self.encoding, link.serial + 1
        if request:
            weight, serial = min(weight, request.weight), request.serial
            encoding = encoding._replace(bits=request.bits or None)
        elif gains and gains.gamma and encoding.bits:
            encoding = encoding._replace(bits=max(encoding.bits, LEAST_BITS))
        lengths = [segment.length for segment in segments]
        pairing = Pairing(chunk, lengths, encoding, serial, reference, request.payload if request else b"")
        return Exchange(weight, pairing, gains, self._describe(link), self.divergence, self._parameters.device)

    def _offer_gains(self, link: Link, segments: list[Segment]) -> Gains | None:
        if self.tracker is None or not self.tracker.generation:
            return None
        # A former neighbour's last requests get a gain of zero.
        steps, gamma, degree = math.inf, 0.0, len(self._neighbours)
        if (node_id := link.connection.node_id) in self._neighbours:
            usual = self._peer(node_id).steps_per_model(self._credited_steps)
            steps = max(1, usual, self._peer(node_id).steps_since_exchange(self._credited_steps))
            gamma = largest_gamma(degree, usual)
        return self.tracker.offer(segments, steps, degree, gamma)

    def _describe(self, link: Link) -> Sender:
        tracker, flow = self.tracker, self._own_flow(link)
        return Sender(
            job_step=self._last_credited_step,
            step_seconds=self.step_seconds,
            neighbours=len(self._neighbours),
            generation=tracker.generation if tracker else 0,
            slope=tracker.detector.slopes.get(link.connection.node_id, 0.0) if tracker else 0.0,
            is_stale=self.staleness.is_stale,
            loads=self.loads.count,
            loaded_at=self.loads.loaded_at,
            diverged=self.divergence.origin,
            own_step=self._own_step,
            rate=flow.rate,
            seconds=flow.seconds,
            best_rate=self._best_flow.rate,
            best_seconds=self._best_flow.seconds,
            is_on_device=not self._parameters.device.is_host,
        )

    def _open_links(self) -> list[Link]:
        connections = (neighbour.connection for neighbour in self._neighbours.values())
        return [self._link(connection) for connection in connections if connection and not connection.is_closed]

    def _link(self, connection: Connection) -> Link:
        with self._changing_links:
            if connection not in self._links:
                self._links = self._links | {connection: Link(connection, self._runtime)}
            return self._links[connection]

    def receive(self, connection: Connection, data: memoryview) -> None:
        """Take a peer's message, on any thread. Each peer's messages must come in their order."""
        self.take(connection, parse(data))

    def take(self, connection: Connection, message: Message) -> None:
        if message.kind != Kind.CLOSED:
            self.heard_step = max(self.heard_step, message.sender.job_step)
        self.divergence.hear(connection.node_id, message.sender)
        self._link(connection).receive(message)

    def is_flooded(self, connection: Connection) -> bool:
        """Return whether a peer has far more requests waiting than the protocol allows."""
        waiting = sum(request.chunk.length for request, _ in [*self._link(connection).requests])
        return waiting > 8 * self._parameters.layout.width
