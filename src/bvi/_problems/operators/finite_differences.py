"""Jacobians by one-sided finite differences that stay within the bounds."""

from collections.abc import Callable
from time import perf_counter

import numpy as np
import scipy.sparse as sp

from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._status import SolveTerminated, Status
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import SOLVE_DEADLINE, require_memory

# The square root of the machine epsilon, which balances truncation and round-off at first order.
FIRST_ORDER_STEP = 2.0**-26
# About its cube root, which does the same at second order.
SECOND_ORDER_STEP = 2.0**-17
# Without a pattern, columns are estimated in dense chunks of at most this many entries,
MAX_CHUNK_ENTRY_COUNT = 2**20
# and of at most this many columns, so that the memory check follows few evaluations.
MAX_CHUNK_COLUMN_COUNT = 100
# The memory estimate for each nonzero of the Jacobian: bytes for its value in each scenario,
BYTES_PER_VALUE = 24
# and bytes for its indices, which the scenarios share.
BYTES_PER_PATTERN_ENTRY = 150

# A function that maps each row of its argument to the same row of its result.
type BatchFunction = Callable[[Array], Array]


def color_columns(pattern: ScenarioMatrix) -> Array:
    """Color the columns greedily. Columns of one color share no row, so one evaluation of the
    function estimates all of them."""
    incidence = sp.csr_array(
        (np.ones(len(pattern.rows)), (pattern.rows, pattern.cols)), pattern.shape
    )
    conflicts = sp.csr_array(incidence.T @ incidence)
    colors = np.full(pattern.shape[1], -1)
    for column in range(pattern.shape[1]):
        neighbors = conflicts.indices[conflicts.indptr[column] : conflicts.indptr[column + 1]]
        used_colors = set(colors[neighbors].tolist())
        colors[column] = next(
            color for color in range(len(used_colors) + 1) if color not in used_colors
        )
    return colors


class FiniteDifferences:
    """Estimates Jacobians, on the sparsity `pattern` if one is known."""

    def __init__(
        self,
        bounds: Bounds,
        pattern: ScenarioMatrix | None = None,
        relative_step: float = FIRST_ORDER_STEP,
    ) -> None:
        self._bounds = bounds
        self._pattern = pattern
        self._relative_step = relative_step
        self._colors = None if pattern is None else color_columns(pattern)

    def estimate_jacobian(self, function: BatchFunction, x: Array) -> ScenarioMatrix:
        """Return the Jacobian of `function` at `x`, accurate to first order."""
        return self._compute_quotients(function, x, self._perturb_point(x))

    def estimate_extrapolated_jacobian(self, function: BatchFunction, x: Array) -> ScenarioMatrix:
        """Return the Jacobian at `x`, accurate to second order by Richardson extrapolation."""
        perturbed_x = self._perturb_point(x)
        half_step = self._compute_quotients(function, x, (x + perturbed_x) / 2)
        full_step = self._compute_quotients(function, x, perturbed_x)
        return (half_step + half_step + -full_step).sum_duplicates()

    def _perturb_point(self, x: Array) -> Array:
        """Move each variable forward, or backward if it is too close to its upper bound."""
        step = self._relative_step * np.maximum(np.abs(x), 1.0)
        upper_distance, lower_distance = self._bounds.upper - x, x - self._bounds.lower
        is_forward = (upper_distance >= 2 * step) | (upper_distance >= lower_distance)
        return np.where(
            is_forward,
            x + np.minimum(step, upper_distance / 2),
            x - np.minimum(step, lower_distance / 2),
        )

    def _compute_quotients(
        self, function: BatchFunction, x: Array, perturbed_x: Array
    ) -> ScenarioMatrix:
        """Return the difference quotients, moving each variable from `x` to `perturbed_x`."""
        base_value = function(x)
        # A fixed variable cannot move. Its column is never used, and an infinite step makes it 0.
        steps = np.where(perturbed_x == x, np.inf, perturbed_x - x)
        column_count = x.shape[1]
        shape = (base_value.shape[1], column_count)
        deadline = SOLVE_DEADLINE.get()

        def compute_difference(column_mask: Array) -> Array:
            if perf_counter() > deadline:
                raise SolveTerminated(Status.time_limit)
            return np.asarray(function(np.where(column_mask, perturbed_x, x)) - base_value)

        if self._pattern is not None and self._colors is not None:
            rows, cols = self._pattern.rows, self._pattern.cols
            values = np.empty((len(x), len(rows)))
            for color in range(self._colors.max(initial=-1) + 1):
                entry_mask = self._colors[cols] == color
                difference = compute_difference(self._colors == color)
                values[:, entry_mask] = difference[:, rows[entry_mask]]
            return ScenarioMatrix(rows, cols, values / steps[:, cols], shape)

        chunks, all_columns = [], np.arange(column_count)
        chunk_size = int(
            np.clip(MAX_CHUNK_ENTRY_COUNT // max(base_value.size, 1), 1, MAX_CHUNK_COLUMN_COUNT)
        )
        for start in range(0, column_count, chunk_size):
            columns = all_columns[start : start + chunk_size]
            differences = [compute_difference(all_columns == column) for column in columns]
            quotients = np.stack(differences, axis=2) / steps[:, None, columns]
            chunks.append(ScenarioMatrix.from_dense(quotients).shift_indices(0, start))
            if start == 0:
                expected_entry_count = len(chunks[0].rows) * column_count / len(columns)
                bytes_per_entry = BYTES_PER_VALUE * len(x) + BYTES_PER_PATTERN_ENTRY
                require_memory(
                    expected_entry_count * bytes_per_entry, "a Jacobian by finite differences"
                )
        return ScenarioMatrix.from_sum(chunks, shape)
