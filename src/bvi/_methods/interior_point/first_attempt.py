"""Chooses between the interior-point and the semismooth method, and starts either one.

Each `run_*` function returns the reason why its attempt failed, or None if it solved the problem.
"""

from dataclasses import dataclass

from bvi._ipm.starting_point import find_starting_point
from bvi._linalg.monotonicity import is_monotone
from bvi._methods.interior_point.attempts import (
    choose_barrier_parameter,
    run_interior_point,
    run_to_nearest_equilibrium,
)
from bvi._methods.semismooth.newton import run_semismooth_newton
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import TerminationReason

# The smallest initial barrier parameter of a warm start, which lets the active set change.
WARM_BARRIER_PARAMETER = 1e-4
# The same for a risk-averse game. Its start selects one of several equilibria, and a larger
# barrier would move the iterates away from that one.
GAME_BARRIER_PARAMETER = 1e-6
# With more unknowns than this, the interior-point method needs both fewer iterations and less time
# per iteration than the semismooth method.
MAX_SMALL_PROBLEM_SIZE = 2000


@dataclass(frozen=True)
class AttemptContext:
    """The arguments that the first attempt and all recovery strategies share."""

    form: StandardForm
    state: SolveState
    start: Point | None
    barrier_parameter: float = WARM_BARRIER_PARAMETER  # The minimum, if there is a `start`.
    phase: str = "newton"


def run_first_attempt(context: AttemptContext) -> TerminationReason | None:
    if should_start_semismooth(context):
        return run_semismooth_attempt(context)
    return run_interior_point_attempt(context)


def should_start_semismooth(context: AttemptContext) -> bool:
    """Return whether the semismooth method runs before the interior-point method.

    The interior-point method is reliable only on a monotone map. On a large problem it runs first
    regardless, because it is much faster when it succeeds.
    """
    form = context.form
    is_distributed = form.process_group.size > 1
    if form.is_affine or form.risk or context.phase == "polish" or is_distributed:
        return False
    if form.equation_mask is not None and form.equation_mask.any():
        return True
    if count_unknowns(form) > MAX_SMALL_PROBLEM_SIZE:
        return False
    return not is_monotone_at(form, context.start)


def run_interior_point_attempt(context: AttemptContext) -> TerminationReason | None:
    """Run the interior-point method from `context.start`, or from a cold start if that is None."""
    form, start = context.form, context.start
    if start is None:
        return run_cold_start(context)
    is_game = form.risk is not None and context.phase != "polish"
    lacks_tail_indicators = (
        is_game and form.nested_risk is None and start.subgradients.tail_indicators is None
    )
    barrier_parameter = GAME_BARRIER_PARAMETER if is_game else context.barrier_parameter
    # Without multipliers, a start near an equilibrium of a game has a large residual, which would
    # overstate its distance.
    if not lacks_tail_indicators or form.process_group.allreduce_max(bool(start.mu.any())):
        barrier_parameter = max(barrier_parameter, choose_barrier_parameter(form, start))
    run_attempt = run_to_nearest_equilibrium if lacks_tail_indicators else run_interior_point
    return run_attempt(form, context.state, start, barrier_parameter, context.phase)


def run_cold_start(context: AttemptContext) -> TerminationReason | None:
    """Run the interior-point method from its default start, and ignore `context.start`."""
    return run_interior_point(context.form, context.state, None, 1.0, context.phase)


def run_semismooth_attempt(context: AttemptContext) -> TerminationReason | None:
    start = context.start or find_interior_point(context.form)
    return run_semismooth_newton(context.form, context.state, start, "semismooth")


def find_interior_point(form: StandardForm) -> Point:
    """Return the default start, which lies inside the bounds."""
    return form.from_blocks(*find_starting_point(form.build_system()))


def count_unknowns(form: StandardForm) -> int:
    return form.scenario_count * (form.F.size + form.row_count) + form.G.size


def is_monotone_at(form: StandardForm, point: Point | None) -> bool:
    """Return whether F and G are monotone at `point`, or at the default start if it is None."""
    x, z, _ = point or find_interior_point(form)
    is_locally_monotone = is_monotone(form.F.evaluate_jacobian(x)) and is_monotone(
        form.G.evaluate_jacobian(z[None])
    )
    return not form.process_group.allreduce_max(not is_locally_monotone)
