"""Addresses, and opening the WebSocket connections between them."""

import contextlib
import logging
import re
import socket
import ssl
from collections import OrderedDict
from typing import Any

from websockets.asyncio.client import connect

from .frames import LARGEST_MESSAGE

_ADDRESS = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*)):([0-9]{1,5})")
_MOST_STRANGERS = 64
# websockets would log every port scan as an error, and at its debug level the messages themselves.
_SILENT = logging.Logger("silent", logging.CRITICAL + 1)
# A ping would queue behind large messages, so any message counts as a sign of life instead.
SETTINGS: dict[str, Any] = {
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
    return connect(f"wss://{address}{path}", ssl=context, user_agent_header=None, **SETTINGS)


def explain(error: Exception, address: str) -> Exception:
    """Return the error to show for a failed attempt to connect. A ValueError means that retrying will not help."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return ValueError(f"the site at {address} has another key. Set the same GRADPUSH_KEY on every machine")
    return ConnectionError(f"{address} cannot be reached ({ascii(str(error) or type(error).__name__)[1:-1][:200]})")


class ListeningSocket(socket.socket):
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
