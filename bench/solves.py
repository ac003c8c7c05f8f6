"""Timed solves that several sections share. Each includes set-up, and checks its residual."""

from collections.abc import Callable
from typing import Any

import numpy as np

import bvi
from bench.measurement import Timing, measure_best_time, run_in_subprocess
from bench.reference_solvers import REFERENCE_SOLVERS, ReferenceResult
from tests.support.affine_case import AffineCase
from tests.support.extensive_form import ExtensiveForm
from tests.support.scalable import build_market_case, build_market_problem

# The `asymmetry` of each market that is not compared with an optimization solver.
MARKET_ASYMMETRY = 0.1

# A picklable function, so that the subprocess builds the case and no data is transferred.
type CaseBuilder = Callable[[], AffineCase]


def build_timing(name: str, seconds: float, residual: float, result: bvi.Result) -> Timing:
    """Return a timing whose details are the iteration counts of `result`."""
    details = {"iterations": result.iterations}
    if "polish" in result.phase_iterations:
        details["polish iterations"] = result.phase_iterations["polish"]
    return Timing(name, seconds, residual, details=details)


def time_bvi(name: str, build_case: CaseBuilder, **settings: Any) -> Timing:
    """Time `bvi.solve` with the keyword arguments `settings`, and label the timing `name`."""
    return run_in_subprocess(name, _solve_with_bvi, build_case, settings)


def _solve_with_bvi(name: str, build_case: CaseBuilder, settings: dict[str, Any]) -> Timing:
    case = build_case()
    seconds, result = measure_best_time(lambda: bvi.solve(case.build_problem(), **settings))
    return build_timing(name, seconds, case.compute_residual(result), result)


def time_reference_solver(name: str, build_case: CaseBuilder) -> Timing:
    """Time `REFERENCE_SOLVERS[name]` on the extensive form of the case."""
    return run_in_subprocess(name, _solve_with_reference_solver, build_case)


def _solve_with_reference_solver(name: str, build_case: CaseBuilder) -> Timing:
    case = build_case()
    form = ExtensiveForm.from_case(case)
    # Each result has its own times, which exclude the conversion to the solver's input format.
    results: list[ReferenceResult] = []
    measure_best_time(lambda: results.append(REFERENCE_SOLVERS[name](form)))
    best = min(results, key=lambda result: result.total_time)
    residual = case.compute_residual(form.convert_solution(best.variables, best.multipliers))
    return Timing(name, best.total_time, residual, details=best.details)


def time_risk_averse_market(
    name: str, hour_count: int, options: bvi.BendersOptions | None = None
) -> Timing:
    """Time building and solving the asymmetric market with risk-averse firms."""
    return run_in_subprocess(name, _solve_risk_averse_market, hour_count, options)


def _solve_risk_averse_market(
    name: str, hour_count: int, options: bvi.BendersOptions | None
) -> Timing:
    def build_and_solve() -> bvi.Result:
        problem = build_market_problem(hour_count, MARKET_ASYMMETRY, risk_averse=True)
        return bvi.solve(problem, options=options)

    seconds, result = measure_best_time(build_and_solve)
    # The operator is the risk-neutral gradient, times the risk density of each variable's owner.
    case = build_market_case(hour_count, MARKET_ASYMMETRY)
    owners = build_market_problem(1).variable_groups
    densities = np.column_stack([player.probabilities for player in result.players]) * hour_count
    gradient, _, _ = case.evaluate_conditions(result.x, result.z, 0 * result.mu)
    residual = case.compute_residual(result, densities[:, owners] * gradient)
    return build_timing(name, seconds, residual, result)
