"""Sections "members" and "benders": the variants of Benders decomposition, without polish."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
lazy from matplotlib.figure import Figure

import bvi
from bench.measurement import Measurement, Timing, compute_time_ratio
from bench.solves import MARKET_ASYMMETRY, time_bvi, time_risk_averse_market
from tests.support import scalable

# The `tol` and `max_iter` at which the variants are compared.
VARIANT_TOL = 1e-4
VARIANT_MAX_ITER = 300

SUBPROBLEM_TYPES = ("exact", "linearized", "jacobi", "qp")
COLUMN_TYPES = ("feasible", "resolvent")

# The problem whose gaps are plotted.
PLOTTED_WORKLOAD = "market(200)"


def benchmark_benders_variants(output_directory: Path) -> Iterator[Measurement]:
    """Yield each variant's iterations to `VARIANT_TOL`, and plot its gaps in gaps.png."""
    cases = {
        PLOTTED_WORKLOAD: scalable.build_market_case(200, MARKET_ASYMMETRY),
        "storage(20)": scalable.build_storage_case(20),
        "transport(200)": scalable.build_transport_case(200),
    }
    gap_histories = {}
    for subproblem, columns, name in product(SUBPROBLEM_TYPES, COLUMN_TYPES, cases):
        options = bvi.BendersOptions(polish=False, subproblem=subproblem, columns=columns)
        problem = cases[name].build_problem()
        result = bvi.solve(problem, "benders", VARIANT_TOL, VARIANT_MAX_ITER, options=options)
        timing = Timing("bvi", result.seconds, cases[name].compute_residual(result))
        iteration_count = result.iterations if timing.residual <= VARIANT_TOL else np.inf
        workload = f"{subproblem}, {columns}, {name}"
        yield Measurement(
            workload, "iterations", iteration_count, [timing], max_value=VARIANT_MAX_ITER
        )
        if name == PLOTTED_WORKLOAD and result.history[-1].gap is not None:
            gaps = [abs(record.gap or np.nan) for record in result.history]
            gap_histories[subproblem, columns] = gaps
    _plot_gaps(gap_histories, output_directory / "gaps.png")


def _plot_gaps(gap_histories: dict[tuple[str, str], list[float]], path: Path) -> None:
    """Plot the gaps of each (subproblem, columns) variant, with one panel per column type."""
    figure = Figure((9, 3.4), layout="constrained")
    panels = dict(zip(COLUMN_TYPES, figure.subplots(1, 2, sharey=True), strict=True))
    for (subproblem, columns), gaps in gap_histories.items():
        line_style = ":" if subproblem == "linearized" else "-"
        panels[columns].semilogy(range(1, len(gaps) + 1), gaps, line_style, label=subproblem)
        panels[columns].set(title=f"{columns} columns", xlabel="iteration")
    panels["feasible"].set_ylabel("absolute value of the gap (52)")
    panels["feasible"].legend()
    figure.savefig(path)


def benchmark_benders() -> Iterator[Measurement]:
    """Yield the time of Benders without polish over that of "newton", then the polish's length."""
    no_polish = bvi.BendersOptions(polish=False)
    qp_subproblem = bvi.BendersOptions(polish=False, subproblem="qp")
    build_market = partial(scalable.build_market_case, asymmetry=MARKET_ASYMMETRY)
    for workload, build_case, options, max_ratio in (
        ("market(4000)", partial(build_market, 4000), no_polish, 5),
        ("market(4000), QP subproblem", partial(build_market, 4000), qp_subproblem, 25),
        ("dense(4000)", partial(scalable.build_dense_case, 4000), no_polish, 6),
        ("storage(365)", partial(scalable.build_storage_case, 365), no_polish, 10),
        ("transport(5000)", partial(scalable.build_transport_case, 5000), no_polish, 2),
    ):
        benders = time_bvi("benders", build_case, options=options)
        yield compute_time_ratio(workload, benders, time_bvi("newton", build_case), max_ratio)

    benders = time_risk_averse_market("benders", 200, no_polish)
    direct = time_risk_averse_market("newton", 200)
    yield compute_time_ratio("risk-averse market(200)", benders, direct, max_ratio=40)

    polished = time_bvi("benders", partial(build_market, 8784), method="benders")
    step_count = polished.details.get("polish iterations", 0) if polished.is_accurate() else np.nan
    yield Measurement(
        "market(8784), default options", "polish iterations", step_count, [polished], max_value=5
    )
