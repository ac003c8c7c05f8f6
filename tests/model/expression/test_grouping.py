"""`groupby`, `cumsum` and `rename` agree with xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvi
from tests.model.builders import evaluate_expression

PLANTS = ["c", "a", "d", "b"]
TIMES = pd.date_range("2030-01-30", periods=5)
DATA = xr.DataArray(
    np.random.default_rng(0).uniform(1, 2, (2, 4, 5)),
    {"year": [2040, 2030], "plant": PLANTS, "time": TIMES},
)
ZONES = xr.DataArray(["west", "north", "west", "east"], {"plant": PLANTS}, name="zone")
BANDS = (DATA.isel(year=0, drop=True) > 1.5).astype(int).rename("band")


def build_model():
    model = bvi.Model()
    axes = [model.index(name, DATA[name]) for name in DATA.dims]
    return model, model.constant("data", DATA, axes)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: x.groupby(ZONES).sum(),
        lambda x: x.groupby(ZONES).mean(),
        lambda x: x.groupby(ZONES).max(...),
        lambda x: x.groupby(ZONES).min(["time", "plant"]),
        lambda x: x.where(DATA > 1.2).groupby(ZONES).sum().cumsum("zone"),
        lambda x: x.groupby(ZONES.where(ZONES != "east")).sum(),
        lambda x: x.groupby(BANDS).sum(),
        lambda x: x.groupby("time.month").mean() * x.sum(["time", "plant"]),
        lambda x: x.cumsum("time"),
        lambda x: x.cumsum(),
        lambda x: x.where(DATA > 1.5).cumsum(["plant", "year"]),
        lambda x: x.rename(plant="rival") - x,
        lambda x: x.rename({"plant": "year", "year": "plant"}).sum("plant").rename(year="unit"),
    ],
)
def test_operation_matches_xarray(operation):
    model, expression = build_model()
    expected, result = operation(DATA), operation(expression)
    assert result.dims == expected.dims
    xr.testing.assert_allclose(evaluate_expression(model, result), expected)


@pytest.mark.parametrize(
    "group",
    [ZONES[::-1], ZONES.to_series()[::-1], ZONES.to_series().rename_axis(None).astype("category")],
)
def test_groupby_aligns_group_by_label(group):
    model, expression = build_model()
    actual = evaluate_expression(model, expression.groupby(group).sum())
    xr.testing.assert_allclose(actual, DATA.groupby(ZONES).sum())


def test_groupby_sums_to_zero_at_label_of_index_without_members():
    model, expression = build_model()
    zone = model.index("zone", ["west", "south", "north", "east"])
    actual = evaluate_expression(model, expression.groupby(ZONES).sum())
    expected = DATA.groupby(ZONES).sum().reindex(zone=list(zone.labels), fill_value=0)
    xr.testing.assert_allclose(actual, expected)


def test_groupby_matches_unnamed_groups_with_index_by_labels():
    model, expression = build_model()
    model.index("region", ["west", "north", "east"])
    result = expression.groupby(ZONES.to_series().rename(None)).sum()
    assert result.dims == ("year", "region", "time")


def test_rename_keeps_axis_apart_from_index_with_same_labels():
    model, expression = build_model()
    distances = xr.DataArray(np.arange(16.0).reshape(4, 4), {"plant": PLANTS, "rival": PLANTS})
    constant = model.constant("distance", distances)
    result = (expression * expression.rename(plant="rival") * constant).sum("rival")
    expected = (DATA * DATA.rename(plant="rival") * distances).sum("rival")
    xr.testing.assert_allclose(evaluate_expression(model, result), expected)


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (lambda x: x.groupby(["a", "b", "a", "b"]), "must be a pandas Series"),
        (lambda x: x.groupby("plant.month"), "no axis"),
        (lambda x: x.groupby(ZONES[:3]), "lacks the label 'b'"),
        (lambda x: x.sum("plant").groupby(ZONES), "needs some of the axes"),
        (lambda x: x.groupby(ZONES.rename("year")), "unknown to"),
        (lambda x: x.groupby(ZONES).sum("time"), "must include the grouped axes"),
        (lambda x: (x.shift(time=1) + 1).cumsum("time"), "would skip"),
        (lambda x: x.rename(zone="region"), "no axis 'zone'"),
        (lambda x: x.rename(plant="year"), "distinct"),
        (lambda x: x.rename(plant="scenario"), "other than 'scenario'"),
        (lambda x: x.rename("name"), "must map"),
    ],
)
def test_operation_rejects_invalid_input(operation, message):
    with pytest.raises(ValueError, match=message):
        operation(build_model()[1])
