"""One connection between two sites, from their greeting until it closes."""

import asyncio
import contextlib
import itertools
import logging
import struct
from collections.abc import Awaitable, Callable
from typing import Any

from websockets.asyncio.connection import Connection as WebSocket

from ..pairwise.protocol.gossip import KEEP_SECONDS
from .frames import Frame, Hello, Row, decode, encode

LOG = logging.getLogger("torch_gradpush")
_ABOUT_A_PIECE = struct.Struct("<QQQ")
"""The copy's name and the piece's index. Then a request has the reference's checksum, and an answer the job's step."""
_MOST_WANTED = 4096


class Session:
    """A ``Connection`` over a WebSocket. Any thread may call the methods that are not coroutines."""

    def __init__(self, socket: WebSocket, own: Hello, theirs: Hello, address: str, has_dialled: bool) -> None:
        self.socket, self.own, self.theirs = socket, own, theirs
        self.node_id, self.address, self.has_dialled = theirs.site_id, address, has_dialled
        self.is_closed = self.is_peer_ready = False
        self._have_references: set[bool] = set()
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.PriorityQueue[tuple[bool, int, bytes]] = asyncio.PriorityQueue()
        self._serials = itertools.count()
        self._asked: dict[tuple[int, int], memoryview | None] = {}
        self._wanted: dict[tuple[int, int], int] = {}
        self._is_wanting = asyncio.Event()
        self.step_of_last_piece = 0
        self._known_versions: dict[int, int] = {}
        """The rows that the other site has sent or been sent."""
        self.heard_at = self._told_at = self._rate_measured_at = self._loop.time()
        self._bytes_since_measured = 0
        self.mbit_per_second = 0.0

    def send(self, message: bytes) -> None:
        """Pieces wait for all else, as many of them are queued at once."""
        self._soon(self._outbox.put_nowait, (message[:1] == bytes([Frame.PIECE]), next(self._serials), message))

    def post(self, *parts: Any) -> None:
        self.send(b"".join([bytes([Frame.EXCHANGE]), *parts]))

    def abort(self, problem: str | None = None) -> None:
        if problem and not self.is_closed:
            LOG.warning("the connection to site %s has been closed: %s", self.theirs.name, problem)
        self.is_closed = True
        self._soon(self.socket.transport.abort)

    def is_gone(self, now: float) -> bool:
        """Return whether this closed so long ago that what it has carried is no longer kept for the next."""
        return self.is_closed and now > self.heard_at + KEEP_SECONDS

    def say_ready(self, has_reference: bool) -> None:
        self._have_references.add(has_reference)
        self.send(encode(Frame.READY, has_reference))

    def take_disagreement(self) -> bool:
        """Once both ends are ready, return, once, whether only one has started from a reference."""
        answers, self._have_references = self._have_references, set()
        return len(answers) > 1

    def ask(self, name: int, index: int, checksum: int) -> None:
        self._asked[name, index] = None
        self.send(bytes([Frame.WANT]) + _ABOUT_A_PIECE.pack(name, index, checksum))

    def has_asked(self, name: int, index: int) -> bool:
        return (name, index) in self._asked

    def has_received(self, name: int, index: int) -> bool:
        return self._asked.get((name, index)) is not None

    def take(self, name: int, index: int) -> memoryview:
        return self._asked.pop((name, index)) or memoryview(b"")

    def wanted(self, name: int) -> dict[int, int]:
        """Return the pieces of that copy that the other site is waiting for, each with its reference's checksum."""
        return {index: checksum for (other, index), checksum in self._wanted.copy().items() if other == name}

    def send_piece(self, name: int, index: int, parts: list[bytes | memoryview], step: int = 0) -> None:
        del self._wanted[name, index]
        self.send(b"".join([bytes([Frame.PIECE]), _ABOUT_A_PIECE.pack(name, index, step), *parts]))

    def _soon(self, function: Callable[..., object], *arguments: Any) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(function, *arguments)

    # The methods below run on the network's thread.

    def tell(self, rows: dict[int, Row], heartbeat_seconds: float, now: float) -> None:
        """Send the rows that the other site lacks. With none to send, an empty message shows that this one lives."""
        news = [
            row for key, row in rows.items() if key != self.node_id and self._known_versions.get(key, 0) < row.version
        ]
        if news or now > self._told_at + heartbeat_seconds:
            self.send(encode(Frame.ROWS, news))
            known = self._known_versions
            self._known_versions = {key: max(row.version, known.get(key, 0)) for key, row in rows.items()}
            self._told_at = now
        if now > self._rate_measured_at + 1:
            self.mbit_per_second = 8e-6 * self._bytes_since_measured / (now - self._rate_measured_at)
            self._bytes_since_measured, self._rate_measured_at = 0, now

    async def run(
        self,
        on_rows: Callable[[list[Row]], None],
        on_exchange: Callable[["Session", memoryview], None],
        upload: Callable[["Session"], Awaitable[None]],
    ) -> None:
        """Handle the other site's messages until the connection closes."""
        tasks = asyncio.create_task(self._write()), asyncio.create_task(self._upload(upload))
        try:
            async for message in self.socket:
                self.heard_at = self._loop.time()
                self._bytes_since_measured += len(message)
                frame, body = split_frame(message)
                if frame == Frame.ROWS:
                    on_rows(rows := decode(body, list[Row]))
                    self._known_versions |= {row.site_id: row.version for row in rows}
                elif frame == Frame.EXCHANGE:
                    on_exchange(self, body)
                else:
                    self._take(frame, body)
        except ValueError as error:
            self.abort(str(error))
        finally:
            self.is_closed = True
            for task in tasks:
                task.cancel()
            self._outbox = asyncio.PriorityQueue()  # Unsent pieces would take memory for as long as this object lives.

    def _take(self, frame: Frame, body: memoryview) -> None:
        if frame == Frame.READY:
            self._have_references.add(decode(body, bool))
            self.is_peer_ready = True
            return
        name, index, number = _ABOUT_A_PIECE.unpack_from(body) if len(body) >= _ABOUT_A_PIECE.size else (0, 0, 0)
        if frame == Frame.WANT and name and len(self._wanted) < _MOST_WANTED:
            self._wanted[name, index] = number
            self._is_wanting.set()
        elif frame == Frame.PIECE and (name, index) in self._asked and number < 2**53:
            self.step_of_last_piece, self._asked[name, index] = number, body[_ABOUT_A_PIECE.size :]
        else:
            raise ValueError(f"a message of type {frame.name} was not expected")

    async def _write(self) -> None:
        with contextlib.suppress(Exception):  # The reader notices a broken connection too.
            while True:
                await self.socket.send((await self._outbox.get())[-1])

    async def say_goodbye(self, rows: list[Row]) -> None:
        with contextlib.suppress(Exception):
            await self.socket.send(encode(Frame.ROWS, rows))
        await self.socket.close()

    async def _upload(self, upload: Callable[["Session"], Awaitable[None]]) -> None:
        try:
            while await self._is_wanting.wait():
                self._is_wanting.clear()
                await upload(self)
        except Exception as error:
            self.abort(f"a copy of the model could not be sent ({error})")


def split_frame(message: bytes | str) -> tuple[Frame, memoryview]:
    if not isinstance(message, bytes) or not message:
        raise ValueError("a message is empty, or text")
    return Frame(message[0]), memoryview(message)[1:]
