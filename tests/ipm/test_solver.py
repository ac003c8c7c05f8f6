"""The interior-point method on dense, degenerate and ill-conditioned problems."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._ipm.solver import InteriorPointSolver
from tests.support.ill_conditioned import generate_chain_case


@pytest.mark.parametrize("cubic_weight", [0, 1])
def test_interior_point_factors_dense_problem_in_one_front(cubic_weight):
    rng = np.random.default_rng(0)
    random_matrix, c = rng.normal(size=(210, 210)), rng.normal(size=210)
    M = random_matrix - random_matrix.T + np.eye(210)
    if cubic_weight:
        F = bvi.Operator(lambda x: M @ x + c + x**3, lambda x: M + np.diag(3 * x**2), size=210)
    else:
        F = bvi.Affine(M, c)
    problem = bvi.VI(F, (0, None), LinearConstraint(c, lb=0))
    solver = InteriorPointSolver(problem.form.build_system(), SolverResources())
    stats = solver.arrow_solver.get_factorization_stats()
    assert (stats.front_count, stats.link_count) == (1, 211)
    cold = bvi.solve(problem)
    for result in (cold, bvi.solve(problem, start=cold.x + 0.01)):
        x, multiplier = result.x, result.multipliers[0][0]
        assert np.abs(np.minimum(x, M @ x + c + cubic_weight * x**3 + multiplier * c)).max() <= 1e-6
        assert abs(min(-multiplier, c @ x)) <= 1e-6


@pytest.mark.parametrize("equality_fraction", [0, 1])
def test_interior_point_solves_long_chain_of_second_differences(equality_fraction):
    instance = generate_chain_case(np.random.default_rng(0), 3000, 2, equality_fraction)
    result = bvi.solve(instance.build_problem())
    assert result.success
    np.testing.assert_allclose(result.x, instance.solution.x, atol=1e-4)


def test_interior_point_solves_problem_with_empty_interior():
    """The conditions of x1 and x2 require x0 <= 2 and x0 >= 2."""
    M, c = [[0, 1, -1], [-1, 0, 0], [1, 0, 0]], [1, 2, -2]
    result = bvi.solve(bvi.VI(bvi.Affine(M, c), (0, None)))
    assert result.success
    assert result.x[0] == pytest.approx(2)


def test_interior_point_solves_redundant_equations_without_bounds():
    A, rhs = [[1, 1, 0], [2, 2, 0], [0, 0, 0], [0, 0, 1]], [2, 4, 0, 5]
    F = bvi.Affine(np.diag([1.0, 3, 0]), np.zeros(3))
    result = bvi.solve(bvi.VI(F, constraints=LinearConstraint(A, rhs, rhs)))
    np.testing.assert_allclose(result.x, [1.5, 0.5, 5], atol=1e-6)
