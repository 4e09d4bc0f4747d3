"""One connection between two sites, from their greeting until it closes."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from websockets.asyncio.connection import Connection as WebSocket

from ..pairwise.protocol.reference import Reference
from .copies import Download, Shape
from .frames import End, Frame, Hello, Row, decode, encode

LOG = logging.getLogger("torch_gradpush")
Upload = Iterator[list[bytes] | Future[Any]]
"""Yields the messages that answer a ``WANT``, in batches, or a future to wait for. It runs on another thread."""


class Session:
    """A ``Connection`` over a WebSocket. Any thread may call the methods that are not coroutines."""

    def __init__(self, socket: WebSocket, own: Hello, theirs: Hello, address: str, has_dialled: bool) -> None:
        self.socket, self.own, self.theirs = socket, own, theirs
        self.node_id, self.address, self.has_dialled = theirs.site_id, address, has_dialled
        self.is_closed = self.is_peer_ready = False
        self.reference: Reference | None = None
        """Weights that both sites should hold, from which their link's reference starts."""
        self._have_references: set[bool] = set()
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[bytes] = asyncio.Queue()
        self._download: Download | None = None
        self._uploading: asyncio.Task[None] | None = None
        self._known_versions: dict[int, int] = {}
        """The rows that the other site has sent or been sent."""
        self.heard_at = self._told_at = self._rate_measured_at = self._loop.time()
        self._bytes_since_measured = 0
        self.mbit_per_second = 0.0

    def send(self, message: bytes) -> None:
        self._soon(self._outbox.put_nowait, message)

    def post(self, *parts: Any) -> None:
        self.send(b"".join([bytes([Frame.EXCHANGE]), *parts]))

    def abort(self, problem: str | None = None) -> None:
        if problem and not self.is_closed:
            LOG.warning("the connection to site %s has been closed: %s", self.theirs.name, problem)
        self.is_closed = True
        self._soon(self.socket.transport.abort)

    def fetch(self, what: str, shapes: list[Shape]) -> Download:
        """Ask for a copy of a model. The last one must be over."""
        self._download = download = Download(what, shapes)
        self.send(encode(Frame.WANT, what))
        if self.is_closed:
            download.finish(None)
        return download

    def keep_reference(self, reference: Reference | None) -> None:
        self.reference = reference

    def say_ready(self) -> None:
        """Say too whether this end starts from a ``reference``, which now belongs to the link."""
        self._have_references.add(has_reference := bool(self.reference))
        self.reference = None
        self.send(encode(Frame.READY, has_reference))

    def take_disagreement(self) -> bool:
        """Once both ends are ready, return, once, whether only one has started from a reference."""
        answers, self._have_references = self._have_references, set()
        return len(answers) > 1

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
        upload: Callable[["Session", str], Upload],
    ) -> None:
        """Handle the other site's messages until the connection closes."""
        writing = asyncio.create_task(self._write())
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
                elif frame == Frame.WANT and not self._uploading:
                    self._uploading = asyncio.create_task(self._upload(upload(self, decode(body, str))))
                else:
                    self._take(frame, body)
        except ValueError as error:
            self.abort(str(error))
        finally:
            self.is_closed = True
            for task in filter(None, (writing, self._uploading)):
                task.cancel()
            if self._download:
                self._download.finish(None)

    def _take(self, frame: Frame, body: memoryview) -> None:
        if frame == Frame.READY:
            self._have_references.add(decode(body, bool))
            self.is_peer_ready = True
        elif frame == Frame.PIECE and self._download:
            self._download.take_piece(body)
        elif frame == Frame.END and self._download:
            end, download, self._download = decode(body, End), self._download, None
            download.finish(end)
        else:
            raise ValueError(f"a message of type {frame.name} was not expected")

    async def _write(self) -> None:
        with contextlib.suppress(Exception):  # The reader notices a broken connection too.
            while True:
                await self.socket.send(await self._outbox.get())

    async def _upload(self, batches: Upload) -> None:
        try:
            while (batch := await asyncio.to_thread(next, batches, None)) is not None:
                if isinstance(batch, Future):
                    await asyncio.shield(asyncio.wrap_future(batch))
                    continue
                if batch[0][0] == Frame.END:  # The next request may come as soon as this has been sent.
                    self._uploading = None
                for message in batch:
                    await self.socket.send(message)
        except Exception as error:
            self.abort(f"a copy of the model could not be sent ({error})")


def split_frame(message: bytes | str) -> tuple[Frame, memoryview]:
    if not isinstance(message, bytes) or not message:
        raise ValueError("a message is empty, or text")
    return Frame(message[0]), memoryview(message)[1:]
