"""The few collectives we need, built on Links so that they name a missing peer and can go on among survivors."""

import itertools
import json
from typing import Any

import torch

from .links import Channel, Links, make_tag


def agree(
    links: Links, members: list[int], number: int, channel: Channel, serial: int, activity: str
) -> tuple[list[int], int]:
    """Which of ``members`` are alive, and their largest ``number``: the same answer on all who survive the call.

    Everyone first hears from everyone. A rank that dies halfway is heard by only some, so each rank in turn then
    imposes its view on the rest. After the turn of one that survives, all views are equal.
    """
    others = [peer for peer in members if peer != links.rank]
    view = torch.tensor([*(peer in links.dead for peer in range(links.size)), number], device="cpu")
    heard = torch.empty_like(view)

    tag = make_tag(channel, "views", serial)
    mine = view.clone()
    sends = [links.send(mine, peer, tag) for peer in others]
    for peer in others:
        if links.complete(links.recv(heard, peer, tag), activity):
            torch.maximum(view, heard, out=view)
        else:
            view[peer] = 1
    for pending in sends:
        links.complete(pending, activity)

    tag = make_tag(channel, "turns", serial)
    for leader in members:
        if leader == links.rank:
            for pending in [links.send(view, peer, tag) for peer in others]:
                links.complete(pending, activity)
        elif links.complete(links.recv(heard, leader, tag), activity):
            view.copy_(heard)
    return [peer for peer in members if not view[peer]], int(view[-1])


class Collectives:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._members = list(range(links.size))
        self._serials = itertools.count()

    def total(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        """The sum over the living ranks, the same to the bit on all of them."""
        self._links.check()
        while True:
            serial, members = next(self._serials), self._members
            result = self._tree_sum(tensor, serial, activity)
            if self._links.tolerate_deaths:
                self._members, _ = agree(self._links, members, 0, Channel.COLLECTIVES, serial, activity)
            if self._members == members:
                return result

    def gather(self, value: Any, activity: str) -> dict[int, Any]:
        """Each rank writes into its own part of a block of zeros, and the blocks are summed."""
        links, data = self._links, bytearray(json.dumps(value).encode())
        sizes = torch.zeros(links.size, dtype=torch.int64, device="cpu")
        sizes[links.rank] = len(data)
        lengths = self.total(sizes, activity).tolist()
        block = torch.zeros(sum(lengths), dtype=torch.uint8, device="cpu")
        block.split(lengths)[links.rank].copy_(torch.frombuffer(data, dtype=torch.uint8))
        parts = self.total(block, activity).split(lengths)
        return {links.names[peer]: json.loads(parts[peer].numpy().tobytes()) for peer in self._members}

    def _tree_sum(self, tensor: torch.Tensor, serial: int, activity: str) -> torch.Tensor:
        """Up a binary tree and down again. If a rank dies the sum is wrong, but nobody is left waiting."""
        links, members = self._links, self._members
        tag = make_tag(Channel.COLLECTIVES, f"{activity} {tensor.nbytes}", serial)
        position = members.index(links.rank)
        children = members[2 * position + 1 : 2 * position + 3]
        result = tensor.clone(memory_format=torch.contiguous_format)
        for child in children:
            part = torch.empty_like(result)
            if links.complete(links.recv(part, child, tag), activity):
                result += part
        if position:
            parent = members[(position - 1) // 2]
            links.complete(links.send(result, parent, tag), activity)
            links.complete(links.recv(result, parent, tag), activity)
        for pending in [links.send(result, child, tag) for child in children]:
            links.complete(pending, activity)
        return result
