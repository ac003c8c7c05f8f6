"""The presolve, on problems with the redundancies of generated models."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import bvi
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._problems.point import Point
from bvi._reductions.presolve import Presolve


def generate_redundant_problem(seed, quadratic_fraction, n=24):
    """Return a feasible VI, and its M and c.

    It has fixed variables, and doubleton, singleton, empty and parallel rows. About
    `quadratic_fraction` of the variables occur in M.
    """
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 4, n).astype(float)
    lower, upper = x - rng.integers(0, 3, n), x + rng.integers(0, 3, n)
    A = np.zeros((n, n))
    for row, entry_count in zip(A, rng.choice([0, 1, 2, 2, 3, 5], n), strict=True):
        row[rng.choice(n, entry_count, replace=False)] = rng.choice([-2, -1, 1, 0.5], entry_count)
    A[-2:] = A[:2] * [[-3], [2]]
    lower_slack, upper_slack = rng.choice([0, 0, 1, np.inf], n), rng.choice([0, 0, 2], n)
    constraint = LinearConstraint(A, A @ x - lower_slack, A @ x + upper_slack)
    is_quadratic, random_matrix = rng.random(n) < quadratic_fraction, rng.normal(size=(n, n))
    M = (np.eye(n) + (random_matrix - random_matrix.T) / 5) * np.outer(is_quadratic, is_quadratic)
    c = rng.normal(size=n)
    return bvi.VI(bvi.Affine(M, c), (lower, upper), constraint), M, c


def build_dispatch_problem(hour_count, penalty):
    """Return a dispatch of two plants, in which unserved demand costs `penalty`."""
    rng = np.random.default_rng(0)
    demand, costs = rng.uniform(1, 2, hour_count), np.tile([0.02, 0.05, penalty], hour_count)
    balance = LinearConstraint(np.kron(np.eye(hour_count), np.ones(3)), demand, demand)
    return bvi.VI(bvi.Affine(None, costs), (0, np.tile([1.5, 1, np.inf], hour_count)), balance)


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), quadratic_fraction=st.sampled_from([0, 0.3, 1]))
def test_presolve_does_not_change_solution(seed, quadratic_fraction):
    problem, M, c = generate_redundant_problem(seed, quadratic_fraction)
    assume(Presolve.accepts(problem.form))  # A few instances have too few removable unknowns.
    result = bvi.solve(problem, tol=1e-8)
    assert (result.status, result.recovery) == ("solved", ())
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(Presolve, "accepts", staticmethod(lambda form: False))
        expected = bvi.solve(problem, tol=1e-8)
    np.testing.assert_allclose(M @ result.x, M @ expected.x, atol=1e-4)
    assert (M @ expected.x + c) @ (result.x - expected.x) == pytest.approx(0, abs=1e-5)


def test_presolve_eliminates_chain_of_doubletons_and_restores_multipliers():
    chain = (np.eye(9) - np.eye(9, k=1))[:8]
    problem = bvi.VI(
        bvi.Affine(None, np.ones(9)), (np.eye(9)[8], None), LinearConstraint(chain, 0, 0)
    )
    assert Presolve(problem.form, SolverResources()).apply().F.size == 0
    result = bvi.solve(problem)
    np.testing.assert_allclose(result.x, 1)
    np.testing.assert_allclose(result.multipliers[0], -np.arange(1, 9))


def test_presolve_preserves_infeasibility_of_singleton_rows():
    constraint = LinearConstraint([[1, 0], [2, 0]], [3, -np.inf], [np.inf, 4])
    assert bvi.solve(bvi.VI(bvi.Affine(np.eye(2), [0, 0]), None, constraint)).status == "infeasible"


def test_presolve_does_not_substitute_penalty_into_other_costs():
    costs = Presolve(build_dispatch_problem(5, 1e6).form, SolverResources()).apply().F.c
    assert (costs == 1e6).sum() == (np.abs(costs) > 1).sum() == 5


def build_free_capacity_problem(seed, hour_count, sign, padding_count=0):
    """Return a dispatch of a cheap plant whose capacity is free, and the demand.

    The first variable is `sign` times that capacity. `padding_count` variables with no redundancy
    keep the fraction of removable unknowns low.
    """
    demand = np.random.default_rng(seed).uniform(1, 2, hour_count)
    identity, ones = np.eye(hour_count), np.ones((hour_count, 1))
    padding = np.zeros((hour_count, padding_count))
    limits = np.hstack([-sign * ones, identity, 0 * identity, 0 * identity, padding])
    balances = np.hstack([0 * ones, identity, identity, identity, padding])
    costs = np.r_[0, np.repeat([1.0, 5.0, 9.0], hour_count), np.ones(padding_count)]
    lower, upper = np.zeros(len(costs)), np.full(len(costs), np.inf)
    lower[0], upper[0] = sorted([0.5 * sign, np.inf * sign])
    constraints = [LinearConstraint(limits, ub=0), LinearConstraint(balances, demand, demand)]
    return bvi.VI(bvi.Affine(None, costs), (lower, upper), constraints), demand


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_presolve_gives_zero_cost_capacity_its_smallest_value(seed, sign):
    problem, demand = build_free_capacity_problem(seed, 30, sign, padding_count=50)
    result = bvi.solve(problem)
    assert (result.status, result.recovery) == ("solved", ())
    assert sign * result.x[0] == pytest.approx(demand.max(), abs=1e-5)
    np.testing.assert_allclose(result.multipliers[0], 0, atol=1e-6)


@pytest.mark.parametrize(("lower", "expected"), [(-np.inf, 3), (0, 3), (7, 7)])
def test_presolve_removes_chain_of_zero_cost_rays(lower, expected):
    rows = LinearConstraint([[1, -1, 0], [0, 1, -3]], lb=0)
    problem = bvi.VI(bvi.Affine(np.diag([0, 0, 1]), [0, 0, -1]), ([lower, 0, 0], None), rows)
    np.testing.assert_allclose(bvi.solve(problem).x, [expected, 3, 1], atol=1e-5)


def test_presolve_checks_for_interrupt():
    def check_interrupt():
        raise KeyboardInterrupt

    form = build_dispatch_problem(5, 1e6).form
    form.precompute_scaling(SolverResources())
    with pytest.raises(KeyboardInterrupt):
        Presolve(form, SolverResources(1, check_interrupt))


def test_postsolve_gives_inactive_singleton_row_no_multiplier_from_roundoff():
    """The first variable is interior, with a reduced cost that is 1e-12 of its terms."""
    rows = LinearConstraint([[1, 0, 0], [1, 1, 1]], [-np.inf, 5], [100, np.inf])
    problem = bvi.VI(bvi.Affine(None, [1e5, 2e5, 3e5]), (0, None), rows)
    solution = Point(np.array([[5.0, 0, 0]]), np.zeros(0), np.array([[1e5 + 1e-7]]))
    assert Presolve(problem.form, SolverResources()).invert(solution).mu[0, 0] == 0
