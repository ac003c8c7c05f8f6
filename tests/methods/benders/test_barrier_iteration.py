"""The default variant: subproblems on the central path, and a Newton master."""

from dataclasses import replace

import numpy as np
import pytest

import bvi
from bvi.examples import Market, synthetic_series
from tests.support.investment import InvestmentMarket
from tests.support.known_solution import generate_regular_case
from tests.support.scalable import build_storage_case

NO_POLISH = bvi.BendersOptions(polish=False)


def solve_on_central_path(problem, max_iter=150, **settings):
    result = bvi.solve(problem, options=NO_POLISH, max_iter=max_iter, **settings)
    assert (result.status, result.method, result.recovery) == ("solved", "benders", ())
    assert {(record.phase, record.gap) for record in result.history} == {("benders", None)}
    return result


@pytest.mark.parametrize("tau", [0, None, 50.0])
@pytest.mark.parametrize("seed", range(6))
def test_central_path_solves_risk_averse_price_takers(seed, tau):
    rng = np.random.default_rng(seed)
    risk = bvi.AVaR(rng.choice([0.5, 0.8, 0.9]), rng.uniform(0.2, 0.9), tau)
    market = InvestmentMarket.from_seed(seed, int(rng.integers(5, 60)), risk)
    result = solve_on_central_path(market.build_model())
    assert tau or market.compute_equilibrium_error(result) < 1e-4


@pytest.mark.parametrize("smoothing", ["sqrt", "softplus", "huber", "quadratic"])
@pytest.mark.parametrize("hour_count", [12, 30])
def test_central_path_matches_newton_on_game_with_shared_rows(hour_count, smoothing):
    measures = [bvi.AVaR(0.8, 0.5, 100, smoothing), bvi.Expectation(), bvi.AVaR(0.5, 0.3, 100)]
    problem = Market(synthetic_series(hour_count), 3, measures).problem
    result = solve_on_central_path(problem, max_iter=60)
    np.testing.assert_allclose(result.z, bvi.solve(problem, "newton").z, atol=1e-2)


@pytest.mark.parametrize("seed", range(10))
def test_central_path_solves_skew_symmetric_problem(seed):
    case, _ = generate_regular_case(seed, 8)
    bounds = {
        name: getattr(case, name).clip(-20, 20)
        for name in ("x_lower", "x_upper", "z_lower", "z_upper")
    }
    case = replace(case, M=case.M - case.M.mT, H=np.zeros((3, 3)), **bounds)
    assert case.compute_residual(solve_on_central_path(case.build_problem())) <= 1e-6


def test_central_path_solves_storage_market_in_few_iterations():
    case = build_storage_case(10)
    assert case.compute_residual(solve_on_central_path(case.build_problem(), 40)) <= 1e-6


@pytest.mark.parametrize("price", [3.0, 30.0, 300.0])
def test_central_path_solves_problem_with_steep_nonlinear_operators(price):
    """The capacity z has the marginal cost exp(z), and the output x is worth price / x."""
    F = bvi.ScenarioOperator(lambda x, _: -price / x, size=1)
    G = bvi.Operator(np.exp)
    problem = bvi.TwoStageProblem(F, G, [[1.0]], [[-1.0]], np.zeros((3, 1)), x_bounds=(0, None))
    (z,) = solve_on_central_path(problem).z
    assert z * np.exp(z) == pytest.approx(price, rel=1e-5)


def test_central_path_gives_identical_result_for_any_thread_count():
    problem = Market(synthetic_series(200), 2, [bvi.AVaR(0.8, 0.5, 100)] * 2).problem
    serial, parallel = (solve_on_central_path(problem, threads=count) for count in (1, 2))
    assert serial.x.tobytes() == parallel.x.tobytes()
