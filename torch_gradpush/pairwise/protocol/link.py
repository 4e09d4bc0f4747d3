"""One connection's exchanges: the protocol between two neighbours.

The training thread starts an exchange, and later applies its result. In between, the parameters deliver a copy of the
chunk, and the worker thread does the arithmetic and the sending. The worker runs one job at a time, so messages leave
in the order of those jobs.
"""

from collections import deque

import torch

from ...backends import Connection
from ..interfaces import Deliver
from ..runtime import Runtime
from .exchange import Exchange
from .messages import Kind, Message, Sender


class Link:
    """This rank's end of one connection. What outlives that is in ``Peer``."""

    def __init__(self, connection: Connection, runtime: Runtime) -> None:
        self.connection, self._submit, self._now = connection, runtime.submit, runtime.now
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

    @property
    def is_broken(self) -> bool:
        return self.connection.is_closed

    @property
    def is_closing(self) -> bool:
        return self._closed < self._closing and not self.is_broken

    # These methods run on the training thread.

    def ask(self, exchange: Exchange) -> Deliver:
        """Start an exchange. Return the function that takes its chunk's values."""
        self.serial = exchange.serial
        self.exchanges.append(exchange)
        return lambda z: self._submit(self._send_request, exchange, z, self._now())

    def answer(self, exchange: Exchange) -> Deliver:
        """Do what ``ask`` does, for the oldest of ``requests``."""
        request, arrived_at = self.requests.popleft()
        self.exchanges.append(exchange)
        return lambda z: self._submit(self._send_answer, exchange, z, request, self._now() - arrived_at)

    def decline(self, sender: Sender) -> None:
        """Turn down the oldest of ``requests``."""
        request, _ = self.requests.popleft()
        self._submit(self._send_refusal, Message(Kind.DECLINED, request.serial, sender=sender))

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
            self.sender = message.sender
        if message.kind == Kind.REQUEST:
            self.requests.append((message, self._now()))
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
            self._asked.pop(answer.serial).take_answer(answer, self._now())
        else:
            self.connection.abort("it has answered a request that was never made")

    def _take_confirmation(self, serial: int) -> None:
        for unanswered in [number for number in self._asked if number < serial]:
            self._asked.pop(unanswered).give_up()
        self._closed = serial

    def _send(self, message: Message) -> None:
        self.connection.post(message.header(), message.payload)
