"""One rank's exchanges with all of its neighbours. It knows only the two interfaces in ``interfaces.py``."""

import itertools
import math
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from enum import Enum, auto
from functools import partial
from typing import Any
from weakref import WeakSet

import torch

from ...backends import Connection
from ...job.consensus.measurement import Pace
from ...numerics.finite import update_error, within
from ...numerics.growth import blow_up_error
from ..driver.pacing import EarlyEnd
from ..interfaces import Correction, Deliver, Neighbour, Neighbours, Parameters, Plan
from ..layout import Chunk
from ..runtime import Worker
from ..tracking.offset import LEAST_BITS, Offset, largest_gamma
from ..tracking.tracker import Tracker
from .arithmetic import Encoding, Gains, Pairing, available_weight, in_blocks
from .chunk_cycle import LARGEST_CHUNK, ChunkCycle, Throughput
from .divergence import Divergence
from .exchange import Exchange
from .link import Link
from .loads import LoadCount
from .messages import Kind, Message, Sender, parse
from .reference import Reference, new_reference
from .staleness import MANY_STEPS, UNUSUAL_FACTOR, Staleness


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

    def __init__(self, neighbours: Neighbours) -> None:
        self._find_neighbours = neighbours
        self._neighbours: dict[int, Neighbour] = {}
        self._references: dict[int, Reference] = {}
        # This dict is replaced and never changed in place, so any thread may iterate over it.
        self._links: dict[Connection, Link] = {}
        self._changing_links = threading.Lock()
        self._cycles: dict[Link, ChunkCycle] = {}
        self._throughputs: dict[int, Throughput] = {}
        self._stepped_at: deque[float] = deque(maxlen=10)
        self.step_seconds = 0.0
        """The median time between this rank's recent steps."""
        self.heard_step = self._step = self._own_step = self._last_credited_step = 0
        self._credited_steps = 0  # Unlike the job's step, this count goes on while the fastest rank waits.
        self.bytes_sent = 0
        self.tracker: Tracker | None = None
        self._has_stepped_since_close = False
        self._left_out: set[int] = set()
        self._from_before_load: WeakSet[Exchange] = WeakSet()
        self.staleness, self.loads, self.divergence = Staleness(), LoadCount(), Divergence()
        self.early_end = EarlyEnd()
        self.worker = Worker()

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
        self._references, self._cycles, self._throughputs = {}, {}, {}
        self._offset = Offset(parameters.layout)
        self._step = self._last_credited_step = step
        self.staleness = Staleness()
        self.divergence.start_from(parameters.largest_magnitude(), parameters.layout.width)

    def restart_references(self) -> None:
        """Set every link's reference to the parameters, for when all ranks hold the same ones.

        Where they do not, the checksums differ, and the references start again from zero.
        """
        self._follow_graph()
        self._fill([self._reference(node_id) for node_id in self._neighbours if self.encoding.keeps_references])

    def new_reference(self) -> Reference | None:
        """Return a reference of zero, if this encoding uses any. Any thread may call this."""
        return new_reference(self._parameters.layout, self.encoding.dtype) if self.encoding.keeps_references else None

    def own_reference(self) -> Reference | None:
        """Return a reference that holds the parameters."""
        if reference := self.new_reference():
            self._fill([reference])
        return reference

    def set_reference(self, node_id: int, reference: Reference | None) -> None:
        """Start a new neighbour's link from values that it holds too."""
        if reference:
            self._references[node_id] = reference

    def _fill(self, references: list[Reference]) -> None:
        for chunk in self._parameters.layout.chunks(LARGEST_CHUNK) if references else ():
            z = in_blocks(self._parameters.read(chunk).cpu(), self._lengths(chunk))
            for reference in references:
                reference.write(chunk, z)

    def leave_out(self, positions: set[int]) -> None:
        """Ask for no chunk that holds only these tensors, because something else gossips them."""
        self._left_out = positions

    def note_load(self, own_step: int) -> None:
        """Note that the parameters have been replaced. The corrections that are under way will be dropped."""
        self.loads.note_load(own_step)
        self._from_before_load = WeakSet(exchange for link in self.links for exchange in link.exchanges)
        self.staleness.note_caught_up()
        self.divergence.start_from(self._parameters.largest_magnitude(), self._parameters.layout.width)
        self._offset = Offset(self._parameters.layout)
        if self.tracker:
            self.tracker.restart()

    def step(self, step: int, own_step: int, activity: Activity = Activity.TRAINING) -> list[Chunk]:
        """Apply the finished exchanges, answer the peers' requests and make new ones. This waits for nothing.

        ``step`` is the job's number for this step, and ``own_step`` the count in this rank's loop, which may be lower.
        Return the chunks that could not be sent, because they were not finite, too large or blown up.
        """
        self._own_step, is_training = own_step, activity is Activity.TRAINING
        if is_training:
            self._stepped_at.append(time.monotonic())
            intervals = [later - earlier for earlier, later in itertools.pairwise(self._stepped_at)]
            self.step_seconds = statistics.median_low(intervals or [0.0])
        self._step, self._has_stepped_since_close = step, True
        new_steps = max(is_training, self._note_job_step(self.job_step))
        self._credited_steps += new_steps
        self.divergence.growth.note_steps(new_steps)
        if activity is not Activity.WAITING:
            self.loads.follow([link.sender for link in self.links], own_step)
        self._follow_graph()
        with self.worker.paused():
            finished = self._take_finished()
            plan = self._plan_corrections(finished)
            self._parameters.run(plan._replace(reads=[*self._answer(), *self._ask(new_steps)]))
            if self.tracker:
                self.tracker.follow(self.links)
                if activity is not Activity.WAITING:
                    self.tracker.review(self.step_seconds, is_training)
        return [exchange.chunk for _, exchange in finished if exchange.is_out_of_range]

    def check_range(self, chunks: Iterable[Chunk], where: Callable[[int], str]) -> None:
        """Read the chunks anew, and raise if a tensor cannot be sent. ``where`` describes the one at a position."""
        for chunk in chunks:
            parts = self._parameters.read(chunk).split(self._lengths(chunk))
            for segment, values in zip(self._parameters.layout.segments(chunk), parts):
                if not within(values, self.encoding.limit):
                    raise update_error(where(segment.position), values, self.encoding)
                if self._links and not within(values, self.divergence.growth.bound):
                    raise blow_up_error(where(segment.position))

    def correcting(self, stepsizes: dict[torch.Tensor, Any], loss_scale: Any = None) -> AbstractContextManager[None]:
        """Return the block for the local step of these parameters, in which tracking corrects their gradients."""
        if not self.tracker:  # Reading a stepsize or a scale that is a tensor would wait for its device.
            return nullcontext()
        finished = [item.chunk for link in self.links for item in link.exchanges if item.is_done and item.weight]
        numbers = {param: float(stepsize) for param, stepsize in stepsizes.items()}
        return self.tracker.correcting(numbers, 1.0 if loss_scale is None else float(loss_scale), finished)

    def apply(self) -> None:
        """Between steps, apply the finished exchanges."""
        self._parameters.run(self._plan_corrections(self._take_finished()))

    def settle(self) -> None:
        """Apply them, and take back tracking's offset. Once all ranks have closed and settled, the sum is exact."""
        self.apply()
        for correction in self._offset.take_back():
            self._parameters.run(Plan([correction], []))

    def close(self) -> None:
        """Start to finish or withdraw every exchange that this rank is part of. See ``awaited_peer``.

        That needs only the peers' background threads. The message that asks for it also carries the step count, so
        that slower ranks soon come too.
        """
        if self._has_stepped_since_close:
            self._has_stepped_since_close = False
            self._parameters.wait_for_deliveries()  # No request may be sent after the message that withdraws it.
            self._follow_graph()
            for link in {*self._open_links(), *self.links}:
                link.close(self._describe(link))

    def warn_of_early_end(self) -> None:
        self.early_end.check(self.links)

    def awaited_peer(self) -> int | None:
        """Return the node id of a peer that has not confirmed the last ``close`` yet."""
        self.worker.raise_error()
        return next((link.connection.node_id for link in self.links if link.is_closing), None)

    @property
    def has_corrections(self) -> bool:
        return bool(self._offset) or any(link.exchanges for link in self.links)

    def note_all_at(self, step: int) -> None:
        """Take the step count that all ranks have agreed on. After a load, it is lower than what was heard before."""
        self._note_job_step(step)
        self.heard_step, self._step = 0, step

    def _note_job_step(self, step: int) -> int:
        jump, self._last_credited_step = max(0, step - self._last_credited_step), step
        self.staleness.note_step(jump, is_alone=not self._neighbours)
        return jump

    def pace(self, awaited: int | None = None) -> Pace:
        links = [self._steps_per_model(throughput) for throughput in self._throughputs.values()] or [0.0]
        return Pace(
            self.step_seconds,
            min(links),
            statistics.median_low(links),
            max(links),
            0 if awaited is None else awaited + 1,
        )

    def link_figures(self, connection: Connection) -> tuple[float, float]:
        """Return the steps that a link takes to carry the model, and the distance between its ends."""
        link, throughput = self._links.get(connection), self._throughputs.get(connection.node_id)
        return (self._steps_per_model(throughput), link.distance) if link and throughput else (0.0, 0.0)

    def _follow_graph(self) -> None:
        """Forget the ranks that are no longer neighbours. Exchanges with those that stay are not disturbed."""
        self._neighbours = neighbours = self._find_neighbours()
        if neighbours.keys() != self._throughputs.keys():
            self._references = {node_id: kept for node_id, kept in self._references.items() if node_id in neighbours}
            self._throughputs = {
                node_id: self._throughputs.get(node_id) or Throughput(self._credited_steps) for node_id in neighbours
            }

    def _take_finished(self) -> list[tuple[Link, Exchange]]:
        self.worker.raise_error()
        finished = []
        for link in self.links:
            is_broken = link.is_broken
            for exchange in link.take_finished():
                finished.append((link, exchange))
                self._note_traffic(link, exchange)
            if is_broken:  # The link's remaining exchanges have been cut off, and are lost.
                self._cycles.pop(link, None)
                with self._changing_links:
                    self._links = {connection: other for connection, other in self._links.items() if other is not link}
        return finished

    def _note_traffic(self, link: Link, exchange: Exchange) -> None:
        self.bytes_sent += exchange.bytes_sent
        if exchange.difference is not None and (throughput := self._throughputs.get(link.connection.node_id)):
            throughput.note(self._credited_steps, exchange.chunk.length)
        if exchange.difference is not None:
            link.note_distance(exchange.squared_distance, exchange.chunk.length / self._parameters.layout.width)
        if exchange.seconds is not None and link in self._cycles:
            # Going by the faster rank's step keeps a slow rank from filling its neighbour's link with a long queue.
            step_seconds = min(filter(None, (self.step_seconds, link.sender.step_seconds)), default=0.0)
            self._cycles[link].window.note_exchange(exchange.chunk.length, exchange.seconds, step_seconds)

    def _plan_corrections(self, finished: list[tuple[Link, Exchange]]) -> Plan:
        tracker, links, corrections = self.tracker, [], []
        for link, exchange in finished:
            if exchange.difference is not None and exchange not in self._from_before_load:
                if exchange.is_catching_up:
                    self.staleness.note_caught_up(
                        exchange.weight * exchange.chunk.length / self._parameters.layout.width
                    )
                gains = tracker.accept(link, exchange.gains) if tracker else []
                corrections.append(Correction(exchange.chunk, exchange.difference, exchange.weight, gains))
                gamma = exchange.gains.gamma if gains and exchange.gains else 0.0
                corrections += self._offset.update(exchange.chunk, exchange.difference, gamma)
                links.append(link)
        return Plan(corrections, [], partial(tracker.detector.note_slopes, links) if tracker else None)

    def _answer(self) -> Iterable[tuple[Chunk, Deliver]]:
        job_step = self._last_credited_step
        for link in self.links:
            most_lag = MANY_STEPS + UNUSUAL_FACTOR * link.usual_lag(job_step)
            while not link.is_broken and (request := link.next_request()):
                # Values from far-apart steps must not mix. A stale rank learns from the refusal that it is one.
                if request.sender.loads != self.loads.count or abs(job_step - request.sender.job_step) > most_lag:
                    link.decline(self._describe(link))
                else:
                    yield request.chunk, link.answer(self._new_exchange(link, request.chunk, request))

    def _ask(self, new_steps: int) -> Iterable[tuple[Chunk, Deliver]]:
        width, degree = self._parameters.layout.width, len(self._neighbours)
        for link in self._open_links() if new_steps and width else ():
            if not (neighbour := self._neighbours[link.connection.node_id]).is_asked:
                continue
            if link not in self._cycles:
                bits = self.encoding.bits or 8 * self.encoding.dtype.itemsize
                self._cycles[link] = ChunkCycle(width, bits, degree, neighbour.phase)
            # Exchanging more than one model a step, over all of a rank's links, costs CPU time and does not help.
            models = new_steps / max(degree, link.sender.neighbours)
            in_flight = [exchange.chunk for exchange in link.exchanges]
            for chunk in self._cycles[link].chunks(models, in_flight, self.step_seconds, bool(self._offset)):
                if not self._is_left_out(chunk):
                    yield chunk, link.ask(self._new_exchange(link, chunk))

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
        reference = self._reference(link.connection.node_id) if self.encoding.keeps_references else None
        weight = available_weight(held, max(1, len(self._neighbours)))
        gains, encoding, serial = self._offer_gains(link, chunk), self.encoding, link.serial + 1
        if request:
            weight, serial = min(weight, request.weight), request.serial
            encoding = encoding._replace(bits=request.bits or None)
        elif gains and gains.gamma and encoding.bits:
            encoding = encoding._replace(bits=max(encoding.bits, LEAST_BITS))
        pairing = Pairing(chunk, self._lengths(chunk), encoding, serial, reference, self._offset.read(chunk))
        return Exchange(serial, weight, pairing, gains, self._describe(link), self.divergence)

    def _lengths(self, chunk: Chunk) -> list[int]:
        return [segment.length for segment in self._parameters.layout.segments(chunk)]

    def _offer_gains(self, link: Link, chunk: Chunk) -> Gains | None:
        if self.tracker is None or not self.tracker.generation:
            return None
        # A former neighbour has no throughput on record, so its last requests get a gain of zero.
        steps, gamma, degree = math.inf, 0.0, len(self._neighbours)
        if throughput := self._throughputs.get(link.connection.node_id):
            usual = self._steps_per_model(throughput)
            steps = max(1, usual, throughput.steps_since_last(self._credited_steps))
            gamma = largest_gamma(degree, usual)
        return self.tracker.offer(self._parameters.layout.segments(chunk), steps, degree, gamma)

    def _steps_per_model(self, throughput: Throughput) -> float:
        return throughput.steps_per_model(self._credited_steps, self._parameters.layout.width)

    def _reference(self, node_id: int) -> Reference:
        if node_id not in self._references:
            self._references[node_id] = new_reference(self._parameters.layout, self.encoding.dtype)
        return self._references[node_id]

    def _describe(self, link: Link) -> Sender:
        tracker = self.tracker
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
        )

    def _open_links(self) -> list[Link]:
        connections = (neighbour.connection for neighbour in self._neighbours.values())
        return [self._link(connection) for connection in connections if connection and connection.closed_at is None]

    def _link(self, connection: Connection) -> Link:
        with self._changing_links:
            if connection not in self._links:
                self._links = self._links | {connection: Link(connection, self.worker.submit)}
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
