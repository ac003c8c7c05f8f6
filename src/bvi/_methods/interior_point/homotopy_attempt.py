"""Solves a game that is not monotone by following a homotopy from a proximal, risk-neutral one.

cpp/ipm/homotopy.hpp has the equations.
"""

import numpy as np

from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._methods.interior_point.construction import GAME_REGULARIZATION, create_solver
from bvi._methods.solve_state import SolveState
from bvi._native import core
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import RiskReduction
from bvi._reductions.reduction import SystemReduction
from bvi._status import TerminationReason


def run_homotopy(form: StandardForm, state: SolveState, phase: str) -> TerminationReason | None:
    """Return None if the path leads to a solution of `form`, and otherwise why it does not."""
    try:
        follower, reduction = _create_path_follower(form, state)
    except NonFiniteOperatorError:
        return TerminationReason.NON_FINITE_START

    def fetch_best_point() -> Point:
        return reduction.invert(follower.get_best_point())

    min_theta = 1.0
    while iterate := follower.compute_next_iterate():
        residual, min_theta = iterate.residual, min(min_theta, iterate.theta)
        state.defer_candidate(residual, fetch_best_point)
        if iterate.is_near_end:
            estimate = reduction.invert(follower.extrapolate_solution())
            residual = state.update_best_point(estimate).residual
        state.record_iteration(phase, residual)
        if state.is_solved:
            return None
    state.evaluate_pending_candidate()
    state.failure_hint = f"the homotopy from theta=1 to 0 got no further than {min_theta:.1e}"
    return None if state.is_solved else TerminationReason.STALLED


def _create_path_follower(
    form: StandardForm, state: SolveState
) -> tuple[core.PathFollower, SystemReduction]:
    """Start from the interior-point method's cold start, with every risk density equal to 1."""
    solver, reduction = create_solver(form, state.resources, None, 1.0)
    u, y = solver.get_point()
    is_indicator = np.zeros(u.shape[1], bool)
    if isinstance(reduction, RiskReduction):
        is_indicator = reduction.is_indicator
        u[:, is_indicator] = reduction.neutral_indicators
    system = solver.arrow_solver.native_system
    barrier_parameter = solver.measure_barrier_parameter()
    follower = core.PathFollower(system, u, y, barrier_parameter, is_indicator, GAME_REGULARIZATION)
    return follower, reduction
