"""One node per rank of a ``torch.distributed`` process group."""

import os
import threading
import time
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist

from ...errors import listing
from ...topology import Topology
from .. import Backend, Route, Share
from ..buffers import Message
from ..simulated import SimulatedBackend
from .collectives import Collectives
from .links import Links
from .survivors import Survivors, peers_among
from .transfers import GlooTransfers, OrderedTransfers


def world_size() -> int:
    """0 before ``init_process_group``."""
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 0


def open_group(group: dist.ProcessGroup | None, timeout: float, tolerate_deaths: bool, step: int) -> Backend:
    """Collective: the backend for ``group``, for the default group, or for a process that is truly alone."""
    if not world_size():
        if int(os.environ.get("WORLD_SIZE", "1")) > 1:
            raise RuntimeError(
                f"WORLD_SIZE is {os.environ['WORLD_SIZE']} but there is no process group, so this rank would train "
                "alone. Call torch.distributed.init_process_group() before the first step"
            )
        return SimulatedBackend(1)
    group = group or dist.distributed_c10d._get_default_group()
    if group.size() == 1:
        return SimulatedBackend(1, name=dist.get_rank())
    return DistributedBackend(group, timeout, tolerate_deaths, step)


def uses_nccl(group: dist.ProcessGroup | None, device: torch.device) -> bool:
    return device.type == "cuda" and "cuda:nccl" in dist.get_backend_config(group)


class DistributedBackend:
    def __init__(self, group: dist.ProcessGroup, timeout: float, tolerate_deaths: bool, step: int) -> None:
        self._group = group
        self._links = links = Links(group, timeout, tolerate_deaths, step)
        self._collectives = Collectives(links)
        self._survivors = Survivors(links) if links.tolerate_deaths else None
        self._members = list(range(links.size))
        self._gloo = GlooTransfers(links)
        self._transfers: dict[torch.device, GlooTransfers | OrderedTransfers] = {}
        self.rank, self.size = links.rank, links.size
        self.names, self.name = links.names, links.names[links.rank]
        self.wait_seconds = 0.0
        closer = threading.Thread(target=links.close, name="torch_gradpush", daemon=True)
        weakref.finalize(self, closer.start).atexit = False  # closing waits for peers, which a collector must not

    @property
    def failed(self) -> bool:
        return not self._links.open

    @property
    def regrouping(self) -> bool:
        return self._survivors is not None and self._survivors.regrouping

    def route(self, topology: Topology, index: int) -> Route:
        rank, size = self._links.rank, self._links.size
        dst, src = peers_among(topology, index, self._members, size, rank)
        # Nearest first, so that the ranks do not all turn to the same sender at once.
        src.sort(key=lambda peer: (rank - peer) % size)
        return Route(torch.full((1, 1), len(dst), dtype=torch.float64, device="cpu"), src, dst)

    def push(self, route: Route, message: Message, minimum: bool = False) -> Callable[[], list[Share]]:
        device = message.pool.device
        if device not in self._transfers:
            ordered = uses_nccl(self._group, device)
            self._transfers[device] = OrderedTransfers(self._links, self._group, device) if ordered else self._gloo
        wait = self._transfers[device].push(route, message, minimum)

        def timed_wait() -> list[Share]:
            start = time.perf_counter()
            shares = wait()
            self.wait_seconds += time.perf_counter() - start
            return shares

        return timed_wait

    def begin_step(self) -> bool:
        self._links.check()
        members = self._survivors.next_members() if self._survivors else None
        if members is None:
            return False
        dead = listing(self.names[peer] for peer in self._members if peer not in members)
        self._members, self.rank, self.size = members, members.index(self._links.rank), len(members)
        warnings.warn(
            f"rank {dead} is gone: from step {self._links.step + 1}, training goes on with {self.size} ranks",
            stacklevel=2,
        )
        return True

    def set_step(self, step: int) -> None:
        self._links.set_step(step)

    def total(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        return self._collectives.total(tensor, activity)

    def gather(self, value: Any, activity: str) -> dict[int, Any]:
        return self._collectives.gather(value, activity)
