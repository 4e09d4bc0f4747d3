"""One rank's part in the exchange of one chunk, from its read until its correction is known."""

import torch

from ...numerics.finite import largest_magnitude
from .arithmetic import Gains, Pairing
from .divergence import Divergence, is_outsized
from .messages import Kind, Message, Sender


class Exchange:
    """An exchange that this rank has started or agreed to. Until it ``is_done``, only the worker thread changes it."""

    def __init__(
        self, serial: int, weight: float, pairing: Pairing, gains: Gains | None, sender: Sender, divergence: Divergence
    ) -> None:
        self.chunk, self.serial, self.gains, self.sender = pairing.chunk, serial, gains, sender
        self._pairing, self._divergence = pairing, divergence
        self.bits = pairing.encoding.bits or 0
        self.weight = weight
        """At first the most that this rank can take, and at the end the weight to apply."""
        self.difference: torch.Tensor | None = None
        """The correction is ``weight * difference``. It stays None if the exchange comes to nothing."""
        self.seconds: float | None = None
        """At the asking rank, how long the exchange took without the waits for either rank's step."""
        self.bytes_sent = 0
        self.is_catching_up = self.is_out_of_range = self.is_done = False
        self._started_at = self.squared_distance = 0.0

    def request(self, z: torch.Tensor, read_at: float) -> Message | None:
        """Return the request for these values, or None if they cannot be sent."""
        if not self._can_send(z):
            self.give_up()
            return None
        self._started_at = read_at
        request = Message(Kind.REQUEST, self.serial, self.chunk, self.weight, self._pairing.checksum(), self.sender)
        gains = self.gains.offer() if self.gains else b""
        return self._finished(request._replace(gains=gains, payload=self._pairing.encode(z)))

    def answer(self, z: torch.Tensor, request: Message, waited: float) -> Message:
        """Work out the correction, and return the answer from which the peer gets its own."""
        pairing, answer = self._pairing, Message(Kind.DECLINED, self.serial, self.chunk, waited=waited)
        if request.checksum != pairing.checksum():
            pairing.reset_reference()
            answer = answer._replace(kind=Kind.MISMATCH)
        elif self._can_send(z) and self._may_mix(request.sender):
            payload, gains = pairing.encode(z), b""
            self.difference = pairing.mix(request.payload)
            is_mutual = self.sender.is_stale == request.sender.is_stale
            if is_mutual and self.gains and self.gains.generation == request.sender.generation:
                gains = self.gains.choose(request.gains, self.difference, self.weight)
            answer = answer._replace(kind=Kind.ANSWER, weight=self.weight, gains=gains, signals=pairing.signals)
            answer = answer._replace(payload=payload)
            self._settle_weight(self.weight, request.sender)
        answer = self._finished(answer._replace(sender=self.sender))
        self.is_done = True
        return answer

    def take_answer(self, answer: Message, now: float) -> None:
        self.is_out_of_range = self._divergence.judge(self.sender, answer.sender)
        if answer.kind == Kind.MISMATCH:
            self._pairing.reset_reference()
        elif answer.kind == Kind.ANSWER:
            self.difference = self._pairing.mix(answer.payload, answer.signals)
            self._settle_weight(answer.weight, answer.sender)
            if self.gains:
                self.gains.accept(answer.gains)
        if answer.kind != Kind.DECLINED:  # The window opens during a repair too, which would otherwise take hours.
            self.seconds = max(0.0, now - self._started_at - answer.waited)
        self.is_done = True

    def _settle_weight(self, weight: float, peer: Sender) -> None:
        """If only one of the two ranks is stale, only that one moves."""
        assert self.difference is not None
        self.squared_distance = float(self.difference.dot(self.difference))
        self.is_catching_up = self.sender.is_stale and not peer.is_stale
        self.weight = 0.0 if peer.is_stale and not self.sender.is_stale else weight

    def give_up(self) -> None:
        self.is_done = True

    def _can_send(self, z: torch.Tensor) -> bool:
        largest = largest_magnitude(z)
        self.is_out_of_range = not largest <= self._pairing.encoding.limit
        if not self.is_out_of_range:
            self.sender = self._divergence.check(self.sender, largest, self.chunk.length)
        return not self.is_out_of_range

    def _may_mix(self, peer: Sender) -> bool:
        self.is_out_of_range = self._divergence.judge(self.sender, peer)
        return not (is_outsized(self.sender, peer) or is_outsized(peer, self.sender))

    def _finished(self, message: Message) -> Message:
        self.bytes_sent = len(message.header()) + len(message.payload)
        return message._replace(bits=self.bits)
