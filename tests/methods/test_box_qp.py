"""`bvi.BoxQP`, the solver of many QPs with bounds."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear, nnls

import bvi

# These shapes select the factored form of K, a dense K in SIMD lanes, and a dense K on its own.
for_each_shape = pytest.mark.parametrize(
    ("row_count", "column_count"), [(8, 3), (50, 10), (20, 10), (12, 8), (40, 22)]
)


def solve_by_least_squares(K, linear, bounds=None):
    """Return the minimizer of mu'K mu / 2 + linear'mu within `bounds`, or over mu >= 0."""
    factor = np.linalg.cholesky(K)
    arguments = factor.T, -np.linalg.solve(factor, linear)
    if bounds is None:
        return nnls(*arguments, maxiter=10_000)[0]
    return lsq_linear(*arguments, bounds, "bvls", tol=1e-14, max_iter=10_000).x


def assert_blocks_close(actual, expected, relative_tol):
    errors = np.abs(actual - expected).max(axis=1)
    assert (errors <= relative_tol * np.abs(expected).max(axis=1)).all()


@pytest.mark.parametrize("block_count", [1, 8, 11])
@pytest.mark.parametrize("column_count", [2, 12, 40])
def test_box_qp_matches_nonnegative_least_squares(block_count, column_count):
    rng = np.random.default_rng(column_count)
    A, Q = rng.normal(size=(block_count, 12, column_count)), rng.uniform(0.5, 2, column_count)
    linear, center = rng.normal(size=(2, block_count, 12))
    result = bvi.BoxQP(A, Q, P=0.1).solve(linear, center)
    K = A * Q @ A.mT + 0.1 * np.eye(12)
    assert result.success
    blocks = zip(K, linear - np.matvec(K, center), strict=True)
    expected = [solve_by_least_squares(*block) for block in blocks]
    np.testing.assert_allclose(result.mu, expected, atol=1e-9)


@for_each_shape
@pytest.mark.parametrize("P", [1e-4, 1e-8])
@pytest.mark.parametrize("bounds", [None, (-1, 2)])
def test_box_qp_matches_least_squares_for_small_p(row_count, column_count, P, bounds):
    rng = np.random.default_rng(0)
    A, linear = rng.normal(size=(30, row_count, column_count)), rng.normal(size=(30, row_count))
    result = bvi.BoxQP(A, P=P, bounds=bounds or (0, None)).solve(linear + 0.5)
    assert result.success
    blocks = zip(A @ A.mT + P * np.eye(row_count), linear + 0.5, strict=True)
    expected = np.array([solve_by_least_squares(*block, bounds) for block in blocks])
    assert_blocks_close(result.mu, expected, 1e-4)


@pytest.mark.parametrize("P", [1e-2, 1e-4, 1e-8])
@pytest.mark.parametrize("upper", [np.inf, 1.0, 1e12])
def test_box_qp_converges_on_many_small_blocks(P, upper):
    """About one block in ten makes active-set steps cycle."""
    rng = np.random.default_rng(0)
    A, linear = rng.normal(size=(10_000, 8, 3)), rng.normal(size=(10_000, 8)) + 0.5
    result = bvi.BoxQP(A, P=P, bounds=(0, upper)).solve(linear)
    mu = result.mu
    gradient = np.matvec(A, np.vecmat(mu, A)) + P * mu + linear
    residuals = np.abs(np.clip(gradient, mu - upper, mu)).max(axis=1)
    assert result.success
    assert (residuals <= 1e-8 + 1e-12 * mu.max(axis=1)).all()


@for_each_shape
def test_box_qp_finds_degenerate_solution(row_count, column_count):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(50, row_count, column_count))
    expected, multipliers = rng.normal(size=(2, 50, row_count)).clip(0)
    expected[:, 0] = 1
    linear = multipliers * (expected == 0) - np.matvec(A @ A.mT, expected) - 1e-6 * expected
    result = bvi.BoxQP(A, P=1e-6).solve(linear)
    assert result.success
    assert_blocks_close(result.mu, expected, 1e-4)


@for_each_shape
@pytest.mark.parametrize("cost_scale", [1e-12, 1e12])
def test_box_qp_is_independent_of_units(row_count, column_count, cost_scale):
    rng = np.random.default_rng(0)
    A, linear = rng.normal(size=(9, row_count, column_count)), rng.normal(size=(9, row_count))
    units = 10 ** rng.uniform(-4, 4, row_count)
    expected = bvi.BoxQP(A, P=1e-4).solve(linear).mu
    result = bvi.BoxQP(A * units[:, None], P=1e-4 * units**2).solve(cost_scale * linear * units)
    assert result.success
    assert_blocks_close(result.mu * units / cost_scale, expected, 1e-7)


def test_box_qp_solves_obstacle_problem_in_few_iterations():
    """Active-set steps alone would move the free boundary by one variable at a time."""
    size = 5000
    A = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size, size + 1))
    linear = np.where(np.abs(np.arange(size) - size / 2) < 50, -1.0, 0.1)
    result = bvi.BoxQP(A).solve(linear)
    assert result.success
    assert result.iterations < 60
    mu = result.mu[0]
    assert np.abs(np.minimum(mu, A @ (A.T @ mu) + linear)).max() <= 1e-8


def test_box_qp_accepts_singular_p_that_is_not_diagonal():
    rng = np.random.default_rng(0)
    A, factor = rng.normal(size=(2, 6, 10, 5))
    P, linear = factor @ factor.mT, rng.normal(size=(6, 10))
    result = bvi.BoxQP(A, P=P).solve(linear)
    expected = [solve_by_least_squares(*block) for block in zip(A @ A.mT + P, linear, strict=True)]
    assert result.success
    assert_blocks_close(result.mu, np.array(expected), 1e-7)


@pytest.mark.parametrize("row_count", [10, 40])
def test_box_qp_reuses_factors_while_active_sets_are_unchanged(row_count):
    rng = np.random.default_rng(0)
    qp = bvi.BoxQP(rng.normal(size=(16, row_count, 50)), P=0.1)
    linear = rng.normal(size=(16, row_count))
    first, second = qp.solve(linear), qp.solve(1.5 * linear)
    assert first.factorisations > second.factorisations == 0
    np.testing.assert_allclose(second.mu, 1.5 * first.mu, atol=1e-12)


def test_box_qp_respects_two_sided_and_equal_bounds():
    qp = bvi.BoxQP(np.eye(4), bounds=([-1, -1, -1, 3], [1, 1, None, 3]))
    np.testing.assert_allclose(qp.solve([5, -0.5, -7, -9]).mu, [[-1, 0.5, 7, 3]], atol=1e-12)


def test_box_qp_infers_block_count_from_p():
    result = bvi.BoxQP(np.zeros((2, 1)), P=[[1, 2], [4, 8], [2, 2]]).solve([-8, -8])
    np.testing.assert_allclose(result.mu, [[8, 4], [2, 1], [4, 4]])


@for_each_shape
def test_box_qp_fails_on_unbounded_block(row_count, column_count):
    rng = np.random.default_rng(0)
    for slope in np.logspace(-6, 0, 13):
        A, linear = rng.normal(size=(row_count, column_count)), np.ones(row_count)
        A[1], linear[1] = -A[0], -1 - slope
        assert not bvi.BoxQP(A).solve(linear).success


def test_box_qp_fails_on_unbounded_zero_row():
    assert not bvi.BoxQP(np.zeros((2, 1))).solve([-1.0, 1.0]).success


def test_box_qp_shares_no_array_with_caller():
    A, Q, P, lower, upper = np.eye(2), np.ones(2), np.eye(2), np.zeros(2), np.full(2, 5.0)
    qp = bvi.BoxQP(A, Q, P, (lower, upper))
    for array in (A, Q, P, lower, upper):
        array *= np.nan
    qp.solve([-2, -20]).mu[:] = np.nan
    np.testing.assert_allclose(qp.solve([-2, -20]).mu, [[1, 5]])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda qp: pickle.loads(pickle.dumps(qp))])
def test_box_qp_can_be_cloned_after_solve(clone):
    rng = np.random.default_rng(0)
    qp, linear = bvi.BoxQP(rng.normal(size=(5, 8, 3)), P=0.1), rng.normal(size=(5, 8))
    expected = qp.solve(linear).mu
    np.testing.assert_array_equal(clone(qp).solve(linear).mu, expected)


def test_box_qp_is_thread_safe():
    rng = np.random.default_rng(0)
    qp = bvi.BoxQP(rng.normal(size=(8, 3)), P=0.1, threads=2)
    costs = [rng.normal(size=(block_count, 8)) for block_count in [2000, 2000, 3000] * 4]
    expected_results = list(map(qp.solve, costs))
    with ThreadPoolExecutor(3) as pool:
        for actual, expected in zip(pool.map(qp.solve, costs), expected_results, strict=True):
            np.testing.assert_allclose(actual.mu, expected.mu, atol=1e-9)


def test_box_qp_is_bitwise_independent_of_thread_count():
    rng = np.random.default_rng(0)
    A, linear = rng.normal(size=(999, 8, 3)), rng.normal(size=(999, 8))
    serial, parallel = (bvi.BoxQP(A, P=1e-6, threads=count).solve(linear) for count in (1, 3))
    np.testing.assert_array_equal(serial.mu, parallel.mu)
