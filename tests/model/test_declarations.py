"""Players and groups of players: their objectives, constraints and risk measures."""

import numpy as np
import pytest

import bvi
from tests.model.builders import DEMAND_INTERCEPTS, build_fuel_model, build_oligopoly_model


@pytest.mark.parametrize(("firm_count", "market_power"), [(1, 1), (3, 0), (3, 0.4), (300, 1)])
def test_players_with_conjectural_variations_match_closed_form(firm_count, market_power):
    model, *_ = build_oligopoly_model(firm_count, market_power)
    result = model.solve()
    sales = DEMAND_INTERCEPTS / (firm_count + 1 + market_power)
    np.testing.assert_allclose(result["firm.sales"], np.tile(sales[:, None], firm_count), atol=1e-5)
    np.testing.assert_allclose(result["price"], DEMAND_INTERCEPTS - firm_count * sales, atol=1e-4)


def test_players_risk_is_reassigned_by_label():
    model = bvi.Model()
    producers = model.players(model.index("producer", ["neutral", "averse"]))
    output = producers.variable("output", stage=1)
    price = model.parameter("price", DEMAND_INTERCEPTS)
    producers.maximize(first=-(output**2) / 2, second=price * output)
    np.testing.assert_allclose(model.solve()["producer.output"], 85, atol=1e-5)
    producers.risk = {"averse": bvi.AVaR(0.5, 0.8), "neutral": bvi.Expectation()}
    np.testing.assert_allclose(model.solve()["producer.output"], [85, 73], atol=1e-5)


def test_player_constraint_binds_only_that_player():
    model = bvi.Model()
    a, b = model.player("a"), model.player("b")
    x, y = a.variable("x", stage=1), b.variable("y", stage=1)
    a.minimize(first=(x - 4) ** 2)
    b.minimize(first=(y - 3) ** 2)
    a.constraint("joint limit", x + y <= 5)
    result = model.solve()
    np.testing.assert_allclose(
        [result["x"], result["y"], result["joint limit"]], [2, 3, 4], atol=1e-5
    )
    assert all(abs(response.gain) < 1e-5 for response in bvi.best_responses(model, result))


def test_minimize_replaces_objective_only_on_request():
    model, player, x = build_fuel_model()
    player.minimize(second=((x - 1) ** 2).sum())
    with pytest.raises(ValueError, match=r"'owner' already has an objective.*replace=True"):
        player.maximize(second=x.sum())
    np.testing.assert_allclose(model.solve()["x"], 1, atol=1e-5)
    player.maximize(second=x.sum(), replace=True)
    np.testing.assert_allclose(model.solve()["x"], 50, atol=1e-5)
