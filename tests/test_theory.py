"""The constants and the bounds."""

import math

import pytest
import torch
from problem import irregular
from scipy.optimize import minimize_scalar

from torch_gradpush import GradientPush, Simulated, theory
from torch_gradpush.topology import AlternatingStars, Ring, Schedule


def test_connectivity_period():
    assert theory.connectivity_period("ring", 9) == 1
    assert theory.connectivity_period("exponential", 8) == 3
    assert theory.connectivity_period(Schedule([[(0, 1)], [], [(1, 0)]]), 2) == 3
    with pytest.raises(ValueError, match="nodes 1 are cut off"):
        theory.connectivity_period(Schedule([[(0, 1)]]), 2)


def test_measured_constants_match_closed_forms():
    assert theory.smallest_weight(AlternatingStars(), 10, steps=1) == pytest.approx(1 / 2 + 1 / 10)
    ring = theory.measured_mixing("ring", 5, steps=100)
    assert ring.delta == 1 and ring.lambda_ == pytest.approx(math.cos(math.pi / 5), abs=0.02)
    assert theory.measured_mixing("complete", 4).lambda_ == 0
    assert theory.rounds_to_consensus("exponential", 16) == 4
    assert theory.rounds_to_consensus("ring", 100, limit=10) is None


def test_worst_case_constants_do_not_overflow():
    small = theory.worst_case_mixing(3, 2)
    assert (small.delta, small.lambda_) == pytest.approx((3**-6, (1 - 3**-6) ** (1 / 6)), rel=1e-12)
    assert theory.worst_case_mixing(3, 2, regular=True).lambda_ == pytest.approx((1 - 1 / 108) ** 0.5, rel=1e-12)
    large = theory.worst_case_mixing(10**6, 20)
    assert large.log_one_minus_lambda == pytest.approx(-2e7 * math.log(1e6) - math.log(2e7))
    assert theory.lemma1_bound(large, 5, 1.0) == math.inf


def test_the_bounds_match_hand_calculations():
    mixing = theory.Mixing(math.log(0.5), math.log(0.5))
    assert theory.lemma1_bound(mixing, 2, 4.0, [2.0, 1.0, 99.0]) == pytest.approx(16 * (1 + 1 + 1))
    bound = theory.theorem1_bound(mixing, 2, p=3, start_norm=4, gradient_bounds=[1, 2], noise_bounds=[1, 1], dim=4)
    assert bound == pytest.approx((80 * 3 * 0.5 * 4 / 0.25 + 80 * 3 * 3 * 2 * 6 / 0.25 + 3 * 13) / 2)
    assert theory.meets_stepsize_condition(2, [1, 3]) and not theory.meets_stepsize_condition(1.9, [1, 3])


@pytest.mark.parametrize("graph", [Ring(), AlternatingStars(), irregular(4)], ids=repr)
def test_perturbed_push_sum_stays_under_lemma_1(graph):
    torch.manual_seed(0)
    z = torch.randn(4, dtype=torch.float64)
    start_norm, mean, sizes = float(z.abs().sum()), float(z.mean()), []
    constants = theory.measured_mixing(graph, 4, 60), theory.worst_case_mixing(4, theory.connectivity_period(graph, 4))
    optimizer = GradientPush([z], lr=1, topology=graph, backend=Simulated(4), init_sync=False)
    for t in range(60):
        if t:
            z.grad = torch.randn(4, dtype=torch.float64) / t**2
            sizes.append(float(z.grad.abs().sum()))
            mean -= float(z.grad.mean())
        optimizer.step()
        measured, worst = (theory.lemma1_bound(mixing, t, start_norm, sizes) for mixing in constants)
        assert (z - mean).abs().max() <= measured <= worst < math.inf
    assert measured < 0.5  # so the check has teeth


@pytest.mark.parametrize("loss", ["quadratic", "hinge"])
@pytest.mark.one_case_first
def test_noisy_gradients_give_the_rate_of_theorem_1(loss):
    """``f_i = loss_i + z^2 / 2`` on 4 nodes, in 200 independent columns. The hinge's optimum is at a kink."""
    torch.manual_seed(0)
    a = torch.tensor([[2.0], [4.0], [-1.0], [1.0]], dtype=torch.float64)

    def losses(z):
        return (1 - a * z).relu() if loss == "hinge" else (z - a).square() / 8

    def objective(z):
        return losses(z).sum(0) + 2 * z**2

    optimum = minimize_scalar(lambda z: float(objective(z)), bounds=(-2, 2), options={"xatol": 1e-12}).x
    z = torch.zeros(4, 200, dtype=torch.float64, requires_grad=True)
    optimizer = GradientPush([z], 4, 1.0, lr_decay=1, topology=AlternatingStars(), backend=Simulated(4))
    mixing, radius, errors = theory.measured_mixing(AlternatingStars(), 4), 0, {}
    for step in range(1, 3001):
        z.grad = torch.autograd.grad(losses(z).sum(), z)[0] + 4 * torch.rand_like(z) - 2
        optimizer.step()
        radius = max(radius, float(z.detach().abs().max()))
        if step in (100, 300, 1000, 3000):
            with optimizer.averaged(), torch.no_grad():
                errors[step] = float((objective(z[0]) - objective(optimum) + (z - optimum).square().sum(0)).mean())
            bounds = {"gradient_bounds": [4 + 1.25 * radius] * 4, "noise_bounds": [2] * 4}
            assert 0 < errors[step] < theory.theorem1_bound(mixing, step + 1, p=4, start_norm=0, **bounds) < math.inf
    scaled = [error * step / math.log(step) for step, error in errors.items()]
    assert scaled == sorted(scaled, reverse=True)
