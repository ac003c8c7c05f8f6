"""Arithmetic with pandas and xarray objects on the left of an operator."""

import operator

import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import build_fuel_model, evaluate_expression


@pytest.mark.parametrize(
    "multiply",
    [
        lambda scalar, series: scalar * series,
        lambda scalar, series: series * scalar,
        lambda scalar, series: series.to_xarray() * scalar,
    ],
    ids=["scalar first", "series first", "DataArray first"],
)
def test_scalar_product_keeps_labels_of_series(multiply):
    model, player, x = build_fuel_model()
    cost = multiply(model.constant("tax", 2.0), pd.Series({"gas": 1.0, "oil": 3.0}))
    player.minimize(second=(x**2 / 2 + (cost - 10) * x).sum())
    np.testing.assert_allclose(model.solve()["x"], [[4, 8]], atol=1e-5)


WEIGHTS = pd.Series({"gas": 10.0, "oil": 1.0}).rename_axis("fuel")
MATRIX = pd.DataFrame([WEIGHTS, 2 * WEIGHTS], pd.Index(["a", "b"], name="row"))


@pytest.mark.parametrize(
    "multiply", [operator.matmul, np.matmul, np.dot, lambda data, x: data.dot(x)]
)
@pytest.mark.parametrize(
    ("data", "expected"), [(WEIGHTS, 32), (WEIGHTS.to_xarray(), 32), (MATRIX, [32, 64])]
)
def test_product_with_labeled_data_on_left_aligns_labels(multiply, data, expected):
    model = bvi.Model()
    x = model.constant("x", [2.0, 3.0], model.index("fuel", ["oil", "gas"]))
    np.testing.assert_allclose(evaluate_expression(model, multiply(data, x)), expected)


def test_named_operator_of_dataframe_aligns_labels():
    model = bvi.Model()
    x = model.constant("x", [2.0, 3.0], model.index("fuel", ["oil", "gas"]))
    difference = evaluate_expression(model, MATRIX.sub(x))
    np.testing.assert_allclose(difference, [[-1, 7], [0, 17]])


def test_product_of_series_with_unlabeled_vector_needs_default_index():
    model = bvi.Model()
    x = model.constant("x", [2.0, 3.0])
    with pytest.raises(ValueError, match="plain shape"):
        WEIGHTS @ x
    assert evaluate_expression(model, pd.Series([1.0, 10.0]) @ x) == 32


@pytest.mark.parametrize("data", [WEIGHTS, WEIGHTS.to_xarray()])
@pytest.mark.parametrize("multiply", [operator.imul, lambda data, x: np.multiply(data, x)])
def test_elementwise_product_with_labeled_data_on_left_aligns_labels(multiply, data):
    model = bvi.Model()
    x = model.constant("x", [2.0, 3.0], model.index("fuel", ["oil", "gas"]))
    np.testing.assert_allclose(evaluate_expression(model, multiply(data.copy(), x)), [2, 30])
