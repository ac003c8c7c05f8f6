"""Standard deviations in costs, constraints and conditions."""

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

import bvi
from tests.model.builders import TREE_PARENTS

# Each is a function of the expectation E and of a function that builds the outcome anew.
DEVIATIONS = {
    "moments": lambda E, y: np.sqrt(E(y() ** 2) - E(y()) ** 2),
    "products": lambda E, y: (1e-14 - E(y()) * E(y()) + E(y() * y())) ** 0.5,
    "centered": lambda E, y: np.sqrt(E((y() - E(y())) ** 2)),
    "downside": lambda E, y: np.sqrt(E(np.fmax(E(y()) - y(), 0) ** 2)),
    "not centered": lambda E, y: np.sqrt(E(y() ** 2) + E(y()) ** 2),
}


def build_portfolio_model(seed, unit=1.0):
    """Return a model without an objective, its player, the returns, and the outcome's builder."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(np.linspace(0.05, 0.15, 4), np.linspace(0.05, 0.3, 4), (40, 4))
    model = bvi.Model()
    investor, data = model.player("investor"), model.parameter("returns", unit * returns)
    x = investor.variable("x", 4, stage=1, lower=0)
    investor.constraint("budget", x.sum() == 1)
    return model, investor, returns, lambda: data @ x


def minimize_on_simplex(function, *constraints):
    budget = {"type": "eq", "fun": lambda x: x.sum() - 1}
    rows = [budget, *({"type": "ineq", "fun": constraint} for constraint in constraints)]
    return minimize(
        function, np.full(4, 0.25), bounds=[(0, 1)] * 4, constraints=rows, tol=1e-12
    ).fun


@pytest.mark.parametrize("name", DEVIATIONS)
@pytest.mark.parametrize(("seed", "unit"), [(0, 1), (1, 100), (2, 0.01)])
def test_deviation_in_cost_matches_scipy(name, seed, unit):
    def compute_cost(E, y):
        return DEVIATIONS[name](E, y) / 2 - E(y())

    model, investor, returns, build_outcome = build_portfolio_model(seed, unit)
    investor.minimize(first=compute_cost(model.expectation, build_outcome))
    result = model.solve()
    expected = minimize_on_simplex(lambda x: compute_cost(np.mean, lambda: returns @ x))
    assert result.success
    assert result.objective / unit == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("limit", [0.08, 5.0])
@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_deviation_in_constraint_matches_scipy(limit, is_shared, seed):
    model, investor, returns, build_outcome = build_portfolio_model(seed)
    investor.minimize(first=-model.expectation(build_outcome()))
    deviation = DEVIATIONS["moments"](model.expectation, build_outcome)
    (model if is_shared else investor).constraint("limit", deviation <= limit)
    result = model.solve()
    expected = minimize_on_simplex(
        lambda x: -np.mean(returns @ x), lambda x: limit - np.std(returns @ x)
    )
    assert result.success and result.objective == pytest.approx(expected, abs=1e-5)


def test_deviation_in_condition():
    model, investor, returns, build_outcome = build_portfolio_model(0)
    investor.minimize(second=(build_outcome() - 0.1) ** 2)
    spread = model.variable("spread", stage=1)
    model.complementarity(spread, spread - DEVIATIONS["moments"](model.expectation, build_outcome))
    result = model.solve()
    assert result["spread"] == pytest.approx(np.std(returns @ result["x"]), abs=1e-5)


@pytest.mark.parametrize("tree", [None, bvi.Tree(TREE_PARENTS)])
def test_deviation_of_recourse_shrinks_it_toward_its_mean(tree):
    model, stage = bvi.Model(tree=tree), 2 if tree is None else 3
    targets, aversions = np.array([2.0, 5, 7, 14]), np.array([1.0, 3, 9])
    firms = model.players(model.index("firm", 3))
    y = firms.variable("y", stage=stage)
    risk = aversions * DEVIATIONS["moments"](model.expectation, lambda: y)
    loss = (y - model.parameter("target", targets)) ** 2 / 2
    firms.minimize(stages=[risk, *[0] * (stage - 2), loss])
    result = model.solve()
    factors = np.maximum(1 - aversions / targets.std(), 0)
    assert result.success
    np.testing.assert_allclose(result["y"], 7 + np.outer(targets - 7, factors), atol=1e-3)


@pytest.mark.parametrize("function", [np.sqrt, np.log, lambda margin: margin**0.3])
@pytest.mark.parametrize("is_constraint", [False, True])
def test_function_of_mean_that_is_undefined_at_zero(function, is_constraint):
    model = bvi.Model()
    player = model.player("player")
    y = player.variable("y")
    utility, floor = function(model.expectation(y) - 50), function(30.0)
    loss = (y - model.parameter("target", [50.0, 70.0])) ** 2 / 200
    player.minimize(first=0 if is_constraint else -utility, second=loss)
    if is_constraint:
        player.constraint("floor", utility >= floor)
    best = minimize_scalar(lambda s: s**2 / 200 - function(10 + s), bounds=(0, 50)).x
    result, shift = model.solve(), 20 if is_constraint else best
    assert result.success
    np.testing.assert_allclose(result["y"], np.array([50, 70]) + shift, atol=1e-3)


def test_masked_logarithm_does_not_bound_mean():
    model = bvi.Model()
    player, is_active = model.player("player"), model.constant("is_active", 0.0)
    y = player.variable("y")
    utility = np.log(model.expectation(y) + 1).where(is_active, 0)
    player.minimize(first=-utility, second=(y - model.parameter("target", [-5.0, -7.0])) ** 2)
    np.testing.assert_allclose(model.solve()["y"], [-5, -7], atol=1e-4)


def test_deviation_rejects_factor_that_turns_negative():
    model, investor, _, build_outcome = build_portfolio_model(0)
    deviation = DEVIATIONS["moments"](model.expectation, build_outcome)
    investor.minimize(first=model.constant("aversion", 1.0) * deviation)
    assert model.solve().success
    model.set("aversion", -1)
    with pytest.raises(ValueError, match="not convex"):
        model.solve()
