"""`Model.sweep`."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bvi
from bvi._solve.progress import StatusLine
from tests.model.builders import (
    PRODUCT_PRICES,
    build_farm_model,
    build_reservoir_model,
    build_tax_model,
)
from tests.support.models import build_taxed_cournot_model


def fail_on_iteration(record):
    pytest.fail("a solve has started")


def test_sweep_keeps_order_of_grid_and_marks_unsolved_points():
    model, taxes, caps = build_tax_model(), [20, 0, 10], [85, -1, 200, 50]
    dataset = model.sweep({"tax": taxes, "cap": caps})
    assert dataset.scenario_probability.values.tolist() == [0.5, 0.5]
    sales = dataset["firm.sales"].reset_coords(drop=True)
    assert sales.dims == ("tax", "cap", "scenario", "product")
    assert (dataset.tax.values.tolist(), dataset.cap.values.tolist()) == (taxes, caps)
    expected = np.minimum(xr.DataArray(PRODUCT_PRICES, dims="scenario") - dataset.tax, dataset.cap)
    xr.testing.assert_allclose(
        sales, expected.where(dataset.cap > 0).broadcast_like(sales), atol=1e-4
    )
    assert (dataset.status == xr.where(dataset.cap > 0, "solved", "infeasible")).all()
    np.testing.assert_allclose(model.solve()["sales"][:, 0], PRODUCT_PRICES - 1, atol=1e-5)


def test_sweep_reaches_every_point_of_three_dimensions():
    grid = {"tax": [0, 10], "slope": [1, 2, 3], "upper": [70, 1000]}
    dataset = build_tax_model().sweep(grid, "sales")
    assert list(dataset) == ["sales", "status"]
    sales = dataset.sales.isel(scenario=0, product=0, drop=True)
    xr.testing.assert_allclose(
        sales, np.minimum((60 - dataset.tax) * dataset.slope, dataset.upper), atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "value", "status"), [("upper", -1, "infeasible"), ("slope", 0, "numerical_error")]
)
def test_sweep_marks_point_with_invalid_data(name, value, status):
    model = build_tax_model()
    dataset = model.sweep({name: [value, 1]})
    assert dataset.status.values.tolist() == [status, "solved"]
    assert dataset["firm.sales"].isnull().all(["scenario", "product"]).values.tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"firm\.sales"):
        model.sweep({name: [value]})


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([[1, 2], pd.Series({"gas": 4, "oil": 3})], [0, 1]),
        ({"low": [1, 2], "high": [3, 4]}, ["low", "high"]),
        (pd.DataFrame([[2, 1], [4, 3]], ["a", "b"], ["gas", "oil"]), ["a", "b"]),
        (xr.DataArray([[2, 1], [4, 3]], {"case": [5, 7], "product": ["gas", "oil"]}), [5, 7]),
    ],
)
def test_sweep_aligns_values_of_array_constant(values, labels):
    dataset = build_tax_model().sweep({"rebate": values})
    assert dataset.rebate.values.tolist() == labels
    np.testing.assert_allclose(dataset["firm.sales"][:, 0], [[60, 61], [62, 63]], atol=1e-5)


@pytest.mark.parametrize("is_linear", [True, False])
def test_sweep_matches_cold_solves_in_half_the_iterations(is_linear):
    model, grid = build_taxed_cournot_model(30, is_linear), {"tax": np.linspace(0, 5, 10)}
    warm_records, cold_records = [], []
    warm = model.sweep(grid, ["size", "sales"], callback=warm_records.append)
    cold = model.sweep(grid, ["size", "sales"], callback=cold_records.append, start=None)
    assert (warm.status == "solved").all()
    xr.testing.assert_allclose(warm, cold, atol=1e-3)
    assert len(warm_records) < len(cold_records) / 2


def test_sweep_marks_point_at_which_price_makes_cost_nonconvex():
    model = bvi.Model()
    price, firm = model.variable("price"), model.player("firm")
    model.complementarity(price, price - model.constant("level", 1.0))
    output = firm.variable("output", lower=0, upper=10)
    firm.maximize(second=price * np.fmin(output, 5) - output**2 / 2)
    dataset = model.sweep({"level": [2, -2, 3]})
    np.testing.assert_allclose(dataset["firm.output"][:, 0], [2, np.nan, 3], atol=1e-4)


def test_sweep_varies_risk_parameters():
    dataset = build_farm_model().sweep({"level": [0.2, 0.5], "weight": [0.5, 0, 0.2, 1]})
    expected = 10 - 5 * dataset.level / (1 - dataset.level) * dataset.weight
    xr.testing.assert_allclose(dataset["owner.size"], expected, atol=1e-4)


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.5, 0.5)])
def test_sweep_on_tree_matches_solve(risk):
    model = build_reservoir_model(risk=risk)
    dataset = model.sweep({"water": [100, 120, 140, 150]})
    expected = model.solve().to_xarray()["owner.release 3"]
    actual = dataset["owner.release 3"].sel(water=150, drop=True)
    xr.testing.assert_allclose(actual, expected, atol=1e-4)


def test_sweep_fixes_variables_at_every_point():
    dataset = build_farm_model().sweep({"weight": [0, 0.2, 0.4]}, fix={"size": 3})
    np.testing.assert_allclose(dataset["owner.output"], 3, atol=1e-5)


def test_sweep_keeps_finished_points_on_interrupt():
    model, first_iterations = build_tax_model(), []

    def interrupt_third_solve(record):
        first_iterations.append(record.iteration == 1)
        if sum(first_iterations) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as error:
        model.sweep({"tax": [0, 10, 20, 30]}, callback=interrupt_third_solve, start=None)
    dataset = error.value.result
    assert dataset.status.values.tolist() == ["solved", "solved", "stopped", "stopped"]
    np.testing.assert_allclose(dataset["firm.sales"][:, 0, 0], [60, 50, np.nan, np.nan], atol=1e-5)
    assert model.solve().constants["tax"] == 1


def test_sweep_applies_time_limit_to_all_points():
    dataset = build_tax_model().sweep({"tax": [0, 10, 20]}, time_limit=0)
    assert (dataset.status == "time_limit").all() and dataset["firm.sales"].isnull().all()


def test_sweep_shows_progress(monkeypatch, capsys):
    model, terminal = build_tax_model(), io.StringIO()
    model.sweep({"tax": [0, 10]}, verbose=True)
    assert "point 2 of 2, tax=10" in capsys.readouterr().out
    monkeypatch.setattr(terminal, "isatty", lambda: True)
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(StatusLine, "QUIET_SECONDS", 0)
    model.sweep({"tax": [0, 10]})
    assert "sweep point 1 of 2" in terminal.getvalue()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {}}, "grid must map"),
        ({"grid": {"wieght": [0]}}, "no constant 'wieght'"),
        ({"grid": {"margin": [0]}}, "varies by scenario"),
        ({"grid": {"weight": []}}, "has no values"),
        ({"grid": {"weight": 0.5}}, "must be a sequence"),
        ({"grid": {"weight": [0, np.nan]}}, r"value 1 of grid\['weight'\] is nan"),
        ({"grid": {"weight": [0, "0.5"]}}, r"value 1 of grid\['weight'\]"),
        ({"grid": {"weight": [0, [1, 1]]}}, r"has shape \(2,\)"),
        ({"grid": {"weight": [0, 0.5, 0]}}, "repeats the label"),
        ({"grid": {"weight": [0, 1.5]}}, "weight must lie between 0 and 1"),
        ({"outputs": ["size", "profit"]}, "no output 'profit'"),
        ({"outputs": ["status"]}, "two items named 'status'"),
        ({"fix": {"size": [1, 2]}}, "does not broadcast"),
        ({"checkpoint": "file"}, "no checkpoint"),
        ({"tol": -1}, "tol"),
    ],
)
def test_sweep_rejects_invalid_input_before_solving(arguments, message):
    model = build_farm_model(weight=0.4)
    model.expression("status", 1.0)
    arguments = {"grid": {"weight": [0, 1]}, "outputs": "size"} | arguments
    with pytest.raises(ValueError, match=message):
        model.sweep(**arguments, callback=fail_on_iteration)
    assert model.solve()["size"] == pytest.approx(8, abs=1e-5)
