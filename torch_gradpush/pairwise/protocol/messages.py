"""What two neighbours send each other. A change here needs a new ``backends.PROTOCOL``."""

import struct
from enum import IntEnum
from typing import NamedTuple

from ..layout import Chunk

_HEADER = struct.Struct("<BqqqdQfdBII")
_SENDER = struct.Struct("<qfHId?Iqqqdqffff?")
NOBODY, THE_SENDER = -1, -2


class Kind(IntEnum):
    """The types of message."""

    REQUEST = 0
    ANSWER = 1
    MISMATCH = 2
    """The answer to a request whose checksum differs. Both ranks reset that chunk's reference."""
    CLOSE = 3
    """The sender has entered a collective, and withdraws its requests that have not been answered yet."""
    CLOSED = 4
    """The answer to ``CLOSE``. It follows every answer that the closing rank will get."""
    DECLINED = 5
    """The answer of a rank that cannot take part in this exchange, as when only one of the two has loaded weights."""


class Sender(NamedTuple):
    """What every request and answer says about the rank that sent it."""

    job_step: int = 0
    """The highest step count that the rank has reached or heard of."""
    step_seconds: float = 0.0
    neighbours: int = 1
    generation: int = 0
    """With tracking, the generation of the rank's drift estimate."""
    slope: float = 0.0
    """Until tracking starts, the slope of the rank's loss towards the parameters of the rank that gets the message."""
    is_stale: bool = False
    loads: int = 0
    """How often the rank's weights have been replaced by a load."""
    loaded_at: int = 0
    """The count in the rank's own loop at its last load."""
    diverged: int = NOBODY
    """The node id of the first rank whose weights blew up, or ``THE_SENDER``."""
    own_step: int = 0
    largest: float = 0.0
    """The largest magnitude that the rank has read so far, or 0 if that does not include the message's chunk."""
    jumped_at: int = 0
    """If that chunk has jumped, the count in the rank's own loop at which it first saw one."""
    rate: float = 0.0
    seconds: float = 0.0
    """With ``rate``, the ``Flow`` of the rank's own requests on this link."""
    best_rate: float = 0.0
    best_seconds: float = 0.0
    """With ``best_rate``, the fastest ``Flow`` on any of the rank's links."""
    is_on_device: bool = False
    """Whether the rank's arithmetic is done on a GPU."""


class Message(NamedTuple):
    """One message of the protocol. A request or a ``CLOSE`` has a new ``serial``, and its answer repeats that."""

    kind: int
    serial: int
    chunk: Chunk = Chunk(0, 0)
    weight: float = 0.0
    """In a request, the most that the asking rank can take. In an answer, the weight that both ranks apply."""
    checksum: int = 0
    sender: Sender = Sender()
    waited: float = 0.0
    """The seconds for which the request waited for the answering rank's step."""
    squared_distance: float = 0.0
    """In an answer, between the two ranks' chunks."""
    gains: bytes | memoryview = b""
    """With tracking, what ``Gains`` offers in a request or has chosen in an answer."""
    signals: bytes | memoryview = b""
    """In an answer, for each tensor, the fraction of the weight that both ranks apply, in 255ths."""
    payload: bytes | memoryview = b""
    bits: int = 0
    """The bits an element in the payload, or 0 if it is not quantized. An answer has those of its request."""

    def header(self) -> bytes:
        """Return all but the payload."""
        fields = (self.kind, self.serial, *self.chunk, self.weight, self.checksum, self.waited, self.squared_distance)
        fixed = _HEADER.pack(*fields, self.bits, len(self.gains), len(self.signals)) + _SENDER.pack(*self.sender)
        return fixed + self.gains + self.signals


def parse(data: memoryview) -> Message:
    kind, serial, start, stop, weight, checksum, waited, distance, bits, gains, signals = _HEADER.unpack_from(data)
    sender, rest = Sender(*_SENDER.unpack_from(data, _HEADER.size)), data[_HEADER.size + _SENDER.size :]
    parts = rest[:gains], rest[gains : gains + signals], rest[gains + signals :]
    return Message(kind, serial, Chunk(start, stop), weight, checksum, sender, waited, distance, *parts, bits)
