"""Two-stage models, compared with the same problems in matrix form."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import bvi
from tests.support.games import DUOPOLY_RISK_MEASURES, build_duopoly_game, build_duopoly_model
from tests.support.market_model import build_market_model
from tests.support.scalable import build_market_case


@pytest.mark.parametrize("method", ["newton", "benders"])
@pytest.mark.parametrize("risk", [None, DUOPOLY_RISK_MEASURES])
def test_compiled_duopoly_matches_matrix_form(method, risk):
    model = build_duopoly_model(risk or (None, None))
    result, expected = model.solve(method, 1e-8), bvi.solve(build_duopoly_game(risk), tol=1e-8)
    assert model.prepare_problem(None).form.is_affine
    np.testing.assert_allclose(result["size"], expected.z, atol=1e-6)
    np.testing.assert_allclose(result["B.sales"], expected.x[:, 1], atol=1e-6)
    np.testing.assert_allclose(result.players[1].costs, expected.players[1].costs, atol=1e-5)


def test_compiled_market_matches_matrix_form():
    case = build_market_case(50, 0.1)
    result, expected = build_market_model(case).solve(), bvi.solve(case.build_problem())
    assert result.success
    np.testing.assert_allclose(result["built"].ravel(), expected.z, atol=1e-4)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-3)


@pytest.mark.parametrize("risk", [(None, None), DUOPOLY_RISK_MEASURES])
def test_shared_nonlinear_constraint_has_common_multiplier(risk):
    linear = build_duopoly_model(risk).solve(tol=1e-8)
    model = build_duopoly_model(risk, lambda total: total**2 / 14 <= 3.5)
    nonlinear = model.solve(tol=1e-8)
    assert linear["cap"].max() > 0.1
    np.testing.assert_allclose(nonlinear["sales"], linear["sales"], atol=1e-5)
    total_multipliers = [result["cap"][:, None] + result["room"] for result in (nonlinear, linear)]
    np.testing.assert_allclose(*total_multipliers, atol=1e-5)
    assert all(abs(response.gain) < 1e-4 for response in bvi.best_responses(model, nonlinear))


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_second_stage_cost_may_depend_on_first_stage(method):
    model = bvi.Model()
    target, planner = model.parameter("target", pd.Series([1.0, 2.0, 6.0])), model.player("planner")
    z, x = planner.variable("z", stage=1, lower=0.1), planner.variable("x")
    planner.maximize(first=-z, second=target * ca.log(z) - (x - z * target) ** 2)
    result = model.solve(method)
    np.testing.assert_allclose([result["z"], *result["x"]], [3, 3, 6, 18], atol=1e-4)
    assert result.objective == pytest.approx(3 * np.log(3) - 3)


@settings(max_examples=80)
@given(
    scenario_count=st.integers(1, 2),
    player_count=st.integers(1, 2),
    stage=st.integers(1, 2),
    is_nonlinear=st.booleans(),
    is_constrained=st.booleans(),
    is_risk_averse=st.booleans(),
    has_axis=st.booleans(),
    method=st.sampled_from(["newton", "benders"]),
)
def test_compiler_handles_sizes_one_and_two(
    scenario_count,
    player_count,
    stage,
    is_nonlinear,
    is_constrained,
    is_risk_averse,
    has_axis,
    method,
):
    model = bvi.Model()
    target = model.parameter("target", np.full(scenario_count, 3.0))
    shape = (model.index("singleton", 1),) if has_axis else ()
    for index in range(player_count):
        player = model.player(f"p{index}", bvi.AVaR(0.5, 0.5, 1.0) if is_risk_averse else None)
        x = player.variable("x", shape, stage=stage, lower=0)
        if is_constrained:
            player.constraint("limit", x <= 1)
        cost = x**2 / 2 - target * x + is_nonlinear * x**4 / 4
        player.minimize(second=cost.sum() if has_axis else cost)
    result = model.solve(method)
    assert result.success
    expected = 1 if is_constrained else brentq(lambda x: x + is_nonlinear * x**3 - 3, 0, 4)
    np.testing.assert_allclose(result["x"], expected, atol=1e-5)
