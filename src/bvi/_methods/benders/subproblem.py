"""The subproblem: (32) or (36) for each scenario.

    (32)  0 in F_k(x) + A' mu,    0 <= mu _|_ d - A x - B zbar + K (mu - mu_M) >= 0
    (36)  min over mu >= 0 of (mu - mu_M)' K (mu - mu_M) / 2 + (d - A x_M - B zbar)' mu

Here zbar = z_M + theta_M and K = A Q A' + P.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._linalg.monotonicity import shift_to_monotone
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.first_stage_subproblem import FirstStageSubproblem
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from bvi._methods.benders.options import BendersOptions
from bvi._methods.benders.subsolvers import Subsolver
from bvi._methods.box_qp import RepeatedQPSolver
from bvi._methods.decomposition.approximations import (
    ExactModel,
    LinearizedModel,
    ModelCenter,
    OperatorModel,
    create_operator_model,
)
from bvi._methods.decomposition.dual_proximal_matrix import DualProximalMatrix
from bvi._methods.decomposition.proximal_matrices import ProximalMatrixOption
from bvi._methods.interior_point.inner_solves import estimate_warm_start_distance
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The initial scaled default of P, which keeps the first multipliers moderate.
INITIAL_P_WEIGHT = 1e-3
# The default decreases in steps of this factor, so that factorizations are reused in between.
P_WEIGHT_DECAY = 0.1
# The number of iterations between two such steps.
ITERATIONS_PER_DECADE = 3
# The lower limit on the default, at which the multipliers are nearly exact.
MIN_P_WEIGHT = 1e-7
# From this iteration on, the next limit applies. A multiplier moves by its violation over P, and
# may be converging slowly by then.
LATE_ITERATION = 30
# The lower limit in those late iterations.
MIN_LATE_P_WEIGHT = 1e-9
# The lower limit if F_k has a diagonal shift. At a nonsmooth point, a smaller P would amplify the
# errors of the approximate master.
MIN_APPROXIMATE_P_WEIGHT = 1e-4

# The default of U is this fraction of the Gershgorin radii of the part of the Jacobian that F_k
# omits, plus one of the next two scaled weights.
OMITTED_JACOBIAN_FRACTION = 0.15
# The weight if F_k omits any entry, so that no variable moves much more freely than the others.
APPROXIMATE_BASE_SHIFT = 1e-2
# The weight if it omits none.
MIN_BASE_SHIFT = 1e-4

# If F is strongly monotone with this scaled modulus, its inverse can be evaluated accurately.
MIN_MONOTONICITY_MODULUS = 1e-6
# A scaled weight so small that it only breaks ties.
TIE_BREAK_WEIGHT = 1e-10

# An exact subproblem is solved to `tol` over this, so that its error does not delay convergence.
EXACT_TOL_DIVISOR = 1000
# An inexact subproblem is solved to this fraction of the relative gap.
INEXACT_TOL_RATIO = 1e-3
# For that purpose, the relative gap is capped at this.
MAX_TOLERANCE_GAP = 1e-2
# The tolerance of (36) is divided by this, because K is small, and an error in the residual is a
# much larger one in mu.
QP_TOL_DIVISOR = 100


class BendersSubproblem:
    """Builds and solves the subproblem, and chooses the defaults of Q, P and U.

    Attributes
    ----------
    is_exact : bool
        Whether x_S equals F^-1 at mu_S.
    has_affine_inverse : bool
        Whether the master's x is a convex combination of values of F^-1.
    diagonal_shift : array or None
        The last default of U, if the master needs a matching proximal term on x.
    """

    def __init__(
        self,
        form: StandardForm,
        state: SolveState,
        scaling: Scaling,
        options: BendersOptions,
        groups: Array,
    ) -> None:
        self._form = form
        self._state = state
        self._scaling = scaling
        self._options = options
        self._scale = form.split_by_part(scaling.variable_scale)
        self._diagonal_scale = form.split_by_part(scaling.diagonal_scale)
        self._groups = groups

        user_x_size, _ = form.user_sizes
        self._Q = ProximalMatrixOption(options.Q, "Q", form.scenario_count, user_x_size)
        self._U = ProximalMatrixOption(options.U, "U", form.scenario_count, user_x_size)
        self._P = ProximalMatrixOption(options.P, "P", form.scenario_count, form.row_count)
        self._first_stage = FirstStageSubproblem(form, state, scaling, options)

        # An operator that couples the scenarios is separable only after linearization.
        is_separable = form.F.nonlinear is None or form.F.nonlinear.is_decoupled_when_frozen
        self._initial_model: OperatorModel = ExactModel() if is_separable else LinearizedModel()
        self._is_qp = options.subproblem == "qp"
        self._model: OperatorModel
        if options.subproblem is None or self._is_qp:
            self._model = self._initial_model
        else:
            self._model = create_operator_model(options.subproblem)
        self.is_exact = (
            options.safeguards
            and not form.F.is_coupled
            and self._U.is_default
            and self._is_model_exact()
        )
        self.has_affine_inverse = form.F.nonlinear is None and self._is_inverse_affine()
        self.diagonal_shift: Array | None = None

        self._subsolver = Subsolver(options.subsolver, form, state, self._groups)
        self._primal_subsolver = Subsolver(options.subsolver, form, state, self._groups)
        self._qp_solver: RepeatedQPSolver | None = None
        self._default_Q = 1 / self._diagonal_scale.x * (self._is_qp and not options.safeguards)
        self._Q_inverse: ScenarioMatrix | None = None
        self._K: DualProximalMatrix | None = None
        self._K_cache_key = 0.0

    def compute_initial_solutions(
        self, start: MasterPoint, relative_gap: float
    ) -> list[SubproblemSolution]:
        """Return the columns of step 1, whose multipliers must make the master solvable.

        Those of an exact subproblem do, at any z. Without safeguards, those of `start` are used.
        """
        if self._options.safeguards:
            return self.compute_solutions(start, 0, relative_gap)
        point = Point(start.x, start.z, start.mu)
        operator_value = self._form.evaluate_conditions(point)
        return [SubproblemSolution(point, start.zeta, -start.zeta, operator_value, 0)]

    def compute_solutions(
        self, master_point: MasterPoint, iteration: int, relative_gap: float
    ) -> list[SubproblemSolution]:
        """Solve the subproblem at `master_point`, and in a game solve it a second time.

        The master's x ignores most constraints, and so gives poor risk densities in (45). The
        second solve freezes the densities at the x of the first.
        """
        solution = self._solve(master_point, iteration, relative_gap)
        term = self._form.F.nonlinear
        is_game = term is not None and term.is_coupled and term.is_decoupled_when_frozen
        if self._is_qp or not (is_game and self._options.safeguards):
            return [solution]
        updated_point = master_point._replace(x=solution.point.x)
        return [solution, self._solve(updated_point, iteration, relative_gap)]

    def recover_primal(self, master_point: MasterPoint) -> Point:
        """Return a point whose x corresponds to the multipliers of `master_point`.

        Optimal multipliers are a fixed point for any P, but a small P would amplify the round-off
        in z. `tol` applies equally to multipliers and slacks, so this solve uses P = I.
        """
        form, x_size = self._form, self._form.F.size
        identity = ScenarioMatrix.from_diagonal(np.ones(form.row_count))
        K = DualProximalMatrix.from_matrices(form.A, ScenarioMatrix.zeros(x_size, x_size), identity)
        u, _ = self._primal_subsolver.solve(
            form.F.freeze_coupling(master_point.x),
            K,
            form.d - form.B @ master_point.z - K @ master_point.mu,
            self._build_block_scaling(K),
            self._state.residual_target / EXACT_TOL_DIVISOR,
            1.0,
            master_point,
        )
        return form.from_blocks(u, master_point.z)

    def build_P(self, iteration: int) -> ScenarioMatrix:
        default_diagonal = self._compute_P_weight(iteration) * self._diagonal_scale.mu
        return self._P.build_matrix(iteration, default_diagonal)

    def _is_model_exact(self) -> bool:
        """Return whether the selected subproblem is equivalent to the one with F_k = F."""
        F, group = self._form.F, self._form.process_group
        if not self._is_qp:
            return isinstance(self._model, ExactModel)
        omits_entries = F.nonlinear is not None or not (self._Q.is_default and F.M.is_symmetric())
        return not group.allreduce_max(omits_entries) and self._is_monotone(0.0)

    def _is_inverse_affine(self) -> bool:
        """Return whether `ReducedMaster` applies to the affine F."""
        if not self.is_exact:
            return self._is_monotone(MIN_MONOTONICITY_MODULUS)
        # The rows of free variables are zero in every exact column, so their scale is irrelevant.
        is_bounded = np.asarray(np.isfinite(np.vstack(self._form.x_bounds)).any(axis=0))
        return self._is_monotone(0.0, is_bounded)

    def _is_monotone(self, modulus: float, variable_mask: Array | None = None) -> bool:
        """Return whether F's matrix has this scaled `modulus` on the selected variables."""
        diagonal_scale = self._diagonal_scale.x
        M = self._form.F.M + ScenarioMatrix.from_diagonal(-modulus * diagonal_scale)
        if variable_mask is not None:
            M = M.select_entries(variable_mask[M.rows] & variable_mask[M.cols])
        needs_shift = shift_to_monotone(M, diagonal_scale) is not M
        return not self._form.process_group.allreduce_max(needs_shift)

    def _solve(
        self, master_point: MasterPoint, iteration: int, relative_gap: float
    ) -> SubproblemSolution:
        """Solve the subproblem once, to a tolerance that matches `relative_gap`."""
        form, z = self._form, master_point.z + master_point.theta
        rhs = form.d - form.B @ z
        tolerance = self._state.residual_target / EXACT_TOL_DIVISOR
        if self._options.inexact and self._options.safeguards:
            scaled_tolerance = INEXACT_TOL_RATIO * min(relative_gap, MAX_TOLERANCE_GAP)
            tolerance = max(tolerance, scaled_tolerance * self._scaling.min_scale)
        solve_scenarios = self._solve_qp if self._is_qp and iteration > 0 else self._solve_elastic
        # An infinite count marks a local failure, which every process must then raise.
        iteration_count = np.inf
        with suppress(NonFiniteOperatorError):
            x, mu, iteration_count = solve_scenarios(
                master_point, rhs, iteration, tolerance, relative_gap
            )
        if (iteration_count := form.process_group.allreduce_max(iteration_count)) == np.inf:
            raise NonFiniteOperatorError
        point, cut_gradient = Point(x, z, mu), form.compute_expectation(form.B.T @ mu)
        zeta = -cut_gradient
        if self._options.columns == "resolvent" and iteration > 0:
            zeta = self._first_stage.compute_zeta(master_point, iteration)
        operator_value = form.evaluate_conditions(point)
        return SubproblemSolution(point, zeta, cut_gradient, operator_value, int(iteration_count))

    def _compute_P_weight(self, iteration: int) -> float:
        """Return the scaled default of P."""
        decade = iteration // ITERATIONS_PER_DECADE if self._options.safeguards else 0
        if self.diagonal_shift is not None:
            min_weight = MIN_APPROXIMATE_P_WEIGHT
        else:
            min_weight = MIN_P_WEIGHT if iteration < LATE_ITERATION else MIN_LATE_P_WEIGHT
        return max(INITIAL_P_WEIGHT * P_WEIGHT_DECAY**decade, min_weight)

    def _get_K(
        self, iteration: int, P: ScenarioMatrix, Q_inverse: ScenarioMatrix | None = None
    ) -> DualProximalMatrix:
        """Return K, and reuse the previous object, and thus its factors, if it is unchanged."""
        depends_on_iteration = callable(self._options.P) or callable(self._options.Q)
        cache_key = iteration if depends_on_iteration else self._compute_P_weight(iteration)
        K = self._K
        if K is None or cache_key != self._K_cache_key or K.Q_inverse is not Q_inverse:
            if Q_inverse is None:
                Q = self._Q.build_matrix(iteration, self._default_Q)
                K = DualProximalMatrix.from_matrices(self._form.A, Q, P)
            else:
                K = DualProximalMatrix.from_inverse(self._form.A, Q_inverse, P)
            self._K, self._K_cache_key = K, cache_key
        return K

    def _build_block_scaling(self, K: DualProximalMatrix) -> Scaling:
        """Return the scaling of x, mu and the auxiliary variables of `K`."""
        objective_scale = self._scaling.objective_scale
        auxiliary_scale = np.full(K.auxiliary_count, np.sqrt(objective_scale))
        return Scaling(np.r_[self._scale.x, self._scale.mu, auxiliary_scale], objective_scale)

    def _solve_elastic(
        self,
        master_point: MasterPoint,
        rhs: Array,
        iteration: int,
        tolerance: float,
        relative_gap: float,
    ) -> tuple[Array, Array, int]:
        """Solve (32) for `rhs` = d - B zbar. Return x, mu and the iteration count."""
        form, x, diagonal_scale = self._form, master_point.x, self._diagonal_scale.x
        K = self._get_K(iteration, self.build_P(iteration))
        model = self._model if iteration > 0 else self._initial_model
        F_k = model.build_map(
            ModelCenter(form.F, form.x_bounds, x, iteration, self._groups, diagonal_scale)
        )
        default_U = model.proximal_weight * diagonal_scale
        if isinstance(model, LinearizedModel) and not self.has_affine_inverse:
            jacobian = form.F.freeze_coupling(x).evaluate_jacobian(x)
            default_U = self._update_diagonal_shift(jacobian, F_k.M)
        U = self._U.build_matrix(iteration, default_U)
        if len(U.rows):
            F_k = F_k.add_linear_term(U, x)
        u, iteration_count = self._subsolver.solve(
            F_k,
            K,
            rhs - K @ master_point.mu,
            self._build_block_scaling(K),
            tolerance,
            relative_gap,
            master_point,
        )
        x, mu, _ = np.split(u, [form.F.size, form.F.size + form.row_count], axis=1)
        return x.copy(), mu.copy(), iteration_count

    def _update_diagonal_shift(
        self, jacobian: ScenarioMatrix, model_jacobian: ScenarioMatrix
    ) -> Array:
        """Set and return the default of U, from the scaled difference between the Jacobians."""
        root = np.sqrt(self._diagonal_scale.x)
        omitted = abs((jacobian + -model_jacobian).sum_duplicates())
        radii = (omitted @ (1 / root) + omitted.T @ (1 / root)) * root / 2
        omits_entries = self._form.process_group.allreduce_max(radii.any())
        base_shift = APPROXIMATE_BASE_SHIFT if omits_entries else MIN_BASE_SHIFT
        self.diagonal_shift = (
            OMITTED_JACOBIAN_FRACTION * radii + base_shift * self._diagonal_scale.x
        )
        return self.diagonal_shift

    def _solve_qp(
        self,
        master_point: MasterPoint,
        rhs: Array,
        iteration: int,
        tolerance: float,
        relative_gap: float,
    ) -> tuple[Array, Array, int]:
        """Solve (36) for `rhs` = d - B zbar. Return x, mu and the iteration count.

        By default, Q inverts the symmetric part of F's Jacobian, and the bounds of x are rows of A.
        """
        form, x, mu = self._form, master_point.x, master_point.mu
        if self._qp_solver is None:
            resources = self._state.create_local_state().resources
            self._qp_solver = RepeatedQPSolver(form.mu_bounds, form.scenario_count, resources)
        if not (self._Q.is_default and self._options.safeguards):
            K = self._get_K(iteration, self.build_P(iteration))
            linear = rhs - form.A @ x - K @ mu
            result = self._qp_solver.solve(K, linear, mu, tolerance / QP_TOL_DIVISOR)
            return x, result.mu, result.iterations
        if self._Q_inverse is None or not form.is_affine:
            self._Q_inverse = self._build_Q_inverse(x)
        P = self.build_P(iteration)
        return self._qp_solver.solve_with_primal_bounds(
            self._get_K(iteration, P, self._Q_inverse),
            rhs - P @ mu,
            form.F(x) - self._Q_inverse @ x,
            form.x_bounds,
            Scaling(np.r_[self._scale.mu, self._scale.x], self._scaling.objective_scale),
            tolerance,
            estimate_warm_start_distance(relative_gap),
        )

    def _build_Q_inverse(self, x: Array) -> ScenarioMatrix:
        """Return the symmetric part of F's Jacobian at `x`, shifted to be positive definite."""
        jacobian = self._form.F.freeze_coupling(x).evaluate_jacobian(x)
        symmetrized = shift_to_monotone(jacobian + jacobian.T, self._diagonal_scale.x)
        symmetric_part = replace(symmetrized, values=symmetrized.values / 2)
        if self.has_affine_inverse:
            shift = TIE_BREAK_WEIGHT * self._diagonal_scale.x
        else:
            shift = self._update_diagonal_shift(jacobian, symmetric_part)
        return (symmetric_part + ScenarioMatrix.from_diagonal(shift)).sum_duplicates()
