"""The paper's benchmark."""

import pytest
import torch

from torch_gradpush import GradientPush, Simulated
from torch_gradpush.paper import benchmark
from torch_gradpush.topology import Schedule


@pytest.mark.parametrize(
    ("name", "table"), [("cycle-plus-random", [-2.28, -3.47, -5.69]), ("alternating-stars", [-1.77, -2.90, -5.08])]
)
@pytest.mark.second_stage
def test_the_benchmark_matches_an_independent_numpy_run(name, table):
    result = benchmark.run(benchmark.Settings(name, steps=2000))
    assert result.mean[[49, 199, 1999]] == pytest.approx(table, abs=0.15)
    assert result.slope == pytest.approx(-1, abs=0.1)


def test_without_the_division_by_y_the_optimum_is_wrong():
    """With every y forced back to 1 and x as the estimate, the nodes are weighted by their place in the graph."""
    p, u = torch.tensor([[1.0, 0.2, 0.7, 1.5, 0.5], [4.0, 3.0, 7.0, 9.0, 5.0]], dtype=torch.float64)
    graph, errors = Schedule([[(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, 0), (2, 0), (3, 0)]]), []
    for divide in (True, False):
        z = torch.zeros(5, dtype=torch.float64)
        optimizer = GradientPush([z], 0.1, lr_decay=0.02, topology=graph, backend=Simulated(5))
        for _ in range(3000):
            z.grad = p * (z - u)
            optimizer.step()
            if not divide:
                z *= optimizer.push_sum_weight(z)
                optimizer.state[z]["push_sum_weight"].fill_(1)
        errors.append(abs(float(z.mean() - p @ u / p.sum())))
    assert errors[0] < 0.02 and errors[1] > 0.3
