"""The internal matrix type: one sparse matrix for each scenario, all with the same pattern."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from bvi._native import core
from bvi._utils.arrays import Array, find_sorted_unique, hstack_broadcast, select_scenario_rows
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# The relative difference between transposed entries that is attributed to round-off.
SYMMETRY_TOL = 1e-12


@dataclass(frozen=True, eq=False)
class ScenarioMatrix:
    """Sparse matrices in coordinate format that share the pattern (`rows`, `cols`).

    `values` has a column for each entry, and either one row for each scenario or one row that all
    scenarios share. Duplicate entries are summed. Methods do not modify the matrix, and their
    results may share arrays with it.
    """

    rows: Array
    cols: Array
    values: Array
    shape: tuple[int, int]

    @classmethod
    def zeros(cls, row_count: int, column_count: int) -> Self:
        """Return a matrix with no entries."""
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros((1, 0)), (row_count, column_count))

    @classmethod
    def from_diagonal(cls, values: Array) -> Self:
        """Build a diagonal matrix from one vector, or from one vector for each scenario."""
        size = values.shape[-1]
        return cls(np.arange(size), np.arange(size), np.atleast_2d(values), (size, size))

    @classmethod
    def from_dense(cls, dense: Array) -> Self:
        """Convert a 2-D array, or a 3-D array whose first axis is the scenario."""
        dense = dense if dense.ndim == 3 else dense[None]
        scenario_count, row_count, column_count = dense.shape
        rows, cols = np.nonzero((dense != 0).any(axis=0))
        values = dense.reshape(scenario_count, row_count * column_count)
        if len(rows) != values.shape[1]:
            values = values.take(rows * column_count + cols, 1)
        return cls(rows, cols, values, (row_count, column_count))

    @classmethod
    def from_sparse(cls, matrix: sp.sparray) -> Self:
        """Convert a SciPy sparse `matrix`, which all scenarios then share."""
        if matrix.format == "csr":
            # SciPy's conversion validates the format, which is significant for a small problem.
            rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
            cols, values = matrix.indices[: len(rows)], matrix.data[None, : len(rows)]
            return cls(rows, cols.astype(int), values.astype(float), matrix.shape)
        entries = sp.coo_array(matrix)
        rows, cols = (indices.astype(int) for indices in entries.coords)
        return cls(rows, cols, entries.data.astype(float)[None], entries.shape)

    @classmethod
    def from_sum(cls, parts: Sequence[ScenarioMatrix], shape: tuple[int, int]) -> ScenarioMatrix:
        """Sum `parts`, each aligned with the top left corner of a matrix of this `shape`."""
        parts = [part for part in parts if len(part.rows)] or [cls.zeros(*shape)]
        if len(parts) == 1:
            return parts[0].with_shape(*shape)
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.cols for part in parts]),
            hstack_broadcast(*(part.values for part in parts)),
            shape,
        )

    @property
    def T(self) -> ScenarioMatrix:
        """The transpose."""
        return ScenarioMatrix(self.cols, self.rows, self.values, (self.shape[1], self.shape[0]))

    @property
    def keys(self) -> Array:
        """The row-major flat index of each entry."""
        return np.asarray(self.rows * self.shape[1] + self.cols)

    def __matmul__(self, x: Array) -> Array:
        """Multiply each scenario's matrix by its row of `x`, or by the single vector `x`."""
        return core.multiply_scenario_matrices(
            self.rows,
            self.cols,
            self.values,
            x if x.ndim == 2 else x[None],
            self.shape[0],
            SOLVE_THREAD_COUNT.get(),
        )

    def __abs__(self) -> ScenarioMatrix:
        return ScenarioMatrix(self.rows, self.cols, np.abs(self.values), self.shape)

    def __neg__(self) -> ScenarioMatrix:
        return ScenarioMatrix(self.rows, self.cols, -self.values, self.shape)

    def __add__(self, other: ScenarioMatrix) -> ScenarioMatrix:
        return ScenarioMatrix.from_sum([self, other], self.shape)

    def shift_indices(self, row_offset: int, column_offset: int) -> ScenarioMatrix:
        """Prepend `row_offset` empty rows and `column_offset` empty columns."""
        shape = (self.shape[0] + row_offset, self.shape[1] + column_offset)
        return ScenarioMatrix(self.rows + row_offset, self.cols + column_offset, self.values, shape)

    def with_shape(self, row_count: int, column_count: int) -> ScenarioMatrix:
        """Return the same entries in a matrix of another shape, which must contain them all."""
        return ScenarioMatrix(self.rows, self.cols, self.values, (row_count, column_count))

    def drop_zeros(self) -> ScenarioMatrix:
        """Remove the entries that are zero in every scenario."""
        return self.select_entries(np.asarray(self.values.any(axis=0)))

    def select_entries(self, keep_mask: Array) -> ScenarioMatrix:
        """Keep the entries for which `keep_mask` is true."""
        if keep_mask.all():
            return self
        values = self.values.compress(keep_mask, 1)
        return ScenarioMatrix(self.rows[keep_mask], self.cols[keep_mask], values, self.shape)

    def select_scenarios(self, scenarios: Array | slice) -> ScenarioMatrix:
        """Keep the matrices of `scenarios`."""
        return replace(self, values=select_scenario_rows(self.values, scenarios))

    def extract_submatrix(self, row_mask: Array, column_mask: Array) -> ScenarioMatrix:
        """Keep the masked rows and columns, and renumber them consecutively."""
        if row_mask.all() and column_mask.all():
            return self.with_shape(len(row_mask), len(column_mask))
        selected = self.select_entries(row_mask[self.rows] & column_mask[self.cols])
        new_rows, new_cols = np.cumsum(row_mask) - 1, np.cumsum(column_mask) - 1
        shape = (int(row_mask.sum()), int(column_mask.sum()))
        return ScenarioMatrix(
            new_rows[selected.rows], new_cols[selected.cols], selected.values, shape
        )

    def extract_diagonal(self) -> Array:
        """Return the main diagonal, with as many rows as `values`."""
        return self.select_entries(self.rows == self.cols) @ np.ones(self.shape[1])

    def scale(self, left: Array | None = None, right: Array | None = None) -> ScenarioMatrix:
        """Return diag(left) @ self @ diag(right). Each is a vector, or one for each scenario."""
        values = self.values
        for factors, indices in ((left, self.rows), (right, self.cols)):
            if factors is not None:
                values = values * factors.take(indices, -1)
        return ScenarioMatrix(self.rows, self.cols, values, self.shape)

    def sum_duplicates(self) -> ScenarioMatrix:
        """Return the same matrices with unique entries in row-major order."""
        keys = self.keys
        if (keys[1:] > keys[:-1]).all():
            return self
        return self.expand_to_pattern(find_sorted_unique(keys))

    def expand_to_pattern(self, keys: Array) -> ScenarioMatrix:
        """Return the same matrices on the sorted pattern `keys`, a superset of `self.keys`."""
        entry_count = len(self.rows)
        scatter = ScenarioMatrix(
            np.searchsorted(keys, self.keys),
            np.arange(entry_count),
            np.ones((1, entry_count)),
            (len(keys), entry_count),
        )
        rows, cols = np.divmod(keys, max(self.shape[1], 1))
        return ScenarioMatrix(rows, cols, scatter @ self.values, self.shape)

    def is_symmetric(self) -> bool:
        """Return True if every scenario's matrix is symmetric up to round-off."""
        matrix = self.sum_duplicates()
        return core.is_symmetric(
            matrix.rows, matrix.cols, matrix.values, max(matrix.shape), SYMMETRY_TOL
        )

    def to_dense(self) -> Array:
        """Return an array of shape (len(values), *shape). It may share memory with `values`."""
        dense_size = self.shape[0] * self.shape[1]
        if len(self.values) == 1:
            sums = np.bincount(self.keys, self.values[0], dense_size)
            return sums.astype(float, copy=False).reshape(1, *self.shape)
        matrix = self.sum_duplicates()
        dense = matrix.values
        if len(matrix.rows) < dense_size:
            dense = np.zeros((len(dense), dense_size))
            dense[:, matrix.keys] = matrix.values
        return dense.reshape(len(dense), *matrix.shape)

    def to_sparse(self, scenario: int = 0) -> sp.csr_array:
        """Return the matrix of one `scenario` in SciPy's CSR format."""
        values = self.values[scenario if len(self.values) > 1 else 0]
        return sp.csr_array((values, (self.rows, self.cols)), self.shape)
