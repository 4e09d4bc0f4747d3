"""One round of one message on our own connections. Each function posts what it can, and returns the rest as a task."""

import itertools
import struct

import torch

from .. import Link, Parcel, Route, Share
from ..buffers import Message, blend, copy_to_host
from .links import Links, make_tag
from .waiter import Task, each

_CPU = torch.device("cpu")
_HEADER = struct.Struct("<dq")
"""Before a parcel's codes: its weight, and the size of a second message with the values in full, or 0."""


class Arrivals:
    """The in-neighbours' shares go through one inbox into one running mean, in a fixed order.

    So many peers cost no more memory than two, and the result does not depend on timing.
    """

    def __init__(self, message: Message, device: torch.device, senders: int, minimum: bool) -> None:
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


def push(links: Links, route: Route, message: Message, minimum: bool, epoch: int, serial: int) -> Task:
    """The task gives the shares that ``Backend.push`` promises."""
    tag = make_tag(f"{epoch} {len(message.raw)}", serial)
    outbox = message
    if not message.raw.is_cpu:  # gloo sends from host memory only
        outbox = message.borrow(message.values.dtype, _CPU)
    copied = outbox is not message and copy_to_host(outbox.raw, message.raw)
    arrivals = Arrivals(message, _CPU, len(route.src), minimum)
    first = [links.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[:1]]
    sends = [] if copied else [links.send(outbox.raw, peer, tag) for peer in route.dst]

    def task() -> Task:
        if copied:
            copied()
            sends.extend(links.send(outbox.raw, peer, tag) for peer in route.dst)
        later = (links.recv(arrivals.inbox.raw, peer, tag) for peer in route.src[1:])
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
    links: Links,
    names: list[int],
    outgoing: dict[Link, Parcel],
    incoming: list[Link],
    size: int,
    epoch: int,
    serial: int,
) -> Task:
    """The task gives the parcels that arrived whole, by link. ``names`` are those of the graph's positions."""
    tag, full_tag = (make_tag(f"{epoch} {size} {kind}", serial) for kind in ("coded", "full"))
    inboxes = {link: _bytes(_HEADER.size + size) for link in incoming}
    receives = {link: links.recv(inbox, names[link[0]], tag) for link, inbox in inboxes.items()}
    outboxes, copies = [], []
    for (_, peer), parcel in outgoing.items():
        first = body = _bytes(_HEADER.size + size, pinned=parcel.data.is_cuda)
        _HEADER.pack_into(first.numpy().data, 0, parcel.weight, 0 if parcel.coded else len(parcel.data))
        outboxes.append((first, names[peer], tag))
        if parcel.coded or not len(parcel.data):
            body = first[_HEADER.size :]
        else:
            body = _bytes(len(parcel.data), pinned=parcel.data.is_cuda)
            outboxes.append((body, names[peer], full_tag))
        if parcel.data.is_cpu:
            body.copy_(parcel.data)
        else:
            copies.append(copy_to_host(body, parcel.data))
    sends = [] if copies else [links.send(*outbox) for outbox in outboxes]

    def task() -> Task:
        if copies:
            copies[-1]()
            sends.extend(links.send(*outbox) for outbox in outboxes)
        arrived = {}
        for link, pending in receives.items():
            if (yield pending):
                weight, full = _HEADER.unpack_from(inboxes[link].numpy().data)
                data = _bytes(full) if full else inboxes[link][_HEADER.size :]
                if not full or (yield links.recv(data, names[link[0]], full_tag)):
                    arrived[link] = Parcel(weight, data, not full)
        yield from each(sends)
        return arrived

    return task()


def _bytes(size: int, pinned: bool = False) -> torch.Tensor:
    return torch.zeros(size, dtype=torch.uint8, device="cpu", pin_memory=pinned)
