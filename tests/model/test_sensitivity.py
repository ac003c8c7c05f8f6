"""`Model.sensitivity`, the derivatives of a solution with respect to a constant."""

import casadi as ca
import numpy as np
import pytest

import bvi
from tests.model.builders import (
    DEMAND_INTERCEPTS,
    build_farm_model,
    build_fuel_model,
    build_oligopoly_model,
    build_reservoir_model,
)
from tests.support.models import build_taxed_duopoly_model
from tests.support.regulation import build_regulated_market_model, build_royalty_tree_model


def assert_sensitivity_matches_central_difference(model, constant_name, value):
    step = 0.001
    derivatives = model.sensitivity(model.solve(tol=1e-9), constant_name)
    model.set(constant_name, value + step)
    forward = model.solve(tol=1e-9)
    model.set(constant_name, value - step)
    backward = model.solve(tol=1e-9)
    assert not derivatives.one_sided
    for name in forward.names:
        expected = (forward[name] - backward[name]) / (2 * step)
        np.testing.assert_allclose(derivatives[name], expected, atol=1e-4)


@pytest.mark.parametrize(
    "model_options",
    [
        {},
        {"nonlinear": True},
        {"risk": bvi.AVaR(0.8, 0.5, tau=50)},
        {"risk": bvi.AVaR(0.8, 0.5, tau=0)},
    ],
)
def test_sensitivity_matches_finite_differences(model_options):
    model = build_taxed_duopoly_model(**model_options)
    assert_sensitivity_matches_central_difference(model, "tax", 5.0)


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.5, 0.5, tau=20)])
def test_sensitivity_on_tree_matches_finite_differences(risk):
    assert_sensitivity_matches_central_difference(build_reservoir_model(risk=risk), "water", 150.0)


def test_sensitivity_includes_expressions_and_player_costs():
    model, *_ = build_oligopoly_model(1)
    derivatives, sales = model.sensitivity(model.solve(), "cost"), DEMAND_INTERCEPTS / 3
    np.testing.assert_allclose(derivatives["price"], sales / 3, atol=1e-4)
    assert derivatives.players[0].expected_cost == pytest.approx((sales**2 / 2).mean(), rel=1e-4)


def test_sensitivity_marks_one_sided_derivative():
    model = bvi.Model()
    target, x = model.constant("target", 0.0), model.variable("x", stage=1, lower=0)
    model.complementarity(x, x - target)
    result = model.solve(tol=1e-12)
    derivatives = model.sensitivity(result, "target")
    assert derivatives["x"] == pytest.approx(1)
    assert derivatives.one_sided
    model.set("target", 3.0)
    with pytest.raises(ValueError, match="solve it again"):
        model.sensitivity(result, "target")


def test_sensitivity_rejects_stale_result():
    model, player, x = build_fuel_model()
    player.minimize(second=((x - model.constant("target", 5.0)) ** 2).sum())
    result = model.solve()
    model.set("target", 6.0)
    with pytest.raises(ValueError, match="solve"):
        model.sensitivity(result, "target")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_bound", [True, False])
@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("stage", [1, 2])
def test_sensitivity_at_zero_capacity(stage, curvature, is_bound):
    model = bvi.Model()
    capacity, firm = model.constant("capacity", 0.0), model.player("firm")
    value = model.parameter("value", [100.0, 10.0])
    flow = firm.variable("flow", stage=stage, lower=0, upper=capacity if is_bound else None)
    if not is_bound:
        firm.constraint("pipe", flow <= capacity)
    firm.maximize(second=(value - 30 - curvature * flow) * flow)
    derivatives = model.sensitivity(model.solve(), "capacity")
    assert derivatives["flow"] == pytest.approx(1 if stage == 1 else [1, 0], abs=1e-5)
    assert derivatives.objective == pytest.approx(25 if stage == 1 else 35, abs=1e-3)


@pytest.mark.filterwarnings("error")
def test_sensitivity_of_market_at_zero_capacity():
    model = bvi.Model()
    capacity, price, firm = (
        model.constant("capacity", 0.0),
        model.price("price"),
        model.player("firm"),
    )
    output = firm.variable("output", lower=0, upper=capacity)
    firm.maximize(second=(price - 30) * output)
    consumer = model.player("consumer")
    demand = consumer.variable("demand", lower=0)
    consumer.maximize(second=(100 - price - demand) * demand)
    model.clear(price, supply=output, demand=demand)
    derivatives = model.sensitivity(model.solve(), "capacity")
    assert (derivatives["demand"][0], derivatives["price"][0]) == pytest.approx((1, -2), abs=1e-4)


def test_sensitivity_decreases_constant_if_increase_crosses_bounds():
    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", stage=1, lower=model.constant("minimum", 5.0), upper=5)
    firm.minimize(first=x**2)
    assert model.sensitivity(model.solve(), "minimum").objective == pytest.approx(10, abs=1e-4)


@pytest.mark.parametrize("weight", [0.0, 0.4, 1.0])
def test_sensitivity_in_risk_weight(weight):
    model = build_farm_model(weight=weight)
    derivatives = model.sensitivity(model.solve(), "weight")
    assert derivatives["size"] == pytest.approx(-5, abs=1e-4)
    assert derivatives.objective == pytest.approx(-5 * (10 - 5 * weight), abs=1e-3)


@pytest.mark.parametrize("risk", [bvi.AVaR(0.7, 0.5), bvi.AVaR(0.7, 0.5, tau=30), bvi.AVaR(0.7)])
@pytest.mark.parametrize(
    ("build_model", "name"),
    [
        (build_regulated_market_model, "level"),
        (build_regulated_market_model, "tax"),
        (build_royalty_tree_model, "level"),
        (build_royalty_tree_model, "royalty"),
    ],
)
def test_sensitivity_of_risk_averse_players_matches_forward_difference(build_model, name, risk):
    model, step = build_model(risk=risk), 1e-5 if name == "level" else 1e-3
    result = model.solve(tol=1e-10)
    derivatives = model.sensitivity(result, name)
    model.set(name, result[name] + step)
    shifted = model.solve(tol=1e-10)
    for key in set(result.names) - set(result.not_unique) | {result.names[1]}:
        expected = (shifted[key] - result[key]) / step
        np.testing.assert_allclose(derivatives[key], expected, rtol=2e-3, atol=1e-2, err_msg=key)
    for field in ("expected_cost", "risk", "first_stage_cost", "whole_cost"):
        expected = (getattr(shifted.players[0], field) - getattr(result.players[0], field)) / step
        assert getattr(derivatives.players[0], field) == pytest.approx(expected, rel=2e-3, abs=1e-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("capacities", [(200, 60), (70, 60), (500, 90)])
def test_sensitivity_of_nonunique_split_follows_analytic_center(capacities):
    model = bvi.Model()
    price, firms = model.price("price"), model.players(model.index("firm", 2))
    output = firms.variable("output", lower=0, upper=np.array(capacities))
    firms.maximize(second=(price - 10) * output)
    model.clear(price, supply=output.sum(), demand=model.constant("intercept", 100.0) - price)
    result = model.solve()
    (outputs,) = result["output"]
    weights = 1 / (outputs**-2 + (capacities - outputs) ** -2)
    (actual,) = model.sensitivity(result, "intercept")["output"]
    np.testing.assert_allclose(actual, weights / weights.sum(), atol=1e-3)


def test_sensitivity_marks_jumping_price_as_nan():
    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", 3, stage=1, lower=0, upper=5)
    firm.constraint("serve", x.sum() == model.constant("demand", 5.0))
    firm.minimize(first=x @ [1, 2, 3])
    derivatives = model.sensitivity(model.solve(), "demand")
    np.testing.assert_allclose(derivatives["x"], [0, 1, 0], atol=1e-5)
    assert np.isnan(derivatives["serve"])
    assert derivatives.one_sided
    assert derivatives.objective == pytest.approx(2)


def test_sensitivity_takes_side_of_increase_at_kinks_of_expressions():
    model = bvi.Model()
    target, x = model.constant("target", 2.0), model.variable("x", stage=1)
    model.complementarity(x, x - np.fmax(3 * target - 4, target))
    for name, expression in {
        "abs": abs(2 - x),
        "nested": np.fmin(np.fmax(x, 2), 2 * x),
        "remainder": ca.fmod(x, 1.5),
        "copysign": ca.copysign(x, -1),
    }.items():
        model.expression(name, expression)
    derivatives = model.sensitivity(model.solve(tol=1e-12), "target")
    assert [derivatives[name] for name in derivatives.names] == pytest.approx([3, 3, 3, 3, -3])


def test_sensitivity_in_array_has_its_axes_last():
    model = build_regulated_market_model()
    result = model.solve(tol=1e-10)
    derivatives = model.sensitivity(result, "fixed cost")
    assert derivatives.to_xarray()["price"].dims == (
        "scenario",
        "fixed cost_firm",
        "fixed cost_plant",
    )
    model.set("fixed cost", result["fixed cost"] + [[0, 1e-4], [0, 0]])
    expected = (model.solve(tol=1e-10)["price"] - result["price"]) / 1e-4
    np.testing.assert_allclose(derivatives["price"][:, 0, 1], expected, atol=1e-4)
