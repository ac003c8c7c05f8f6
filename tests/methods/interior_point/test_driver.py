"""Affine problems of every shape, by the interior-point method and by Benders with its polish."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi
from bvi.examples import Market, synthetic_series
from tests.support.affine_case import AffineCase
from tests.support.known_solution import generate_regular_case

pytestmark = pytest.mark.parametrize("method", ["newton", "benders"])


def solve_and_verify(case, method, tol=1e-6, start=None):
    """Return the result, after checking its status and its residual independently."""
    result = bvi.solve(case.build_problem(), method, tol=tol, start=start)
    assert (result.status, result.method) == ("solved", method), result.message
    assert case.compute_residual(result) <= tol
    assert result.residual == pytest.approx(case.compute_residual(result), abs=1e-10)
    return result


@pytest.mark.parametrize("scenario_count", [1, 2, 7, 8, 33])
@pytest.mark.parametrize(("n", "p", "m"), [(6, 4, 3), (6, 4, 0), (6, 0, 3), (5, 0, 0), (0, 2, 3)])
def test_driver_finds_known_solution(method, scenario_count, n, p, m):
    case, solution = generate_regular_case(scenario_count, scenario_count, n, p, m)
    result = solve_and_verify(case, method, tol=1e-8)
    np.testing.assert_allclose(result.x, solution.x, atol=1e-5)
    np.testing.assert_allclose(result.z, solution.z, atol=1e-5)
    assert result.mu.shape == (scenario_count, p)


def test_driver_solves_asymmetric_market_without_objective(method):
    case = AffineCase.from_problem(Market(synthetic_series(50)).problem)
    assert solve_and_verify(case, method).objective is None


def test_driver_returns_multipliers_of_z_constraints(method):
    problem = bvi.TwoStageProblem(
        bvi.Affine(np.eye(1), [[-4.0], [-8.0]]),
        bvi.Affine(np.eye(3), [0.0, -5.0, 1.0]),
        A=[[1.0]],
        B=[[-1.0, 0, 0]],
        d=[0.0],
        z_constraints=[LinearConstraint([[1, 1, 0]], ub=4), LinearConstraint([[0, 0, 1]], 2, 9)],
    )
    result = bvi.solve(problem, method, tol=1e-9)
    np.testing.assert_allclose(result.z, [5 / 3, 7 / 3, 2], atol=1e-7)
    np.testing.assert_allclose(np.concatenate(result.multipliers), [8 / 3, -3], atol=1e-7)
    assert result.objective == pytest.approx(25 / 9 - 10 + 49 / 18 - 35 / 3 + 4)


def test_driver_handles_duplicate_dependent_and_empty_rows(method):
    case, solution = generate_regular_case(5)
    combinations = np.vstack([np.eye(4), np.eye(4)[0], [0, 1, 2, 0], np.zeros(4)])
    case = replace(
        case,
        A=combinations @ case.A,
        B=combinations @ case.B,
        d=case.d @ combinations.T,
        equality=np.r_[case.equality, case.equality[0], False, True],
    )
    np.testing.assert_allclose(solve_and_verify(case, method, tol=1e-8).z, solution.z, atol=1e-5)


def test_driver_handles_fixed_variables_and_empty_interior(method):
    case, solution = generate_regular_case(6)
    lower, upper = case.x_lower.copy(), case.x_upper.copy()
    lower[::2, :2] = upper[::2, :2] = solution.x[::2, :2]
    A, B = (np.concatenate([matrices, -matrices], axis=1) for matrices in (case.A, case.B))
    d = np.matvec(A, solution.x) + B @ solution.z
    case = replace(case, A=A, B=B, d=d, equality=np.zeros(8, bool), x_lower=lower, x_upper=upper)
    assert np.array_equal(solve_and_verify(case, method).x[::2, :2], solution.x[::2, :2])


def test_driver_converges_if_solution_is_not_unique(method):
    problem = bvi.TwoStageProblem(
        bvi.Affine(None, [1, 1]),
        A=[[-1, -1]],
        d=[[-1]] * 3,
        x_bounds=(0, None),
        probabilities=[1 / 3] * 3,
    )
    result = bvi.solve(problem, method)
    assert result.success
    np.testing.assert_allclose(result.x.sum(axis=1), 1, atol=1e-6)


@pytest.mark.parametrize("probability", [1e-12, 0.0])
def test_driver_solves_scenario_of_negligible_probability(method, probability):
    case, _ = generate_regular_case(7)
    case = case.select_scenarios([0, 1, 2, 3, 4, 0])
    case = replace(
        case,
        probabilities=np.r_[case.probabilities[:5], probability],
        c=case.c + (np.arange(6) == 5)[:, None],
    )
    result = solve_and_verify(case, method)
    assert np.abs(result.x[5] - result.x[0]).max() > 1e-2


@pytest.mark.parametrize("bound", [1e9, 1e19, 1e20, 1e30])
def test_driver_needs_few_more_iterations_with_large_bounds(method, bound):
    case, _ = generate_regular_case(8)
    finite_bounds = {
        name: getattr(case, name).clip(-bound, bound)
        for name in ("x_lower", "x_upper", "z_lower", "z_upper")
    }
    bounded_result = solve_and_verify(replace(case, **finite_bounds), method)
    assert bounded_result.iterations <= solve_and_verify(case, method).iterations + 6


def test_driver_needs_fewer_iterations_from_nearby_solution(method):
    case = AffineCase.from_problem(Market(synthetic_series(100)).problem)
    perturbed_case = replace(case, c=case.c * 1.01)
    warm = solve_and_verify(perturbed_case, method, start=solve_and_verify(case, method))
    assert warm.iterations < solve_and_verify(perturbed_case, method).iterations
