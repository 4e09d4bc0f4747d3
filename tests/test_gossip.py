"""The building blocks."""

import math

import torch
from problem import assert_same, irregular, matrix
from ranks import run

from torch_gradpush import Simulated, min_consensus, push_sum_average


def test_the_building_blocks_on_both_backends():
    values = torch.tensor([[3.0, -1.0], [0.5, 4.0], [2.0, 2.0], [7.0, 1.0], [1.0, -6.0]], dtype=torch.float64)

    def both(tensor, **options):
        options["topology"] = irregular(5)
        return (
            push_sum_average(tensor, 7, **options),
            min_consensus(tensor, **options),
            min_consensus(tensor, 1, **options),
        )

    product = torch.linalg.multi_dot([matrix(irregular(5), step, 5) for step in reversed(range(7))])
    heard = torch.where(matrix(irregular(5), 0, 5)[:, :, None] > 0, values, math.inf).amin(1)
    expected = product @ values / product.sum(1, keepdim=True), values.amin(0).expand(5, 2), heard
    assert_same(both(values, backend=Simulated(5)), expected)
    assert_same(tuple(map(torch.stack, zip(*run(5, lambda rank: both(values[rank]))))), expected)
    assert run(3, lambda rank: float(min_consensus(0.1 * (3 - rank), topology="ring"))) == [0.1] * 3
