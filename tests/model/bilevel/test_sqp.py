"""The SQP solver of the leader's problem, and its quadratic subproblem."""

import numpy as np
import pytest

from bvi._linalg.bounds import Bounds
from bvi._model.bilevel.sqp import Evaluation, SqpOutcome, SqpSolver, solve_quadratic_subproblem


@pytest.mark.parametrize("constraint_count", [0, 2, 12])
def test_quadratic_subproblem_meets_optimality_conditions(constraint_count):
    for seed in range(20):
        rng, size = np.random.default_rng(seed), 5
        root = rng.normal(size=(size, size))
        hessian, jacobian = (
            root @ root.T + 0.1 * np.eye(size),
            rng.normal(size=(constraint_count + 1, size)),
        )
        values = np.r_[0, -rng.uniform(0.01, 0.5, constraint_count)]
        bounds = Bounds(-rng.uniform(0, 1, size), rng.uniform(0, 1, size))
        step, multipliers = solve_quadratic_subproblem(hessian, values, jacobian, bounds, 1e4)
        gradient = hessian @ step + np.r_[1, multipliers] @ jacobian
        slacks = -(values + jacobian @ step)[1:]
        np.testing.assert_allclose(bounds.compute_natural_residual(step, gradient), 0, atol=1e-8)
        np.testing.assert_allclose(np.minimum(multipliers, slacks), 0, atol=1e-8)


def test_quadratic_subproblem_minimizes_largest_violation():
    values, jacobian = np.array([0.0, 1.0, 0.5]), np.array([[0.0], [1.0], [-1.0]])
    bounds = Bounds(np.array([-1.0]), np.array([1.0]))
    step, _ = solve_quadratic_subproblem(np.eye(1), values, jacobian, bounds, 100.0)
    assert step == pytest.approx(-0.25)


def test_sqp_steps_back_from_undefined_points():
    def evaluate(q, _):
        if q[0] <= -0.1:
            return None
        value, derivative = 20 * q[0] - np.log(q[0] + 0.1), 20 - 1 / (q[0] + 0.1)
        return Evaluation(q, np.array([value]), np.array([[derivative]]), None)

    bounds = Bounds(np.array([-1.0]), np.array([1.0]))
    point, outcome = SqpSolver(1).minimize(evaluate, evaluate(np.zeros(1), None), bounds, 1e-12)
    assert outcome == SqpOutcome.CONVERGED
    assert point.q == pytest.approx(-0.05, abs=1e-6)
