"""Addresses, and opening the WebSocket connections between them."""

import asyncio
import contextlib
import logging
import re
import socket
import ssl
import threading
from collections import OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from typing import Any

from websockets.asyncio.client import connect
from websockets.asyncio.connection import Connection as WebSocket
from websockets.asyncio.server import ServerConnection, serve

from ..backends.gloo.connections.sockets import hide_from_children
from .frames import LARGEST_MESSAGE
from .keys import Contexts

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):([0-9]{1,5})")
_MOST_STRANGERS = 64
# websockets would log every port scan as an error, and at its debug level the messages themselves.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)
# A ping would queue behind large messages, so any message counts as a sign of life instead.
_SETTINGS: dict[str, Any] = {
    "compression": None,
    "max_size": LARGEST_MESSAGE,
    "ping_interval": None,
    "close_timeout": 1,
    "logger": _SILENT,
}


def split_address(address: object, what: str, needs_host: bool = True) -> tuple[str, int]:
    """Return the host and port, or raise ValueError. ``what`` names the argument."""
    if match := isinstance(address, str) and _ADDRESS.fullmatch(address.strip()):
        host, port = match[1] or match[2], int(match[3])
        if 0 < port < 65536 and (host or not needs_host):
            return host, port
    forms = "HOST:PORT or [IPV6]:PORT" + ("" if needs_host else ", or :PORT for all interfaces")
    raise ValueError(f"{what} must be {forms}, got {address!r}")


def join_address(host: str, port: int) -> str:
    host = host.removeprefix("::ffff:")
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def dial(address: str, context: ssl.SSLContext, path: str = "/") -> connect:
    """Return the block in which a connection is open. It goes through the proxy in ``https_proxy``, if there is one."""
    return connect(f"wss://{address}{path}", ssl=context, user_agent_header=None, **_SETTINGS)


def explain(error: Exception, address: str) -> Exception:
    """Return the error to show for a failed attempt to connect. A ValueError means that retrying will not help."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return ValueError(f"the site at {address} has another key. Set the same GRADPUSH_KEY on every machine")
    return ConnectionError(f"{address} cannot be reached ({ascii(str(error) or type(error).__name__)[1:-1][:200]})")


class Endpoint:
    """A site's sockets, and the thread whose event loop serves them. It does nothing before ``start``."""

    def __init__(self, tls: Contexts, listen: str | None) -> None:
        self._tls, self._address = tls, split_address(listen, "listen", needs_host=False) if listen else None
        self.port = self._address[1] if self._address else 0
        self._loop: asyncio.AbstractEventLoop | None = None

    def clashes_with(self, other: "Endpoint") -> bool:
        return self._address is not None and self._address == other._address

    def start(self, main: Callable[[], Coroutine[Any, Any, None]]) -> None:
        self._listener = _ListeningSocket(*self._address) if self._address else None
        self._loop = asyncio.SelectorEventLoop()  # The default loop on Windows would bypass the listener's ``accept``.
        self._thread = threading.Thread(target=_run, args=(self._loop, main), name="torch_gradpush", daemon=True)
        self._thread.start()

    def call_soon(self, function: Callable[[], object]) -> None:
        """Call ``function`` on the loop, from any thread."""
        with contextlib.suppress(RuntimeError):  # The loop has closed.
            if self._loop:
                self._loop.call_soon_threadsafe(function)

    def wait_closed(self) -> None:
        if self._loop:
            self._thread.join(5)

    @contextlib.asynccontextmanager
    async def listening(self, handle: Callable[[ServerConnection], Awaitable[None]]) -> AsyncIterator[None]:
        """In the block, ``handle`` gets each connection that has proved the key. Those outlast the block."""
        listener = self._listener

        async def accept(connection: ServerConnection) -> None:
            assert listener
            listener.note_trusted(connection.remote_address)
            await handle(connection)

        server = listener and await serve(accept, sock=listener, ssl=self._tls.server, server_header=None, **_SETTINGS)
        yield
        if server:
            server.server.close()

    @contextlib.asynccontextmanager
    async def dial(self, address: str) -> AsyncIterator[WebSocket]:
        async with dial(address, self._tls.client) as connection:
            hide_from_children(connection.transport.get_extra_info("socket").fileno())
            yield connection


def _run(loop: asyncio.AbstractEventLoop, main: Callable[[], Coroutine[Any, Any, None]]) -> None:
    with contextlib.closing(loop):
        loop.run_until_complete(main())
        for task in (others := asyncio.all_tasks(loop)):
            task.cancel()
        if others:
            loop.run_until_complete(asyncio.gather(*others, return_exceptions=True))


class _ListeningSocket(socket.socket):
    """Accepts connections, and drops the oldest of those that have not proved the key yet once there are many.

    Strangers could otherwise use up this process's file descriptors.
    """

    def __init__(self, host: str, port: int) -> None:
        try:
            if host:
                family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
            else:
                family, address = socket.AF_INET6 if socket.has_dualstack_ipv6() else socket.AF_INET, ("", port)
            plain = socket.create_server(address, family=family, dualstack_ipv6=not host and family == socket.AF_INET6)
        except OSError as error:
            raise OSError(
                f"this site cannot listen on {join_address(host, port)}: {error}. Choose a free port above 1023, and "
                "an address of this machine or none"
            ) from None
        super().__init__(fileno=plain.detach())
        hide_from_children(self.fileno())
        self._strangers: OrderedDict[Any, socket.socket] = OrderedDict()

    def accept(self) -> tuple[socket.socket, Any]:
        accepted, address = super().accept()
        accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._strangers[address] = accepted
        if len(self._strangers) > _MOST_STRANGERS:
            with contextlib.suppress(OSError):
                self._strangers.popitem(last=False)[1].shutdown(socket.SHUT_RDWR)
        return accepted, address

    def note_trusted(self, address: Any) -> None:
        self._strangers.pop(address, None)
