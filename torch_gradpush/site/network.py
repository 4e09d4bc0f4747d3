"""A site's connections: listening, dialling, greeting and spreading the table. One event loop runs all of it."""

import asyncio
import contextlib
import math
from collections.abc import Coroutine
from typing import Any, Protocol

from websockets.asyncio.connection import Connection as WebSocket
from websockets.asyncio.server import ServerConnection

from ..backends import PROTOCOL
from ..errors import first_difference
from ..pairwise.driver.progress import RENEW_SECONDS, ROWS_A_SECOND
from ..pairwise.runtime import Runtime
from .endpoints import Endpoint, explain, join_address, split_address
from .frames import Frame, Hello, Row, decode, encode, protocol_of
from .session import LOG, Session, split_frame
from .table import Table

_WANTED_NEIGHBOURS = 3
_MOST_ADDRESSES = 64
_FIRST_PAUSE = 0.05


class Owner(Protocol):
    """What the network asks of its site. It calls these methods on its own thread."""

    def hello(self, port: int, neighbours: int) -> Hello: ...
    def row(self) -> Row: ...
    async def upload(self, session: Session) -> None: ...
    def on_exchange(self, session: Session, data: memoryview) -> None: ...


class Network:
    """Keeps ``sessions`` with the ``peers``, with sites that dial this one, and with a few that it hears of.

    A session ends once the other site has been silent for ``silence`` seconds. The event loop's clock must be the
    ``runtime``'s.
    """

    def __init__(
        self, owner: Owner, endpoint: Endpoint, peers: list[str], runtime: Runtime, silence: float, patience: float
    ) -> None:
        self._owner, self._endpoint, self._silence = owner, endpoint, silence
        self._now, self._random = runtime.now, runtime.random
        self.sessions: dict[int, Session] = {}
        """This dict is replaced and never changed in place, so any thread may read it."""
        self.table = Table(patience)
        self.problems: dict[str, Exception | None] = dict.fromkeys(peers)
        """Why the last attempt to reach each of the peers failed. This site's own address leaves this dict."""
        self._ids_by_address: dict[str, int] = {}
        self._retries: dict[str, tuple[float, float]] = {}
        """For each address, when it may be dialled again and the pause before that."""
        self._dialling: set[str] = set()
        self._tasks: set[asyncio.Task[Any]] = set()
        self._has_news = asyncio.Event()
        self._last_row: Row | None = None

    def start(self) -> None:
        self._endpoint.start(self._main)

    def announce(self) -> None:
        """Spread this site's row soon."""
        self._endpoint.call_soon(self._has_news.set)

    def close(self) -> None:
        """Tell the others that this site has left, with its row as it is now."""
        self._last_row = self._owner.row()._replace(links=[])
        self.announce()
        self._endpoint.wait_closed()

    async def _main(self) -> None:
        async with self._endpoint.listening(self._accept):
            own = await self._spread_rows()
        last_rows = [*(self.table.to_spread | {own.site_id: own}).values()]
        if goodbyes := [self._start(session.say_goodbye(last_rows)) for session in self.sessions.values()]:
            await asyncio.wait(goodbyes, timeout=2)
        for session in self.sessions.values():
            session.socket.transport.abort()

    def _start(self, coroutine: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(coroutine))
        task.add_done_callback(self._tasks.discard)
        return task

    async def _spread_rows(self) -> Row:
        """Go on until the site closes, and return its last row."""
        own, renewed_at, heartbeat = self._owner.row(), -math.inf, min(RENEW_SECONDS, self._silence / 4)
        while not self._last_row:
            now, row = self._now(), self._owner.row()
            is_old = now > renewed_at + max(RENEW_SECONDS, len(self.table.living) / ROWS_A_SECOND)
            if is_old or row.essentials != own.essentials:
                own, renewed_at = row._replace(version=own.version + 1), now
            self.table.update(own, now)
            for session in self.sessions.values():
                if now > session.heard_at + self._silence:
                    session.abort(f"it has been silent for {self._silence:g} s")
                session.tell(self.table.to_spread, heartbeat, now)
            self._dial_where_needed(own.site_id, now)
            await asyncio.sleep(0.01 + 0.002 * len(self.table.living))  # News that comes meanwhile goes out together.
            alarm = self._wake_after(heartbeat / 2)
            await self._has_news.wait()
            alarm.cancel()
            self._has_news.clear()
        return self._last_row._replace(version=own.version + 1)

    def _wake_after(self, seconds: float) -> asyncio.TimerHandle:
        return asyncio.get_running_loop().call_later(seconds, self._has_news.set)

    def _take_rows(self, rows: list[Row]) -> None:
        self.table.take(rows, self._now())
        if rows:
            self._has_news.set()

    # Dialling

    def _dial_where_needed(self, own_id: int, now: float) -> None:
        """Dial the peers, and one site that this one has heard of if this has few neighbours or has lost that one."""
        living = self.table.living
        heard = {link.address: link.site_id for row in living.values() for link in row.links if link.address}
        for address, site_id in heard.items():
            if self._ids_by_address.pop(address, None) != site_id and address not in self.problems:
                self._retries.pop(address, None)
            self._ids_by_address[address] = site_id
        known = self._ids_by_address = dict([*self._ids_by_address.items()][-_MOST_ADDRESSES:])
        self._retries = {key: retry for key, retry in self._retries.items() if key in known or key in self.problems}
        due = [
            address
            for address in self.problems | known
            if known.get(address) not in (own_id, *self.sessions) and self._retries.get(address, (now, 0))[0] <= now
        ]
        is_short = len(self.sessions) + len(self._dialling - self.problems.keys()) < _WANTED_NEIGHBOURS
        others = [
            address
            for address in due
            if address not in self.problems and (is_short or (known[address] not in living and address not in heard))
        ]
        for address in [*filter(self.problems.__contains__, due), *self._random.sample(others, bool(others))]:
            pause = self._retries.get(address, (now, _FIRST_PAUSE))[1]
            self._retries[address] = math.inf, pause
            self._dialling.add(address)
            self._start(self._try(address, now, pause))

    async def _try(self, address: str, began: float, pause: float) -> None:
        problem = await self._dial(address)
        self._dialling.discard(address)
        if is_peer := address in self.problems:
            if isinstance(problem, ValueError) and str(problem) != str(self.problems[address]):
                LOG.warning("%s", problem)
            self.problems = self.problems | {address: problem}
        now = self._now()
        pause = _FIRST_PAUSE if not problem and now > began + 1 else min(1.0 if is_peer else 30.0, 2 * pause)
        self._retries[address] = now + pause, pause
        self._wake_after(pause)

    async def _dial(self, address: str) -> Exception | None:
        """Connect, and return once the connection has ended. Return the reason if there never was a session."""
        try:
            split_address(address, "an address")
            async with self._endpoint.dial(address) as socket:
                return await self._greet(socket, address)
        except Exception as error:
            return explain(error, address)

    # Greeting

    async def _accept(self, socket: ServerConnection) -> None:
        assert socket.request
        with contextlib.suppress(Exception):
            if socket.request.path == "/status":
                await socket.send(encode(Frame.HELLO, [PROTOCOL]))
                await socket.send(encode(Frame.ROWS, [*self.table.living.values()]))
            elif isinstance(refusal := await self._greet(socket, None), ValueError):
                LOG.warning("%s", refusal)

    async def _greet(self, socket: WebSocket, dialled: str | None) -> Exception | None:
        own = self._owner.hello(self._endpoint.port, len(self.sessions))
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
        if problem := _refusal(own, theirs):
            return problem
        address = dialled or (join_address(socket.remote_address[0], theirs.port) if theirs.port else "")
        await self._hold(Session(socket, own, theirs, address, has_dialled=bool(dialled)))
        return None

    async def _hold(self, session: Session) -> None:
        if old := self.sessions.get(session.node_id):
            # If two sites have dialled each other, both keep the connection that the one with the lower id made.
            is_preferred = session.has_dialled == (session.own.site_id < session.node_id)
            if old.has_dialled != session.has_dialled and not is_preferred and not old.is_closed:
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


def _refusal(own: Hello, theirs: Hello) -> Exception | None:
    """A ValueError means that trying again will not help."""
    if theirs.history.lineage in own.avoided or own.history.lineage in theirs.avoided:
        return ConnectionError(f"site {theirs.name} is in another run, and one of the two sites has ended that")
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
