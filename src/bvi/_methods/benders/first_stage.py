"""The rows that every master (51) has: those of the first stage and of the convex weights.

    0 in G(z) + B' Mu alpha                                         sum(alpha) = 1
    0 <= alpha _|_ Mu'(d - A x - B z) - beta - C' theta >= 0        C alpha = 0

Each master adds its own representation of the terms in x.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.master import ProximalTerm
from bvi._methods.interior_point.inner_solves import build_unlinked_system, solve_inner_system
from bvi._methods.solve_state import SolveState
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# A convex weight below this is what the barrier leaves of a zero weight.
ZERO_WEIGHT_TOL = 1e-12
# The scaled accuracy of a master in z and alpha only, which is small enough to solve accurately.
REDUCED_ACCURACY = 1e-11
# Its regularization is minimal, because its columns are nearly dependent.
REDUCED_REGULARIZATION = 1e-14
# For the same reason, its initial barrier parameter is large.
REDUCED_BARRIER_PARAMETER = 10.0
# It is scaled by the relative gap, but by no less than this, the precision of a double.
MIN_SCALING_GAP = 1e-16


class CutModel(NamedTuple):
    """The row of column j is constants[j] - gradients[j] @ (z - origin), plus its terms in x.

    `gradients` and `constants` are differences from the newest column, because late columns differ
    only in their last digits.
    """

    origin: Array
    newest_gradient: Array  # E[B' mu] of the newest column.
    gradients: Array
    constants: Array
    coupling_residuals: Array | None = None  # The columns of C, or None for feasible columns.


class FirstStageSolution(NamedTuple):
    """The first-stage part of a master's solution."""

    z: Array
    alpha: Array
    theta: Array


class FirstStageSystem:
    """The master's rows in y = (z, alpha, beta, w, zeta), where w = z + theta.

    Feasible columns need neither w nor zeta. If mu and zeta share one set of weights, there is no
    zeta. zeta is stored relative to -E[B' mu] of the newest column.

    Attributes
    ----------
    operator, bounds, start
        The rows, the bounds and the default start of y, which has `size` entries.
    z_shift : array
        z and w are stored relative to this: the origin of the cuts if G is affine, and else zero.
    cut_indices : array of int
        The indices in y of the point, z or w, at which the scenarios' rows are evaluated.
    """

    def __init__(self, form: StandardForm, cuts: CutModel, proximal_term: ProximalTerm) -> None:
        column_count, z_size = cuts.gradients.shape
        zeta_bounds, S = proximal_term.zeta_bounds, proximal_term.S
        # The multipliers of first-stage constraints are part of G, and have no theta.
        theta_count = 0 if cuts.coupling_residuals is None else z_size - form.z_constraint_count
        zeta_count = 0 if zeta_bounds is None else theta_count
        self._z, self._alpha, self._beta, self._w, self._zeta = _build_consecutive_slices(
            z_size, column_count, 1, theta_count, zeta_count
        )
        self.size = self._zeta.stop
        self.z_shift = cuts.origin * (form.G.nonlinear is None)
        self._has_theta = np.arange(z_size) < theta_count
        self._z_bounds = form.z_bounds
        self._w_bounds = Bounds.create_unbounded(z_size) if zeta_bounds is None else form.z_bounds
        # If zeta is a variable, the cuts and the proximal term act on w, and zeta transmits their
        # effect to z.
        self.cut_indices = indices = np.arange(z_size)
        if zeta_count:
            indices[:theta_count] += self._w.start

        offset = np.zeros(self.size)
        offset[self._z] = (form.G.c + form.G.M @ self.z_shift)[0] + cuts.newest_gradient
        offset[self._alpha] = cuts.constants - cuts.gradients @ (self.z_shift - cuts.origin)
        offset[self._beta] = -1
        offset[indices] += (S @ (self.z_shift - proximal_term.center))[0]
        matrices = [
            form.G.M,
            *_build_skew_pair(self._beta, self._alpha, np.ones((1, column_count))),
            *self._build_theta_matrices(proximal_term.theta_weight),
            ScenarioMatrix(indices[S.rows], indices[S.cols], S.values, (0, 0)),
            *self._build_cut_matrices(cuts, theta_count, zeta_count),
        ]
        M = ScenarioMatrix.from_sum(matrices, (self.size, self.size))
        self.operator = SemilinearMap(M, offset[None], form.G.nonlinear)

        is_beta = np.arange(column_count + 1) == column_count
        self.bounds = _shift_leading_bounds(form.z_bounds, -self.z_shift, z_size).concatenate(
            Bounds.from_equality_mask(is_beta),
            _shift_leading_bounds(self._w_bounds, -self.z_shift, theta_count),
            _shift_leading_bounds(zeta_bounds or form.z_bounds, cuts.newest_gradient, zeta_count),
        )
        center = proximal_term.center - self.z_shift
        uniform_weights = np.full(column_count, 1 / column_count)
        self.start = np.r_[center, uniform_weights, 0, center[:theta_count], np.zeros(zeta_count)]

    def compute_variable_scale(
        self, z_scale: Array, objective_scale: float, alpha_scale: float = 1.0
    ) -> Array:
        """Return the typical magnitude of each entry of y."""
        scale, w_scale = np.empty(self.size), z_scale[self._has_theta]
        scale[self._z] = z_scale
        scale[self._alpha] = alpha_scale
        scale[self._beta] = objective_scale
        scale[self._w] = w_scale
        zeta_count = self._zeta.stop - self._zeta.start
        scale[self._zeta] = objective_scale * alpha_scale / w_scale[:zeta_count]
        return scale

    def build_warm_start(self, previous_weights: Array) -> Array:
        """Return a start whose alpha is halfway from `previous_weights` to the newest column."""
        start, alpha = self.start.copy(), previous_weights + np.eye(len(previous_weights))[-1]
        start[self._alpha] = alpha / alpha.sum()
        return start

    def extract_solution(self, y: Array) -> FirstStageSolution:
        """Return z, alpha and theta at `y`, with negligible weights set to zero."""
        z, alpha = self._z_bounds.clip(y[self._z] + self.z_shift)[0], y[self._alpha]
        alpha = alpha * (alpha > ZERO_WEIGHT_TOL)
        alpha = alpha / alpha.sum() if alpha.any() else np.eye(len(alpha))[-1]
        w = z.copy()
        w[self._has_theta] = y[self._w] + self.z_shift[self._has_theta]
        return FirstStageSolution(z, alpha, self._w_bounds.clip(w)[0] - z)

    def solve_reduced_master(
        self,
        alpha_matrix: Array,
        state: SolveState,
        z_scale: Array,
        objective_scale: float,
        relative_gap: float,
    ) -> FirstStageSolution:
        """Solve a master whose terms in x equal `alpha_matrix @ alpha`.

        It is scaled by the expected move, which `relative_gap` determines.
        """
        gap = float(np.clip(relative_gap, MIN_SCALING_GAP, 1.0))
        variable_scale = self.compute_variable_scale(z_scale * np.sqrt(gap), objective_scale * gap)
        alpha_offset = self._alpha.start
        M = self.operator.M + ScenarioMatrix.from_dense(alpha_matrix).shift_indices(
            alpha_offset, alpha_offset
        )
        solution = solve_inner_system(
            build_unlinked_system(replace(self.operator, M=M), self.bounds, 1),
            state,
            Scaling(variable_scale, objective_scale * gap),
            REDUCED_ACCURACY,
            (self.start[None], np.zeros(0)),
            regularization=REDUCED_REGULARIZATION,
            barrier_parameter=REDUCED_BARRIER_PARAMETER,
        )
        return self.extract_solution(solution.u[0])

    def _build_theta_matrices(self, theta_weight: ScenarioMatrix) -> list[ScenarioMatrix]:
        """Return the Hessian of theta' `theta_weight` theta / 2, in z and w."""
        weight = theta_weight.extract_submatrix(self._has_theta, self._has_theta)
        w_offset = self._w.start
        return [
            weight,
            weight.shift_indices(w_offset, w_offset),
            -weight.shift_indices(w_offset, 0),
            -weight.shift_indices(0, w_offset),
        ]

    def _build_cut_matrices(
        self, cuts: CutModel, theta_count: int, zeta_count: int
    ) -> list[ScenarioMatrix]:
        """Return the matrices that couple alpha with z, directly or through w and zeta."""
        if zeta_count:
            return [
                *_build_skew_pair(self._w, self._alpha, cuts.gradients.T[:theta_count]),
                *_build_skew_pair(self._zeta, self._z, np.eye(theta_count)),
                *_build_skew_pair(self._w, self._zeta, np.eye(theta_count)),
            ]
        if cuts.coupling_residuals is None:
            return _build_skew_pair(self._z, self._alpha, cuts.gradients.T)
        return [
            *_build_skew_pair(self._z, self._alpha, (cuts.gradients - cuts.coupling_residuals).T),
            *_build_skew_pair(self._w, self._alpha, cuts.coupling_residuals.T[:theta_count]),
        ]


def _build_skew_pair(rows: slice, cols: slice, block: Array) -> list[ScenarioMatrix]:
    """Return `block` at (`rows`, `cols`), and its negated transpose at (`cols`, `rows`)."""
    matrix = ScenarioMatrix.from_dense(block).shift_indices(rows.start, cols.start)
    return [matrix, -matrix.T]


def _build_consecutive_slices(*sizes: int) -> list[slice]:
    ends = np.cumsum(sizes).tolist()
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def _shift_leading_bounds(bounds: Bounds, shift: Array, variable_count: int) -> Bounds:
    """Return `bounds` plus `shift`, for the first `variable_count` variables."""
    return Bounds(*((bound + shift)[:, :variable_count] for bound in bounds))
