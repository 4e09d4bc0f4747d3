"""A private gloo connection between two ranks.

Each pair of ranks gets a gloo group of its own. So a rank holds sockets to its neighbours only, our tags and timeouts
never touch the user's collectives, and one connection can be closed without the others.
"""

import contextlib
import json
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ....key import is_signed, sign
from .handshake import Handshake, Records
from .sockets import Address, Socket, own_sockets
from .waiter import FOREVER, run_in_thread

_UNANSWERED_TAG, _GREETING_TAG = 2**31 - 1, 2**31 - 3
_PART = 1 << 16
_ONE_AT_A_TIME = threading.Lock()


class Network:
    """gloo's listening sockets and their threads. They listen at ``host``, unless ``GLOO_SOCKET_IFNAME`` is set."""

    def __init__(self, host: str | None) -> None:
        with _ONE_AT_A_TIME, _polite_threads(), _eager_connections():
            before = {found.local for found in _listeners()}
            gloo: Any = dist.ProcessGroupGloo
            if interfaces := os.environ.get("GLOO_SOCKET_IFNAME"):
                self.devices = [gloo.create_device(interface=name) for name in interfaces.split(",")]
            else:
                self.devices = [gloo.create_device(hostname=host) if host else gloo.create_default_device()]
            listeners = [found for found in _listeners() if found.local not in before]
        self.addresses = sorted({found.local for found in listeners})
        for listener in listeners:
            listener.hide_from_children()


def _listeners() -> list[Socket]:
    return [found for found in own_sockets() if not found.remote]


class Pair:
    """The connection to ``peer``.

    The constructor blocks until the peer connects too, and raises once ``give_up()`` holds. With a ``key``, it also
    raises unless the other end of the socket holds that too. The store proves nothing, as anybody can write to it.
    """

    def __init__(
        self, network: Network, records: Records, peer: int, timeout: float, give_up: Callable[[], bool], key: str
    ) -> None:
        node_id = records.node_id
        options: Any = dist.ProcessGroupGloo._Options()  # type: ignore[attr-defined]
        options._devices = [network.devices[(node_id + peer) % len(network.devices)]]
        options._threads = 0  # gloo's worker threads serve only its collectives, which a pair never uses.
        options._timeout = timedelta(seconds=timeout)
        self._other = int(peer > node_id)
        # The handshake is stored because gloo does not keep the Python object alive.
        self._handshake = handshake = Handshake(records, peer, network.addresses, give_up)
        self._gloo: Any = dist.ProcessGroupGloo(handshake, 1 - self._other, 2, options)
        if key:
            proof = self._swap(sign(key, f"{node_id} {handshake.transcript()}"), options._timeout)
            if not is_signed(key, f"{peer} {handshake.transcript()}", proof.strip()):
                self.close()
                raise RuntimeError("the peer does not hold the key")

        # Only the end that has dialled can tell which socket is this pair's, so it tells the other.
        dialled = [found for found in own_sockets() if found.remote in handshake.their_addresses][:1]
        greeting = [uuid.uuid4().hex[:8], [found.local for found in dialled], any(map(Socket.traffic, own_sockets()))]
        token, callers, self._has_counters = self._greet(greeting, options._timeout)
        self._bytes_seen = 0
        ours = dialled or [found for found in own_sockets() if found.remote in callers]
        self.socket: Socket | None = ours[0] if ours else None
        if self.socket:
            self.socket.hide_from_children()
        self.token: str = token
        """An id of this connection, which both of its ends share."""
        self.their_protocol = handshake.their_protocol

    def _greet(self, mine: list[Any], timeout: timedelta) -> tuple[str, list[Address], bool]:
        token, callers, has_counters = json.loads(self._swap(json.dumps(mine), timeout))
        return min(token, mine[0]), [(host, port) for host, port in callers], has_counters and mine[2]

    def _swap(self, text: str, timeout: timedelta) -> str:
        outbox = torch.frombuffer(bytearray(text.ljust(256).encode()), dtype=torch.uint8)
        inbox = torch.zeros_like(outbox)
        for work in [self.post("recv", inbox, _GREETING_TAG), self.post("send", outbox, _GREETING_TAG)]:
            if not (work and work.wait(timeout)):
                raise RuntimeError("the connection broke at once")
        return inbox.numpy().tobytes().decode(errors="replace")

    def traffic(self) -> int:
        """Return the bytes that have crossed, by the kernel's counters if both hosts have them. gVisor does not."""
        return self.socket.traffic() if self.socket and self._has_counters else self._bytes_seen

    def note_bytes(self, count: int) -> None:
        self._bytes_seen += count

    def transfer(self, verb: str, tensor: torch.Tensor, tag: int) -> Any:
        """Do what ``post`` does, for a message whose length both ends know. Its progress shows in ``traffic``."""
        if self._has_counters or tensor.nbytes <= _PART:
            return self.post(verb, tensor, tag)
        parts = tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).split(_PART)
        return _InParts([self.post(verb, part, tag) for part in parts], self.note_bytes)

    def post(self, verb: str, tensor: torch.Tensor, tag: int) -> Any:
        """Start a ``send`` or ``recv``, and return its Work. Return None if the connection is broken."""
        # A Work that torch.profiler has seen crashes the process if it ends after the profiler has stopped.
        torch.autograd._enable_record_function(False)
        try:
            return getattr(self._gloo, verb)([tensor], self._other, tag)
        except RuntimeError:
            return None
        finally:
            torch.autograd._enable_record_function(True)

    def close(self) -> None:
        """Close the socket, which wakes the waiters at both ends.

        gloo has no call for that, so a wait is made to time out.
        """
        # Off Linux, gloo's transport wakes nobody, and would use the closed socket without checking it.
        if sys.platform != "linux":
            return
        if work := self.post("recv", torch.zeros(1, device="cpu"), _UNANSWERED_TAG):
            with contextlib.suppress(RuntimeError):
                work.wait(timedelta(milliseconds=1))


class _InParts:
    """The Work of a message that goes in parts, since gloo reports nothing before a message is complete."""

    def __init__(self, works: list[Any], on_progress: Callable[[int], None]) -> None:
        def follow() -> bool:
            for work in works:
                if not (work and work.wait(FOREVER)):
                    return False
                on_progress(_PART)
            return True

        self._outcome = run_in_thread(follow)

    def wait(self, timeout: object) -> bool:
        return self._outcome.result()


def check_descriptors(needed: int, why: str) -> None:
    """Raise if this process may not open ``needed`` files, which would otherwise fail halfway through connecting."""
    try:
        import resource
    except ImportError:  # Windows has no limit on open files.
        return
    limit, spare = resource.getrlimit(resource.RLIMIT_NOFILE)[0], 64
    if limit != resource.RLIM_INFINITY and needed + spare > limit:
        raise ValueError(
            f"{why} takes up to {needed} files a rank, and this process may open only {limit} files in all. Raise "
            f'that with `ulimit -n {2 * needed + spare}`, or use the exponential topology and on_peer_failure="raise"'
        )


@contextlib.contextmanager
def _eager_connections() -> Iterator[None]:
    """Make the block's new devices ignore ``TORCH_GLOO_LAZY_INIT``, which would make the first message block."""
    lazy = os.environ.pop("TORCH_GLOO_LAZY_INIT", None)
    try:
        yield
    finally:
        if lazy is not None:
            os.environ["TORCH_GLOO_LAZY_INIT"] = lazy


@contextlib.contextmanager
def _polite_threads() -> Iterator[None]:
    """Threads started in the block do not preempt others when they wake (Linux's SCHED_BATCH).

    gloo's socket thread spins while another thread holds a connection's lock. On busy cores it would often preempt
    that very thread, and then spin for a whole time slice.
    """
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                stack.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield
