"""Expectations in constraints and costs, which couple the scenarios."""

import numpy as np
import pytest
from scipy.optimize import brentq

import bvi
from tests.support.models import DEMAND_INTERCEPTS, build_emission_cap_model


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_expectation_in_linear_constraint(method):
    result = build_emission_cap_model().solve(method)
    np.testing.assert_allclose(result["y"], (DEMAND_INTERCEPTS - 40) / 2, atol=1e-5)
    assert result["cap"] == pytest.approx(40, abs=1e-5)


def test_expectation_in_nonlinear_constraint():
    result = build_emission_cap_model(lambda y: y**2 / 30).solve(tol=1e-9)
    expected_price = brentq(
        lambda price: np.mean((DEMAND_INTERCEPTS / (2 + price / 15)) ** 2) - 900, 0, 100
    )
    assert result["cap"] == pytest.approx(expected_price)


def test_expectation_multiplier_is_not_weighted_by_risk_density():
    result = build_emission_cap_model(risk=bvi.AVaR(0.5, 0.5, tau=10)).solve(tol=1e-8)
    density = 3 * result.players[0].probabilities
    marginal_revenue = DEMAND_INTERCEPTS - 2 * result["y"]
    np.testing.assert_allclose(density * marginal_revenue, result["cap"], atol=1e-6)
    assert result["y"].mean() == pytest.approx(30)


def test_expectation_in_first_stage_cost():
    prices = np.array([70.0, 100.0])
    model = bvi.Model()
    player = model.player("player")
    x = player.variable("x")
    price = model.parameter("price", prices)
    player.maximize(first=-(model.expectation(x) ** 2) / 2, second=price * x - x**2 / 2)
    np.testing.assert_allclose(model.solve()["x"], prices - prices.mean() / 2, atol=1e-5)
