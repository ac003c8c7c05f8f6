"""Selects, for an AVaR of weight 1, the equilibrium that is the limit of smaller weights.

Such a player has a density of zero outside its tail, so any decision there satisfies its
conditions, and those decisions affect its rivals. Density scaling selects the limit by itself. For
a player who is not scaled, the game is solved with a slightly smaller weight first.
"""

from dataclasses import replace

from bvi._ipm.block_arrow_solver import BlockArrowSolver
from bvi._ipm.linearization import NonFiniteOperatorError, linearize_system
from bvi._ipm.step_rules import DEFAULT_REGULARIZATION
from bvi._methods.solve_state import Driver, SolveState
from bvi._problems.point import Point
from bvi._problems.risk.avar import AVaR
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import RiskReduction, create_risk_reduction

# These smoothings have a bounded support, so their densities reach zero as the exact ones do.
BOUNDED_SMOOTHINGS = ("huber", "quadratic")
# The weight that replaces 1. Its smallest density must be large enough for the convergence test to
# check the decisions, and small enough to leave the active set unchanged.
REDUCED_WEIGHT = 1 - 1e-4
# The first linearization leaves an error of the square of the change of weight, so few are needed.
MAX_LINEARIZATION_COUNT = 4


def find_reduced_measures(form: StandardForm) -> dict[int, AVaR]:
    """Return, by player, the measures that replace those whose densities can be zero."""
    return {
        player: replace(measure, weight=REDUCED_WEIGHT)
        for player, measure in (form.risk.risk_averse_measures if form.risk else {}).items()
        if measure.weight == 1 and (not measure.tau or measure.smoothing in BOUNDED_SMOOTHINGS)
    }


def solve_as_weight_limit(
    driver: Driver, form: StandardForm, state: SolveState, start: Point | None
) -> None:
    """Solve the risk-averse game `form` by `driver`, and select the limit where a weight is 1."""
    if reduced_measures := find_reduced_measures(form):
        reduction = create_risk_reduction(form)
        if reduced_measures.keys() - reduction.scaled_players:
            reduced_form = form.replace_measures(reduced_measures)
            with state.create_child_state(reduced_form, state.tol) as child_state:
                driver(reduced_form, child_state, start)
            if not child_state.is_solved or (start := child_state.best_point) is None:
                return
            _restore_weights(reduction, state, start)
    if not state.is_solved:
        driver(form, state, start)


def _restore_weights(reduction: RiskReduction, state: SolveState, point: Point) -> None:
    """Take active-set steps from `point` on the original game.

    They have no barrier, so a decision that the conditions no longer determine keeps its value.
    """
    unscaled_reduction, iterate = reduction.reduce_without_scaling(point)
    system = unscaled_reduction.apply()
    for _ in range(MAX_LINEARIZATION_COUNT):
        if state.is_solved:
            return
        try:
            model = linearize_system(system, *iterate)
        except NonFiniteOperatorError:
            return
        solver = BlockArrowSolver(model, state.resources)
        solver.set_iterate(*iterate)
        solver.take_active_set_steps(
            DEFAULT_REGULARIZATION, lambda index, residual: index > 0 and residual <= state.tol
        )
        iterate = system.clip_point(*solver.get_trial_point())
        residual = state.update_best_point(unscaled_reduction.invert(iterate)).residual
        state.record_iteration("newton", residual, step=1.0)
