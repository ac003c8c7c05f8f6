"""Sections "smps" and "scip": public two-stage linear programs, against HiGHS and SCIP.

The SMPS files are not distributed with bvi. The times of bvi and SCIP include reading them.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
lazy import pyscipopt

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    measure_best_time,
    run_in_subprocess,
)
from bench.reference_solvers import LP_SOLVERS, MAX_OBJECTIVE_ERROR
from tests.support.affine_case import AffineCase, PrimalDualPoint
from tests.support.extensive_form import ExtensiveForm


class SmpsInstance(NamedTuple):
    """The directory of a problem's files, and the stems of its core and stoch files."""

    directory_name: str
    core_stem: str
    stoch_stem: str

    def build_paths(self, smps_directory: Path) -> list[Path]:
        """Return the paths of the core, time and stoch files."""
        names = (f"{self.core_stem}.cor", f"{self.core_stem}.tim", f"{self.stoch_stem}.sto")
        return [smps_directory / self.directory_name / name for name in names]


# Each problem's name, files, known optimal value, and the solvers that "auto" is compared with.
WORKLOADS = (
    ("stormg2-1000", SmpsInstance("stormG2", "stormg2", "stormg2-1000"), 15802590.244, LP_SOLVERS),
    ("4node-32768", SmpsInstance("4node", "4node", "4node-32768"), 446.85625, ["newton"]),
    ("gbd", SmpsInstance("gbd", "gbd", "gbd"), 1655.627848, ["newton"]),
    ("lands1e6", SmpsInstance("lands1e6", "lands", "lands"), 225.6294004, ["newton"]),
)


def _solve_with_bvi(method: str, paths: list[Path], optimum: float) -> Timing:
    seconds, result = measure_best_time(lambda: bvi.solve(bvi.read_smps(*paths), method))
    # The z of an `AffineCase` includes the multipliers of the first-stage rows.
    warm_start_data = result.internals.warm_start_data
    assert warm_start_data is not None
    point = PrimalDualPoint(result.x, np.r_[result.z, warm_start_data.z_multipliers], result.mu)
    residual = AffineCase.from_problem(bvi.read_smps(*paths)).compute_residual(point)
    details = {
        "iterations": result.iterations,
        "objective error": abs(result.objective / optimum - 1),
    }
    return Timing(method, seconds, residual, details=details)


def _solve_with_highs(solver: str, paths: list[Path], optimum: float) -> Timing:
    """Return a timing whose `residual` is the largest violation of a row."""
    form = _build_extensive_form(bvi.read_smps(*paths))
    reference = LP_SOLVERS[solver](form)
    violations = form.A @ reference.variables - form.rhs
    residual = np.where(form.equality, np.abs(violations), violations).max()
    scenario_count, _ = form.x_shape
    objective = form.q @ reference.variables / scenario_count
    details = reference.details | {"objective error": abs(objective / optimum - 1)}
    return Timing(solver, reference.total_time, residual, details=details)


def _build_extensive_form(problem: bvi.TwoStageProblem) -> ExtensiveForm:
    """Return the extensive form of `problem`, with its first-stage rows appended.

    An `AffineCase` stores those rows in H and g, as the conditions on extra entries of z.
    """
    case = AffineCase.from_problem(problem)
    _, z_size = problem.form.user_sizes
    assert isinstance(case.B, bvi.MatrixStack)
    form = ExtensiveForm.from_case(
        replace(
            case,
            H=case.H[:z_size, :z_size],
            g=case.g[:z_size],
            B=replace(case.B, shape=(case.B.shape[0], z_size)),
            z_lower=case.z_lower[:z_size],
            z_upper=case.z_upper[:z_size],
        )
    )
    z_block = sp.csr_array(-case.H[z_size:, :z_size])
    x_block = sp.csr_array((z_block.shape[0], len(form.q) - z_size))
    return replace(
        form,
        A=sp.vstack([form.A, sp.hstack([x_block, z_block])], "csr"),
        rhs=np.r_[form.rhs, case.g[z_size:]],
        equality=np.r_[form.equality, np.isinf(case.z_lower[z_size:])],
    )


def benchmark_smps_problems(smps_directory: Path) -> Iterator[Measurement]:
    """Yield the speedup of `method="auto"` over HiGHS or "newton" on each of `WORKLOADS`."""
    for workload, instance, optimum, solvers in WORKLOADS:
        paths = instance.build_paths(smps_directory)
        timing = run_in_subprocess("auto", _solve_with_bvi, paths, optimum)
        references = []
        for solver in solvers:
            solve = _solve_with_highs if solver in LP_SOLVERS else _solve_with_bvi
            references.append(run_in_subprocess(solver, solve, paths, optimum))
        yield compute_speedup(workload, timing, references, min_speedup=3)


def _run_scip_benders(paths: list[Path]) -> float:
    """Return the optimal value from SCIP's Benders decomposition, or NaN on failure."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParam("reading/storeader/usebenders", True)
    for path in paths:
        model.readProblem(str(path))
    model.optimize()
    return model.getObjVal() if model.getStatus() == "optimal" else np.nan


def _run_bvi_benders(paths: list[Path]) -> float:
    """Return the optimal value from Benders without polish, or NaN on failure."""
    result = bvi.solve(bvi.read_smps(*paths), options=bvi.BendersOptions(polish=False))
    return result.objective if result.success else np.nan


def _solve_with_benders(solver: str, paths: list[Path]) -> Timing:
    """Return a timing whose `residual` is the relative error against the optimum of "newton"."""
    run_benders = _run_scip_benders if solver == "SCIP" else _run_bvi_benders
    seconds, objective = measure_best_time(lambda: run_benders(paths))
    optimum = bvi.solve(bvi.read_smps(*paths), "newton").objective
    return Timing(solver, seconds, abs(objective / optimum - 1))


def benchmark_against_scip(data_directory: Path) -> Iterator[Measurement]:
    """Yield the speedup over SCIP's Benders decomposition, for each storm file that exists."""
    for scenario_count, min_speedup in ((27, 1), (125, 2)):
        instance = SmpsInstance("stormG2", "stormg2", f"stormg2-{scenario_count}")
        paths = instance.build_paths(data_directory / "smps")
        if all(path.exists() for path in paths):
            timing = run_in_subprocess("bvi", _solve_with_benders, paths)
            reference = run_in_subprocess("SCIP", _solve_with_benders, paths)
            workload = f"storm, {scenario_count} scenarios"
            yield compute_speedup(
                workload, timing, [reference], min_speedup, reference_tol=MAX_OBJECTIVE_ERROR
            )
