"""Making a broken connection again, or proving that the process at its other end is gone.

Each rank serves a small store of its own. Two ranks swap new addresses through it, so they need no third party. A store
stops listening only when its process has ended, so a refused connection is evidence of a death.
"""

import contextlib
import threading
import time
from collections.abc import Callable
from datetime import timedelta

import torch.distributed as dist

from . import sockets
from .connections import Connections
from .handshake import Records
from .peer import Peer
from .waiter import join_all, start_thread

_PATIENCE = 5.0


class Repairs:
    """Repairs this rank's broken connections in the background.

    ``wanted`` says whether a rank is still worth connecting to. ``on_refusal`` is called when a peer's host refuses the
    connection.
    """

    def __init__(self, connections: Connections, wanted: Callable[[int], bool], on_refusal: Callable[[], None]) -> None:
        self._connections, self._wanted, self._on_refusal = connections, wanted, on_refusal
        host = connections.own_address()
        self._server: dist.TCPStore | None = sockets.serve_store(host, 0, _PATIENCE)
        self.address: sockets.Address = (host, self._server.port)
        self._refused: dict[Peer, bool] = {}  # This has an entry for each broken connection that is being repaired.
        self._threads: list[threading.Thread] = []
        connections.at_close(self._stop)

    def is_refused(self, peer: Peer) -> bool:
        """Return whether the peer's host says that the peer no longer listens. The first call starts the repair."""
        if peer.status.repair_address is None:  # The peer has never sent a status, so its address is unknown.
            return True
        if peer not in self._refused:
            self._refused[peer] = False
            self._start(self._repair, peer, tuple(peer.status.repair_address))
        return self._refused[peer]

    def _start(self, function: Callable[..., None], *arguments: object) -> threading.Thread:
        thread = start_thread(function, *arguments)
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]
        return thread

    def _is_needed(self, peer: Peer) -> bool:
        connections = self._connections
        return connections.open and connections.peers.get(peer.node_id) is peer and self._wanted(peer.node_id)

    def _repair(self, peer: Peer, address: sockets.Address) -> None:
        attempt, answered, pause = None, False, 0.02
        while self._is_needed(peer):
            answer = sockets.knock(address, 2)
            self._refused[peer] = answer is False
            if answer is False:
                self._on_refusal()
            # A process that is being killed may still answer once.
            if answer and answered and not (attempt and attempt.is_alive()):
                attempt = self._start(
                    self._connect, peer, self.address if self._connections.node_id < peer.node_id else address
                )
            answered, pause = bool(answer), min(0.25, 1.5 * pause)
            time.sleep(pause)
        del self._refused[peer]

    def _connect(self, peer: Peer, address: sockets.Address) -> None:
        """Make one attempt to connect. Both ends use the store of the rank with the lower node id."""

        def give_up() -> bool:
            return not self._is_needed(peer) or self._refused.get(peer, True)

        with contextlib.suppress(RuntimeError):
            store = dist.TCPStore(*address, timeout=timedelta(seconds=_PATIENCE), wait_for_workers=False)
            records = Records(store, self._connections.node_id, [peer.node_id])
            self._connections.open_pair(records, peer.node_id, min(_PATIENCE, self._connections.timeout / 3), give_up)

    def _stop(self) -> None:
        join_all(self._threads, 1)
        self._server = None
