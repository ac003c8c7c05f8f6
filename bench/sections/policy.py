"""Section "policy": the cost of `Model.optimize` and `Model.sensitivity`, in cold solves."""

from collections.abc import Iterator

from bench.measurement import (
    Measurement,
    Timing,
    compute_time_ratio,
    measure_best_time,
    run_in_subprocess,
)
from tests.support.regulation import build_regulated_market_model


def _run_study(method: str, scenario_count: int) -> Timing:
    """Time the `method` "solve", "optimize" or "sensitivity" of a compiled model."""
    model = build_regulated_market_model(scenario_count)
    result = model.solve()
    if method == "sensitivity":
        seconds, _ = measure_best_time(lambda: model.sensitivity(result, "fixed cost"))
    elif method == "optimize":
        seconds, result = measure_best_time(
            lambda: model.optimize(maximize="welfare", decisions={"tax": (0, 100)}, starts=1)
        )
    else:
        seconds, result = measure_best_time(lambda: model.solve(start=None))
    return Timing(method, seconds, result.residual if result.success else float("inf"))


def benchmark_policy_studies() -> Iterator[Measurement]:
    """Yield the time of an optimal tax, and of four sensitivities, over that of a cold solve."""
    for scenario_count in (3200, 32_000):
        solve = run_in_subprocess("solve", _run_study, scenario_count)
        for method, max_ratio in (("optimize", 30), ("sensitivity", 4)):
            timing = run_in_subprocess(method, _run_study, scenario_count)
            name = f"{method}, {scenario_count} scenarios"
            yield compute_time_ratio(name, timing, solve, max_ratio=max_ratio)
