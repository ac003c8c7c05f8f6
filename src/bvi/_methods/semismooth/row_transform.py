"""Transforms a system's rows to be dimensionless, and nearly linear far from a solution.

A row whose variables all have a fixed sign is made logarithmic, as in Burns's monomial method. With
P the sum of its positive terms and Q that of its negative terms, it becomes

    log((P + epsilon) / (Q + epsilon))

which has the same sign and zeros as P - Q. Any other row is divided by the magnitude of its terms.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import BlockMCP
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array, hstack_broadcast

# epsilon is this fraction of min(P, Q). It keeps the logarithm finite if a step empties one sum.
EPSILON_RATIO = 1e-9
# If min(P, Q) is below this fraction of max(P, Q), it counts as zero and has no logarithm.
MIN_SUM_RATIO = 1e-12
# The lower limit on the argument of the logarithm, which round-off could make zero or negative.
MIN_LOG_ARGUMENT = 1e-16
# A linear term at x = 0 takes the sign that it has at this value, the sign of its coefficient.
SIGN_PERTURBATION = 1e-300


class RowEvaluation(NamedTuple):
    """The untransformed rows at one point.

    Each array has a row for each scenario. The columns of all but `summands` are the variables of a
    block followed by the linking variables.
    """

    value: Array  # P - Q
    negative_sum: Array  # Q
    x: Array  # The point (u_w, y).
    summands: Array  # The values of the nonlinear summands.

    @property
    def positive_sum(self) -> Array:
        """P."""
        return self.value + self.negative_sum


class RowTransform:
    """Evaluates and linearizes the transformed rows of `system`.

    `linearize` selects the transformation of each row, which then stays fixed until the next call.
    `is_logarithmic` is the mask of the rows that it made logarithmic.
    """

    def __init__(self, system: BlockMCP) -> None:
        size = system.block_size + system.link_count
        self._system = system
        self._M = ScenarioMatrix.from_sum(system.expand_terms(), (size, size)).sum_duplicates()
        self._offset = system.concatenate_offsets()
        self._nonlinear = nonlinear = system.nonlinear
        summands = None if nonlinear is None else nonlinear.get_summands()
        self._has_summands = summands is not None
        if summands is not None:
            self._nonlinear, summand_rows = summands.terms, summands.rows
        else:
            summand_rows = np.arange(0 if nonlinear is None else nonlinear.size)
        self._nonlinear_summation = _build_summation_matrix(summand_rows, size)
        self._linear_summation = _build_summation_matrix(self._M.rows, size)
        self.is_logarithmic: Array = np.zeros((1, size), bool)
        self._row_scale: Array = np.ones((1, size))
        self._epsilon = self._row_scale

    def evaluate_rows(self, u: Array, y: Array) -> RowEvaluation:
        system, nonlinear, x = self._system, self._nonlinear, hstack_broadcast(u, y[None])
        summands = x[:, :0] if nonlinear is None else nonlinear.evaluate(x[:, : nonlinear.size])
        value = self._M @ x + self._nonlinear_summation @ summands + self._offset
        negative_sum = np.maximum(-self._offset, 0) + self._nonlinear_summation @ np.maximum(
            -summands, 0
        )
        negative_sum += self._linear_summation @ np.maximum(-self._compute_linear_terms(x), 0)
        if system.link_count:
            value[:, system.block_size :] = self.sum_linking_rows(value) + system.linking_map(
                y[None]
            )
        return RowEvaluation(value, negative_sum, x, summands)

    def linearize(
        self, evaluation: RowEvaluation, variable_scale: Array
    ) -> tuple[ScenarioMatrix, ScenarioMatrix]:
        """Select each row's transformation at the point of `evaluation`, and differentiate it.

        Returns the Jacobian of the scenarios' terms, and that of the linking map.
        """
        system, M, x = self._system, self._M, evaluation.x
        summand_jacobian = ScenarioMatrix.zeros(0, 0)
        if self._nonlinear is not None:
            summand_jacobian = self._nonlinear.evaluate_jacobian(x[:, : self._nonlinear.size])
        linear_terms = self._compute_linear_terms(x) + SIGN_PERTURBATION * M.values
        nonlinear_terms = evaluation.summands.take(summand_jacobian.rows, 1)
        is_positive_entry = np.hstack([linear_terms, nonlinear_terms]) >= 0
        summand_rows = self._nonlinear_summation.rows[summand_jacobian.rows]
        jacobian = ScenarioMatrix.from_sum(
            [M, replace(summand_jacobian, rows=summand_rows)], M.shape
        )
        link_jacobian = system.linking_map.evaluate_jacobian(
            x[:1, system.block_size :] if len(x) else x
        )
        self._select_transformations(evaluation, jacobian, link_jacobian, variable_scale)

        positive_factors, negative_factors = (
            1 / np.where(self.is_logarithmic, term_sum + self._epsilon, self._row_scale)
            for term_sum in (evaluation.positive_sum, evaluation.negative_sum)
        )
        entry_factors = np.where(
            is_positive_entry,
            positive_factors.take(jacobian.rows, 1),
            negative_factors.take(jacobian.rows, 1),
        )
        _, link_row_scale = system.split_vector(self._row_scale[0])
        return (
            replace(jacobian, values=jacobian.values * entry_factors),
            link_jacobian.scale(left=1 / link_row_scale),
        )

    def transform_rows(self, evaluation: RowEvaluation) -> Array:
        """Return the rows under the transformations that the last `linearize` selected."""
        if not self.is_logarithmic.any():
            return evaluation.value / self._row_scale
        ratio = evaluation.value / np.where(
            self.is_logarithmic, evaluation.negative_sum + self._epsilon, self._row_scale
        )
        logarithm = np.log1p(np.maximum(ratio, MIN_LOG_ARGUMENT - 1))
        return np.where(self.is_logarithmic, logarithm, ratio)

    def sum_linking_rows(self, values: Array) -> Array:
        """Return the weighted sum of the linking columns of `values` over all scenarios."""
        _, link_values = self._system.split_vector(values)
        return self._system.process_group.allreduce_sum(self._system.weights @ link_values)

    def _compute_linear_terms(self, x: Array) -> Array:
        return self._M.values * x.take(self._M.cols, 1)

    def _select_transformations(
        self,
        evaluation: RowEvaluation,
        jacobian: ScenarioMatrix,
        link_jacobian: ScenarioMatrix,
        variable_scale: Array,
    ) -> None:
        system = self._system
        row_scale = abs(jacobian) @ variable_scale
        if system.link_count:
            _, link_scale = system.split_vector(variable_scale[0])
            row_scale[:, system.block_size :] = (
                self.sum_linking_rows(row_scale) + abs(link_jacobian) @ link_scale
            )
        row_scale += np.abs(evaluation.value)
        self._row_scale = np.where(row_scale > 0, row_scale, 1.0)
        # Without the individual summands, P and Q are unknown, and no row can be logarithmic.
        if not self._has_summands:
            self._epsilon = self._row_scale
            return
        lower, upper = system.block_bounds.concatenate(system.linking_bounds)
        can_change_sign = np.asarray(((lower < 0) & (upper > 0)).any(axis=0))
        has_fixed_signs = (
            np.bincount(jacobian.rows, can_change_sign[jacobian.cols], jacobian.shape[0]) == 0
        )
        has_fixed_signs[system.block_size :] = False
        sums = evaluation.positive_sum, evaluation.negative_sum
        smaller_sum = np.minimum(*sums)
        self.is_logarithmic = has_fixed_signs & (smaller_sum > MIN_SUM_RATIO * np.maximum(*sums))
        self._epsilon = EPSILON_RATIO * smaller_sum


def _build_summation_matrix(rows: Array, row_count: int) -> ScenarioMatrix:
    """Return the matrix that adds entry k of a vector into row `rows[k]`."""
    entry_count = len(rows)
    return ScenarioMatrix(
        rows, np.arange(entry_count), np.ones((1, entry_count)), (row_count, entry_count)
    )
