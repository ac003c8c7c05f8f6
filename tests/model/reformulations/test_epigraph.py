"""The epigraph reformulation of nonsmooth terms in a cost."""

from functools import reduce

import numpy as np
import pytest

import bvi


def build_proximal_model(penalty):
    """Return a model that evaluates the proximal operator of `penalty` at -3, 0.4 and 5."""
    model = bvi.Model()
    player = model.player("player")
    x = player.variable("x")
    player.minimize(second=(x - model.parameter("target", [-3.0, 0.4, 5.0])) ** 2 / 2 + penalty(x))
    return model


@pytest.mark.parametrize(
    ("penalty", "expected"),
    [
        (abs, [-2, 0, 4]),
        (lambda x: np.fmax(x, 0), [-3, 0, 4]),
        (lambda x: -np.fmin(x, 1), [-2, 1, 5]),
    ],
)
def test_epigraph_is_exact_for_convex_term(penalty, expected):
    np.testing.assert_allclose(build_proximal_model(penalty).solve()["x"], expected, atol=1e-5)


def test_epigraph_rejects_concave_term():
    with pytest.raises(ValueError, match="convex"):
        build_proximal_model(lambda x: -abs(x)).solve()


def test_epigraph_of_term_that_is_also_nested_is_exact():
    result = build_proximal_model(lambda x: abs(x) + np.fmax(abs(x), 50)).solve()
    np.testing.assert_allclose(result["x"], [-2, 0, 4], atol=1e-5)


def test_epigraph_merges_long_chain_of_maxima():
    targets = np.linspace(1, 2, 1500)
    model = bvi.Model()
    player = model.player("player")
    x = player.variable("x", len(targets))
    entries = [x[k] for k in range(len(targets))]
    cost = sum((entry - target) ** 2 for entry, target in zip(entries, targets, strict=True))
    player.minimize(second=cost + 100 * reduce(np.fmax, entries))
    peak = model.solve()["x"].max()
    assert 2 * np.maximum(targets - peak, 0).sum() == pytest.approx(100, rel=1e-4)


def build_farm_model(prices, availability=None):
    """Return a model that sells at most 100 units of a size that costs 10 per unit."""
    model = bvi.Model()
    farm = model.player("farm")
    size = farm.variable("size", stage=1, lower=0, upper=200)
    output = size if availability is None else model.parameter("availability", availability) * size
    farm.maximize(first=-10 * size, second=model.parameter("price", prices) * np.fmin(output, 100))
    return model


def test_epigraph_rejects_negative_factor_in_any_scenario():
    prices = np.full(5000, 50.0)
    prices[1234] = -3
    with pytest.raises(ValueError, match="'farm' is not convex in scenario 1234"):
        build_farm_model(prices, np.ones(5000)).solve()


@pytest.mark.parametrize(("prices", "availability"), [([50, -3], None), ([50, -2e-16], [1, 1])])
def test_epigraph_accepts_positive_mean_factor_and_roundoff(prices, availability):
    assert build_farm_model(prices, availability).solve()["size"] == pytest.approx(100)


def build_capped_sales_model(intercept):
    model = bvi.Model()
    price, farm = model.price("price", lower=None), model.player("farm")
    output = farm.variable("output", lower=0, upper=200)
    model.clear(price, supply=output, demand=intercept - price)
    farm.maximize(second=price * np.fmin(output, 100) - output**2 / 2)
    return model


def test_epigraph_accepts_market_price_that_is_positive_at_solution():
    assert build_capped_sales_model(100).solve()["price"] == pytest.approx(50)


def test_epigraph_rejects_market_price_that_is_negative():
    with pytest.raises(ValueError, match="'farm' is not convex"):
        build_capped_sales_model(-100).solve()


def test_epigraph_variable_above_its_term_is_not_a_solution():
    model = bvi.Model()
    player = model.player("player")
    player.minimize(second=(abs(player.variable("x", lower=-1, upper=1)) - 5) ** 2)
    result = model.solve()
    assert not result.success
    assert "not convex" in result.message


def test_epigraph_accepts_squared_maximum():
    result = build_proximal_model(lambda x: np.fmax(x, 0) ** 2).solve()
    np.testing.assert_allclose(result["x"], [-3, 0.4 / 3, 5 / 3], atol=1e-4)


@pytest.mark.parametrize("stage_count", [2, 3])
def test_epigraph_variable_is_not_reported_as_cost(stage_count):
    targets = np.array([10.0, 20.0, 30.0, 40.0])
    model = bvi.Model(tree=bvi.Tree([-1, 0, 1, 1, 1, 1])) if stage_count == 3 else bvi.Model()
    player = model.player("player", bvi.AVaR(0.75, weight=1.0))
    x = player.variable("x", stage=stage_count, lower=0, upper=1)
    cost = abs(x - model.parameter("target", targets, stage=stage_count))
    player.minimize(stages=[*[0] * (stage_count - 1), cost])
    result = model.solve()
    expected = np.abs(result["x"] - targets)
    np.testing.assert_allclose(result.players[0].costs, expected)
    assert result.players[0].var == pytest.approx(expected[2])
    assert result.objective == pytest.approx(39)
