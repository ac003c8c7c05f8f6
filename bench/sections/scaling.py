"""Section "scaling": the effect of asymmetry, risk, threads, warm starts and size on the market."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_time_ratio,
    measure_best_time,
    report_peak_memory,
    run_in_subprocess,
)
from bench.solves import MARKET_ASYMMETRY, build_timing, time_bvi, time_risk_averse_market
from tests.support.affine_case import AffineCase
from tests.support.scalable import build_market_case

# The range of the random factors on the costs, between the first solve and the warm-started one.
COST_FACTOR_RANGE = (0.99, 1.01)


def _build_perturbed_market_case(hour_count: int) -> AffineCase:
    case = build_market_case(hour_count)
    factors = np.random.default_rng(0).uniform(*COST_FACTOR_RANGE, case.c.shape)
    return replace(case, c=case.c * factors)


def _solve_with_warm_start(name: str, hour_count: int) -> Timing:
    start = bvi.solve(build_market_case(hour_count).build_problem())
    case = _build_perturbed_market_case(hour_count)
    seconds, result = measure_best_time(lambda: bvi.solve(case.build_problem(), start=start))
    return build_timing(name, seconds, case.compute_residual(result), result)


def benchmark_scaling() -> Iterator[Measurement]:
    """Yield time ratios between variants of the market, and the memory of a large one."""
    build_symmetric = partial(build_market_case, 4000)
    build_asymmetric = partial(build_market_case, asymmetry=MARKET_ASYMMETRY)
    symmetric = time_bvi("symmetric, two threads", build_symmetric, threads=2)
    asymmetric = time_bvi("asymmetric", partial(build_asymmetric, 4000), threads=2)
    yield compute_time_ratio("asymmetric market(4000)", asymmetric, symmetric, max_ratio=1.6)

    averse = time_risk_averse_market("averse", 2000)
    neutral = time_bvi("neutral", partial(build_market_case, 2000))
    yield compute_time_ratio("risk-averse market(2000)", averse, neutral, max_ratio=4)

    serial = time_bvi("one thread", build_symmetric, threads=1)
    yield compute_time_ratio("two threads, market(4000)", symmetric, serial, max_ratio=0.6)

    warm = run_in_subprocess("warm", _solve_with_warm_start, 4000)
    cold = time_bvi("cold", partial(_build_perturbed_market_case, 4000))
    yield compute_time_ratio("start= after a 1 % change", warm, cold, max_ratio=0.4)

    for method in ("newton", "benders"):
        small, large = (
            time_bvi(f"{hour_count} hours", partial(build_asymmetric, hour_count), method=method)
            for hour_count in (2000, 20_000)
        )
        yield compute_time_ratio(f"ten times the hours, {method}", large, small, max_ratio=13)

    largest = time_bvi("bvi", partial(build_asymmetric, 100_000))
    yield report_peak_memory("market(100000)", largest, max_gigabytes=5)
