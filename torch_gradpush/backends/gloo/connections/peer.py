"""One connected peer, and the threads that talk to it whatever the training thread is doing."""

import math
import struct
import threading
import time
from collections.abc import Callable
from typing import Any

import torch

from .channel import Channel, Delivery
from .mailbox import Mailbox, Tag, bytes_of
from .pair import Pair
from .status import Status, decode_status
from .waiter import start_thread

_FRAME = 512
"""The size of a frame on the status channel.

That channel's reader is what notices a closed connection. Its frames are small because gloo never wakes a reader whose
frame was cut off halfway.
"""
_FRAME_COST = 2 * _FRAME
"""An upper bound on the bytes that a status frame takes on the socket, with gloo's own headers."""
_ADDRESS = struct.Struct("<ii")
"""The start of a message on the data channel: a collective's tag, or ``_EXCHANGE``."""
_EXCHANGE = Tag(-1, 0)


class Peer:
    """This rank's view of a connected rank.

    ``describe`` returns the status to send to the peer. ``on_news`` is called when the peer's status arrives or the
    connection ends. ``on_exchange`` is called with each message that the peer has given to ``post``.
    ``replaced`` is the broken connection to the same rank that this one repairs.
    """

    def __init__(
        self,
        node_id: int,
        pair: Pair,
        describe: Callable[["Peer"], Status],
        on_news: Callable[["Peer"], None],
        on_exchange: Callable[["Peer", memoryview], None],
        replaced: "Peer | None",
    ) -> None:
        self.node_id, self.pair = node_id, pair
        self.status: Status = replaced.status if replaced else Status()
        self.heard_at = time.monotonic()
        """The last time that a status came or other bytes crossed. A long message can hold up the statuses behind it.
        """
        self.moved_at = -math.inf
        """The start of the last interval in which bytes other than statuses crossed."""
        self.closed_at: float | None = None
        self.first_generation = math.inf if replaced else 0.0
        """The first generation whose messages may use this connection."""
        self.mailbox = Mailbox()
        self._statuses = Channel(pair, 2**31 - 2, _FRAME, depth=8)
        self._data = Channel(pair, 2**31 - 4, 1 << 18, depth=32)
        self._frames = 0
        self._counted_bytes = self._counted_frames = 0
        self._counted_at = self.heard_at
        self._describe, self._on_news, self._on_exchange = describe, on_news, on_exchange
        self._wake = threading.Event()
        self._wanted = self._sent = 0
        self.threads: list[threading.Thread] = []

    def start(self) -> None:
        self.threads = [start_thread(self._read_statuses), start_thread(self._write_statuses), start_thread(self._read)]

    @property
    def is_closed(self) -> bool:
        return self.closed_at is not None

    def use_from(self, generation: int) -> None:
        self.first_generation = generation

    def send(self, tensor: torch.Tensor, tag: Tag) -> Delivery:
        """Send a tensor to the peer's mailbox."""
        return self._data.send(_ADDRESS.pack(*tag), bytes_of(tensor))

    def post(self, *parts: Any) -> None:
        """Send a message of a pairwise exchange, without waiting."""
        self._data.post(_ADDRESS.pack(*_EXCHANGE), *parts)

    def abort(self, problem: str) -> None:
        self.pair.close()

    def tell(self) -> None:
        """Send the present status soon."""
        self._wanted += 1
        self._wake.set()

    @property
    def told(self) -> bool:
        """Whether the status has been sent since the last ``tell``, or the connection has closed."""
        return self._sent == self._wanted or self.closed_at is not None

    def note_traffic(self) -> bool:
        """Return whether bytes other than statuses have crossed since the last call.

        A trickle adds up over several calls.
        """
        total, frames = self.pair.traffic(), self._frames
        new_bytes, new_frames = total - self._counted_bytes, frames - self._counted_frames
        # The margin allows for one status under way in each direction.
        moving = new_bytes > _FRAME_COST * (new_frames + 2)
        if moving or new_frames:
            self._counted_bytes, self._counted_frames = total, frames
        now = time.monotonic()
        if moving:
            self.heard_at, self.moved_at = now, self._counted_at
        self._counted_at = now
        return moving

    def _read(self) -> None:
        for message in self._data.messages():
            tag, data = Tag(*_ADDRESS.unpack_from(message)), memoryview(message)[_ADDRESS.size :]
            if tag == _EXCHANGE:
                self._on_exchange(self, data)
            else:
                self.mailbox.put(tag, data)
        self.mailbox.close()

    def _read_statuses(self) -> None:
        for text in self._statuses.messages():
            self._frames += math.ceil(len(text) / _FRAME)
            questions, self.status, self.heard_at = self.status.questions, decode_status(text), time.monotonic()
            if self.status.questions != questions:
                self.tell()
            self._on_news(self)
        self.closed_at = time.monotonic()
        self._wake.set()
        self._on_news(self)

    def _write_statuses(self) -> None:
        while self._wake.wait() and self.closed_at is None:
            self._wake.clear()
            if self.closed_at is not None:  # The connection may have closed just before the event was cleared.
                return
            version, text = self._wanted, self._describe(self).encode()
            if not self._statuses.send(text).wait():
                return
            self._frames += math.ceil(len(text) / _FRAME)
            self._sent = version


class TrafficCounter:
    """Tells every rank whether bytes are moving anywhere in the job. While they are, no rank counts as late.

    A rank raises ``count`` whenever it sees bytes move, and takes the largest count that it hears in a status. So the
    news also reaches ranks that only wait, and no two hosts' clocks are compared.
    """

    def __init__(self) -> None:
        self.count = 0
        self.at = time.monotonic()
        """The time at which the count last rose."""

    def note_seen(self) -> None:
        self.note_heard(self.count + 1)

    def note_heard(self, count: int) -> None:
        if count > self.count:
            self.count, self.at = count, time.monotonic()
