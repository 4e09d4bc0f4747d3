"""The store at which the ranks of an elastic job find each other.

job                     the running job's name, or empty. It is a random word, ``min_ranks`` and their signature
<job>/next              the lowest ticket that has not been dealt with. A rank's ticket is its node id
<job>/request/<ticket>  a signature, and a newcomer's model and options
<job>/answer/<ticket>   whom it should connect to, or why not
<job>/heartbeat         changes while somebody attends to the requests
<job>/members           the newest generation and members that a rank has reported
<job>/against/<other>   the step that the job had reached when it found that other job here
"""

import contextlib
import ctypes
import math
import os
import socket
import time
from collections.abc import Callable
from concurrent import futures
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

import torch.distributed as dist

from ...errors import check_count
from ...key import ADVICE, read_key
from ..gloo.connections import sockets
from ..gloo.connections.handshake import innermost_store
from ..gloo.connections.waiter import run_in_thread

_MOST_STUCK = 8
"""The number of calls that a stalled store may leave waiting, each on a thread of its own."""
_FILE_STORES: dict[tuple[str, int], dist.Store] = {}


@dataclass(frozen=True)
class Elastic:
    """A backend for a job that ranks may join and leave at any time, with no process group.

    Pass it as ``backend=``, and call ``optimizer.connect(model)`` before anything else. Nothing connects before then.
    Only ranks with the same ``GRADPUSH_KEY`` are let in. Without one, ``url`` must be a file or a loopback address.

    Args:
        url: ``"tcp://host:port/name"``, ``"file:///shared/path"`` or a ``torch.distributed.Store``. If nothing listens
            at the TCP address, a rank on that host starts a ``TCPStore`` there. Jobs with other names stay apart.
        min_ranks: the number of ranks that start together. The job may later shrink below it.

    Raises:
        ValueError: if ``url`` has none of those forms, or needs a key and there is none.
    """

    url: str | dist.Store
    min_ranks: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "min_ranks", check_count("min_ranks", self.min_ranks, 1))
        self._check_url()
        key_for(self.url)

    def _check_url(self) -> None:
        if isinstance(self.url, dist.Store):
            return
        with contextlib.suppress(ValueError):
            parts = urlsplit(self.url if isinstance(self.url, str) else "")
            if parts.scheme == "tcp" and parts.hostname and parts.port:
                return
            if parts.scheme == "file" and not parts.netloc and parts.path:
                path = Path(unquote(parts.path))
                if path.parent.is_dir() and not path.is_dir():
                    return
        raise ValueError(
            'url must be "tcp://host:port/name", "file:///path" to a file in an existing shared directory, or a '
            f"torch.distributed.Store, got {self.url!r}"
        )


def key_for(url: str | dist.Store) -> str:
    """Return the job's key. It may be empty only where the system keeps other hosts out."""
    if isinstance(url, str):
        host = urlsplit(url).hostname
        is_local = host is None
    else:
        host = getattr(store := innermost_store(url), "host", None)
        is_local = type(store).__name__ in ("FileStore", "HashStore")
    address = sockets.literal(host) if host else None
    if not ((key := read_key()) or is_local or (address and sockets.is_loopback(address))):
        raise ValueError(
            f"there is no key, so whoever can reach {host or 'the store'} would be given the model. {ADVICE}"
        )
    return key


class Rendezvous:
    """A connection to the store.

    If the store is lost, its methods raise ConnectionError within ``patience`` seconds.
    """

    def __init__(self, url: str | dist.Store, patience: float) -> None:
        self._url, self.patience = url, patience
        self._parts = urlsplit(url if isinstance(url, str) else "", allow_fragments=not str(url).startswith("tcp"))
        self.can_restart = self._parts.scheme == "tcp"
        """Whether an empty store may be one that was lost under a running job."""
        name = quote(unquote(self._parts.path).strip("/"), safe="") if self.can_restart else ""
        self._prefix = f"torch_gradpush/elastic {name}".rstrip()
        self._store: dist.Store | None = None
        self._server: dist.Store | None = None
        self._stuck: list[futures.Future[Any]] = []
        self.round_trip = 0.0
        """The seconds that the fastest ``swap`` has taken."""
        if isinstance(url, dist.Store) and not isinstance(innermost_store(url), dist.TCPStore | dist.FileStore):
            _check_compare_set(url, self._prefix)
        self.key = key_for(url)

    def own_address(self) -> str | None:
        """Return this host's address on the route to the store, or None if the store has no address."""
        host = self._url.host if isinstance(self._url, dist.TCPStore) else self._parts.hostname
        address = host and sockets.address_towards(sockets.literal(host) or host)
        if host and address and sockets.is_loopback(address) and not sockets.literal(host):
            # Debian resolves a host's own name to 127.0.1.1, which no other host could reach.
            return sockets.outward_address() or address
        return address or None

    def store(self, job: str) -> dist.Store:
        return self._call(lambda store: dist.PrefixStore(job, store))

    def get(self, key: str) -> str | None:
        return self._call(lambda store: store.get(key).decode() if store.check([key]) else None)

    def set(self, key: str, value: str) -> None:
        self._call(lambda store: store.set(key, value))

    def swap(self, key: str, old: str, new: str) -> str:
        """Write ``new`` if the key holds ``old``, and return what it then holds. An absent key counts as empty."""
        started = time.monotonic()
        value = self._call(lambda store: store.compare_set(key, old, new).decode())
        self.round_trip = min(self.round_trip or math.inf, time.monotonic() - started)
        return value

    def _call(self, action: Callable[[Any], Any]) -> Any:
        """Run ``action`` on a thread, because a store on a frozen host can block past its own timeout."""
        self._stuck, cause = [call for call in self._stuck if not call.done()], "no answer"
        if len(self._stuck) < _MOST_STUCK:
            self._stuck.append(call := run_in_thread(lambda: action(dist.PrefixStore(self._prefix, self._open()))))
            try:
                if futures.wait([call], self.patience).done:
                    return call.result()
            except (RuntimeError, OSError) as error:
                cause = str(error).partition("\n")[0]
        self._store = None
        raise ConnectionError(f"the store at {self._url} cannot be reached ({cause})")

    def _open(self) -> dist.Store:
        if not isinstance(self._url, str):
            return self._url
        if self._parts.scheme == "file":
            return _file_store(unquote(self._parts.path))
        store = self._store = self._store or self._connect()
        return store

    def _connect(self) -> dist.Store:
        name, port = str(self._parts.hostname), self._parts.port or 0
        host = sockets.literal(name) or name
        try:
            # A plain socket probes first, because TCPStore itself would retry and log each attempt.
            socket.create_connection((host, port), 2).close()
        except ConnectionRefusedError:
            if not _is_local(host):
                raise
            self._server = sockets.serve_store(host, port, self.patience)
        return dist.TCPStore(host, port, timeout=timedelta(seconds=self.patience), wait_for_workers=False)


def _check_compare_set(store: dist.Store, prefix: str) -> None:
    try:
        store.compare_set(f"{prefix}/probe", "", "probe")
    except RuntimeError as error:
        raise ValueError(
            f"an elastic job needs a store with compare_set, which {type(innermost_store(store)).__name__} lacks. Pass "
            'a TCPStore, or a URL such as "tcp://host:port/name"'
        ) from error


def _file_store(path: str) -> dist.Store:
    """Return the FileStore at ``path``.

    A FileStore waits for its file's lock without releasing the GIL, both when it is made and when it is freed. So it is
    made just after the lock has been seen free, and is never freed. A file that has been replaced gets a new store.
    """
    import fcntl

    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o644)
    key = path, os.fstat(descriptor).st_ino
    if key in _FILE_STORES:
        os.close(descriptor)
    else:  # The descriptor stays open, so that no other file can get the same inode number.
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        fcntl.flock(descriptor, fcntl.LOCK_UN)
        _FILE_STORES[key] = store = dist.FileStore(path, -1)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(store))
    return _FILE_STORES[key]


def _is_local(host: str) -> bool:
    for family, kind, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
        with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
            probe.bind(address)
            return True
    return False
