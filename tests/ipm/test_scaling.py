"""The scaling, which makes a solve insensitive to the units of the data."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi
from bvi.examples import Market, synthetic_series
from tests.solve.builders import build_polyhedron_problems
from tests.support.affine_case import AffineCase
from tests.support.known_solution import generate_regular_case


def solve_in_random_units(seed, method):
    """Return the results of a case and of the same case in random units, and the scale of x."""
    (case, _), rng = generate_regular_case(seed), np.random.default_rng(seed)
    x_scale, z_scale, row_scale, (objective_scale,) = (
        10 ** rng.uniform(-6, 6, size) for size in (6, 3, 4, 1)
    )
    scales = np.r_[x_scale, z_scale, row_scale]
    min_scale = min(scales.min(), objective_scale / scales.max())
    # One tol for entries up to 24 orders of magnitude apart requires accuracy to round-off, so
    # the unscaled problem is solved to round-off too.
    unscaled = bvi.solve(case.build_problem(), method, 1e-20)
    scaled_case = case.rescale(x_scale, z_scale, row_scale, objective_scale)
    return unscaled, bvi.solve(scaled_case.build_problem(), method, 1e-9 * min_scale), x_scale


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_scaling_makes_solution_and_iterations_insensitive_to_units(method):
    """Near round-off, under 1 % of the seeds need more than 8 additional iterations."""
    slow_seeds = []
    for seed in range(40):
        unscaled, scaled, x_scale = solve_in_random_units(seed, method)
        assert scaled.success, f"seed {seed}"
        np.testing.assert_allclose(scaled.x / x_scale, unscaled.x, atol=1e-5)
        if scaled.iterations > unscaled.iterations + 8:
            slow_seeds.append(seed)
    assert len(slow_seeds) <= 2, slow_seeds


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_scaling_makes_iterations_insensitive_to_currency(factor):
    case = AffineCase.from_problem(Market(synthetic_series(30)).problem)
    M = replace(case.M, values=case.M.values * factor)
    scaled_case = replace(case, M=M, c=case.c * factor, H=case.H * factor, g=case.g * factor)
    unscaled = bvi.solve(case.build_problem())
    scaled = bvi.solve(scaled_case.build_problem(), tol=1e-6 * factor)
    assert scaled.success
    assert abs(scaled.iterations - unscaled.iterations) <= 5


@pytest.mark.parametrize("roundoff", [1e-10, 1e-16])
def test_scaling_ignores_limits_at_roundoff_level(roundoff):
    perturbed_problems = build_polyhedron_problems(np.full(30, roundoff))
    exact_problems = build_polyhedron_problems(np.zeros(30))
    for perturbed, exact in zip(perturbed_problems, exact_problems, strict=True):
        result, expected = bvi.solve(perturbed), bvi.solve(exact)
        assert result.success
        assert result.iterations <= expected.iterations + 2
        np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("large_limit", [1e9, 1e12, 1e15])
def test_scaling_ignores_large_limits_that_represent_infinity(large_limit):
    problems, reference_problems = (
        build_polyhedron_problems(np.r_[np.ones(3), np.full(27, inactive_limit)])
        for inactive_limit in (large_limit, 1e3)
    )
    for problem, reference_problem in zip(problems, reference_problems, strict=True):
        result = bvi.solve(problem)
        assert result.success
        np.testing.assert_allclose(result.x, bvi.solve(reference_problem).x, atol=1e-5)


def test_scaling_needs_no_recovery_for_exponentially_growing_solution():
    """Each variable is twice the previous one, although all coefficients have magnitude 1."""
    size = 24
    constraint = LinearConstraint(np.eye(size) - np.tri(size, k=-1), 1, np.inf)
    result = bvi.solve(bvi.VI(bvi.Affine(None, np.ones(size)), (0, None), constraint))
    assert (result.status, result.recovery) == ("solved", ())
    assert result.x[-1] == pytest.approx(2.0 ** (size - 1))


def test_scaling_of_multipliers_ignores_penalties_that_outnumber_costs():
    hour_count = 40
    A, demand = np.c_[np.ones(hour_count), np.eye(hour_count)], np.linspace(1, 2, hour_count)
    costs = np.r_[1, np.full(hour_count, 1e6)]
    form = bvi.VI(bvi.Affine(None, costs), (0, None), LinearConstraint(A, demand, np.inf)).form
    assert form.split_by_part(form.scaling.variable_scale).mu.max() < 1e4
