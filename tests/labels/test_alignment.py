"""Alignment of pandas and xarray data with a model's axes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvi
from tests.model.builders import (
    TARGETS,
    YEARS,
    ZONE_WEIGHTS,
    ZONES,
    build_fuel_model,
    build_tracking_model,
)


@pytest.mark.parametrize(
    "targets",
    [
        TARGETS.values,
        TARGETS.transpose("zone", "scenario", "hour"),
        TARGETS.isel(zone=[2, 0, 1], hour=[3, 2, 1, 0]),
        TARGETS.to_series().iloc[np.r_[0, 23:0:-1]],
        TARGETS.to_series().unstack("zone")[ZONES[::-1]].loc[YEARS],
    ],
)
def test_alignment_orders_data_by_label(targets):
    result = build_tracking_model(targets).solve(tol=1e-9)
    np.testing.assert_allclose(result["x"], np.minimum(TARGETS, 1.5), atol=1e-7)
    np.testing.assert_allclose(result["limit"], np.maximum(TARGETS - 1.5, 0), atol=1e-7)


def test_alignment_matches_scenarios_of_parameters_and_probabilities():
    model = bvi.Model(pd.Series({"dry": 0.2, "wet": 0.8}))
    a = model.parameter("a", pd.Series({"wet": 10.0, "dry": 20.0}))
    x, z = model.variable("x"), model.variable("z", stage=1)
    model.complementarity(x, x - a)
    model.complementarity(z, z - model.expectation(x))
    dataset = model.solve().to_xarray()
    assert dataset["x"].sel(scenario="dry") == pytest.approx(20)
    assert dataset["z"] == pytest.approx(12)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (TARGETS.sel(zone=ZONES[:2]), "'west'"),
        (TARGETS.assign_coords(zone=["north", "south", "east"]), "'east'|'west'"),
        (TARGETS.assign_coords(zone=["north", "south", "south"]), "'south'"),
        (TARGETS.assign_coords(scenario=[2019, 2019]), "2019"),
        (TARGETS.where(TARGETS[1, 2, 1] != TARGETS), "2016.*2.*'south'"),
        (TARGETS.to_series().iloc[:-1], "2016.*3.*'west'"),
    ],
)
def test_alignment_error_names_invalid_label_or_nan(targets, message):
    with pytest.raises(ValueError, match=f"target.*({message})"):
        build_tracking_model(targets)


def test_alignment_rejects_operand_with_missing_labels():
    model = bvi.Model()
    x = model.variable("x", (model.index("zone", ZONES),))
    with pytest.raises(ValueError, match="'north'"):
        x * ZONE_WEIGHTS.sel(zone=["west", "south"])
    with pytest.raises(ValueError, match="fill_value"):
        model.complementarity(x, x.shift(zone=1))


def test_alignment_matches_unknown_dimension_by_labels_or_raises():
    *_, x = build_fuel_model()
    assert (x * pd.Series({"gas": 1.0, "oil": 3.0}).rename_axis("F")).dims == ("fuel",)
    with pytest.raises(ValueError, match="region"):
        x * pd.Series({"east": 1.0, "west": 3.0}).rename_axis("region")


@pytest.mark.parametrize(
    "data",
    [
        xr.DataArray([1.0, 3.0], {"fuel": ["gas", "oil"]}).drop_indexes("fuel"),
        xr.DataArray([1.0, 3.0], {"fuel": ("row", ["gas", "oil"])}, "row"),
    ],
)
def test_alignment_uses_coordinate_without_index(data):
    model, player, x = build_fuel_model()
    player.minimize(second=((x - data) ** 2 + (x - model.constant("target", data)) ** 2).sum())
    np.testing.assert_allclose(model.solve()["x"], [[3, 1]], atol=1e-5)


@pytest.mark.parametrize("dtype", ["str", object, "category"])
def test_alignment_rejects_strings_for_numbers(dtype):
    model, _, x = build_fuel_model()
    data = pd.Series({"gas": "1.250", "oil": "1_0"}, dtype=dtype)
    for use in (lambda: x * data, lambda: model.constant("cost", data)):
        with pytest.raises(ValueError, match=r"string '1\.250'"):
            use()


@pytest.mark.parametrize("labels", [["Wet", "Dry"], [7, 7], [0, 2]])
def test_alignment_rejects_unmatched_scenario_labels(labels):
    model = bvi.Model(pd.Series({"dry": 0.9, "wet": 0.1}))
    with pytest.raises(ValueError, match=r"'price'.*label.*'scenario'"):
        model.parameter("price", pd.Series([1.0, 2.0], labels))


def test_alignment_rejects_unknown_dimensions_with_equal_labels():
    model = bvi.Model()
    axes = model.index("to", ZONES), model.index("from", ZONES)
    distances = xr.DataArray(np.eye(3), {"From": ZONES, "To": ZONES})
    with pytest.raises(ValueError, match="'From' and 'To'"):
        model.constant("distance", distances, axes)
