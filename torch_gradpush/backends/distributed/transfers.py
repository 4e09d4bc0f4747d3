"""One round of one message: sending it to the out-neighbours and merging what the in-neighbours send.

Arrivals go through one inbox into one running mean, in a fixed order. So many peers cost no more memory than two,
and the result does not depend on timing.
"""

import itertools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from .. import Route, Share
from ..buffers import Message, blend
from .links import Channel, Links, make_tag
from .waiter import Pending, Task, each

_CPU = torch.device("cpu")


class _Arrivals:
    def __init__(self, message: Message, device: torch.device, senders: int, minimum: bool) -> None:
        self.inbox = message.borrow(message.values.dtype, device)
        self._merged = message.borrow(message.pool.dtype, device) if senders > 1 else self.inbox
        self._minimum = minimum
        self._count = 0

    def take(self) -> None:
        """Merge the inbox, which frees it for the next sender."""
        inbox, merged = self.inbox, self._merged
        self._count += 1
        if merged is inbox:
            return
        if self._count == 1:
            merged.values.copy_(inbox.values)
            merged.weight.copy_(inbox.weight)
        elif self._minimum:
            torch.minimum(merged.values, inbox.values, out=merged.values)
        else:
            fraction = (inbox.weight / merged.weight.add_(inbox.weight)).nan_to_num_(0.0)
            blend(merged.values, inbox.values, fraction.item() if fraction.is_cpu else fraction.to(merged.values))

    def shares(self) -> list[Share]:
        return [Share(self._merged.values, self._merged.weight.cpu())] if self._count else []


class GlooTransfers:
    """Tagged messages on our own connections, received by a background thread."""

    def __init__(self, links: Links) -> None:
        self._links = links
        self._serials = itertools.count()

    def push(self, route: Route, message: Message, minimum: bool) -> Callable[[], list[Share]]:
        links = self._links
        tag = make_tag(Channel.SHARES, str(len(message.raw)), next(self._serials))
        outbox = message
        if not message.raw.is_cpu:  # gloo sends from host memory only
            outbox = message.borrow(message.values.dtype, _CPU)
            outbox.raw.copy_(message.raw)
        arrivals = _Arrivals(message, _CPU, len(route.src), minimum)
        first = [links.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[:1]]
        sends = [links.send(outbox.raw, peer, tag) for peer in route.dst]
        shares: list[Share] = []

        def exchange() -> Task:
            later = (links.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[1:])
            for pending in itertools.chain(first, later):
                if (yield pending):
                    arrivals.take()
            shares.extend(arrivals.shares())
            undelivered = 0
            for pending in sends:
                undelivered += not (yield pending)
            if undelivered:
                shares.append(Share(outbox.values.clone(), undelivered * outbox.weight))

        job = links.submit(exchange())

        def wait() -> list[Share]:
            links.wait(job, "step()")
            return shares

        return wait


class _Reached(NamedTuple):
    """A stream's event, to be waited for like a gloo message."""

    event: Any
    links: Links

    def wait(self, timeout: object) -> bool:
        while not self.event.query() and self.links.open:
            time.sleep(1e-4)
        return self.event.query()


class OrderedTransfers:
    """Untagged messages on the user's group, for NCCL, which matches sends and receives by their order.

    The edges are posted in batches, by rising ``(dst - src) mod n``. A batch holds at most one send and one receive
    of each rank, and all ranks follow the one order, so no cycle of waits can form. They run on a side stream, and
    on the same communicator as the user's collectives, because two communicators in use at once can deadlock.
    """

    def __init__(self, links: Links, group: dist.ProcessGroup, device: torch.device) -> None:
        self._links, self._group, self._device = links, group, device
        self._streams: Any = torch.get_device_module(device)
        with self._streams.stream(self._streams.current_stream(device)):
            self._stream = self._streams.Stream()
        dist.all_reduce(torch.zeros(1, device=device), group=group)  # a group's first call must involve every rank

    def push(self, route: Route, message: Message, minimum: bool) -> Callable[[], list[Share]]:
        links = self._links
        arrivals = _Arrivals(message, self._device, len(route.src), minimum)
        sends = {(peer - links.rank) % links.size: peer for peer in route.dst}
        receives = {(links.rank - peer) % links.size: peer for peer in route.src}
        batches = []
        self._stream.wait_stream(self._streams.current_stream(self._device))
        with self._streams.stream(self._stream):
            for distance in sorted(sends | receives):
                operations = [
                    dist.P2POp(verb, buffer.raw, group=self._group, group_peer=peers[distance])
                    for verb, buffer, peers in ((dist.isend, message, sends), (dist.irecv, arrivals.inbox, receives))
                    if distance in peers
                ]
                for work in dist.batch_isend_irecv(operations):
                    work.wait()  # on NCCL this only orders the stream
                if distance in receives:
                    arrivals.take()
                event = self._streams.Event()
                event.record()
                batches.append(Pending((sends | receives)[distance], _Reached(event, links)))

        job = links.submit(each(batches))

        def wait() -> list[Share]:
            links.wait(job, "step()")
            return arrivals.shares()

        return wait
