"""The homotopy alone, without the long steps that precede it, and the default solve of a game."""

import numpy as np
import pytest

import bvi
from bvi._methods.interior_point import driver, recovery
from bvi._status import TerminationReason
from tests.model.builders import TREE_PARENTS, TREE_PROBABILITIES, build_reservoir_model
from tests.support.games import build_duopoly_model
from tests.support.investment import InvestmentMarket, build_forward_market, draw_investment_market


def use_only_homotopy(monkeypatch):
    monkeypatch.setattr(driver, "run_first_attempt", lambda _: TerminationReason.STALLED)
    monkeypatch.setitem(recovery.RECOVERY_TABLE, TerminationReason.STALLED, (recovery.HOMOTOPY,))


@pytest.mark.parametrize("seed", range(8))
def test_homotopy_solves_random_investment_market(monkeypatch, seed):
    use_only_homotopy(monkeypatch)
    market = draw_investment_market(seed, max_scenario_count=30)
    result = market.build_model().solve()
    assert result.success
    assert result.recovery[-1] == "homotopy"
    assert market.compute_equilibrium_error(result) < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_homotopy_solves_random_forward_market(monkeypatch, seed):
    model = build_forward_market(seed)
    with monkeypatch.context() as patch:
        use_only_homotopy(patch)
        result = model.solve()
    assert result.success
    assert max(abs(response.gain) for response in bvi.best_responses(model, result)) < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_homotopy_stays_short_with_many_scenarios(monkeypatch, seed):
    use_only_homotopy(monkeypatch)
    market = InvestmentMarket.from_seed(seed, 150, bvi.AVaR(0.9, 0.9))
    result = market.build_model().solve(max_iter=200)
    assert result.success
    assert market.compute_equilibrium_error(result) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_game_steps_do_not_depend_on_hour_count(seed):
    market = InvestmentMarket.from_seed(seed, 8, bvi.AVaR(0.8, 0.5))
    hourly_steps, annual_steps = (
        [record.step for record in market.build_model(hour_count).solve(max_iter=8).history]
        for hour_count in (1, 8760)
    )
    np.testing.assert_allclose(annual_steps, hourly_steps, atol=0.03)


@pytest.mark.parametrize("smoothing", ["sqrt", "softplus", "huber", "quadratic"])
def test_homotopy_solves_smoothed_game_with_shared_row(monkeypatch, smoothing):
    model = build_duopoly_model([bvi.AVaR(0.6, 0.5, 1.0, smoothing)] * 2)
    expected = model.solve()
    use_only_homotopy(monkeypatch)
    result = model.solve(start=None)
    assert result.success
    np.testing.assert_allclose(result.z, expected.z, atol=1e-4)


@pytest.mark.parametrize("tau", [0, 0.1])
def test_homotopy_solves_game_on_tree(monkeypatch, tau):
    tree = bvi.Tree(TREE_PARENTS, TREE_PROBABILITIES)
    model = build_reservoir_model(tree, bvi.AVaR(0.6, 0.7, tau))
    expected = model.solve()
    use_only_homotopy(monkeypatch)
    result = model.solve(start=None)
    assert result.success
    assert result.players[0].risk == pytest.approx(expected.players[0].risk, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_game_result_is_never_worse_than_its_start(seed):
    model = InvestmentMarket.from_seed(seed, 10, bvi.AVaR(0.8, 0.9)).build_model()
    initial_residual = model.solve(max_iter=0).residual
    for max_iter in (1, 3, 6):
        assert model.solve(start=None, max_iter=max_iter).residual <= initial_residual


@pytest.mark.parametrize("seed", range(4))
def test_homotopy_solves_affine_problem_that_is_not_monotone(monkeypatch, seed):
    """A triangular matrix with a positive diagonal gives each scenario a unique solution."""
    rng = np.random.default_rng(seed)
    M, c = np.array([[1.0, 0.0], [-5.0, 1.0]]), rng.uniform(-9, -1, (6, 2))
    problem = bvi.TwoStageProblem(
        F=bvi.Affine(M, c),
        G=bvi.Affine([[0.1]], [1.0]),
        A=[[1.0, 1.0]],
        B=[[-1.0]],
        d=[0.0],
        x_bounds=(0, None),
        z_bounds=(0, None),
    )
    use_only_homotopy(monkeypatch)
    result = bvi.solve(problem)
    assert result.success
    assert result.recovery[-1] == "homotopy"


def test_unsolved_game_names_player_at_last_iterate():
    """After one iteration, the prices and outputs are far worse than the zeros of the start."""
    market = InvestmentMarket.from_seed(0, 10, bvi.AVaR(0.8, 0.9))
    result = market._replace(load=1e-3 * market.load).build_model().solve(max_iter=1)
    assert result.status == "iteration_limit"
    _, _, iterate_description = result.message.partition("At the last iterate")
    assert "plant" in iterate_description
