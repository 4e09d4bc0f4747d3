"""What gloo and TCPStore do not offer: choosing the address to listen on, and access to their sockets."""

import contextlib
import ctypes
import ipaddress
import os
import socket
import struct
import sys
import weakref
from collections.abc import Iterator
from datetime import timedelta

import torch
import torch.distributed as dist

Address = tuple[str, int]
_TRAFFIC = struct.Struct("120xQQ")
"""The layout of Linux's ``tcp_info``, up to the bytes acknowledged and received."""
_ROUND_TRIP = struct.Struct("68xI")
"""The layout of ``tcp_info`` up to the smoothed round trip, in microseconds."""
_PRIVATE: set["Socket"] = set()
_OWNERS: "weakref.WeakSet[object]" = weakref.WeakSet()


class Socket:
    """A view of one of this process's sockets, whose owner may close it at any time. It works only on Linux."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._inode = descriptor, os.fstat(descriptor).st_ino
        with self._borrowed() as view:
            if view.getsockopt(socket.SOL_SOCKET, socket.SO_PROTOCOL) != socket.IPPROTO_TCP:
                raise OSError("not TCP")
            self.local = _plain(view.getsockname())
            listening = view.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
            self.remote = None if listening else _plain(view.getpeername())

    def traffic(self) -> int:
        """Return the bytes that have crossed in both directions, or 0 if the kernel does not say."""
        with contextlib.suppress(OSError, struct.error), self._borrowed() as view:
            return sum(_TRAFFIC.unpack(view.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TRAFFIC.size)))
        return 0

    def round_trip(self) -> float:
        """Return the kernel's estimate of the round trip in seconds, or 0 if there is none."""
        with contextlib.suppress(OSError, struct.error), self._borrowed() as view:
            return _ROUND_TRIP.unpack(view.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _ROUND_TRIP.size))[0] / 1e6
        return 0.0

    def keep_alive(self, seconds: int) -> None:
        """Have TCP probe the other end after so long without traffic.

        A probe also reveals a reset that never got here.
        """
        with contextlib.suppress(OSError), self._borrowed() as view:
            view.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, seconds)
            view.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, seconds)
            # This is the largest count allowed, because ``timeout`` and not TCP should decide that a peer is lost.
            view.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, 127)
            view.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    @property
    def is_open(self) -> bool:
        with contextlib.suppress(OSError):
            return os.fstat(self._descriptor).st_ino == self._inode
        return False

    def hide_from_children(self) -> None:
        """Keep the socket from staying open in a child process. For a listener, that includes what it accepts.

        A child such as a DataLoader worker can outlive this rank, whose peers would then not learn of its death.
        """
        _PRIVATE.difference_update([other for other in _PRIVATE.copy() if not other.is_open])
        _PRIVATE.add(self)
        with contextlib.suppress(OSError):
            os.set_inheritable(self._descriptor, False)

    def has_accepted(self, other: "Socket") -> bool:
        (host, port), (other_host, other_port) = self.local, other.local
        return not self.remote and port == other_port and host in (other_host, "0.0.0.0", "::")

    def replace_with(self, descriptor: int) -> None:
        """Close the socket in this process. Its number stays taken, as its owner may still close that."""
        os.dup2(descriptor, self._descriptor, inheritable=False)

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[socket.socket]:
        if not self.is_open:
            raise OSError("closed")
        # Python leaves the socket's blocking mode alone only if it is told that the socket does not block.
        view = socket.socket(socket.AF_INET6, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, self._descriptor)
        try:
            yield view
        finally:
            view.detach()


def own_sockets() -> list[Socket]:
    """Return this process's TCP sockets. Off Linux, the list is empty."""
    found = []
    for name in os.listdir("/proc/self/fd") if sys.platform == "linux" else ():
        with contextlib.suppress(OSError):
            found.append(Socket(int(name)))
    return found


def hide_from_children(descriptor: int) -> None:
    if sys.platform == "linux":
        Socket(descriptor).hide_from_children()


def keep_in_children(owner: object) -> None:
    """Never free ``owner`` in a forked child, which lacks gloo's threads and so must not run gloo's destructors."""
    _OWNERS.add(owner)


def _after_fork() -> None:
    for owner in list(_OWNERS):
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(owner))
    private = [found for found in _PRIVATE if found.is_open]
    _PRIVATE.clear()
    if private:
        accepted = [found for found in own_sockets() if any(other.has_accepted(found) for other in private)]
        with open(os.devnull) as nothing:
            for found in private + accepted:
                found.replace_with(nothing.fileno())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _plain(address: tuple) -> Address:
    return address[0].removeprefix("::ffff:"), address[1]


def literal(host: str) -> str | None:
    """Return the one address that ``host`` stands for, or None for a host name, which each host resolves in its own
    way.
    """
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address("127.0.0.1" if host == "localhost" else host))
    return None


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback


def address_towards(host: str) -> str | None:
    """Return this host's address on the route to ``host``. No packet is sent."""
    with contextlib.suppress(OSError):
        for family, kind, _, _, target in socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM):
            with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
                probe.connect(target)
                return probe.getsockname()[0]
    return None


def outward_address() -> str | None:
    """Return this host's address on its default route, or else on its first route. This works only on Linux."""
    with contextlib.suppress(OSError), open("/proc/thread-self/net/route") as table:
        routes = [line.split() for line in table][1:]
        for _, destination, gateway, *_ in sorted(routes, key=lambda route: int(route[1], 16) != 0):
            target = socket.inet_ntoa(struct.pack("=I", int(gateway, 16) or int(destination, 16)))
            with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                # The target may be a network's address, to which only a broadcasting socket can connect.
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
                probe.connect((target, 9))
                if not is_loopback(address := probe.getsockname()[0]):
                    return address
    return None


def knock(address: Address, seconds: float) -> bool | None:
    """Return True if something listens at ``address``, False if its host refuses, and None if there is no answer."""
    try:
        socket.create_connection(address, seconds).close()
    except ConnectionRefusedError:
        return False
    except OSError:
        return None
    return True


def serve_store(host: str, port: int, seconds: float) -> dist.TCPStore:
    """Start a store that listens only at ``host``, if that is an address.

    A plain TCPStore listens on every interface.
    """
    settings: dict = {"is_master": True, "timeout": timedelta(seconds=seconds), "wait_for_workers": False}
    if address := literal(host):
        listener = socket.create_server((address, port), family=socket.AF_INET6 if ":" in address else socket.AF_INET)
        host, port = address, listener.getsockname()[1]
        settings |= {"master_listen_fd": listener.detach(), "use_libuv": torch.__version__ >= "2.8"}
    store = dist.TCPStore(host, port, **settings)
    for found in own_sockets():
        if not found.remote and found.local[1] == store.port:
            found.hide_from_children()
    return store
