"""The diagonal metric of the projection methods, which follows the magnitudes of the iterates.

With m the absolute Jacobian, made symmetric, and any positive scales w, the step sizes

    D_i = w_i / sum_j m_ij w_j

bound the norm of the preconditioned Jacobian by about 1 (Pock and Chambolle). They do not depend on
units if w has those of the variables. The data alone do not determine good scales: the limit of an
inactive row says nothing about the solution, and a nonlinear term has no data. So w starts from an
equilibration of the data, and then moves toward the magnitudes of the iterate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._ipm.linearization import NonlinearPart
from bvi._linalg.bounds import clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.constraints.sets import SimpleSet
from bvi._utils.arrays import Array, compute_max_abs

# A variable counts with at least this fraction of the size that its scale implies, so that one at
# zero can still move.
MIN_SIZE_RATIO = 0.1
# Each of Ruiz's iterations halves the logarithm of a row's largest scaled entry.
RUIZ_ITERATION_COUNT = 4
# New step sizes restart the method, so they are adopted only if one changes by this factor.
MIN_STEP_SIZE_CHANGE = 4.0
# After this many changes the metric is fixed, so the convergence proofs of the methods apply.
MAX_CHANGE_COUNT = 40
# The step of a secant of the nonlinear terms, relative to the size of each variable.
SECANT_STEP = 0.05
# The terms of a row may cancel along one random direction, but seldom along this many.
SECANT_COUNT = 2
# The scaled derivative of a row that is not finite along a secant. It shortens the next secant.
OVERFLOW_DERIVATIVE = 1e4


class AdaptiveMetric:
    """The `step_sizes` of the variables (u_w, y) of `system`, at first from its `scaling`.

    All processes have the same step sizes.
    """

    def __init__(
        self,
        system: BlockMCP,
        scaling: Scaling,
        point: BlockVector,
        simple_sets: Sequence[SimpleSet] = (),
    ) -> None:
        self._system = system
        self._simple_sets = simple_sets
        self._half_magnitudes = _build_half_magnitudes(system)
        self._rng = np.random.default_rng(0)
        self._change_count = 0
        self._next_update_iteration = 0
        # The scales equilibrate m. The variables are larger than them by a common amplitude.
        amplitude = float(np.sqrt(scaling.objective_scale))
        self._scales = self._reduce_maxima(scaling.variable_scale / amplitude)
        self.step_sizes = self._compute_step_sizes(self._estimate_derivatives(point, amplitude))

    def adapt_to_point(self, point: BlockVector, iteration_count: int) -> bool:
        """Adapt the scales to the iterate `point`, and return whether `step_sizes` has changed."""
        if iteration_count < self._next_update_iteration or self._change_count == MAX_CHANGE_COUNT:
            return False
        (u, y), system = point, self._system
        squares = system.process_group.allreduce_sum(np.einsum("w,wi,wi->i", system.weights, u, u))
        ratios: Array = np.r_[np.sqrt(squares), np.abs(y)] / self._scales
        amplitude = float(np.sqrt(np.mean(ratios**2)))
        if not 0 < amplitude < np.inf:
            return False
        derivatives = self._estimate_derivatives(point, amplitude)
        self._scales = self._scales * np.maximum(ratios / amplitude, MIN_SIZE_RATIO)
        self._equilibrate_scales(derivatives)
        step_sizes = self._compute_step_sizes(derivatives)
        max_change = compute_max_abs(np.log(step_sizes / self.step_sizes))
        if not np.log(MIN_STEP_SIZE_CHANGE) < max_change < np.inf:
            # An update costs tens of iterations, so a settled metric gets few.
            self._next_update_iteration = 2 * iteration_count
            return False
        self.step_sizes = step_sizes
        self._change_count += 1
        return True

    def _equilibrate_scales(self, derivatives: Array) -> None:
        """Apply Ruiz's iteration, which keeps those ratios of scales that m does not determine."""
        for _ in range(RUIZ_ITERATION_COUNT):
            scales = self._scales
            row_maxima: Array = derivatives * scales
            for matrix in (self._half_magnitudes, self._half_magnitudes.T):
                np.maximum.at(row_maxima, matrix.rows, matrix.values[0] * scales[matrix.cols])
            row_maxima = self._reduce_maxima(row_maxima)
            self._scales = np.where(row_maxima > 0, np.sqrt(scales / row_maxima), scales)

    def _compute_step_sizes(self, derivatives: Array) -> Array:
        scales, matrix = self._scales, self._half_magnitudes
        affine_sums: Array = (matrix @ scales + matrix.T @ scales)[0]
        row_sums = self._reduce_maxima(affine_sums + derivatives * scales)
        step_sizes: Array = scales / np.where(row_sums > 0, row_sums, 1 / scales)
        # A Euclidean projection onto a set requires the same step size for all of its variables.
        for simple_set in self._simple_sets:
            step_sizes[simple_set.variables] = step_sizes[simple_set.variables].min()
        return step_sizes

    def _estimate_derivatives(self, point: BlockVector, amplitude: float) -> Array:
        """Return the diagonal matrix that stands for the nonlinear terms in m, near `point`."""
        system, scales = self._system, self._scales
        if system.is_affine:
            return np.zeros(len(scales))
        steps: Array = SECANT_STEP * amplitude * scales
        # The secants stay away from the bounds, where a term may have a pole.
        u_margin, y_margin = system.split_vector(2 * steps)
        u = clip_to_interior(*system.block_bounds, point[0], u_margin)
        y = clip_to_interior(*system.linking_bounds, point[1], y_margin)[0]
        evaluate_nonlinear_part = NonlinearPart(system)
        f, g = evaluate_nonlinear_part(u, y)
        changes = np.zeros(len(scales))
        for _ in range(SECANT_COUNT):
            du, dy = system.split_vector(steps * self._rng.choice([-1.0, 1.0], len(steps)))
            next_f, next_g = evaluate_nonlinear_part(*system.clip_point(u + du, y + dy))
            block_changes: Array = np.abs(next_f - f).max(axis=0, initial=0)
            changes = np.maximum(changes, np.r_[block_changes, np.abs(next_g - g)])
        return np.where(changes < np.inf, changes / steps, OVERFLOW_DERIVATIVE / scales**2)

    def _reduce_maxima(self, values: Array) -> Array:
        return np.asarray(np.max(self._system.process_group.allgather(values), axis=0))


def _build_half_magnitudes(system: BlockMCP) -> ScenarioMatrix:
    """Return h, for which h + h' is the affine part of m, maximized over the scenarios."""
    block_size = system.block_size
    size = block_size + system.link_count
    linking_term = MatrixTerm(system.linking_map.M.shift_indices(block_size, block_size))
    parts = []
    for matrix, is_skew in (*system.terms, linking_term):
        values: Array = np.abs(matrix.values).max(axis=0, initial=0, keepdims=True)
        parts.append(replace(matrix, values=values if is_skew else values / 2))
    return ScenarioMatrix.from_sum(parts, (size, size))
