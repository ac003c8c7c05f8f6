"""An affine relaxation of the constraints of a nonlinear problem, for the certificate search.

If the relaxation is infeasible, so is the original problem.
"""

from dataclasses import replace

import numpy as np

from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.monotonicity import shift_to_monotone
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.interior_point.inner_solves import solve_inner_system
from bvi._methods.solve_state import SolveState
from bvi._problems.constraints.nonlinear import LagrangianTerm, append_nonlinear_constraints
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._problems.vi import VI

# The point of minimum violation is computed to machine precision.
MIN_VIOLATION_TOL = 1e-16
# A Hessian counts as convex if a diagonal shift of this fraction of its largest entry makes it
# so. The tolerance covers the error of finite differences.
CONVEXITY_TOL = 1e-4


def build_affine_relaxation(
    problem: Problem, form: StandardForm, state: SolveState
) -> StandardForm:
    """Linearize the nonlinear constraints of `form`, and drop its other nonlinear terms."""
    if isinstance(problem, VI) and problem.nonlinear_constraints:
        return _linearize_constraints(problem, form, state)
    F = form.remove_implicit_densities().F
    return replace(form, F=replace(F, nonlinear=None), G=replace(form.G, nonlinear=None))


def _linearize_constraints(problem: VI, form: StandardForm, state: SolveState) -> StandardForm:
    """Linearize the constraints at the point that minimizes their squared violation.

    The linearization of a nonconvex constraint is no relaxation, so in that case all nonlinear
    constraints are dropped.
    """
    stage = problem.stage_operators[0]
    F, _ = append_nonlinear_constraints(
        SemilinearMap.zeros(stage.map.size),
        stage.bounds,
        list(problem.nonlinear_constraints.values()),
    )
    form_without_constraints = replace(form, F=SemilinearMap.zeros(F.size))
    # A proximal term on the multipliers turns each constraint into a quadratic penalty.
    multiplier_count = form.x_constraint_count + form.row_count
    proximal_weights = np.r_[np.zeros(stage.map.size), np.ones(multiplier_count)]
    try:
        system = replace(form, F=F).build_system()
        system = system.add_proximal_term(
            proximal_weights, np.zeros((1, len(proximal_weights))), np.zeros(0)
        )
        x = solve_inner_system(system, state, None, MIN_VIOLATION_TOL).u[:, : F.size]
    except NonFiniteOperatorError:
        return form_without_constraints
    assert isinstance(F.nonlinear, LagrangianTerm)
    for constraint, multiplier_slice in F.nonlinear.constraint_slices:
        hessian = constraint.evaluate_hessian(x[:, : stage.size], x[:, multiplier_slice])
        if constraint.rows.equality.any() or _has_negative_curvature(hessian, stage.size):
            return form_without_constraints
    x[:, stage.map.size :] = 0
    return replace(form, F=SemilinearMap.from_linearization(x, F(x), F.evaluate_jacobian(x)))


def _has_negative_curvature(hessian: ScenarioMatrix, size: int) -> bool:
    # The diagonal shift is stored after the entries of `hessian`.
    shift = shift_to_monotone(hessian, np.ones(size)).values[:, len(hessian.rows) :]
    return bool(shift.max(initial=0) > CONVEXITY_TOL * np.abs(hessian.values).max(initial=0))
