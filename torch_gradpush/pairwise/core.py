"""One rank's exchanges with all of its neighbours. Only the training thread reads or changes the parameters."""

import contextlib
import itertools
import math
import statistics
import threading
import time
from collections import deque
from collections.abc import Callable, Container, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import torch

from ..backends import Backend, Neighbour
from ..consensus.measurement import Pace
from ..state.replica import Replica
from ..synchronous.finite import check_chunk
from .arithmetic import Gains, Pairing, available_weight
from .chunks import LARGEST_CHUNK, ChunkCycle, Throughput, find_neighbours
from .link import Exchange, Link
from .messages import Chunk, Kind, Sender, parse
from .parameters import AsynchronousBucket
from .tracking import Tracker


class PairwiseGossip:
    """Starts, answers and applies one rank's exchanges.

    This object lives as long as the backend's connections, whose threads refer to it. It must not refer to the backend
    in turn, because the connections close when the backend is collected.
    """

    def __init__(self, backend: Backend, replica: Replica) -> None:
        self._replica, self._rule, self._options = replica, replica.rule, replica.options
        self.heard_step = 0
        """The fastest rank's step count, as far as this rank has heard."""
        self._buckets: list[AsynchronousBucket] = []
        self._neighbours: dict[int, bool] = {}
        self._references: dict[int, list[torch.Tensor]] = {}
        # This dict is replaced and never changed in place, so any thread may iterate over it.
        self._links: dict[Neighbour, Link] = {}
        self._schedules: dict[Link, ChunkCycle] = {}
        self._throughputs: dict[int, Throughput] = {}
        self._stepped_at: deque[float] = deque(maxlen=10)
        self._step_seconds = 0.0  # This is the usual time between this rank's steps, or 0 before the second.
        self._paid_step = 0  # The links have been given credit for the job's steps up to this one.
        # This counts the steps credited so far. Unlike the job's step, it goes on while the fastest rank waits.
        self._clock = 0
        self.tracker: Tracker | None = None
        self._is_open = False  # This is True if there has been a step since the last close.
        self._adding = threading.Lock()
        # The worker pauses during a step, which would otherwise compete with it for the GIL and the cores.
        self._outside_step = threading.Event()
        self._outside_step.set()
        # A new thread's matrix products would ignore torch.set_num_threads, and spin on all the cores.
        self._worker = ThreadPoolExecutor(1, "torch_gradpush", initializer=torch.init_num_threads)
        self._error: Exception | None = None
        backend.at_close(lambda: self._worker.shutdown(wait=False, cancel_futures=True))
        backend.listen(self._on_message)

    @property
    def job_step(self) -> int:
        return max(self._rule.steps, self.heard_step)

    @property
    def links(self) -> Iterable[Link]:
        return self._links.values()

    @property
    def _width(self) -> int:
        return sum(bucket.width for bucket in self._buckets)

    @torch.no_grad()
    def start(self, backend: Backend, from_parameters: bool = True) -> None:
        """Begin with the present buckets, with no exchange under way.

        The references start ``from_parameters``, which is right wherever the ranks' parameters are equal. Where they
        are not, the checksums differ and the references start from zero.
        """
        self._buckets = cast(list[AsynchronousBucket], self._rule.buckets)
        self._references, self._schedules, self._throughputs = {}, {}, {}
        self._paid_step = self._rule.steps
        if self._options.tracking:
            base, self.tracker = self._replica.base, None  # The old estimate is freed before the new one is allocated.
            self.tracker = Tracker(self._buckets, is_plain_sgd=base is None, may_lend=_only_reads_gradients(base))
        self.regroup(backend)
        if from_parameters:
            self.restart_references()

    @torch.no_grad()
    def restart_references(self) -> None:
        """Set every link's reference to the parameters, for when all ranks hold the same ones."""
        for index, bucket in enumerate(self._buckets if self._options.keeps_references else ()):
            bucket.note_writes()
            for start in range(0, bucket.width, LARGEST_CHUNK):
                chunk = Chunk(index, start, min(bucket.width, start + LARGEST_CHUNK))
                z = bucket.read_chunk(chunk.start, chunk.stop)
                for node_id in self._neighbours:
                    self._reference(node_id, chunk).copy_(z)

    def regroup(self, backend: Backend) -> None:
        """Follow a change of the graph. Exchanges with ranks that stay are not disturbed."""
        self._neighbours = find_neighbours(backend, self._rule.topology)
        self._references = {node_id: kept for node_id, kept in self._references.items() if node_id in self._neighbours}
        self._throughputs = {
            node_id: self._throughputs.get(node_id) or Throughput(self._clock) for node_id in self._neighbours
        }

    def discard_corrections(self) -> None:
        """Forget the exchanges under way, which after a load belong to parameters that are gone."""
        for link in self.links:
            link.exchanges.clear()

    @torch.no_grad()
    def step(self, backend: Backend, is_training: bool = True, deferred: Container[torch.Tensor] = frozenset()) -> None:
        """Apply the finished exchanges, answer the peers' requests and make new ones. This waits for nothing.

        The ``deferred`` parameters are not changed now, and get their corrections in a later call.
        """
        if is_training:
            self._stepped_at.append(time.monotonic())
            intervals = [later - earlier for earlier, later in itertools.pairwise(self._stepped_at)]
            self._step_seconds = statistics.median_low(intervals or [0.0])
        steps, self._paid_step = max(is_training, self.job_step - self._paid_step), self.job_step
        self._clock += steps
        self._is_open = True
        self._outside_step.clear()
        try:
            self._apply(deferred)
            if self.tracker:
                self.tracker.review(self.links, self._step_seconds, is_training)
            self._start_exchanges(backend, steps)
        finally:
            self._outside_step.set()

    def _start_exchanges(self, backend: Backend, steps: int) -> None:
        for link in self.links:
            while not link.is_broken and (request := link.next_request()):
                z = self._read(backend, request.chunk)
                exchange = self._new_exchange(link, request.chunk, request.serial)
                exchange.weight = min(exchange.weight, request.weight)
                link.answer(exchange, z, self._describe(link))
        for link in self._open_links(backend) if steps and self._width else ():
            if self._neighbours[link.peer.node_id]:
                self._ask(backend, link, steps)

    @torch.no_grad()
    def close(self, backend: Backend, activity: str) -> None:
        """Finish or withdraw every exchange that this rank is part of. Call ``apply_all`` next.

        This needs only the peers' background threads. The message that asks for it also carries the step count, so
        that slower ranks soon come too.
        """
        if not self._is_open:
            return
        links = {*self._open_links(backend), *self.links}
        for link in links:
            link.close(self._describe(link))

        def culprit() -> int | None:
            self._raise_worker_error()
            return next((link.peer.node_id for link in links if link.is_closing), None)

        def done(seconds: float) -> bool:
            deadline = time.monotonic() + seconds
            while culprit() is not None and time.monotonic() < deadline:
                time.sleep(0.001)
            return culprit() is None

        backend.wait_until(done, culprit, activity)
        self._is_open = False

    @property
    def has_corrections(self) -> bool:
        return any(link.exchanges for link in self.links) or any(item.has_deferred for item in self._buckets)

    def apply_all(self, but: Container[torch.Tensor] = frozenset()) -> None:
        """After ``close``, apply every correction. Once all ranks have, the sum is exact.

        The corrections of the parameters in ``but`` are dropped.
        """
        self.apply(but)
        for bucket in self._buckets:
            bucket.drop_deferred()

    @torch.no_grad()
    def apply(self, deferred: Container[torch.Tensor]) -> None:
        """Outside a step, apply the finished exchanges to all parameters but the ``deferred`` ones."""
        self.note_writes()
        self._apply(deferred)

    def note_writes(self) -> None:
        """Outside a step, take in what the user has written to the parameters."""
        for bucket in self._buckets:
            bucket.note_writes()

    def note_all_at(self, step: int) -> None:
        """Take the step count that all ranks have agreed on. After a load, it is lower than what was heard before."""
        self.heard_step, self._paid_step = 0, step

    def pace(self) -> Pace:
        links = [item.steps_per_model(self._clock, self._width) for item in self._throughputs.values()] or [0.0]
        return Pace(self._step_seconds, min(links), statistics.median_low(links), max(links))

    def _ask(self, backend: Backend, link: Link, steps: int) -> None:
        degree = len(self._neighbours)
        if link not in self._schedules:
            bits = self._options.wire_bits or 8 * self._buckets[0].push_sum.wire.dtype.itemsize
            phase = (backend.rank + backend.node_ids.index(link.peer.node_id)) % backend.size / backend.size
            self._schedules[link] = ChunkCycle([bucket.width for bucket in self._buckets], bits, degree, phase)
        # Exchanging more than one model a step, over all of a rank's links, costs CPU time and does not help.
        models = steps / max(degree, link.sender.neighbours)
        in_flight = sum(exchange.chunk.length for exchange in link.exchanges)
        for chunk in self._schedules[link].chunks(models, in_flight, self._step_seconds):
            z = self._read(backend, chunk)
            link.ask(self._new_exchange(link, chunk, link.serial + 1), z, self._describe(link))

    def _apply(self, deferred: Container[torch.Tensor]) -> None:
        self._raise_worker_error()
        for bucket in self._buckets:
            bucket.apply_deferred(deferred)
        for link in self.links:
            is_broken = link.is_broken
            for exchange in [exchange for exchange in link.exchanges if exchange.is_done]:
                link.exchanges.remove(exchange)
                self._apply_exchange(link, exchange, deferred)
            if is_broken:  # The link's remaining exchanges have been cut off, and are lost.
                self._schedules.pop(link, None)
                with self._adding:
                    self._links = {peer: other for peer, other in self._links.items() if other is not link}

    def _apply_exchange(self, link: Link, exchange: Exchange, deferred: Container[torch.Tensor]) -> None:
        chunk = exchange.chunk
        self._rule.note_sent(exchange.bytes_sent)
        if exchange.difference is None:
            return
        if exchange.weight:
            self._buckets[chunk.bucket].add_to_chunk(
                chunk.start, chunk.stop, exchange.difference, exchange.weight, deferred
            )
        if self.tracker and exchange.gains:
            self.tracker.learn(link, chunk, exchange.gains, exchange.difference, exchange.weight)
        if throughput := self._throughputs.get(link.peer.node_id):
            throughput.note(self._clock, chunk.length)
        if exchange.seconds is not None and link in self._schedules:
            # Going by the faster rank's step keeps a slow rank from filling its neighbour's link with a long queue.
            step_seconds = min(filter(None, (self._step_seconds, link.sender.step_seconds)), default=0.0)
            self._schedules[link].window.note_exchange(chunk.length, exchange.seconds, step_seconds)

    def _new_exchange(self, link: Link, chunk: Chunk, serial: int) -> Exchange:
        held = [
            max(weights)
            for other in self.links
            if other is not link
            and (weights := [item.weight for item in other.exchanges if item.chunk.overlaps(chunk)])
        ]
        reference = self._reference(link.peer.node_id, chunk) if self._options.keeps_references else None
        dtype = self._buckets[chunk.bucket].push_sum.wire.dtype
        pairing = Pairing(chunk.length, dtype, self._options.wire_bits, serial, reference)
        weight = available_weight(held, max(1, len(self._neighbours)))
        return Exchange(chunk, serial, weight, pairing, self._offer_gains(link, chunk))

    def _offer_gains(self, link: Link, chunk: Chunk) -> Gains | None:
        if self.tracker is None or not self.tracker.generation:
            return None
        # A former neighbour has no throughput on record, so its last requests get a gain of zero.
        steps, throughput = math.inf, self._throughputs.get(link.peer.node_id)
        if throughput:
            steps = max(
                1, throughput.steps_per_model(self._clock, self._width), throughput.steps_since_last(self._clock)
            )
        return self.tracker.offer(chunk, steps, len(self._neighbours))

    def _read(self, backend: Backend, chunk: Chunk) -> torch.Tensor:
        bucket = self._buckets[chunk.bucket]
        z = bucket.read_chunk(chunk.start, chunk.stop)
        check_chunk(bucket, z, self._replica.groups, backend, self._rule.steps)
        return z

    @torch.inference_mode(False)
    def _reference(self, node_id: int, chunk: Chunk) -> torch.Tensor:
        if node_id not in self._references:
            self._references[node_id] = [
                torch.zeros(bucket.width, dtype=bucket.push_sum.wire.dtype, device="cpu") for bucket in self._buckets
            ]
        return self._references[node_id][chunk.bucket][chunk.start : chunk.stop]

    def _describe(self, link: Link) -> Sender:
        sender = Sender(self.job_step, self._step_seconds, len(self._neighbours))
        if self.tracker is None:
            return sender
        slope = self.tracker.detector.slopes.get(link.peer.node_id, 0.0)
        return sender._replace(generation=self.tracker.generation, slope=slope)

    def _open_links(self, backend: Backend) -> list[Link]:
        peers = (backend.neighbour(node_id) for node_id in self._neighbours)
        return [self._link(peer) for peer in peers if peer and peer.closed_at is None]

    def _link(self, peer: Neighbour) -> Link:
        with self._adding:
            if peer not in self._links:
                self._links = self._links | {peer: Link(peer, self._submit)}
            return self._links[peer]

    def _on_message(self, peer: Neighbour, data: memoryview) -> None:
        message = parse(data)
        if message.kind != Kind.CLOSED:
            self.heard_step = max(self.heard_step, message.sender.job_step)
        self._link(peer).receive(message)

    def _submit(self, function: Callable[..., object], *arguments: Any) -> None:
        # The worker refuses jobs once the connections have closed or the interpreter is ending.
        with contextlib.suppress(RuntimeError):
            self._worker.submit(self._work, function, arguments)

    def _work(self, function: Callable[..., object], arguments: tuple[Any, ...]) -> None:
        self._outside_step.wait()
        try:
            with torch.inference_mode():  # A chunk that was copied in inference mode can only be changed in that mode.
                function(*arguments)
        except Exception as error:
            self._error = error

    def _raise_worker_error(self) -> None:
        if self._error:
            raise self._error


def _only_reads_gradients(base: torch.optim.Optimizer | None) -> bool:
    """Return whether ``base`` is torch's own. Others may write to ``grad.data``, which the tracker could not notice."""
    return base is None or type(base).step.__module__.startswith("torch.optim.")
