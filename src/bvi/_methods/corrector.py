"""Newton's method from a predicted solution: the corrector of a continuation method.

Each linearization is solved by active-set steps. From an accurate prediction, one to four steps
replace the 10 to 20 iterations in which the interior-point method reduces its barrier.
"""

from contextlib import suppress
from dataclasses import dataclass

from bvi._ipm.block_arrow_solver import BlockArrowSolver
from bvi._ipm.block_mcp import BlockVector
from bvi._ipm.linearization import BlockOperator, NonFiniteOperatorError
from bvi._ipm.step_rules import DEFAULT_REGULARIZATION
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point

CORRECTOR_PHASE = "corrector"

# Active-set steps that have not converged by this count rarely do.
MAX_STEP_COUNT = 4
# Quadratic convergence reaches any tolerance within this many linearizations.
MAX_LINEARIZATION_COUNT = 6
# A linearization counts as solved once its residual is this fraction of the initial one.
FORCING_FACTOR = 1e-3


@dataclass(frozen=True, eq=False)
class PredictedPoint(Point):
    """A start that was extrapolated from the solutions of nearby problems."""


def run_corrector(state: SolveState, start: Point) -> None:
    """Take Newton steps from `start` until the problem is solved, or they stop converging."""
    form = state.form
    if form.risk:  # Active-set steps on the tail indicators diverge.
        return
    system, iterate = form.build_system(), form.to_blocks(start)
    if form.is_affine:
        _solve_linearization(BlockArrowSolver(system, state.resources), iterate, state)
        return
    operator, solver = BlockOperator(system, state.resources), None
    with suppress(NonFiniteOperatorError):
        for _ in range(MAX_LINEARIZATION_COUNT):
            operator.linearize(*iterate)
            solver = solver or operator.create_solver()
            point = _solve_linearization(solver, iterate, state)
            if point is None or point is not state.best_point or state.is_solved:
                return
            iterate = form.to_blocks(point)


def _solve_linearization(
    solver: BlockArrowSolver, iterate: BlockVector, state: SolveState
) -> Point | None:
    """Take active-set steps from `iterate`, and return their solution after testing it."""
    form, point, target = state.form, None, state.residual_target
    solver.set_iterate(*iterate)

    def on_step(step_count: int, residual: float) -> bool:
        nonlocal point, target
        if step_count == 0:
            target = target if form.is_affine else max(target, FORCING_FACTOR * residual)
            return False
        if residual <= target:
            point = form.clip_point(form.from_blocks(*solver.get_trial_point()))
            residual = state.update_best_point(point).residual
        state.record_iteration(CORRECTOR_PHASE, residual, step=1.0)
        is_done = state.is_solved if form.is_affine else point is not None
        return is_done or step_count >= MAX_STEP_COUNT

    solver.take_active_set_steps(DEFAULT_REGULARIZATION, on_step)
    return point
