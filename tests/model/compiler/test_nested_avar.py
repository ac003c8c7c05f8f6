"""Nested AVaR on a scenario tree."""

import numpy as np
import pytest
from scipy.optimize import linprog

import bvi
from tests.model.builders import (
    STAGE_PRICES,
    TREE_PARENTS,
    TREE_PROBABILITIES,
    build_reservoir_model,
)
from tests.support.investment import compute_reference_risk


def solve_reservoir_linear_program(level, weight):
    """Return the optimal nested AVaR of the reservoir with linear revenues."""
    # Each of the 7 nodes has a release, a cost-to-go, a threshold, and an excess over the
    # threshold of its parent. Each row of these arrays selects one variable.
    release, cost_to_go, threshold, excess = np.eye(28).reshape(4, 7, 28)
    total_cost = cost_to_go - np.concatenate(STAGE_PRICES)[:, None] * release
    child_terms = (1 - weight) * total_cost + weight / (1 - level) * excess
    equations, inequalities = list(cost_to_go[3:]), []
    for node in range(3):
        children = [child for child in range(7) if TREE_PARENTS[child] == node]
        expectation = np.take(TREE_PROBABILITIES, children) @ child_terms[children]
        equations.append(weight * threshold[node] + expectation - cost_to_go[node])
        inequalities += [total_cost[child] - threshold[node] - excess[child] for child in children]
    inequalities += [
        release[0] + release[TREE_PARENTS[leaf]] + release[leaf] for leaf in range(3, 7)
    ]
    bounds = [(0, 90)] * 7 + [(None, None)] * 14 + [(0, None)] * 7
    limits = [0] * 6 + [150] * 4
    return linprog(total_cost[0], inequalities, limits, equations, np.zeros(7), bounds).fun


@pytest.mark.parametrize("tau", [0, 1e-2])
def test_nested_avar_matches_linear_program(tau):
    level, weight = 0.6, 0.7
    tree, risk = bvi.Tree(TREE_PARENTS, TREE_PROBABILITIES), bvi.AVaR(level, weight, tau)
    result = build_reservoir_model(tree, risk, demand_slope=0).solve()
    assert result.success
    player, expected = result.players[0], solve_reservoir_linear_program(level, weight)
    assert player.first_stage_cost + player.risk == pytest.approx(expected, abs=1e-4 + 10 * tau)


def test_nested_avar_sells_at_stage_with_higher_risk_adjusted_price():
    risk, late_prices = bvi.AVaR(0.5, 0.6), np.array([30.0, 70, 45, 95])
    model = bvi.Model(tree=bvi.Tree(TREE_PARENTS))
    owner = model.player("owner", risk)
    early_sales, late_sales = (owner.variable(f"sold {t}", stage=t, lower=0) for t in (2, 3))
    owner.constraint("stock", early_sales + late_sales <= 1)
    early_price = model.parameter("early price", [46.0, 50.0], stage=2)
    late_price = model.parameter("late price", late_prices, stage=3)
    owner.maximize(stages=[0, early_price * early_sales, late_price * late_sales])
    adjusted_late_prices = np.array(
        [-compute_reference_risk(-prices, risk) for prices in late_prices.reshape(2, 2)]
    )
    np.testing.assert_allclose(model.solve()["sold 2"], adjusted_late_prices < [46, 50], atol=1e-5)
