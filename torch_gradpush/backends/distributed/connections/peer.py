"""One connected peer, and the two threads that swap statuses with it whatever the training thread is doing."""

import contextlib
import json
import math
import threading
import time
from collections.abc import Callable
from typing import Any

import torch

from .pair import Pair
from .waiter import FOREVER, start_thread

Status = dict[str, Any]
"""What a rank tells its peers about itself. Only the newest counts, so one may be skipped."""

_FRAME = 512
"""gloo needs a message's size in advance, so a status goes in frames of this size. Padding marks the last one."""
_TAG = 2**31 - 2
_FRAME_COST = 2 * _FRAME
"""More than a frame takes on the socket, with gloo's own headers and notices."""


class Peer:
    """What is known of a connected rank.

    ``describe`` gives the status to send it, and ``on_news`` is called when its own arrives or the connection ends.
    """

    def __init__(
        self, name: int, pair: Pair, describe: Callable[["Peer"], Status], on_news: Callable[["Peer"], None]
    ) -> None:
        self.name, self.pair = name, pair
        self.status: Status = {}
        self.heard_at = time.monotonic()
        """When a status last came, or other bytes crossed: those can hold up the statuses for any length of time."""
        self.moved_at = -math.inf
        """Bytes other than statuses have crossed since this time."""
        self.closed_at: float | None = None
        self.first_epoch = 0.0
        """The first epoch whose messages may use this connection."""
        self._frames = 0
        self._counted = (0, 0)  # bytes and frames
        self._counted_at = self.heard_at
        self._describe, self._on_news = describe, on_news
        self._wake = threading.Event()
        self._wanted = self._sent = 0
        self.threads: list[threading.Thread] = []

    def start(self) -> None:
        self.threads = [start_thread(self._read), start_thread(self._write)]

    def tell(self) -> None:
        """Send the present status soon."""
        self._wanted += 1
        self._wake.set()

    @property
    def told(self) -> bool:
        """Whether the status has left since the last ``tell``, or never can."""
        return self._sent == self._wanted or self.closed_at is not None

    def note_traffic(self) -> bool:
        """Whether bytes other than statuses have crossed since the last call. A trickle adds up over several."""
        total, frames = self.pair.socket.traffic() if self.pair.socket else 0, self._frames
        new_bytes, new_frames = total - self._counted[0], frames - self._counted[1]
        moving = new_bytes > _FRAME_COST * (new_frames + 2)  # one may be under way in each direction
        if moving or new_frames:
            self._counted = total, frames
        now = time.monotonic()
        if moving:
            self.heard_at, self.moved_at = now, self._counted_at
        self._counted_at = now
        return moving

    def _transfer(self, verb: str, frame: torch.Tensor) -> bool:
        work = self.pair.post(verb, frame, _TAG)
        with contextlib.suppress(RuntimeError):
            if work is not None and work.wait(FOREVER):
                self._frames += 1
                return True
        return False

    def _read(self) -> None:
        frame, text = torch.zeros(_FRAME, dtype=torch.uint8, device="cpu"), b""
        while self._transfer("recv", frame):
            text += frame.numpy().tobytes()
            if text.endswith(b"\n"):
                self.status, self.heard_at, text = json.loads(text), time.monotonic(), b""
                self._on_news(self)
        self.closed_at = time.monotonic()
        self._wake.set()
        self._on_news(self)

    def _write(self) -> None:
        while self._wake.wait() and self.closed_at is None:
            self._wake.clear()
            if self.closed_at is not None:  # its wake-up call was just cleared
                return
            version, text = self._wanted, json.dumps(self._describe(self), separators=(",", ":")).encode()
            data = torch.frombuffer(bytearray(text + b"\n" * (_FRAME - len(text) % _FRAME)), dtype=torch.uint8)
            if not all(self._transfer("send", frame) for frame in data.split(_FRAME)):
                return
            self._sent = version
