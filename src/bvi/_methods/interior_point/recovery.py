"""The recovery strategies that run after an attempt has failed, and the table that selects them."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._methods.continuation import run_continuation
from bvi._methods.interior_point.attempts import (
    run_extended_precision,
    run_interior_point,
    run_rescaled,
)
from bvi._methods.interior_point.first_attempt import (
    MAX_SMALL_PROBLEM_SIZE,
    AttemptContext,
    count_unknowns,
    find_interior_point,
    is_monotone_at,
    run_cold_start,
    run_first_attempt,
    run_interior_point_attempt,
    run_semismooth_attempt,
    should_start_semismooth,
)
from bvi._methods.interior_point.homotopy_attempt import run_homotopy
from bvi._methods.projection import solve_by_projection
from bvi._methods.semismooth.proximal_perturbation import run_proximal_perturbation
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import TerminationReason
from bvi._utils.arrays import Array

# On an affine problem with more unknowns than this, semismooth steps rarely improve on the
# interior-point method.
MAX_AFFINE_SEMISMOOTH_SIZE = 10_000

# The number of random restarts on a small problem that is not monotone.
MULTISTART_COUNT = 30
# The standard deviation of the logarithm of the factor by which a restart perturbs each entry.
MULTISTART_LOG_DEVIATION = 1.5

# A scenario is rare if its probability is below this fraction of the uniform probability.
RARE_PROBABILITY_RATIO = 1e-4
# The continuation first raises each probability to at least this fraction of the uniform one.
INITIAL_PROBABILITY_FLOOR = 1e-2
# The floor falls geometrically to this fraction, at which it no longer affects the solution.
FINAL_PROBABILITY_FLOOR = 1e-24
# The first step of that continuation, which lowers the floor by about two orders of magnitude.
PROBABILITY_STEP_SIZE = 0.1


class RecoveryStrategy(NamedTuple):
    """One fallback after a failed attempt.

    Attributes
    ----------
    name : str
        The public name, which appears in `Result.recovery`.
    accepts : callable
        Returns whether the strategy applies to the problem.
    run : callable
        Returns the reason for its own failure, or None to keep the previous reason.
    is_repeatable : bool
        Whether it may run more than once. Each run must then make progress, or change the reason.
    """

    name: str
    accepts: Callable[[AttemptContext], bool]
    run: Callable[[AttemptContext], TerminationReason | None]
    is_repeatable: bool = False


def run_recovery(
    context: AttemptContext,
    reason: TerminationReason | None,
    excluded_strategies: Collection[RecoveryStrategy] = (),
) -> None:
    """Repeatedly run the first unused strategy for the latest reason that accepts the problem."""
    used_strategies = set(excluded_strategies)
    while reason is not None and not context.state.is_solved:
        for strategy in RECOVERY_TABLE[reason]:
            if strategy not in used_strategies and strategy.accepts(context):
                break
        else:
            return
        if not strategy.is_repeatable:
            used_strategies.add(strategy)
        context.state.begin_recovery(strategy.name, reason)
        reason = strategy.run(context) or reason


def _switch_to_newton(context: AttemptContext) -> TerminationReason | None:
    root = context.state.root
    if context.phase == "polish":
        root.message_suffix = "the Benders iterations stalled, and Newton's method took over"
    root.method = "newton"
    return run_first_attempt(context)


def _is_cold_start_untried(context: AttemptContext) -> bool:
    return context.start is not None or should_start_semismooth(context)


def _run_rescaled(context: AttemptContext) -> TerminationReason | None:
    return run_rescaled(context.form, context.state, context.phase)


def _run_extended_precision(context: AttemptContext) -> TerminationReason | None:
    return run_extended_precision(context.form, context.state, context.phase)


def _can_search_for_certificate(context: AttemptContext) -> bool:
    return context.state.root.certificate_search is not None


def _has_rare_scenarios(context: AttemptContext) -> bool:
    form = context.form
    total_scenario_count = float(form.process_group.allreduce_sum(form.scenario_count))
    min_ratio = form.probabilities.min(initial=1) * total_scenario_count
    return form.is_affine and bool(
        form.process_group.allreduce_max(min_ratio < RARE_PROBABILITY_RATIO)
    )


def _run_probability_continuation(context: AttemptContext) -> None:
    """Raise the smallest probabilities, and then lower them step by step.

    A scenario of negligible probability barely affects the rows of z, so z may leave it infeasible.
    """
    form = context.form
    uniform_probability = 1 / float(form.process_group.allreduce_sum(form.scenario_count))

    def build_form(homotopy_parameter: float) -> StandardForm:
        floor_range = INITIAL_PROBABILITY_FLOOR / FINAL_PROBABILITY_FLOOR
        floor = float(FINAL_PROBABILITY_FLOOR * floor_range**homotopy_parameter)
        probabilities = np.maximum(form.probabilities, floor * uniform_probability)
        return replace(form, probabilities=probabilities)

    def solve_form(
        relaxed_form: StandardForm, state: SolveState, start: Point | None, _: float
    ) -> None:
        min_probability = relaxed_form.probabilities.min(initial=uniform_probability)
        barrier_parameter = min_probability / uniform_probability
        reason = run_interior_point(
            relaxed_form, state, start, barrier_parameter, context.phase, relaxed_form.scaling
        )
        relaxed_context = AttemptContext(relaxed_form, state, None, phase=context.phase)
        run_recovery(relaxed_context, reason, excluded_strategies=[RARE_SCENARIOS])

    run_continuation(context.state, build_form, solve_form, PROBABILITY_STEP_SIZE)


def _should_run_homotopy(context: AttemptContext) -> bool:
    """Return whether the problem is a risk-averse game, or an affine one that is not monotone.

    A risk-neutral market can be the latter, if a contract pays on a price that it does not affect.
    """
    form = context.form
    return form.risk is not None or (
        form.is_affine and form.G.size > 0 and not is_monotone_at(form, None)
    )


def _run_homotopy(context: AttemptContext) -> TerminationReason | None:
    return run_homotopy(context.form, context.state, context.phase)


def _supports_semismooth(context: AttemptContext) -> bool:
    form = context.form
    is_large_affine = form.is_affine and count_unknowns(form) > MAX_AFFINE_SEMISMOOTH_SIZE
    is_excluded = form.scenario_count == 0 or is_large_affine
    return form.risk is None and not form.process_group.allreduce_max(is_excluded)


def _run_semismooth_from_best_point(context: AttemptContext) -> TerminationReason | None:
    return run_semismooth_attempt(replace(context, start=context.state.best_point))


def _may_have_local_minima(context: AttemptContext) -> bool:
    """For a monotone map, every local minimum of the merit function is a solution."""
    return _supports_semismooth(context) and not is_monotone_at(
        context.form, context.state.best_point
    )


def _should_run_multistart(context: AttemptContext) -> bool:
    return (
        context.form.process_group.size == 1
        and count_unknowns(context.form) <= MAX_SMALL_PROBLEM_SIZE
        and _may_have_local_minima(context)
    )


def _run_multistart(context: AttemptContext) -> None:
    """Restart from random perturbations of the best point. The seed is fixed."""
    form, rng = context.form, np.random.default_rng(0)
    for _ in range(MULTISTART_COUNT):
        center = context.state.best_point or find_interior_point(form)
        start = Point.from_parts(
            (part + _compute_mean_abs(part))
            * rng.lognormal(0, MULTISTART_LOG_DEVIATION, part.shape)
            for part in center
        )
        run_interior_point_attempt(replace(context, start=form.clip_point(start)))
        if context.state.is_solved:
            return


def _compute_mean_abs(values: Array) -> float:
    return float(np.abs(values).sum() / max(values.size, 1))


def _run_proximal_perturbation(context: AttemptContext) -> TerminationReason | None:
    center = context.start or find_interior_point(context.form)
    return run_proximal_perturbation(context.form, context.state, center)


def _can_switch_to_extragradient(context: AttemptContext) -> bool:
    """Return whether the user left the method open, and F has no Jacobian."""
    term = context.form.F.nonlinear
    return context.state.root.can_switch_method and term is not None and not term.has_jacobian


def _switch_to_extragradient(context: AttemptContext) -> None:
    context.state.root.method = "extragradient"
    solve_by_projection(context.form, context.state, context.start, "extragradient")


NEWTON = RecoveryStrategy("Newton's method", lambda _: True, _switch_to_newton)
RESCALING = RecoveryStrategy("rescaling", lambda _: True, _run_rescaled, is_repeatable=True)
COLD_START = RecoveryStrategy("cold start", _is_cold_start_untried, run_cold_start)
EXTENDED_PRECISION = RecoveryStrategy(
    "extended precision", lambda context: context.form.is_affine, _run_extended_precision
)
CERTIFICATE = RecoveryStrategy(
    "certificate",
    _can_search_for_certificate,
    lambda context: context.state.search_for_certificate(),
)
RARE_SCENARIOS = RecoveryStrategy(
    "rare scenarios", _has_rare_scenarios, _run_probability_continuation
)
HOMOTOPY = RecoveryStrategy("homotopy", _should_run_homotopy, _run_homotopy)
SEMISMOOTH = RecoveryStrategy(
    "semismooth steps", _supports_semismooth, _run_semismooth_from_best_point
)
MULTISTART = RecoveryStrategy("scattered starts", _should_run_multistart, _run_multistart)
PROXIMAL = RecoveryStrategy("proximal steps", _may_have_local_minima, _run_proximal_perturbation)
EXTRAGRADIENT = RecoveryStrategy(
    "extragradient", _can_switch_to_extragradient, _switch_to_extragradient
)

# Far from a solution, it is likely that there is none, or that the problem is not monotone.
GLOBAL_STRATEGIES = (
    COLD_START,
    CERTIFICATE,
    HOMOTOPY,
    EXTENDED_PRECISION,
    RARE_SCENARIOS,
    SEMISMOOTH,
    MULTISTART,
    PROXIMAL,
    EXTRAGRADIENT,
)

# The strategies for each reason, in the order of priority.
RECOVERY_TABLE: dict[TerminationReason, tuple[RecoveryStrategy, ...]] = {
    TerminationReason.STALLED: GLOBAL_STRATEGIES,
    TerminationReason.DIVERGED: GLOBAL_STRATEGIES,
    TerminationReason.STEP_FAILED: GLOBAL_STRATEGIES,
    TerminationReason.PRECISION_LOST: (
        COLD_START,
        EXTENDED_PRECISION,
        CERTIFICATE,
        RARE_SCENARIOS,
        HOMOTOPY,
        SEMISMOOTH,
    ),
    TerminationReason.BADLY_SCALED: (RESCALING,),
    TerminationReason.NON_FINITE_START: (COLD_START, CERTIFICATE, SEMISMOOTH, EXTRAGRADIENT),
    TerminationReason.BENDERS_STALLED: (NEWTON,),
    TerminationReason.DANTZIG_WOLFE_STALLED: (EXTRAGRADIENT,),
}
