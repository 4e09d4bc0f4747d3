"""Messages of any length that cross a connection in half a round trip.

gloo sends only once it has heard that the matching receive is posted, and it needs an upper bound on the size. So a
channel keeps several receives of one size posted at all times, and cuts longer messages into frames.
"""

import contextlib
import struct
import threading
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch

from .pair import Pair
from .waiter import FOREVER

_HEADER = struct.Struct("<I?Q")
"""A frame's length, whether it ends a message, and how many messages its sender has received."""


class Delivery(NamedTuple):
    """The gloo operations that send one message. gloo drops a frame whose operation is freed before it has left."""

    works: list[Any]

    def wait(self, timeout: object = FOREVER) -> bool:
        """Block until the message has left. Return False if the connection broke first."""
        return all(map(_succeeds, self.works))


class Channel:
    """An ordered stream of messages in each direction, on one ``tag`` of a connection."""

    def __init__(self, pair: Pair, tag: int, frame_bytes: int, depth: int) -> None:
        self._pair, self._tag, self._frame_bytes, self._depth = pair, tag, frame_bytes, depth
        self._sending = threading.RLock()
        self._sent = self._received = self._confirmed = 0
        self._unconfirmed: deque[tuple[int, Delivery]] = deque()

    def send(self, *parts: Any) -> Delivery:
        """Start sending the concatenation of the bytes-like ``parts``. The caller must wait for the result."""
        data, works = memoryview(b"".join(parts)), []
        with self._sending:
            self._sent += 1
            for start in range(0, len(data) or 1, self._frame_bytes):
                body = data[start : start + self._frame_bytes]
                frame = bytearray(_HEADER.pack(len(body), start + len(body) == len(data), self._received))
                frame += body
                works.append(self._pair.post("send", torch.frombuffer(frame, dtype=torch.uint8), self._tag))
        return Delivery(works)

    def post(self, *parts: Any) -> None:
        """Send without waiting. The message is kept until a later one from the peer shows that it has arrived."""
        with self._sending:
            delivery = self.send(*parts)
            self._unconfirmed.append((self._sent, delivery))
            while self._unconfirmed and self._unconfirmed[0][0] <= self._confirmed:
                self._unconfirmed.popleft()

    def messages(self) -> Iterator[bytes]:
        """Yield the peer's messages until the connection closes. Only one thread may call this."""
        size = _HEADER.size + self._frame_bytes
        frames = [torch.empty(size, dtype=torch.uint8, device="cpu") for _ in range(self._depth)]
        posted = deque((frame, self._pair.post("recv", frame, self._tag)) for frame in frames)
        bodies = []
        while _succeeds(posted[0][1]):
            frame, _ = posted.popleft()
            data = frame.numpy().data
            length, is_last, self._confirmed = _HEADER.unpack_from(data)
            self._pair.note_bytes(length)
            bodies.append(bytes(data[_HEADER.size : _HEADER.size + length]))
            posted.append((frame, self._pair.post("recv", frame, self._tag)))
            if is_last:
                self._received += 1
                yield b"".join(bodies)
                bodies.clear()


def _succeeds(work: Any) -> bool:
    with contextlib.suppress(RuntimeError):
        return work is not None and work.wait(FOREVER)
    return False
