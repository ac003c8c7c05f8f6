"""Labeled arguments of the matrix interface must agree on the order of each axis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import NonlinearConstraint

import bvi
from tests.formats.test_saved import load_sample

WEATHER, PLANTS, SITES, LIMITS = ["dry", "wet"], ["coal", "gas"], ["a", "b"], ["first", "second"]


def build_arguments():
    return {
        "M": pd.DataFrame([[1.0, 0.0], [0.0, 2.0]], PLANTS, PLANTS),
        "c": pd.DataFrame([[-10.0, -20.0], [-50.0, -30.0]], WEATHER, PLANTS),
        "cost": pd.Series([8.0, 3.0], SITES),
        "A": pd.DataFrame(np.eye(2), LIMITS, PLANTS),
        "B": pd.DataFrame(-np.eye(2), LIMITS, SITES),
        "d": pd.DataFrame([[0.0, 1.0], [2.0, 0.0]], WEATHER, LIMITS),
        "equality": pd.Series([False, False], LIMITS),
        "x_upper": pd.Series([40.0, 9.0], PLANTS),
        "z_lower": pd.Series([0.0, 1.0], SITES),
        "owner": pd.Series([0, 1], PLANTS),
        "probabilities": pd.Series([0.9, 0.1], WEATHER),
    }


def build_game(M, c, cost, x_upper, z_lower, owner, **arguments):
    return bvi.StochasticGame(
        bvi.QuadraticCosts(M, c, owner),
        G=bvi.Affine(None, cost),
        x_bounds=(0, x_upper),
        z_bounds=(z_lower, None),
        **arguments,
    )


def convert_to_unindexed(table):
    array = xr.DataArray(table)
    return array.drop_indexes(array.dims)


@pytest.mark.parametrize("convert", [lambda table: table, xr.DataArray, convert_to_unindexed])
def test_labels_must_agree_on_every_axis_of_every_argument(convert):
    tables = build_arguments()
    arguments = {name: convert(table) for name, table in tables.items()}
    expected = bvi.solve(build_game(**{name: table.to_numpy() for name, table in tables.items()}))
    np.testing.assert_array_equal(bvi.solve(build_game(**arguments)).x, expected.x)
    for name, table in tables.items():
        for axis in range(table.ndim):
            with pytest.raises(ValueError, match=r"label the .* differently"):
                build_game(**arguments | {name: convert(table.take([1, 0], axis))})


def test_default_index_and_numpy_arrays_follow_labels():
    offsets = pd.DataFrame([[-1.0], [-2.0]], WEATHER)
    for probabilities in (pd.Series([0.9, 0.1]), [0.9, 0.1]):
        problem = bvi.TwoStageProblem(bvi.Affine([[1]], offsets), probabilities=probabilities)
        np.testing.assert_allclose(bvi.solve(problem).x, [[1], [2]], atol=1e-6)


REVERSED = pd.Series([1.0, 2.0], PLANTS[::-1])
LABELED_F = bvi.Affine(np.eye(2), pd.Series([-1.0, -2.0], PLANTS))
CONFLICTS = {
    "sorted row numbers": lambda: bvi.VI(bvi.Affine(np.eye(2), pd.Series([2, 1]).sort_values())),
    "one label for all": lambda: bvi.VI(LABELED_F, (0, pd.Series({"coal": 5}))),
    "list of rows": lambda: bvi.TwoStageProblem(bvi.Affine(None, [REVERSED, REVERSED[::-1]])),
    "transposed": lambda: bvi.TwoStageProblem(
        bvi.Affine(None, xr.DataArray(np.eye(2), dims=("plant", "scenario")))
    ),
    "scenarios as variables": lambda: bvi.TwoStageProblem(
        bvi.Affine(None, pd.Series([1, 2], WEATHER)), probabilities=pd.Series(0.5, WEATHER)
    ),
    "blocks": lambda: bvi.VI(LABELED_F, blocks=REVERSED),
    "mask": lambda: bvi.VI(LABELED_F, constraints=bvi.Simplex(REVERSED > 1)),
    "center": lambda: bvi.VI(LABELED_F, constraints=bvi.Ball(centre=REVERSED)),
    "slopes": lambda: bvi.VI(
        LABELED_F + bvi.PiecewiseLinear([0], pd.DataFrame([[0, 1], [0, 2]], PLANTS[::-1]))
    ),
    "start": lambda: bvi.solve(bvi.VI(LABELED_F), start=REVERSED),
    "options": lambda: bvi.solve(
        bvi.TwoStageProblem(LABELED_F), options=bvi.BendersOptions(Q=REVERSED)
    ),
    "tree": lambda: bvi.Tree([-1, 0, 0], pd.Series({0: 1.0, 2: 0.9, 1: 0.1})),
    "avar": lambda: bvi.AVaR(0.5)(REVERSED, pd.Series([0.1, 0.9], PLANTS)),
    "limits": lambda: bvi.VI(
        LABELED_F, constraints=NonlinearConstraint(np.sinh, -REVERSED, REVERSED[::-1])
    ),
    "matrix stack": lambda: bvi.TwoStageProblem(
        bvi.Affine(bvi.MatrixStack([0], [0], pd.DataFrame([[1], [2]], WEATHER), (1, 1)), [1]),
        probabilities=pd.Series([0.1, 0.9], WEATHER[::-1]),
    ),
    "box": lambda: bvi.BoxQP(pd.DataFrame(np.eye(2), PLANTS)).solve(REVERSED),
}


@pytest.mark.parametrize("name", CONFLICTS)
def test_conflicting_labels_raise(name):
    with pytest.raises(ValueError, match="label"):
        CONFLICTS[name]()


def test_start_series_is_matched_with_names_of_variables():
    start = pd.Series({"y": 1.0, "x": 2.5})
    result = bvi.solve(load_sample(4, "program.problem"), start=start, max_iter=0)
    assert (result["x"], result["y"]) == (2.5, 1.0)
