"""The master of an affine F, in z and alpha only.

The bounds of x are treated as rows, so that each column also contains their multipliers. F^-1 is
then affine, and the master's x is X alpha, where x_j is F^-1 at column j. With g_j = E[B' mu_j],
and s_j the sum of the complementarity products of column j at z_j, the row of that column is

    s_j + E[F(x_j)'(x - x_j)] - g_j'(z - z_j)

which needs only inner products of the columns. For a linear program, it is the Benders cut.
"""

from dataclasses import dataclass, replace

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._methods.benders.first_stage import CutModel, FirstStageSystem
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from bvi._methods.benders.master import BendersMaster, ProximalTerm, compute_max_column_count
from bvi._methods.benders.options import BendersOptions
from bvi._methods.decomposition.column_pool import ColumnPool
from bvi._methods.interior_point.inner_solves import IndependentBlockSolver
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# A bound at a larger scaled distance is omitted from the complementarity products, because it
# would amplify the round-off in a row that is zero.
MAX_BOUND_DISTANCE = 1e6
# F^-1 is evaluated to `tol` over this, because the master treats it as exact.
INVERSE_TOL_DIVISOR = 1e4
# The scaled distance assumed between consecutive values of F^-1. It enables active-set steps.
INVERSE_WARM_START_DISTANCE = 1e-5


@dataclass(eq=False)
class DifferenceColumn:
    """A column stored as its difference from the previous one, to avoid cancellation."""

    dx: Array
    dmu: Array
    z: Array
    cut_gradient: Array  # g_j
    complementarity: float  # s_j
    coupling_residual: Array  # Its column of C.


class ReducedMaster(BendersMaster):
    """The master with x eliminated. Unless `is_subproblem_exact`, F must be strongly monotone."""

    def __init__(
        self,
        form: StandardForm,
        state: SolveState,
        scaling: Scaling,
        options: BendersOptions,
        is_subproblem_exact: bool,
    ) -> None:
        super().__init__(form)
        self._state = state
        self._scale = form.split_by_part(scaling.variable_scale)
        self._objective_scale = scaling.objective_scale
        self._has_resolvent_columns = options.columns == "resolvent"
        self._column_pool: ColumnPool[DifferenceColumn] = ColumnPool(
            options.idle_rounds, compute_max_column_count(form)
        )
        self._inverse_solver = (
            None if is_subproblem_exact else IndependentBlockSolver(state.create_local_state())
        )
        self._newest_point: Point | None = None
        self._workspace: Array | None = None  # Reused, because new memory is slow to touch.
        self._gram = np.zeros((0, 0))  # E[(M dx_j)' dx_k]
        self._directional_values = np.zeros(0)  # E[F(x)' dx_j] at the newest x.
        self._weighted_row_value = 0.0  # The rows of the last master, weighted by its alpha.

    @property
    def column_count(self) -> int:
        return len(self._column_pool)

    def compute_gap(self, master_point: MasterPoint, solution: SubproblemSolution) -> float:
        """Return Delta of (52), with the bounds of x among the rows if the subproblem is exact.

        Without them, the x of a degenerate linear program would show a gap at the solution.
        """
        if self._inverse_solver is not None:
            return super().compute_gap(master_point, solution)
        form, point = self._form, solution.point
        row_value = self._compute_complementarity(point, solution.operator_value)
        row_value -= solution.cut_gradient @ (master_point.z - point.z)
        row_value += form.compute_expectation(np.vecdot(form.F(point.x), master_point.x - point.x))
        theta_term = master_point.theta @ solution.coupling_residual
        return float(row_value - self._weighted_row_value - theta_term)

    def add_column(self, solution: SubproblemSolution) -> None:
        point, operator_value = solution.point, solution.operator_value
        if self._inverse_solver is not None:
            point = replace(point, x=self._evaluate_inverse(self._inverse_solver, point.mu))
            operator_value = self._form.evaluate_conditions(point)
        previous_point, self._newest_point = self._newest_point or point, point
        column = DifferenceColumn(
            point.x - previous_point.x,
            point.mu - previous_point.mu,
            point.z,
            solution.cut_gradient,
            self._compute_complementarity(point, operator_value),
            solution.coupling_residual,
        )
        self._column_pool.add_column(column)
        self._update_inner_products(point.x, column.dx)

    def solve(
        self,
        G: SemilinearMap,
        previous: MasterPoint,
        proximal_term: ProximalTerm,
        relative_gap: float,
    ) -> MasterPoint:
        form, columns, newest_point = self._form, self._column_pool.columns, self._newest_point
        assert newest_point is not None
        newest = columns[-1]
        # Row j of T expresses x_j - x_newest as a combination of the differences dx.
        T = -np.triu(np.ones((len(columns), len(columns))), 1)
        alpha_matrix = T @ self._gram @ T.T
        linear_terms = T @ self._directional_values
        constants = np.array(
            [
                column.complementarity
                - newest.complementarity
                - column.cut_gradient @ (newest.z - column.z)
                for column in columns
            ]
        )
        constants -= alpha_matrix.diagonal() + linear_terms
        cut_gradients = np.array([column.cut_gradient for column in columns])
        coupling_residuals = None
        if self._has_resolvent_columns:
            coupling_residuals = np.array([column.coupling_residual for column in columns])
        gradients = cut_gradients - newest.cut_gradient
        cuts = CutModel(newest.z, newest.cut_gradient, gradients, constants, coupling_residuals)
        first_stage = FirstStageSystem(replace(form, G=G), cuts, proximal_term)
        z, alpha, theta = first_stage.solve_reduced_master(
            alpha_matrix, self._state, self._scale.z, self._objective_scale, relative_gap
        )

        dz = z - newest.z
        row_values = constants - gradients @ dz + alpha_matrix @ alpha + linear_terms
        self._weighted_row_value = float(
            alpha @ row_values + newest.complementarity - newest.cut_gradient @ dz
        )
        x, mu = newest_point.x.copy(), newest_point.mu.copy()
        for coefficient, column in zip(alpha @ T, columns, strict=True):
            if coefficient != 0:
                x += coefficient * column.dx
                mu += coefficient * column.dmu
        self._prune_columns(alpha)
        zeta = -alpha @ cut_gradients
        return MasterPoint(form.x_bounds.clip(x), z, form.mu_bounds.clip(mu), theta, zeta)

    def _update_inner_products(self, x: Array, dx: Array) -> None:
        """Extend the Gram matrix by the difference `dx`, and evaluate F at the newest `x`."""
        form = self._form
        vectors = form.F.M @ dx, form.F.M.T @ dx, form.F(x)
        if self._workspace is None:
            self._workspace = np.empty((len(vectors), *dx.shape))
        for weighted_vector, vector in zip(self._workspace, vectors, strict=True):
            np.multiply(vector, form.probabilities[:, None], out=weighted_vector)
        weighted_vectors = self._workspace.reshape(len(vectors), dx.size)
        inner_products = form.process_group.allreduce_sum(
            [weighted_vectors @ column.dx.ravel() for column in self._column_pool.columns]
        )
        self._gram = np.pad(self._gram, (0, 1))
        self._gram[-1], self._gram[:, -1], self._directional_values = inner_products.T

    def _compute_complementarity(self, point: Point, operator_value: Point) -> float:
        """Return the expected sum of the complementarity products of x and mu."""
        form = self._form
        bound_distance = point.x - np.where(operator_value.x > 0, *form.x_bounds)
        bound_distance[np.abs(bound_distance) > MAX_BOUND_DISTANCE * self._scale.x] = 0
        products = np.vecdot(operator_value.x, bound_distance) + np.vecdot(
            operator_value.mu, point.mu
        )
        return float(form.compute_expectation(products))

    def _prune_columns(self, alpha: Array) -> None:
        """Remove inactive columns, and add the difference of each to that of its successor."""
        columns = self._column_pool.columns
        keep_mask = self._column_pool.update_and_prune(alpha)
        for index in np.flatnonzero(~keep_mask):
            columns[index + 1].dx += columns[index].dx
            columns[index + 1].dmu += columns[index].dmu
        merge_matrix = np.arange(keep_mask.sum())[:, None] == np.cumsum(keep_mask) - keep_mask
        self._gram = merge_matrix @ self._gram @ merge_matrix.T
        self._directional_values = merge_matrix @ self._directional_values

    def _evaluate_inverse(self, solver: IndependentBlockSolver, mu: Array) -> Array:
        """Return the x that solves 0 in F(x) + A' mu + N(x)."""
        form = self._form
        offset = form.A.T @ mu + form.F.c
        x, _ = solver.solve(
            BlockMCP((MatrixTerm(form.F.M),), (offset,), (form.x_bounds,), form.probabilities),
            Scaling(self._scale.x, self._objective_scale),
            self._state.residual_target / INVERSE_TOL_DIVISOR,
            INVERSE_WARM_START_DISTANCE,
        )
        return x
