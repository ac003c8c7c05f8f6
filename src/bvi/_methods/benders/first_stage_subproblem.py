"""The subproblem (31) of resolvent columns: 0 in z - zbar + R (G_k(z) - zeta_M)."""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.iterates import MasterPoint
from bvi._methods.benders.options import BendersOptions
from bvi._methods.decomposition.approximations import ModelCenter, create_operator_model
from bvi._methods.decomposition.proximal_matrices import ProximalMatrixOption
from bvi._methods.douglas_rachford import FirstStageSplitting
from bvi._methods.interior_point.inner_solves import (
    MAX_ACCURACY,
    build_unlinked_system,
    solve_inner_system,
)
from bvi._methods.solve_state import SolveState
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The scaled default of R, which makes (31) a short step from zbar.
DEFAULT_R_WEIGHT = 0.1
# The first-stage constraints are part of G, so this weight on their multipliers only breaks ties.
MULTIPLIER_TIE_BREAK_WEIGHT = 1e-10
# The scaled accuracy of (31), which is small and can be solved nearly to round-off.
RESOLVENT_ACCURACY = 10 * MAX_ACCURACY


class FirstStageSubproblem:
    """Solves (31). G_k approximates the smooth part of G, and keeps its set-valued terms."""

    def __init__(
        self, form: StandardForm, state: SolveState, scaling: Scaling, options: BendersOptions
    ) -> None:
        self._form, self._state = form, state
        self._scaling = Scaling(
            form.split_by_part(scaling.variable_scale).z, scaling.objective_scale
        )
        self._R = ProximalMatrixOption(options.R, "R", 1, form.user_sizes[1])
        self._model = create_operator_model(options.first_stage_subproblem or "exact")
        self._splitting = FirstStageSplitting(form, state)

    def compute_zeta(self, master_point: MasterPoint, iteration: int) -> Array:
        """Return zeta_S."""
        form, diagonal_scale = self._form, self._scaling.diagonal_scale
        center, zeta = master_point.z + master_point.theta, master_point.zeta
        R = self._R.build_matrix(iteration, DEFAULT_R_WEIGHT / diagonal_scale).to_dense()[0]
        rank = np.linalg.matrix_rank(R * np.sqrt(np.outer(diagonal_scale, diagonal_scale)))
        if rank < len(R):
            raise ValueError(f"R must be positive definite, but has rank {rank} of {len(R)}")
        is_decision = np.arange(len(R)) < len(R) - form.z_constraint_count
        R_inverse = ScenarioMatrix.from_dense(np.linalg.inv(R)).scale(
            left=np.where(is_decision, 1.0, MULTIPLIER_TIE_BREAK_WEIGHT)
        )

        def solve_single_valued(G: SemilinearMap) -> MasterPoint:
            start = None if G.nonlinear is None else (center[None], np.zeros(0))
            system = build_unlinked_system(G, form.z_bounds, 1)
            u, *_ = solve_inner_system(
                system, self._state, self._scaling, RESOLVENT_ACCURACY, start
            )
            return master_point._replace(z=u[0])

        G_k = self._build_G_k(master_point.z, iteration)
        G_k = replace(G_k, c=G_k.c - zeta).add_linear_term(R_inverse, center)
        z = self._splitting.solve(G_k, solve_single_valued).z
        return (zeta + (R_inverse @ (center - z))[0]) * is_decision

    def _build_G_k(self, z: Array, iteration: int) -> SemilinearMap:
        """Approximate G around `z`, except for the terms of its linear constraints."""
        form, G = self._form, self._form.G
        size = max(form.user_sizes[1], G.nonlinear.size if G.nonlinear else 0)
        bounds = Bounds(*(bound[:, :size] for bound in form.z_bounds))
        groups, scale = np.arange(size), self._scaling.diagonal_scale[:size]
        model = self._model.build_map(
            ModelCenter(
                G.restrict_to_leading(size), bounds, z[None, :size], iteration, groups, scale
            )
        )
        M = G.M.select_entries(np.maximum(G.M.rows, G.M.cols) >= size) + model.M
        return SemilinearMap(M, np.c_[model.c, G.c[:, size:]], model.nonlinear)
