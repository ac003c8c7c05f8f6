"""Labeled data whose dimensions match no index, or that precedes its index."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvi
from tests.model.builders import build_fuel_model

COSTS = pd.Series({"gas": 1.0, "oil": 3.0})
MISSPELLED_COSTS = pd.Series({"Gas": 1.0, "Oil": 3.0}).rename_axis("Fuel")
# Each maps a model and a Series to an expression with the values of that Series.
DATA_CONVERTERS = [
    lambda model, data: model.constant("unit", 1.0) * data,
    lambda model, data: (data * model.constant("unit", 1.0) + data[::-1]) / 2,
    lambda model, data: data.to_xarray() * model.constant("unit", 1.0),
    lambda model, data: model.constant("cost", data),
    lambda model, data: model.parameter("cost", data.to_frame().T),
]


@pytest.mark.parametrize("name", [None, "fuel", "F"])
@pytest.mark.parametrize("convert", DATA_CONVERTERS)
def test_data_before_index_is_aligned_by_label(convert, name):
    model = bvi.Model()
    target = convert(model, COSTS.rename_axis(name))
    player = model.player("player")
    x = player.variable("x", (model.index("fuel", ["oil", "gas"]),))
    player.minimize(second=((target - x) ** 2).sum())
    np.testing.assert_allclose(model.solve()["x"], [[3, 1]], atol=1e-5)


@pytest.mark.parametrize("convert", [*DATA_CONVERTERS, lambda model, data: data])
def test_misspelled_axis_is_not_broadcast(convert):
    model, _, x = build_fuel_model()
    costs = convert(model, MISSPELLED_COSTS)
    with pytest.raises(ValueError, match="'Fuel'"):
        costs * x


def test_unknown_dimension_without_labels_is_not_matched_by_size():
    *_, x = build_fuel_model()
    assert (x * xr.DataArray([1.0, 3.0])).dims == ("fuel",)
    for data in (xr.DataArray([1.0, 3.0], dims="zone"), xr.Variable("zone", [1.0, 3.0])):
        with pytest.raises(ValueError, match="'zone'"):
            x * data


def test_incidence_table_maps_to_undeclared_axis():
    *_, x = build_fuel_model()
    table = xr.DataArray(np.ones((2, 3)), {"fuel": ["gas", "oil"], "port": ["a", "b", "c"]})
    assert (x * table).sum("fuel").dims == ("port",)


@pytest.mark.parametrize(
    "use",
    [
        lambda model, x: x * COSTS,
        lambda model, x: x @ COSTS,
        lambda model, x: x[COSTS > 2],
        lambda model, x: x - model.constant("cost", COSTS),
        lambda model, x: model.complementarity(x, x[0] * COSTS),
        lambda model, x: model.variable("y", 2, upper=COSTS),
        lambda model, x: model.constant("cost", COSTS, 2),
        lambda model, x: (model.constant("cost", [1.0, 2.0]), model.set("cost", COSTS)),
        lambda model, x: (model.index("fuel", ["oil", "gas"]), x * COSTS),
        lambda model, x: np.concatenate([x, COSTS]),
    ],
)
def test_labels_are_not_applied_to_unlabeled_shape(use):
    model = bvi.Model()
    with pytest.raises(ValueError, match="to_numpy"):
        use(model, model.variable("x", 2))


def test_default_index_is_applied_to_unlabeled_shape():
    model, data = bvi.Model(), pd.Series([1.0, 3.0])
    x = model.variable("x", 2, upper=data + 5)
    model.complementarity(x, x - data - model.constant("offset", data))
    np.testing.assert_allclose(model.solve()["x"], [[2, 6]], atol=1e-3)


def test_set_aligns_constant_without_index():
    model = bvi.Model()
    cost, x = model.constant("cost", COSTS), model.variable("x")
    model.complementarity(x, x - cost[0])
    model.set("cost", 2 * COSTS[::-1])
    assert model.solve()["x"] == pytest.approx(2)
