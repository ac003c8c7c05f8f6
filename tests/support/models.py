"""Small instances of `bvi.Model` that several tests share.

A `scenarios` argument selects the scenarios of one MPI rank.
"""

import casadi as ca
import numpy as np

import bvi

# The demand intercept in each scenario of the emission cap model.
DEMAND_INTERCEPTS = np.array([80.0, 100.0, 120.0])


def build_emission_cap_model(emissions=lambda y: y, risk=None, scenarios=slice(0, 3)):
    """Return a monopoly with output y and a cap on the expectation of `emissions(y)`.

    With the default arguments, y = (DEMAND_INTERCEPTS - 40) / 2 and the cap's multiplier is 40.
    """
    model = bvi.Model(np.full(3, 1 / 3)[scenarios])
    intercept = model.parameter("worth", DEMAND_INTERCEPTS[scenarios])
    firm = model.player("firm", risk)
    y = firm.variable("y", lower=0)
    firm.maximize(second=(intercept - y) * y)
    model.constraint("cap", model.expectation(emissions(y)) <= 30)
    return model


def build_storage_planning_model(scenarios=slice(0, 4), risk=None, hour_count=600):
    """Return an investment in wind and storage, with four scenarios of `hour_count` hours each."""
    rng = np.random.default_rng(0)
    capacity_factors = rng.random((4, hour_count)) * rng.uniform(0.5, 1, (4, 1))
    model = bvi.Model(np.full(4, 1 / 4)[scenarios])
    hour = model.index("hour", hour_count)
    wind = model.parameter("wind", capacity_factors[scenarios], (hour,))
    firm = model.player("firm", risk=risk)
    wind_capacity = firm.variable("farm", stage=1, lower=0)
    storage_capacity = firm.variable("store", stage=1, lower=0)
    level = firm.variable("level", (hour,), lower=0)
    unserved_load = firm.variable("shed", (hour,), lower=0)
    firm.constraint("room", level <= storage_capacity)
    supply = wind * wind_capacity + 0.98 * level.roll(hour=1) - level + unserved_load
    firm.constraint("balance", supply >= 500)
    firm.minimize(
        first=hour_count * (30 * wind_capacity + 4 * storage_capacity),
        second=200 * unserved_load.sum(),
    )
    return model


def build_taxed_duopoly_model(risk=None, nonlinear=False):
    """Return a duopoly whose first firm pays the constant "tax" on each unit that it sells."""
    model = bvi.Model()
    intercept = model.parameter("worth", np.random.default_rng(0).normal(100, 20, 21))
    tax = model.constant("tax", 5.0)
    firms = [model.player(name, risk) for name in "ab"]
    sales = [firm.variable("sales", lower=0) for firm in firms]
    for firm, quantity, unit_cost in zip(firms, sales, (20 + tax, 25), strict=True):
        capacity = firm.variable("built", stage=1, lower=0)
        firm.constraint("limit", quantity <= capacity)
        nonlinear_cost = ca.exp(quantity / 10) if nonlinear else 0
        firm.maximize(
            first=-8 * capacity,
            second=(intercept - sum(sales) - unit_cost) * quantity - nonlinear_cost,
        )
    return model


def build_taxed_cournot_model(scenario_count: int, is_linear: bool) -> bvi.Model:
    """Return three firms that build and sell under a constant "tax" and a random demand."""
    model = bvi.Model()
    firms = model.players(model.index("firm", 3))
    scale, tax = (
        model.parameter("scale", np.linspace(100, 200, scenario_count)),
        model.constant("tax", 0.0),
    )
    size, sales = firms.variable("size", stage=1, lower=0), firms.variable("sales", lower=0)
    firms.constraint("limit", sales <= size)
    price = scale - sales.sum() if is_linear else 5 * scale / (1 + sales.sum()) ** 0.8
    firms.maximize(first=-3 * size, second=(price - np.array([5, 6, 7]) - tax) * sales)
    return model
