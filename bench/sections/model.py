"""Section "model": the overhead of stating the market as a `bvi.Model` instead of as matrices.

It also compares `Model.sweep` with cold solves.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_time_ratio,
    measure_best_time,
    run_in_subprocess,
)
from bench.solves import MARKET_ASYMMETRY
from tests.support.market_model import build_market_model
from tests.support.models import build_taxed_cournot_model
from tests.support.scalable import build_market_case


def _solve_market(formulation: str, hour_count: int) -> Timing:
    """Time the build and the solve separately. `formulation` is "model" or "matrices"."""
    case = build_market_case(hour_count, MARKET_ASYMMETRY)

    def build_problem() -> bvi.Problem:
        if formulation == "model":
            return build_market_model(case).prepare_problem(None)
        return case.build_problem()

    build_time, problem = measure_best_time(build_problem, max_repeat_count=1)
    seconds, result = measure_best_time(lambda: bvi.solve(problem))
    return Timing(formulation, seconds, result.residual, details={"build time": build_time})


def _solve_tax_grid(method: str, is_linear: bool) -> Timing:
    """Time the solves at 30 taxes. `method` is "sweep" or "cold"."""
    model, taxes = build_taxed_cournot_model(3000, is_linear), np.linspace(0, 5, 30)
    model.sweep({"tax": taxes[:1]})  # This compiles the model, and imports xarray.
    settings: dict[str, Any] = {"start": None} if method == "cold" else {}
    seconds, dataset = measure_best_time(lambda: model.sweep({"tax": taxes}, **settings))
    return Timing(method, seconds, 0.0 if (dataset["status"] == "solved").all() else np.inf)


def benchmark_model_overhead() -> Iterator[Measurement]:
    """Yield a model's solve time over its matrices', build over solve, and sweep over cold."""
    model = run_in_subprocess("model", _solve_market, 4000)
    matrices = run_in_subprocess("matrices", _solve_market, 4000)
    yield compute_time_ratio("market(4000) as a Model", model, matrices, max_ratio=1.2)
    large = run_in_subprocess("model", _solve_market, 100_000)
    ratio = large.details.get("build time", np.nan) / large.seconds
    yield Measurement(
        "market(100000) as a Model", "build time over solve time", ratio, [large], max_value=1
    )
    for demand in ("linear", "isoelastic"):
        sweep, cold = (
            run_in_subprocess(method, _solve_tax_grid, demand == "linear")
            for method in ("sweep", "cold")
        )
        yield compute_time_ratio(f"sweep under {demand} demand", sweep, cold, max_ratio=0.7)
