"""Trials that solve a seeded problem of known status, and classify the result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

import bvi
from tests.support.affine_case import Array, PointLike, PrimalDualPoint, ScenarioMatrices
from tests.support.ill_conditioned import KnownStatusCase, generate_stress_case
from tests.support.investment import InvestmentMarket
from tests.support.known_solution import CONCLUSIVE_STATUSES, generate_random_case
from tests.support.nonconvex import IndefiniteProgram
from tests.support.reservoir import Reservoir

# The `tol` of every trial.
TOL = 1e-6

# The largest relative distance from the known solution at which a result is correct.
MAX_SOLUTION_DISTANCE = 1e-5

# The `time_limit` of every trial, in seconds. The problems are small, so reaching it is a failure.
TIME_LIMIT = 60

# The round-off allowed in a residual entry, relative to the terms summed in it. It is 1 % above the
# solver's own tolerance, because this module sums the terms in a different order.
ROUNDOFF_TOL = 1.01e-12

# The same where double precision is exhausted, which requires a gap of at most EXHAUSTED_GAP.
EXHAUSTED_ROUNDOFF_TOL = 1.01e-9
EXHAUSTED_GAP = 1e-8

# A rescaled trial multiplies quantities, rows and costs by powers of 10 up to this exponent.
MAX_UNIT_EXPONENT = 8
# Its residual in the original units must be within this. The terms there are about 10 to 100, and
# the tolerance is relative to them.
RESCALED_TOL = 1e-3

# The relative increase of the residual after a warm start that is attributed to round-off.
RESUME_ROUNDOFF_TOL = 1e-9

# The first solve of a resumed trial stops after 1 to this many iterations, depending on the seed.
MAX_ITERATIONS_BEFORE_RESUME = 9

type TrialOutcome = Literal["correct", "incorrect", "inconclusive", "exception", "timeout"]


class Trial(NamedTuple):
    """A problem of known status.

    `solve` takes the keyword arguments of `bvi.solve`. `is_correct` verifies a result whose status
    is "solved".
    """

    expected_status: str
    solve: Callable[..., bvi.Result]
    is_correct: Callable[[bvi.Result], bool]


class TrialResult(NamedTuple):
    """The problem's true status, and the classification of the solver's result."""

    expected_status: str
    outcome: TrialOutcome


def _take_absolute_values(data: ScenarioMatrices) -> ScenarioMatrices:
    if isinstance(data, bvi.MatrixStack):
        return replace(data, values=np.abs(data.values))
    return np.abs(data)


def _evaluate_nonlinear_operator(known: KnownStatusCase, x: Array) -> Array | None:
    return None if known.nonlinear_cost is None else known.evaluate_operator(x)


def has_small_residual(
    known: KnownStatusCase, result: PointLike, tol: float = TOL, gap: float = np.inf
) -> bool:
    """Return whether each residual entry is within `tol` plus the round-off of its terms."""
    roundoff_tol = EXHAUSTED_ROUNDOFF_TOL if gap <= EXHAUSTED_GAP else ROUNDOFF_TOL
    case = known.case
    absolute_data = {
        name: _take_absolute_values(getattr(case, name)) for name in ("M", "c", "H", "g", "A", "B")
    }
    magnitudes = replace(case, **absolute_data, d=-np.abs(case.d)).evaluate_conditions(
        np.abs(result.x), np.abs(result.z), np.abs(result.mu)
    )
    residuals = case.compute_residual_vectors(result, _evaluate_nonlinear_operator(known, result.x))
    return all(
        (residual <= tol + roundoff_tol * np.abs(magnitude)).all()
        for residual, magnitude in zip(residuals, magnitudes, strict=True)
    )


def compute_solution_distance(known: KnownStatusCase, result: PointLike) -> float:
    """Return the distance of `result` from the known solution u*, over the objective scale.

    Let T = (F, G). Every solution u of a monotone problem satisfies T(u*)'(u - u*) = 0 and
    (T(u) - T(u*))'(u - u*) = 0, so these products apply even if u* is not unique. If T is a
    gradient, they bound the error in the optimal value.
    """
    case, solution = known.case, known.solution
    probabilities = case.probabilities[:, None]

    def evaluate_operator(point: PointLike) -> Array:
        F, G, _ = case.evaluate_conditions(
            point.x, point.z, 0 * point.mu, _evaluate_nonlinear_operator(known, point.x)
        )
        return np.r_[(probabilities * F).ravel(), G]

    u, u_star = (np.r_[point.x.ravel(), point.z] for point in (result, solution))
    T, T_star = evaluate_operator(result), evaluate_operator(solution)
    objective_scale = max(
        np.abs(T_star * u_star).sum(), np.abs(probabilities * solution.mu * case.d).sum(), 1.0
    )
    error = u - u_star
    return float(max(abs(T_star @ error), abs((T - T_star) @ error)) / objective_scale)


def _build_known_solution_trial(seed: int) -> Trial:
    known = generate_stress_case(seed)

    def is_correct(result: bvi.Result) -> bool:
        return (
            has_small_residual(known, result, gap=result.gap)
            and compute_solution_distance(known, result) <= MAX_SOLUTION_DISTANCE
        )

    return Trial(known.expected_status, partial(bvi.solve, known.build_problem()), is_correct)


def _build_rescaled_trial(seed: int) -> Trial:
    """Return a problem in very small or large units. Its result is judged in the original ones."""
    known = KnownStatusCase(*generate_random_case(seed))
    case, rng = known.case, np.random.default_rng([seed, 1])
    quantity_unit, row_unit, cost_unit = 10.0 ** rng.integers(
        -MAX_UNIT_EXPONENT, MAX_UNIT_EXPONENT + 1, 3
    )
    problem = case.rescale(
        np.full(case.c.shape[1], quantity_unit),
        np.full(len(case.g), quantity_unit),
        np.full(len(case.equality), row_unit),
        cost_unit,
    ).build_problem()

    def is_correct(result: bvi.Result) -> bool:
        point = PrimalDualPoint(
            result.x / quantity_unit, result.z / quantity_unit, result.mu * row_unit / cost_unit
        )
        return (
            has_small_residual(known, point, RESCALED_TOL, gap=0.0)
            and compute_solution_distance(known, point) <= MAX_SOLUTION_DISTANCE
        )

    return Trial(known.expected_status, partial(bvi.solve, problem), is_correct)


def _build_nonconvex_trial(seed: int) -> Trial:
    """Return an indefinite quadratic program, of which only a local minimum is a solution."""
    program = IndefiniteProgram.from_seed(seed)
    return Trial("solved", partial(bvi.solve, program.build_problem()), program.is_local_minimum)


def _build_resumed_trial(seed: int) -> Trial:
    """Return a trial that is interrupted twice, and whose residual must not increase on resume."""
    trial = _build_known_solution_trial(seed)

    def solve_with_interruptions(**settings: Any) -> bvi.Result:
        first = trial.solve(max_iter=1 + seed % MAX_ITERATIONS_BEFORE_RESUME, **settings)
        second = trial.solve(max_iter=1, start=first, **settings)
        max_residual = max(first.residual * (1 + RESUME_ROUNDOFF_TOL), TOL)
        if second.residual > max_residual and not second.success:
            raise AssertionError(
                f"the residual increased from {first.residual:g} to {second.residual:g} on resume"
            )
        return trial.solve(start=second, **settings)

    return trial._replace(solve=solve_with_interruptions)


def _build_game_trial(seed: int) -> Trial:
    rng = np.random.default_rng(seed)
    risk = bvi.AVaR(rng.choice([0.5, 0.8, 0.95]), rng.choice([0.3, 0.7, 0.95]))
    market = InvestmentMarket.from_seed(seed, int(rng.choice([3, 10, 40])), risk)

    def is_correct(result: bvi.Result) -> bool:
        return market.compute_equilibrium_error(result) <= MAX_SOLUTION_DISTANCE

    return Trial("solved", market.build_model().solve, is_correct)


def _build_reservoir_trial(seed: int, stage_count: int) -> Trial:
    reservoir = Reservoir.from_seed(seed, stage_count)
    optimal_cost = reservoir.compute_optimal_cost()

    def is_correct(result: bvi.Result) -> bool:
        error = abs(reservoir.compute_cost(result) - optimal_cost)
        return error <= MAX_SOLUTION_DISTANCE * max(optimal_cost, 1)

    expected_status = "solved" if optimal_cost < np.inf else "infeasible"
    return Trial(expected_status, reservoir.build_model().solve, is_correct)


# For each kind of trial, the function that builds it from a seed.
TRIAL_KINDS: dict[str, Callable[[int], Trial]] = {
    "known_solution": _build_known_solution_trial,
    "rescaled": _build_rescaled_trial,
    "nonconvex": _build_nonconvex_trial,
    "resumed": _build_resumed_trial,
    "games": _build_game_trial,
    "expectations": partial(_build_reservoir_trial, stage_count=2),
    "trees": partial(_build_reservoir_trial, stage_count=4),
}


def run_trial(method: str, seed: int, kind: str = "known_solution") -> TrialResult:
    """Solve the trial of `kind` and `seed` with `method`, and classify the result."""
    expected_status, solve, is_correct = TRIAL_KINDS[kind](seed)
    try:
        result = solve(method=method, tol=TOL, time_limit=TIME_LIMIT, threads=1)
    except Exception:
        return TrialResult(expected_status, "exception")
    if result.status == "time_limit":
        return TrialResult(expected_status, "timeout")
    if result.status not in CONCLUSIVE_STATUSES:
        return TrialResult(expected_status, "inconclusive")
    if result.status != expected_status or (expected_status == "solved" and not is_correct(result)):
        return TrialResult(expected_status, "incorrect")
    return TrialResult(expected_status, "correct")
