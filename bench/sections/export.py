"""Section "export": the growth with size of building a `Model`, and of exporting its result."""

from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import bvi
from bench.measurement import Measurement, Timing, measure_best_time, run_in_subprocess
from tests.support.market_model import build_market_model
from tests.support.scalable import build_market_case

HOUR_COUNTS = (4000, 16_000)
OPERATION_NAMES = ("Model building", "to_xarray", "to_dataframe", "save", "load")
# Linear growth has the exponent 1. The margin allows for arrays that outgrow the cache.
MAX_GROWTH_EXPONENT = 1.3


def _time_operations(solver: str, hour_count: int) -> Timing:
    """Solve the market as a `Model`, and return the time of each operation in `details`."""
    case = build_market_case(hour_count)
    result = build_market_model(case).solve()
    with TemporaryDirectory() as directory:
        path = Path(directory) / "result.bvi"
        operations: tuple[Callable[[], object], ...] = (
            lambda: build_market_model(case).prepare_problem(None),
            result.to_xarray,
            result.to_dataframe,
            lambda: bvi.save(path, result),
            lambda: bvi.load(path),
        )
        times = [measure_best_time(operation)[0] for operation in operations]
    details = dict(zip(OPERATION_NAMES, times, strict=True))
    return Timing(solver, result.seconds, result.residual, details=details)


def benchmark_export() -> Iterator[Measurement]:
    """Yield for each operation the exponent p for which its time grows as size ** p."""
    runs = [run_in_subprocess(f"{count:,} hours", _time_operations, count) for count in HOUR_COUNTS]
    small_count, large_count = HOUR_COUNTS
    for name in OPERATION_NAMES:
        timings = [Timing(run.solver, run.details.get(name, np.nan), run.residual) for run in runs]
        small, large = timings
        exponent = np.log(large.seconds / small.seconds) / np.log(large_count / small_count)
        yield Measurement(name, "growth exponent", exponent, timings, max_value=MAX_GROWTH_EXPONENT)
