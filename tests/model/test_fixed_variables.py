"""The argument `fix` of `Model.solve`."""

import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import (
    TARGETS,
    build_farm_model,
    build_reservoir_model,
    build_tracking_model,
)


def build_market_model(risk, demand):
    """Return a market in which two firms build under a budget and a capacity auction."""
    model = bvi.Model()
    demand = model.parameter("demand", demand)
    price, premium = model.price("price", upper=500), model.price("premium", stage=1)
    sizes, outputs = [], []
    for name, cost in (("north", 10), ("south", 20)):
        firm = model.player(name, risk)
        size, output = firm.variable("size", stage=1, lower=0), firm.variable("output", lower=0)
        firm.constraint("limit", output <= size)
        firm.constraint("budget", size <= 60)
        profit = (price - cost) * output - output**2 / 10 - size**2 / 100
        firm.maximize(first=(premium - 200) * size, second=profit)
        sizes.append(size)
        outputs.append(output)
    model.clear(price, supply=sum(outputs), demand=demand)
    model.clear(premium, supply=sum(sizes), demand=100)
    return model


@pytest.mark.parametrize("weight", [0.0, 0.4])
def test_fix_holds_first_stage_out_of_sample_for_one_solve(weight):
    model = build_farm_model(weight=weight)
    size = model.solve()["size"]
    model.set("margin", [-1.0, 30.0, 20.0])
    model.probabilities = [0.2, 0.5, 0.3]
    result = model.solve(fix={"size": size})
    assert result.success and result["size"] == size
    np.testing.assert_allclose(result["output"], [0, size, size], atol=1e-5)
    assert model.solve()["size"] > size + 5


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.7, 0.5)])
@pytest.mark.parametrize("seed", range(4))
def test_fix_accepts_stacked_solution_on_active_first_stage_constraints(risk, seed):
    rng = np.random.default_rng(seed)
    model = build_market_model(risk, rng.uniform(20, 105, 20))
    sizes, demand = model.solve()["size"], rng.uniform(20, 120, 30)
    model.set("demand", demand)
    result = model.solve(fix={"size": sizes})
    assert result.success and result["size"].tolist() == sizes.tolist()
    np.testing.assert_allclose(result["output"].sum(1), np.minimum(demand, sizes.sum()), atol=1e-4)


def test_fix_removes_clearing_condition_of_price():
    result = build_market_model(None, [50.0, 90.0]).solve(fix={"price": [12, 15]})
    np.testing.assert_allclose(result["north.output"], [10, 25], atol=1e-4)


def test_fix_aligns_scenarios_and_axes_by_label():
    values = TARGETS - 1
    shuffled = values.isel(scenario=[1, 0], zone=[2, 0, 1]).transpose("zone", "scenario", "hour")
    result = build_tracking_model().solve(fix={"firm.x": shuffled})
    assert result.success and (result.to_xarray()["firm.x"] == values).all()


def test_fix_reads_integer_labels_as_scenario_indices():
    result = build_farm_model().solve(fix={"output": pd.Series({1: 2.0, 0: 1.0})})
    assert result["output"].tolist() == [1, 2]


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.5, 0.5)])
def test_fix_on_tree(risk):
    result = build_reservoir_model(risk=risk).solve(fix={"release 1": 80, "release 2": [0, 30]})
    np.testing.assert_allclose(result["release 3"], [60, 70, 40, 40], atol=1e-4)


def test_fix_that_violates_constraint_is_infeasible():
    assert build_market_model(None, [50.0]).solve(fix={"north.size": 70}).status == "infeasible"


@pytest.mark.parametrize(
    ("fix", "message"),
    [
        ({"limit": 1}, "no variable 'limit'"),
        ({"north.size": -1}, r"is -1\.0 for variable north\.size, outside its bounds"),
        ({"price": [1, 600]}, "in scenario 1, outside its bounds"),
        ({"north.size": np.nan}, "is nan"),
        ({"north.size": [1, 2]}, "does not broadcast"),
        ({"output": [1, 2]}, "stacked by player"),
        ({"size": 1, "south.size": 2}, "twice"),
        (["size"], "must map"),
    ],
)
def test_fix_rejects_invalid_input(fix, message):
    with pytest.raises(ValueError, match=message):
        build_market_model(None, [50.0, 90.0]).solve(fix=fix)
