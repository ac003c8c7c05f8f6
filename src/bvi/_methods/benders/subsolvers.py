"""Solves the subproblem (32) by the method that `BendersOptions.subsolver` names."""

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._methods.benders.iterates import MasterPoint
from bvi._methods.dantzig_wolfe.block_structure import BlockStructure
from bvi._methods.dantzig_wolfe.driver import solve_scenarios_by_dantzig_wolfe
from bvi._methods.decomposition.dual_proximal_matrix import DualProximalMatrix
from bvi._methods.interior_point.inner_solves import (
    MAX_ACCURACY,
    IndependentBlockSolver,
    estimate_warm_start_distance,
    solve_inner_system,
)
from bvi._methods.projection import solve_blocks_by_projection
from bvi._methods.solve_state import SolveState
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array


class Subsolver:
    """Solves the local scenarios without communication, each time from the previous solution."""

    def __init__(self, method: str, form: StandardForm, state: SolveState, groups: Array) -> None:
        self._method = method
        self._form = form
        self._state = state.create_local_state()
        self._groups = groups
        self._affine_solver = IndependentBlockSolver(self._state)
        self._previous_u: Array | None = None

    def solve(
        self,
        F: SemilinearMap,
        K: DualProximalMatrix,
        rhs: Array,
        scaling: Scaling,
        tolerance: float,
        relative_gap: float,
        master_point: MasterPoint,
    ) -> tuple[Array, int]:
        """Solve 0 in F(x) + A' mu under the rows A x <= `rhs` + K mu.

        Returns the blocks, with x, mu and the auxiliary variables of `K`, and the iteration count.
        """
        form, state = self._form, self._state
        system = BlockMCP(
            terms=(
                MatrixTerm(F.M),
                MatrixTerm(form.A.T.shift_indices(0, F.size), is_skew=True),
                *K.get_terms(F.size),
            ),
            offsets=(F.c, rhs),
            bound_segments=(
                form.x_bounds,
                form.mu_bounds,
                Bounds.create_unbounded(K.auxiliary_count),
            ),
            weights=form.probabilities,
            nonlinear=F.nonlinear,
        )
        if self._method == "newton" and system.is_affine:
            warm_start_distance = estimate_warm_start_distance(relative_gap)
            return self._affine_solver.solve(system, scaling, tolerance, warm_start_distance)

        start = self._previous_u
        if start is None or start.shape[1] != system.block_size:
            mu = master_point.mu
            start = np.hstack([master_point.x, mu, K.compute_auxiliary_variables(mu)])
        if len(start) == 0:
            return start, 0
        if self._method == "newton":
            u, _, iteration_count = solve_inner_system(
                system, state, scaling, MAX_ACCURACY, (start, np.zeros(0)), tolerance
            )
        elif self._method == "dantzig-wolfe":
            u, iteration_count = solve_scenarios_by_dantzig_wolfe(
                self._build_block_structure(F, K, rhs), state, scaling, start, tolerance
            )
        else:
            u, iteration_count = solve_blocks_by_projection(
                system, state, scaling, self._method, start, tolerance
            )
        self._previous_u = u
        return u, iteration_count

    def _build_block_structure(
        self, F: SemilinearMap, K: DualProximalMatrix, rhs: Array
    ) -> BlockStructure:
        if not K.is_diagonal():
            raise ValueError(
                'subsolver="dantzig-wolfe" needs a diagonal P and no Q, '
                "but K = A Q A' + P is not diagonal"
            )
        form = self._form
        user_x_size, _ = form.user_sizes
        return BlockStructure(
            F,
            form.x_bounds,
            self._groups[:user_x_size],
            form.A,
            rhs,
            form.equality,
            elastic_diagonal=K.extract_diagonal(),
        )
