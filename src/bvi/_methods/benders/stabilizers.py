"""The proximal terms of a master (51), which keep its first iterates near useful points."""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from bvi._methods.benders.master import ProximalTerm
from bvi._methods.benders.proximal_metric import ProximalMetric
from bvi._methods.benders.subproblem import BendersSubproblem
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# With few columns, (51) does not determine theta. This scaled weight selects the smallest one.
THETA_TIE_BREAK_WEIGHT = 1e-9
# The weight on theta is this multiple of S, so that theta is small relative to the step in z.
THETA_WEIGHT_FACTOR = 10.0
# The scaled diagonal shift of S is the square root of the relative gap, but its upper limit
# decreases by this factor in each iteration.
METRIC_SHIFT_DECAY = 0.7**0.5
# The lower limit on that shift, which keeps S positive definite.
MIN_METRIC_SHIFT = 1e-6

# The initial scaled weight on the change in x. It keeps a master with few columns solvable.
INITIAL_X_WEIGHT = 1e-3
# The factor on that weight in each iteration.
X_WEIGHT_DECAY = 0.25

# With an approximate subproblem, the weight on x also includes a fraction of U. At a fraction of 1
# the method is Douglas-Rachford splitting, which converges, but slowly where F is flat. So the
# fraction decreases while the master's constraint violation is below this multiple of its move.
SMALL_VIOLATION_RATIO = 0.3
# The fraction increases if the violation is above this multiple of the move.
LARGE_VIOLATION_RATIO = 1.0
# The factor of one decrease.
SHIFT_FRACTION_DECAY = 0.5
# The factor of one increase.
SHIFT_FRACTION_GROWTH = 1.5
# The lower limit on the fraction, from which it can still recover.
MIN_SHIFT_FRACTION = 1e-6


def build_reference_term(form: StandardForm, scaling: Scaling, z: Array) -> ProximalTerm:
    """Return the term for `safeguards=False`, which only breaks ties in theta."""
    diagonal_scale = form.split_by_part(scaling.diagonal_scale).z
    theta_weight = ScenarioMatrix.from_diagonal(THETA_TIE_BREAK_WEIGHT * diagonal_scale)
    return ProximalTerm(z, ScenarioMatrix.zeros(len(z), len(z)), theta_weight)


class Stabilizer:
    """Uses `ProximalMetric` for z, and an adaptive weight for x if F_k is approximate."""

    def __init__(
        self, form: StandardForm, state: SolveState, scaling: Scaling, subproblem: BendersSubproblem
    ) -> None:
        self._form = form
        self._subproblem = subproblem
        self._metric = ProximalMetric(form, state, scaling)
        self._scale = form.split_by_part(scaling.variable_scale)
        self._objective_scale = scaling.objective_scale
        self._previous_x: Array | None = None
        self._shift_fraction = 1.0
        # The range of each coordinate of zeta over all columns so far. It is initially empty.
        self._zeta_bounds = Bounds(
            np.full((1, form.G.size), np.inf), np.full((1, form.G.size), -np.inf)
        )

    def build_proximal_term(
        self,
        master_point: MasterPoint,
        solution: SubproblemSolution,
        iteration: int,
        relative_gap: float,
    ) -> ProximalTerm:
        """Return the term for the master that follows `solution`, computed at `master_point`."""
        self._zeta_bounds = Bounds(
            np.minimum(self._zeta_bounds.lower, solution.zeta),
            np.maximum(self._zeta_bounds.upper, solution.zeta),
        )
        point, indices = solution.point, self._metric.sample_indices
        if self._form.is_affine:
            point = Point(point.x[indices], point.z, point.mu[indices])
        shift = max(min(np.sqrt(relative_gap), METRIC_SHIFT_DECAY**iteration), MIN_METRIC_SHIFT)
        S = self._metric.compute_at(point, relative_gap, shift, self._subproblem.build_P(iteration))
        x_weight = self._update_x_weight(master_point, iteration)
        theta_weight = replace(S, values=THETA_WEIGHT_FACTOR * S.values)
        return ProximalTerm(master_point.z, S, theta_weight, x_weight, self._zeta_bounds)

    def _update_x_weight(self, master_point: MasterPoint, iteration: int) -> Array | float:
        """Adapt the fraction of U to the last master, and return the weight on x."""
        if self._subproblem.is_exact:
            return 0.0
        scaled_weight = INITIAL_X_WEIGHT * X_WEIGHT_DECAY**iteration
        base_weight = scaled_weight * self._objective_scale / self._scale.x**2
        if (U := self._subproblem.diagonal_shift) is None:
            return base_weight
        if self._previous_x is not None:
            move = self._compute_norm((master_point.x - self._previous_x) / self._scale.x)
            violation = self._compute_violation(master_point)
            if violation < SMALL_VIOLATION_RATIO * move:
                self._shift_fraction *= SHIFT_FRACTION_DECAY
            elif violation > LARGE_VIOLATION_RATIO * move:
                self._shift_fraction *= SHIFT_FRACTION_GROWTH
            self._shift_fraction = float(np.clip(self._shift_fraction, MIN_SHIFT_FRACTION, 1.0))
        self._previous_x = master_point.x
        return base_weight + self._shift_fraction * U

    def _compute_violation(self, master_point: MasterPoint) -> float:
        """Return the norm of the scaled natural residual of the scenarios' constraints."""
        form, mu_scale = self._form, self._scale.mu
        slack = form.compute_slack(master_point.x, master_point.z + master_point.theta)
        residuals = form.mu_bounds.compute_natural_residual(
            master_point.mu / mu_scale, slack * (mu_scale / self._objective_scale)
        )
        return self._compute_norm(residuals)

    def _compute_norm(self, values: Array) -> float:
        return float(np.sqrt(self._form.process_group.allreduce_sum(np.sum(values**2))))
