"""`bvi.VI`, on problems from the literature and with each kind of constraint."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bvi
from tests.support.literature import LITERATURE_PROBLEMS


@pytest.mark.parametrize("method", ["auto", "newton"])
@pytest.mark.parametrize(
    ("name", "start"),
    [
        (name, start)
        for name, reference in LITERATURE_PROBLEMS.items()
        for start in (None, *reference.starts)
    ],
)
def test_vi_matches_published_solution(name, start, method):
    reference = LITERATURE_PROBLEMS[name]
    reference.assert_solution(bvi.solve(reference.build_problem(), method, tol=1e-8, start=start))


@pytest.mark.parametrize("method", ["benders", "extragradient"])
@pytest.mark.parametrize(
    "name", ["Facchinei and Kanzow A.17", "Murphy, Sherali and Soyster, capped", "Fukushima"]
)
def test_vi_is_solved_by_two_stage_methods(name, method):
    reference = LITERATURE_PROBLEMS[name]
    reference.assert_solution(bvi.solve(reference.build_problem(), method))


def test_vi_multipliers_are_positive_at_upper_limits_and_negative_at_lower():
    constraints = [
        LinearConstraint(np.eye(4)[:3], [-1, -1, 2], [1, 1, 2]),
        NonlinearConstraint(lambda x: -(x[3] ** 2), -4, np.inf),
    ]
    problem = bvi.VI(bvi.Affine(np.eye(4), [-3, 5, 0, -10]), constraints=constraints)
    result = bvi.solve(problem, tol=1e-8)
    np.testing.assert_allclose(result.x, [1, -1, 2, 2], atol=1e-7)
    np.testing.assert_allclose(result.multipliers[0], [2, -4, -2], atol=1e-7)
    np.testing.assert_allclose(result.multipliers[1], [-2], atol=1e-7)


def test_vi_infers_size_from_start():
    problem = bvi.VI(lambda x: x - np.arange(len(x)))
    np.testing.assert_allclose(bvi.solve(problem, start=np.ones(3)).x, [0, 1, 2], atol=1e-6)
    with pytest.raises(ValueError, match="nothing gives the size of x"):
        bvi.solve(problem)


def test_vi_with_disjoint_convex_sets_is_infeasible():
    sets = [bvi.Ball(), LinearConstraint([1, 1], lb=3)]
    result = bvi.solve(bvi.VI(bvi.Affine(np.eye(2), [0, 0]), constraints=sets))
    assert result.status == "infeasible"
    assert "constraints[1]" in result.message


def test_vi_with_nonmonotone_operator_without_zero_is_numerical_error():
    result = bvi.solve(bvi.VI(bvi.Operator(lambda x: x**2 + 1, size=1)))
    assert result.status == "numerical_error"
