"""The compiled master, against its optimality conditions in NumPy."""

import numpy as np
import pytest

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core

PROBLEM_COUNT = 5
HULL_INDICES = np.array([0, 0, 0, 1, 1, 1, -1, -1])
EXPLICIT_INDICES = np.array([6, 7])
SIZE = len(HULL_INDICES)


def create_master(M, c, nonlinear=None):
    """The explicit entries lie in [0, 1]."""
    lower = np.where(HULL_INDICES < 0, 0.0, -np.inf)[None]
    upper = np.where(HULL_INDICES < 0, 1.0, np.inf)[None]
    return core.DantzigWolfeMaster(
        *(PROBLEM_COUNT, HULL_INDICES, EXPLICIT_INDICES, ScenarioMatrix.from_dense(M), c),
        *(lower, upper, np.ones(SIZE), 1.0, nonlinear),
    )


def solve_master(master, columns):
    master.set_points(np.zeros((PROBLEM_COUNT, SIZE)))
    for column in columns:
        master.add_columns(column)
        master.solve(np.zeros(len(EXPLICIT_INDICES)), 0.0, 1, None)
    return master.get_points()


def assert_optimal(u, values, columns):
    for hull in (0, 1):
        slopes = np.vecdot(columns - u, values * (hull == HULL_INDICES))
        np.testing.assert_allclose(slopes.min(axis=0), 0, atol=1e-7)
    explicit, explicit_values = u[:, EXPLICIT_INDICES], values[:, EXPLICIT_INDICES]
    np.testing.assert_allclose(explicit, np.clip(explicit - explicit_values, 0, 1), atol=1e-7)


@pytest.mark.parametrize("rank", [0, 2, SIZE])
@pytest.mark.parametrize("skew", [0, 1])
def test_master_solves_monotone_problems_with_dependent_columns(rank, skew):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        factor = rng.normal(size=(PROBLEM_COUNT, SIZE, rank))
        rotation = rng.normal(size=(PROBLEM_COUNT, SIZE, SIZE))
        M = factor @ factor.mT + skew * (rotation - rotation.mT)
        c = rng.normal(size=(PROBLEM_COUNT, SIZE))
        columns = rng.integers(-2, 3, (12, PROBLEM_COUNT, SIZE)).astype(float)
        u = solve_master(create_master(M, c), columns)
        assert_optimal(u, np.matvec(M, u) + c, columns)


@pytest.mark.parametrize("has_jacobian", [False, True])
def test_master_converges_where_full_newton_steps_diverge(has_jacobian):
    def evaluate_jacobian(u):
        return ScenarioMatrix.from_diagonal(5 / (1 + 25 * u**2))

    term = (SIZE, lambda u: np.arctan(5 * u), evaluate_jacobian if has_jacobian else None, None)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        rotation = 0.1 * rng.normal(size=(PROBLEM_COUNT, SIZE, SIZE))
        M, c = rotation - rotation.mT, rng.uniform(-1, 1, (PROBLEM_COUNT, SIZE))
        columns = 5 * rng.normal(size=(8, PROBLEM_COUNT, SIZE))
        u = solve_master(create_master(M, c, term), columns)
        assert_optimal(u, np.matvec(M, u) + c + np.arctan(5 * u), columns)


def test_master_keeps_its_point_in_the_hull_when_columns_are_merged():
    rng = np.random.default_rng(0)
    master = create_master(np.eye(SIZE), np.zeros((1, SIZE)))
    expected = solve_master(master, rng.normal(size=(10, PROBLEM_COUNT, SIZE)))
    master.prune_columns(5, 2)
    assert master.get_column_count() == 2
    master.solve(np.zeros(len(EXPLICIT_INDICES)), 0.0, 1, None)
    np.testing.assert_allclose(master.get_points(), expected, atol=1e-9)
