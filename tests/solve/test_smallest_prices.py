"""A price that the solution leaves unbounded is reported at its smallest value."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, linprog

import bvi

RISK_MEASURES = [None, bvi.AVaR(0.5, 0.5)]


def build_pipeline_model(risk=None, tree=None):
    """In the last scenario the pipeline is closed, and its first unit would earn 100 - 30."""
    model = bvi.Model(tree=tree)
    stage = 2 if tree is None else tree.stages
    available, firm = model.parameter("available", [1.0, 0.0]), model.player("firm", risk)
    capacity = firm.variable("capacity", stage=1, lower=0)
    flow = firm.variable("flow", stage=stage, lower=0)
    firm.constraint("pipe", flow <= available * (10 + capacity))
    firm.minimize(stages=[5 * capacity, *[0] * (stage - 2), (flow - 70) * flow])
    return model


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_price_of_zero_capacity_is_value_of_first_unit(method):
    result = build_pipeline_model().solve(method)
    assert result.success
    assert result["pipe"][1] == pytest.approx(70, abs=1e-4)


def test_price_of_zero_capacity_on_tree():
    result = build_pipeline_model(tree=bvi.Tree([-1, 0, 0, 1, 2])).solve()
    assert result["pipe"][1] == pytest.approx(70, abs=1e-4)


def test_price_of_zero_capacity_has_risk_density():
    result = build_pipeline_model(bvi.AVaR(0.5, 0.5)).solve()
    assert result["pipe"][1] == pytest.approx(1.5 * 70, abs=1e-4)


@pytest.mark.parametrize("risk", RISK_MEASURES)
def test_market_price_of_zero_capacity(risk):
    model = bvi.Model()
    size, fee = model.parameter("size", [10.0, 0.0]), model.price("fee")
    shipper, operator = model.player("shipper", risk), model.player("operator")
    flow, booked = shipper.variable("flow", lower=0), operator.variable("booked", lower=0)
    shipper.maximize(second=(70 - np.exp(flow / 10) - fee) * flow)
    operator.constraint("pipe", booked <= size)
    operator.maximize(second=(fee - 2) * booked)
    model.clear(fee, supply=booked, demand=flow)
    result = model.solve()
    assert (result["fee"][1], result["pipe"][1]) == pytest.approx((69, 67), abs=1e-4)


def test_price_of_zero_cap_on_average_accounts_for_investment():
    """A unit of gas saves 100 - 30, needs capacity that costs 10, and emits 0.5."""
    model = bvi.Model()
    load, planner = model.parameter("load", [10.0, 20.0]), model.player("planner")
    size = planner.variable("size", stage=1, lower=0)
    gas, clean = planner.variable("gas", lower=0), planner.variable("clean", lower=0)
    planner.constraint("balance", gas + clean == load)
    planner.constraint("limit", gas <= size)
    model.constraint("carbon", model.expectation(0.5 * gas) <= 0)
    planner.minimize(first=10 * size, second=30 * gas + 100 * clean)
    assert model.solve()["carbon"] == pytest.approx(120, abs=1e-4)


@pytest.mark.parametrize("scenario_count", [1, 3, 3000])
def test_multipliers_of_zero_capacity_in_two_directions(scenario_count):
    offsets = np.random.default_rng(0).normal(0, 50, (scenario_count, 1))
    problem = bvi.TwoStageProblem(bvi.Affine([[1.0]], offsets), A=[[1.0], [-1.0]], d=[0.0, 0.0])
    result = bvi.solve(problem)
    np.testing.assert_allclose(result.mu, np.maximum(np.c_[-offsets, offsets], 0), atol=1e-4)
    assert np.array_equal(bvi.solve(problem, start=result).mu, result.mu)


@pytest.mark.parametrize("upper", [np.inf, 10.0])
def test_price_of_demand_equal_to_capacity_is_highest_cost(upper):
    demand = LinearConstraint([[1.0, 1.0]], 10.0, upper)
    result = bvi.solve(bvi.VI(bvi.Affine(None, [20.0, 50.0]), (0, 5), constraints=demand))
    assert result.mu == pytest.approx([-50], abs=1e-4)


def test_multiplier_of_first_stage_constraint():
    problem = bvi.TwoStageProblem(
        bvi.Affine([[1.0]], [[-40.0], [-60.0]]),
        bvi.Affine(None, [10.0]),
        A=[[1.0]],
        B=[[-1.0]],
        d=[0.0],
        z_bounds=(0, None),
        z_constraints=LinearConstraint([[1.0]], -np.inf, 0.0),
    )
    assert bvi.solve(problem).multipliers[0] == pytest.approx([40], abs=1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_price_of_closed_arc_matches_finite_difference(seed):
    """A random network, in which the only arc out of the cheap node 0 has no capacity."""
    rng = np.random.default_rng(seed)
    arcs = [(0, 1), *((i, j) for i in range(1, 5) for j in range(1, 5) if i != j)]
    incidence = np.zeros((5, len(arcs)))
    for index, (tail, head) in enumerate(arcs):
        incidence[[tail, head], index] = -1, 1
    balance = np.c_[incidence, np.eye(5)]
    costs = np.r_[rng.uniform(1, 5, len(arcs)), 10, rng.uniform(20, 90, 4)]
    demand = np.r_[0, rng.uniform(1, 9, 4)]
    limit_rows = np.eye(len(costs))[: len(arcs)]
    capacity = np.r_[0, rng.uniform(1, 9, len(arcs) - 1)]
    constraints = [
        LinearConstraint(limit_rows, -np.inf, capacity),
        LinearConstraint(balance, demand, demand),
    ]
    result = bvi.solve(bvi.VI(bvi.Affine(None, costs), (0, None), constraints=constraints))
    closed, opened = (
        linprog(costs, limit_rows, np.r_[step, capacity[1:]], balance, demand).fun
        for step in (0, 1e-3)
    )
    assert result.success
    assert result.multipliers[0][0] == pytest.approx((closed - opened) / 1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(60))
def test_sum_of_unbounded_multipliers_is_minimal(seed):
    """A degenerate linear program in random units, in which two rows may form an equation."""
    rng = np.random.default_rng(seed)
    A = rng.integers(-1, 3, (6, 6)) * (rng.random((6, 6)) < 0.5)
    if seed % 2:
        A[-1] = -A[0]
    d, costs = A @ rng.integers(0, 2, 6), rng.normal(size=6)
    x_unit, cost_unit = 10.0 ** rng.integers(-2, 4, 2)
    F = bvi.Affine(None, costs * cost_unit)
    result = bvi.solve(bvi.TwoStageProblem(F, A=A, d=d * x_unit, x_bounds=(0, 2 * x_unit)))

    x = linprog(costs, A, d, bounds=(0, 2)).x
    can_rise, can_fall = x < 2 - 1e-9, x > 1e-9
    dual_face = {
        "A_ub": np.r_[-A.T[can_rise], A.T[can_fall]],
        "b_ub": np.r_[costs[can_rise], -costs[can_fall]] + 1e-10,
        "bounds": [(0, None if slack < 1e-9 else 0) for slack in d - A @ x],
    }
    is_unbounded = np.array([not linprog(-row, **dual_face).success for row in np.eye(6)])
    expected = linprog(is_unbounded.astype(float), **dual_face).fun
    assert result.success
    assert result.mu[0, is_unbounded].sum() / cost_unit == pytest.approx(expected, abs=1e-3)


def test_price_is_smallest_if_solve_ends_at_its_limit():
    problem = bvi.TwoStageProblem(
        bvi.Affine([[1.0]], [-70.0]), A=[[1.0]], d=[0.0], x_bounds=(0, None)
    )
    result = bvi.solve(problem, start=([0.0], None, [1e6]), max_iter=0)
    assert result.success
    assert result.mu.item() == pytest.approx(70)


@pytest.mark.parametrize("copy_count", [1, 100, 6000])
def test_prices_of_closed_arcs_in_series_sum_to_price_difference(copy_count):
    """Each copy has three nodes. The outer ones have a plant, and the middle one has nothing."""
    plant_costs = np.random.default_rng(0).uniform([10, 30], [20, 40], (copy_count, 2))
    costs = np.c_[np.zeros((copy_count, 2)), plant_costs].ravel()
    identity, demand = sp.eye_array(copy_count), np.tile([1.0, 0, 1], copy_count)
    balances = sp.kron(identity, [[-1, 0, 1, 0], [1, -1, 0, 0], [0, 1, 0, 1]], "csr")
    constraints = [
        LinearConstraint(sp.kron(identity, np.eye(2, 4), "csr"), ub=0),
        LinearConstraint(balances, demand, demand),
    ]
    result = bvi.solve(bvi.VI(bvi.Affine(None, costs), (0, None), constraints))
    arc_prices = result.multipliers[0].reshape(copy_count, 2)
    np.testing.assert_allclose(arc_prices.sum(axis=1), np.diff(plant_costs)[:, 0], atol=1e-4)
