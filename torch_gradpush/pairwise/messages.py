"""What two neighbours send each other. A change here needs a new ``backends.PROTOCOL``."""

import struct
from enum import IntEnum
from typing import NamedTuple

from .layout import Chunk

_HEADER = struct.Struct("<BqqqdhqfHIdfI")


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
    """The answer of a rank that cannot take part in this exchange."""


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
    gains: bytes | memoryview = b""
    """With tracking, what ``Gains`` offers in a request or has chosen in an answer."""
    payload: bytes | memoryview = b""

    def header(self) -> bytes:
        """Return all but the payload."""
        fields = (self.kind, self.serial, *self.chunk, self.weight, self.checksum, *self.sender, self.waited)
        return _HEADER.pack(*fields, len(self.gains)) + self.gains


def parse(data: memoryview) -> Message:
    kind, serial, start, stop, weight, checksum, *sender, waited, length = _HEADER.unpack_from(data)
    chunk, rest = Chunk(start, stop), data[_HEADER.size :]
    return Message(kind, serial, chunk, weight, checksum, Sender(*sender), waited, rest[:length], rest[length:])
