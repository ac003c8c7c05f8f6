"""The messages of failed solves, which name constraints and scenarios."""

import numpy as np
import pytest
import xarray as xr

import bvi
from tests.model.builders import TARGETS, ZONES


@pytest.mark.parametrize("polish", [True, False])
def test_message_names_scenarios_that_conflict_through_first_stage(polish):
    d = np.tile([9.0, 9.0], (6, 1))
    d[1, 0], d[4, 1] = 1, -3  # Scenario 1 requires z <= 1, and scenario 4 requires z >= 3.
    problem = bvi.TwoStageProblem(
        bvi.Affine([[1]], [0]), None, [[1], [1]], [[1], [-1]], d, x_bounds=(0, None)
    )
    result = bvi.solve(problem, options=bvi.BendersOptions(polish=polish))
    assert result.status == "infeasible"
    assert result.message.endswith("in scenarios 1, 4")
    assert "row 0" in result.message
    assert "row 1" in result.message


def test_message_names_constraint_and_scenario_of_model():
    model = bvi.Model()
    demand, player = model.parameter("demand", [1, 9, 2]), model.player("p")
    x = player.variable("x", upper=5)
    player.constraint("supply", x >= demand)
    player.minimize(second=x)
    assert model.solve().message.endswith("constraint p.supply in scenario 1")
    assert "constraint p.supply in scenario 1" in model.solve(max_iter=0).message


def test_message_names_labels_of_scenario_and_entry():
    model = bvi.Model()
    zone = model.index("zone", ZONES)
    # The demand is 5 in the zone "west" in 2016, and 0 elsewhere.
    demands = xr.where(TARGETS[1, 0, 2] == TARGETS, 5, 0).isel(hour=0, drop=True)
    demand, firm = model.parameter("demand", demands), model.player("firm")
    x = firm.variable("x", (zone,), upper=1)
    firm.constraint("supply", x >= demand)
    firm.minimize(second=x.sum())
    result = model.solve()
    assert result.status == "infeasible"
    assert "supply[west]" in result.message
    assert "2016" in result.message


def test_message_names_market_that_cannot_clear():
    model = bvi.Model()
    price, producer = model.price("power"), model.player("producer")
    output = producer.variable("output", lower=0, upper=5)
    producer.maximize(second=(price - 1) * output)
    model.clear(price, supply=output, demand=model.parameter("load", [4.0, 6.0]))
    result = model.solve()
    assert result.status == "infeasible"
    assert all(text in result.message for text in ("cannot clear", "power", "scenario 1"))
