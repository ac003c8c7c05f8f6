"""Directional derivatives of a solution, and the directions in which it is not unique.

With the conditions linearized at the solution, its change solves a linear complementarity problem
on the critical cone:

- A variable at a bound with a positive multiplier follows that bound.
- A variable strictly between its bounds is free, and its condition stays zero.
- A degenerate variable, at a bound with a zero multiplier, may stay or move inward.

All vectors are flat, as `FlatLayout` describes.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from bvi._ipm.block_mcp import BlockMCP, Scaling
from bvi._ipm.linear_system import FIXED_DIAGONAL, FlatLayout, LinearSystemSolver
from bvi._ipm.solver import InteriorPointSolver
from bvi._linalg.bounds import Bounds
from bvi._utils.arrays import Array, compute_max_abs

# All thresholds apply to scaled values.
# A bound is degenerate if its slack and its multiplier are within this factor of each other,
DEGENERACY_RATIO = 100
# or if both are below this.
DEGENERACY_TOL = 1e-8
# The proximal regularization, which keeps the matrix nonsingular if the solution is not unique.
REGULARIZATION = 1e-10
# In the shared factors it is weighted by the curvature of the barrier, within this range, so that
# the variables that are not unique change as they do in an interior-point step.
REGULARIZATION_WEIGHT_RANGE = (1e-1, 1e4)
# Iterative refinement removes its error from the other variables, in at most this many solves.
MAX_REFINEMENT_COUNT = 8
# Refinement and active-set steps stop at this residual.
TARGET_RESIDUAL = 1e-9
# If they fail, the interior-point method runs until its merit is at the level of round-off,
INTERIOR_POINT_MERIT_TOL = 1e-15
# and its solution is accepted up to this residual.
ACCEPTABLE_RESIDUAL = 1e-6
# It diverges if the solution jumps, which is assumed once the change exceeds this.
MAX_CHANGE = 1e6
# A derivative is one-sided if its negative leaves this residual for the opposite perturbation.
ONE_SIDED_RESIDUAL = 1e-4
# The number of proximal steps that are applied to a random direction to test for uniqueness.
PROXIMAL_STEP_COUNT = 6
# Their regularization. The steps are not refined, so a smaller one would let round-off dominate.
PROXIMAL_REGULARIZATION = 1e-8
# An entry is not unique if it is still larger than this after those steps.
NONUNIQUE_THRESHOLD = 1e-3


class SolutionChange(NamedTuple):
    """The first-order change of a solution under a perturbation."""

    direction: Array
    is_one_sided: bool  # Whether the opposite perturbation does not cause the opposite change.


class CriticalCone:
    """The cone at the solution `x` of the affine `system`.

    One factorization serves every perturbation under which no degenerate variable leaves its bound.

    Attributes
    ----------
    layout : FlatLayout
    variable_scale, row_scale : array
        The typical magnitude of each variable, and of its condition.
    """

    def __init__(
        self, system: BlockMCP, x: Array, scaling: Scaling, resources: SolverResources
    ) -> None:
        self.layout = layout = FlatLayout.from_system(system)
        self._resources, self._scaling = resources, scaling
        self.variable_scale = layout.repeat_blocks(self._scaling.variable_scale)
        self.row_scale = self._scaling.objective_scale / self.variable_scale
        lower, upper = map(
            layout.join_vector, system.block_bounds, system.linking_bounds, strict=True
        )
        values = layout.evaluate_operator(system, x)

        # Equal bounds may separate, and the variable then follows the one that holds it.
        is_lower = np.where(lower == upper, values > 0, x - lower <= upper - x)
        self._slacks = np.array([x - lower, upper - x]) / self.variable_scale
        slack = self._slacks.min(axis=0)
        multiplier = np.maximum(np.where(is_lower, values, -values), 0) / self.row_scale
        is_degenerate = (lower < upper) & (
            np.maximum(slack, multiplier)
            < np.maximum(DEGENERACY_RATIO * np.minimum(slack, multiplier), DEGENERACY_TOL)
        )
        is_fixed = (~is_degenerate & (slack < multiplier)) | (lower == upper)
        self._is_degenerate = bool(is_degenerate.any())
        self._has_singular_faces = False
        self._is_active = is_degenerate | is_fixed
        self._active_masks = self._is_active & is_lower, self._is_active & ~is_lower
        self._cone = Bounds(
            np.where(is_fixed | self._active_masks[0], 0.0, -np.inf),
            np.where(is_fixed | self._active_masks[1], 0.0, np.inf),
        )
        system = replace(system, is_dual=np.zeros(0, bool), eliminate_first=np.zeros(0, bool))
        self._system = layout.replace_bounds(system, self._cone)

    def compute_change(
        self, row_change: Array, bound_change: Bounds | None
    ) -> SolutionChange | None:
        """Return the effect of these changes of the data, or None if the solution jumps."""
        shift = np.zeros(1)
        if bound_change is not None:
            shift = np.select(self._active_masks, bound_change)
            row_change = row_change + self.layout.multiply_matrix(self._system, shift)
        norm = compute_max_abs(row_change / self.row_scale) or 1.0
        offset = row_change / norm
        direction = self._solve_with_shared_factors(offset)
        if direction is None and (direction := self._solve_with_active_set(offset)) is None:
            return None
        is_one_sided = (
            self._is_degenerate and self._compute_residual(-offset, -direction) > ONE_SIDED_RESIDUAL
        )
        return SolutionChange(norm * direction + shift, is_one_sided)

    def find_nonunique_entries(self) -> Array | None:
        """Return the mask of the entries that can change without changing any condition.

        They are the support of the solutions of the homogeneous system on the cone. The result is
        None if that system cannot be solved.
        """
        zero = np.zeros(self.layout.size)
        random_start = np.random.default_rng(0).normal(size=len(zero)) * self.variable_scale
        # At a degenerate solution, the null directions form a cone, so both signs are tried.
        directions = []
        for start in [random_start, -random_start] if self._is_degenerate else [random_start]:
            if (direction := self._project_onto_null_directions(start)) is None:
                # The interior-point method ends in the relative interior of the whole cone.
                if (direction := self._run_interior_point(zero, start, np.inf)) is None:
                    return None
                directions.append(direction)
                break
            directions.append(direction)
        return np.any(np.abs(directions) > NONUNIQUE_THRESHOLD * self.variable_scale, axis=0)

    @cached_property
    def _linear_solver(self) -> LinearSystemSolver:
        """The factors for the face on which every degenerate variable stays at its bound."""
        with np.errstate(divide="ignore"):
            weights = np.clip(np.sum(self._slacks**-2, axis=0), *REGULARIZATION_WEIGHT_RANGE)
        diagonal = np.where(self._is_active, FIXED_DIAGONAL, REGULARIZATION * weights)
        solver = LinearSystemSolver(self.layout, self._scaling, self._resources)
        solver.load_matrix(self._system)
        solver.set_diagonal(diagonal * self.row_scale / self.variable_scale)
        return solver

    @cached_property
    def _active_set_solver(self) -> BlockArrowSolver:
        return BlockArrowSolver(self._system, self._resources, self._scaling)

    def _solve_with_shared_factors(self, offset: Array) -> Array | None:
        """Return the solution for `offset` if it lies on the face of `_linear_solver`."""
        direction, values, previous_error = np.zeros_like(offset), offset, np.inf
        for _ in range(MAX_REFINEMENT_COUNT):
            rhs = np.where(self._is_active, 0.0, -values)
            error = compute_max_abs(rhs / self.row_scale)
            if not TARGET_RESIDUAL < error < previous_error / 2:
                break
            direction += np.where(self._is_active, 0.0, self._linear_solver.solve(rhs))
            values = offset + self.layout.multiply_matrix(self._system, direction)
            previous_error = error
        residual = self._compute_natural_residual(direction, values)
        return direction if residual < ACCEPTABLE_RESIDUAL else None

    def _solve_with_active_set(self, offset: Array) -> Array | None:
        """Solve for `offset` by active-set steps, or else by the interior-point method.

        The steps fail on a cone that has singular faces, so after one failure they are skipped.
        """
        if not self._has_singular_faces:
            solver = self._load_active_set_solver(offset, np.zeros_like(offset))

            def is_converged(step_count: int, _: object) -> bool:
                trial = self.layout.join_vector(*solver.get_trial_point())
                return step_count > 0 and self._compute_residual(offset, trial) < TARGET_RESIDUAL

            if solver.take_active_set_steps(REGULARIZATION, is_converged):
                return self.layout.join_vector(*solver.get_trial_point())
            self._has_singular_faces = True
        return self._run_interior_point(offset, None, MAX_CHANGE)

    def _project_onto_null_directions(self, start: Array) -> Array | None:
        """Shrink `start` to a nearby null direction by proximal steps, unless they fail."""
        zero = np.zeros_like(start)
        solver = self._load_active_set_solver(zero, self._cone.clip(start))
        solver.set_regularization(PROXIMAL_REGULARIZATION)
        solver.begin_active_set(0.0)
        for step_index in range(PROXIMAL_STEP_COUNT):
            solver.step_active_set(step_index == 0 or self._is_degenerate)
        direction = self.layout.join_vector(*solver.get_trial_point())
        residual = self._compute_residual(zero, direction)
        return direction if residual < ACCEPTABLE_RESIDUAL * NONUNIQUE_THRESHOLD else None

    def _load_active_set_solver(self, offset: Array, start: Array) -> BlockArrowSolver:
        solver = self._active_set_solver
        solver.reload_coefficients(self.layout.replace_offset(self._system, offset))
        solver.set_iterate(*self.layout.split_vector(start))
        return solver

    def _run_interior_point(
        self, offset: Array, start: Array | None, max_variable: float
    ) -> Array | None:
        solver = InteriorPointSolver(
            self.layout.replace_offset(self._system, offset),
            self._resources,
            None if start is None else self.layout.split_vector(start),
            scaling=self._scaling,
        )
        solver.run_iterations(
            lambda info: info.merit < INTERIOR_POINT_MERIT_TOL or info.max_variable > max_variable
        )
        direction = self.layout.join_vector(*solver.get_point(best=True))
        return (
            direction if self._compute_residual(offset, direction) < ACCEPTABLE_RESIDUAL else None
        )

    def _compute_residual(self, offset: Array, direction: Array) -> float:
        values = offset + self.layout.multiply_matrix(self._system, direction)
        return self._compute_natural_residual(direction, values)

    def _compute_natural_residual(self, direction: Array, values: Array) -> float:
        """Return the largest entry of the scaled natural residual on the cone."""
        scaled_point = direction / self.variable_scale, values / self.row_scale
        return compute_max_abs(self._cone.compute_natural_residual(*scaled_point))
