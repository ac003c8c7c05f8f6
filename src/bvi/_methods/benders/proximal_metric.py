"""The matrix S of the master's proximal term, from the derivative of E[B' mu] with respect to z.

That derivative is the Schur complement of the scenarios. With a single column, the master then
takes a Newton step in z, and further columns safeguard that step.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, BlockDetection
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.sampling import draw_stratified_sample
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.process_group import SERIAL

# The number of scenarios from which the derivative is estimated, which bounds its cost.
DEFAULT_SAMPLE_SIZE = 512
# With more first-stage variables than this, a dense S is too expensive, and S is diagonal.
MAX_DENSE_SIZE = 500
# The relative weight on the multipliers of first-stage constraints. It is small so that z
# satisfies those constraints, and positive so that the multipliers of redundant rows stay bounded.
MULTIPLIER_WEIGHT = 1e-6
# Below this barrier parameter, the derivative at a nonsmooth point is dominated by round-off.
MIN_BARRIER_PARAMETER = 1e-14
# A scaled Schur complement with an entry of this size is invalid, and is replaced by a diagonal.
MAX_SCALED_ENTRY = 1e100


class ProximalMetric:
    """Computes S from at most `sample_size` scenarios, which `sample_indices` selects.

    A master that accepts every step needs `is_damped`, which averages S over the iterations and
    gives the multipliers of first-stage constraints a weight. A bundle method does not.
    """

    def __init__(
        self,
        form: StandardForm,
        state: SolveState,
        scaling: Scaling,
        sample_size: int = DEFAULT_SAMPLE_SIZE,
        is_damped: bool = True,
    ) -> None:
        self._form = form
        self._state = state.create_local_state()
        self._scaling = scaling
        self._is_damped = is_damped
        self.sample_indices, self._sample_probabilities = draw_stratified_sample(
            form, sample_size // form.process_group.size
        )
        self._arrow_solver: BlockArrowSolver | None = None
        self._affine_system: BlockMCP | None = None
        self._previous_logarithm: Array | None = None

    def compute_at(
        self, point: Point, relative_gap: float, shift: float, P: ScenarioMatrix | None = None
    ) -> ScenarioMatrix:
        """Return half of the symmetrized derivative at `point`, plus the scaled diagonal `shift`.

        `point` has the scenarios of `sample_indices`, or all of them if the problem is nonlinear.
        A barrier that matches `relative_gap` smooths the derivative. `P` is the subproblem's.
        """
        form, z_size = self._form, self._form.G.size
        diagonal_scale = form.split_by_part(self._scaling.diagonal_scale).z
        decision_count = z_size - form.z_constraint_count
        multiplier_weight = MULTIPLIER_WEIGHT if self._is_damped else 0.0
        weights = np.where(np.arange(z_size) < decision_count, 1.0, multiplier_weight)
        if not 0 < z_size <= MAX_DENSE_SIZE:
            return ScenarioMatrix.from_diagonal(np.sqrt(shift) * diagonal_scale * weights)

        derivative = self._compute_schur_complement(point, relative_gap, P)
        decisions = slice(decision_count)
        entry_scale = np.sqrt(np.outer(diagonal_scale[decisions], diagonal_scale[decisions]))
        scaled_metric = (derivative + derivative.T)[decisions, decisions] / (4 * entry_scale)
        if not compute_max_abs(scaled_metric + shift) < MAX_SCALED_ENTRY:
            return ScenarioMatrix.from_diagonal(diagonal_scale * weights)

        logarithm = _apply_to_eigenvalues(
            lambda eigenvalues: np.log(np.maximum(eigenvalues, 0) + shift), scaled_metric
        )
        # At a nonsmooth point the derivative jumps between iterations, which would make the master
        # cycle. The changes in a nonlinear problem's derivative are real, and are not averaged.
        if self._previous_logarithm is not None and form.is_affine and self._is_damped:
            logarithm = (logarithm + self._previous_logarithm) / 2
        self._previous_logarithm = logarithm
        S = np.diag(shift * diagonal_scale * weights)
        S[decisions, decisions] = _apply_to_eigenvalues(np.exp, logarithm) * entry_scale
        return ScenarioMatrix.from_dense(S)

    def _compute_schur_complement(
        self, point: Point, relative_gap: float, P: ScenarioMatrix | None
    ) -> Array:
        form, system = self._form, self._get_sample_system(point)
        if P is not None:
            sample_P = P.select_scenarios(self.sample_indices)
            elastic_term = MatrixTerm(sample_P.shift_indices(form.F.size, form.F.size))
            system = replace(system, terms=(*system.terms, elastic_term))
        if self._arrow_solver is None or not self._arrow_solver.reload_coefficients(system):
            self._arrow_solver = BlockArrowSolver(
                system, self._state.resources, self._scaling, BlockDetection.SCENARIOS
            )
        u, y = form.to_blocks(point)
        if not form.is_affine:
            u = u[self.sample_indices]
        pair_count = max(form.F.size + form.row_count, 1)
        barrier_parameter = float(np.clip(relative_gap / pair_count, MIN_BARRIER_PARAMETER, 1.0))
        return form.process_group.allreduce_sum(
            self._arrow_solver.compute_schur_complement(u, y, barrier_parameter)
        )

    def _get_sample_system(self, point: Point) -> BlockMCP:
        """Return the sampled scenarios, linearized at `point`, without G. Cached if affine."""
        if self._affine_system is not None:
            return self._affine_system
        form = self._form if self._form.is_affine else self._form.linearize(point)
        sample_form = form.select_scenarios(self.sample_indices, self._sample_probabilities)
        system = replace(sample_form, process_group=SERIAL).build_system()
        system = replace(system, linking_map=SemilinearMap.zeros(form.G.size))
        if self._form.is_affine:
            self._affine_system = system
        return system


def _apply_to_eigenvalues(function: Callable[[Array], Array], symmetric_matrix: Array) -> Array:
    eigenvalues, eigenvectors = np.linalg.eigh(symmetric_matrix)
    return np.asarray((eigenvectors * function(eigenvalues)) @ eigenvectors.T)
