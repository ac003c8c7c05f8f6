"""Markets with a regulator, whose decisions are constants and whose goals are named expressions."""

from dataclasses import replace

import numpy as np

import bvi


def _declare_risk(model, risk):
    if risk is None:
        return None
    level, weight = model.constant("level", risk.level), model.constant("weight", risk.weight)
    return replace(risk, level=level, weight=weight)


def build_regulated_market_model(scenario_count=12, risk=None, seed=0, cost_scale=1.0):
    """Return a Cournot duopoly that builds coal and wind plants under the constant "tax".

    "welfare" includes a damage of 30 for each unit of "emissions". The constant "site" limits each
    firm's wind capacity. If `risk` is an `AVaR`, its parameters are the constants "level" and
    "weight".
    """
    rng, model = np.random.default_rng(seed), bvi.Model()
    firm, plant = model.index("firm", 2), model.index("plant", ["coal", "wind"])
    intercept = model.parameter("intercept", cost_scale * rng.uniform(80, 160, scenario_count))
    factors = np.column_stack([np.ones(scenario_count), rng.uniform(0.2, 1, scenario_count)])
    availability = model.parameter("availability", factors, (plant,))
    fixed_cost = model.constant(
        "fixed cost", cost_scale * rng.uniform([8, 14], [12, 20], (2, 2)), (firm, plant)
    )
    tax, site = model.constant("tax", 0.0), model.constant("site", 100.0)
    is_coal = model.constant("is coal", [1.0, 0.0], (plant,))

    firms = model.players(firm, _declare_risk(model, risk))
    capacity = firms.variable(
        "capacity", (plant,), stage=1, lower=0, upper=500 * is_coal + site * (1 - is_coal)
    )
    output = firms.variable("output", (plant,), lower=0)
    firms.constraint("limit", output <= availability * capacity)
    total, coal = output.sum(), (is_coal * output).sum("plant")
    price = model.expression("price", intercept - cost_scale * total)
    investment = (fixed_cost * capacity + cost_scale * capacity**2 / 8).sum("plant")
    firms.maximize(
        first=-investment, second=price * output.sum("plant") - (10 * cost_scale + tax) * coal
    )
    emissions = model.expression("emissions", model.expectation(coal.sum()))
    surplus = model.expectation((intercept + price) / 2 * total)
    welfare = model.expression("welfare", surplus - 40 * cost_scale * emissions - investment.sum())
    model.expression("net welfare", welfare - 20 * cost_scale * site)
    return model


def build_capacity_payment_model(scenario_count=20, seed=0):
    """Return a linear market under a price cap, and its loads.

    The constant "payment" subsidizes capacity, and "unserved" is the mean load that is shed.
    """
    loads, model = np.random.default_rng(seed).uniform(50, 100, scenario_count), bvi.Model()
    payment, price = model.constant("payment", 0.0), model.price("price", upper=100)
    firm = model.player("firm")
    capacity, output = firm.variable("capacity", stage=1, lower=0), firm.variable("output", lower=0)
    firm.constraint("limit", output <= capacity)
    firm.maximize(first=(payment - 41) * capacity, second=(price - 20) * output)
    load = model.parameter("load", loads)
    model.clear(price, supply=output, demand=load)
    model.expression("unserved", model.expectation(load - output))
    model.expression("spending", payment * capacity)
    return model, loads


def build_royalty_tree_model(risk=None, seed=0):
    """Return a reservoir on a tree of three stages, whose releases pay the constant "royalty".

    The constant "turbine" limits each release. `risk` is as in `build_regulated_market_model`.
    """
    rng = np.random.default_rng(seed)
    model = bvi.Model(tree=bvi.Tree([-1, 0, 0, 0, 1, 1, 2, 2, 3, 3]))
    royalty, turbine = model.constant("royalty", 0.0), model.constant("turbine", 70.0)
    owner = model.player("owner", _declare_risk(model, risk))
    releases, profits = [], []
    for stage, node_count in enumerate((1, 3, 6), 1):
        price = model.parameter(f"price {stage}", rng.uniform(40, 160, node_count), stage=stage)
        releases.append(owner.variable(f"release {stage}", stage=stage, lower=0, upper=turbine))
        profits.append((price - royalty - releases[-1] / 2) * releases[-1])
    owner.constraint("stock", sum(releases) <= 110)
    owner.maximize(stages=profits)
    revenue = model.expression("revenue", royalty * model.expectation(sum(releases)))
    model.expression("net revenue", revenue - 25 * turbine)
    return model
