"""The driver of ``method="newton"``."""

from bvi._methods.interior_point.first_attempt import AttemptContext, run_first_attempt
from bvi._methods.interior_point.recovery import run_recovery
from bvi._methods.risk.weight_limit import solve_as_weight_limit
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm


def solve_by_newton(form: StandardForm, state: SolveState, start: Point | None) -> None:
    """Run the interior-point or the semismooth method, and the recovery strategies if it fails."""
    if form.risk is None:
        _run_attempts(form, state, start)
        return
    if start is None:
        # The iterates of a game can be far worse than the origin, which max_iter=0 returns.
        state.update_best_point(form.create_origin())
    solve_as_weight_limit(_run_attempts, form, state, start)


def _run_attempts(form: StandardForm, state: SolveState, start: Point | None) -> None:
    context = AttemptContext(form, state, start)
    run_recovery(context, run_first_attempt(context))
