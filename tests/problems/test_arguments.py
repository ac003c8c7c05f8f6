"""Arguments of the matrix interface that could be misread give the right answer, or raise."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bvi


def solve_projection(target, **arguments):
    problem = bvi.VI(bvi.Affine(np.eye(len(target)), -np.array(target, float)), **arguments)
    result = bvi.solve(problem)
    assert result.success
    return result.x


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ([(0, 10), (0, 10)], [0, 10]),
        ([(0, None), (0, None)], [0, 50]),
        ([(0, 1), (0, 5)], [0, 5]),
        ([(0, 10), (1, 5)], [0, 5]),
        ([(1, 2)], [1, 2]),
        (([0, 10], [5, 20]), [0, 20]),
        (((0, 0), (10, 20)), [0, 20]),
        (((3, 1), (10, 20)), [3, 20]),
        (Bounds((0, 10), (5, 20)), [0, 20]),
        ([0, 10], [0, 10]),
    ],
    ids=repr,
)
def test_bounds_of_two_variables_follow_their_notation(bounds, expected):
    np.testing.assert_allclose(solve_projection([-50, 50], bounds=bounds), expected, atol=1e-5)


@pytest.mark.parametrize("container", [list, tuple, np.array])
def test_bounds_accept_pair_for_each_of_three_variables(container):
    x = solve_projection([-50, 50, 50], bounds=container([(0, 1), (2, 3), (4, np.inf)]))
    np.testing.assert_allclose(x, [0, 3, 50], atol=1e-5)


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 10), (5, 20)],
        [(None, 1), (None, 2)],
        ((0, 10), (5, 20)),
        ((0, 10), (0, 10)),
        [[0, 10], [0, 10]],
        np.array([[0, 10], [0, 10]]),
        {0: 3, 1: 4},
        {0, 10},
        pd.DataFrame([[0, 10], [0, 10]]),
    ],
    ids=repr,
)
def test_bounds_reject_ambiguous_notation(bounds):
    with pytest.raises(ValueError, match=r"bounds (is ambiguous|must be a pair)"):
        solve_projection([1, 1], bounds=bounds)
    with pytest.raises(ValueError, match=r"bounds (is ambiguous|must be a pair)"):
        bvi.BoxQP(np.eye(2), bounds=bounds)


@pytest.mark.parametrize("container", [list, np.array, pd.Series, lambda mask: np.array(mask, "O")])
def test_variables_accept_boolean_mask(container):
    mask = container([False, True])
    for constraint in (bvi.Simplex(mask), bvi.Ball(mask)):
        x = solve_projection([3, 4], constraints=constraint)
        np.testing.assert_allclose(x, [3, 1], atol=1e-5)
    F = bvi.Affine(np.eye(2), [-10, -10]) + bvi.PiecewiseLinear([1], [0, 4], mask)
    np.testing.assert_allclose(bvi.solve(bvi.VI(F)).x, [10, 6], atol=1e-5)
    with pytest.raises(ValueError, match=r"variables is a mask of shape \(2,\)"):
        solve_projection([1, 2, 3], constraints=bvi.Simplex(mask))


IDENTITY = bvi.Affine(np.eye(2), [0, 0])
MASKED_ROW = np.ma.array([1.0, 2.0], mask=[False, True])
INVALID_CALLS = {
    "mask or row indices": lambda: bvi.TwoStageProblem(
        IDENTITY, A=np.eye(2), d=[1, 1], equality=[0, 1]
    ),
    "got a Boolean mask": lambda: bvi.MatrixStack([True, False], [0, 1], [1, 1], (2, 2)),
    "F.M is a masked array": lambda: bvi.VI(bvi.Affine([[MASKED_ROW, MASKED_ROW]], [0, 0])),
    "blocks is a masked array": lambda: bvi.VI(IDENTITY, blocks=MASKED_ROW),
    "blocks mixes strings": lambda: bvi.VI(IDENTITY, blocks=[1, "1"]),
    "contains the string": lambda: bvi.VI(IDENTITY, (pd.Series(["0", "1"]), None)),
    "contains np.complex": lambda: bvi.VI(bvi.Affine(None, np.array([np.complex128(1j)], "O"))),
    "F.M is complex": lambda: bvi.VI(bvi.Affine(sp.coo_array(np.full((1, 1, 1), 1j)), [0])),
    "keep_feasible is True": lambda: bvi.VI(
        IDENTITY, constraints=LinearConstraint([[1, 1]], 0, 1, keep_feasible=True)
    ),
    "keep_feasible is": lambda: bvi.VI(
        IDENTITY, constraints=NonlinearConstraint(np.sum, 0, 1, keep_feasible=True)
    ),
    "nothing gives the size of z": lambda: bvi.TwoStageProblem(IDENTITY, bvi.Operator(np.sinh)),
    "there are no rows": lambda: bvi.TwoStageProblem(IDENTITY, d=-1),
    "but G.owner is": lambda: bvi.StochasticGame(
        bvi.QuadraticCosts(None, [1, 1], [0, 1]),
        G=bvi.QuadraticCosts(None, [1, 1], [0, 1]),
        z_owner=[1, 0],
    ),
    "inexact must be": lambda: bvi.DantzigWolfeOptions(inexact="no"),
}


@pytest.mark.parametrize("message", INVALID_CALLS)
def test_constructor_rejects_argument_that_would_be_reinterpreted(message):
    with pytest.raises(ValueError, match=message):
        INVALID_CALLS[message]()


def test_three_dimensional_sparse_array_stays_sparse():
    scenario_count, size = 20, 1000
    scenarios, rows = np.divmod(np.arange(scenario_count * size), size)
    matrices = sp.coo_array((1.0 + scenarios, (scenarios, rows, rows)))
    tracemalloc.start()
    try:
        problem = bvi.TwoStageProblem(bvi.Affine(matrices, -np.ones(size)))
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 8 * size * size
    expected = 1 / (1.0 + scenarios.reshape(scenario_count, size))
    np.testing.assert_allclose(bvi.solve(problem).x, expected, atol=1e-5)
