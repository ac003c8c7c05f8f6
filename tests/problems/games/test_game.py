"""`bvi.StochasticGame`, checked by residuals with independently computed risk densities."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, brentq
from scipy.special import logsumexp, softmax

import bvi
from bvi.examples import Market, synthetic_series
from tests.support.affine_case import AffineCase
from tests.support.games import (
    DUOPOLY_C,
    DUOPOLY_CASE,
    DUOPOLY_M,
    DUOPOLY_RISK_MEASURES,
    REFERENCE_SMOOTHINGS,
    build_duopoly_game,
    compute_duopoly_costs,
)

FIRST_MEASURE, SECOND_MEASURE = DUOPOLY_RISK_MEASURES


def compute_reference_density(measure, costs, p):
    """Return the density of an AVaR with the "sqrt" smoothing."""

    def compute_tail_indicators(v):
        return (1 + (costs - v) / np.hypot(costs - v, 2 * measure.tau)) / 2

    v = brentq(lambda v: p @ compute_tail_indicators(v) - 1 + measure.level, -1e9, 1e9, xtol=1e-13)
    return 1 + measure.weight * (compute_tail_indicators(v) / (1 - measure.level) - 1)


def compute_reference_densities(measures, costs, p):
    return np.column_stack(
        [
            compute_reference_density(measure, player_costs, p)
            for measure, player_costs in zip(measures, costs.T, strict=True)
        ]
    )


def compute_duopoly_residual(result, densities=None):
    """Return the natural residual. The default densities are those of the duopoly's measures."""
    if densities is None:
        costs, p = compute_duopoly_costs(result.x), DUOPOLY_CASE.probabilities
        densities = compute_reference_densities(DUOPOLY_RISK_MEASURES, costs, p)
    return DUOPOLY_CASE.compute_residual(result, densities * (result.x @ DUOPOLY_M.T + DUOPOLY_C))


@pytest.mark.parametrize("method", ["auto", "newton", "benders", "extragradient"])
def test_game_is_solved_by_each_method(method):
    result = bvi.solve(build_duopoly_game(DUOPOLY_RISK_MEASURES), method)
    assert result.success
    assert compute_duopoly_residual(result) <= 1e-6


@pytest.mark.parametrize("subproblem", ["exact", "linearized", "jacobi"])
def test_game_is_solved_by_benders_without_polish(subproblem):
    options = bvi.BendersOptions(subproblem=subproblem, polish=False)
    result = bvi.solve(build_duopoly_game(DUOPOLY_RISK_MEASURES), tol=1e-4, options=options)
    assert compute_duopoly_residual(result) <= 1e-4


@pytest.mark.parametrize(
    ("hour_count", "firm_count", "seed"), [(24, 2, 0), (60, 3, 1), (150, 4, 2)]
)
def test_game_of_risk_averse_market_has_small_residual(hour_count, firm_count, seed):
    measures = [bvi.AVaR(0.8 + 0.04 * i, 0.7, 100.0) for i in range(firm_count)]
    game = Market(synthetic_series(hour_count, seed=seed), firm_count, measures).problem
    result, case = bvi.solve(game), AffineCase.from_problem(game)
    M, owner = game.form.F.M.to_dense()[0], game.variable_groups
    cost_matrix = M * np.where(owner[:, None] == owner, 0.5, 1)
    is_owned = owner[:, None] == np.arange(firm_count)
    costs = (result.x * (result.x @ cost_matrix.T + case.c)) @ is_owned
    densities = compute_reference_densities(measures, costs, case.probabilities)
    operator_value = densities[:, owner] * (result.x @ M.T + case.c)
    assert case.compute_residual(result, operator_value) <= 1.01e-6


@pytest.mark.parametrize("smoothing", REFERENCE_SMOOTHINGS)
def test_player_result_matches_definitions(smoothing):
    measure, p = bvi.AVaR(0.7, 0.5, 0.5, smoothing), DUOPOLY_CASE.probabilities
    result = bvi.solve(build_duopoly_game([measure, bvi.Expectation()]))
    (averse, neutral), all_costs = result.players, compute_duopoly_costs(result.x)
    assert result.success
    np.testing.assert_allclose(np.c_[averse.costs, neutral.costs], all_costs)
    costs = all_costs[:, 0]
    assert averse.expected_cost == pytest.approx(p @ costs)
    assert averse.var == pytest.approx(min(v for v in costs if p @ (costs <= v) >= 0.7))
    assert averse.avar == pytest.approx(min(v + p @ np.maximum(costs - v, 0) / 0.3 for v in costs))
    assert abs(averse.risk - (averse.expected_cost + averse.avar) / 2) <= averse.smoothing_error
    np.testing.assert_allclose(averse.probabilities, p * measure(costs, p).density)
    np.testing.assert_allclose(neutral.probabilities, p)


def test_game_with_zero_avar_weight_is_risk_neutral():
    result = bvi.solve(build_duopoly_game([bvi.AVaR(0.9, 0.0, 1.0)] * 2), tol=1e-9)
    assert DUOPOLY_CASE.compute_residual(result) <= 1e-9
    risk_averse_result = bvi.solve(build_duopoly_game(DUOPOLY_RISK_MEASURES))
    assert np.abs(result.z - risk_averse_result.z).max() > 0.1


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_game_uses_exact_avar_by_default(method):
    result = bvi.solve(build_duopoly_game([bvi.AVaR(0.7, 0.5)] * 2), method)
    assert result.success
    for player in result.players:
        exact_risk = (player.expected_cost + player.avar) / 2
        assert (player.tau, player.risk) == (0, pytest.approx(exact_risk))
        assert player.probabilities @ player.costs == pytest.approx(exact_risk, abs=1e-6)


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_game_accepts_smooth_costs(method):
    costs = bvi.SmoothCosts(
        compute_duopoly_costs, lambda x, w: x @ DUOPOLY_M.T + DUOPOLY_C[w], [0, 1]
    )
    result = bvi.solve(build_duopoly_game(DUOPOLY_RISK_MEASURES, costs), method)
    assert compute_duopoly_residual(result) <= 1e-6


@pytest.mark.parametrize("method", ["newton", "benders"])
@pytest.mark.parametrize("rival_measure", [bvi.Expectation(), SECOND_MEASURE])
def test_game_accepts_user_risk_measure(method, rival_measure):
    entropic_measure = bvi.RiskMeasure(
        lambda f, p: 30 * logsumexp(f / 30, b=p), lambda f, p: softmax(f / 30 + np.log(p))
    )
    result = bvi.solve(build_duopoly_game([entropic_measure, rival_measure]), method)
    costs, p = compute_duopoly_costs(result.x), DUOPOLY_CASE.probabilities
    if isinstance(rival_measure, bvi.AVaR):
        rival_density = compute_reference_density(rival_measure, costs[:, 1], p)
    else:
        rival_density = np.ones(5)
    densities = np.c_[entropic_measure.gradient(costs[:, 0], p) / p, rival_density]
    assert compute_duopoly_residual(result, densities) <= 1e-6


@pytest.mark.parametrize(
    ("weight", "level", "expected_cost", "expected_acres"),
    [
        (0.0, 0.5, -108390, [170, 80, 250]),
        (0.5, 0.5, -92066.6667, [100, 100, 300]),
        (0.1, 0.9, -102475, [150, 100, 250]),
        (1.0, 0.9, -59950, [100, 25, 375]),
    ],
)
def test_game_solves_farmer_problem_of_birge_and_louveaux(
    weight, level, expected_cost, expected_acres
):
    # x holds purchases of wheat and corn, then sales of wheat, corn, beets within the quota, and
    # beets beyond it.
    A = [[-1, 0, 1, 0, 0, 0], [0, -1, 0, 1, 0, 0], [0, 0, 0, 0, 1, 1]]
    game = bvi.StochasticGame(
        bvi.QuadraticCosts(None, [238, 210, -170, -150, -36, -10], [0] * 6),
        [bvi.AVaR(level, weight, tau=1e-2)],
        bvi.Affine(None, [150, 230, 260]),
        A,
        [-yield_factor * np.diag([2.5, 3, 20]) for yield_factor in (1.2, 1, 0.8)],
        [-200, -240, 0],
        x_bounds=(0, [None] * 4 + [6000, None]),
        z_bounds=(0, None),
        z_constraints=LinearConstraint(np.ones(3), ub=500),
    )
    result = bvi.solve(game)
    assert result.success
    np.testing.assert_allclose(result.z, expected_acres, atol=1e-2)
    assert result.objective == pytest.approx(expected_cost, abs=0.2)


@pytest.mark.parametrize(
    ("measures", "owner", "message"),
    [
        ([FIRST_MEASURE, bvi.AVaR(1.0)], [0, 1], "player 1: level"),
        ([bvi.AVaR(0.5, 1.5), FIRST_MEASURE], [0, 1], "player 0: weight"),
        ([FIRST_MEASURE, bvi.AVaR(0.5, tau=-1)], [0, 1], "player 1: tau"),
        ([FIRST_MEASURE, SECOND_MEASURE], [0, -1], "variable 1 has no owner"),
        ([FIRST_MEASURE], [0, 1], "player 1 has no risk measure"),
        ([FIRST_MEASURE, SECOND_MEASURE] * 2, [0, 1], "player 2 owns no variable"),
    ],
)
def test_game_error_names_player(measures, owner, message):
    with pytest.raises(ValueError, match=message):
        build_duopoly_game(measures, bvi.QuadraticCosts(DUOPOLY_M, DUOPOLY_C, owner))
