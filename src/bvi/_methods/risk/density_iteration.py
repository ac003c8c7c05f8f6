"""A fixed-point iteration on the densities of user-defined risk measures.

A `RiskMeasure` provides only its gradient. Each iteration therefore solves the game with those
densities fixed, and updates them with Anderson acceleration.
"""

from dataclasses import replace

import numpy as np

from bvi._methods.anderson import AndersonAccelerator
from bvi._methods.solve_state import Driver, SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._problems.point import Point
from bvi._problems.risk.measures import RiskMeasure
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import get_risk_term

# The fraction of the fixed-point step that is taken, since full steps can oscillate.
DAMPING = 0.5
# The iteration ends after this many updates without progress.
MAX_STALL_ITERATIONS = 30
# An update keeps at least this fraction of a density, so that densities stay positive.
MIN_DENSITY_RATIO = 0.1
# Each game is solved to `tol` over this, so that the error in the densities dominates the residual.
INNER_TOL_DIVISOR = 100


def solve_by_density_iteration(
    driver: Driver, form: StandardForm, state: SolveState, start: Point | None
) -> None:
    """Solve a game with `RiskMeasure` players as a sequence of games, each by `driver`."""
    term, point = get_risk_term(form), start
    if start is None:
        densities = np.ones((form.scenario_count, term.cost_model.player_count))
    else:
        densities = term.compute_densities(start.x)
    is_user_measure = np.array([isinstance(measure, RiskMeasure) for measure in term.measures])
    accelerator = AndersonAccelerator(form.process_group, damping=DAMPING)
    detector = StallDetector(MAX_STALL_ITERATIONS)
    while True:
        densities = np.where(is_user_measure, densities, 1.0)
        F = replace(form.F, nonlinear=replace(term, fixed_densities=densities))
        if not term.risk_averse_measures:
            F = F.freeze_coupling((point or form.create_origin()).x)
        fixed_form = replace(form, F=F)
        with state.create_child_state(fixed_form, state.tol / INNER_TOL_DIVISOR) as child_state:
            driver(fixed_form, child_state, point)
        point = child_state.best_point
        if point is None or state.is_solved:
            return

        detector.record_metrics(state.update_best_point(point).residual)
        if detector.should_search_for_certificate():
            state.search_for_certificate()
        if detector.is_stalled():
            return

        target_densities = np.where(is_user_measure, term.compute_densities(point.x), 1.0)
        if not np.isfinite(target_densities).all():
            return
        densities = np.maximum(
            accelerator.compute_next_point(densities, target_densities),
            MIN_DENSITY_RATIO * np.minimum(densities, target_densities),
        )
