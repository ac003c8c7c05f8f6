"""Section "peers": bvi against PIQP and Clarabel, on two-stage problems that have a potential."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
lazy from matplotlib.figure import Figure

from bench.measurement import Measurement, Timing, compute_speedup
from bench.reference_solvers import QP_SOLVERS
from bench.solves import time_bvi, time_reference_solver
from tests.support import scalable

CASE_BUILDERS = {
    "market": scalable.build_market_case,
    "dense": scalable.build_dense_case,
    "storage": scalable.build_storage_case,
    "transport": scalable.build_transport_case,
}

# Each problem's name, scenario count and target speedup, which is -inf if there is no target.
WORKLOADS = (
    ("market", 1, 1 / 3),
    ("market", 10, -np.inf),
    ("market", 100, 10),
    ("market", 1000, 30),
    ("market", 4000, 60),
    ("dense", 4000, 16),
    ("storage", 1000, 4),
    ("transport", 4000, 5),
)

# The workload on which `method="benders"` is also compared.
BENDERS_WORKLOAD = "market(4000)"


def benchmark_against_qp_solvers(output_directory: Path) -> Iterator[Measurement]:
    """Yield the speedups, and plot the market's solve time against its size in sizes.png."""
    market_timings = {}
    for name, scenario_count, min_speedup in WORKLOADS:
        workload = f"{name}({scenario_count})"
        build_case = partial(CASE_BUILDERS[name], scenario_count)
        references = [time_reference_solver(solver, build_case) for solver in QP_SOLVERS]
        parallel = time_bvi("bvi", build_case)
        serial = time_bvi("bvi, one thread", build_case, threads=1)
        yield compute_speedup(workload, parallel, references, min_speedup)
        yield compute_speedup(f"{workload}, one thread", serial, references)
        if name == "market":
            market_timings[scenario_count] = [parallel, serial, *references]
        if workload == BENDERS_WORKLOAD:
            benders = time_bvi("bvi", build_case, method="benders")
            yield compute_speedup(f"{workload}, benders", benders, references, min_speedup=3)
    _plot_time_by_size(market_timings, output_directory / "sizes.png")


def _plot_time_by_size(timings_by_size: dict[int, list[Timing]], path: Path) -> None:
    figure = Figure((6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="hours in the market", ylabel="seconds, including set-up")
    for timings in zip(*timings_by_size.values(), strict=True):
        solver, seconds = timings[0].solver, [timing.seconds for timing in timings]
        line_style = ".--" if solver in QP_SOLVERS else "o-"
        axes.loglog(list(timings_by_size), seconds, line_style, label=solver)
    axes.legend()
    figure.savefig(path)
