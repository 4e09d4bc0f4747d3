"""``gradpush topology``."""

import argparse

import torch

from .. import theory
from ..backends.simulated import check_graph_fits
from ..topology.graphs import NAMED, checked_edges, resolve
from ..topology.inspection import edge_estimate
from .arguments import at_least

_EDGE_BUDGET = 1e8
"""How many edges ``gradpush topology`` visits for one figure before it stops looking."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", choices=NAMED, metavar="NAME", help=f"one of {', '.join(NAMED)}")
    parser.add_argument("--nodes", type=at_least(int, 1), default=16, help="nodes in the graph (default: 16)")


def run(options: argparse.Namespace) -> int:
    n, row = options.nodes, "{:<18} {:>10} {:>9} {:>2} {:>15} {:>15}"
    print(row.format(f"{n:,} nodes", "out-degree", "in-degree", "B", "smallest weight", "rounds to 1e-6"))
    for name in [options.name] if options.name else NAMED:
        topology = resolve(name)
        try:
            check_graph_fits(topology, n)
        except MemoryError:
            if options.name:
                raise
            print(f"{name:<18} too many edges for this machine's memory")
            continue
        affordable = int(_EDGE_BUDGET / max(1, edge_estimate(topology, n)))
        steps, limit = min(max(affordable // 10, 2 * n.bit_length()), 200), min(max(affordable, 100), 10_000)
        # The complete graph is the same in every round and has many edges, so one round is enough.
        if name == "complete":
            steps = 1
        out_degree, in_degree = (
            max(int(torch.bincount(checked_edges(topology, step, n)[end], minlength=1).max()) for step in range(steps))
            for end in (0, 1)
        )
        rounds = theory.rounds_to_consensus(topology, n, limit=limit)
        period, weight = theory.connectivity_period(topology, n, steps), theory.smallest_weight(topology, n, steps)
        print(
            row.format(name, out_degree, in_degree, period, f"{weight:.2g}", f"> {limit}" if rounds is None else rounds)
        )
    print("Degrees are the largest in a round. Each window of B rounds is strongly connected.")
    return 0
