"""Conversion of the accepted matrix arguments to a `ScenarioMatrix`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array, collapse_equal_rows
from bvi._utils.validation import as_integer_vector, as_real_array

# One matrix that all scenarios share, or one matrix for each scenario.
type MatrixLike = (
    ArrayLike
    | sp.sparray
    | sp.spmatrix
    | Sequence[ArrayLike | sp.sparray | sp.spmatrix]
    | MatrixStack
    | ScenarioMatrix
)


@dataclass(frozen=True, eq=False)
class MatrixStack:
    """One sparse matrix for each scenario, all with the same sparsity pattern.

    It is accepted wherever a matrix is, and is the cheapest way to pass many sparse matrices.

    Parameters
    ----------
    rows, cols : array_like of int, of shape (nnz,)
        The row and column index of each entry. Entries with equal indices are summed.
    values : array_like of shape (W, nnz) or (nnz,)
        The entries in each of the W scenarios. A single row applies to all scenarios.
    shape : (int, int)
        The shape of one matrix.

    Raises
    ------
    ValueError
        If the lengths do not match, or if an index lies outside `shape`.

    Examples
    --------
    The diagonal matrices diag(1, 2) and diag(4, 8), in the equations M x = 8:

    >>> import bvi
    >>> M = bvi.MatrixStack([0, 1], [0, 1], [[1.0, 2.0], [4.0, 8.0]], shape=(2, 2))
    >>> bvi.solve(bvi.TwoStageProblem(bvi.Affine(M, [-8.0, -8.0]))).x.round(3)
    array([[8., 4.],
           [2., 1.]])
    """

    rows: ArrayLike
    cols: ArrayLike
    values: ArrayLike
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        shape = as_integer_vector(self.shape, "MatrixStack shape")
        if len(shape) != 2 or (shape < 0).any():
            raise ValueError(f"MatrixStack shape must be (rows, columns), got {self.shape}")
        try:
            values_shape = np.shape(self.values)
        except ValueError:
            raise ValueError("MatrixStack values must be a rectangular array") from None
        for name, argument, size in (("rows", self.rows, shape[0]), ("cols", self.cols, shape[1])):
            indices = as_integer_vector(argument, f"MatrixStack {name}")
            if is_boolean_mask(argument):
                raise ValueError(f"MatrixStack {name} must be indices, got a Boolean mask")
            if len(values_shape) not in (1, 2) or values_shape[-1] != len(indices):
                raise ValueError(
                    f"MatrixStack values have shape {values_shape}, "
                    f"but {name} has {len(indices)} entries"
                )
            if (is_outside := (indices < 0) | (indices >= size)).any():
                raise ValueError(
                    f"MatrixStack {name} contains {indices[is_outside][0]}, "
                    f"outside the shape {self.shape}"
                )

    def toarray(self) -> Array:
        """Convert the matrices to a dense array.

        Returns
        -------
        ndarray of shape (W, rows, columns)
            A new array. W is 1 if all scenarios share the values.
        """
        return _convert_matrix_stack(self, "MatrixStack values").to_dense()


def to_scenario_matrix(matrix: MatrixLike, name: str) -> ScenarioMatrix:
    """Convert the argument `matrix`, called `name` in errors. Its entries need not be finite."""
    if isinstance(matrix, ScenarioMatrix):
        return matrix
    if isinstance(matrix, MatrixStack):
        return _convert_matrix_stack(matrix, name)
    if sp.issparse(matrix):
        return _convert_sparse(matrix, name)
    if isinstance(matrix, (list, tuple)) and any(getattr(item, "ndim", 0) == 2 for item in matrix):
        has_one_shape = len({np.shape(item) for item in matrix}) == 1
        if not has_one_shape or any(sp.issparse(item) for item in matrix):
            return _convert_list(matrix, name)
    return _convert_dense(matrix, name)


def parse_matrix(matrix: MatrixLike, name: str) -> ScenarioMatrix:
    """Convert and validate `matrix`. The entries of the result are finite, sorted and distinct,
    and none is zero in every scenario."""
    converted = to_scenario_matrix(matrix, name)
    is_invalid = ~np.isfinite(converted.values)
    if is_invalid.any():
        scenario, entry = np.argwhere(is_invalid)[0]
        suffix = f" of scenario {scenario}" if len(is_invalid) > 1 else ""
        raise ValueError(
            f"{name} is {converted.values[scenario, entry]} at row {converted.rows[entry]}, "
            f"column {converted.cols[entry]}{suffix}"
        )
    converted = converted.sum_duplicates()
    return converted if converted.values[:1].all() else converted.drop_zeros()


def validate_matrix_shape(
    matrix: ScenarioMatrix, name: str, scenario_count: int, shape: tuple[int, int]
) -> ScenarioMatrix:
    """Check the sizes of `matrix`, and return it with its values stored once if they never vary."""
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {matrix.shape}, but must have shape {shape}")
    if len(matrix.values) not in (1, scenario_count):
        raise ValueError(
            f"{name} contains {len(matrix.values)} matrices, but must contain 1 or {scenario_count}"
        )
    return replace(matrix, values=collapse_equal_rows(matrix.values))


def is_boolean_mask(value: ArrayLike) -> bool:
    """Return whether `value` has at least one entry, and only True and False."""
    entries = np.asarray(value)
    if entries.dtype.kind == "O":
        return entries.size > 0 and all(isinstance(item, (bool, np.bool_)) for item in entries.flat)
    return entries.size > 0 and entries.dtype.kind == "b"


def parse_variable_indices(variables: ArrayLike | None, name: str, variable_count: int) -> Array:
    """Convert indices, a Boolean mask, or None for all variables, to a vector of indices."""
    if variables is None:
        return np.arange(variable_count)
    values = as_real_array(variables, name)
    if is_boolean_mask(variables):
        if values.shape != (variable_count,):
            raise ValueError(
                f"{name} is a mask of shape {values.shape}, but there are {variable_count} "
                "variables"
            )
        return np.flatnonzero(values)
    indices = as_integer_vector(values, name)
    if (is_outside := (indices < 0) | (indices >= variable_count)).any():
        raise ValueError(
            f"{name} must lie in 0..{variable_count - 1}, got {indices[is_outside][0]}"
        )
    return indices


def _convert_matrix_stack(matrix: MatrixStack, name: str) -> ScenarioMatrix:
    rows, cols = (np.asarray(indices).astype(int) for indices in (matrix.rows, matrix.cols))
    row_count, column_count = map(int, matrix.shape)
    values = np.atleast_2d(as_real_array(matrix.values, name))
    return ScenarioMatrix(rows, cols, values, (row_count, column_count))


def _convert_sparse(matrix: sp.sparray, name: str) -> ScenarioMatrix:
    if matrix.dtype.kind == "c":
        raise ValueError(f"{name} is complex ({matrix.dtype}); it must be real")
    _validate_dimension_count(matrix.shape, name)
    if matrix.ndim == 2:
        return ScenarioMatrix.from_sparse(matrix)
    entries = matrix.tocoo()
    scenarios, rows, cols = (indices.astype(int) for indices in entries.coords)
    return _merge_patterns(scenarios, rows, cols, entries.data, matrix.shape)


def _validate_dimension_count(shape: tuple[int, ...], name: str) -> None:
    if len(shape) not in (2, 3):
        raise ValueError(
            f"{name} must be a matrix, or one matrix for each scenario, got shape {shape}"
        )


def _convert_dense(matrix: Any, name: str) -> ScenarioMatrix:
    dense = as_real_array(matrix, name)
    _validate_dimension_count(dense.shape, name)
    return ScenarioMatrix.from_dense(dense)


def _convert_list(items: Sequence[Any], name: str) -> ScenarioMatrix:
    """Convert one matrix for each scenario."""
    matrices = [
        to_scenario_matrix(item, f"{name} of scenario {scenario}")
        for scenario, item in enumerate(items)
    ]
    shape = matrices[0].shape
    for scenario, matrix in enumerate(matrices):
        if matrix.shape != shape:
            raise ValueError(
                f"{name} has shape {matrix.shape} in scenario {scenario}, but {shape} in scenario 0"
            )
        if len(matrix.values) != 1:
            raise ValueError(
                f"{name} has {len(matrix.values)} matrices in scenario {scenario}, but must have 1"
            )
    scenarios = np.repeat(np.arange(len(matrices)), [len(matrix.rows) for matrix in matrices])
    return _merge_patterns(
        scenarios,
        np.concatenate([matrix.rows for matrix in matrices]),
        np.concatenate([matrix.cols for matrix in matrices]),
        np.concatenate([matrix.values[0] for matrix in matrices]),
        (len(matrices), *shape),
    )


def _merge_patterns(
    scenarios: Array, rows: Array, cols: Array, entries: Array, shape: tuple[int, int, int]
) -> ScenarioMatrix:
    """Store the `entries` of a sparse array of `shape` on the union of the scenarios' patterns."""
    scenario_count, row_count, column_count = shape
    keys, entry_indices = np.unique(rows * column_count + cols, return_inverse=True)
    values = np.zeros((scenario_count, len(keys)))
    np.add.at(values, (scenarios, entry_indices), entries)
    rows, cols = np.divmod(keys, max(column_count, 1))
    return ScenarioMatrix(rows, cols, values, (row_count, column_count))
