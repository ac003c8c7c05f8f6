"""Exact equilibria at given decisions, and the verification of a smoothed optimum by them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from bvi._analysis.multistart import SolveSettings
from bvi._model.bilevel.leader import LeaderTerms
from bvi._model.bilevel.smoothed_problem import SmoothedProblem
from bvi._model.bilevel.sqp import (
    INITIAL_ELASTIC_WEIGHT,
    Evaluation,
    SqpOutcome,
    compute_step_bounds,
    solve_quadratic_subproblem,
)
from bvi._model.compiler.cache import ModelProblem
from bvi._model.parametric.central_path import Center
from bvi._solve.result import Result
from bvi._solve.solve import DEFAULT_TOL, solve, validate_time_limit
from bvi._solve.warm_start import StartLike
from bvi._status import SolveTerminated, Status
from bvi._utils.arrays import Array, compute_max_abs

# A limit may be violated by `tol`, or less if its term is small, plus this fraction of the term.
LIMIT_ROUNDOFF_TOL = 1e-9
# The error of an exact solve may keep a term from converging, so this multiple of that is accepted.
ACCEPTABLE_VIOLATION = 10
# An exact equilibrium is the smoothed one if their scaled objectives differ by at most this, which
# covers the bias of the last barrier parameter.
AGREEMENT_TOL = 1e-4
# A correction of the decisions that does not halve the violation has met a jump of the equilibrium,
# and the next one is longer by this factor.
CORRECTION_GROWTH_FACTOR = 10
# This many corrections reach from the smallest barrier parameter to `MAX_CORRECTION`,
MAX_CORRECTION_COUNT = 10
# the scaled distance beyond which a decision is no longer the smoothed optimum.
MAX_CORRECTION = 1e-3
# A smaller derivative of the proximal energy shifts the objective by about its square, 1e-6.
MAX_ENERGY_DERIVATIVE = 1e-3
# A step beyond it refutes the optimum if it improves on it by more than the corrections can.
MIN_PROBE_IMPROVEMENT = 1e-5

DISAGREEMENT_FAILURE = "the exact equilibrium differs from the smoothed one"


@dataclass(frozen=True, eq=False)
class Candidate:
    """The decisions `p`, their equilibrium, and the leader's terms there."""

    p: Array
    result: Result
    terms: Array
    term_scales: Array
    violations: Array  # Of each limit, relative to its tolerance.
    failure: str  # Why `p` is not known to be a local optimum, or else empty.

    @property
    def violation(self) -> float:
        return float(self.violations.max(initial=0.0))

    @property
    def is_feasible(self) -> bool:
        return self.violation <= ACCEPTABLE_VIOLATION

    @property
    def is_optimal(self) -> bool:
        return self.is_feasible and not self.failure

    @property
    def rank(self) -> tuple[bool, float]:
        """A key by which better candidates come first."""
        return (False, float(self.terms[0])) if self.is_feasible else (True, self.violation)

    def compute_excess(self, objective: float) -> float:
        """Return by how much the objective exceeds `objective`, relative to its scale."""
        return float((self.terms[0] - objective) / max(self.term_scales[0], abs(objective)))


class ExactSolver:
    """Solves the followers' model at given decisions, within one time limit.

    Raises `SolveTerminated` once that has passed, or the callback has stopped a solve.
    """

    def __init__(
        self,
        build_problem: Callable[[Array], ModelProblem],
        terms: LeaderTerms,
        settings: SolveSettings,
    ) -> None:
        self.build_problem, self._terms = build_problem, terms
        self._settings = settings | {"verbose": False}
        self._deadline = perf_counter() + validate_time_limit(settings.get("time_limit"))
        self.first_result: Result | None = None

    def check_deadline(self) -> None:
        if perf_counter() > self._deadline:
            raise SolveTerminated(Status.time_limit)

    def extend_deadline(self, solve_count: int) -> None:
        """Allow from now the time of `solve_count` solves like the first."""
        assert self.first_result is not None
        self._deadline = perf_counter() + solve_count * self.first_result.seconds

    def solve_at(self, p: Array, start: StartLike) -> Result | None:
        """Return the equilibrium at `p`, or None if there is none or the model is invalid there."""
        try:
            problem = self.build_problem(p)
        except ValueError:  # Bounds cross, or a coefficient or risk parameter is out of range.
            return None
        overrides: SolveSettings = {
            "start": start,
            "time_limit": max(self._deadline - perf_counter(), 0.0),
        }
        result = solve(problem, **self._settings | overrides)
        self.first_result = self.first_result or result
        if result.status in (Status.time_limit, Status.stopped):
            raise SolveTerminated(result.status)
        return result if result.success else None

    def build_candidate(self, p: Array, result: Result, scales: Array, failure: str) -> Candidate:
        terms = np.nan_to_num(self._terms.evaluate_result(result), nan=np.inf, posinf=np.inf)
        tolerances = self._settings.get("tol", DEFAULT_TOL) * np.minimum(scales, 1)
        tolerances += LIMIT_ROUNDOFF_TOL * (scales + np.abs(self._terms.limits))
        return Candidate(p, result, terms, scales, (terms / tolerances)[1:], failure)


def iter_exact_optima(
    solver: ExactSolver, problem: SmoothedProblem, optimum: Evaluation[Center], failure: str
) -> Iterator[Candidate]:
    """Yield exact equilibria next to the smoothed `optimum`, until one agrees with it.

    A cold start is preferred, since the user can reproduce its result. If it finds another
    equilibrium than the central path leads to, the solve starts from that path. `failure` is why
    `optimum` is not one, if that is known.
    """
    center = optimum.state
    objective = problem.compute_terms(center)[0]
    snapped_q = problem.snap_to_bounds(optimum.q, center.barrier_parameter)
    points = [optimum.q] if np.array_equal(snapped_q, optimum.q) else [snapped_q, optimum.q]
    for start in (None, problem.terms.system.restore_point(center.x, center.p)):
        for q in points:
            candidate, has_jumped = _restore_feasibility(solver, problem, optimum, q, start)
            if candidate is None:
                continue
            agrees = has_jumped or abs(candidate.compute_excess(objective)) <= AGREEMENT_TOL
            if not (agrees and candidate.is_feasible):
                yield replace(candidate, failure=failure or DISAGREEMENT_FAILURE)
                continue
            probe = _probe_beyond_proximal_term(solver, problem, optimum, start)
            if (
                probe
                and probe.is_feasible
                and candidate.compute_excess(probe.terms[0]) > MIN_PROBE_IMPROVEMENT
            ):
                candidate, failure = probe, failure or SqpOutcome.ITERATION_LIMIT.value
            yield replace(candidate, failure=failure)
            return


def _probe_beyond_proximal_term(
    solver: ExactSolver, problem: SmoothedProblem, optimum: Evaluation[Center], start: StartLike
) -> Candidate | None:
    """Solve a little further on, if it is the proximal energy that stops the leader at `optimum`.

    That is legitimate only if the followers are infeasible there, and the result is then None.
    """
    q, _, jacobian, center = optimum
    point = problem.evaluate(center.barrier_parameter, q, center, adds_energy=False)
    if point is None or compute_max_abs(point.jacobian[0] - jacobian[0]) < MAX_ENERGY_DERIVATIVE:
        return None
    step_bounds = compute_step_bounds(problem.bounds, q, MAX_CORRECTION / 2)
    step, _ = solve_quadratic_subproblem(
        np.eye(len(q)), point.values, point.jacobian, step_bounds, INITIAL_ELASTIC_WEIGHT
    )
    return (
        _restore_feasibility(solver, problem, optimum, q + step, start)[0] if step.any() else None
    )


def _restore_feasibility(
    solver: ExactSolver,
    problem: SmoothedProblem,
    optimum: Evaluation[Center],
    q: Array,
    start: StartLike,
) -> tuple[Candidate | None, bool]:
    """Solve at `q`, and correct it until the limits hold, which the barrier has biased.

    Returns the best candidate, and whether the equilibrium jumps between it and `q`.
    """
    scales, factor = problem.term_scales, 1.0
    best: Candidate | None = None
    for _ in range(MAX_CORRECTION_COUNT):
        p = problem.unscale_decisions(q)
        if (result := solver.solve_at(p, start)) is None:
            break
        candidate = solver.build_candidate(p, result, scales, "")
        if candidate.violation <= 1:
            return candidate, factor > 1
        if best is not None and candidate.violation > best.violation / 2:
            factor *= CORRECTION_GROWTH_FACTOR
        if best is None or candidate.violation < best.violation:
            best = candidate
        if not np.isfinite(candidate.terms).all():
            break
        jacobian = np.vstack([np.zeros_like(q), optimum.jacobian[1 : len(scales)]])
        step_bounds = compute_step_bounds(problem.bounds, q, 1.0)
        step, _ = solve_quadratic_subproblem(
            np.eye(len(q)), candidate.terms / scales, jacobian, step_bounds, INITIAL_ELASTIC_WEIGHT
        )
        q = problem.bounds.clip(q + factor * step)
        if not step.any() or compute_max_abs(q - optimum.q) > MAX_CORRECTION:
            break
    return best, False
