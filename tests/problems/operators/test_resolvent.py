"""Set-valued terms: `bvi.Resolvent`, and `bvi.PiecewiseLinear` as its reference."""

from dataclasses import replace

import numpy as np
import pytest

import bvi
from tests.support.known_solution import generate_regular_case


@pytest.mark.parametrize("method", ["newton", "benders", "extragradient"])
def test_piecewise_linear_models_stepped_supply_curve(method):
    demand = bvi.Affine([[1.0]], -np.array([[5], [15], [30], [45], [70], [200.0]]))
    supply = bvi.PiecewiseLinear([10, 20], [10, 30, 80])
    result = bvi.solve(bvi.TwoStageProblem(demand + supply, x_bounds=(0, None)), method, tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x[:, 0], [0, 5, 10, 15, 20, 120], atol=1e-7)


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_resolvent_of_absolute_value_matches_piecewise_linear(method):
    case, _ = generate_regular_case(3)
    case = replace(case, x_lower=-np.inf, x_upper=np.inf)

    def soft_threshold(v, step):
        return np.sign(v) * np.maximum(np.abs(v) - 2 * step, 0)

    def solve_with_term(term):
        F, G = bvi.Affine(case.M, case.c) + term, bvi.Affine(case.H, case.g) + term
        return bvi.solve(case.build_problem(F=F, G=G), method)

    expected = solve_with_term(bvi.PiecewiseLinear([0], [-2, 2]))
    resolvent = bvi.Resolvent(soft_threshold)
    actual = solve_with_term(resolvent)
    assert expected.success
    assert actual.success
    assert (np.abs(expected.x) < 1e-6).any()
    np.testing.assert_allclose(
        np.r_[actual.x.ravel(), actual.z], np.r_[expected.x.ravel(), expected.z], atol=1e-4
    )
    smooth_part, *_ = case.evaluate_conditions(expected.x, expected.z, expected.mu)
    np.testing.assert_allclose(resolvent.fun(expected.x - smooth_part, 1), expected.x, atol=1e-5)


def test_resolvent_is_included_in_residual():
    projection = bvi.Resolvent(lambda v, step: np.maximum(v, 1))
    problem = bvi.VI(bvi.Affine(np.eye(2), [0, 0]) + projection)
    assert not bvi.solve(problem, max_iter=0, start=[0, 0]).success
    np.testing.assert_allclose(bvi.solve(problem).x, [1, 1], atol=1e-5)
