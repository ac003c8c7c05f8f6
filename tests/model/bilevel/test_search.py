"""`Model.optimize`, against closed forms and against solves at other decisions."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import bvi
from bvi._ipm.block_mcp import Scaling
from bvi._model.parametric.system import ParametricSystem
from tests.model.builders import build_farm_model, build_shrinkage_model
from tests.support.regulation import (
    build_capacity_payment_model,
    build_regulated_market_model,
    build_royalty_tree_model,
)

TAX_PROBLEM = {"maximize": "welfare", "decisions": {"tax": (0, 100)}}


def assert_local_maximum(model, objective, name, upper):
    """Optimize `name` in [0, `upper`], and compare with cold solves at and next to the result."""
    best = model.optimize(maximize=objective, decisions={name: (0, upper)}, starts=1)
    assert best.success, best.message
    values = []
    for value in np.clip(best[name] + upper * np.array([0, -3e-3, 3e-3]), 0, upper):
        model.set(name, value)
        values.append(model.solve(start=None)[objective])
    assert values[0] == pytest.approx(best[objective], rel=1e-6)
    assert max(values) <= best[objective] + 1e-6 * abs(best[objective])
    return best


def build_monopoly_model(intercepts=(80.0, 120.0)):
    """Return a model in which sales are (intercept - tax) / 2, with its tax and sales."""
    model = bvi.Model()
    tax, firm = model.constant("tax", 0.0), model.player("firm")
    sales = firm.variable("sales", lower=0)
    firm.maximize(second=(model.parameter("intercept", intercepts) - tax - sales) * sales)
    model.expression("revenue", tax * model.expectation(sales))
    return model, tax, sales


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.75), bvi.AVaR(0.7, 0.6, tau=20)])
def test_optimize_finds_local_optimum_of_market(risk, seed):
    assert_local_maximum(build_regulated_market_model(risk=risk, seed=seed), "welfare", "tax", 100)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.6, 0.5), bvi.AVaR(0.6)])
def test_optimize_finds_local_optimum_on_tree(risk, seed):
    assert_local_maximum(build_royalty_tree_model(risk, seed), "revenue", "royalty", 150)


@pytest.mark.parametrize("risk", [None, bvi.AVaR(0.75, 0.5)])
def test_optimize_raises_variable_bound_from_zero(risk):
    market, tree = build_regulated_market_model(risk=risk), build_royalty_tree_model(risk)
    for model, values in ((market, {"site": 0, "tax": 20}), (tree, {"turbine": 0, "royalty": 50})):
        for name, value in values.items():
            model.set(name, value)
    assert assert_local_maximum(market, "net welfare", "site", 60)["site"] > 10
    assert assert_local_maximum(tree, "net revenue", "turbine", 100)["turbine"] > 10


@pytest.mark.parametrize("cost_scale", [1e-4, 1e6])
def test_optimize_is_independent_of_units(cost_scale):
    expected = build_regulated_market_model().optimize(**TAX_PROBLEM, starts=1)["tax"]
    model = build_regulated_market_model(cost_scale=cost_scale)
    best = model.optimize(maximize="welfare", decisions={"tax": (0, 100 * cost_scale)}, starts=1)
    assert best["tax"] == pytest.approx(cost_scale * expected, rel=1e-4)


@pytest.mark.parametrize(
    ("tax_range", "expected"),
    [((0, 70), 50), ((None, None), 50), ((0, 1e9), 50), ((60, 70), 60), ((5, 20), 20), ((7, 7), 7)],
)
def test_optimize_respects_range(tax_range, expected):
    best = build_monopoly_model()[0].optimize(
        maximize="revenue", decisions={"tax": tax_range}, starts=2
    )
    assert best.success
    assert best.constants["tax"] == (pytest.approx(50, abs=1e-2) if expected == 50 else expected)


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({"sales": (20, None)}, 40),
        ({"sales": (None, [100, 30])}, 60),
        ({"revenue": (800, 800)}, 20),
        ({"tax": (None, 45)}, 45),
    ],
)
def test_optimize_meets_limits(limits, expected):
    model, _, _ = build_monopoly_model()
    best = model.optimize(
        maximize="revenue", decisions={"tax": (0, 70)}, subject_to=limits, starts=1
    )
    assert best.success
    assert best["tax"] == pytest.approx(expected, abs=1e-3)


def test_optimize_meets_limit_that_no_interior_point_meets():
    model, _, _ = build_monopoly_model()
    best = model.optimize(
        minimize="tax", decisions={"tax": (0, 300)}, subject_to={"sales": (None, 0)}, starts=1
    )
    assert best.success
    assert best["tax"] == pytest.approx(120, rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_optimize_meets_limit_beyond_jump_of_linear_market(seed):
    model, loads = build_capacity_payment_model(seed=seed)
    best = model.optimize(
        minimize="spending",
        decisions={"payment": (0, 40)},
        subject_to={"unserved": (None, 1)},
        starts=1,
    )
    # The firm builds up to the k-th highest load once k scenarios of scarcity repay its net cost.
    capacities = np.sort(loads)[::-1]
    rank = np.count_nonzero(np.maximum(loads - capacities[:, None], 0).mean(axis=1) <= 1)
    assert best.success
    assert best["payment"] == pytest.approx(41 - 80 * rank / len(loads), abs=1e-2)
    model.set("payment", best["payment"])
    assert model.solve(start=None)["unserved"] <= 1 + 1e-5


@pytest.mark.parametrize(("name", "start"), [("weight", 0.0), ("weight", 1.0), ("level", 0.1)])
def test_optimize_calibrates_risk_parameter(name, start):
    model = build_farm_model(level=0.3, weight=0.6)
    expected = model.solve()
    model.set(name, start)
    size = float(expected["size"])
    best = model.optimize(
        minimize=name, decisions={name: (0, 1)}, subject_to={"size": (None, size)}, starts=1
    )
    assert best.success
    assert best[name] == pytest.approx(expected[name], abs=1e-4)


@pytest.mark.parametrize("loss", [np.square, abs])
def test_optimize_calibrates_many_costs(loss):
    rng, model = np.random.default_rng(0), bvi.Model()
    firm = model.index("firm", list("abcdefgh"))
    cost, true_costs = model.constant("cost", np.full(8, 30.0), (firm,)), rng.uniform(10, 50, 8)
    firms = model.players(firm)
    sales, intercept = (
        firms.variable("sales", lower=0),
        model.parameter("intercept", [200.0, 300.0]),
    )
    firms.maximize(second=(intercept - sales.sum() / 4 - cost - sales / 2) * sales)
    model.set("cost", true_costs)
    observed = model.parameter("observed", model.solve()["sales"], (firm,))
    model.expression("misfit", model.expectation(loss(sales - observed).sum()))
    model.set("cost", np.full(8, 30.0))
    best = model.optimize(minimize="misfit", decisions={"cost": (0, 100)}, starts=1)
    assert best.success
    np.testing.assert_allclose(best["cost"], true_costs, atol=1e-2)


def test_optimize_aligns_labeled_ranges():
    model = bvi.Model()
    zone = model.index("zone", ["north", "south"])
    target, x = model.constant("target", [0.0, 0.0], (zone,)), model.variable("x", (zone,), stage=1)
    model.complementarity(x, x - target)
    model.expression("total", x.sum())
    upper, limit = pd.Series({"south": 2, "north": np.inf}), pd.Series({"south": 9, "north": 5})
    best = model.optimize(
        maximize="total",
        decisions={"target": (0, upper)},
        subject_to={"x": (None, limit)},
        starts=1,
    )
    np.testing.assert_allclose(best["target"], [5, 2], atol=1e-4)


def test_optimize_stops_where_variable_bounds_cross():
    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", stage=1, lower=model.constant("minimum", 0.0), upper=30)
    firm.minimize(first=x**2)
    best = model.optimize(maximize="x", decisions={"minimum": (0, 100)}, starts=1)
    assert best.success
    assert best["minimum"] == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize("start", [0.0, 95.0])
def test_optimize_stops_where_followers_become_infeasible(start):
    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", lower=0, upper=model.constant("capacity", start))
    firm.constraint("demand", x >= model.parameter("load", [70.0, 83.0]))
    firm.minimize(second=x)
    best = model.optimize(minimize="capacity", decisions={"capacity": (0, 100)}, starts=1)
    assert best.success
    assert best["capacity"] == pytest.approx(83, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_optimize_escapes_local_optimum_by_random_starts(seed):
    model, _, _ = build_monopoly_model([20.0] * 9 + [200.0])
    problem = {"maximize": "revenue", "decisions": {"tax": (0, 200)}}
    assert model.optimize(**problem, starts=4, seed=seed)["tax"] == pytest.approx(100, abs=0.1)


def test_optimize_reports_unreachable_limit():
    model = build_regulated_market_model()
    best = model.optimize(
        maximize="welfare",
        decisions={"tax": (0, 10)},
        subject_to={"emissions": (None, 1)},
        starts=2,
    )
    assert not best.success
    assert best["tax"] == 10
    assert "'emissions'" in best.message


def test_optimize_reports_unbounded_objective():
    best = build_monopoly_model([80.0])[0].optimize(
        maximize="sales", decisions={"tax": (None, 0)}, starts=2
    )
    assert not best.success
    assert "without limit" in best.message


def test_optimize_reports_followers_without_equilibrium():
    model, _, sales = build_monopoly_model()
    model.constraint("impossible", sales <= -1)
    assert model.optimize(maximize="revenue", decisions={"tax": (0, 70)}).status == "infeasible"


def test_optimize_reports_time_limit_and_stop():
    model = build_regulated_market_model()
    assert model.optimize(**TAX_PROBLEM, time_limit=0).status == "time_limit"
    assert model.optimize(**TAX_PROBLEM, callback=lambda _: True).status == "stopped"


def test_optimize_leaves_model_unchanged(capsys):
    model = build_regulated_market_model()
    expected, state = model.solve(), pickle.dumps(model)
    model.optimize(**TAX_PROBLEM, starts=1, verbose=True)
    assert "barrier" in capsys.readouterr().out

    def interrupt_second_solve(record, solves=[]):  # noqa: B006
        solves += [record] * (record.iteration == 1)
        if len(solves) > 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as error:
        model.optimize(**TAX_PROBLEM, callback=interrupt_second_solve)
    assert error.value.result.status == "stopped"
    assert pickle.dumps(model) == state
    result = model.solve()
    assert (result.iterations, result["welfare"]) == (0, expected["welfare"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"maximize": None}, "exactly one"),
        ({"minimize": "welfare"}, "exactly one"),
        ({"maximize": "profit"}, "maximize: unknown name 'profit'"),
        ({"maximize": "price"}, "must be one number"),
        ({"decisions": {}}, "at least one constant"),
        ({"decisions": {"toll": (0, 1)}}, "no constant 'toll'"),
        ({"decisions": {"intercept": (0, 1)}}, "varies by scenario"),
        ({"decisions": {"tax": 5}}, "must be a pair"),
        ({"decisions": {"tax": (2, 1)}}, "empty range"),
        ({"decisions": {"tax": (0, np.nan)}}, "empty range"),
        ({"decisions": {"tax": (0, [1, 2])}}, "has shape"),
        ({"decisions": {"weight": (0, 2)}}, "weight must lie between"),
        ({"subject_to": {"smog": (0, 1)}}, "subject_to: unknown name 'smog'"),
        ({"subject_to": {"emissions": (1, 0)}}, "empty range"),
        ({"starts": 0}, "starts"),
        ({"tol": -1}, "tol"),
        ({"checkpoint": "search.bvi"}, "checkpoint"),
    ],
)
def test_optimize_rejects_invalid_argument_before_solving(arguments, message):
    model = build_regulated_market_model(risk=bvi.AVaR(0.5, 0.5))
    with pytest.raises(ValueError, match=message):
        model.optimize(**TAX_PROBLEM | arguments, callback=pytest.fail)


def test_optimize_rejects_step_function_but_not_continuous_branches():
    model, tax, sales = build_monopoly_model()
    model.expression("share of high sales", model.expectation(ca.if_else(sales > 30, 1, 0)))
    model.expression("loss", ca.if_else(tax > 30, tax - 30, (tax - 30) ** 2))
    with pytest.raises(ValueError, match="step function"):
        model.optimize(minimize="share of high sales", decisions={"tax": (0, 70)})
    best = model.optimize(minimize="loss", decisions={"tax": (0, 70)}, starts=1)
    assert best["loss"] == pytest.approx(0, abs=1e-5)


def test_optimize_leaves_saddle_point():
    model = bvi.Model()
    x = model.variable("x", 2, stage=1)
    model.complementarity(x, x - model.constant("target", [0.5, 0.5]))
    model.expression("loss", (x.sum() - 1) ** 2 - (x[0] - x[1]) ** 2)
    best = model.optimize(minimize="loss", decisions={"target": (0, 1)}, starts=1)
    assert best["loss"] == pytest.approx(-1)


@pytest.mark.parametrize(("stage", "value"), [(1, 20.0), (2, [10.0, 30.0])])
def test_optimize_keeps_variables_fixed(stage, value):
    model, tax, sales = build_monopoly_model()
    imports = model.variable("imports", stage=stage, lower=0)
    model.complementarity(imports, imports + tax)
    model.expression("total revenue", tax * model.expectation(sales + imports))
    best = model.optimize(
        maximize="total revenue", decisions={"tax": (0, 79)}, fix={"imports": value}, starts=1
    )
    assert best["tax"] == pytest.approx(70, abs=1e-2)


@pytest.mark.parametrize("start", [1.0, 3.0])
def test_optimize_scales_followers_whose_jacobian_is_almost_infinite(start):
    model = build_shrinkage_model(np.array([[0.6, 0.79], [0, 0], [1, 1]]), 0.0, start)
    limits = {"x": ([[-1], [-1], [0.1]], None)}
    best = model.optimize(
        maximize="penalty", decisions={"penalty": (0.1, 3)}, subject_to=limits, starts=1
    )
    assert best.success
    assert best["penalty"] == pytest.approx(0.9 * 2**0.5, abs=1e-4)


def test_optimize_rejects_optimum_that_proximal_term_causes(monkeypatch):
    def compute_tiny_scaling(system, x, p):
        scale, objective_scale = compute_scaling(system, x, p)
        return Scaling(1e-7 * scale, 1e-7 * objective_scale)

    compute_scaling = ParametricSystem.compute_scaling
    monkeypatch.setattr(ParametricSystem, "compute_scaling", compute_tiny_scaling)
    model, _, _ = build_monopoly_model()
    best = model.optimize(maximize="revenue", decisions={"tax": (0, 70)}, starts=1)
    assert not best.success or best["revenue"] == pytest.approx(1250, rel=1e-4)
