"""One rank's part in the exchange of one chunk, from its read until its correction is known."""

import numpy as np
import torch

from ..device import Device
from ..tracking.gains import Gains
from .arithmetic import Encoded, Pairing, mix, signals_of
from .divergence import Divergence, is_outsized
from .messages import Kind, Message, Sender


class Exchange:
    """An exchange that this rank has started or agreed to. Until it ``is_done``, only the worker thread changes it."""

    correction: torch.Tensor
    """On the CPU the worker computes it. A device does that in the step that applies it."""

    def __init__(
        self,
        weight: float,
        pairing: Pairing,
        gains: Gains | None,
        sender: Sender,
        divergence: Divergence,
        device: Device,
    ) -> None:
        self.chunk, self.serial, self.gains, self.sender = pairing.chunk, pairing.seed, gains, sender
        self.pairing, self._divergence, self._device = pairing, divergence, device
        self.bits, self.is_answer = pairing.encoding.bits or 0, bool(pairing.request)
        self.weight = weight
        """At first the most that this rank can take, and at the end the weight to apply."""
        self.seconds: float | None = None
        """At the asking rank, how long the exchange took without the waits for either rank's step."""
        self.bytes_sent = 0
        self.is_agreed = self.is_mismatched = self.is_catching_up = self.is_out_of_range = self.is_done = False
        self._started_at = self.squared_distance = 0.0

    def request(self, encoded: Encoded, read_at: float) -> Message | None:
        """Return the request for these values, or None if they cannot be sent."""
        if not self._can_send(encoded):
            return None
        self._started_at = read_at
        request = Message(Kind.REQUEST, self.serial, self.chunk, self.weight, _checksum(encoded), self.sender)
        gains = self.gains.offer() if self.gains else b""
        self.pairing.request = encoded.payload.tobytes()
        return self._counted(request._replace(gains=gains, payload=self.pairing.request))

    def answer(self, encoded: Encoded, request: Message, waited: float) -> Message:
        """Return the answer, from which both ranks get their corrections."""
        answer = Message(Kind.DECLINED, self.serial, self.chunk, waited=waited)
        if request.checksum != _checksum(encoded):
            answer = answer._replace(kind=Kind.MISMATCH)
        elif self._can_send(encoded) and self._may_mix(request.sender):
            (signals, mean_squares), gains = signals_of(self.pairing, encoded), b""
            is_mutual = self.sender.is_stale == request.sender.is_stale
            if is_mutual and self.gains and self.gains.generation == request.sender.generation:
                gains = self.gains.choose(request.gains, self.weight * np.sqrt(mean_squares))
            answer = answer._replace(kind=Kind.ANSWER, weight=self.weight, gains=gains, signals=signals.tobytes())
            answer = answer._replace(squared_distance=mean_squares @ self.pairing.lengths)
            answer = answer._replace(payload=encoded.payload.tobytes())
        self._settle(answer, request.sender)
        return self._counted(answer._replace(sender=self.sender))

    def take_answer(self, answer: Message, now: float) -> None:
        self.is_out_of_range = self._divergence.judge(self.sender, answer.sender)
        if self.gains:
            self.gains.accept(answer.gains)
        if answer.kind != Kind.DECLINED:  # The window opens during a repair too, which would otherwise take hours.
            self.seconds = max(0.0, now - self._started_at - answer.waited)
        self._settle(answer, answer.sender)

    def finish(self) -> None:
        """End the worker's part, whatever has come of the exchange."""
        if self.is_agreed and self._device.is_host:
            self.correction = mix([self.pairing], self._device)
        self.pairing.decoded, self.is_done = None, True

    def _settle(self, answer: Message, peer: Sender) -> None:
        """If only one of the two ranks is stale, only that one moves."""
        self.is_agreed, self.is_mismatched = answer.kind == Kind.ANSWER, answer.kind == Kind.MISMATCH
        if self.is_mismatched and self.pairing.reference:
            self.pairing.reference.reset(self.chunk)
        if self.is_agreed:
            self.squared_distance = float(answer.squared_distance)
            self.is_catching_up = self.sender.is_stale and not peer.is_stale
            self.weight = 0.0 if peer.is_stale and not self.sender.is_stale else answer.weight
            weight, signals = -self.weight if self.is_answer else self.weight, np.frombuffer(answer.signals, np.uint8)
            self.pairing.answer, self.pairing.weights = answer.payload, weight * (signals / 255)

    def _can_send(self, encoded: Encoded) -> bool:
        largest = max(float(encoded.highest.max()), -float(encoded.lowest.min()))
        self.is_out_of_range = not largest <= self.pairing.encoding.limit
        if not self.is_out_of_range:
            self.sender = self._divergence.check(self.sender, largest, self.chunk.length)
        return not self.is_out_of_range

    def _may_mix(self, peer: Sender) -> bool:
        self.is_out_of_range = self._divergence.judge(self.sender, peer)
        return not (is_outsized(self.sender, peer) or is_outsized(peer, self.sender))

    def _counted(self, message: Message) -> Message:
        self.bytes_sent = len(message.header()) + len(message.payload)
        return message._replace(bits=self.bits)


def _checksum(encoded: Encoded) -> int:
    """Return 64 bits that show whether the two ends hold the same reference."""
    return int(encoded.checksums.sum()) % 2**64
