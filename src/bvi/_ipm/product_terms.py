"""Collects products of two variables into one term of cpp/terms."""

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array


class ProductTermBuilder:
    """Accumulates the products of a homogeneous quadratic map."""

    def __init__(self) -> None:
        self._matrices: list[ScenarioMatrix] = []
        self._factors: list[Array] = []

    @property
    def product_count(self) -> int:
        """The number of products added so far."""
        return sum(map(len, self._factors))

    def add_products(self, matrix: ScenarioMatrix, factors: Array) -> None:
        """For each entry k of `matrix`, add values[k] * x[cols[k]] * x[factors[k]] to its row."""
        self._matrices.append(matrix)
        self._factors.append(factors)

    def add_jacobian(self, pattern: ScenarioMatrix, coefficients: ScenarioMatrix) -> None:
        """Add the map whose Jacobian has this `pattern` and the entries `coefficients @ x`."""
        # The Hessian of each row is symmetric, so one triangle has all the products.
        triangle = coefficients.select_entries(pattern.cols[coefficients.rows] <= coefficients.cols)
        rows, factors = pattern.rows[triangle.rows], pattern.cols[triangle.rows]
        values = triangle.values * np.where(factors == triangle.cols, 0.5, 1.0)
        self.add_products(ScenarioMatrix(rows, triangle.cols, values, pattern.shape), factors)

    def build_term(self) -> core.NativeTerm:
        """Return the sum of all that was added."""
        return core.create_product_term(
            np.concatenate([matrix.rows for matrix in self._matrices]),
            np.concatenate([matrix.cols for matrix in self._matrices]),
            np.concatenate(self._factors),
            [matrix.values for matrix in self._matrices],
        )
