"""Billups's proximal perturbation, which escapes from a local minimum of the merit function."""

from dataclasses import replace

from bvi._ipm.linearization import compute_model_scaling, estimate_affine_model
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.semismooth.newton import run_semismooth_newton
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import TerminationReason
from bvi._utils.arrays import compute_max_abs

# The lower limit on the scaled proximal weight, which keeps it able to grow again.
MIN_WEIGHT = 1e-12
# The method fails at this scaled weight, since the steps are then negligible.
MAX_WEIGHT = 1e8
# A solved subproblem divides the weight by this, to take longer steps.
WEIGHT_DIVISOR = 3
# A failed subproblem multiplies the weight by this, to make the next one monotone.
WEIGHT_GROWTH = 10
# A scaled center beyond this counts as divergence, which occurs if there is no solution.
MAX_CENTER_NORM = 1e12
# Each subproblem is solved to this fraction of the residual at its center.
INNER_TOL_RATIO = 1e-3
# Its tolerance is never below `tol` over this, since further digits cannot affect the result.
MIN_INNER_TOL_DIVISOR = 10
# The unperturbed problem is tried again whenever the residual has fallen by this factor.
RETRY_RESIDUAL_DIVISOR = 4
# The method ends after this many subproblems without progress.
MAX_STALL_ITERATIONS = 40


def run_proximal_perturbation(
    form: StandardForm, state: SolveState, center: Point
) -> TerminationReason | None:
    """Solve a sequence of problems with the operator F(x) + weight (x - center).

    A sufficiently large weight makes that operator monotone, so the weight grows after a failure
    and decreases after a success. Returns the reason for failure, or None if `form` was solved.
    """
    system = form.build_system()
    scaling = compute_model_scaling(system, estimate_affine_model(system, *form.to_blocks(center)))
    diagonal_scale = form.split_by_part(scaling.diagonal_scale)
    x_scale = form.split_by_part(scaling.variable_scale).x
    detector, weight = StallDetector(MAX_STALL_ITERATIONS), 1.0
    residual = retry_residual = state.update_best_point(center).residual
    while weight < MAX_WEIGHT:
        x_weights = ScenarioMatrix.from_diagonal(weight * diagonal_scale.x)
        z_weights = ScenarioMatrix.from_diagonal(weight * diagonal_scale.z)
        perturbed_form = replace(
            form,
            F=form.F.add_linear_term(x_weights, center.x),
            G=form.G.add_linear_term(z_weights, center.z),
            equation_mask=None,
        )
        inner_tol = max(INNER_TOL_RATIO * min(residual, 1.0), state.tol / MIN_INNER_TOL_DIVISOR)
        inner_state = state.create_inner_state(perturbed_form, inner_tol)
        run_semismooth_newton(perturbed_form, inner_state, center, "proximal")
        if inner_state.is_solved and inner_state.best_point is not None:
            center, weight = inner_state.best_point, max(weight / WEIGHT_DIVISOR, MIN_WEIGHT)
        else:
            weight *= WEIGHT_GROWTH

        residual = state.update_best_point(center).residual
        state.record_iteration(
            "proximal", residual, inner_iteration_count=inner_state.iteration_count
        )
        if not state.is_solved and residual < retry_residual / RETRY_RESIDUAL_DIVISOR:
            retry_residual = residual
            run_semismooth_newton(form, state, center, "semismooth")
        if state.is_solved:
            return None
        if form.process_group.allreduce_max(compute_max_abs(center.x / x_scale)) > MAX_CENTER_NORM:
            return TerminationReason.DIVERGED
        detector.record_metrics(residual)
        if detector.should_search_for_certificate():
            state.search_for_certificate()
        if detector.is_stalled():
            break
    return TerminationReason.STALLED
