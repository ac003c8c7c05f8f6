"""Sections "energy", "planning" and "nonlinear": public models, not distributed with bvi.

A section yields nothing if its files are missing from the data directory.
"""

import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean, geometric_mean

import numpy as np
import scipy.sparse as sp

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    measure_best_time,
    run_in_subprocess,
)
from bench.reference_solvers import LP_SOLVERS, MAX_OBJECTIVE_ERROR, REFERENCE_SOLVERS
from tests.support.affine_case import AffineCase, build_shared_stack
from tests.support.extensive_form import ExtensiveForm

# In a library file with one of these suffixes, the start is far from the solution, or is omitted.
POOR_START_SUFFIXES = ("-far", "-none")
# Entries of 1e5 leave no digits for an absolute residual, so the gap verifies a large model.
MAX_PLANNING_GAP = 1e-7


def _load_energy_model(path: Path) -> tuple[AffineCase, float]:
    """Return the program in the .npz file `path`, and its optimal value without the offset.

    The file defines: minimize c'y + y'Q y / 2 + offset, subject to bounds on y and on A y.
    """
    with np.load(path) as archive:
        data = dict(archive)
    c, row_lower, row_upper = data["c"], data["row_lower"], data["row_upper"]

    def load_matrix(name: str, row_count: int) -> sp.csr_array:
        """Return the CSR matrix `name`, or zeros if the file does not contain it."""
        shape = (row_count, len(c))
        if f"{name}_data" not in data:
            return sp.csr_array(shape)
        arrays = tuple(data[f"{name}_{suffix}"] for suffix in ("data", "indices", "indptr"))
        return sp.csr_array(arrays, shape)

    # An equation appears once, among the rows that have an upper limit.
    A = load_matrix("A", len(row_lower))
    has_upper, has_lower = row_upper < np.inf, (row_lower > -np.inf) & (row_lower < row_upper)
    d, empty = np.r_[row_upper[has_upper], -row_lower[has_lower]], np.zeros(0)
    case = AffineCase(
        M=build_shared_stack(load_matrix("Q", len(c))),
        c=c[None],
        H=np.zeros((0, 0)),
        g=empty,
        A=build_shared_stack(sp.vstack([A[has_upper], -A[has_lower]])),
        B=np.zeros((len(d), 0)),
        d=d[None],
        equality=np.r_[(row_lower == row_upper)[has_upper], np.zeros(has_lower.sum(), bool)],
        x_lower=data["lower"],
        x_upper=data["upper"],
        z_lower=empty,
        z_upper=empty,
        probabilities=np.ones(1),
    )
    return case, float(data["optimum"] - data["offset"])


def _solve_energy_model(solver: str, path: Path) -> Timing:
    """Return a timing whose `residual` is the relative error of the objective."""
    case, optimum = _load_energy_model(path)
    form = ExtensiveForm.from_case(case)
    if solver == "bvi":
        seconds, result = measure_best_time(lambda: bvi.solve(case.build_problem()))
        y = result.x[0] if result.success else np.full_like(form.q, np.nan)
        details = {"iterations": result.iterations}
    else:
        reference = REFERENCE_SOLVERS[solver](form)
        seconds, y, details = reference.total_time, reference.variables, reference.details
    objective = form.q @ y + y @ (form.P @ y) / 2
    return Timing(solver, seconds, abs(objective / optimum - 1), details=details)


def _solve_planning_model(solver: str, path: Path) -> Timing:
    """Return a timing whose `residual` is the relative duality gap, or infinity if unsolved."""
    case, _ = _load_energy_model(path)
    seconds, result = measure_best_time(lambda: bvi.solve(case.build_problem()), 1)
    gap = result.gap if result.success else np.inf
    return Timing(solver, seconds, gap, details={"iterations": result.iterations})


def benchmark_large_planning_models(data_directory: Path) -> Iterator[Measurement]:
    """Yield the time of one solve of each model. Other solvers need many minutes for most."""
    for path in sorted(data_directory.glob("planning/*.npz")):
        timing = run_in_subprocess("bvi", _solve_planning_model, path)
        seconds = timing.seconds if timing.is_accurate(MAX_PLANNING_GAP) else np.nan
        yield Measurement(path.stem, "seconds", seconds, [timing])


def benchmark_energy_models(data_directory: Path) -> Iterator[Measurement]:
    """Yield the speedup on each planning model, then the geometric mean of the speedups."""
    speedups = []
    for path in sorted(data_directory.glob("energy/*.npz")):
        with np.load(path) as archive:
            is_linear = "Q_data" not in archive
        solvers = ["PIQP", "Clarabel", *(LP_SOLVERS if is_linear else ())]
        timing = run_in_subprocess("bvi", _solve_energy_model, path)
        references = [run_in_subprocess(solver, _solve_energy_model, path) for solver in solvers]
        measurement = compute_speedup(
            path.stem, timing, references, min_speedup=0.7, reference_tol=MAX_OBJECTIVE_ERROR
        )
        speedups.append(measurement.value)
        yield measurement
    if speedups:
        mean_speedup = geometric_mean(speedups)
        yield Measurement(
            "all planning models", "times faster, geometric mean", mean_speedup, [], min_value=2.5
        )


def benchmark_nonlinear_library(data_directory: Path) -> Iterator[Measurement]:
    """Yield the mean iterations on the MCPLIB and MPSGE files, from good and from poor starts."""
    archive_path = data_directory / "mcp" / "models.zip"
    if not archive_path.exists():
        return
    with tempfile.TemporaryDirectory() as directory, zipfile.ZipFile(archive_path) as archive:
        archive.extractall(directory)
        results = {path.stem: bvi.solve(bvi.read_nl(path)) for path in Path(directory).glob("*.nl")}
    for workload, has_poor_start, max_iterations in (
        ("the library, from the original starts", False, 8),
        ("the library, from far or no starts", True, 20),
    ):
        group = [
            result
            for name, result in results.items()
            if name.endswith(POOR_START_SUFFIXES) == has_poor_start
        ]
        solved_count = sum(result.success for result in group)
        timing = Timing(
            "bvi",
            seconds=sum(result.seconds for result in group),
            residual=max(result.residual for result in group),
            details={"solved": f"{solved_count} of {len(group)}"},
        )
        is_all_solved = solved_count == len(group)
        mean_iterations = fmean(result.iterations for result in group) if is_all_solved else np.nan
        yield Measurement(
            workload, "iterations", mean_iterations, [timing], max_value=max_iterations
        )
