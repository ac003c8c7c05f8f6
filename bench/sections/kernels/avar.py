"""The AVaR, smoothed and exact, against NumPy."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.optimize import brentq

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    measure_best_time,
    run_in_subprocess,
)
from tests.support.affine_case import Array

LEVEL = 0.9
TAU = 0.01

# The tolerance on the threshold v in the root finder, and on the mean of the resulting density.
ROOT_TOL = 1e-14
DENSITY_TOL = 1e-12


def _compute_smoothed_density(costs: Array, probabilities: Array) -> Array:
    """Return the risk density under the "sqrt" smoothing, by root finding on v."""

    def compute_tail_indicators(v: float) -> Array:
        excess = costs - v
        return 0.5 + 0.5 * excess / np.sqrt(excess * excess + 4 * TAU**2)

    v = brentq(
        lambda v: probabilities @ compute_tail_indicators(v) - (1 - LEVEL),
        costs.min(),
        costs.max(),
        xtol=ROOT_TOL,
    )
    return compute_tail_indicators(v) / (1 - LEVEL)


def _compute_exact_density(costs: Array, probabilities: Array) -> Array:
    """Return the risk density without smoothing, by sorting the costs."""
    order = np.argsort(costs)[::-1]
    sorted_probabilities = probabilities[order]
    remainders: Array = 1 - LEVEL + sorted_probabilities - np.cumsum(sorted_probabilities)
    density = np.empty(len(costs))
    density[order] = np.clip(remainders / sorted_probabilities, 0, 1) / (1 - LEVEL)
    return density


def _evaluate_avar(solver: str, cost_count: int, tau: float) -> Timing:
    """Time one AVaR. `residual` is the distance of the density's mean from 1."""
    rng = np.random.default_rng(0)
    costs, probabilities = rng.lognormal(size=cost_count), rng.dirichlet(np.ones(cost_count))
    if solver == "bvi":
        measure = bvi.AVaR(LEVEL, tau=tau)
        seconds, density = measure_best_time(lambda: measure(costs, probabilities).density)
    else:
        compute_density = _compute_smoothed_density if tau else _compute_exact_density
        seconds, density = measure_best_time(partial(compute_density, costs, probabilities))
    return Timing(solver, seconds, abs(probabilities @ density - 1))


def benchmark_avar() -> Iterator[Measurement]:
    """Yield the speedups on few and on many costs, of unequal probabilities."""
    for kind, tau, reference_name, cost_count, min_speedup in (
        ("smoothed", TAU, "NumPy and brentq", 100, 1),
        ("smoothed", TAU, "NumPy and brentq", 10**6, 5),
        ("exact", 0, "NumPy's argsort", 100, 0.1),
        ("exact", 0, "NumPy's argsort", 10**6, 2),
    ):
        timing, reference = (
            run_in_subprocess(solver, _evaluate_avar, cost_count, tau)
            for solver in ("bvi", reference_name)
        )
        workload = f"{kind} AVaR of {cost_count:,} costs"
        yield compute_speedup(workload, timing, [reference], min_speedup, DENSITY_TOL)
