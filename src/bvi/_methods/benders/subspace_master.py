"""The master (51) with x among its variables, for an F whose inverse is not affine.

The feasible set of the multipliers is a product over the scenarios, so each scenario combines its
columns separately. The combination may leave their convex hull as long as it stays feasible, which
accelerates approximate columns in the way that a Krylov subspace does. With mu the newest column,
and D a basis of the differences between the other columns and mu:

    0 in F(x) + A'(mu + D alpha)
    0 = D'(d - A x - B z - s)                0 <= s _|_ mu + D alpha >= 0

In the block system, (x, alpha, s) is the block, and the variables of `FirstStageSystem` link the
blocks.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.first_stage import CutModel, FirstStageSystem
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution, zero_inactive_multipliers
from bvi._methods.benders.master import (
    ACCURACY_DIVISOR,
    MAX_EXACT_GAP,
    MAX_INEXACT_GAP,
    MIN_RELATIVE_GAP,
    BendersMaster,
    ProximalTerm,
)
from bvi._methods.benders.options import BendersOptions
from bvi._methods.interior_point.inner_solves import solve_inner_system
from bvi._methods.solve_state import SolveState
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import require_memory

# The work grows with the square of the column count, while the iteration count falls only slowly.
MAX_SUBSPACE_COLUMN_COUNT = 12
# A scaled difference between two columns below this is round-off.
DIFFERENCE_ROUNDOFF_TOL = 1e-12
# A direction with a smaller singular value, among the normalized differences, is dropped.
MIN_SINGULAR_VALUE = 1e-6
# The estimated memory for each pair of a column and an entry of x or mu.
BYTES_PER_COLUMN_ENTRY = 60.0


class SubspaceMaster(BendersMaster):
    """The master over the affine hull of each scenario's most recent columns."""

    def __init__(
        self, form: StandardForm, state: SolveState, scaling: Scaling, options: BendersOptions
    ) -> None:
        super().__init__(form)
        self._state = state
        self._scale = form.split_by_part(scaling.variable_scale)
        self._objective_scale = scaling.objective_scale
        self._has_resolvent_columns = options.columns == "resolvent"
        self._max_gap = MAX_INEXACT_GAP if options.inexact else MAX_EXACT_GAP
        self._columns: deque[Array] = deque(
            maxlen=min(MAX_SUBSPACE_COLUMN_COUNT, options.idle_rounds + 1)
        )

    @property
    def column_count(self) -> int:
        return len(self._columns)

    def add_column(self, solution: SubproblemSolution) -> None:
        # A tiny positive multiplier would make half of the directions infeasible.
        self._columns.append(
            zero_inactive_multipliers(self._form, solution, self._scale.mu, self._objective_scale)
        )

    def solve(
        self,
        G: SemilinearMap,
        previous: MasterPoint,
        proximal_term: ProximalTerm,
        relative_gap: float,
    ) -> MasterPoint:
        form, scale, objective_scale = self._form, self._scale, self._objective_scale
        entry_count = self.column_count * (previous.x.size + previous.mu.size)
        require_memory(
            BYTES_PER_COLUMN_ENTRY * entry_count, f"a master of {self.column_count} columns"
        )
        newest_mu, D = self._columns[-1], self._build_basis(previous.mu)
        direction_count = D.shape[2]
        # The first stage has the newest column as its only cut. D acts through the blocks.
        zero_row = np.zeros((1, form.G.size))
        cuts = CutModel(
            origin=previous.z,
            newest_gradient=form.compute_expectation(form.B.T @ newest_mu),
            gradients=zero_row,
            constants=np.zeros(1),
            coupling_residuals=zero_row if self._has_resolvent_columns else None,
        )
        first_stage = FirstStageSystem(replace(form, G=G), cuts, proximal_term)

        slack_scale = objective_scale / scale.mu[~form.equality]
        link_scale = first_stage.compute_variable_scale(scale.z, objective_scale)
        variable_scale = np.r_[scale.x, np.ones(direction_count), slack_scale, link_scale]
        start = None
        if not form.is_affine:
            padding = np.zeros((form.scenario_count, direction_count + len(slack_scale)))
            start = np.c_[previous.x, padding], first_stage.start
        x_weight = ScenarioMatrix.from_diagonal(proximal_term.x_weight + np.zeros((1, form.F.size)))
        F = form.F.add_linear_term(x_weight, previous.x)
        u, y, _ = solve_inner_system(
            self._build_system(F, first_stage, newest_mu, D),
            self._state,
            Scaling(variable_scale, objective_scale),
            float(np.clip(relative_gap, MIN_RELATIVE_GAP, self._max_gap)) / ACCURACY_DIVISOR,
            start,
            barrier_parameter=float(np.clip(relative_gap, MIN_RELATIVE_GAP, MAX_INEXACT_GAP)),
        )
        z, _, theta = first_stage.extract_solution(y)
        x, alpha, _ = np.split(u, np.cumsum([form.F.size, direction_count]), axis=1)
        mu = form.mu_bounds.clip(newest_mu + np.matvec(D, alpha))
        return MasterPoint(x.copy(), z, mu, theta, -form.compute_expectation(form.B.T @ mu))

    def _build_basis(self, previous_mu: Array) -> Array:
        """Return D for each scenario, orthonormal in the scaled multipliers.

        The multipliers `previous_mu` of the last master represent the removed columns.
        """
        *older_columns, newest_mu = self._columns
        if not older_columns:
            return np.zeros((*newest_mu.shape, 0))
        mu_scale = self._scale.mu[:, None]
        columns = np.stack([previous_mu, *older_columns], axis=2)
        differences = (columns - newest_mu[..., None]) / mu_scale
        norms = np.linalg.norm(differences, axis=1, keepdims=True)
        basis, singular_values, _ = np.linalg.svd(
            differences / (norms + DIFFERENCE_ROUNDOFF_TOL), full_matrices=False
        )
        is_significant = (singular_values > MIN_SINGULAR_VALUE)[:, None]
        basis *= is_significant * differences.any(axis=2, keepdims=True)
        return basis * mu_scale

    def _build_system(
        self, F: SemilinearMap, first_stage: FirstStageSystem, newest_mu: Array, D: Array
    ) -> BlockMCP:
        form, direction_count, is_inequality = self._form, D.shape[2], ~self._form.equality
        slack_offset = F.size + direction_count
        block_size = slack_offset + int(is_inequality.sum())
        shape = (block_size + first_stage.size,) * 2
        x_indices, z_indices = np.unique(form.A.cols), np.unique(form.B.cols)
        rows = np.r_[
            x_indices,
            np.arange(slack_offset, block_size),
            block_size + first_stage.cut_indices[z_indices],
        ]
        terms = [MatrixTerm(F.M)]
        for index in range(direction_count):
            direction = D[:, :, index]
            values = np.c_[
                (form.A.T @ direction)[:, x_indices],
                direction[:, is_inequality],
                (form.B.T @ direction)[:, z_indices],
            ]
            matrix = ScenarioMatrix(rows, np.full(len(rows), F.size + index), values, shape)
            terms.append(MatrixTerm(matrix, is_skew=True))
        is_alpha = np.arange(block_size - F.size) < direction_count
        return BlockMCP(
            terms=tuple(terms),
            offsets=(
                F.c + form.A.T @ newest_mu,
                np.vecmat(form.d - form.B @ first_stage.z_shift, D),
                newest_mu[:, is_inequality],
            ),
            bound_segments=(form.x_bounds, Bounds.from_equality_mask(is_alpha)),
            weights=form.probabilities,
            nonlinear=F.nonlinear,
            linking_map=first_stage.operator,
            linking_bounds=first_stage.bounds,
            process_group=form.process_group,
        )
