"""Section "dantzig-wolfe": decomposition against the direct solve, on markets and roads."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    compute_time_ratio,
    measure_best_time,
    report_peak_memory,
    run_in_subprocess,
)
from bench.solves import build_timing
from bvi.examples import Traffic, read_tntp
from tests.support.block_problems import build_two_stage_cournot_problem
from tests.support.cournot import build_cournot_problem
from tests.support.road_grid import build_road_grid


def _solve_cournot(method: str, plant_count: int) -> Timing:
    """Time `method`. Only "newton" receives the Jacobian."""
    problem, compute_residual = build_cournot_problem(plant_count, with_jacobian=method == "newton")
    seconds, result = measure_best_time(lambda: bvi.solve(problem, method))
    return build_timing(method, seconds, compute_residual(result), result)


def _solve_traffic(method: str, traffic: Traffic) -> Timing:
    """Time `method`. The residual is the mean time that a trip would save on its fastest route."""
    is_decomposed = method == "dantzig-wolfe"
    options = bvi.DantzigWolfeOptions(oracle=traffic.shortest_paths) if is_decomposed else None
    seconds, result = measure_best_time(lambda: bvi.solve(traffic.problem, method, options=options))
    flows = traffic.flows(result)
    times, origins = traffic.times(flows), np.flatnonzero(traffic.trips.sum(axis=1))
    fastest_flows = sum(traffic.shortest_paths(origin, times) for origin in origins)
    excess_time = abs(times @ (flows - fastest_flows)) / traffic.trips.sum()
    return build_timing(method, seconds, excess_time, result)


def _solve_by_benders(subsolver: str) -> Timing:
    """Time Benders without the polish, with `subsolver` for the scenarios."""
    problem = build_two_stage_cournot_problem(scenario_count=20, firm_count=5, seed=0)
    blocks = np.arange(5) if subsolver == "dantzig-wolfe" else None
    options = bvi.BendersOptions(subsolver=subsolver, blocks=blocks, polish=False)
    seconds, result = measure_best_time(lambda: bvi.solve(problem, options=options))
    return build_timing(subsolver, seconds, result.residual, result)


def _compare_on_roads(name: str, traffic: Traffic) -> Measurement:
    decomposed, direct = (
        run_in_subprocess(method, _solve_traffic, traffic) for method in ("dantzig-wolfe", "newton")
    )
    return compute_time_ratio(name, decomposed, direct, max_ratio=20)


def benchmark_dantzig_wolfe(data_directory: Path) -> Iterator[Measurement]:
    """Yield the times against "newton", and the memory on problems that are too large for it."""
    for plant_count in (100, 500, 2000):
        decomposed = run_in_subprocess("dantzig-wolfe", _solve_cournot, plant_count)
        direct = run_in_subprocess("newton", _solve_cournot, plant_count)
        yield compute_speedup(f"Cournot, {plant_count} plants", decomposed, [direct])
    largest = run_in_subprocess("dantzig-wolfe", _solve_cournot, 10_000)
    yield report_peak_memory("Cournot, 10000 plants", largest, max_gigabytes=0.5)

    nested = run_in_subprocess("dantzig-wolfe", _solve_by_benders)
    direct = run_in_subprocess("newton", _solve_by_benders)
    seconds = nested.seconds if nested.is_accurate() else np.nan
    yield Measurement("inside Benders", "seconds", seconds, [nested, direct], max_value=1)

    for width in (4, 8):
        yield _compare_on_roads(f"{width} by {width} grid", build_road_grid(width, seed=0))
    for name in ("SiouxFalls", "Anaheim", "Barcelona"):
        prefix = data_directory / "tntp" / name / name
        if not prefix.parent.exists():
            continue
        traffic = read_tntp(f"{prefix}_net.tntp", f"{prefix}_trips.tntp")
        if name == "Barcelona":
            timing = run_in_subprocess("dantzig-wolfe", _solve_traffic, traffic)
            yield report_peak_memory(name, timing, max_gigabytes=3)
        else:
            yield _compare_on_roads(name, traffic)
