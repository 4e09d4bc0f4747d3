"""The backend that runs every node in one process, where a round is a sparse matrix product."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import torch

from ..errors import check_count, check_memory
from ..topology.graphs import Topology, checked_edges
from ..topology.inspection import edge_estimate
from . import Backend, Combine, Edge, Payload, Reductions, Route, Share
from .buffers import Buffer

_BYTES_PER_EDGE = 64
_NARROW = 4


@dataclass(frozen=True)
class Simulated:
    """A backend that runs all nodes in this process, as in ``GradientPush(..., backend=Simulated(nodes=n))``.

    Every parameter then has a leading dimension of ``nodes``, as ``torch.func.stack_module_state`` makes.

    Args:
        nodes: the number of nodes.

    Raises:
        MemoryError: if so many nodes cannot fit on this machine.
    """

    nodes: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "nodes", check_count("nodes", self.nodes, 1))
        check_memory(self.nodes * 2 * _BYTES_PER_EDGE, f"simulating {self.nodes:,} nodes", "use fewer nodes")


def check_graph_fits(topology: Topology, nodes: int, copies: int = 1) -> None:
    needed = copies * edge_estimate(topology, nodes) * _BYTES_PER_EDGE
    check_memory(needed, f"{topology!r} on {copies * nodes:,} nodes", "use fewer nodes or a sparser topology")


class SimulatedBackend(Backend):
    """All nodes in this process. With one node, it is also the backend of a process that trains alone."""

    def __init__(self, nodes: int, node_id: int = 0) -> None:
        self.size = nodes
        self.node_id = node_id
        self.node_ids = [node_id]
        no_nodes = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._alone = Route(torch.zeros(1, 1, dtype=torch.float64, device="cpu"), no_nodes, no_nodes)

    def route(self, topology: Topology, index: int) -> Route:
        if self.size == 1:
            return self._alone
        src, dst = checked_edges(topology, index, self.size)
        return Route(torch.bincount(src, minlength=self.size).double()[:, None], src, dst)

    def push(self, route: Route, message: Buffer, minimum: bool = False) -> Callable[[], list[Share]]:
        if not route.src.numel():
            return list
        device = message.pool.device
        src, dst = route.src.to(device, non_blocking=True), route.dst.to(device, non_blocking=True)
        merged = message.borrow(message.pool.dtype, device).values
        values = message.values.to(merged.dtype)
        sent = message.host_weight[:, 0].index_select(0, route.src)
        weight = sent.new_zeros(self.size).scatter_add_(0, route.dst, sent)
        if minimum:
            merged.copy_(values).scatter_reduce_(0, dst[:, None].expand(-1, values.shape[1]), values[src], "amin")
        else:
            fractions = sent.div_(weight.index_select(0, route.dst)).to(values, non_blocking=True)
            _sparse_product(src, dst, fractions, values, out=merged)
        shares = [Share(merged, weight[:, None])]
        return lambda: shares

    def links(self, route: Route) -> tuple[list[Edge], list[Edge]]:
        links = list(zip(route.src.tolist(), route.dst.tolist()))
        return links, links

    def exchange(
        self, outgoing: dict[Edge, Payload], incoming: list[Edge], size: int
    ) -> Callable[[], dict[Edge, Payload]]:
        return lambda: outgoing

    def reduce(self, tensor: torch.Tensor, combine: Combine, activity: str) -> torch.Tensor:
        return tensor

    def broadcast(self, tensor: torch.Tensor, activity: str) -> torch.Tensor:
        return tensor

    def reduce_in_background(self, reductions: Reductions, label: str, serial: int) -> None:
        with suppress(StopIteration):
            tensor, _ = next(reductions)
            while True:
                tensor, _ = reductions.send(tensor)


def _sparse_product(
    src: torch.Tensor, dst: torch.Tensor, entries: torch.Tensor, values: torch.Tensor, out: torch.Tensor
) -> None:
    """Set ``out[dst]`` to the sum of ``entries * values[src]``, without holding a row of values for each edge."""
    out.zero_()
    # For rows this short, the sparse kernel's cost for each edge would dwarf the arithmetic.
    if values.shape[1] <= _NARROW:
        for column, result in zip(values.T, out.T):
            result.scatter_add_(0, dst, column.index_select(0, src).mul_(entries))
    else:
        shape = (len(values), len(values))
        out.addmm_(torch.sparse_coo_tensor(torch.stack([dst, src]), entries, shape, check_invariants=False), values)
