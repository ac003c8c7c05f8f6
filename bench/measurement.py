"""Time a solver in a separate process, and compare the timings against a target."""

import multiprocessing
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from multiprocessing.connection import Connection
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import bvi

# The time, in seconds, that one solver may spend on one problem, including all repetitions.
TIMEOUT = float(os.environ.get("BENCH_SECONDS", 600))

# A time is the best of at most this many repetitions.
MAX_REPEAT_COUNT = 5

# No further repetition starts once this many seconds have been spent.
REPEAT_TIME_BUDGET = 4.0

# The default `tol` of `bvi.solve`.
DEFAULT_TOL = 1e-6

# A result of bvi counts if its independently computed residual is within this multiple of `tol`.
# The margin allows for round-off.
TOL_MARGIN = 1.1

# A reference solver counts up to this residual. The limit is loose, because each runs with its
# default tolerances, which are relative.
MAX_REFERENCE_RESIDUAL = 1.0

# The packages of the reference solvers. If one is missing, its solver is reported as not run.
REFERENCE_PACKAGES = ("clarabel", "highspy", "osqp", "piqp", "pyscipopt")


class SolverUnavailableError(Exception):
    """The requested solver is not installed, or another solver ran in its place."""


class RunStatus(StrEnum):
    """How a timed run ended."""

    COMPLETED = "completed"
    TIMED_OUT = "timed out"
    CRASHED = "crashed"
    NOT_RUN = "not run"


@dataclass
class Timing:
    """One solver's run on one problem. `seconds` and `residual` are infinite unless it completed.

    `details` contains further values to report, by label.
    """

    solver: str
    seconds: float = np.inf
    residual: float = np.inf
    peak_gigabytes: float = np.nan
    details: dict[str, Any] = field(default_factory=dict)
    status: RunStatus = RunStatus.COMPLETED

    def is_accurate(self, tol: float = DEFAULT_TOL) -> bool:
        return self.residual <= TOL_MARGIN * tol


@dataclass
class Measurement:
    """The `value` of a `metric` on a `workload`, and the range in which it meets its target.

    `value` is NaN if a result was inaccurate or missing, and then misses the target.
    """

    workload: str
    metric: str
    value: float
    timings: list[Timing]
    min_value: float = -np.inf
    max_value: float = np.inf

    @property
    def meets_target(self) -> bool:
        return bool(self.min_value <= self.value <= self.max_value)


def read_peak_gigabytes() -> float:
    """Return the peak resident memory on Linux, and NaN elsewhere.

    Unlike `ru_maxrss`, VmHWM is not inherited from the parent process.
    """
    path = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s*(\d+)", path.read_text()) if path.exists() else None
    return int(match[1]) * 1024 / 1e9 if match else np.nan


def resolve_lazy_imports() -> None:
    """Load the public names of bvi, so that a timing does not include their import."""
    for name in bvi.__all__:
        getattr(bvi, name)


def measure_best_time[T](
    function: Callable[[], T], max_repeat_count: int = MAX_REPEAT_COUNT
) -> tuple[float, T]:
    """Return the shortest time of repeated calls to `function`, and the last call's result."""
    times: list[float] = []
    while len(times) < max_repeat_count and sum(times) < REPEAT_TIME_BUDGET:
        start_time = perf_counter()
        result = function()
        times.append(perf_counter() - start_time)
    return min(times), result


def _run_worker(
    connection: Connection, solver: str, function: Callable[..., Timing], arguments: tuple[Any, ...]
) -> None:
    """Send the timing of `function(solver, *arguments)` to the parent process."""
    resolve_lazy_imports()
    try:
        timing = function(solver, *arguments)
        timing.peak_gigabytes = read_peak_gigabytes()
    except SolverUnavailableError as error:
        timing = Timing(solver, status=RunStatus.NOT_RUN, details={"reason": str(error)})
    except ModuleNotFoundError as error:
        if error.name not in REFERENCE_PACKAGES:
            raise
        reason = f"the package {error.name} is not installed"
        timing = Timing(solver, status=RunStatus.NOT_RUN, details={"reason": reason})
    connection.send(timing)


def run_in_subprocess(solver: str, function: Callable[..., Timing], *arguments: Any) -> Timing:
    """Call `function(solver, *arguments)` in a new process, for at most `TIMEOUT` seconds.

    The new process isolates the solver's peak memory, its threads and any crash.
    """
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run_worker, args=(sender, solver, function, arguments))
    process.start()
    sender.close()
    try:
        if receiver.poll(TIMEOUT):
            return receiver.recv()
        return Timing(solver, status=RunStatus.TIMED_OUT)
    except EOFError:
        return Timing(solver, status=RunStatus.CRASHED)
    finally:
        process.kill()
        process.join()


def compute_speedup(
    workload: str,
    timing: Timing,
    references: Sequence[Timing],
    min_speedup: float = -np.inf,
    tol: float = DEFAULT_TOL,
    reference_tol: float = MAX_REFERENCE_RESIDUAL,
) -> Measurement:
    """Compare `timing` with the fastest of `references` whose residual is within `reference_tol`.

    If there is none, but one timed out, the result is a lower bound that is based on `TIMEOUT`.
    """
    metric = "times faster"
    reference_times = [run.seconds for run in references if run.residual <= reference_tol]
    if not reference_times and any(run.status is RunStatus.TIMED_OUT for run in references):
        metric, reference_times = "times faster, or more", [TIMEOUT]
    best_time = min(reference_times, default=np.nan)
    speedup = best_time / timing.seconds if timing.is_accurate(tol) else np.nan
    return Measurement(workload, metric, speedup, [timing, *references], min_value=min_speedup)


def compute_time_ratio(
    workload: str, numerator: Timing, denominator: Timing, max_ratio: float
) -> Measurement:
    """Return the ratio of two timings of bvi, both of which must be accurate."""
    is_accurate = numerator.is_accurate() and denominator.is_accurate()
    ratio = numerator.seconds / denominator.seconds if is_accurate else np.nan
    return Measurement(workload, "time ratio", ratio, [numerator, denominator], max_value=max_ratio)


def report_peak_memory(workload: str, timing: Timing, max_gigabytes: float) -> Measurement:
    """Return the peak memory of an accurate run, which includes its data and its residual check."""
    gigabytes = timing.peak_gigabytes if timing.is_accurate() else np.nan
    return Measurement(workload, "GB", gigabytes, [timing], max_value=max_gigabytes)
