"""Evaluation of the smoothed AVaR and of its derivatives."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import bvi
from tests.support.games import REFERENCE_SMOOTHINGS

for_each_smoothing = pytest.mark.parametrize("smoothing", REFERENCE_SMOOTHINGS)


def generate_costs_and_probabilities(size):
    """Return random costs and probabilities, of which every fifth is zero."""
    rng = np.random.default_rng(size)
    weights = rng.random(size) * (np.arange(size) % 5 != 1)
    return 10 * rng.normal(size=size), weights / weights.sum()


@for_each_smoothing
@pytest.mark.parametrize("size", [1, 7, 256, 1001])
def test_avar_value_is_minimum_over_v(smoothing, size):
    costs, p = generate_costs_and_probabilities(size)
    risk = bvi.AVaR(0.8, 0.6, 3.0, smoothing)(costs, p)

    def compute_objective(v):
        excess = REFERENCE_SMOOTHINGS[smoothing](costs - v, 3.0)
        return 0.4 * p @ costs + 0.6 * (v + p @ excess / 0.2)

    assert risk.value == pytest.approx(minimize_scalar(compute_objective, (-50, 50)).fun)
    assert risk.value == pytest.approx(compute_objective(risk.v))
    assert p @ risk.density == pytest.approx(1, abs=1e-13)


@for_each_smoothing
def test_avar_derivatives_match_finite_differences(smoothing):
    costs, p = generate_costs_and_probabilities(40)
    measure, direction = bvi.AVaR(0.7, 0.9, 8.0, smoothing), np.cos(np.arange(40))
    center, forward, backward = (measure(costs + step * direction, p) for step in (0, 1e-5, -1e-5))
    assert (forward.value - backward.value) / 2e-5 == pytest.approx(
        p * center.density @ direction, abs=1e-7
    )
    density_derivative = (forward.density - backward.density) / 2e-5
    np.testing.assert_allclose(center.jacobian_product(direction), density_derivative, atol=1e-7)


@for_each_smoothing
@pytest.mark.parametrize("tau", [1e-12, 1e-6, 1e6, 1e12])
def test_avar_handles_extreme_tau(smoothing, tau):
    risk = bvi.AVaR(0.6, 1.0, tau, smoothing)([0.0, 1.0, 2.0, 3.0])
    np.testing.assert_allclose(risk.density, [0, 0, 1.5, 2.5] if tau < 1 else 1, atol=1e-5)
    assert np.isfinite(risk.curvature).all()
    assert risk.density.mean() == pytest.approx(1, abs=1e-12)


def test_avar_density_avoids_cancellation_far_below_v():
    risk = bvi.AVaR(0.5, 1.0, 1.0)([0.0, -1e12], [1.0, 0.0])
    with localcontext(prec=60):
        t = Decimal(-(10**12)) - Decimal(risk.v)
        expected = float(1 + t / (t * t + 4).sqrt())
    assert risk.density[1] == pytest.approx(expected, rel=1e-13, abs=0)


def test_avar_is_bitwise_independent_of_thread_count():
    costs, p = generate_costs_and_probabilities(100_001)
    serial, parallel = (bvi.AVaR(0.9, tau=0.1)(costs, p, threads=count) for count in (1, 3))
    assert serial.value == parallel.value
    assert np.array_equal(serial.density, parallel.density)


def test_avar_of_zero_costs_is_zero():
    assert bvi.AVaR(0.95)(np.zeros(10)).value == 0


def compute_rational_tail(costs, weights, level):
    """Return the lowest value at risk and the tail mean, in exact arithmetic."""
    tail_weight = remaining_weight = (1 - level) * int(weights.sum())
    total = Fraction()
    for cost, weight in sorted(zip(costs.tolist(), weights.tolist(), strict=True), reverse=True):
        total += min(weight, remaining_weight) * Fraction(cost)
        remaining_weight -= weight
        if remaining_weight < 0:
            return cost, float(total / tail_weight)
    raise ValueError(f"level must be positive, got {level}")


@pytest.mark.parametrize("outlier", [1e14, -1e14, 1e300, -1e300, 1e-300, -0.0])
def test_exact_avar_matches_rational_arithmetic_with_outliers(outlier):
    rng = np.random.default_rng(0)
    for _ in range(200):
        size, level = rng.integers(1, 30), Fraction(int(rng.integers(1, 10)), 10)
        costs = np.where(rng.random(size) < 0.3, outlier, rng.normal(size=size).round(1))
        weights = rng.integers(0, 3, size) + (np.arange(size) == 0)
        p = weights / weights.sum()
        risk = bvi.AVaR(float(level), tau=0)(costs, p)
        expected_v, expected_value = compute_rational_tail(costs, weights, level)
        assert risk.v == expected_v
        assert risk.value == pytest.approx(expected_value, rel=1e-13, abs=1e-14)
        assert p @ risk.density == pytest.approx(1, abs=1e-13)
        assert p * risk.density @ costs == pytest.approx(expected_value, rel=1e-13, abs=1e-14)


def test_exact_avar_separates_adjacent_doubles_among_many_costs():
    costs = 1 + np.spacing(1.0) * np.random.default_rng(0).permutation(100_000)
    risk = bvi.AVaR(0.9, tau=0)(costs)
    assert risk.v == np.sort(costs)[89_999]
    np.testing.assert_allclose(risk.density, 10 * (costs > risk.v))


@for_each_smoothing
@pytest.mark.parametrize("outlier", [-1e14, -1e300])
@pytest.mark.parametrize(("level", "expected"), [(0.5, 3.2), (0.2, 2.5)])
def test_smoothed_avar_ignores_outlier_below_tail(smoothing, outlier, level, expected):
    risk = bvi.AVaR(level, tau=1e-9, smoothing=smoothing)([1, 2, 3, 4, outlier])
    assert risk.value == pytest.approx(expected, abs=1e-8)
    assert risk.density.mean() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("tau", [None, 0, 0.1])
def test_avar_ignores_outlier_of_zero_probability(tau):
    measure = bvi.AVaR(0.6, 0.7, tau)
    actual = measure([1, 2, 3, 4, 1e300], [0.25] * 4 + [0])
    assert actual.value == pytest.approx(measure([1, 2, 3, 4]).value, rel=1e-13)
