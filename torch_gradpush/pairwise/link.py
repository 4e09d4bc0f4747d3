"""One connection's exchanges: the protocol between two neighbours.

The training thread starts an exchange with a copy of a chunk, and later applies its result. In between, the worker
thread does the arithmetic and the sending. The worker runs one job at a time, so messages leave in the order of the
calls that caused them.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch

from ..backends import Neighbour
from .arithmetic import Gains, Pairing
from .messages import Chunk, Kind, Message, Sender


@dataclass(eq=False)
class Exchange:
    """An exchange that this rank has started or agreed to, until its correction has been applied."""

    chunk: Chunk
    serial: int
    weight: float
    """At first the most that this rank can take, and at the end the weight to apply."""
    pairing: Pairing
    gains: Gains | None
    difference: torch.Tensor | None = None
    """The correction is ``weight * difference``. It stays None if the exchange comes to nothing."""
    bytes_sent: int = 0
    started_at: float = 0.0
    seconds: float | None = None
    """At the asking rank, how long the exchange took without the wait for the peer's step."""
    is_done: bool = False


class Link:
    """This rank's end of one connection. ``submit(function, *arguments)`` queues a job for the worker."""

    def __init__(self, peer: Neighbour, submit: Callable[..., object]) -> None:
        self.peer, self._submit = peer, submit
        self.sender = Sender()
        """What the peer last said about itself."""
        self.requests: deque[tuple[Message, float]] = deque()
        """The peer's requests that wait for this rank's step, with their times of arrival."""
        self.exchanges: list[Exchange] = []
        self.serial = 0
        """The number of this rank's last request or ``CLOSE``."""
        self._asked: dict[int, Exchange] = {}
        self._withdrawn = 0  # The peer has withdrawn its requests up to this serial.
        self._closing = self._closed = 0

    @property
    def is_broken(self) -> bool:
        return self.peer.closed_at is not None

    @property
    def is_closing(self) -> bool:
        return self._closed < self._closing and not self.is_broken

    # These methods run on the training thread.

    def ask(self, exchange: Exchange, z: torch.Tensor, sender: Sender) -> None:
        self.serial, exchange.started_at = exchange.serial, time.monotonic()
        self.exchanges.append(exchange)
        self._submit(self._send_request, exchange, z, sender)

    def answer(self, exchange: Exchange, z: torch.Tensor, sender: Sender) -> None:
        """Answer the oldest of ``requests``."""
        request, arrived_at = self.requests.popleft()
        self.exchanges.append(exchange)
        self._submit(self._send_answer, exchange, z, request, sender, time.monotonic() - arrived_at)

    def next_request(self) -> Message | None:
        """Return the oldest request that the peer has not withdrawn."""
        while self.requests and self.requests[0][0].serial <= self._withdrawn:
            self.requests.popleft()
        return self.requests[0][0] if self.requests else None

    def close(self, sender: Sender) -> None:
        """Start to end this rank's requests. The peer confirms in the background, whatever its training thread does."""
        self._closing = self.serial = self.serial + 1
        self._submit(self._send, Message(Kind.CLOSE, self.serial, sender=sender))

    # This method runs on the connection's reader thread.

    def receive(self, message: Message) -> None:
        if message.kind != Kind.CLOSED:
            self.sender = message.sender
        if message.kind == Kind.REQUEST:
            self.requests.append((message, time.monotonic()))
        elif message.kind == Kind.CLOSE:
            # The worker checks ``_withdrawn`` before it answers, so no answer can follow the confirmation.
            self._withdrawn = message.serial
            self._submit(self._send, Message(Kind.CLOSED, message.serial))
        elif message.kind == Kind.CLOSED:
            self._submit(self._take_confirmation, message.serial)
        else:
            self._submit(self._take_answer, message)

    # These methods run on the worker thread.

    def _send_request(self, exchange: Exchange, z: torch.Tensor, sender: Sender) -> None:
        checksum, payload = exchange.pairing.checksum(), exchange.pairing.encode(z)
        gains = exchange.gains.offer() if exchange.gains else b""
        self._asked[exchange.serial] = exchange
        request = Message(Kind.REQUEST, exchange.serial, exchange.chunk, exchange.weight, checksum, sender)
        exchange.bytes_sent = self._send(request._replace(gains=gains, payload=payload))

    def _send_answer(
        self, exchange: Exchange, z: torch.Tensor, request: Message, sender: Sender, waited: float
    ) -> None:
        pairing, answer = exchange.pairing, request._replace(sender=sender, waited=waited, gains=b"")
        if request.serial <= self._withdrawn or self.is_broken:
            pass
        elif request.checksum != pairing.checksum():
            pairing.reset_reference()
            exchange.bytes_sent = self._send(answer._replace(kind=Kind.MISMATCH, payload=b""))
        else:
            payload = pairing.encode(z)
            exchange.difference, signal = pairing.mix(request.payload)
            exchange.weight *= signal
            if exchange.gains and exchange.gains.generation == request.sender.generation:
                answer = answer._replace(
                    gains=exchange.gains.choose(request.gains, exchange.difference, exchange.weight)
                )
            exchange.bytes_sent = self._send(answer._replace(kind=Kind.ANSWER, weight=exchange.weight, payload=payload))
        exchange.is_done = True

    def _take_answer(self, answer: Message) -> None:
        exchange = self._asked.pop(answer.serial)
        if answer.kind == Kind.MISMATCH:
            exchange.pairing.reset_reference()
        else:
            exchange.difference, _ = exchange.pairing.mix(answer.payload)
            exchange.weight = answer.weight
            if exchange.gains:
                exchange.gains.accept(answer.gains)
            exchange.seconds = time.monotonic() - exchange.started_at - answer.waited
        exchange.is_done = True

    def _take_confirmation(self, serial: int) -> None:
        for unanswered in [number for number in self._asked if number < serial]:
            self._asked.pop(unanswered).is_done = True
        self._closed = serial

    def _send(self, message: Message) -> int:
        header = message.header()
        self.peer.post(header, message.payload)
        return len(header) + len(message.payload)
