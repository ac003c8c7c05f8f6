"""The iterates of a risk-averse market do not depend on the unit of its costs."""

import casadi as ca
import numpy as np
import pytest

import bvi

# The number of iterations that are compared. Later ones include convergence tests in user units.
COMPARED_ITERATION_COUNT = 5


def build_option_market(seed, duration):
    """Return a market whose investors pay back prices above a strike, for `duration` hours."""
    rng, model = np.random.default_rng(seed), bvi.Model()
    load = model.parameter("load", rng.uniform(50, 150, 6))
    price, supply = model.price("price", lower=None), 0
    for name, fixed_cost, variable_cost in (("base", 30, 20), ("peak", 10, 60)):
        investor = model.player(name, bvi.AVaR(0.7, 0.6))
        capacity = investor.variable("capacity", stage=1, lower=0)
        output = investor.variable("output", lower=0)
        investor.constraint("limit", output <= capacity)
        payback = 0.5 * ca.fmax(price - 100, 0) * capacity
        profit = (price - variable_cost) * output - payback
        investor.maximize(first=-duration * fixed_cost * capacity, second=duration * profit)
        supply += output
    operator = model.player("operator")
    unserved_load = operator.variable("unserved_load", lower=0)
    operator.maximize(second=duration * (price - 500) * unserved_load)
    model.clear(price, supply=supply + unserved_load, demand=load)
    return model


@pytest.mark.parametrize("seed", range(5))
def test_market_scaling_gives_same_steps_for_annual_and_hourly_costs(seed):
    hourly, annual = (
        build_option_market(seed, hours).solve(tol=1e-7 * hours) for hours in (1, 8760)
    )
    assert hourly.success
    assert annual.success
    hourly_steps, annual_steps = (
        [record.step for record in result.history[:COMPARED_ITERATION_COUNT]]
        for result in (hourly, annual)
    )
    np.testing.assert_allclose(annual_steps, hourly_steps, atol=0.1)
