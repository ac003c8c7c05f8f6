"""Parses the proximal matrices Q, P, R and U from the user's options."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from bvi._labels.alignment import is_labeled
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import SCENARIOS, ArgumentLabels
from bvi._problems.matrix_input import MatrixLike, MatrixStack, parse_matrix, validate_matrix_shape
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array, broadcast_scenario_vectors, validate_finite

# The eigenvalues of a matrix with more rows than this are too expensive to check.
MAX_EIGENVALUE_CHECK_SIZE = 500
# A negative eigenvalue below this fraction of the largest one is round-off.
RELATIVE_EIGENVALUE_TOL = 1e-10

# A scalar, a diagonal or symmetric matrices, or a function of the iteration that returns one.
type ProximalMatrixLike = MatrixLike | Callable[[int], MatrixLike]


def parse_proximal_matrix(
    value: MatrixLike, name: str, scenario_count: int, size: int
) -> ScenarioMatrix:
    """Convert a scalar, a diagonal or a symmetric matrix, shared or by scenario, to a matrix.

    Raises ValueError, which mentions `name`, unless it is symmetric and positive semidefinite.
    """
    contains_sparse = isinstance(value, (list, tuple)) and any(map(sp.issparse, value))
    if not (sp.issparse(value) or isinstance(value, MatrixStack) or contains_sparse):
        value = as_real_array(value, name)
        if value.ndim < 2 or (value.ndim == 2 and value.shape != (size, size)):
            validate_finite(value, name)
            if (value < 0).any():
                raise ValueError(f"{name} must not be negative, got {value.min():g}")
            diagonal = broadcast_scenario_vectors(value, name, scenario_count, size)
            return ScenarioMatrix.from_diagonal(diagonal)
    matrix = validate_matrix_shape(parse_matrix(value, name), name, scenario_count, (size, size))
    requirement = f"{name} must be symmetric and positive semidefinite"
    if not matrix.is_symmetric():
        raise ValueError(f"{requirement}, but it differs from its transpose")
    if ((diagonal := matrix.extract_diagonal()) < 0).any():
        raise ValueError(f"{requirement}, but it has the diagonal entry {diagonal.min():g}")
    if not is_diagonal(matrix) and size <= MAX_EIGENVALUE_CHECK_SIZE:
        eigenvalues = np.linalg.eigvalsh(matrix.to_dense())
        if (eigenvalues[:, 0] < -RELATIVE_EIGENVALUE_TOL * eigenvalues[:, -1]).any():
            raise ValueError(f"{requirement}, but it has the eigenvalue {eigenvalues.min():g}")
    return matrix


def add_proximal_labels(labels: ArgumentLabels, name: str, value: Any, axis: str) -> None:
    """Add an argument of `parse_proximal_matrix`, whose variables are `axis`, to `labels`."""
    if is_labeled(value):
        shape = value.shape
        is_matrix = len(shape) > 1 and shape[-1] == shape[-2]
        labels.add_argument(name, value, SCENARIOS, *[axis] * (1 + is_matrix))


class ProximalMatrixOption:
    """A proximal matrix that is the default (`value` is None), constant, or set by iteration.

    The user's matrix applies to the first `size` variables, and the default to any others.
    """

    def __init__(
        self, value: ProximalMatrixLike | None, name: str, scenario_count: int, size: int
    ) -> None:
        self._name = name
        self._scenario_count = scenario_count
        self._size = size
        self.is_default = value is None
        self._source: ScenarioMatrix | Callable[[int], MatrixLike] | None
        if value is None or callable(value):
            self._source = value
        else:
            self._source = parse_proximal_matrix(value, name, scenario_count, size)

    def build_matrix(self, iteration: int, default_diagonal: Array) -> ScenarioMatrix:
        default = ScenarioMatrix.from_diagonal(default_diagonal)
        if self._source is None:
            return default.drop_zeros()
        if isinstance(self._source, ScenarioMatrix):
            user_matrix = self._source
        else:
            user_matrix = parse_proximal_matrix(
                self._source(iteration), self._name, self._scenario_count, self._size
            )
        trailing_default = default.select_entries(default.rows >= user_matrix.shape[0])
        return ScenarioMatrix.from_sum([user_matrix, trailing_default], default.shape)


def is_diagonal(matrix: ScenarioMatrix) -> bool:
    """Return whether the pattern of `matrix` has no off-diagonal entry."""
    return bool((matrix.rows == matrix.cols).all())


def compute_square_root(matrix: ScenarioMatrix) -> ScenarioMatrix:
    """Return R such that R R' equals the positive semidefinite `matrix`."""
    if is_diagonal(matrix):
        return ScenarioMatrix.from_diagonal(np.sqrt(matrix.extract_diagonal()))
    eigenvalues, eigenvectors = np.linalg.eigh(matrix.to_dense())
    return ScenarioMatrix.from_dense(eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None, :])
