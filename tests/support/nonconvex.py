"""Random indefinite quadratic programs, and an independent test for their local minima."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg

import bvi
from tests.support.affine_case import Array

# A bound or a row counts as active within this distance, in units in which the box is [-1, 1].
ACTIVE_TOL = 1e-4
# The smallest eigenvalue of the reduced Hessian that counts as nonnegative.
MIN_EIGENVALUE = -1e-4


@dataclass(frozen=True)
class IndefiniteProgram:
    """Minimize x'Q x / 2 + c'x on [-1, 1], with A x <= d. The problem's variables are x / units."""

    Q: Array
    c: Array
    A: Array
    d: Array
    is_equality: Array
    units: Array

    @classmethod
    def from_seed(cls, seed: int) -> Self:
        """Generate a program. For an even seed, the origin is a saddle point."""
        rng = np.random.default_rng(seed)
        size = int(rng.integers(2, 12))
        row_count = int(rng.integers(0, size // 2 + 1))
        Q = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.5)
        is_equality = rng.random(row_count) < 0.5
        return cls(
            Q + Q.T,
            rng.normal(size=size) * (seed % 2),
            rng.normal(size=(row_count, size)),
            np.where(is_equality, 0, rng.random(row_count)),
            is_equality,
            10 ** rng.uniform(-2, 2, size),
        )

    def build_problem(self) -> bvi.StochasticGame:
        """Return the program as a game of one player."""
        units = self.units
        Q = self.Q * np.outer(units, units)
        return bvi.StochasticGame(
            bvi.QuadraticCosts(Q, self.c * units, np.zeros(len(units), int)),
            A=self.A * units,
            d=self.d,
            equality=self.is_equality,
            x_bounds=(-1 / units, 1 / units),
        )

    def is_local_minimum(self, result: bvi.Result) -> bool:
        """Return whether Q is semidefinite on the null space of the active constraints."""
        x = result.x[0] * self.units
        is_active = np.abs(self.A @ x - self.d) < ACTIVE_TOL
        active_rows = np.vstack([self.A[is_active], np.diag(np.abs(x) > 1 - ACTIVE_TOL)])
        Z = scipy.linalg.null_space(active_rows)
        return bool((np.linalg.eigvalsh(Z.T @ self.Q @ Z) > MIN_EIGENVALUE).all())
