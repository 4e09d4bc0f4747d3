"""Shares on the user's NCCL group, which has no tags and matches sends and receives by their order."""

import os
import time
import warnings
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from ... import Route, Share
from ...buffers import Buffer
from ..connections.connections import Connections
from ..connections.waiter import Pending, Task, each, start_thread
from .transfers import Arrivals


def uses_nccl(group: dist.ProcessGroup | None, device: torch.device) -> bool:
    """Return whether shares on ``device`` go over the group's NCCL. Under torch's newer NCCL backends they use gloo.

    So they do where the backend cannot coalesce, as under ``TORCH_DISTRIBUTED_DEBUG=DETAIL`` on torch 2.7 to 2.10. A
    batch's send and receive would then be posted one by one, which can deadlock.
    """
    classic = {"cuda:nccl-legacy"} | (set() if os.environ.get("TORCH_DIST_USE_NCCL2") == "1" else {"cuda:nccl"})
    if device.type != "cuda" or classic.isdisjoint(dist.get_backend_config(group).split(",")):
        return False
    group = group or dist.group.WORLD
    return getattr(group and group._get_backend(device), "supports_coalescing", True)  # torch 2.6 always coalesces.


class _Reached(NamedTuple):
    """A stream's event, to be waited for like a gloo message."""

    event: Any
    device: torch.device
    connections: Connections

    def wait(self, timeout: object) -> bool:
        # A thread with no device set could open a context on the first GPU.
        with torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext():
            while not self.event.query() and self.connections.open:
                time.sleep(1e-4)
            return self.connections.open  # An abort also ends the kernels, with nothing received.


class OrderedTransfers:
    """Posts the edges in batches, by rising ``(dst - src) mod n``.

    A batch holds at most one send and one receive of each rank, and all ranks follow the one order, so no cycle of
    waits can form. They run on a side stream, and on the same communicator as the user's collectives, because two
    communicators in use at once can deadlock.
    """

    def __init__(self, connections: Connections, group: Any, device: torch.device) -> None:
        self._connections, self._group, self._device = connections, group, device
        self._streams: Any = torch.get_device_module(device)
        with self._streams.stream(self._streams.current_stream(device)):
            self._stream = self._streams.Stream()
        # NCCL requires every rank to take part in a group's first call.
        dist.all_reduce(torch.zeros(1, device=device), group=group)
        communicator = group._get_backend(device)
        # Under TORCH_DISTRIBUTED_DEBUG=DETAIL, torch wraps the communicator.
        communicator = getattr(communicator, "wrapped_pg", communicator)
        watchdog = communicator.options._timeout.total_seconds()
        if watchdog <= connections.timeout:
            warnings.warn(
                f"the process group's timeout is {watchdog:g} s, so NCCL's watchdog will end the process before "
                f"timeout={connections.timeout:g} can name a lost peer. Pass a longer timeout to init_process_group",
                stacklevel=2,
            )

        def abort() -> None:
            """Abort the communicator, because ``destroy_process_group`` would wait for a share to a lost peer."""
            if connections.failed:
                # The abort runs on a thread because it can hang in some versions of NCCL.
                start_thread(communicator.abort).join(5)

        connections.at_close(abort)

    def _post(self, operations: list[dist.P2POp], peers: list[int]) -> None:
        try:
            for work in dist.batch_isend_irecv(operations):
                work.wait()  # On NCCL, this call only orders the stream and does not block the host.
        except dist.DistBackendError:
            # One death breaks the whole communicator, so only this package's own connections can tell whose it was.
            self._connections.blame_closed_peer(peers[0], "step()")

    def push(self, route: Route, message: Buffer, minimum: bool) -> Task:
        connections = self._connections
        size, position = len(connections.node_ids), connections.node_ids.index
        arrivals = Arrivals(message, self._device, len(route.src), minimum)
        weight = torch.empty(1, 1, dtype=torch.float64, device="cpu", pin_memory=self._device.type == "cuda")
        sends = {(position(peer) - position(connections.node_id)) % size: peer for peer in route.dst}
        receives = {(position(connections.node_id) - position(peer)) % size: peer for peer in route.src}
        batches = []
        self._stream.wait_stream(self._streams.current_stream(self._device))
        with self._streams.stream(self._stream):
            for distance in sorted(sends | receives):
                operations = [
                    dist.P2POp(verb, buffer.raw, peers[distance], self._group)
                    for verb, buffer, peers in ((dist.isend, message, sends), (dist.irecv, arrivals.inbox, receives))
                    if distance in peers
                ]
                self._post(operations, [peers[distance] for peers in (receives, sends) if distance in peers])
                if distance in receives:
                    arrivals.take()
                    # The weight is ready once the event below has been reached.
                    weight.copy_(arrivals.merged.weight, non_blocking=True)
                event = self._streams.Event()
                event.record()
                batches.append(Pending((sends | receives)[distance], _Reached(event, self._device, connections)))

        def task() -> Task:
            yield from each(batches)
            return [Share(arrivals.merged.values, weight)] if arrivals.count else []

        return task()
