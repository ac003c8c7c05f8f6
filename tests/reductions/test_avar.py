"""The reformulation of AVaR, on risk-averse models with linear costs and no start."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import bvi
from tests.support.investment import InvestmentMarket
from tests.support.models import build_storage_planning_model


@pytest.mark.parametrize("tau", [None, 0])
@pytest.mark.parametrize(("level", "weight"), [(0.5, 0.5), (0.9, 0.3), (0.8, 0.9), (0.7, 1)])
@pytest.mark.parametrize("scenario_count", [7, 120])
def test_exact_avar_gives_equilibrium_of_investment_market(scenario_count, level, weight, tau):
    risk = bvi.AVaR(level, weight, tau)
    market = InvestmentMarket.from_seed(scenario_count, scenario_count, risk)
    result = market.build_model().solve()
    assert result.success
    assert market.compute_equilibrium_error(result) < 1e-6


def test_exact_avar_bounds_forward_position():
    """At a fair price, a forward sale of 3 removes all risk, and a larger one adds risk."""
    model, spot_prices = bvi.Model(), np.linspace(20, 60, 9)
    price, owner = model.parameter("spot", spot_prices), model.player("owner", bvi.AVaR(0.75, 0.5))
    sold = owner.variable("sold", stage=1)
    owner.maximize(first=spot_prices.mean() * sold, second=price * (3 - sold))
    assert model.solve()["sold"] == pytest.approx(3, abs=1e-5)


@pytest.mark.parametrize("method", ["newton", "benders"])
@pytest.mark.parametrize(("level", "weight"), [(0.9, 1.0), (0.5, 0.3)])
def test_exact_avar_matches_rockafellar_uryasev_program(level, weight, method):
    W = 60
    losses = np.random.default_rng(1).normal([-3, -1, 0], [9, 4, 3], (W, 3))
    model = bvi.Model()
    loss = model.parameter("loss", losses)
    investor = model.player("investor", risk=bvi.AVaR(level, weight, tau=0))
    portfolio = investor.variable("portfolio", 3, stage=1, lower=0)
    investor.constraint("budget", ca.sum1(portfolio) == 1)
    investor.minimize(second=ca.dot(loss, portfolio))
    # The program's variables are the portfolio, the threshold v, and each scenario's excess.
    expected = linprog(
        np.r_[(1 - weight) * losses.mean(0), weight, np.full(W, weight / W / (1 - level))],
        A_ub=np.hstack([losses, -np.ones((W, 1)), -np.eye(W)]),
        b_ub=np.zeros(W),
        A_eq=[np.r_[np.ones(3), np.zeros(W + 1)]],
        b_eq=[1],
        bounds=[(0, None)] * 3 + [(None, None)] + [(0, None)] * W,
    )
    result = model.solve(method)
    assert result.success
    np.testing.assert_allclose(result["portfolio"], expected.x[:3], atol=1e-5)
    assert result.players[0].risk == pytest.approx(expected.fun, abs=1e-5)
    assert result.players[0].smoothing_error == 0


@pytest.mark.parametrize("smoothing", ["sqrt", "softplus", "quadratic"])
def test_avar_reduces_worst_cost_of_storage_planner(smoothing):
    def compute_worst_cost(risk):
        result = build_storage_planning_model(risk=risk).solve()
        assert result.success
        return result.players[0].costs.max()

    risk = bvi.AVaR(0.7, 0.7, smoothing=smoothing)
    assert compute_worst_cost(risk) < 0.8 * compute_worst_cost(None)


@pytest.mark.parametrize("weight", [0.3, 0.8, 1])
@pytest.mark.parametrize("seed", range(5))
def test_exact_avar_solves_model_without_bounds(seed, weight):
    """The capacity equals the risk-adjusted mean price, which overweights the two lowest."""
    prices = np.sort(np.random.default_rng(seed).uniform(5, 30, 4))
    model = bvi.Model()
    price, firm = model.parameter("price", prices), model.player("firm", bvi.AVaR(0.5, weight))
    capacity = firm.variable("capacity", stage=1)
    firm.maximize(second=price * capacity - capacity**2 / 2)
    result = model.solve()
    assert result.success
    expected = (1 - weight) * prices.mean() + weight * prices[:2].mean()
    assert result["capacity"] == pytest.approx(expected, abs=1e-5)
