"""Runs local searches from several starts, and reports the best verified decision."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from time import perf_counter

import numpy as np
lazy from scipy.stats import qmc

from bvi._analysis.multistart import SolveSettings
from bvi._ipm.block_arrow_solver import SolverResources, SymbolicCache
from bvi._model.bilevel.candidates import Candidate, ExactSolver, iter_exact_optima
from bvi._model.bilevel.leader import Decisions, LeaderTerms, RangeLike
from bvi._model.bilevel.local_search import (
    BARRIER_PARAMETERS,
    SmoothedOptimum,
    iter_smoothed_optima,
)
from bvi._model.bilevel.smoothed_problem import MAX_UNIT_FACTOR, SmoothedProblem
from bvi._model.bilevel.sqp import SqpOutcome, compute_violation
from bvi._model.compiler.cache import ModelProblem, ProblemCache
from bvi._model.fixed_variables import FixedValues
from bvi._model.parametric.central_path import Center
from bvi._model.parametric.system import ParametricSystem, build_symbolic_model
from bvi._solve.result import Result
from bvi._solve.warm_start import parse_start
from bvi._status import SolveTerminated, Status
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT, resolve_thread_count
from bvi._utils.validation import validate_integer

# By default there are as many starts as the followers' unknowns fit into this number, so that the
# additional ones take a few seconds,
START_UNKNOWN_BUDGET = 20_000
# and at most this many.
MAX_DEFAULT_START_COUNT = 16
# Until the followers have an equilibrium at some start, this many more decisions are drawn.
RESERVE_DRAW_COUNT = 20
# A random decision lies within this many units of the first start, which matters for a wide range.
MAX_DRAW_DISTANCE = 1
# Random starts skip this many barrier parameters in turn. Strong smoothing escapes flat regions,
# but also merges local optima.
SKIPPED_PARAMETER_COUNTS = (2, 0, 1)
# A search ends at this barrier parameter if an earlier one passed
MERGE_BARRIER_PARAMETER = 1e-4
# within this scaled distance there.
MERGE_DISTANCE = 1e-2
# A search resumes at most this often from a decision that is better than every verified optimum,
MAX_RESUMPTION_COUNT = 2
# by more than this scaled amount,
MIN_IMPROVEMENT = 1e-6
# and from this barrier parameter, which is small enough to stay near that decision.
RESUMPTION_BARRIER_PARAMETER = 1e-6
# After the time limit, the last decision may take this many times as long to solve as the first.
OVERTIME_SOLVE_COUNT = 3

NO_PATH_FAILURE = "the smoothed equilibrium could not be followed"


class LeaderSearch:
    """One call of `Model.optimize`. The constructor validates the arguments, and solves nothing."""

    def __init__(
        self,
        cache: ProblemCache,
        decisions: Decisions,
        objective: tuple[str | None, str | None],
        subject_to: Mapping[str, RangeLike] | None,
        fixed_values: FixedValues,
        settings: SolveSettings,
    ) -> None:
        self._start_time = perf_counter()
        for name in ("comm", "checkpoint"):
            if dict(settings).get(name) is not None:
                raise ValueError(f"optimize does not support {name}, so it must be None")
        self._decisions, self._settings = decisions, settings
        self._thread_count = resolve_thread_count(settings.get("threads"))
        self._resources = SolverResources(self._thread_count, symbolic_cache=SymbolicCache(None))

        def build_problem(p: Array) -> ModelProblem:
            return cache.build_problem(decisions.split_vector(p), fixed_values)

        model = build_symbolic_model(build_problem(decisions.initial_values))
        model.fix_variables(fixed_values)
        self._system = ParametricSystem(model, decisions.constants)
        self._terms = LeaderTerms(self._system, *objective, subject_to)
        self._solver = ExactSolver(build_problem, self._terms, settings)
        self._candidates: list[Candidate] = []
        self._merge_points: list[Array] = []
        self._search_count = 0
        self._last_center: Center | None = None

    def run(self, starts: int | None, seed: int) -> Result:
        default_count = START_UNKNOWN_BUDGET // max(self._system.layout.size, 1)
        start_count = (
            min(max(default_count, 1), MAX_DEFAULT_START_COUNT)
            if starts is None
            else validate_integer(starts, "starts", 1)
        )
        rng = np.random.default_rng(validate_integer(seed, "seed", 0))
        try:
            with np.errstate(all="ignore"), SOLVE_THREAD_COUNT.set(self._thread_count):
                self._search_from_starts(start_count, rng)
                self._resume_from_better_decisions()
        except SolveTerminated as termination:
            if termination.status == Status.time_limit:
                self._add_last_iterate()
            return self._build_result(termination.status)
        except KeyboardInterrupt as interrupt:
            if self._solver.first_result is not None:
                interrupt.result = self._build_result(Status.stopped)  # type: ignore[attr-defined]
            raise
        return self._build_result(None)

    def _search_from_starts(self, start_count: int, rng: np.random.Generator) -> None:
        first_starts = self._iter_first_starts(rng)
        start = self._settings.get("start")
        for p in first_starts:
            if (result := self._solver.solve_at(p, start)) is not None:
                break
            start = None
        else:
            return
        problem = self._search_locally(p, result, BARRIER_PARAMETERS)
        lower, upper = np.clip(problem.bounds, -MAX_DRAW_DISTANCE, MAX_DRAW_DISTANCE)
        for index, q in enumerate(_draw_latin_hypercube(rng, lower, upper, start_count - 1)):
            p = problem.unscale_decisions(q)
            if (result := self._solver.solve_at(p, None)) is not None:
                skipped_count = SKIPPED_PARAMETER_COUNTS[index % len(SKIPPED_PARAMETER_COUNTS)]
                self._search_locally(p, result, BARRIER_PARAMETERS[skipped_count:])

    def _iter_first_starts(self, rng: np.random.Generator) -> Iterator[Array]:
        """Yield the current decisions, and then others in case they have no equilibrium."""
        p, bounds = self._decisions.initial_values, self._decisions.bounds
        yield p
        distance = MAX_UNIT_FACTOR * np.maximum(np.abs(p), 1)
        lower: Array = np.where(np.isfinite(bounds.lower), bounds.lower, p - distance)
        upper: Array = np.where(np.isfinite(bounds.upper), bounds.upper, p + distance)
        if (lower < upper).any():
            yield from ((lower + upper) / 2, upper, lower)
            yield from _draw_latin_hypercube(rng, lower, upper, RESERVE_DRAW_COUNT)

    def _resume_from_better_decisions(self) -> None:
        """Search again, with a new scaling, from a start or an unconfirmed optimum that is best."""
        barrier_parameters = [t for t in BARRIER_PARAMETERS if t <= RESUMPTION_BARRIER_PARAMETER]
        resumed: list[Array] = []
        while self._candidates and len(resumed) < MAX_RESUMPTION_COUNT:
            best, optimum = self._find_best_candidates()
            if optimum is not None and optimum.compute_excess(best.terms[0]) <= MIN_IMPROVEMENT:
                return
            if best.failure == SqpOutcome.DIVERGED.value or any(p is best.p for p in resumed):
                return
            resumed.append(best.p)
            self._search_locally(best.p, best.result, barrier_parameters)

    def _search_locally(
        self, p: Array, result: Result, barrier_parameters: Sequence[float]
    ) -> SmoothedProblem:
        """Search from the equilibrium `result` at `p`, and add both ends to the candidates."""
        solver, followers = self._solver, self._solver.build_problem(p)
        solution = parse_start(result, followers, followers.form)
        assert solution is not None
        anchor = self._system.reduce_solution(followers, solution, p)
        problem = SmoothedProblem(anchor, p, self._decisions, self._terms, self._resources)
        self._search_count += 1
        optimum = None
        try:
            for optimum in iter_smoothed_optima(problem, barrier_parameters, self._record_iterate):
                self._log_optimum(problem, optimum)
                if self._should_merge(problem, optimum):
                    return problem
        finally:
            start = solver.build_candidate(p, result, problem.term_scales, NO_PATH_FAILURE)
            self._candidates.append(start)
        if optimum is not None:
            point, outcome = optimum
            for candidate in iter_exact_optima(solver, problem, point, outcome.value):
                self._candidates.insert(0, candidate)  # It then precedes an equal start.
        return problem

    def _record_iterate(self, center: Center | None) -> None:
        self._last_center = center
        self._solver.check_deadline()

    def _should_merge(self, problem: SmoothedProblem, optimum: SmoothedOptimum) -> bool:
        """Return whether an earlier search has passed `optimum`, and record it otherwise."""
        q, _, _, center = optimum.point
        if center.barrier_parameter != MERGE_BARRIER_PARAMETER:
            return False
        distances = (compute_max_abs(problem.scale_decisions(p) - q) for p in self._merge_points)
        if min(distances, default=np.inf) <= MERGE_DISTANCE:
            return True
        self._merge_points.append(center.p)
        return False

    def _log_optimum(self, problem: SmoothedProblem, optimum: SmoothedOptimum) -> None:
        if not self._settings.get("verbose"):
            return
        center = optimum.point.state
        terms = problem.compute_terms(center)
        print(
            f"start {self._search_count}, barrier {center.barrier_parameter:.0e}: "
            f"{self._terms.objective_name} {self._terms.signs[0] * terms[0]:.10g}, "
            f"violation {compute_violation(terms):.1e}, "
            f"{problem.path.factorization_count} Newton steps",
            flush=True,
        )

    def _find_best_candidates(self) -> tuple[Candidate, Candidate | None]:
        """Return the best candidate, and the best that is a verified optimum."""
        candidates = sorted(self._candidates, key=lambda candidate: candidate.rank)
        return candidates[0], next((item for item in candidates if item.is_optimal), None)

    def _add_last_iterate(self) -> None:
        """Solve at the decisions that the search had reached at the time limit."""
        solver, center = self._solver, self._last_center
        if center is None or any(candidate.is_optimal for candidate in self._candidates):
            return
        start = self._candidates[-1]
        solver.extend_deadline(OVERTIME_SOLVE_COUNT)
        with suppress(SolveTerminated):
            if (result := solver.solve_at(center.p, None)) is not None:
                candidate = solver.build_candidate(
                    center.p, result, start.term_scales, start.failure
                )
                self._candidates.append(candidate)

    def _build_result(self, termination: Status | None) -> Result:
        """Report the best candidate. `termination` is the status of a search that ended early."""
        if not self._candidates:
            result = self._solver.first_result
            assert result is not None
            status = termination or result.status
            message = f"no equilibrium was found at any start; at the first, {result.message}"
        else:
            best, optimum = self._find_best_candidates()
            if optimum is not None and best.failure != SqpOutcome.DIVERGED.value:
                best = optimum
            result, (status, message) = best.result, self._describe_candidate(best, termination)
        seconds = perf_counter() - self._start_time
        return replace(result, status=status, message=message, seconds=seconds)

    def _describe_candidate(
        self, best: Candidate, termination: Status | None
    ) -> tuple[Status, str]:
        name, count = self._terms.objective_name, self._search_count
        starts = f"{count} start{'s' * (count > 1)}"
        if best.is_optimal and termination != Status.stopped:
            return (
                Status.solved,
                f"a local optimum of {name!r}, from {starts}; {best.result.message}",
            )
        if termination is not None:
            reason = "the search ended early"
        elif best.is_feasible:
            reason = best.failure
        else:
            violation = self._terms.describe_violation(
                best.terms, 1 + int(best.violations.argmax())
            )
            reason = f"no decision was found that meets subject_to: {violation}"
        return (
            termination or Status.numerical_error,
            f"{reason}; this is the equilibrium at the best decision from {starts}",
        )


def _draw_latin_hypercube(
    rng: np.random.Generator, lower: Array, upper: Array, count: int
) -> Array:
    """Return `count` points of the box, with one in each of `count` equal parts of each range."""
    if count == 0 or not len(lower):
        return np.zeros((0, len(lower)))
    return np.asarray(
        lower + (upper - lower) * qmc.LatinHypercube(len(lower), rng=rng).random(count)
    )
