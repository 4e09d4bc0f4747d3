"""The two collectives that we need, as tasks on Connections, so that they name a missing peer and can go on without it.

They use only ranks whose positions differ by a power of two. If a rank is lost the result is wrong, but nobody is left
waiting.
"""

import torch

from ... import Combine, Reductions
from ..connections.connections import Connections, Tag, make_tag
from ..connections.waiter import Task, each

_SMALL = 1 << 13
"""Below this many bytes latency is the cost, and a tree beats a ring."""


def partners(names: list[int], name: int) -> set[int]:
    """The ranks that ``name`` must be connected to."""
    position, size = names.index(name), len(names)
    return {names[(position + sign * 2**j) % size] for j in range((size - 1).bit_length()) for sign in (1, -1)}


class Collective:
    """One collective among ``members``. ``label`` and ``serial`` tell its messages from those of any other."""

    def __init__(self, connections: Connections, members: list[int], epoch: int, label: str, serial: int) -> None:
        self._connections, self._members, self._label, self._serial = connections, members, label, serial
        self._epoch = epoch
        self._position = position = members.index(connections.name)
        # A binomial tree: clearing the lowest set bit of a position gives its parent's.
        reach = position & -position or 2 * len(members)
        self._parent = members[position - reach] if position else None
        self._children = [
            members[position + 2**j] for j in range(reach.bit_length() - 1) if position + 2**j < len(members)
        ]

    def reduce(self, tensor: torch.Tensor, combine: Combine) -> Task:
        result = tensor.clone(memory_format=torch.contiguous_format)
        tag = make_tag(f"{self._label} {result.nbytes}", self._serial, self._epoch)
        if result.nbytes > _SMALL and len(result) >= len(self._members):
            yield from self._ring(result, combine, tag)
            return result
        for child in self._children:
            part = torch.empty_like(result)
            if (yield self._connections.recv(part, child, tag)):
                combine(result, part)
        if self._parent is not None:
            yield self._connections.send(result, self._parent, tag)
        return (yield from self.broadcast(result))

    def broadcast(self, tensor: torch.Tensor) -> Task:
        result = tensor.clone(memory_format=torch.contiguous_format)
        tag = make_tag(f"{self._label} {result.nbytes} down", self._serial, self._epoch)
        if self._parent is not None:
            yield self._connections.recv(result, self._parent, tag)
        yield from each([self._connections.send(result, child, tag) for child in reversed(self._children)])
        return result

    def follow(self, reductions: Reductions) -> Task:
        try:
            request = next(reductions)
            while True:
                request = reductions.send((yield from self.reduce(*request)))
        except StopIteration:
            return

    def _ring(self, result: torch.Tensor, combine: Combine, tag: Tag) -> Task:
        """Each rank's part goes round once to be combined, and once more to be handed out."""
        size, position = len(self._members), self._position
        before, after = self._members[position - 1], self._members[(position + 1) % size]
        parts = result.tensor_split(size)
        inbox = torch.empty_like(parts[0])
        for hop in range(2 * (size - 1)):
            outgoing, target = parts[(position - hop) % size], parts[(position - hop - 1) % size]
            incoming = inbox[: len(target)] if hop < size - 1 else target
            receipt, dispatch = (
                self._connections.recv(incoming, before, tag),
                self._connections.send(outgoing, after, tag),
            )
            if (yield receipt) and incoming is not target:
                combine(target, incoming)
            yield dispatch
