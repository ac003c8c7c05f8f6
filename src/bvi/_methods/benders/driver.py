"""The driver of ``method="benders"``: decides when to polish, and when to switch to Newton."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._linalg.monotonicity import is_monotone
from bvi._methods.benders.barrier_iteration import iterate_on_central_path
from bvi._methods.benders.bunching import solve_by_bunching, supports_bunching
from bvi._methods.benders.iterates import BendersIterate
from bvi._methods.benders.iteration import iterate_benders
from bvi._methods.benders.options import BendersOptions, uses_default_subproblem
from bvi._methods.douglas_rachford import solve_by_douglas_rachford
from bvi._methods.interior_point.attempts import (
    choose_barrier_parameter,
    run_active_set_steps,
    run_interior_point,
)
from bvi._methods.interior_point.driver import solve_by_newton
from bvi._methods.interior_point.first_attempt import AttemptContext
from bvi._methods.interior_point.recovery import run_recovery
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import DEFAULT_MAX_STALL_ITERATIONS, StallDetector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import TerminationReason
from bvi._utils.arrays import Array

# The limit on the active-set steps that polish an affine problem. More would rarely converge.
MAX_POLISH_STEP_COUNT = 5
# The smallest barrier parameter with which the interior-point method continues after a stall.
MIN_FALLBACK_BARRIER_PARAMETER = 1e-8
# With `polish`, Newton's method is available as a fallback, so the Benders iterations end after
# only this many without progress.
MAX_STALL_ITERATIONS_WITH_POLISH = 12
# For the same reason, they end after this many in total.
MAX_ITERATIONS_WITH_POLISH = 80
# Without it, a master (51) may need this many cuts for each variable of z to lower the residual,
CUTS_PER_FIRST_STAGE_VARIABLE = 2
# so a stall lasts that much longer, up to this limit.
MAX_EXTRA_STALL_ITERATIONS = 200
# A relative gap below this is round-off, and no longer guides the master.
GAP_ROUNDOFF_TOL = 1e-15
# After a failed polish, the iterations end once this many have had such a gap.
MAX_ROUNDOFF_ITERATIONS = 8


def uses_central_path(form: StandardForm, options: BendersOptions) -> bool:
    """Return whether the Newton master on the central path runs, rather than a master (51)."""
    is_separable = not (form.risk.has_user_measures if form.risk else form.F.is_coupled)
    has_column_options = not options.inexact or options.idle_rounds != BendersOptions.idle_rounds
    return is_separable and uses_default_subproblem(form, options) and not has_column_options


def solve_by_benders(
    form: StandardForm,
    state: SolveState,
    start: Point | None,
    options: BendersOptions,
    groups: Array | None,
) -> None:
    """Solve `form` by Benders decomposition. `groups` gives the player of each variable of x."""
    # Each variable that `groups` does not cover is a separate group.
    groups = np.zeros(0, int) if groups is None else groups
    groups = np.r_[groups, groups.max(initial=-1) + 1 + np.arange(form.F.size - len(groups))]
    if _equals_exact_subproblem(form, options, groups):
        uses_blocks = options.subsolver == "dantzig-wolfe"
        options = replace(
            options, subproblem="exact", blocks=options.blocks if uses_blocks else None
        )
    if supports_bunching(form, options) and solve_by_bunching(form, state, start, options):
        return
    iterate, has_polished, roundoff_count = None, False, 0
    # Where Newton's method would need a barrier again, the central path finishes sooner by itself.
    is_central = uses_central_path(form, options)
    detector = StallDetector(_choose_max_stall_iterations(form, options, is_central))
    should_polish = options.polish and not form.has_resolvent and (form.is_affine or not is_central)
    if is_central:
        iterates = iterate_on_central_path(form, state, start)
    else:
        iterates = iterate_benders(form, state, start, options, groups)
    with suppress(NonFiniteOperatorError):
        for iteration_count, iterate in enumerate(iterates, 1):
            can_polish = should_polish and not has_polished and not state.is_solved
            if can_polish and iterate.relative_gap <= options.polish_gap:
                has_polished = True
                _polish_iterate(form, state, iterate)
            if state.is_solved:
                return
            roundoff_count += has_polished and iterate.relative_gap < GAP_ROUNDOFF_TOL
            detector.record_metrics(iterate.residual, iterate.relative_gap)
            if not options.polish and detector.should_search_for_certificate():
                state.search_for_certificate()
            is_at_limit = (
                iteration_count == MAX_ITERATIONS_WITH_POLISH
                or roundoff_count == MAX_ROUNDOFF_ITERATIONS
            )
            if detector.is_stalled() or (options.polish and is_at_limit):
                break
    iterates.close()  # Frees the kernels before Newton's method allocates its own.
    if not options.polish:
        return
    barrier_parameter = 1.0
    if iterate is not None:
        start = iterate.point
        barrier_parameter = float(
            np.clip(iterate.relative_gap, MIN_FALLBACK_BARRIER_PARAMETER, 1.0)
        )
    if form.has_resolvent:
        state.root.method = "newton"
        solve_by_douglas_rachford(solve_by_newton, form, state, start)
        return
    context = AttemptContext(form, state, start, barrier_parameter, "polish")
    run_recovery(context, TerminationReason.BENDERS_STALLED)


def _choose_max_stall_iterations(
    form: StandardForm, options: BendersOptions, is_central: bool
) -> int:
    if options.polish:
        return MAX_STALL_ITERATIONS_WITH_POLISH
    cut_count = 0 if is_central else CUTS_PER_FIRST_STAGE_VARIABLE * form.G.size
    return DEFAULT_MAX_STALL_ITERATIONS + min(cut_count, MAX_EXTRA_STALL_ITERATIONS)


def _equals_exact_subproblem(form: StandardForm, options: BendersOptions, groups: Array) -> bool:
    """Return whether the F_k that `options` name is F. In (37) as printed, U is never zero."""
    M, is_jacobi = form.F.M, options.subproblem == "jacobi" and options.safeguards
    if form.F.nonlinear is not None or not (is_jacobi or options.subproblem == "linearized"):
        return False
    omits_entries = is_jacobi and bool((groups[M.rows] != groups[M.cols]).any())
    return not form.process_group.allreduce_max(omits_entries or not is_monotone(M))


def _polish_iterate(form: StandardForm, state: SolveState, iterate: BendersIterate) -> None:
    """Take Newton steps on the full problem from `iterate`."""
    if form.is_affine:
        run_active_set_steps(form, state, iterate.point, MAX_POLISH_STEP_COUNT, "polish")
    else:
        barrier_parameter = max(iterate.relative_gap, choose_barrier_parameter(form, iterate.point))
        run_interior_point(form, state, iterate.point, barrier_parameter, "polish")
