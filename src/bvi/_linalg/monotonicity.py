"""Tests whether Jacobians are positive semidefinite, and shifts those that are not.

A map is monotone where the symmetric part of its Jacobian is positive semidefinite.
"""

import numpy as np
import scipy.sparse as sp
lazy from scipy.sparse.linalg import splu

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array

# The error of a finite-difference Jacobian, relative to the absolute sum of its row and column.
FINITE_DIFFERENCE_TOL = 1e-6
# A negative eigenvalue of the scaled matrix that is smaller than this is round-off.
EIGENVALUE_ROUNDOFF_TOL = 1e-12
# This fraction of the largest entry is added to the diagonal before an LU factorization, so that
# a singular positive semidefinite matrix has positive pivots.
PIVOT_REGULARIZATION = 1e-9
# With more coupled variables than this, dense eigenvalues are too expensive.
MAX_EIGENVALUE_SIZE = 500
# Keeps the scale of an empty row or matrix positive.
MIN_SCALE = 1e-100


def shift_to_monotone(jacobian: ScenarioMatrix, diagonal_scale: Array) -> ScenarioMatrix:
    """Add the smallest multiple of diag(`diagonal_scale`) that makes each matrix semidefinite.

    Above MAX_EIGENVALUE_SIZE coupled variables, Gershgorin's bound replaces the smallest multiple.
    Returns `jacobian` itself if no scenario needs a shift.
    """
    inverse_root = 1 / np.sqrt(diagonal_scale)
    # This is twice the symmetric part, so the shift is halved at the end.
    symmetrized = (jacobian + jacobian.T).scale(inverse_root, inverse_root)
    symmetrized = symmetrized.sum_duplicates().drop_zeros()
    is_coupled = np.zeros(jacobian.shape[0], bool)
    is_coupled[symmetrized.rows[symmetrized.rows != symmetrized.cols]] = True
    diagonal = symmetrized.extract_diagonal()
    shift = np.maximum(-diagonal, 0)
    if is_coupled.sum() > MAX_EIGENVALUE_SIZE:
        radii = abs(symmetrized) @ np.ones(len(inverse_root)) - np.abs(diagonal)
        shift = np.maximum(radii - diagonal, 0)
        shift[_compute_semidefinite_mask(symmetrized)] = 0
    elif is_coupled.any():
        coupled_part = symmetrized.extract_submatrix(is_coupled, is_coupled).to_dense()
        shift[:, is_coupled] = np.maximum(-np.linalg.eigvalsh(coupled_part)[:, :1], 0)
    shift[shift < EIGENVALUE_ROUNDOFF_TOL] = 0
    if not shift.any():
        return jacobian
    return jacobian + ScenarioMatrix.from_diagonal(shift / 2 * diagonal_scale)


def is_monotone(jacobian: ScenarioMatrix) -> bool:
    """Return whether each scenario's `jacobian` is finite and positive semidefinite.

    The test tolerates the error of finite differences.
    """
    if not np.isfinite(jacobian.values).all():
        return False
    absolute_sums = (abs(jacobian) + abs(jacobian.T)) @ np.ones(jacobian.shape[0])
    row_scales = absolute_sums.max(axis=0, initial=0) + MIN_SCALE
    regularized = jacobian + ScenarioMatrix.from_diagonal(FINITE_DIFFERENCE_TOL * row_scales)
    return shift_to_monotone(regularized, row_scales) is regularized


def _compute_semidefinite_mask(matrices: ScenarioMatrix) -> Array:
    """Return the mask of the symmetric `matrices` that are positive semidefinite.

    The test reads the signs of the pivots of one LU factorization, without row exchanges, of the
    block-diagonal matrix that contains them all.
    """
    matrix_count, size = len(matrices.values), matrices.shape[0]
    max_entries = np.abs(matrices.values).max(axis=1, keepdims=True)
    regularization = PIVOT_REGULARIZATION * max_entries + MIN_SCALE
    regularized = matrices + ScenarioMatrix.from_diagonal(regularization * np.ones(size))
    offsets = size * np.arange(matrix_count)[:, None]
    indices = (regularized.rows + offsets).ravel(), (regularized.cols + offsets).ravel()
    block_diagonal = sp.csc_array((regularized.values.ravel(), indices), (matrix_count * size,) * 2)
    try:
        lu = splu(
            block_diagonal,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return np.zeros(matrix_count, bool)
    is_positive = (lu.U.diagonal()[lu.perm_c] > 0) & (lu.perm_r == lu.perm_c)
    return is_positive.reshape(matrix_count, size).all(axis=1)
