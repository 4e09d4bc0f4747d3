"""One round of one message on this package's connections. Each function posts what it can, and returns a task."""

import itertools
import struct

import torch

from ... import Edge, Payload, Route, Share
from ...buffers import Buffer, blend, copy_to_host
from ..connections.connections import Connections
from ..connections.mailbox import make_tag
from ..connections.waiter import Task, each

_CPU = torch.device("cpu")
_HEADER = struct.Struct("<dq")
"""A payload's header: its weight, and the size of a second message with uncompressed values, or 0 if there is none."""


class Arrivals:
    """Merges the in-neighbours' shares, in a fixed order, through one inbox into one running mean.

    Many peers therefore cost no more memory than two, and the result does not depend on timing.
    """

    def __init__(self, message: Buffer, device: torch.device, senders: int, minimum: bool) -> None:
        self.inbox = message.borrow(message.values.dtype, device)
        self.merged = message.borrow(message.pool.dtype, device) if senders > 1 else self.inbox
        self.count = 0
        self._minimum = minimum

    def take(self) -> None:
        """Merge the inbox, which frees it for the next sender."""
        inbox, merged = self.inbox, self.merged
        self.count += 1
        if merged is inbox:
            return
        if self.count == 1:
            merged.values.copy_(inbox.values)
            merged.weight.copy_(inbox.weight)
        elif self._minimum:
            torch.minimum(merged.values, inbox.values, out=merged.values)
        else:
            fraction = (inbox.weight / merged.weight.add_(inbox.weight)).nan_to_num_(0.0)
            blend(merged.values, inbox.values, fraction.item() if fraction.is_cpu else fraction.to(merged.values))


def push(connections: Connections, route: Route, message: Buffer, minimum: bool, generation: int, serial: int) -> Task:
    """Start one round. The task returns the shares that ``Backend.push`` describes."""
    tag = make_tag(f"{generation} {message.raw.nbytes}", serial, generation)
    outbox = message
    if not message.raw.is_cpu:  # gloo can send only from host memory.
        outbox = message.borrow(message.values.dtype, _CPU)
    copied = outbox is not message and copy_to_host([outbox.raw], [message.raw])
    arrivals = Arrivals(message, _CPU, len(route.src), minimum)
    first = [connections.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[:1]]
    sends = [] if copied else [connections.send(outbox.raw, peer, tag) for peer in route.dst]

    def task() -> Task:
        if copied:
            copied()
            sends.extend(connections.send(outbox.raw, peer, tag) for peer in route.dst)
        later = (connections.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[1:])
        for pending in itertools.chain(first, later):
            if (yield pending):
                arrivals.take()
        shares = [Share(arrivals.merged.values, arrivals.merged.weight)] if arrivals.count else []
        undelivered = 0
        for pending in sends:
            undelivered += not (yield pending)
        if undelivered:
            shares.append(Share(outbox.values.clone(), undelivered * outbox.weight))
        return shares

    return task()


def exchange(
    connections: Connections,
    node_ids: list[int],
    outgoing: dict[Edge, Payload],
    incoming: list[Edge],
    size: int,
    generation: int,
    serial: int,
) -> Task:
    """Start one round with a payload for each link. The task returns the payloads that arrived whole, by link.

    ``node_ids`` maps the graph's positions to ranks.
    """
    tag, full_tag = (make_tag(f"{generation} {size} {kind}", serial, generation) for kind in ("quantized", "full"))
    inboxes = {link: _bytes(_HEADER.size + size) for link in incoming}
    receives = {link: connections.recv(inbox, node_ids[link[0]], tag) for link, inbox in inboxes.items()}
    outboxes, copies = [], []
    for (_, peer), payload in outgoing.items():
        first = body = _bytes(_HEADER.size + size, pinned=payload.data.is_cuda)
        _HEADER.pack_into(first.numpy().data, 0, payload.weight, 0 if payload.is_quantized else len(payload.data))
        outboxes.append((first, node_ids[peer], tag))
        if payload.is_quantized or not len(payload.data):
            body = first[_HEADER.size :]
        else:
            body = _bytes(len(payload.data), pinned=payload.data.is_cuda)
            outboxes.append((body, node_ids[peer], full_tag))
        if payload.data.is_cpu:
            body.copy_(payload.data)
        else:
            copies.append(copy_to_host([body], [payload.data]))
    sends = [] if copies else [connections.send(*outbox) for outbox in outboxes]

    def task() -> Task:
        if copies:
            copies[-1]()
            sends.extend(connections.send(*outbox) for outbox in outboxes)
        arrived = {}
        for link, pending in receives.items():
            if (yield pending):
                weight, full = _HEADER.unpack_from(inboxes[link].numpy().data)
                data = _bytes(full) if full else inboxes[link][_HEADER.size :]
                if not full or (yield connections.recv(data, node_ids[link[0]], full_tag)):
                    arrived[link] = Payload(weight, data, not full)
        yield from each(sends)
        return arrived

    return task()


def _bytes(size: int, pinned: bool = False) -> torch.Tensor:
    return torch.zeros(size, dtype=torch.uint8, device="cpu", pin_memory=pinned)
