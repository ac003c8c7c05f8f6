"""Tests symmetric matrices for negative curvature, independently of the units of the variables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
lazy from scipy.linalg.lapack import dpotrf
lazy from scipy.sparse.csgraph import connected_components

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

type InterruptCheck = Callable[[], None] | None

# LAPACK's dense factorization is faster than the sparse one from this size,
MIN_DENSE_SIZE = 150
# if at least this fraction of the entries is nonzero.
MIN_DENSE_FRACTION = 0.1
# In the scaled system, a constraint is a quadratic penalty whose weight is the inverse of this.
MIN_COMPLIANCE = 1e-14
# Gives a positive pivot to a variable without curvature. With MIN_COMPLIANCE, it limits the growth
# of the factors to what double-double precision can represent.
PRIMAL_REGULARIZATION = 1e-11
# A direction is accepted if its curvature is still negative with this multiple of the penalties.
# The curvature that a finite penalty alone can cause is twice the penalty.
PENALTY_SAFETY_FACTOR = 4.0
# Makes the least-squares problem of the scaling nonsingular on a bipartite graph.
SCALING_REGULARIZATION = 1e-12
# Each pass of Ruiz's method halves the logarithm of the largest entry of a row.
RUIZ_PASS_COUNT = 6
# These steps find the smallest eigenvalue to about 10 %, from a range of six orders of magnitude.
BISECTION_STEP_COUNT = 7
# With such a shift, each step of inverse iteration reduces nonnegative modes about tenfold.
INVERSE_ITERATION_COUNT = 10


def compute_dominance_deficit(hessians: ScenarioMatrix) -> Array:
    """Return the nonnegative diagonal shift that makes each of `hessians` diagonally dominant."""
    is_diagonal = hessians.rows == hessians.cols
    radii = abs(hessians.select_entries(~is_diagonal)) @ np.ones(hessians.shape[1])
    return np.asarray(np.maximum(radii - hessians.extract_diagonal(), 0))


def compute_convexifying_shift(hessians: ScenarioMatrix) -> Array:
    """Return the dominance deficit after equilibration, so that it hardly depends on units."""
    magnitudes, scales = abs(hessians), np.ones((1, hessians.shape[0]))
    for _ in range(RUIZ_PASS_COUNT):
        row_sums = scales * (magnitudes @ scales)
        scales = scales / np.sqrt(np.where(row_sums > 0, row_sums, 1))
    shift = compute_dominance_deficit(hessians.scale(scales, scales)) / scales**2
    return np.nan_to_num(shift, posinf=0)


def are_semidefinite(hessians: ScenarioMatrix, tol: float, check_interrupt: InterruptCheck) -> bool:
    """Return whether `hessians` are positive semidefinite once their diagonals grow by `tol`."""
    # The lower triangle of the symmetric part, as a sum of duplicate entries.
    rows, cols = hessians.rows, hessians.cols
    values = hessians.values * np.where(rows == cols, 1, 0.5)
    lower = ScenarioMatrix(np.maximum(rows, cols), np.minimum(rows, cols), values, hessians.shape)
    # The smallest positive pivot accepts an empty row, and overflows in any other.
    shift = tol * np.abs(hessians.extract_diagonal()) + np.finfo(float).tiny
    shifted = lower + ScenarioMatrix.from_diagonal(shift)
    size = hessians.shape[0]
    if size >= MIN_DENSE_SIZE and len(hessians.rows) >= MIN_DENSE_FRACTION * size**2:
        return all(
            dpotrf(shifted.select_scenarios(slice(w, w + 1)).to_dense()[0], lower=True)[1] == 0
            for w in range(len(shifted.values))
        )
    ldl = core.SparseLdl(size, shifted.rows, shifted.cols, check_interrupt)
    return ldl.are_positive_definite(shifted.values, SOLVE_THREAD_COUNT.get(), check_interrupt)


class CurvatureDirections(NamedTuple):
    """Directions of negative curvature, one in each independent group of variables that has any."""

    direction: Array  # It is zero in the other groups.
    scales: Array  # The unit of each variable in which the largest entry of a direction is 1.
    groups: Array  # The group of each variable.

    @property
    def weights(self) -> Array:
        """The magnitude of each entry of the direction, in scaled variables."""
        return np.abs(self.direction) / np.where(self.direction, self.scales, 1)


class ConstrainedHessian:
    """The quadratic form d'H d + sum_i (C d)_i^2 / compliance_i.

    A compliance of zero restricts d to the null space of its row. The form is positive definite
    exactly if the matrix [[H, C'], [C, -diag(compliances)]] has as many negative eigenvalues as C
    has rows. Curvature counts as negative below -`tol` times the absolute row sums of H.
    """

    def __init__(
        self,
        H: sp.csr_array,
        C: sp.csr_array,
        compliances: Array,
        tol: float,
        check_interrupt: InterruptCheck,
    ) -> None:
        self._size = size = H.shape[0]
        self._tol = tol
        self._check_interrupt = check_interrupt
        hessian, constraints = sp.tril(H, format="coo"), C.tocoo()
        rows = np.concatenate([hessian.row, size + constraints.row])
        cols = np.concatenate([hessian.col, constraints.col])
        values = np.concatenate([hessian.data, constraints.data])
        indices = np.arange(size + C.shape[0])
        self._ldl = core.SparseLdl(
            len(indices), np.r_[rows, indices], np.r_[cols, indices], check_interrupt
        )
        self._group_count, self._groups = connected_components(
            sp.coo_array((values, (rows, cols)), (len(indices),) * 2), directed=False
        )
        scales = self._compute_scales(rows, cols, values)
        self._scales = scales[:size]
        self._values = values * scales[rows] * scales[cols]
        self._H = sp.csr_array(H * self._scales[:, None] * self._scales)
        self._compliances = compliances * scales[size:] ** 2
        self._row_sums = abs(self._H) @ np.ones(size)

    def find_directions(self, rng: np.random.Generator) -> CurvatureDirections | None:
        """Return directions of negative curvature, or None if there are none."""
        lower = np.full(self._group_count, self._tol)
        if not (is_indefinite := self._factorize_shifted(lower)).any():
            return None
        # A shift of 1 makes H diagonally dominant.
        upper = np.where(is_indefinite, 1 + self._tol, self._tol)
        for _ in range(BISECTION_STEP_COUNT):
            shifts = np.sqrt(lower * upper)
            is_too_small = self._factorize_shifted(shifts)
            lower, upper = np.where(is_too_small, (shifts, upper), (lower, shifts))
        self._factorize_shifted(upper)

        size, groups = self._size, self._groups[: self._size]
        solution = np.zeros(len(self._groups))
        solution[:size] = rng.uniform(1, 2, size) * rng.choice([-1, 1], size)
        weights = np.r_[self._row_sums, np.zeros(len(self._compliances))]
        for _ in range(INVERSE_ITERATION_COUNT):
            solution = self._ldl.solve(weights * solution)
            norms = np.full(self._group_count, np.finfo(float).tiny)
            np.maximum.at(norms, groups, np.abs(solution[:size]))
            solution /= norms[self._groups]
        d, y = np.split(solution, [size])
        penalties = (self._compliances + PENALTY_SAFETY_FACTOR * MIN_COMPLIANCE) * y**2
        curvatures = np.bincount(self._groups, np.r_[d * (self._H @ d), penalties])
        is_selected = (is_indefinite & (curvatures < 0))[groups]
        if not is_selected.any():
            return None
        return CurvatureDirections(np.where(is_selected, d * self._scales, 0), self._scales, groups)

    def _factorize_shifted(self, shifts: Array) -> Array:
        """Add a multiple of the row sums to each group, and return which groups are indefinite."""
        diagonal = np.r_[
            shifts[self._groups[: self._size]] * self._row_sums + PRIMAL_REGULARIZATION,
            -self._compliances - MIN_COMPLIANCE,
        ]
        pivots = self._ldl.factorize(np.r_[self._values, diagonal], self._check_interrupt)
        excess_counts = np.bincount(self._groups, (pivots < 0).astype(float) - (diagonal < 0))
        return np.asarray(excess_counts > 0)

    def _compute_scales(self, rows: Array, cols: Array, values: Array) -> Array:
        """Return the symmetric scaling of the matrix with this lower triangle.

        The scaling of Curtis and Reid minimizes the squared logarithms of the entries, so its
        result does not depend on the units. Ruiz's method then brings the largest entries to 1.
        """
        count = len(self._groups)
        indices = np.r_[rows, cols]
        degrees = np.bincount(indices, minlength=count) + SCALING_REGULARIZATION
        normal_matrix = np.r_[np.where(rows == cols, 2.0, 1.0), degrees]
        self._ldl.factorize(normal_matrix, self._check_interrupt)
        logarithms = np.log(np.abs(values))
        log_scales = self._ldl.solve(-np.bincount(indices, np.tile(logarithms, 2), count))
        for _ in range(RUIZ_PASS_COUNT):
            maxima = np.full(count, -np.inf)
            scaled_logarithms = logarithms + log_scales[rows] + log_scales[cols]
            np.maximum.at(maxima, indices, np.tile(scaled_logarithms, 2))
            log_scales -= np.where(maxima > -np.inf, maxima / 2, 0)
        return np.exp(log_scales)
