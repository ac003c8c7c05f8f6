"""The method of multipliers for the exact AVaR, around a method that needs smooth densities.

Huber's smoothing of width tau, applied to the costs f + tau eta, gives new tail indicators eta+.
They are a subgradient of the exact measure at the costs f + tau (eta - eta+), and therefore at f
in the limit.
"""

import numpy as np

from bvi._methods.solve_state import Driver, SolveState
from bvi._problems.point import Point
from bvi._problems.risk.avar import compute_default_tau
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import ShiftedHuberSmoothing, get_risk_term
from bvi._utils.arrays import compute_max_abs

# The limit on the multiplier updates, each of which costs a full solve.
MAX_OUTER_ITERATIONS = 40
# The method ends after this many smoothed games that were not solved.
MAX_FAILURE_COUNT = 3
# tau is reduced unless one iteration reduces the error by this factor. A smaller tau converges
# faster, but amplifies the round-off in the costs.
TARGET_ERROR_REDUCTION = 1000
# tau is divided by this factor after a slow iteration, and multiplied by it after a failure.
TAU_FACTOR = 10


def solve_by_multipliers(
    driver: Driver, form: StandardForm, state: SolveState, start: Point | None
) -> None:
    """Solve a game with exact AVaR measures as a sequence of smoothed games, each by `driver`."""
    term = get_risk_term(form)
    reference_point = start or _solve_risk_neutral_game(driver, form, state)
    costs = term.cost_model.evaluate(reference_point.x)
    tau, eta = np.zeros(costs.shape[1]), np.zeros_like(costs)
    for player, measure in term.exact_measures.items():
        tau[player] = compute_default_tau(costs[:, player], form.probabilities, form.process_group)
        eta[:, player] = 1 - measure.level

    point, failure_count, previous_error = start, 0, np.inf
    for _ in range(MAX_OUTER_ITERATIONS):
        reduction = ShiftedHuberSmoothing(form, tau, eta)
        smoothed_form = reduction.apply()
        with state.create_child_state(smoothed_form, state.tol, reduction) as child_state:
            driver(smoothed_form, child_state, point)
        failure_count += not child_state.is_solved
        solution = child_state.best_point
        if state.is_solved or solution is None or failure_count == MAX_FAILURE_COUNT:
            return
        if not child_state.is_solved:
            tau = tau * TAU_FACTOR
            continue
        next_eta = reduction.compute_tail_indicators(solution.x)
        error = form.process_group.allreduce_max(compute_max_abs(tau * (next_eta - eta)))
        if error > previous_error / TARGET_ERROR_REDUCTION and not failure_count:
            tau = tau / TAU_FACTOR
        point, eta, previous_error = solution, next_eta, error


def _solve_risk_neutral_game(driver: Driver, form: StandardForm, state: SolveState) -> Point:
    """Return the best point of the risk-neutral game, whose costs set the initial tau."""
    neutral_form = form.remove_implicit_densities()
    with state.create_child_state(neutral_form, state.tol, phase="risk-neutral") as child_state:
        driver(neutral_form, child_state, None)
    return child_state.best_point or form.create_origin()
