"""The graphs."""

import networkx as nx
import numpy as np
import pytest
import torch
from problem import matrix

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.topology import Exponential, Lossy, RandomPeers, Ring, Schedule, Topology
from torch_gradpush.topology.graphs import NAMED
from torch_gradpush.topology.inspection import neighbours

ALL = [kind() for kind in NAMED.values()] + [Exponential(3), RandomPeers(3, seed=2), Lossy("complete", 0.4)]


def pairs(graph, step, n):
    return list(zip(*(end.tolist() for end in graph.edges(step, n))))


def build(graph, n):
    return GradientPush([torch.zeros(n)], lr=0.1, topology=graph, backend=Simulated(n))


@pytest.mark.parametrize("graph", ALL, ids=repr)
@pytest.mark.parametrize("n", [1, 2, 3, 5, 8, 13])
def test_graphs_are_simple_pure_and_strongly_connected(graph, n):
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    union = nx.empty_graph(n, nx.DiGraph)
    for step in range(30):
        edges = pairs(graph, step, n)
        assert all(end.dtype == torch.int64 for end in graph.edges(step, n))
        assert edges == pairs(graph, step, n) and len(set(edges)) == len(edges)
        assert all(src != dst and 0 <= src < n and 0 <= dst < n for src, dst in edges)
        union.add_edges_from(edges)
        dst, src = neighbours(graph, step, n, n // 2)
        assert sorted(dst) == sorted(b for a, b in edges if a == n // 2)
        assert sorted(src) == sorted(a for a, b in edges if b == n // 2)
    assert nx.is_strongly_connected(union)
    assert torch.equal(states[0], torch.get_rng_state()) and (states[1] == np.random.get_state()[1]).all()


def test_exponential_averages_exactly_in_log_n_rounds():
    product = torch.linalg.multi_dot([matrix(Exponential(), step, 16) for step in range(3, 7)])
    assert torch.equal(product, torch.full_like(product, 1 / 16))


def test_random_peers_are_uniform_and_follow_the_seed():
    counts = sum(matrix(RandomPeers(2), step, 5) > 0 for step in range(2000)) / 2000
    assert ((counts - 0.5).abs() < 0.05).sum() == 20
    assert pairs(RandomPeers(seed=0), 0, 50) != pairs(RandomPeers(seed=1), 0, 50)


def test_lossy_drops_the_stated_fraction():
    assert len(pairs(Lossy("complete", 0.3), 0, 100)) / 9900 == pytest.approx(0.7, abs=0.02)


def test_schedule_reads_pairs_and_networkx():
    schedule = Schedule([nx.path_graph(3), nx.DiGraph([(2, 0)]), [(0, 1), (0, 1), (1, 1)], np.array([[1, 2]])])
    expected = [[(0, 1), (1, 0), (1, 2), (2, 1)], [(2, 0)], [(0, 1)], [(1, 2)]]
    assert [pairs(schedule, step, 3) for step in range(8)] == 2 * expected


def test_a_subclass_of_a_built_in_is_asked_for_its_edges():
    class Backwards(Ring):
        def edges(self, step, n):
            return super().edges(step, n)[::-1]

    assert neighbours(Backwards(), 0, 5, 2) == ([1], [3])


class Fixed(Topology):
    def __init__(self, src, dst):
        self.ends = torch.tensor(src), torch.tensor(dst)

    def edges(self, step, n):
        return self.ends


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build("torus", 3), "unknown topology 'torus'.*exponential, ring, random"),
        (lambda: build(Ring, 3), "Topology instance"),
        (lambda: build(Schedule([[(0, 1), (1, 3)]]), 3), r"out of range: \(1, 3\)"),
        (lambda: build(Schedule([[(0, 1), (1, 0)], [(1, 2), (3, 0)]]), 4), "never strongly connected: nodes 2, 3"),
        (lambda: build(Lossy(Schedule([[(0, 1)]]), 0.1), 2), "never strongly connected: nodes 1"),
        (lambda: build(Fixed([0, -1], [1, 0]), 2), "out of range"),
        (lambda: build(Fixed([0, 1], [0, 0]), 2), "self-loop"),
        (lambda: build(Fixed([0.0], [1.0]), 2), "int64"),
        (lambda: Schedule([(0, 1), (1, 0)]), "single graph goes in a list"),
        (lambda: Schedule([]), "at least one"),
        (lambda: Lossy("ring", 1), "probability"),
        (lambda: Exponential(0), "peers"),
    ],
)
def test_bad_graphs_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_disconnected_custom_topology_gets_a_warning():
    with pytest.warns(UserWarning, match="nodes 2 are cut off"):
        build(Fixed([0, 1], [1, 0]), 3)
