"""`max_iter` and `time_limit` bind inside an iteration and in nested solves."""

import itertools

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import bvi
from bvi._problems.operators import finite_differences
from tests.support.games import build_duopoly_game

METHODS = ("newton", "benders", "extragradient", "projected")
SIZE = 300
# The number of finite differences after which the simulated clock passes the deadline.
DIFFERENCE_LIMIT = 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_iter", [1, 3, 40])
@pytest.mark.parametrize(
    "measure",
    [bvi.AVaR(0.9, 0.5), bvi.RiskMeasure(lambda f, p: p @ f, lambda f, p: p)],
    ids=["avar", "function"],
)
def test_max_iter_limits_outer_loops_of_game(method, max_iter, measure):
    game = build_duopoly_game([measure, bvi.Expectation()])
    result = bvi.solve(game, method, max_iter=max_iter)
    assert result.iterations <= max_iter
    assert result.success or (result.status, result.iterations) == ("iteration_limit", max_iter)


@pytest.mark.parametrize("method", ["newton", "extragradient"])
def test_max_iter_limits_proximal_problems_of_resolvent(method):
    F = bvi.Affine([[1, 30], [-30, 1]], [-9, 4]) + bvi.Resolvent(lambda v, step: v / (1 + step))
    result = bvi.solve(bvi.VI(F, (0, None)), method, max_iter=2)
    assert result.iterations <= 2
    assert max(record.inner_iterations for record in result.history) <= 2


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_time_limit_interrupts_finite_differences(monkeypatch, method):
    readings, evaluations = itertools.count(), []
    monkeypatch.setattr(
        finite_differences,
        "perf_counter",
        lambda: 0.0 if next(readings) < DIFFERENCE_LIMIT else np.inf,
    )

    def evaluate_operator(x):
        evaluations.append(x)
        return x**3 + x - 1

    problem = bvi.VI(bvi.Operator(evaluate_operator, size=SIZE), (0, None))
    assert bvi.solve(problem, method, time_limit=1e6).status == "time_limit"
    assert len(evaluations) < SIZE / 2


def test_time_limit_interrupts_finite_differences_of_convergence_test(monkeypatch):
    monkeypatch.setattr(finite_differences, "perf_counter", lambda: np.inf)
    evaluations = []

    def evaluate_constraint(x):
        evaluations.append(x)
        return x @ x

    constraint = NonlinearConstraint(evaluate_constraint, -np.inf, 1)
    problem = bvi.VI(bvi.Affine(np.eye(SIZE), -np.ones(SIZE)), constraints=constraint)
    result = bvi.solve(problem, start=np.full(SIZE, 0.01), time_limit=1e6)
    assert (result.status, result.residual) == ("time_limit", np.inf)
    np.testing.assert_array_equal(result.x, 0.01)
    assert len(evaluations) < SIZE / 2


def test_time_limit_reports_point_of_constraint_without_jacobian():
    constraint = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    problem = bvi.VI(bvi.Affine(np.eye(2), [-3, -4]), constraints=constraint)
    result = bvi.solve(problem, start=[0.6, 0.8], time_limit=0)
    assert result.status == "time_limit"
    np.testing.assert_array_equal(result.x, [0.6, 0.8])
