"""One connection's exchanges: the protocol between two neighbours.

The training thread starts an exchange, and later applies its result. In between, the worker thread gets the encoded
chunk, and does the deciding and the sending. It runs one job at a time, so messages leave in the order of those jobs.
"""

from collections import deque
from functools import partial

from ...backends import Connection
from ..runtime import Runtime
from .arithmetic import Encoded
from .batches import Started
from .exchange import Exchange
from .messages import Kind, Message, Sender

_FORGIVEN = 0.25
"""Each element that has been mixed makes up for this many whose references have differed."""
_MOST_MISMATCHES = 3
"""A different start or a broken connection makes the references differ once, in one pass through the model."""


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
        self._mismatched = 0.0
        self._closing = self._closed = 0

    @property
    def is_broken(self) -> bool:
        return self.connection.is_closed

    @property
    def is_closing(self) -> bool:
        return self._closed < self._closing and not self.is_broken

    # These methods run on the training thread.

    def ask(self, exchange: Exchange) -> Started:
        self.serial = exchange.serial
        self.exchanges.append(exchange)
        return Started(exchange, partial(self._send_request, exchange))

    def answer(self, exchange: Exchange) -> Started:
        """Start the exchange that the oldest of ``requests`` asks for."""
        self.exchanges.append(exchange)
        return Started(exchange, partial(self._send_answer, exchange, *self.requests.popleft()))

    def decline(self, sender: Sender) -> None:
        """Turn down the oldest of ``requests``."""
        request, _ = self.requests.popleft()
        self._submit(self._send_refusal, Message(Kind.DECLINED, request.serial, sender=sender))

    def take_finished(self) -> list[Exchange]:
        finished = {exchange: None for exchange in self.exchanges if exchange.is_done}
        self.exchanges = [exchange for exchange in self.exchanges if exchange not in finished]
        for exchange in finished:
            change = exchange.is_mismatched - _FORGIVEN * exchange.is_agreed
            self._mismatched = max(0.0, self._mismatched + change * exchange.chunk.length)
        return [*finished]

    def keeps_mismatching(self, width: int) -> bool:
        """Return whether the references part again after every repair. The count then starts afresh."""
        if keeps := self._mismatched > _MOST_MISMATCHES * width:
            self._mismatched = 0.0
        return keeps

    def next_request(self) -> Message | None:
        """Return the oldest request that the peer has not withdrawn, unless its chunk awaits an earlier correction."""
        while self.requests and self.requests[0][0].serial <= self._withdrawn_up_to:
            self.requests.popleft()
        request = self.requests[0][0] if self.requests else None
        is_early = request and any(item.is_answer and item.chunk.overlaps(request.chunk) for item in self.exchanges)
        return None if is_early else request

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

    def _send_request(self, exchange: Exchange, encoded: Encoded, read_at: float) -> None:
        if request := exchange.request(encoded, read_at):
            self._asked[exchange.serial] = exchange
            self._send(request)
        else:
            exchange.finish()

    def _send_answer(
        self, exchange: Exchange, request: Message, arrived_at: float, encoded: Encoded, read_at: float
    ) -> None:
        if request.serial > self._withdrawn_up_to and not self.is_broken:
            self._send(exchange.answer(encoded, request, read_at - arrived_at))
        exchange.finish()

    def _send_refusal(self, refusal: Message) -> None:
        if refusal.serial > self._withdrawn_up_to:
            self._send(refusal)

    def _take_answer(self, answer: Message) -> None:
        exchange = self._asked.get(answer.serial)
        if exchange and (answer.kind != Kind.ANSWER or (answer.chunk, answer.bits) == (exchange.chunk, exchange.bits)):
            self._asked.pop(answer.serial).take_answer(answer, self._now())
            exchange.finish()
        else:
            self.connection.abort("it has answered a request that was never made")

    def _take_confirmation(self, serial: int) -> None:
        for unanswered in [number for number in self._asked if number < serial]:
            self._asked.pop(unanswered).finish()
        self._closed = serial

    def _send(self, message: Message) -> None:
        self.connection.post(message.header(), message.payload)
