"""The public graphs, their names, and the check on graphs that users write."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ..errors import as_number, check_count, listing

Edges = tuple[torch.Tensor, torch.Tensor]


class Topology(ABC):
    """A sequence of directed graphs. A subclass needs only ``edges``.

    Example:
        >>> class Backwards(Topology):
        ...     def edges(self, step, n):
        ...         src = torch.arange(n)
        ...         return src, (src - 1) % n
    """

    @abstractmethod
    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of one round.

        The method must give the same answer on every rank, and leave the global random state alone.

        Args:
            step: the round, counted from 0.
            n: the number of nodes.

        Returns:
            Two int64 tensors ``(src, dst)``, with no self-loop and no repeated edge.
        """

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in vars(self).items() if not key.startswith("_"))
        return f"{type(self).__name__}({settings})"


class Circulant(Topology):
    """A topology in which every node sends to the same distances, so a rank finds its peers without the whole graph."""

    @abstractmethod
    def offsets(self, step: int, n: int) -> Sequence[int]:
        """Return the distances from a node to its out-neighbours."""

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        offsets = np.array(self.offsets(step, n), dtype=np.int64)
        return _from_offsets(np.broadcast_to(offsets[:, None], (len(offsets), n)))


class Exponential(Circulant):
    """The graphs ``i -> i + 2^j``, with ``j`` cycling. If n is a power of 2, log2 n rounds give the exact average.

    Args:
        peers: the number of successive ``j`` in each round.
    """

    def __init__(self, peers: int = 1) -> None:
        self.peers = check_count("peers", peers, 1)

    def offsets(self, step: int, n: int) -> Sequence[int]:
        """Return the distances from a node to its out-neighbours."""
        powers = (n - 1).bit_length()
        return [1 << (step * self.peers + i) % powers for i in range(min(self.peers, powers))]


class Ring(Circulant):
    """The directed cycle ``i -> i + 1``."""

    def offsets(self, step: int, n: int) -> Sequence[int]:
        """Return the distances from a node to its out-neighbours."""
        return [1] if n > 1 else []


class Complete(Circulant):
    """All to all, which equals all-reduce SGD."""

    def offsets(self, step: int, n: int) -> Sequence[int]:
        """Return the distances from a node to its out-neighbours."""
        return range(1, n)


class RandomPeers(Topology):
    """Graphs in which each node sends to fresh random nodes at every step, so in-degrees vary.

    Args:
        peers: the number of out-neighbours.
        seed: the seed, which must be the same on every rank.
    """

    def __init__(self, peers: int = 1, seed: int = 0) -> None:
        self.peers = check_count("peers", peers, 1)
        self.seed = check_count("seed", seed, 0)

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        random = np.random.default_rng([self.seed, step, 0])
        offsets = np.empty((min(self.peers, n - 1), n), dtype=np.int64)
        # This is Floyd's sampling without replacement, for all nodes at once.
        for row, largest in enumerate(range(n - len(offsets), n)):
            drawn = random.integers(1, largest + 1, n)
            offsets[row] = np.where((offsets[:row] == drawn).any(0), largest, drawn)
        return _from_offsets(offsets)


class CyclePlusRandom(Topology):
    """The paper's Figure 1: a fixed cycle and one random out-neighbour, which may be the cycle's.

    Args:
        seed: the seed, which must be the same on every rank.
    """

    def __init__(self, seed: int = 0) -> None:
        self.seed = check_count("seed", seed, 0)

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        if n == 1:
            return _from_pairs([])
        offsets = np.random.default_rng([self.seed, step, 1]).integers(1, n, n)
        nodes, extra = np.arange(n), np.flatnonzero(offsets != 1)
        dst = np.concatenate([nodes + 1, extra + offsets[extra]])
        return torch.from_numpy(np.concatenate([nodes, extra])), _wrapped(dst, n)


class AlternatingStars(Topology):
    """The paper's Figure 2: undirected stars centred on node 0 and node 1 in turn."""

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        centre = step % min(2, n)
        leaves = np.arange(n - 1)
        leaves[centre:] += 1
        hub = np.full(n - 1, centre)
        return torch.from_numpy(np.concatenate([hub, leaves])), torch.from_numpy(np.concatenate([leaves, hub]))


class Schedule(Topology):
    """Your own graphs, repeated.

    Self-loops and repeated edges are dropped, because a node always keeps one share and sends one to each neighbour.

    Args:
        graphs: each is a list of ``(src, dst)`` pairs, or a networkx graph on the nodes ``0 .. n-1``. An undirected
            networkx graph sends both ways.

    Raises:
        ValueError: if there is no graph, or one has neither form.

    Example:
        >>> Schedule([[(0, 1), (1, 2)], [(2, 0)]]).edges(1, 3)
        (tensor([2]), tensor([0]))
    """

    def __init__(self, graphs: Iterable[Any]) -> None:
        self._graphs = []
        for index, graph in enumerate(graphs):
            try:
                pairs = graph.to_directed().edges() if hasattr(graph, "to_directed") else graph
                edges = {(operator.index(src), operator.index(dst)) for src, dst in pairs}
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"graph {index} of the Schedule is not a list of (src, dst) integer pairs or a networkx graph on "
                    f"integer nodes ({error}). A single graph goes in a list too: Schedule([[(0, 1), (1, 0)]])"
                ) from None
            self._graphs.append(_from_pairs(sorted(edge for edge in edges if edge[0] != edge[1])))
        if not self._graphs:
            raise ValueError("a Schedule needs at least one graph")

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        src, dst = self._graphs[step % len(self._graphs)]
        _check_range(src, dst, n, f"graph {step % len(self._graphs)} of the Schedule")
        return src.clone(), dst.clone()

    @property
    def length(self) -> int:
        """The number of graphs, after which they repeat."""
        return len(self._graphs)

    def __repr__(self) -> str:
        return f"Schedule({len(self._graphs)} graphs)"


class Lossy(Topology):
    """Another topology whose links fail at random. Both ends know of a failure, so the sender keeps that share.

    Args:
        base: the topology, or its name.
        drop: the probability that a link is down in a round.
        seed: the seed, which must be the same on every rank.

    Raises:
        ValueError: unless ``0 <= drop < 1``.
    """

    def __init__(self, base: Topology | str, drop: float, seed: int = 0) -> None:
        if not 0 <= as_number(drop) < 1:
            raise ValueError(f"drop is a probability, at least 0 and below 1, got {drop!r}")
        self.base = resolve(base)
        self.drop = as_number(drop)
        self.seed = check_count("seed", seed, 0)

    def edges(self, step: int, n: int) -> Edges:
        """Return the graph of round ``step``, as ``Topology.edges`` describes."""
        src, dst = checked_edges(self.base, step, n)
        up = torch.from_numpy(np.random.default_rng([self.seed, step, 2]).random(len(src)) >= self.drop)
        return src[up], dst[up]


NAMED: dict[str, type[Topology]] = {
    "exponential": Exponential,
    "ring": Ring,
    "random": RandomPeers,
    "cycle-plus-random": CyclePlusRandom,
    "alternating-stars": AlternatingStars,
    "complete": Complete,
}


def resolve(topology: Topology | str, seed: int = 0) -> Topology:
    """Return the topology that a name stands for."""
    if isinstance(topology, Topology):
        return topology
    if not isinstance(topology, str) or topology not in NAMED:
        raise ValueError(f"unknown topology {topology!r}: pass a Topology instance or one of {', '.join(NAMED)}")
    kind = NAMED[topology]
    return kind(seed=seed) if kind is RandomPeers or kind is CyclePlusRandom else kind()


def _wrapped(nodes: np.ndarray, n: int) -> torch.Tensor:
    nodes -= n * (nodes >= n)  # Subtracting is several times faster than the % operator.
    return torch.from_numpy(nodes)


def _from_offsets(offsets: np.ndarray) -> Edges:
    peers, n = offsets.shape
    nodes = np.arange(n)
    return torch.from_numpy(np.tile(nodes, peers)), _wrapped((nodes + offsets).ravel(), n)


def _from_pairs(pairs: Sequence[tuple[int, int]]) -> Edges:
    src, dst = torch.tensor(pairs, dtype=torch.int64, device="cpu").reshape(-1, 2).T.contiguous()
    return src, dst


def _check_range(src: torch.Tensor, dst: torch.Tensor, n: int, where: str) -> None:
    outside = (torch.minimum(src, dst) < 0) | (torch.maximum(src, dst) >= n)
    if outside.any():
        edges = listing(zip(src[outside].tolist(), dst[outside].tolist()))
        raise ValueError(f"{where} has edges out of range: {edges}. With {n} nodes, number them 0 to {n - 1}")


def checked_edges(topology: Topology, step: int, n: int) -> Edges:
    """Return ``topology.edges``, after checking them if a user wrote the topology."""
    if n == 1 and type(topology) is not Schedule:
        return _from_pairs([])
    if type(topology).__module__.startswith("torch_gradpush."):
        return topology.edges(step, n)
    with torch.device("cpu"):  # The edges must be on the CPU, whatever the user's default device is.
        edges = topology.edges(step, n)
    where = f"{type(topology).__name__}.edges({step}, {n})"
    if not (
        isinstance(edges, tuple | list)
        and len(edges) == 2
        and all(isinstance(end, torch.Tensor) and end.dtype == torch.int64 and end.dim() == 1 for end in edges)
        and len(edges[0]) == len(edges[1])
    ):
        raise ValueError(f"{where} must return (src, dst), two 1-D int64 tensors of one length")
    src, dst = edges[0].cpu(), edges[1].cpu()
    _check_range(src, dst, n, where)
    if (src == dst).any() or len((src * n + dst).unique()) < len(src):
        raise ValueError(f"{where} has a self-loop or a repeated edge: list each neighbour once, and not the node")
    return src, dst
