"""The pandas and xarray values of the user's functions are aligned by label."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import NonlinearConstraint

import bvi

PLANTS, WEATHER = ["oil", "coal", "gas"], ["wet", "dry"]
TARGETS = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], WEATHER, PLANTS)
TARGETS = TARGETS.rename_axis(index="scenario", columns="plant")
SLOPES = np.array([1.0, 2, 4])
LOWER = pd.Series(0.0, PLANTS)


def compute_sorted_value(x):
    return (SLOPES * (pd.Series(x, PLANTS) - TARGETS.loc["wet"])).sort_index()


def compute_sorted_jacobian(x):
    return pd.DataFrame(np.diag(SLOPES), PLANTS, PLANTS).sort_index().iloc[:, ::-1]


@pytest.mark.parametrize("jac", [None, compute_sorted_jacobian])
@pytest.mark.parametrize("convert", [pd.Series, xr.DataArray])
def test_vi_aligns_value_with_bounds(convert, jac):
    F = bvi.Operator(lambda x: convert(compute_sorted_value(x)), jac)
    result = bvi.solve(bvi.VI(F, bounds=(LOWER, None)))
    assert result.success and not result.recovery
    np.testing.assert_allclose(result.x, [1, 2, 3], atol=1e-5)


def test_vi_aligns_value_with_start():
    result = bvi.solve(bvi.VI(compute_sorted_value), start=LOWER)
    np.testing.assert_allclose(result.x, [1, 2, 3], atol=1e-5)


def test_vi_reads_integer_labels_as_indices():
    F = bvi.Operator(lambda x: pd.Series(x - [1, 2, 3]).sort_values(), size=3)
    np.testing.assert_allclose(bvi.solve(bvi.VI(F)).x, [1, 2, 3], atol=1e-5)


def test_vi_applies_default_index_by_position():
    problem = bvi.VI(lambda x: pd.Series(x - [1, 2, 3]), bounds=(LOWER, None))
    np.testing.assert_allclose(bvi.solve(problem).x, [1, 2, 3], atol=1e-5)


def test_vi_rejects_unknown_label():
    F = bvi.Operator(lambda x: compute_sorted_value(x).rename({"oil": "wind"}))
    with pytest.raises(ValueError, match=r"value of F\.fun has the unknown label 'wind'"):
        bvi.solve(bvi.VI(F, bounds=(LOWER, None)))


def test_unlabeled_vi_rejects_values_in_different_orders():
    F = bvi.Operator(compute_sorted_value, compute_sorted_jacobian, size=3)
    with pytest.raises(ValueError, match="label the variables of x differently"):
        bvi.solve(bvi.VI(F))


@pytest.mark.parametrize(
    "F",
    [
        bvi.ScenarioOperator(lambda x, _: (x - TARGETS).iloc[::-1, ::-1]),
        bvi.ScenarioOperator(lambda x, _: xr.DataArray(x - TARGETS).sortby("plant").T),
        bvi.Operator(lambda x: (x.reshape(2, 3) - TARGETS).stack().sort_index()),
        bvi.Affine(np.eye(3) / 2, np.zeros(3))
        + bvi.Resolvent(lambda v, t: ((v + t * TARGETS) / (1 + t / 2)).sort_index()),
    ],
)
def test_two_stage_problem_aligns_scenarios_and_variables(F):
    probabilities = pd.Series([0.4, 0.6], WEATHER)
    problem = bvi.TwoStageProblem(F, x_bounds=(LOWER, None), probabilities=probabilities)
    np.testing.assert_allclose(bvi.solve(problem).x, TARGETS, atol=1e-4)


def test_nonlinear_constraint_aligns_value_with_limits():
    limits = pd.Series([1.0, 4, 9], PLANTS)
    constraint = NonlinearConstraint(
        lambda x: pd.Series(x**2, PLANTS).sort_index(), -np.inf, limits
    )
    problem = bvi.VI(bvi.Affine(np.eye(3), np.full(3, -10.0)), constraints=constraint)
    np.testing.assert_allclose(bvi.solve(problem).x, [1, 2, 3], atol=1e-5)


def test_smooth_costs_align_value_with_scenarios():
    costs = bvi.SmoothCosts(
        value=lambda x, _: ((x - TARGETS) ** 2 / 2 + TARGETS).sum(axis=1).sort_index(),
        gradient=lambda x, _: x - TARGETS,
        owner=[0, 0, 0],
    )
    game = bvi.StochasticGame(costs, probabilities=pd.Series([0.4, 0.6], WEATHER))
    np.testing.assert_allclose(bvi.solve(game).players[0].costs, [6, 15], atol=1e-5)


def test_risk_measure_rejects_labeled_gradient():
    risk = bvi.RiskMeasure(lambda f, p: p @ f, lambda f, p: pd.Series(p, WEATHER))
    game = bvi.StochasticGame(bvi.QuadraticCosts([[1.0]], [[1.0], [2.0]], [0]), risk)
    with pytest.raises(ValueError, match="returned labeled data"):
        bvi.solve(game)
