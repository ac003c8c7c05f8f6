"""Section "roofline": one thread of the block-arrow solver against the machine's limits.

The limits are measured by roofline.cpp, so the section requires a C++ compiler.
"""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from unittest import mock

import numpy as np

from bench.measurement import Measurement, Timing, run_in_subprocess
from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from bvi._ipm.block_mcp import BlockMCP
from bvi._native import find_available_builds
from tests.support.scalable import build_dense_case, build_market_case

PROJECT_DIRECTORY = Path(__file__).resolve().parents[2]
COMPILER_FLAGS = ("-std=c++20", "-O3", "-ffp-contract=fast", f"-I{PROJECT_DIRECTORY / 'cpp'}")
SIMD_FLAGS = {"baseline": (), "avx2": ("-mavx2", "-mfma"), "avx512": ("-mavx512f", "-mfma")}

CASE_BUILDERS = {"market": build_market_case, "dense": build_dense_case}
SCENARIO_COUNT = 4000
ITERATION_COUNT = 8

# The work that an iteration cannot avoid, apart from one factorization with its border. Centrality
# correctors and iterative refinement add to it.
SOLVES_PER_ITERATION = 5
PRODUCTS_PER_ITERATION = 6
VECTOR_FLOPS_PER_VARIABLE = 40

# Each pass over the blocks transfers the factors, the scenario data and about this many vectors.
PASSES_PER_ITERATION = 3
VECTORS_PER_PASS = 5
BYTES_PER_DOUBLE = 8


def _measure_machine_limits(build: str) -> tuple[float, float]:
    """Return one core's memory bandwidth in bytes per second, and its peak flops per second."""
    with tempfile.TemporaryDirectory() as directory:
        source, executable = PROJECT_DIRECTORY / "bench" / "roofline.cpp", Path(directory, "limits")
        flags = [*COMPILER_FLAGS, *SIMD_FLAGS[build]]
        subprocess.run(["c++", *flags, source, "-o", executable], check=True)
        bandwidth, peak_flops, _ = map(float, subprocess.check_output(executable).split())
    return bandwidth, peak_flops


def _estimate_block_work(system: BlockMCP, solver: BlockArrowSolver) -> tuple[float, float]:
    """Return the flops and the bytes of memory traffic of one iteration on one block."""
    stats, block_size = solver.get_factorization_stats(), system.block_size
    [group] = stats.block_groups
    triangle_count = 1 if stats.is_symmetric else 2
    # A skew term also applies its transpose.
    entry_count = sum(len(term.matrix.rows) * (2 if term.is_skew else 1) for term in system.terms)
    multiply_add_count = (
        SOLVES_PER_ITERATION * (2 * group.factor_entry_count + block_size)
        + PRODUCTS_PER_ITERATION * entry_count
    )
    flops = (
        triangle_count * (group.factor_flops + group.border_flops)
        + 2 * multiply_add_count
        + VECTOR_FLOPS_PER_VARIABLE * block_size
    )

    # Only the coefficients that differ between scenarios are stored for each block.
    coefficients = [*(term.matrix.values for term in system.terms), *system.offsets]
    varying_count = sum((values != values[0]).any(axis=0).sum() for values in coefficients)
    factor_entry_count = triangle_count * group.factor_entry_count + block_size
    doubles_per_pass = factor_entry_count + varying_count + VECTORS_PER_PASS * block_size
    return float(flops), float(BYTES_PER_DOUBLE * PASSES_PER_ITERATION * doubles_per_pass)


def _time_iteration(build: str, case_name: str) -> Timing:
    """Return the mean time of an interior-point iteration, with its flops and bytes as details."""
    system = CASE_BUILDERS[case_name](SCENARIO_COUNT).build_problem().form.build_system()
    solver = BlockArrowSolver(system, SolverResources(thread_count=1))
    solver.start_cold()
    step, start_time = 0.0, perf_counter()
    for _ in range(ITERATION_COUNT):
        solver.evaluate_iterate(step)
        step = solver.compute_direction(min_barrier_parameter=0.0, use_mean_step=True).step
    seconds = (perf_counter() - start_time) / ITERATION_COUNT
    flops, byte_count = _estimate_block_work(system, solver)
    details = {"flops": SCENARIO_COUNT * flops, "bytes": SCENARIO_COUNT * byte_count}
    return Timing(build, seconds, residual=0.0, details=details)


def benchmark_roofline() -> Iterator[Measurement]:
    """Yield, for each SIMD build, the time that the tighter limit allows over the time taken."""
    for build in find_available_builds():
        bandwidth, peak_flops = _measure_machine_limits(build)
        for case_name in CASE_BUILDERS:
            with mock.patch.dict(os.environ, BVI_SIMD=build):
                timing = run_in_subprocess(build, _time_iteration, case_name)
            min_seconds = max(
                timing.details.get("bytes", np.nan) / bandwidth,
                timing.details.get("flops", np.nan) / peak_flops,
            )
            timing.details |= {"bandwidth": bandwidth, "peak flops": peak_flops}
            workload = f"{case_name}({SCENARIO_COUNT}), {build}"
            fraction = min_seconds / timing.seconds
            yield Measurement(workload, "fraction of the limit", fraction, [timing])
