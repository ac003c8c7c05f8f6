"""Single attempts on the full problem: an interior-point run, or active-set steps only.

An attempt reports its iterates to the `SolveState`. An interior-point run returns the reason why
it failed, or None if it solved the problem.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, IterationInfo
from bvi._ipm.block_mcp import Scaling
from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._ipm.solver import InteriorPointSolver
from bvi._ipm.step_rules import DEFAULT_REGULARIZATION, StepRule
from bvi._methods.interior_point.construction import (
    create_local_game_solver,
    create_solver,
    estimate_squared_distance,
)
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import ROUNDOFF_TOL
from bvi._reductions.reduction import BlockFormReduction, SystemReduction
from bvi._status import TerminationReason
from bvi._utils.arrays import compute_max_abs

# The initial barrier parameter of a warm start on a nonlinear problem, whose linearization does not
# show how far the start is from a solution.
NONLINEAR_BARRIER_PARAMETER = 1e-2
# The initial barrier parameter in extended precision. It is large because the default start may
# have been much smaller than the solution.
EXTENDED_BARRIER_PARAMETER = 1e6
# The regularization with double-double factors, which tolerate much smaller pivots.
EXTENDED_REGULARIZATION = 1e-16
# The regularization of that attempt if double-double factors are too expensive.
REDUCED_REGULARIZATION = 1e-10
# A failed run was badly scaled if the objective scale at its end is smaller by this factor.
MIN_RESCALING_FACTOR = 1e3

# Below this barrier parameter and the next constant, only round-off remains, which the convergence
# test may tolerate.
BARRIER_ROUNDOFF_TOL = 1e-15
# The corresponding scaled infeasibility, per unit of the largest scaled variable.
INFEASIBILITY_ROUNDOFF_TOL = 1e-11
# The residual of a reduced problem can exceed that of the original one by this factor.
REDUCED_RESIDUAL_FACTOR = 100
# The terms of a row may exceed its typical magnitude by this factor. Round-off cannot explain a
# larger residual of an active-set trial, so that trial is not checked.
MAX_TRIAL_ROUNDOFF_FACTOR = 10
# Convergence is fast while each iteration divides the residual by more than this.
FAST_CONVERGENCE_DIVISOR = 2
# A program of this many unknowns has rows whose round-off error exceeds an absolute tolerance, and
# a restart in extended precision would take many times as long as its solve.
MIN_LARGE_PROGRAM_SIZE = 300_000
# Its precision counts as exhausted if the residual has not fallen fast in this many iterations,
MAX_STAGNANT_ITERATION_COUNT = 5
# while the barrier parameter was below this.
STAGNATION_BARRIER_PARAMETER = 1e-12


def choose_barrier_parameter(form: StandardForm, start: Point) -> float:
    """Return a lower limit on the initial barrier parameter of a warm start.

    It is 0 for an affine problem, for which `create_solver` derives the limit from its scaling.
    """
    if form.is_affine:
        return 0.0
    if form.risk is None:
        return NONLINEAR_BARRIER_PARAMETER
    model = form.linearize(start)
    max_offset = max(compute_max_abs(model.F.c), compute_max_abs(model.G.c))
    if form.process_group.allreduce_max(max_offset) == np.inf:
        return NONLINEAR_BARRIER_PARAMETER
    return estimate_squared_distance(form, start, model.scaling)


def run_interior_point(
    form: StandardForm,
    state: SolveState,
    start: Point | None,
    barrier_parameter: float,
    phase: str,
    scaling: Scaling | None = None,
) -> TerminationReason | None:
    """Run the interior-point method, and record its iterations under `phase`."""
    try:
        solver, reduction = create_solver(form, state.resources, start, barrier_parameter, scaling)
    except NonFiniteOperatorError:
        return TerminationReason.NON_FINITE_START
    reason = _run_solver(solver, reduction, state, phase)
    if reason is None or form.risk is not None:
        return reason
    if form.is_affine:
        return TerminationReason.PRECISION_LOST if state.is_near_solution() else reason

    # A nonlinear problem is scaled at its start. If a run ends where the operator is far smaller,
    # the regularization has outgrown the Jacobian.
    end = reduction.invert(solver.get_point())
    with suppress(NonFiniteOperatorError):
        end_solver, _ = create_solver(form, state.resources, end, NONLINEAR_BARRIER_PARAMETER)
        scale_ratio = solver.scaling.objective_scale / end_solver.scaling.objective_scale
        if scale_ratio > MIN_RESCALING_FACTOR:
            state.update_best_point(end)
            return TerminationReason.BADLY_SCALED
    return reason


def run_rescaled(form: StandardForm, state: SolveState, phase: str) -> TerminationReason | None:
    """Continue a run that has ended as `BADLY_SCALED`, with the scaling of its last iterate."""
    start = state.last_checked_point
    return run_interior_point(form, state, start, NONLINEAR_BARRIER_PARAMETER, phase)


def run_to_nearest_equilibrium(
    form: StandardForm, state: SolveState, start: Point, barrier_parameter: float, phase: str
) -> TerminationReason | None:
    """Solve a game by full Newton steps and by the default rule, and keep the nearer equilibrium.

    A `start` without tail indicators does not determine the densities where costs are nearly tied,
    so neither run is certain to converge to the equilibrium next to it.
    """
    reason, equilibria = None, []
    for create_attempt in (
        partial(create_local_game_solver, form, state.resources, start),
        partial(create_solver, form, state.resources, start, barrier_parameter),
    ):
        with state.create_child_state(form, state.tol) as child_state:
            try:
                reason = _run_solver(*create_attempt(), child_state, phase)
            except NonFiniteOperatorError:
                reason = TerminationReason.NON_FINITE_START
        if child_state.is_solved and (equilibrium := child_state.best_point) is not None:
            equilibria.append(equilibrium)

    def compute_distance(point: Point) -> float:
        return form.process_group.allreduce_max(compute_max_abs(point.x - start.x))

    if equilibria:
        state.update_best_point(min(equilibria, key=compute_distance))
    return reason


def run_extended_precision(
    form: StandardForm, state: SolveState, phase: str
) -> TerminationReason | None:
    """Solve an affine problem from a distant start, in extended precision, barely regularized."""
    reduction = BlockFormReduction(form)
    solver = InteriorPointSolver(reduction.apply(), state.resources, extended_precision=True)
    solver.restart(solver.get_point(), EXTENDED_BARRIER_PARAMETER)
    is_extended = solver.arrow_solver.native.has_extended_precision()
    solver.step_rule = StepRule(EXTENDED_REGULARIZATION if is_extended else REDUCED_REGULARIZATION)
    return _run_solver(solver, reduction, state, phase)


def run_active_set_steps(
    form: StandardForm, state: SolveState, start: Point, max_step_count: int, phase: str
) -> None:
    """Take at most `max_step_count` active-set steps on an affine problem, with no barrier."""
    solver = BlockArrowSolver(form.build_system(), state.resources)
    solver.set_iterate(*form.to_blocks(start))

    def on_step(step_count: int, residual: float) -> bool:
        if step_count > 0:
            if residual <= state.tol:
                point = form.clip_point(form.from_blocks(*solver.get_trial_point()))
                residual = state.update_best_point(point).residual
            state.record_iteration(phase, min(residual, state.best_residual), step=1.0)
        return state.is_solved or step_count >= max_step_count

    solver.take_active_set_steps(DEFAULT_REGULARIZATION, on_step)


def _run_solver(
    solver: InteriorPointSolver, reduction: SystemReduction, state: SolveState, phase: str
) -> TerminationReason | None:
    """Iterate `solver`, which was built on `reduction.apply()`, until it converges or fails."""
    monitor = _ConvergenceMonitor(solver, reduction, state, phase)
    if reduction.form.is_affine and reduction.preserves_residual:
        reduction.form.cache_scaling(solver.scaling)
    reason = solver.run_iterations(monitor.on_iteration, state.tol)
    monitor.check_remaining_candidates()
    return None if state.is_solved else reason


class _ConvergenceMonitor:
    """Records the iterations of a solver, and checks only the iterates that may have converged."""

    def __init__(
        self, solver: InteriorPointSolver, reduction: SystemReduction, state: SolveState, phase: str
    ) -> None:
        self._solver = solver
        self._reduction = reduction
        self._state = state
        self._phase = phase
        # A smaller `tol` can be met only with the round-off tolerance of the convergence test.
        self._roundoff = ROUNDOFF_TOL * solver.scaling.max_scale
        self._check_threshold = state.tol * (
            1 if reduction.preserves_residual else REDUCED_RESIDUAL_FACTOR
        )
        self._previous_residual = np.inf
        self._is_large_program = (
            reduction.form.is_single_affine_block
            and solver.system.block_size >= MIN_LARGE_PROGRAM_SIZE
        )
        self._reference_residual = np.inf
        self._stagnant_iteration_count = 0
        self._has_skipped_check = False
        self._is_initial_iterate = True

    def on_iteration(self, info: IterationInfo) -> bool:
        """Process one iterate or trial point, and return whether the problem is solved."""
        state, residual = self._state, info.residual
        if info.is_trial:
            max_residual = MAX_TRIAL_ROUNDOFF_FACTOR * self._roundoff
            is_at_roundoff = state.tol < self._roundoff and residual <= max_residual
        else:
            is_at_roundoff = (
                info.barrier_parameter < BARRIER_ROUNDOFF_TOL
                and info.infeasibility < INFEASIBILITY_ROUNDOFF_TOL * max(info.max_variable, 1)
            )
            # While the residual falls fast, another step is cheaper than a convergence check.
            if is_at_roundoff and residual < self._previous_residual / FAST_CONVERGENCE_DIVISOR:
                self._has_skipped_check, is_at_roundoff = True, False
            self._previous_residual = residual

        if residual <= self._check_threshold or is_at_roundoff:
            point = self._reduction.invert(self._solver.get_point())
            residual = self._check_point(point, is_at_roundoff)
        elif info.is_trial:
            residual = min(residual, state.best_residual)
        else:
            state.defer_candidate(residual, self._fetch_best_point)
        if self._is_large_program and not info.is_trial:
            self._accept_if_stagnant(info.barrier_parameter)
        if not self._is_initial_iterate:
            state.record_iteration(self._phase, residual, step=info.step)
        self._is_initial_iterate = False
        return state.is_solved

    def check_remaining_candidates(self) -> None:
        """Run the checks that were deferred or skipped, once the solver has terminated."""
        self._state.evaluate_pending_candidate()
        if self._has_skipped_check and not self._state.is_solved:
            self._check_point(self._fetch_best_point(), is_at_roundoff=True)

    def _accept_if_stagnant(self, barrier_parameter: float) -> None:
        """Apply the tolerance of exhausted precision once the best residual stops falling."""
        residual = self._state.best_residual
        if residual < self._reference_residual / FAST_CONVERGENCE_DIVISOR:
            self._reference_residual, self._stagnant_iteration_count = residual, 0
        elif barrier_parameter < STAGNATION_BARRIER_PARAMETER:
            self._stagnant_iteration_count += 1
        if self._stagnant_iteration_count >= MAX_STAGNANT_ITERATION_COUNT:
            self._state.accept_at_precision_limit()

    def _fetch_best_point(self) -> Point:
        return self._reduction.invert(self._solver.get_point(best=True))

    def _check_point(self, point: Point, is_at_roundoff: bool) -> float:
        """Return the residual at `point`. At round-off, also try it snapped to nearby bounds."""
        state, form = self._state, self._reduction.form
        residual = state.update_best_point(point).residual
        if is_at_roundoff and form.is_affine and not state.is_solved:
            return min(residual, state.update_best_point(form.snap_to_bounds(point)).residual)
        return residual
