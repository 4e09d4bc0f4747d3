"""The interface for moving shares, which the distributed and the simulated backend both implement.

A process holds some of the graph's nodes: one in a process group, all of them in a simulation. Values are ``(nodes,
width)`` tensors, and weights are ``(nodes, 1)`` float64 tensors on the CPU.
"""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from ..topology import Topology
from ..topology.inspection import cycle_length, underlying
from .buffers import Buffer

PROTOCOL = 4
"""The version of what ranks send each other. Raise it with any change to a message, or to the order of collectives."""
Combine = Callable[[torch.Tensor, torch.Tensor], object]
"""A function that merges its second argument into its first. It may be given any range of the reduced tensor's rows."""
Reductions = Generator[tuple[torch.Tensor, Combine], torch.Tensor, None]
"""A generator that yields the arguments of one ``reduce`` after another, and is sent each result."""
Edge = tuple[int, int]
"""The positions in the graph of a sender and a receiver."""
_SHORT = 248
"""The bytes of a value that ``Ranks.gather`` sends in its first message."""


class Share(NamedTuple):
    """The mass ``x = weight * values`` and ``y = weight``."""

    values: torch.Tensor
    weight: torch.Tensor


class Payload(NamedTuple):
    """One link's share as bytes, when ``wire_bits`` is set."""

    weight: float
    data: torch.Tensor
    is_quantized: bool
    """If this is False, the data restarts the link's reference, and the receiver does not know its size in advance."""


class Route(NamedTuple):
    """One round's graph as this process sees it. Only the backend that made it reads ``src`` and ``dst``."""

    out_degree: torch.Tensor
    src: Any
    dst: Any


class Connection(Protocol):
    """One connection to another rank. A connection that is made again is another object."""

    node_id: int

    @property
    def is_closed(self) -> bool: ...

    def post(self, *parts: Any) -> None:
        """Send the concatenation of the bytes-like ``parts``, in order and without waiting."""

    def abort(self, problem: str) -> None:
        """Close the connection, because the peer has broken the protocol."""


def digest(data: Any) -> int:
    """Return a hash of ``data`` as an integer, for comparing with ``Ranks.agree``."""
    return int.from_bytes(hashlib.sha256(data).digest()[:7], "little")


class Ranks(ABC):
    """The processes of a job, and collectives among them.

    In every collective, ``activity`` names the caller for error messages, and tensors are on the CPU.
    """

    rank = 0
    """This process's position in the graph. It changes when ranks come or go."""
    size: int
    """The number of nodes in the graph."""
    node_id: int
    """This process's lasting id. In a process group, it is the global rank."""
    node_ids: list[int]
    """The node ids of the group's processes."""
    store: torch.distributed.Store | None = None
    """The store through which the processes found each other."""

    @property
    def failed(self) -> bool:
        """Whether a PeerError has been raised."""
        return False

    @abstractmethod
    def reduce(self, tensor: torch.Tensor, combine: Combine, activity: str) -> torch.Tensor:
        """Collective: combine all the processes' tensors. Every process gets the same bits."""

    @abstractmethod
    def broadcast(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        """Collective: return the first process's tensor."""

    @abstractmethod
    def reduce_in_background(self, reductions: Reductions, label: str, serial: int) -> None:
        """Start a series of reductions without waiting for them.

        Every process in the graph must call this, in the same order for each ``label``. A lost peer makes the results
        incomplete.
        """

    def is_reducing(self, label: str) -> bool:
        """Return whether a series with that label is unfinished."""
        return False

    def drain(self) -> bool:
        """Wait for the series in the background while they make progress, and return whether all have finished.

        It cannot be known whether a peer will ever take its part, so this gives up after two seconds without progress.
        """
        return True

    def abandon_background(self) -> None:  # noqa: B027
        """Let new series go ahead of those that are unfinished."""

    def total(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        return self.reduce(tensor, torch.Tensor.add_, activity)

    def maximum(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        return self.reduce(tensor, lambda mine, other: torch.maximum(mine, other, out=mine), activity)

    def anyone(self, condition: bool, activity: str) -> bool:
        """Collective: return whether ``condition`` holds on some process."""
        return bool(self.total(torch.tensor([int(condition)], device="cpu"), activity))

    def agree(self, numbers: list[int], activity: str) -> list[bool]:
        """Collective: return, for each of the numbers, whether it is the same on all processes."""
        mine = torch.tensor(numbers, dtype=torch.int64, device="cpu")
        highest, lowest_negated = (
            self.maximum(torch.cat([mine, -mine]), activity).view(2, -1) if numbers else (mine, mine)
        )
        return (highest == -lowest_negated).tolist()

    def gather(self, value: Any, activity: str) -> dict[int, Any]:
        """Collective: return every living process's JSON value by node id, in the group's order."""
        data, position = json.dumps(value).encode(), self.node_ids.index(self.node_id)

        def swap(own: bytes, lengths: list[int]) -> list[bytes]:
            # Each process writes into its own part of a block of zeros, and the blocks are summed.
            block = torch.zeros(sum(lengths), dtype=torch.uint8, device="cpu")
            block.split(lengths)[position].numpy()[: len(own)] = memoryview(own)
            return [part.numpy().tobytes() for part in self.total(block, activity).split(lengths)]

        # Short values travel with their lengths, which saves the second reduction.
        heads = swap(len(data).to_bytes(8, "little") + data[:_SHORT], [8 + _SHORT] * len(self.node_ids))
        lengths = [int.from_bytes(head[:8], "little") for head in heads]
        parts = swap(data, lengths) if max(lengths) > _SHORT else [head[8:].rstrip(b"\0") for head in heads]
        return {node_id: json.loads(part) for node_id, part in zip(self.node_ids, parts) if any(part)}

    def collect(self, data: bytes, activity: str) -> list[bytes]:
        """Collective: return every process's ``data`` on the first one, and an empty list on the others."""
        return [data]

    def directory(self, given: Path) -> Path:
        """Return the directory that this group writes to. Disjoint groups get different ones inside ``given``."""
        return given if 0 in self.node_ids else given / f"group-{min(self.node_ids)}"


class Backend(Ranks):
    """The processes of a job, with the means to carry shares between their nodes."""

    wait_seconds = 0.0
    former_ranks: Mapping[int, int] = {}
    """After a change of the graph, this maps new positions to old ones for the peers that have lost no message."""

    @property
    def regrouping(self) -> bool:
        """Whether nodes have come or gone, and the graph does not reflect that yet."""
        return False

    @property
    def matches_by_order(self) -> bool:
        """Whether shares travel on NCCL, where all ranks must post all operations, the user's too, in one order."""
        return False

    def claim_group(self) -> None:
        """Collective: register as a user of the process group whose pushes may interleave with others'."""

    def prepare(self, topology: Topology, tolerate_losses: bool) -> None:
        """Collective: make the connections for ``topology``. Call this once the processes are known to agree."""

    def begin_step(self) -> bool:
        """Apply any change of membership that is due in the coming step, and return whether there was one."""
        return False

    def set_step(self, step: int) -> None:
        """Record that ``step`` steps are complete."""

    def at_close(self, callback: Callable[[], None]) -> None:
        """Have ``callback`` called once the connections have been closed."""

    def meet(self, numbers: list[int], activity: str) -> list[int]:
        """Collective: begin a collective of the user's, and return the ranks' largest ``numbers``.

        A peer that meanwhile waits in a step for this rank's share raises PeerError, without waiting for the timeout.
        If a Ctrl-C has cut an earlier collective short, the ranks start afresh here.
        """
        return numbers

    def note_size(self, step: int, size: float) -> None:
        """Record how large this rank's weights have been up to that step's local step, for any peer that asks."""

    def sizes_of_peers(self, step: int) -> list[float]:
        """Wait until the connected peers have noted their sizes for that step or a later one, and return those."""
        return []

    def announce(self, **fields: Any) -> None:
        """Put these fields in this rank's status, which the connected peers get in the background."""

    def announced(self, field: str) -> dict[int, Any]:
        """Return that field of the newest status of each connected peer that has set it, by node id."""
        return {}

    @abstractmethod
    def route(self, topology: Topology, index: int) -> Route:
        """Return the graph of round ``index``."""

    @abstractmethod
    def push(self, route: Route, message: Buffer, minimum: bool = False) -> Callable[[], list[Share]]:
        """Start sending ``message`` to each out-neighbour. All processes push in the same order.

        The function returned waits until the round is over and gives what arrived: the in-neighbours' shares merged
        into one (with ``minimum``, their least values), and any that could not be delivered. It may be called again.
        The shares live in buffers borrowed by ``message``, which must not change before the round is over.
        """

    @abstractmethod
    def links(self, route: Route) -> tuple[list[Edge], list[Edge]]:
        """Return the round's links that start at this process's nodes, and those that end at them."""

    def all_links(self, topology: Topology) -> tuple[set[Edge], set[Edge]]:
        """Return ``links`` over all rounds, or over the first few if the graphs have no known cycle."""
        rounds = range(cycle_length(topology, len(self.node_ids)) or 32)
        sides = [self.links(self.route(underlying(topology), index)) for index in rounds]
        return {link for out, _ in sides for link in out}, {link for _, into in sides for link in into}

    @abstractmethod
    def exchange(
        self, outgoing: dict[Edge, Payload], incoming: list[Edge], size: int
    ) -> Callable[[], dict[Edge, Payload]]:
        """Do what ``push`` does, with a payload of its own for each link.

        A quantized payload has ``size`` bytes. A payload that cannot be delivered is lost.
        """

    # The methods below serve asynchronous gossip. Their defaults suit a process that trains alone.

    def listen(self, listener: Callable[[Connection, memoryview], None]) -> None:
        """Have background threads call ``listener`` with every message that a peer posts, in that peer's order."""

    def connection_to(self, node_id: int) -> Connection | None:
        """Return the present connection to that rank, if there is one."""
        return None

    def connect_all(self) -> None:
        """Collective: connect every rank to every other."""

    def check_peers(self) -> None:
        """Raise PeerError if a peer is lost, or propose to go on without it if losses are tolerated."""

    def follow_membership(self) -> bool:
        """Redraw the graph if the ranks have agreed on a change, and return whether they have. This never waits."""
        return False

    def confirm_membership(self, activity: str) -> bool:
        """Collective: return whether all ranks are here with the same graph. Every rank gets the same answer."""
        return True

    def wait_for(self, awaited: Callable[[], int | None], activity: str) -> None:
        """Wait until ``awaited()`` names no peer. On a timeout, blame the one that it names."""

    def barrier(self, activity: str, meanwhile: Callable[[], None], number: int = 0) -> int:
        """Collective: return the ranks' largest ``number``. Call ``meanwhile`` many times a second until then."""
        return number
