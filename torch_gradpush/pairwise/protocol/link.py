"""One connection's exchanges: the protocol between two neighbours.

The training thread starts an exchange, and later applies its result. In between, the parameters deliver a copy of the
chunk, and the worker thread does the arithmetic and the sending. The worker runs one job at a time, so messages leave
in the order of those jobs.
"""

import math
import time
from collections import deque
from collections.abc import Callable

import torch

from ...backends import Connection
from ..interfaces import Deliver
from .exchange import Exchange
from .messages import Kind, Message, Sender


class Link:
    """This rank's end of one connection. ``submit(function, *arguments)`` queues a job for the worker."""

    def __init__(self, connection: Connection, submit: Callable[..., None]) -> None:
        self.connection, self._submit = connection, submit
        self.sender = Sender()
        """What the peer last said about itself."""
        self.requests: deque[tuple[Message, float]] = deque()
        """The peer's requests that wait for this rank's step, with their times of arrival."""
        self.exchanges: list[Exchange] = []
        self.serial = 0
        """The number of this rank's last request or ``CLOSE``."""
        self._asked: dict[int, Exchange] = {}
        self._withdrawn_up_to = 0
        self._closing = self._closed = 0
        self._squared_distance = self._covered = 0.0
        self._heard_at = -math.inf
        self._lags: deque[int] = deque(maxlen=32)

    @property
    def is_broken(self) -> bool:
        return self.connection.closed_at is not None

    @property
    def is_active(self) -> bool:
        """Whether the peer has lately been taking steps."""
        return not self.is_broken and time.monotonic() < self._heard_at + max(2.0, 4 * self.sender.step_seconds)

    @property
    def is_closing(self) -> bool:
        return self._closed < self._closing and not self.is_broken

    # These methods run on the training thread.

    def ask(self, exchange: Exchange) -> Deliver:
        """Start an exchange. Return the function that takes its chunk's values."""
        self.serial = exchange.serial
        self.exchanges.append(exchange)
        return lambda z: self._submit(self._send_request, exchange, z, time.monotonic())

    def answer(self, exchange: Exchange) -> Deliver:
        """Do what ``ask`` does, for the oldest of ``requests``."""
        request, arrived_at = self.requests.popleft()
        self.exchanges.append(exchange)
        return lambda z: self._submit(self._send_answer, exchange, z, request, time.monotonic() - arrived_at)

    def decline(self, sender: Sender) -> None:
        """Turn down the oldest of ``requests``."""
        request, _ = self.requests.popleft()
        self._submit(self._send_refusal, Message(Kind.DECLINED, request.serial, sender=sender))

    def usual_lag(self, job_step: int) -> int:
        """Return by how many steps the peer's requests have lately been out of date, and take in the newest one's."""
        usual = min(self._lags, default=0)
        if self.requests:
            self._lags.append(abs(job_step - self.requests[-1][0].sender.job_step))
        return usual

    @property
    def distance(self) -> float:
        """The distance between the two ends' parameters, over about the last pass through the model."""
        return math.sqrt(self._squared_distance / self._covered) if self._covered else 0.0

    def note_distance(self, squared: float, share_of_model: float) -> None:
        self._squared_distance += squared - share_of_model * self._squared_distance
        self._covered += share_of_model * (1 - self._covered)

    def take_finished(self) -> list[Exchange]:
        finished = [exchange for exchange in self.exchanges if exchange.is_done]
        for exchange in finished:
            self.exchanges.remove(exchange)
        return finished

    def next_request(self) -> Message | None:
        """Return the oldest request that the peer has not withdrawn."""
        while self.requests and self.requests[0][0].serial <= self._withdrawn_up_to:
            self.requests.popleft()
        return self.requests[0][0] if self.requests else None

    def close(self, sender: Sender) -> None:
        """Start to end this rank's requests. The peer confirms in the background, whatever its training thread does."""
        self._closing = self.serial = self.serial + 1
        self._submit(self._send, Message(Kind.CLOSE, self.serial, sender=sender))

    # This method runs on the connection's reader thread.

    def receive(self, message: Message) -> None:
        if message.kind != Kind.CLOSED:
            self.sender, self._heard_at = message.sender, time.monotonic()
        if message.kind == Kind.REQUEST:
            self.requests.append((message, time.monotonic()))
        elif message.kind == Kind.CLOSE:
            # The worker checks this before it answers, so no answer can follow the confirmation.
            self._withdrawn_up_to = message.serial
            self._submit(self._send, Message(Kind.CLOSED, message.serial))
        elif message.kind == Kind.CLOSED:
            self._submit(self._take_confirmation, message.serial)
        else:
            self._submit(self._take_answer, message)

    # These methods run on the worker thread.

    def _send_request(self, exchange: Exchange, z: torch.Tensor, read_at: float) -> None:
        if request := exchange.request(z, read_at):
            self._asked[exchange.serial] = exchange
            self._send(request)

    def _send_answer(self, exchange: Exchange, z: torch.Tensor, request: Message, waited: float) -> None:
        if request.serial <= self._withdrawn_up_to or self.is_broken:
            exchange.give_up()
        else:
            self._send(exchange.answer(z, request, waited))

    def _send_refusal(self, refusal: Message) -> None:
        if refusal.serial > self._withdrawn_up_to:
            self._send(refusal)

    def _take_answer(self, answer: Message) -> None:
        exchange = self._asked.get(answer.serial)
        if exchange and (answer.kind != Kind.ANSWER or (answer.chunk, answer.bits) == (exchange.chunk, exchange.bits)):
            self._asked.pop(answer.serial).take_answer(answer)
        else:
            self.connection.abort("it has answered a request that was never made")

    def _take_confirmation(self, serial: int) -> None:
        for unanswered in [number for number in self._asked if number < serial]:
            self._asked.pop(unanswered).give_up()
        self._closed = serial

    def _send(self, message: Message) -> None:
        self.connection.post(message.header(), message.payload)
