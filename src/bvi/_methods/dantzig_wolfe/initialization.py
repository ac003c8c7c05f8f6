"""Step 1 of Algorithm 1: the starting point, and the scaling that the defaults are relative to."""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import compute_scaling
from bvi._ipm.block_mcp import BlockMCP, Scaling
from bvi._ipm.linearization import NEGLIGIBLE_JACOBIAN_NORM, estimate_affine_model
from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._ipm.starting_point import find_starting_point
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.dantzig_wolfe.block_structure import BlockStructure
from bvi._methods.interior_point.inner_solves import (
    MAX_ACCURACY,
    build_unlinked_system,
    solve_inner_system,
)
from bvi._methods.solve_state import SolveState
from bvi._problems.magnitudes import estimate_typical_magnitudes
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The scaled slack of a nonlinear coupling row at the start. Without one, the first masters may
# have no multipliers.
SLATER_MARGIN = 1e-4
# A scaled violation of a constraint below this is round-off.
FEASIBILITY_TOL = 1e-13


class _RescaledTerm(NonlinearTerm):
    """x -> term(sizes * x)."""

    def __init__(self, term: NonlinearTerm, sizes: Array) -> None:
        self.size = term.size
        self._term = term
        self._sizes = sizes[: term.size]

    def evaluate(self, x: Array) -> Array:
        return self._term.evaluate(self._sizes * x)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        return self._term.evaluate_jacobian(self._sizes * x).scale(right=self._sizes)


def find_start_and_scaling(
    structure: BlockStructure, form: StandardForm, start: Point | None
) -> tuple[Array, Scaling]:
    """Return `start` or the default start as a point u, and the scaling there."""
    sizes = np.ones(structure.size)
    typical_sizes = estimate_typical_magnitudes(form, form.create_origin()).variables.x
    sizes[: structure.decision_count] = typical_sizes[: structure.decision_count]
    if start is None:
        system = _build_rescaled_system(structure.conditions, structure.bounds, sizes)
        u = find_starting_point(system)[0] * sizes * ~structure.is_multiplier
    else:
        u = structure.bounds.clip(form.to_blocks(start)[0])
    return u, form.scaling if form.is_affine else _estimate_scaling(structure, u, sizes)


def _build_rescaled_system(operator: SemilinearMap, bounds: Bounds, sizes: Array) -> BlockMCP:
    """Return the system in the variables x / `sizes`, in which a distance of 1 is not too large."""
    nonlinear = operator.nonlinear and _RescaledTerm(operator.nonlinear, sizes)
    rescaled = SemilinearMap(operator.M.scale(right=sizes), operator.c, nonlinear)
    return build_unlinked_system(rescaled, Bounds(*(bound / sizes for bound in bounds)), 1)


def _estimate_scaling(structure: BlockStructure, u: Array, sizes: Array) -> Scaling:
    """Equilibrate an affine model of the nonlinear conditions near `u`, without F's Jacobian."""
    F = structure.F
    x, sizes = u[:, : F.size], sizes[: F.size]
    offset: Array = np.nan_to_num(F(x) - F.M @ x, posinf=0, neginf=0)
    model = structure.build_conditions(SemilinearMap(F.M, offset), False)
    scaling = compute_scaling(build_unlinked_system(model, structure.bounds, 1))
    if F.nonlinear is not None:
        system = _build_rescaled_system(F, structure.x_bounds, sizes)
        secant_matrix = estimate_affine_model(system, x / sizes, np.zeros(0)).terms[-1].matrix
        slopes = secant_matrix.extract_diagonal()[0] / sizes
        # A slope that almost vanishes, as that of x^4 does near 0, would imply a very large
        # variable. The limits of the constraints are then a better guide.
        if model.c[:, structure.linear_offset :].any():
            slopes[slopes < NEGLIGIBLE_JACOBIAN_NORM * scaling.diagonal_scale[: F.size]] = 0
        if slopes.any():
            model = replace(model, M=model.M + ScenarioMatrix.from_diagonal(slopes))
            scaling = compute_scaling(build_unlinked_system(model, structure.bounds, 1))

    # The gradient of a nonlinear row may vanish at the start, so it is taken a typical step away.
    scale, index = scaling.variable_scale.copy(), F.size
    shifted_x = (x + structure.x_bounds.clip(x + 2 * scale[: F.size])) / 2
    for constraint in structure.nonlinear_constraints:
        jacobian = constraint.evaluate_jacobian(shifted_x[:, : constraint.size])
        row_sizes: Array = (abs(jacobian) @ scale[: constraint.size])[0]
        (rows,) = np.nonzero((row_sizes > 0) & (row_sizes < np.inf))
        scale[index + rows] = scaling.objective_scale / row_sizes[rows]
        index += len(row_sizes)
    return Scaling(scale, scaling.objective_scale)


def find_feasible_start(
    structure: BlockStructure, state: SolveState, scaling: Scaling, u: Array
) -> Array:
    """Project the decisions of `u` onto all constraints, and keep its multipliers."""
    size, row_scale = structure.F.size, scaling.objective_scale / scaling.variable_scale
    metric = ScenarioMatrix.from_diagonal(scaling.diagonal_scale[:size])
    conditions = structure.build_conditions(
        SemilinearMap.zeros(size).add_linear_term(metric, u[:, :size])
    )
    margins = SLATER_MARGIN * row_scale * structure.is_nonlinear_coupling
    conditions = replace(conditions, c=conditions.c - margins)
    decisions = u * ~structure.is_multiplier
    violations = structure.bounds.compute_natural_residual(decisions, conditions(decisions))
    if (np.abs(violations) <= FEASIBILITY_TOL * row_scale).all():
        return u
    system = build_unlinked_system(conditions, structure.bounds, 1)
    start = None if system.is_affine else (decisions, np.zeros(0))
    projection = solve_inner_system(system, state, scaling, MAX_ACCURACY, start).u
    return np.where(structure.is_multiplier, u, projection)
