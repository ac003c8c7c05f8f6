"""Continuation from a relaxed problem to the original one, with a warm start at each step."""

from collections.abc import Callable

from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm

# The continuation fails when the step in the homotopy parameter falls below this.
MIN_STEP_SIZE = 1 / 256
# A successful step multiplies the step size by this factor, to recover from earlier halvings.
STEP_GROWTH = 1.5

# Solves one problem of the homotopy. It takes the form, its state, the previous solution and the
# distance from that solution in the homotopy parameter.
type HomotopySolver = Callable[[StandardForm, SolveState, Point | None, float], object]


def run_continuation(
    state: SolveState,
    build_form: Callable[[float], StandardForm],
    solve_form: HomotopySolver,
    step_size: float,
) -> float | None:
    """Lower the homotopy parameter from 1 to 0, and halve `step_size` after each failure.

    `build_form` returns the most relaxed problem at 1 and the original one at 0. Returns the
    smallest parameter at which a problem was solved, or None if the first solve failed.
    """
    point: Point | None = None
    solved_parameter: float | None = None
    homotopy_parameter = 1.0
    while not state.is_solved and solved_parameter != 0:
        form = build_form(homotopy_parameter)
        with state.create_child_state(form, state.tol) as child_state:
            solve_form(form, child_state, point, step_size)
        if child_state.is_solved:
            if point is not None:
                step_size *= STEP_GROWTH
            point, solved_parameter = child_state.best_point, homotopy_parameter
        elif solved_parameter is None:
            break
        else:
            step_size = (solved_parameter - homotopy_parameter) / 2
            if step_size < MIN_STEP_SIZE:
                break
        homotopy_parameter = max(solved_parameter - step_size, 0.0)
    return solved_parameter
