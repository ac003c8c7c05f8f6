"""Conversion of the final state of a solve to a `Result`, with its status and message."""

import copy
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

import numpy as np

from bvi._methods.solve_state import SolveState
from bvi._problems.player_result import PlayerResults
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import MIN_GAP_TOL, compute_relative_gap
from bvi._solve.certificates import InfeasibilityCertificate
from bvi._solve.diagnostics import compute_scenario_offset, diagnose_failure
from bvi._solve.result import Result, ResultInternals, WarmStartData
from bvi._solve.uniqueness import UniquenessSearch
from bvi._status import Certificate, SolveTerminated, StationaryPointRejected, Status
from bvi._utils.arrays import compute_max_abs
from bvi._utils.resource_limits import SOLVE_DEADLINE

FAILURE_MESSAGES = {
    Status.inaccurate: "progress stopped near a solution, but before tol was met",
    Status.numerical_error: (
        "the solve stalled far from a solution, and found no certificate that none exists"
    ),
    Status.iteration_limit: "the iteration limit was reached",
    Status.time_limit: "the time limit was reached",
    Status.stopped: "the solve was stopped",
}

# The message for a certificate names at most this many scenarios,
MAX_LISTED_SCENARIO_COUNT = 6
# this many entries of each of x, z and mu,
MAX_LISTED_ENTRIES_PER_PART = 6
# and this many entries in total.
MAX_LISTED_ENTRY_COUNT = 8
# It omits entries whose weight is below this fraction of the largest in their part.
MIN_LISTED_WEIGHT_FRACTION = 1e-6


class _CertificateSupport(NamedTuple):
    """The scenarios and entries that a certificate uses on one rank."""

    scenario_count: int
    scenario_names: list[str]
    entry_names: list[str]


def build_result(
    problem: Problem, state: SolveState, termination: SolveTerminated | None
) -> Result:
    """Build the result for the best point of `state`.

    `termination` is the early exit that ended the method, if any. A point that meets the tolerance
    is reported as solved in either case.
    """
    form = state.form
    with np.errstate(all="ignore"):
        with suppress(SolveTerminated):
            if state.best_point is None:
                state.update_best_point(form.create_origin())
        point = state.best_point or form.create_origin()
        convergence = state.convergence
        gap = convergence.gap
        if gap == np.inf:
            with suppress(SolveTerminated), SOLVE_DEADLINE.set(state.grace_deadline):
                gap = compute_relative_gap(form, point)
        values = problem.evaluate_solution(form, point)
        certificate = None
        if convergence.is_solved:
            status, message = Status.solved, _describe_success(state)
        elif termination is not None and termination.certificate is not None:
            status, message = termination.status, termination.detail
            certificate = termination.certificate
        elif isinstance(termination, StationaryPointRejected):
            status, message = termination.status, termination.detail
        else:
            status, message = _describe_failure(problem, state, point, termination)
    search = UniquenessSearch(problem, form, point, state.thread_count, state.method)
    return Result(
        status=status,
        message=message,
        method=state.method,
        x=values.x,
        z=values.z,
        mu=values.mu,
        probabilities=(
            form.probabilities.copy() if values.probabilities is None else values.probabilities
        ),
        residual=convergence.residual,
        iterations=state.iteration_count,
        history=tuple(state.history),
        seconds=perf_counter() - state.start_time,
        threads=state.thread_count,
        gap=gap,
        multipliers=values.multipliers,
        objective=values.objective,
        players=PlayerResults(values.players),
        certificate=certificate,
        recovery=tuple(state.recovery_names),
        internals=ResultInternals(
            labels=problem.labels,
            warm_start_data=_extract_warm_start_data(point, values),
            symbolic_cache=state.symbolic_cache,
            derived_values=copy.deepcopy(values.derived_values),
            not_unique=search if status == Status.solved else None,
        ),
    )


def build_certificate_termination(
    certificate: InfeasibilityCertificate, problem: Problem, form: StandardForm
) -> SolveTerminated:
    """Express `certificate` in the user's variables, with a message that names its main entries."""
    supports = form.process_group.allgather(_find_support(certificate.direction, problem, form))
    names = list(dict.fromkeys(name for support in supports for name in support.entry_names))
    location = ", ".join(names[:MAX_LISTED_ENTRY_COUNT])
    if len(names) > MAX_LISTED_ENTRY_COUNT:
        location += ", ..."
    scenario_count = sum(support.scenario_count for support in supports)
    if scenario_count and problem.has_scenarios:
        scenarios = [name for support in supports for name in support.scenario_names]
        location += " in scenarios " if scenario_count > 1 else " in scenario "
        location += ", ".join(scenarios[:MAX_LISTED_SCENARIO_COUNT])
        if scenario_count > MAX_LISTED_SCENARIO_COUNT:
            location += f" and {scenario_count - MAX_LISTED_SCENARIO_COUNT} more"

    if certificate.status == Status.unbounded:
        detail = f"an unbounded ray proves that no solution exists; it involves {location}"
    elif any(name.startswith("market ") for name in names):
        detail = f"a market cannot clear within the bounds and constraints: {location}"
    else:
        detail = f"the constraints cannot be met within the bounds: {location}"
    direction = problem.split_point(form, certificate.direction)
    return SolveTerminated(
        certificate.status,
        detail,
        Certificate(
            x=direction.x,
            z=direction.z,
            mu=direction.mu,
            multipliers=direction.multipliers,
            weights=certificate.weights.copy(),
            margin=certificate.margin,
        ),
    )


def _find_support(direction: Point, problem: Problem, form: StandardForm) -> _CertificateSupport:
    scenarios = np.flatnonzero(direction.x.any(axis=1) | direction.mu.any(axis=1))
    scenario_offset = compute_scenario_offset(form)
    scenario_names = [
        problem.labels.describe_scenario(int(scenario), scenario_offset)
        for scenario in scenarios[:MAX_LISTED_SCENARIO_COUNT]
    ]
    entry_names = []
    for part, values in direction.to_dict().items():
        weights = np.abs(np.atleast_2d(values)).max(axis=0, initial=0)
        threshold = MIN_LISTED_WEIGHT_FRACTION * compute_max_abs(weights)
        entry_names += [
            problem.describe_entry(part, int(index))
            for index in np.argsort(-weights, kind="stable")[:MAX_LISTED_ENTRIES_PER_PART]
            if weights[index] > threshold
        ]
    return _CertificateSupport(len(scenarios), scenario_names, entry_names)


def _describe_success(state: SolveState) -> str:
    message = f"the residual and the gap are within tol = {state.tol:g}"
    if state.convergence.residual > state.tol:
        message += ", allowing for rounding"
    return _join_clauses(message, state.message_suffix)


def _describe_failure(
    problem: Problem, state: SolveState, point: Point, termination: SolveTerminated | None
) -> tuple[Status, str]:
    """Return the status and the message for a `point` that is not a solution."""
    convergence = state.convergence
    meets_residual_tol = convergence.gap < np.inf
    if termination is not None:
        status = termination.status
    elif state.is_near_solution():
        status = Status.inaccurate
    else:
        status = Status.numerical_error
    if meets_residual_tol and convergence.relative_residual > state.tol:
        details = [
            f"each entry of the residual is below tol={state.tol:g}, but one is "
            f"{convergence.relative_residual:.1e} of its terms, which are smaller than 1"
        ]
    elif meets_residual_tol:
        details = [
            f"each entry of the residual meets tol={state.tol:g}, but the relative gap "
            f"{convergence.gap:.1e} exceeds {max(state.tol, MIN_GAP_TOL):g}"
        ]
    else:
        details = [termination.detail if termination else ""]
        with suppress(SolveTerminated), SOLVE_DEADLINE.set(state.grace_deadline):
            details += diagnose_failure(problem, state.form, point)
            details += _diagnose_last_iterate(problem, state, point)
        details.append(state.failure_hint)
    return status, _join_clauses(FAILURE_MESSAGES[status], *details, state.message_suffix)


def _diagnose_last_iterate(problem: Problem, state: SolveState, point: Point) -> list[str]:
    """If a game's best `point` is its start, which shows no cause, describe the last iterate."""
    iterate = state.last_checked_point or point
    if state.form.risk is None or point is not state.first_checked_point or iterate is point:
        return []
    clauses = _join_clauses(*diagnose_failure(problem, state.form, iterate))
    return [f"that is the start, on which no iterate improved. At the last iterate, {clauses}"]


def _join_clauses(*clauses: str) -> str:
    return "; ".join(clause for clause in clauses if clause)


def _extract_warm_start_data(point: Point, values: SolutionValues) -> WarmStartData:
    # If x is a vector, the reported mu is per constraint and not per one-sided row.
    row_count = point.mu.shape[1] if values.x.ndim == 1 else 0
    return WarmStartData(
        x_multipliers=point.x[:, values.x.shape[-1] :].copy(),
        z_multipliers=point.z[len(values.z) :].copy(),
        row_multipliers=point.mu[:, :row_count].copy(),
        subgradients=point.subgradients,
    )
