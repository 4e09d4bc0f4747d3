"""Where the variants of the rule end up, against closed forms."""

import math

import pytest
import torch
from problem import flat, gradients, irregular, make_model, recorded_warnings
from sklearn.datasets import load_breast_cancer, load_wine
from torch.nn.functional import cross_entropy

from torch_gradpush import GradientPush, Simulated


def quadratic_error(steps, make_optimizer):
    """The distance from the closed-form optimum of sum p_i (z - u_i)^2 / 2, after each step."""
    p, u = torch.tensor([[1.0, 0.2, 0.7, 1.5, 0.5], [-4.0, 3.0, 1.0, 6.0, -2.0]], dtype=torch.float64)
    z = torch.zeros(5, dtype=torch.float64)
    optimizer = make_optimizer(z, topology=irregular(5), backend=Simulated(5))
    errors = []
    for _ in range(steps):
        z.grad = p * (z - u)
        optimizer.step()
        errors.append(float((z - p @ u / p.sum()).abs().max()))
    return errors


def test_tracking_converges_geometrically_where_plain_gradient_push_stalls():
    plain = quadratic_error(1200, lambda z, **options: GradientPush([z], lr=0.03, **options))
    tracked = quadratic_error(1200, lambda z, **options: GradientPush([z], lr=0.03, tracking=True, **options))
    assert min(plain[600:]) > 0.05
    assert tracked[-1] < 1e-10
    assert all(tracked[step + 200] < tracked[step] / 50 for step in (100, 300, 500, 700))


def test_a_wrapped_optimizer_finds_the_unbiased_optimum_on_an_irregular_graph():
    errors = quadratic_error(4000, lambda z, **options: GradientPush.wrap(torch.optim.SGD([z], 1e-3, 0.6), **options))
    assert errors[-1] < 0.05


@pytest.mark.parametrize("graph", ["exponential", "complete"])
def test_a_long_delay_leaves_the_weights_of_a_regular_graph_at_one(graph):
    z = flat(make_model()).repeat(4, 1)
    optimizer = GradientPush([z], lr=0.05, delay=8, topology=graph, backend=Simulated(4))
    for step in range(40):
        z.grad = gradients(z, step)
        optimizer.step()
        assert optimizer.push_sum_weight(z).tolist() == pytest.approx([1] * 4)
        if step == 20:
            optimizer.synchronize()
    assert z.abs().max() < 2


@pytest.mark.parametrize("standardized", [False, True])
@pytest.mark.parametrize("load", [load_breast_cancer, load_wine])
def test_a_stepsize_that_is_plainly_too_long_is_named_once(load, standardized):
    inputs, labels = map(torch.as_tensor, load(return_X_y=True))
    inputs = ((inputs - inputs.mean(0)) / inputs.std(0) if standardized else inputs).float()
    torch.manual_seed(0)
    model = torch.nn.Linear(inputs.shape[1], 3)
    torch.nn.init.zeros_(model.weight)
    optimizer = GradientPush(model.parameters(), 0.5, 1e-2)
    with recorded_warnings() as messages:
        for rows in torch.randint(len(inputs), (500, 32)):
            optimizer.zero_grad()
            cross_entropy(model(inputs[rows]), labels[rows]).backward()
            optimizer.step()
    has_improved = cross_entropy(model(inputs), labels) < math.log(3)
    assert has_improved == standardized
    assert [message.startswith("the stepsize is too long") for message in messages] == [True] * (not standardized)
