"""An AVaR of weight 1 gives the limit of the equilibria of smaller weights."""

import numpy as np
import pytest

import bvi


def build_duopoly(intercepts, risk, line_capacity, stage_count):
    """Return a Cournot duopoly that invests at stage 1, and sells at the last stage."""
    scenario_count = len(intercepts)
    if stage_count == 2:
        model = bvi.Model()
    else:
        nodes = np.arange(scenario_count)
        model = bvi.Model(tree=bvi.Tree(np.r_[-1, 0 * nodes, nodes + 1]))
    intercept = model.parameter("intercept", intercepts, stage=stage_count)
    firms = model.player("averse", risk), model.player("neutral")
    sales = [firm.variable("sales", stage=stage_count, lower=0) for firm in firms]
    for firm, firm_sales in zip(firms, sales, strict=True):
        capacity = firm.variable("capacity", stage=1, lower=0)
        firm.constraint("limit", firm_sales <= capacity)
        revenue = (intercept - sum(sales)) * firm_sales
        firm.maximize(stages=[-capacity, *[0] * (stage_count - 2), revenue])
    if line_capacity is not None:
        model.constraint("line", sum(sales) <= line_capacity)
    return model


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("stage_count", [2, 3])
def test_weight_limit_ignores_slack_shared_constraint(stage_count, seed):
    intercepts = np.random.default_rng(seed).uniform(40, 160, 5)
    result, expected = (
        build_duopoly(intercepts, bvi.AVaR(0.7), line_capacity, stage_count).solve()
        for line_capacity in (200, None)
    )
    assert result.success
    assert expected.success
    for name in ("averse.sales", "averse.capacity", "neutral.capacity"):
        np.testing.assert_allclose(result[name], expected[name], atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_weight_limit_holds_with_binding_shared_constraint(seed):
    intercepts = np.random.default_rng(seed).uniform(40, 160, 5)
    line_capacity = 0.5 * intercepts.max()
    result, expected = (
        build_duopoly(intercepts, bvi.AVaR(0.7, weight), line_capacity, 2).solve()
        for weight in (1, 0.9998)
    )
    assert result.success
    assert expected.success
    for name in ("averse.sales", "averse.capacity", "neutral.capacity"):
        np.testing.assert_allclose(result[name], expected[name], atol=0.05)


@pytest.mark.parametrize("seed", range(4))
def test_weight_limit_keeps_marginal_cost_price_outside_tail(seed):
    """The firm ignores its cheap scenarios, but its marginal cost still sets their price."""
    marginal_costs = np.random.default_rng(seed).uniform(10, 50, 6)
    model = bvi.Model()
    price, firm = model.price("price", lower=None), model.player("firm", bvi.AVaR(0.5))
    marginal_cost = model.parameter("marginal_cost", marginal_costs)
    output = firm.variable("output", lower=0)
    firm.maximize(second=(price - marginal_cost) * output - marginal_cost)
    buyer = model.player("buyer")
    unserved_load = buyer.variable("unserved_load", lower=0)
    buyer.maximize(second=(price - 1000) * unserved_load)
    model.clear(price, supply=output + unserved_load, demand=10)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose(result["price"], marginal_costs, atol=1e-2)
