"""Section "risk": risk-averse solves against the same markets without risk, and their success."""

from collections.abc import Iterator

import numpy as np

import bvi
from bench.measurement import (
    DEFAULT_TOL,
    Measurement,
    Timing,
    compute_time_ratio,
    measure_best_time,
    run_in_subprocess,
)
from bench.solves import build_timing
from tests.support.investment import InvestmentMarket, draw_investment_market

# The number of random markets from which the success rate is estimated.
DRAW_COUNT = 100
# Each has at most this many scenarios. Few scenarios make the densities change abruptly.
MAX_DRAWN_SCENARIO_COUNT = 60


def _solve_investment_market(name: str, scenario_count: int, risk: bvi.AVaR | None) -> Timing:
    market = InvestmentMarket.from_seed(0, scenario_count, risk)
    model = market.build_model()
    seconds, result = measure_best_time(lambda: bvi.solve(model))
    return build_timing(name, seconds, market.compute_equilibrium_error(result), result)


def _compute_iteration_ratio(market: InvestmentMarket) -> float:
    """Return the iteration count over the risk-neutral one, or infinity without an equilibrium."""
    result = market.build_model().solve()
    if not (result.success and market.compute_equilibrium_error(result) <= DEFAULT_TOL):
        return np.inf
    return result.iterations / market._replace(risk=None).build_model().solve().iterations


def benchmark_success_rate() -> Iterator[Measurement]:
    """Yield the fraction of random markets that solve, and their median iteration ratio."""
    ratios = [
        _compute_iteration_ratio(draw_investment_market(seed, MAX_DRAWN_SCENARIO_COUNT))
        for seed in range(DRAW_COUNT)
    ]
    workload = f"{DRAW_COUNT} random markets of price-taking investors"
    success_rate, median_ratio = float(np.isfinite(ratios).mean()), float(np.median(ratios))
    yield Measurement(workload, "success rate", success_rate, [], min_value=0.98)
    yield Measurement(workload, "median iterations over neutral", median_ratio, [], max_value=3)


def benchmark_risk_aversion() -> Iterator[Measurement]:
    """Yield the success rate, and the time ratio for price-taking investors at two sizes."""
    yield from benchmark_success_rate()
    risk = bvi.AVaR(0.8, 0.5)
    for scenario_count in (1500, 15_000):
        averse = run_in_subprocess("averse", _solve_investment_market, scenario_count, risk)
        neutral = run_in_subprocess("neutral", _solve_investment_market, scenario_count, None)
        workload = f"price-taking investors, {scenario_count:,} scenarios"
        yield compute_time_ratio(workload, averse, neutral, max_ratio=6)
