"""The constants and bounds of Nedić and Olshevsky's analysis.

``A(t)`` is the mixing matrix of round ``t``: ``A_ij = 1 / d_j`` if ``j`` sends to ``i`` or ``j = i``. ``delta`` bounds
the weights ``y`` from below, and products of ``A`` forget their start at the rate ``lambda``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .errors import check_count, check_memory, listing
from .topology.graphs import Schedule, Topology, checked_edges, resolve
from .topology.inspection import cut_off, underlying

__all__ = [
    "Mixing",
    "connectivity_period",
    "lemma1_bound",
    "measured_mixing",
    "meets_stepsize_condition",
    "rounds_to_consensus",
    "smallest_weight",
    "theorem1_bound",
    "worst_case_mixing",
]


@dataclass(frozen=True)
class Mixing:
    """The constants ``delta`` and ``lambda`` of a sequence of graphs.

    They are held as logarithms, because the worst case of ``n^(-nB)`` underflows from about n = 150.

    Args:
        log_delta: ``ln delta``.
        log_one_minus_lambda: ``ln (1 - lambda)``.
    """

    log_delta: float
    log_one_minus_lambda: float

    @property
    def delta(self) -> float:
        """The lower bound on the push-sum weights."""
        return math.exp(self.log_delta)

    @property
    def lambda_(self) -> float:
        """The rate at which products of mixing matrices forget their start."""
        return max(0.0, -math.expm1(self.log_one_minus_lambda))


def connectivity_period(topology: Topology | str, n: int, steps: int = 64) -> int:
    """Return the smallest ``B`` for which the graphs of each window ``[kB, (k+1)B)`` are together strongly connected.

    Args:
        topology: a name or a ``Topology``.
        n: the number of nodes.
        steps: the windows that start within so many rounds are examined, so for a random topology the result
            describes that stretch only. A ``Schedule`` is examined in full.

    Raises:
        ValueError: if no window is long enough.
    """
    topology, n, steps = resolve(topology), check_count("n", n, 1), check_count("steps", steps, 1)
    base = underlying(topology)
    length = base.length if isinstance(base, Schedule) else 1
    for period in range(1, max(steps, length) + 1):
        starts = range(0, max(steps, math.lcm(period, length)), period)
        windows = ([checked_edges(topology, start + step, n) for step in range(period)] for start in starts)
        if not (cut := next(filter(None, (cut_off(window, n) for window in windows)), None)):
            return period
    raise ValueError(
        f"{topology!r} is not strongly connected within {period} steps: nodes {listing(cut or ())} are cut off"
    )


def smallest_weight(topology: Topology | str, n: int, steps: int = 200) -> float:
    """Return the measured ``delta``, which is the least ``y`` of any node.

    Args:
        topology: a name or a ``Topology``.
        n: the number of nodes.
        steps: the number of rounds to run.
    """
    rounds = _rounds(resolve(topology), np.ones((1, check_count("n", n, 1))), range(check_count("steps", steps, 1)))
    return min(float(y.min()) for y in rounds)


def rounds_to_consensus(topology: Topology | str, n: int, tolerance: float = 1e-6, limit: int = 10_000) -> int | None:
    """Return the rounds of push-sum that shrink random values' largest error by ``tolerance``.

    Args:
        topology: a name or a ``Topology``.
        n: the number of nodes.
        tolerance: the factor by which the error must shrink.
        limit: after so many rounds, None is returned.

    Example:
        >>> rounds_to_consensus("exponential", 8)
        3
    """
    n, limit = check_count("n", n, 1), check_count("limit", limit, 0)
    if n == 1:
        return 0
    start = np.random.default_rng(0).standard_normal(n)
    start -= start.mean()
    rounds = _rounds(resolve(topology), np.stack([start, np.ones(n)]), range(limit))
    goal = tolerance * np.abs(start).max()
    return next((count for count, (x, y) in enumerate(rounds, 1) if (np.abs(x) <= goal * y).all()), None)


def measured_mixing(topology: Topology | str, n: int, steps: int = 50) -> Mixing:
    """Measure ``delta`` and ``lambda``. This multiplies dense matrices, so it is for small graphs.

    ``lambda`` is the least for which no row of ``A(t) ... A(s)`` varies by over ``2 lambda^(t-s)``, rounding aside.

    Args:
        topology: a name or a ``Topology``.
        n: the number of nodes.
        steps: the number of rounds to examine.

    Raises:
        MemoryError: if the matrices cannot fit on this machine.
    """
    topology, n, steps = resolve(topology), check_count("n", n, 1), check_count("steps", steps, 1)
    check_memory(32 * n**2, f"measuring lambda on {n:,} nodes", "use rounds_to_consensus")
    rate = 0.0
    for start in range(steps):
        for lag, columns in enumerate(_rounds(topology, np.eye(n), range(start, steps))):
            if (spread := float(np.ptp(columns, axis=0).max())) < 1e-13:
                break
            if lag:
                rate = max(rate, (spread / 2) ** (1 / lag))
    delta = smallest_weight(topology, n, steps)
    return Mixing(math.log(delta) if delta else -math.inf, math.log1p(-rate))


def worst_case_mixing(n: int, period: int, regular: bool = False) -> Mixing:
    """Return the paper's constants for any sequence of graphs: ``delta = n^(-nB)``, ``lambda = (1 - delta)^(1/(nB))``.

    Args:
        n: the number of nodes.
        period: ``B``, as ``connectivity_period`` gives it.
        regular: whether every graph is regular. Then ``delta = 1`` and ``lambda = (1 - 1/(4 n^3))^(1/B)``.
    """
    n, period = check_count("n", n, 1), check_count("period", period, 1)
    log_loss, root = (-math.log(4) - 3 * math.log(n), period) if regular else (-n * period * math.log(n), n * period)
    log_delta = 0.0 if regular else log_loss
    if log_loss == 0:
        return Mixing(log_delta, 0.0)
    if log_loss < -40:  # Here 1 - (1 - e)^(1/r) equals e/r to double precision.
        return Mixing(log_delta, log_loss - math.log(root))
    return Mixing(log_delta, math.log(-math.expm1(math.log1p(-math.exp(log_loss)) / root)))


def meets_stepsize_condition(p: float, strong_convexities: Sequence[float]) -> bool:
    """Return whether ``alpha = p / t`` is large enough for Theorem 1, which needs ``p mean(mu_i) >= 4``.

    Args:
        p: the numerator of the stepsize.
        strong_convexities: each node's ``mu_i``.
    """
    return bool(p * np.mean(strong_convexities) >= 4 * (1 - 1e-12))


def lemma1_bound(mixing: Mixing, t: int, start_norm: float, perturbation_norms: Sequence[float] = ()) -> float:
    """Return Lemma 1's bound on ``|z_i(t+1) - mean x(t)|``, or infinity where it overflows.

    The bound is ``(8 / delta) (lambda^t |x(0)|_1 + sum_s lambda^(t-s) |e(s)|_1)``.

    Args:
        mixing: the constants of the graphs.
        t: the round.
        start_norm: ``|x(0)|_1``.
        perturbation_norms: ``|e(1)|_1, |e(2)|_1, ...``. Those that are missing count as zero.
    """
    rate = mixing.lambda_
    terms = [start_norm, *perturbation_norms[: check_count("t", t, 0)]]
    return _times_exp(8 * sum(rate ** (t - s) * norm for s, norm in enumerate(terms)), -mixing.log_delta)


def theorem1_bound(
    mixing: Mixing,
    steps: int,
    *,
    p: float,
    start_norm: float,
    gradient_bounds: Sequence[float],
    noise_bounds: Sequence[float],
    dim: int = 1,
) -> float:
    """Return Theorem 1's bound on ``E[F(z_hat_i) - F* + sum_j mu_j |z_hat_j - z*|^2]``, or infinity if it overflows.

    Args:
        mixing: the constants of the graphs.
        steps: ``T``, which must be at least 2.
        p: the numerator of the stepsize. It must meet ``meets_stepsize_condition``.
        start_norm: ``sum_j |x_j(0)|_1``.
        gradient_bounds: for each node, a bound on its subgradients' norm on a ball that holds the iterates.
        noise_bounds: for each node, a bound on its noise's norm.
        dim: the number of parameters.

    Raises:
        ValueError: if the two lists of bounds differ in length.
    """
    check_count("steps", steps, 2)
    if len(gradient_bounds) != len(noise_bounds):
        raise ValueError(
            f"give one gradient and one noise bound a node, not {len(gradient_bounds)} and {len(noise_bounds)}"
        )
    sizes = np.add(gradient_bounds, noise_bounds)
    drift = p * len(sizes) * math.sqrt(dim) * float(sizes.max()) * (1 + math.log(steps - 1))
    network = 80 * float(np.sum(gradient_bounds)) * (mixing.lambda_ * start_norm + drift)
    return (_times_exp(network, -mixing.log_delta - mixing.log_one_minus_lambda) + p * float(sizes @ sizes)) / steps


def _times_exp(value: float, exponent: float) -> float:
    if value == 0:
        return 0.0
    return math.exp(total) if (total := math.log(value) + exponent) < 709 else math.inf


def _rounds(topology: Topology, vectors: np.ndarray, steps: range) -> Iterator[np.ndarray]:
    """Yield ``A(t) ... A(s) v`` for each row ``v``, after each step."""
    n = vectors.shape[1]
    for step in steps:
        src, dst = (end.numpy() for end in checked_edges(topology, step, n))
        shares = vectors / (1 + np.bincount(src, minlength=n))
        vectors = shares + np.stack([np.bincount(dst, share[src], n) for share in shares])
        yield vectors
