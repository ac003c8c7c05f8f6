"""Operations on expressions with labeled axes, with xarray as the reference."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bvi
from tests.model.builders import TARGETS, ZONE_WEIGHTS, ZONES, build_fuel_model, evaluate_expression

AXIS_LABELS = {
    "zone": ["n", "s"],
    "year": [2030, 2040, 2050],
    "day": pd.date_range("2030-01-30", periods=4),
}
# In each operation, a has all axes, b is data on some of them, and s is a scalar.
MIXED_OPERATIONS = [
    lambda a, b, s: s * b * a,
    lambda a, b, s: b / s - a,
    lambda a, b, s: (b + s) ** a,
    lambda a, b, s: (a * b).sum("day") * s,
    lambda a, b, s: (b - a).sel(day="2030-02").mean("day"),
    lambda a, b, s: a.sel(year=slice(2035, 2055)).sum("year") + s,
    lambda a, b, s: a.roll(year=1) * b,
    lambda a, b, s: a.shift(day=-1, fill_value=0) + b,
    lambda a, b, s: a.where(b > 1.5, 0),
    lambda a, b, s: np.fmax(a, b) * s,
    lambda a, b, s: np.fmin(b, a.where(b > 1.5)),
    lambda a, b, s: a.where(b > 1.5).fillna(s).max("day") - a.min(["zone", "day"]),
    lambda a, b, s: (a @ b) * s,
    lambda a, b, s: (b * s) @ a,
]


def generate_shuffled_array(rng, dims):
    """Return random data on the axes `dims`, with the labels of each in random order."""
    coords = {
        dim: pd.Index(AXIS_LABELS[dim])[rng.permutation(len(AXIS_LABELS[dim]))] for dim in dims
    }
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(rng.uniform(1, 2, shape), coords, dims)


@pytest.mark.parametrize(
    "operation",
    [
        lambda a: a.sum("hour"),
        lambda a: a.sum(["zone", "hour"]),
        lambda a: a.sel(zone="south") * a,
        lambda a: a.sel(zone=["west", "north"]).sum("zone"),
        lambda a: a.isel(hour=-1),
        lambda a: a.isel(hour=slice(1, 3)).sum("hour"),
        lambda a: a.shift(hour=1, fill_value=7),
        lambda a: a.shift(zone=-2, fill_value=0),
        lambda a: a.roll(hour=1) - a.roll(zone=-1),
        lambda a: a.where(ZONE_WEIGHTS.sel(zone=ZONES) > 1.5, 9),
        lambda a: ZONE_WEIGHTS * a,
        lambda a: np.exp(a) / np.sqrt(a.sum("zone")) + np.log(a) ** 2,
    ],
)
@pytest.mark.parametrize("operand_kind", ["parameter", "variable"])
def test_expression_operation_matches_xarray(operation, operand_kind):
    expected = operation(TARGETS).transpose("scenario", ...)
    model = bvi.Model()
    axes = {"hour": model.index("hour", 4), "zone": model.index("zone", ZONES)}
    operand = parameter = model.parameter("data", TARGETS)
    if operand_kind == "variable":
        operand = model.variable("copy", tuple(axes.values()), lower=0.1)
        model.complementarity(operand, operand - parameter)
    output = model.variable("output", tuple(axes[name] for name in expected.dims[1:]))
    model.complementarity(output, output - operation(operand))
    actual = model.solve(tol=1e-9).to_xarray()["output"]
    np.testing.assert_allclose(*xr.align(actual, expected, join="outer"), atol=1e-7)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 10**6),
    a_dims=st.permutations(list(AXIS_LABELS)),
    b_dims=st.lists(st.sampled_from(list(AXIS_LABELS)), min_size=1, unique=True),
    operation=st.sampled_from(MIXED_OPERATIONS),
)
def test_expression_combined_with_shuffled_data_matches_xarray(seed, a_dims, b_dims, operation):
    rng, model = np.random.default_rng(seed), bvi.Model()
    axes = {name: model.index(name, labels) for name, labels in AXIS_LABELS.items()}
    a, b = generate_shuffled_array(rng, a_dims), generate_shuffled_array(rng, b_dims)
    a_constant = model.constant("a", a, tuple(axes[name] for name in a_dims))
    actual = evaluate_expression(model, operation(a_constant, b, model.constant("s", 1.5)))
    expected = operation(a.sortby(a_dims), b.sortby(b_dims), 1.5)
    np.testing.assert_allclose(actual.transpose(*expected.dims), expected)


@pytest.mark.parametrize(
    "operation",
    [
        lambda a: np.fmax(a.shift(hour=1), 1.5),
        lambda a: np.fmin(1.5, a.shift(hour=-1) + 0.1),
        lambda a: np.maximum(a.shift(hour=1), 1.5).fillna(-1),
        lambda a: ((a - a.shift(hour=1)) ** 2).sum("hour"),
        lambda a: np.fmax(a.shift(hour=2) - a, 0).mean("hour"),
        lambda a: a.shift(hour=1).max("hour"),
        lambda a: a.shift(hour=1).mean("zone").sum(),
        lambda a: a.where(a.shift(hour=1) > 1.5, 0),
        lambda a: a[..., 1],
        lambda a: a[{"hour": slice(None, None, -2)}].sum("hour"),
        lambda a: a.T[np.array(0)],
    ],
)
def test_expression_missing_entries_and_subscripts_match_xarray(operation):
    model, data = bvi.Model(), TARGETS.isel(scenario=0, drop=True)
    axes = model.index("hour", 4), model.index("zone", ZONES)
    actual = evaluate_expression(model, operation(model.constant("data", data, axes)))
    np.testing.assert_allclose(actual, operation(data))


@pytest.mark.parametrize(
    "build_terms",
    [
        lambda x, mask: x**2 - x.where(mask),
        lambda x, mask: 2 * (x.where(mask) + x),
        lambda x, mask: (x - x.where(mask)) ** 2,
        lambda x, mask: x + (x - x.shift(fuel=-1)) ** 2,
        lambda x, mask: x.shift(fuel=-1) * (x.where(mask) + x),
    ],
)
def test_sum_rejects_term_added_to_missing_entry(build_terms):
    *_, x = build_fuel_model()
    terms = build_terms(x, pd.Series({"oil": True, "gas": False}))
    with pytest.raises(ValueError, match="missing entry at fuel='gas'"):
        terms.sum()
    assert terms.fillna(0).sum().shape == ()


@pytest.mark.parametrize("zone", ["UTC", "Europe/Oslo", "America/New_York"])
@pytest.mark.parametrize(
    "convert", [lambda times: times, list, lambda times: list(times.to_pydatetime()), xr.DataArray]
)
def test_expression_matches_times_by_instant_across_end_of_summer_time(zone, convert):
    times = pd.date_range("2030-10-27", periods=5, freq="h", tz="Europe/Oslo", name="time")
    data = pd.Series(np.arange(5.0), times.tz_convert(zone))[::-1]
    model = bvi.Model()
    ones = model.constant("ones", np.ones(5), (model.index("time", times),))
    selection = (ones * data).sel(time=convert(times.tz_convert(zone)[2:4]))
    np.testing.assert_allclose(evaluate_expression(model, selection), [2, 3])


def test_expression_rejects_times_without_zone_on_zoned_axis():
    times, model = pd.date_range("2030-01-01", periods=3, freq="h"), bvi.Model()
    x = model.variable("x", (model.index("time", times.tz_localize("UTC")),))
    with pytest.raises(ValueError, match="unknown label"):
        x * pd.Series(1.0, times)


@pytest.mark.parametrize(
    ("operation", "dims"),
    [
        (lambda a, v: v @ a, ("to",)),
        (lambda a, v: a @ v, ("from",)),
        (lambda a, v: np.outer(v, v + 1) @ a[0], ()),
    ],
)
def test_matmul_with_unlabeled_array_contracts_as_numpy(operation, dims):
    model, values, vector = bvi.Model(), np.arange(9.0).reshape(3, 3), np.array([1.0, 2, 5])
    axes = model.index("from", ZONES), model.index("to", ZONES)
    product = operation(model.constant("a", values, axes), vector)
    assert product.dims == dims
    np.testing.assert_allclose(evaluate_expression(model, product), operation(values, vector))
