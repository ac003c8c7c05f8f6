"""`bvi.best_responses`, each player's gain from a unilateral deviation."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import bvi
from tests.support.games import (
    DUOPOLY_CASE,
    DUOPOLY_RISK_MEASURES,
    REFERENCE_SMOOTHINGS,
    build_duopoly_game,
    compute_duopoly_costs,
)
from tests.support.investment import InvestmentMarket


def test_best_responses_gain_matches_slsqp():
    game = build_duopoly_game(DUOPOLY_RISK_MEASURES)
    p, measure = DUOPOLY_CASE.probabilities, DUOPOLY_RISK_MEASURES[0]
    equilibrium = bvi.solve(game, tol=1e-8)
    for response in bvi.best_responses(game, equilibrium):
        assert response.status == "solved"
        assert abs(response.gain) < 1e-5

    perturbed = bvi.solve(game, start=(equilibrium.x / 2, equilibrium.z), max_iter=0)
    rival_sales = perturbed.x[:, 1]

    # The variables of player 0 are its sales in 5 scenarios, its capacity z, and AVaR's v.
    def compute_objective(variables):
        *sales, z, v = variables
        costs = compute_duopoly_costs(np.c_[sales, rival_sales])[:, 0]
        avar = v + p @ REFERENCE_SMOOTHINGS["sqrt"](costs - v, measure.tau) / 0.3
        return 0.1 * z * z + z + (p @ costs + avar) / 2

    def compute_slacks(variables):
        sales, z = variables[:5], variables[5]
        return np.r_[z - sales, 7 - rival_sales - sales, sales, z]

    constraints = {"type": "ineq", "fun": compute_slacks}
    best_cost = minimize(
        compute_objective, np.zeros(7), method="SLSQP", constraints=constraints, tol=1e-12
    ).fun
    current_cost = minimize(
        lambda v: compute_objective([*perturbed.x[:, 0], perturbed.z[0], *v]), [0.0], tol=1e-10
    ).fun
    expected_gain = current_cost - best_cost
    assert expected_gain > 1e-2
    assert bvi.best_responses(game, perturbed)[0].gain == pytest.approx(expected_gain, abs=1e-4)


def test_best_responses_of_price_takers_gain_only_before_convergence():
    model = InvestmentMarket.from_seed(0, 20, bvi.AVaR(0.8, 0.5)).build_model()
    equilibrium = model.solve()
    assert all(0 <= response.gain < 1e-3 for response in bvi.best_responses(model, equilibrium))
    unconverged = bvi.solve(model, max_iter=4)
    assert max(response.gain for response in bvi.best_responses(model, unconverged)) > 1


@pytest.mark.parametrize("tree", [None, bvi.Tree([-1, 0, 0, 1, 2])])
@pytest.mark.parametrize("is_shared", [False, True])
@pytest.mark.parametrize(("cap", "expected_gain"), [(20.0, 0), (50.0, 1350), (10.0, -650)])
def test_best_responses_respect_changed_cap_on_average(cap, expected_gain, is_shared, tree):
    model, stage = bvi.Model(tree=tree), 2 if tree is None else 3
    value, limit = model.parameter("value", [70.0, 90.0]), model.constant("limit", 20.0)
    firm = model.player("firm")
    x = firm.variable("x", stage=stage, lower=0)
    (model if is_shared else firm).constraint("cap", model.expectation(x) <= limit)
    firm.maximize(stages=[*[0] * (stage - 1), value * x - x**2 / 2])
    result = model.solve()
    model.set("limit", cap)
    (response,) = bvi.best_responses(model, result)
    assert response.status == "solved"
    assert response.gain == pytest.approx(expected_gain, abs=1e-3)
    actual = response.x[:, 0] if tree is None else response.x[:2]
    assert actual == pytest.approx([cap - 10, cap + 10], abs=1e-4)


def test_best_responses_evaluate_given_with_current_constants():
    """At x = 50 the price rises from 50 to 70, so that a price taker moves to 70 and gains 200."""
    model = bvi.Model()
    intercept, firm = model.constant("intercept", 100.0), model.player("firm")
    x = firm.variable("x", lower=0)
    firm.maximize(second=model.given(np.fmax(intercept - x, 0)) * x - x**2 / 2)
    result = model.solve()
    assert bvi.best_responses(model, result)[0].gain == pytest.approx(0, abs=1e-5)
    model.set("intercept", 120.0)
    assert bvi.best_responses(model, result)[0].gain == pytest.approx(200, abs=1e-3)


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.5, 0.5), bvi.AVaR(0.5, 0.5, tau=20)])
def test_best_responses_on_tree_match_reoptimization(risk):
    model = bvi.Model(tree=bvi.Tree([-1, 0, 0, 1, 1, 2, 2]))
    value, tax = model.parameter("value", [40.0, 60.0, 80.0, 120.0]), model.constant("tax", 0.0)
    firm = model.player("firm", risk)
    stock, sales = firm.variable("stock", lower=0), firm.variable("sales", stage=3, lower=0)
    firm.constraint("limit", sales <= stock)
    firm.minimize(stages=[0, (10 + tax) * stock, (sales / 2 - value) * sales])
    result = model.solve()
    assert bvi.best_responses(model, result)[0].gain == pytest.approx(0, abs=1e-3)
    model.set("tax", 15.0)
    (response,) = bvi.best_responses(model, result)
    assert response.gain > 10
    np.testing.assert_allclose(response.x[:6], model.solve().x[:6], atol=1e-2)


def test_best_responses_share_constraint_within_group():
    """The rival keeps 30 of the raised cap of 80, so each firm can move from 30 to 50."""
    model = bvi.Model()
    cap, firms = model.constant("cap", 60.0), model.players(model.index("firm", ["a", "b"]))
    x = firms.variable("x", stage=1, lower=0)
    model.constraint("total", x.sum("firm") <= cap)
    firms.maximize(first=100 * x - x**2 / 2)
    result = model.solve()
    model.set("cap", 80.0)
    first, second = bvi.best_responses(model, result)
    assert (first.player, second.player) == ("a", "b")
    assert (first.gain, second.gain) == pytest.approx((1200, 1200), abs=1e-3)
    np.testing.assert_allclose([first.z, second.z], [[50, 30], [30, 50]], atol=1e-4)


@pytest.mark.parametrize("is_quadratic", [True, False])
def test_best_responses_respect_first_stage_constraint_of_matrix_game(is_quadratic):
    def build_game(cap):
        costs = bvi.SmoothCosts(lambda x, _: x**2 / 2 - 100 * x, lambda x, _: x - 100, [0, 1])
        return bvi.StochasticGame(
            bvi.QuadraticCosts(np.eye(2), [-100, -100], [0, 1]) if is_quadratic else costs,
            A=np.eye(2),
            B=-np.eye(2),
            d=[0, 0],
            z_constraints=LinearConstraint([[1, 1]], -np.inf, cap),
        )

    first, second = bvi.best_responses(build_game(80), bvi.solve(build_game(60)))
    assert (first.gain, second.gain) == pytest.approx((1200, 1200), abs=1e-3)
    np.testing.assert_allclose([first.z, second.x[0]], [[50, 30], [30, 50]], atol=1e-4)
