"""The subproblem (14): the VI of F_k(x) + H_k(x)' mu_M + Q (x - x_M) on each block's local set."""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.dantzig_wolfe.block_solver import BlockDiagonalSolver
from bvi._methods.dantzig_wolfe.block_structure import BlockStructure
from bvi._methods.dantzig_wolfe.master import should_form_jacobian
from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
from bvi._methods.decomposition.approximations import (
    ConstantModel,
    LinearizedModel,
    ModelCenter,
    create_operator_model,
)
from bvi._methods.decomposition.proximal_matrices import ProximalMatrixOption
from bvi._methods.interior_point.inner_solves import (
    MAX_ACCURACY,
    build_unlinked_system,
    estimate_warm_start_distance,
    solve_inner_system,
)
from bvi._methods.solve_state import SolveState
from bvi._utils.arrays import Array

# An inexact subproblem is solved to this fraction of the relative gap.
INNER_TOL_RATIO = 1e-4
# The fraction if blocks have local constraints. The master cannot detect that a column violates
# them, so the error would persist.
CONSTRAINED_INNER_TOL_RATIO = 1e-9
# A larger relative gap counts as this one, so that the first columns are not too inaccurate.
MAX_INEXACT_GAP = 1e-2
# The smallest scaled tolerance of a subproblem, which is close to round-off.
MIN_INNER_TOL = 1e-13

# The scaled default of Q starts at no less than this, so that the first subproblems are bounded.
MIN_INITIAL_WEIGHT = 1e-4
# If F_k has a Jacobian, the weight is divided by this in each iteration.
WEIGHT_DIVISOR = 2
# It then decreases to this, which keeps the solution unique.
MIN_WEIGHT = 1e-5
# The default Jacobi model, and the weight of a constant F_k, have this fraction of F's curvature.
# The subproblem then overshoots, so that the columns enclose the solution much sooner.
CURVATURE_FRACTION = 0.3
# The lower limit on that weight, which keeps the subproblem bounded where F is flat.
MIN_SECANT_WEIGHT = 1e-8
# One iteration divides that weight by at most this, since a secant estimate is noisy.
MAX_SECANT_DECREASE = 10
# One iteration multiplies it by at most this.
MAX_SECANT_INCREASE = 3
# Avoids a division by zero after a zero step.
MIN_SQUARED_STEP = 1e-300

# The default F_k is kept for at least this many iterations, whose gaps are not representative.
WARMUP_ITERATIONS = 6
# Convergence is slow if this many iterations fail to divide the gap by the next constant.
PROGRESS_WINDOW = 3
# The required reduction of the gap within that window.
MIN_GAP_REDUCTION = 10
# Below this relative gap, slow convergence is due to round-off and not to F_k.
GAP_ROUNDOFF_TOL = 1e-12


class DantzigWolfeSubproblem:
    """Builds and solves the subproblem, and adapts the defaults of F_k and Q."""

    def __init__(
        self,
        structure: BlockStructure,
        state: SolveState,
        scaling: Scaling,
        options: DantzigWolfeOptions,
    ) -> None:
        self._structure = structure
        self._state = state
        self._scaling = scaling
        self._options = options
        self._tol_ratio = 0.0
        if options.safeguards if options.inexact is None else options.inexact:
            has_local_constraints = structure.is_local_multiplier.any()
            self._tol_ratio = (
                CONSTRAINED_INNER_TOL_RATIO if has_local_constraints else INNER_TOL_RATIO
            )
        self._model = create_operator_model(
            options.subproblem or ("jacobi" if should_form_jacobian(structure.F) else "constant")
        )
        self._is_model_adaptive = options.safeguards and options.subproblem is None
        self._jacobian: ScenarioMatrix | None = None
        self._decision_operator = structure.F.restrict_to_leading(structure.decision_count)
        self._Q = ProximalMatrixOption(options.Q, "Q", 1, structure.decision_count)
        self._block_solver = BlockDiagonalSolver(state)
        self._diagonal_scale = scaling.diagonal_scale[: structure.decision_count]
        self._proximal_weight = max(self._model.proximal_weight, MIN_INITIAL_WEIGHT)
        self._gap_history: list[float] = []
        self._previous_center: ModelCenter | None = None
        is_nonlinear_row_local = structure.is_local_multiplier[: structure.linear_offset]
        self._has_nonlinear_constraints = bool(
            options.gradients == "exact" or is_nonlinear_row_local.any()
        )

    def solve(
        self, master_point: Array, iteration: int, relative_gap: float, min_tolerance: float
    ) -> tuple[Array, int]:
        """Return u, with the coupling multipliers of `master_point`, and the iteration count."""
        structure, problem_count = self._structure, len(master_point)
        center = self._build_center(master_point, iteration)
        scaled_tol = max(self._tol_ratio * min(relative_gap, MAX_INEXACT_GAP), MIN_INNER_TOL)
        tolerance = max(self._scaling.min_scale * scaled_tol, min_tolerance)
        if self._options.safeguards:
            self._gap_history.append(relative_gap)
            # If blocks can substitute for each other at no cost, as the origins of traffic do,
            # Jacobi steps are far too short.
            if problem_count == 1 and self._is_model_adaptive and self._is_converging_slowly():
                self._model = ConstantModel()
            self._update_proximal_weight(center)
        operator = self._build_conditions(self._build_operator(center), master_point)

        if operator.nonlinear is not None:
            bounds = Bounds(
                *(
                    np.where(structure.is_coupling, master_point, bound)
                    for bound in structure.bounds
                )
            )
            u, _, iteration_count = solve_inner_system(
                build_unlinked_system(operator, bounds, problem_count),
                self._state,
                self._scaling,
                MAX_ACCURACY,
                (master_point, np.zeros(0)),
                tolerance,
            )
            return u, iteration_count

        is_local, u = ~structure.is_coupling, master_point.copy()
        local_operator = SemilinearMap(
            operator.M.extract_submatrix(is_local, is_local),
            (operator.M @ np.where(is_local, 0.0, master_point) + operator.c)[:, is_local],
        )
        u[:, is_local], iteration_count = self._block_solver.solve(
            local_operator,
            Bounds(*(bound[:, is_local] for bound in structure.bounds)),
            structure.groups[is_local],
            problem_count,
            Scaling(self._scaling.variable_scale[is_local], self._scaling.objective_scale),
            tolerance,
            estimate_warm_start_distance(relative_gap),
        )
        return u, iteration_count

    def _build_center(self, master_point: Array, iteration: int) -> ModelCenter:
        """Return the center of F_k, which involves only the user's variables."""
        structure, decision_count = self._structure, self._structure.decision_count
        return ModelCenter(
            self._decision_operator,
            Bounds(*(bound[:, :decision_count] for bound in structure.x_bounds)),
            master_point[:, :decision_count],
            iteration,
            structure.groups[:decision_count],
            self._diagonal_scale,
        )

    def _build_model(self, center: ModelCenter) -> SemilinearMap:
        """Return F_k. The Jacobian of a linear model is computed only once if F is affine."""
        if not isinstance(self._model, LinearizedModel):
            return self._model.build_map(center)
        F = center.F
        if self._jacobian is None or F.nonlinear is not None:
            self._jacobian = self._model.build_map(center).M
            if self._is_model_adaptive:
                self._jacobian = replace(
                    self._jacobian, values=CURVATURE_FRACTION * self._jacobian.values
                )
        if F.nonlinear is None and self._jacobian is F.M:
            return F
        return SemilinearMap.from_linearization(center.x, center.value, self._jacobian)

    def _build_operator(self, center: ModelCenter) -> SemilinearMap:
        """Return F_k(x) + Q (x - x_M), with the piecewise-linear terms of F kept exact."""
        F, decision_count = self._structure.F, self._structure.decision_count
        F_k = self._build_model(center)
        Q = self._Q.build_matrix(center.iteration, self._proximal_weight * center.diagonal_scale)
        F_k = F_k.add_linear_term(Q, center.x)
        piecewise_linear_matrix = F.M.select_entries(
            (F.M.rows >= decision_count) | (F.M.cols >= decision_count)
        )
        piecewise_linear_offset = np.broadcast_to(F.c, (len(center.x), F.size))[:, decision_count:]
        offset = np.hstack([np.broadcast_to(F_k.c, center.x.shape), piecewise_linear_offset])
        return SemilinearMap(piecewise_linear_matrix + F_k.M, offset, F_k.nonlinear)

    def _build_conditions(self, F_k: SemilinearMap, master_point: Array) -> SemilinearMap:
        """Return the optimality conditions for `F_k`.

        With constant gradients, the nonlinear coupling rows contribute the constant H(x_M)' mu_M.
        """
        structure = self._structure
        conditions = structure.build_conditions(F_k, self._has_nonlinear_constraints)
        if not structure.nonlinear_constraints or self._options.gradients == "exact":
            return conditions
        constraint_term = structure.build_conditions(SemilinearMap.zeros(F_k.size)).nonlinear
        assert constraint_term is not None
        coupling_point = np.where(structure.is_local_multiplier, 0.0, master_point)
        coupling_value = constraint_term.evaluate(coupling_point[:, : constraint_term.size])
        offset = np.array(np.broadcast_to(conditions.c, master_point.shape))
        offset[:, : F_k.size] += coupling_value[:, : F_k.size]
        nonlinear = conditions.nonlinear
        if nonlinear is not None:
            nonlinear = nonlinear.mask_variables(structure.is_coupling[: nonlinear.size])
        return SemilinearMap(conditions.M, offset, nonlinear)

    def _is_converging_slowly(self) -> bool:
        if len(self._gap_history) <= WARMUP_ITERATIONS:
            return False
        reference_gap, *recent_gaps = self._gap_history[-PROGRESS_WINDOW - 1 :]
        return GAP_ROUNDOFF_TOL < reference_gap < MIN_GAP_REDUCTION * min(recent_gaps)

    def _update_proximal_weight(self, center: ModelCenter) -> None:
        """Decrease the default of Q. For a constant F_k, fit it to the last step instead."""
        weight = self._proximal_weight
        if not isinstance(self._model, ConstantModel):
            self._proximal_weight = max(weight / WEIGHT_DIVISOR, MIN_WEIGHT)
            return
        previous, self._previous_center = self._previous_center, center
        if previous is None or not (step := center.x - previous.x).any():
            return
        squared_step = max(np.sum(step**2 * center.diagonal_scale), MIN_SQUARED_STEP)
        curvature = np.sum(step * (center.value - previous.value)) / squared_step
        self._proximal_weight = float(
            np.clip(
                CURVATURE_FRACTION * curvature,
                max(weight / MAX_SECANT_DECREASE, MIN_SECANT_WEIGHT),
                MAX_SECANT_INCREASE * weight,
            )
        )
