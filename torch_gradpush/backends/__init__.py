"""Moving shares: the protocol that the process-group and the simulated backend both follow.

A process holds some of the graph's nodes: one in a process group, all of them in a simulation. Values are
``(nodes, width)`` tensors, and weights are ``(nodes, 1)`` float64 tensors on the CPU.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from ..topology import Topology
from .buffers import Message


class Share(NamedTuple):
    """The mass ``x = weight * values`` and ``y = weight``."""

    values: torch.Tensor
    weight: torch.Tensor


class Route(NamedTuple):
    """One round's graph as this process sees it. Only the backend that made it reads ``src`` and ``dst``."""

    out_degree: torch.Tensor
    src: Any
    dst: Any


class Backend(Protocol):
    rank: int
    """Where this process stands among the processes in the graph."""
    size: int
    """The number of nodes in the graph."""
    names: list[int]
    """The global ranks of the group that the run began with."""
    name: int
    """This process's global rank."""
    wait_seconds: float

    @property
    def failed(self) -> bool:
        """A PeerError has been raised."""

    @property
    def regrouping(self) -> bool:
        """Nodes have died and the graph has not yet been redrawn without them."""

    def route(self, topology: Topology, index: int) -> Route: ...

    def push(self, route: Route, message: Message, minimum: bool = False) -> Callable[[], list[Share]]:
        """Start sending ``message`` to each out-neighbour. All processes push in the same order.

        The function returned waits until the round is over and gives what arrived: the in-neighbours' shares merged
        into one (with ``minimum``, their least values), and any that could not be delivered. It may be called again.
        The shares live in buffers borrowed by ``message``, which must not change before the round is over.
        """

    def begin_step(self) -> bool:
        """Whether the graph is redrawn among survivors from this step on."""

    def set_step(self, step: int) -> None:
        """Record that ``step`` steps are complete."""

    def total(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        """Collective: the sum of a CPU tensor over the processes. ``activity`` names the caller in errors."""

    def gather(self, value: Any, activity: str) -> dict[int, Any]:
        """Collective: every process's JSON value, by global rank, in the group's order."""


def group_directory(directory: Path, names: list[int]) -> Path:
    """Where the group of these global ranks writes, so that disjoint groups can be given one directory."""
    return directory if 0 in names else directory / f"group-{min(names)}"
