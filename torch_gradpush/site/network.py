"""A site's connections: listening, dialling, greeting and spreading the table. One thread runs all of it."""

import asyncio
import contextlib
import math
import os
import random
import threading
import time
import weakref
from collections.abc import Coroutine
from typing import Any, Protocol

from websockets.asyncio.connection import Connection as WebSocket
from websockets.asyncio.server import ServerConnection, serve

from ..backends import PROTOCOL
from ..errors import first_difference
from .endpoints import SETTINGS, ListeningSocket, dial, explain, join_address, split_address
from .frames import Frame, Hello, Row, decode, encode, protocol_of
from .keys import Contexts
from .session import LOG, Session, Upload, split_frame
from .table import Table

_WANTED_NEIGHBOURS = 3
_MOST_ADDRESSES = 64
_ROWS_A_SECOND = 8
"""A link carries about this many routine rows a second, however many sites there are."""
_NETWORKS: "weakref.WeakSet[Network]" = weakref.WeakSet()


class Owner(Protocol):
    """What the network asks of its site. It calls these methods on its own thread."""

    def hello(self, port: int, neighbours: int) -> Hello: ...
    def row(self, sessions: list[Session]) -> Row: ...
    def upload(self, session: Session, what: str) -> Upload: ...
    def on_exchange(self, session: Session, data: memoryview) -> None: ...


class Network:
    """Keeps ``sessions`` with the ``peers``, with sites that dial this one, and with a few that it hears of.

    A session ends once the other site has been silent for ``silence`` seconds.
    """

    def __init__(self, owner: Owner, tls: Contexts, listen: str | None, peers: list[str], silence: float) -> None:
        self._owner, self._tls, self._silence = owner, tls, silence
        self._listener = ListeningSocket(*split_address(listen, "listen", needs_host=False)) if listen else None
        self._port = self._listener.getsockname()[1] if self._listener else 0
        self.sessions: dict[int, Session] = {}
        """This dict is replaced and never changed in place, so any thread may read it."""
        self.table = Table()
        self.problems: dict[str, Exception | None] = dict.fromkeys(peers)
        """Why the last attempt to reach each of the peers failed. This site's own address leaves this dict."""
        self.lost_at = -math.inf
        """When a connection last ended without a goodbye."""
        self._ids_by_address: dict[str, int] = {}
        self._retry_at: dict[str, tuple[float, float]] = {}
        self._dialling: set[str] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._loop = asyncio.SelectorEventLoop()  # The default loop on Windows would bypass ``ListeningSocket.accept``.
        self._has_news, self._is_closing = asyncio.Event(), False
        self._thread = threading.Thread(target=self._run, name="torch_gradpush", daemon=True)
        _NETWORKS.add(self)

    def start(self) -> None:
        self._thread.start()

    def announce(self) -> None:
        """Spread this site's row soon."""
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._has_news.set)

    def close(self) -> None:
        self._is_closing = True
        self.announce()
        self._thread.join(5)

    def descriptors(self) -> list[int]:
        sockets = [self._listener, *(item.socket.transport.get_extra_info("socket") for item in self.sessions.values())]
        return [item.fileno() for item in sockets if item and item.fileno() >= 0]

    def _run(self) -> None:
        with contextlib.closing(self._loop):
            self._loop.run_until_complete(self._main())

    async def _main(self) -> None:
        server = self._listener and await serve(
            self._accept, sock=self._listener, ssl=self._tls.server, server_header=None, **SETTINGS
        )
        for address in self.problems:
            self._start(self._keep_dialling(address))
        await self._spread_rows()
        if server:
            server.server.close()
        goodbyes = [self._start(session.socket.close()) for session in self.sessions.values()]
        if goodbyes:
            await asyncio.wait(goodbyes, timeout=2)
        for session in self.sessions.values():
            session.socket.transport.abort()
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    def _start(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _spread_rows(self) -> None:
        own, renewed_at, heartbeat = self._owner.row([]), -math.inf, min(1.0, self._silence / 4)
        while not self._is_closing:
            now, row = time.monotonic(), self._owner.row([*self.sessions.values()])
            if _essentials(row) != _essentials(own) or now > renewed_at + max(
                1, len(self.table.living) / _ROWS_A_SECOND
            ):
                own, renewed_at = row._replace(version=own.version + 1), now
            self.table.update(own)
            for session in self.sessions.values():
                if now > session.heard_at + self._silence:
                    session.abort(f"it has been silent for {self._silence:g} s")
                session.tell(self.table.living, heartbeat)
            self._discover(own.site_id)
            await asyncio.sleep(0.01 + 0.002 * len(self.table.living))  # News that comes meanwhile goes out together.
            with contextlib.suppress(asyncio.TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), heartbeat / 2)
            self._has_news.clear()

    def _take_rows(self, rows: list[Row]) -> None:
        self.table.take(rows)
        if rows:
            self._has_news.set()

    # Dialling

    async def _keep_dialling(self, address: str) -> None:
        pause = 0.05
        while address in self.problems:
            if self._ids_by_address.get(address) not in self.sessions:
                began, problem = time.monotonic(), await self._dial(address)
                if address in self.problems:
                    if isinstance(problem, ValueError) and str(problem) != str(self.problems[address]):
                        LOG.warning("%s", problem)
                    self.problems = self.problems | {address: problem}
                pause = 0.05 if time.monotonic() > began + 1 else min(1.0, 1.5 * pause)
            await asyncio.sleep(pause)

    def _discover(self, own_id: int) -> None:
        """Dial a listening site that this one has heard of, if this has few neighbours or has lost that one."""
        living, now = self.table.living, time.monotonic()
        heard = {link.address: link.site_id for row in living.values() for link in row.links if link.address}
        for address, site_id in heard.items():
            if self._ids_by_address.pop(address, None) != site_id:
                self._retry_at.pop(address, None)
            self._ids_by_address[address] = site_id
        self._ids_by_address = dict([*self._ids_by_address.items()][-_MOST_ADDRESSES:])
        self._retry_at = {address: item for address, item in self._retry_at.items() if address in self._ids_by_address}
        is_short = len(self.sessions) + len(self._dialling) < _WANTED_NEIGHBOURS
        candidates = [
            address
            for address, site_id in self._ids_by_address.items()
            if (is_short or (site_id not in living and address not in heard))
            and site_id != own_id
            and site_id not in self.sessions
            if address not in self.problems and self._retry_at.get(address, (0, 0))[0] < now
        ]
        if candidates:
            self._start(self._try(random.SystemRandom().choice(candidates)))  # The user's random state stays as it is.

    async def _try(self, address: str) -> None:
        pause = min(30.0, 2 * self._retry_at.get(address, (0, 0.1))[1])
        self._retry_at[address] = math.inf, pause
        self._dialling.add(address)
        pause = pause if await self._dial(address) else 0.1
        self._dialling.discard(address)
        self._retry_at[address] = time.monotonic() + pause, pause

    async def _dial(self, address: str) -> Exception | None:
        """Connect, and return once the connection has ended. Return the reason if there never was a session."""
        try:
            split_address(address, "an address")
            async with dial(address, self._tls.client) as socket:
                return await self._greet(socket, address)
        except Exception as error:
            return explain(error, address)

    # Greeting

    async def _accept(self, socket: ServerConnection) -> None:
        assert self._listener and socket.request
        self._listener.note_trusted(socket.remote_address)
        with contextlib.suppress(Exception):
            if socket.request.path == "/status":
                await socket.send(encode(Frame.HELLO, [PROTOCOL]))
                await socket.send(encode(Frame.ROWS, [*self.table.living.values()]))
            elif isinstance(refusal := await self._greet(socket, None), ValueError):
                LOG.warning("%s", refusal)

    async def _greet(self, socket: WebSocket, dialled: str | None) -> Exception | None:
        own = self._owner.hello(self._port, len(self.sessions))
        await socket.send(encode(Frame.HELLO, own))
        frame, body = split_frame(await asyncio.wait_for(socket.recv(), self._silence))
        where = dialled or join_address(*socket.remote_address[:2]).rpartition(":")[0]
        if refusal := protocol_refusal(frame, body, where):
            return refusal
        theirs = decode(body, Hello)
        if dialled:
            self._ids_by_address[dialled] = theirs.site_id
            self._dialling.discard(dialled)
        if theirs.site_id == own.site_id:  # Every site may be given the same list of peers.
            self.problems = {address: problem for address, problem in self.problems.items() if address != dialled}
            return None
        if refusal := _refusal(own, theirs):
            return refusal
        address = dialled or (join_address(socket.remote_address[0], theirs.port) if theirs.port else "")
        await self._hold(Session(socket, own, theirs, address, has_dialled=bool(dialled)))
        return None

    async def _hold(self, session: Session) -> None:
        if old := self.sessions.get(session.node_id):
            # If two sites have dialled each other, both keep the connection that the one with the lower id made.
            is_preferred = session.has_dialled == (session.own.site_id < session.node_id)
            if old.has_dialled != session.has_dialled and not is_preferred and not old.closed_at:
                return
            old.abort()
        self.sessions = self.sessions | {session.node_id: session}
        self._has_news.set()
        try:
            with contextlib.suppress(Exception):
                await session.run(self._take_rows, self._owner.on_exchange, self._owner.upload)
        finally:
            if self.sessions.get(session.node_id) is session:
                self.sessions = {key: other for key, other in self.sessions.items() if other is not session}
                if session.socket.close_code != 1000:
                    self.lost_at = time.monotonic()
            self._has_news.set()


def protocol_refusal(frame: Frame, body: memoryview, where: str) -> ValueError | None:
    if frame != Frame.HELLO:
        raise ValueError("the first message is no greeting")
    if (version := protocol_of(body)) == PROTOCOL:
        return None
    return ValueError(
        f"the protocol version is {version} at {where} but {PROTOCOL} here. Install the same release of torch-gradpush "
        "on every machine"
    )


def _refusal(own: Hello, theirs: Hello) -> ValueError | None:
    if [*own.facts.items()] != [*theirs.facts.items()]:
        difference = first_difference(theirs.facts, f"site {theirs.name}", own.facts, f"this site, {own.name}")
        return ValueError(f"the sites cannot train together: {difference}. Use the same model and options on both")
    if own.is_full or theirs.is_full:
        return ValueError(
            f"site {own.name if own.is_full else theirs.name} has no room for another neighbour, as each takes a "
            "copy of the model in its memory. Let more sites listen, and name one of those in GRADPUSH_PEERS. "
            "wire_dtype=torch.bfloat16 halves the copies, and wire_bits=8 needs none"
        )
    return None


def _essentials(row: Row) -> object:
    """Return the part of a row that the other sites must hear of at once."""
    return (
        row.state,
        row.lineage,
        row.summed,
        row.result,
        row.is_paced,
        row.awaited,
        int(400 * row.fraction),
        [link.site_id for link in row.links],
    )


def _close_in_child() -> None:
    """Close the sockets in a forked child, such as a DataLoader worker, which would keep them open after a kill."""
    for descriptor in [descriptor for network in _NETWORKS for descriptor in network.descriptors()]:
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), descriptor, inheritable=False)
    _NETWORKS.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_close_in_child)
