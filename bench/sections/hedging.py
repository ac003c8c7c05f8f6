"""Section "hedging": Benders decomposition and "newton" against progressive hedging."""

from collections.abc import Iterator
from functools import partial
from time import perf_counter

import bvi
from bench.measurement import Measurement, Timing, compute_speedup, run_in_subprocess
from bench.progressive_hedging import generate_iterates
from bench.solves import MARKET_ASYMMETRY, CaseBuilder, time_bvi
from tests.support import scalable

# The residual that each method must reach. Progressive hedging converges only linearly.
HEDGING_TOL = 1e-3
MAX_HEDGING_ITERATIONS = 2000

# Each penalty needs the fewest iterations on its problem, among values about a factor of 3 apart.
WORKLOADS: dict[str, tuple[CaseBuilder, float]] = {
    "dense(200)": (partial(scalable.build_dense_case, 200), 10),
    "transport(50)": (partial(scalable.build_transport_case, 50), 1),
    "market(24)": (partial(scalable.build_market_case, 24, MARKET_ASYMMETRY), 0.3),
}


def time_progressive_hedging(name: str, build_case: CaseBuilder, penalty: float) -> Timing:
    """Time the iterations to `HEDGING_TOL`, without the computation of their residuals."""
    case, timing = build_case(), Timing(name, 0.0)
    iterates = generate_iterates(case, penalty)
    for iteration_count in range(1, MAX_HEDGING_ITERATIONS + 1):
        start_time = perf_counter()
        point = next(iterates)
        timing.seconds += perf_counter() - start_time
        timing.residual = case.compute_residual(point)
        timing.details["iterations"] = iteration_count
        if timing.residual <= HEDGING_TOL:
            break
    return timing


def benchmark_progressive_hedging() -> Iterator[Measurement]:
    """Yield the speedup of Benders without polish, and of "newton", on each of `WORKLOADS`."""
    for workload, (build_case, penalty) in WORKLOADS.items():
        hedging = run_in_subprocess("hedging", time_progressive_hedging, build_case, penalty)
        for method, options in (("benders", bvi.BendersOptions(polish=False)), ("newton", None)):
            timing = time_bvi(method, build_case, method=method, tol=HEDGING_TOL, options=options)
            name = f"{workload}, {method}"
            yield compute_speedup(name, timing, [hedging], 1, HEDGING_TOL, HEDGING_TOL)
