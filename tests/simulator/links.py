"""Hosts and their connections. They stand in for ``site.endpoints.Endpoint`` and its WebSockets."""

import asyncio
import contextlib
import hashlib
from collections import deque
from types import SimpleNamespace

PORT = 29400
_BUFFER = 1 << 16
"""A send waits while more bytes than this are on their way, as with a socket's buffer."""
_FRAMING = 100
_OPEN_TIMEOUT = 10


class Internet:
    """All hosts. ``taps`` are called with the two hosts' names and each message that arrives."""

    def __init__(self, loop):
        self.loop, self.listeners, self.sockets, self.taps = loop, {}, [], []
        self.trace = hashlib.sha256()
        """A hash of every message and the time of its arrival."""
        self._cut_off = set()

    def partition(self, names):
        """Cut these hosts off from the rest, which holds their messages back as TCP does. With none, heal."""
        self._cut_off = set(names)
        for socket in self.open_sockets():
            socket.release()

    def is_cut(self, one, other):
        return (one.name in self._cut_off) != (other.name in self._cut_off)

    def reset(self, name):
        """Break that host's connections at both ends at once. What is on its way is lost."""
        for socket in self.open_sockets():
            if name in (socket.host.name, socket.peer.host.name):
                socket.end(1006)

    def open_sockets(self):
        self.sockets = [socket for socket in self.sockets if not socket.close_code or socket.held]
        return self.sockets


class Host:
    """One process's place on the network, with ``up`` and ``down`` bit/s. All its connections share those queues."""

    def __init__(self, internet, process, name, listens, up, down, delay):
        self.name, self.port, self.up, self.down, self.delay = name, PORT * listens, up, down, delay
        self._internet, self._loop, self._process = internet, internet.loop, process
        self.up_free_at = self.down_free_at = 0.0
        self.main = None

    def start(self, main):
        self.main = self._process.start(main())

    def call_soon(self, function):
        self._loop.call_soon(function)

    def wait_closed(self):
        """Return at once. The script awaits ``main`` instead."""

    def vanish(self):
        """Do what the kernel does when a process ends."""
        self._stop_listening()
        for socket in self._internet.open_sockets():
            if socket.host is self:
                socket.abort()

    def _stop_listening(self):
        if self._internet.listeners.get(self.name, [None])[0] is self:
            del self._internet.listeners[self.name]

    @contextlib.asynccontextmanager
    async def listening(self, handle):
        if self.port:
            self._internet.listeners[self.name] = self, handle
        yield
        self._stop_listening()

    @contextlib.asynccontextmanager
    async def dial(self, address):
        internet, name = self._internet, address.removesuffix(f":{PORT}")
        for _ in range(_OPEN_TIMEOUT):
            host, handle = internet.listeners.get(name, (None, None))
            await asyncio.sleep(6 * (self.delay + (host.delay if host else 0)))  # TCP, TLS and HTTP each greet.
            if internet.listeners.get(name, [None])[0] is not host or not host:
                raise ConnectionRefusedError("refused")
            if not internet.is_cut(self, host) and host._process.backlog is None:
                break
            await asyncio.sleep(1)
        else:
            raise TimeoutError("timed out")
        own, theirs = Socket(internet, self), Socket(internet, host)
        own.peer, theirs.peer = theirs, own
        host._process.start(_serve(handle, theirs))
        try:
            yield own
        finally:
            own.say_goodbye()


async def _serve(handle, socket):
    await handle(socket)
    socket.say_goodbye()


class Socket:
    """One end of a connection. What travels is bytes, or the code with which the connection closes."""

    request = SimpleNamespace(path="/")

    def __init__(self, internet, host):
        self._internet, self._loop, self.host, self.transport = internet, internet.loop, host, self
        self.peer = self.close_code = None
        self.held, self._inbox, self._changed = deque(), deque(), asyncio.Event()
        self._on_the_way, self._last_arrival, self._is_closing = 0, 0.0, False
        internet.sockets.append(self)

    @property
    def remote_address(self):
        return self.peer.host.name, 0

    async def send(self, message):
        if self.close_code or self._is_closing:
            raise ConnectionError("closed")
        self._on_the_way += len(message)
        self._transmit(message)
        await self._until(lambda: self._on_the_way <= _BUFFER or self.close_code)

    async def recv(self):
        await self._until(lambda: self._inbox or self.close_code)
        if not self._inbox:
            raise ConnectionError("closed")
        return self._inbox.popleft()

    def __aiter__(self):
        return self

    async def __anext__(self):
        await self._until(lambda: self._inbox or self.close_code)
        if not self._inbox and self.close_code == 1000:
            raise StopAsyncIteration
        return await self.recv()

    async def close(self):
        self.say_goodbye()
        await self._until(lambda: self.close_code)

    def say_goodbye(self):
        if not (self.close_code or self._is_closing):
            self._is_closing = True
            self._transmit(1000)

    def abort(self):
        if not self.close_code:
            self.end(1006)
            self._transmit(1006)

    def end(self, code):
        self.close_code = self.close_code or code
        self._changed.set()

    async def _until(self, condition):
        while not condition():
            self._changed.clear()
            await self._changed.wait()

    def _transmit(self, item):
        self.held.append(item)
        self.release()

    def release(self):
        source, sink, now = self.host, self.peer.host, self._loop.time()
        while self.held and not self._internet.is_cut(source, sink):
            item = self.held.popleft()
            bits = 8 * (_FRAMING + (len(item) if isinstance(item, bytes) else 0))
            begins_at = max(now, source.up_free_at)
            source.up_free_at = begins_at + bits / source.up
            sink.down_free_at = max(now, sink.down_free_at) + bits / sink.down
            left_at = max(source.up_free_at, sink.down_free_at)
            self._last_arrival = max(self._last_arrival, left_at + source.delay + sink.delay)
            self._loop.call_outside(left_at, self._note_left, item)
            self._loop.call_outside(self._last_arrival, self.peer._arrive, item)

    def _note_left(self, item):
        if isinstance(item, bytes):
            self._on_the_way -= len(item)
            self._changed.set()

    def _arrive(self, item):
        if self.close_code:
            return
        if not isinstance(item, bytes):
            self.say_goodbye()
            self.end(item)
            return
        self._internet.trace.update(repr(self._loop.time()).encode() + item)
        for tap in self._internet.taps:
            tap(self.peer.host.name, self.host.name, item)
        self._inbox.append(item)
        self._changed.set()
