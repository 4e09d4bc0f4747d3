"""The store at which the ranks of an elastic job find each other.

job                     the running job's name, or empty. It holds its founding time and ``min_ranks``
<job>/next              the lowest ticket that has not been dealt with. A rank's ticket is its name
<job>/request/<ticket>  a newcomer's model and options
<job>/answer/<ticket>   whom it should connect to, or why not
<job>/heartbeat             changes while somebody attends to the requests
"""

import contextlib
import socket
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import torch.distributed as dist

from ....errors import check_count
from ..connections.waiter import start_thread


@dataclass(frozen=True)
class Elastic:
    """``backend=Elastic(url)`` is a job that ranks may join and leave at any time, with no process group.

    Args:
        url: ``"tcp://host:port"``, ``"file:///shared/path"`` or a ``torch.distributed.Store``. If nothing listens at
            the TCP address, a rank on that host starts a ``TCPStore`` there.
        min_ranks: so many ranks start together. The job may later shrink below it.
    """

    url: str | dist.Store
    min_ranks: int = 1

    def __post_init__(self) -> None:
        check_count("min_ranks", self.min_ranks, 1)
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
            'url must be "tcp://host:port", "file:///path" to a file in an existing shared directory, or a '
            f"torch.distributed.Store, got {self.url!r}"
        )


class Rendezvous:
    """A connection to the store. Its methods raise ConnectionError, and within ``patience``, if the store is lost."""

    def __init__(self, url: str | dist.Store, patience: float) -> None:
        self._url, self.patience = url, patience
        self._store: dist.Store | None = None
        self._server: dist.Store | None = None

    @property
    def can_restart(self) -> bool:
        """Whether an empty store may be one that was lost under a running job."""
        return isinstance(self._url, str) and self._url.startswith("tcp")

    def store(self, job: str) -> dist.Store:
        return self._call(lambda store: dist.PrefixStore(job, store))

    def get(self, key: str) -> str | None:
        return self._call(lambda store: store.get(key).decode() if store.check([key]) else None)

    def set(self, key: str, value: str) -> None:
        self._call(lambda store: store.set(key, value))

    def swap(self, key: str, old: str, new: str) -> str:
        """Write ``new`` if the key holds ``old``, where absent counts as empty. Returns what it then holds."""
        return self._call(lambda store: store.compare_set(key, old, new).decode())

    def _call(self, action: Callable[[Any], Any]) -> Any:
        """On a thread, because a store on a frozen host can block past its own timeout."""
        outcome: list[Any] = []

        def attempt() -> None:
            try:
                store = self._store = self._store or dist.PrefixStore("torch_gradpush/elastic", self._open())
                outcome.append(action(store))
            except (RuntimeError, OSError) as error:
                outcome.append(error)

        start_thread(attempt).join(self.patience)
        if outcome and not isinstance(outcome[0], Exception):
            return outcome[0]
        self._store = None
        cause = str(outcome[0]).partition("\n")[0] if outcome else "no answer"
        raise ConnectionError(f"the store at {self._url} cannot be reached ({cause})")

    def _open(self) -> dist.Store:
        if not isinstance(self._url, str):
            return self._url
        parts, timeout = urlsplit(self._url), timedelta(seconds=self.patience)
        if parts.scheme == "file":
            return dist.FileStore(unquote(parts.path), -1)
        host, port = str(parts.hostname), parts.port or 0
        try:
            socket.create_connection((host, port), 1).close()  # TCPStore itself would retry, and log each attempt
        except ConnectionRefusedError:
            if not _is_local(host):
                raise
            self._server = dist.TCPStore(host, port, is_master=True, timeout=timeout, wait_for_workers=False)
        return dist.TCPStore(host, port, timeout=timeout, wait_for_workers=False)


def _is_local(host: str) -> bool:
    for family, kind, _, _, address in socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM):
        with contextlib.suppress(OSError), socket.socket(family, kind) as probe:
            probe.bind(address)
            return True
    return False
