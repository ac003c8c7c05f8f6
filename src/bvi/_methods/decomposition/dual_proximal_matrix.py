"""The matrix K = A Q A' + P, the Hessian of the QP (36) and the elastic term of (32)."""

from typing import Self

import numpy as np

from bvi._ipm.block_mcp import MatrixTerm
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.decomposition.proximal_matrices import compute_square_root, is_diagonal
from bvi._utils.arrays import Array

# R R' is formed explicitly if R has more entries than this fraction of the entries of R R'.
MAX_FACTOR_DENSITY = 0.5


class DualProximalMatrix:
    """K in factored form, as terms of a block system on the pattern of one scenario.

    With R = A Q^(1/2), K mu equals P mu + R s for s = R' mu. If R is tall or sparse, keeping s as
    `auxiliary_count` additional variables is cheaper than forming R R'.
    """

    def __init__(
        self, P: ScenarioMatrix, R: ScenarioMatrix, Q_inverse: ScenarioMatrix | None = None
    ) -> None:
        self.P = P
        self.R = R
        self.Q_inverse = Q_inverse
        self.auxiliary_count = R.shape[1]
        # The native solver keeps its factors only if it receives the identical term objects.
        self._terms_by_offset: dict[int, tuple[MatrixTerm, ...]] = {}

    @classmethod
    def from_matrices(cls, A: ScenarioMatrix, Q: ScenarioMatrix, P: ScenarioMatrix) -> Self:
        row_count, _ = A.shape
        Q_root = compute_square_root(Q)
        if is_diagonal(Q_root):
            factors = Q_root.extract_diagonal()
            R = A if (factors == 1).all() else A.scale(right=factors)
        else:
            R = ScenarioMatrix.from_dense(A.to_dense() @ Q_root.to_dense())
        is_nonzero_column = np.zeros(R.shape[1], bool)
        is_nonzero_column[R.cols[R.values.any(axis=0)]] = True
        R = R.extract_submatrix(np.ones(row_count, bool), is_nonzero_column)
        if len(R.rows) > MAX_FACTOR_DENSITY * row_count**2 > 0:
            dense_R = R.to_dense()
            K = ScenarioMatrix.from_dense(dense_R @ dense_R.mT + P.to_dense())
            return cls(K, ScenarioMatrix.zeros(row_count, 0))
        return cls(P, R)

    @classmethod
    def from_inverse(cls, A: ScenarioMatrix, Q_inverse: ScenarioMatrix, P: ScenarioMatrix) -> Self:
        """Represent K for a dense Q with a sparse inverse, by auxiliary variables s = -Q A' mu.

        Only `get_terms` is valid on the result.
        """
        return cls(P, -A, Q_inverse)

    def get_terms(self, mu_offset: int) -> tuple[MatrixTerm, ...]:
        """Return the terms for a block with mu at `mu_offset`, followed by s."""
        if mu_offset not in self._terms_by_offset:
            s_offset = mu_offset + self.P.shape[0]
            s_matrix = self.Q_inverse or ScenarioMatrix.from_diagonal(np.ones(self.auxiliary_count))
            self._terms_by_offset[mu_offset] = (
                MatrixTerm(self.P.shift_indices(mu_offset, mu_offset)),
                MatrixTerm(s_matrix.shift_indices(s_offset, s_offset)),
                MatrixTerm(self.R.shift_indices(mu_offset, s_offset), is_skew=True),
            )
        return self._terms_by_offset[mu_offset]

    def compute_auxiliary_variables(self, mu: Array) -> Array:
        """Return s = R' mu."""
        return self.R.T @ mu

    def __matmul__(self, mu: Array) -> Array:
        product = self.P @ mu
        if not self.auxiliary_count:
            return product
        return product + self.R @ self.compute_auxiliary_variables(mu)

    def is_diagonal(self) -> bool:
        return not self.auxiliary_count and is_diagonal(self.P)

    def extract_diagonal(self) -> Array:
        """Return the diagonal of K, which must satisfy `is_diagonal`."""
        assert self.is_diagonal()
        return self.P.extract_diagonal()
