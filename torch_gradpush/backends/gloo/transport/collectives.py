"""Collectives built from point-to-point messages, so that they can name a missing peer and go on without it.

They use only ranks whose positions differ by a power of two. If a rank is lost the result is wrong, but no rank is left
waiting.
"""

import torch

from ... import Combine, Reductions
from ..connections.connections import Connections
from ..connections.mailbox import Tag, make_tag
from ..connections.waiter import Pending, Task, each

_SMALL = 1 << 13
"""Below this many bytes, latency is the main cost, and a tree is faster than a ring."""
_EAGER = 1 << 17
"""Messages up to this many bytes are sent without waiting for their receive."""


def partners(node_ids: list[int], node_id: int) -> set[int]:
    """Return the ranks that ``node_id`` must be connected to for collectives."""
    position, size = node_ids.index(node_id), len(node_ids)
    return {node_ids[(position + sign * 2**j) % size] for j in range((size - 1).bit_length()) for sign in (1, -1)}


class Collective:
    """One collective among ``members``. ``label`` and ``serial`` tell its messages from those of any other.

    In the ``background`` every message is sent eagerly, because only a wait for such a message can be cancelled.
    """

    def __init__(
        self,
        connections: Connections,
        members: list[int],
        generation: int,
        label: str,
        serial: int,
        background: bool = False,
    ) -> None:
        self._connections, self._members, self._label, self._serial = connections, members, label, serial
        self._generation, self._background = generation, background
        self._position = position = members.index(connections.node_id)
        self._parent = members[position & position - 1] if position else None
        self._children = [members[child] for child in _children(position, len(members))]
        self._others = [node_id for node_id in members if node_id != connections.node_id]
        self._is_clique = partners(members, connections.node_id) >= {*self._others}

    def reduce(self, tensor: torch.Tensor, combine: Combine) -> Task:
        result = tensor.clone(memory_format=torch.contiguous_format)
        tag = make_tag(f"{self._label} {result.nbytes}", self._serial, self._generation)
        if result.nbytes > _SMALL and len(result) >= len(self._members):
            yield from self._ring(result, combine, tag)
            return result
        if self._is_clique:
            return (yield from self._all_to_all(result, combine, tag))
        for child in self._children:
            part = torch.empty_like(result)
            if (yield self._recv(part, child, tag)):
                combine(result, part)
        if self._parent is not None:
            yield self._send(result, self._parent, tag)
        return (yield from self.broadcast(result))

    def broadcast(self, tensor: torch.Tensor) -> Task:
        result = tensor.clone(memory_format=torch.contiguous_format)
        tag = make_tag(f"{self._label} {result.nbytes} down", self._serial, self._generation)
        if self._parent is not None:
            yield self._recv(result, self._parent, tag)
        yield from each([self._send(result, child, tag) for child in reversed(self._children)])
        return result

    def collect(self, own: torch.Tensor, sizes: list[int]) -> Task:
        """Concatenate the ranks' bytes, which have those ``sizes``, at the first rank. Each passes on its subtree's."""
        parts = [own]

        def tag(length: int) -> Tag:
            return make_tag(f"{self._label} {length} up", self._serial, self._generation)

        for child in _children(self._position, len(self._members)):
            parts.append(own.new_empty(sum(sizes[child : child + (child & -child)])))
            yield self._recv(parts[-1], self._members[child], tag(len(parts[-1])))
        result = torch.cat(parts)
        if self._parent is not None:
            yield self._send(result, self._parent, tag(len(result)))
        return result

    def follow(self, reductions: Reductions) -> Task:
        try:
            request = next(reductions)
            while True:
                request = reductions.send((yield from self.reduce(*request)))
        except StopIteration:
            return

    def _ring(self, result: torch.Tensor, combine: Combine, tag: Tag) -> Task:
        """Reduce around a ring. Each rank's part goes round once to be combined, and once more to be handed out."""
        size, position = len(self._members), self._position
        before, after = self._members[position - 1], self._members[(position + 1) % size]
        parts = result.tensor_split(size)
        inbox = torch.empty_like(parts[0])
        for hop in range(2 * (size - 1)):
            outgoing, target = parts[(position - hop) % size], parts[(position - hop - 1) % size]
            incoming = inbox[: len(target)] if hop < size - 1 else target
            receipt, dispatch = self._recv(incoming, before, tag), self._send(outgoing, after, tag)
            if (yield receipt) and incoming is not target:
                combine(target, incoming)
            yield dispatch

    def _all_to_all(self, own: torch.Tensor, combine: Combine, tag: Tag) -> Task:
        """Reduce in one hop, where every rank is connected to every other.

        Every rank combines the parts in the order of the tree, so the result is the tree's to the bit.
        """
        sends = [self._send(own, peer, tag) for peer in self._others]
        parts = {self._connections.node_id: own.clone()}
        for peer in self._others:
            part = torch.empty_like(own)
            if (yield self._recv(part, peer, tag)):
                parts[peer] = part
        yield from each(sends)
        members = self._members
        for position in reversed(range(len(members))):
            for child in _children(position, len(members)):
                if members[position] in parts and members[child] in parts:
                    combine(parts[members[position]], parts[members[child]])
        return parts.get(members[0], own)

    def _send(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        send = self._connections.send_eagerly if self._is_eager(tensor) else self._connections.send
        return send(tensor, peer, tag)

    def _recv(self, tensor: torch.Tensor, peer: int, tag: Tag) -> Pending:
        recv = self._connections.recv_eagerly if self._is_eager(tensor) else self._connections.recv
        return recv(tensor, peer, tag)

    def _is_eager(self, tensor: torch.Tensor) -> bool:
        return self._background or tensor.nbytes <= _EAGER


def _children(position: int, size: int) -> list[int]:
    """Return the positions below this one in a binomial tree, where clearing the lowest set bit gives the parent."""
    span = position & -position or 2 * size
    return [position + 2**j for j in range(span.bit_length() - 1) if position + 2**j < size]
