"""Sequential quadratic programming (SQP) for:  minimize f(q)  subject to  c(q) <= 0  in a box.

The functions and the variables must be scaled to about 1. The merit function is f plus a penalty
times the largest violation. Unlike SciPy's SLSQP, the solver keeps its Hessian between calls, steps
back from a point at which the functions are undefined, and limits each step to a trust region,
because an evaluation far from the last one is expensive.
"""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

import numpy as np
lazy from scipy.linalg import cholesky, solve_triangular
lazy from scipy.optimize import nnls

from bvi._linalg.bounds import Bounds
from bvi._utils.arrays import Array, compute_max_abs

# The first step is about a quarter of the box, so that it stays near the start.
INITIAL_CURVATURE = 2.0
INITIAL_RADIUS = 0.25
# BFGS needs a few iterations for each variable. The limit is the first number plus this many each.
BASE_ITERATION_LIMIT = 200
ITERATIONS_PER_VARIABLE = 10
# A step this short changes the functions only by round-off.
MIN_STEP = 1e-12
# Variables beyond this magnitude indicate that f has no minimum.
MAX_VARIABLE = 1e9
# The tolerance is relative to |f|, between this value and 1, so that a zero residual is resolved.
MIN_OBJECTIVE_MAGNITUDE = 1e-3

# The subproblem violates a constraint rather than pay a larger multiplier than this,
INITIAL_ELASTIC_WEIGHT = 1e2
# which grows by the same factor at each infeasible stationary point, up to this.
MAX_ELASTIC_WEIGHT = 1e6
# The merit function is exact if its penalty exceeds the multipliers, here by this factor.
PENALTY_MARGIN = 1.1

# Armijo's fraction of the predicted decrease.
SUFFICIENT_DECREASE = 1e-4
# The range of the factor by which quadratic interpolation shortens a rejected step.
BACKTRACKING_RANGE = (0.1, 0.5)
# The factor after a step to a point at which the functions are undefined.
UNDEFINED_STEP_FACTOR = 0.25
# Such points are expensive, and mark the end of the domain, so one call tries at most this many.
MAX_UNDEFINED_COUNT = 6
# At the mean factor, this many trials reduce a step to the order of `MIN_STEP`.
MAX_TRIAL_COUNT = 20

# Powell's damping retains at least this fraction of the curvature along a step.
MIN_CURVATURE_FRACTION = 0.2
# The diagonal grows by this fraction in each update, which keeps round-off from making the Hessian
# indefinite.
DIAGONAL_SHIFT = 1e-12
# Lawson and Hanson's method changes the active set about once for each row. This is a safe factor.
NNLS_ITERATIONS_PER_ROW = 30


class Evaluation[State](NamedTuple):
    """The values (f, c) at `q`, their Jacobian, and the `state` from which a later one starts."""

    q: Array
    values: Array
    jacobian: Array
    state: State


class SqpOutcome(Enum):
    """Why the iterations ended. The value describes a failure in a message."""

    CONVERGED = ""
    UNDEFINED = "no equilibrium was found beyond the last decision"
    DIVERGED = "the decisions grow without limit"
    ITERATION_LIMIT = "the decisions did not converge"


class SqpSolver[State]:
    """Minimizes a sequence of similar problems in `size` variables.

    Attributes
    ----------
    hessian : array
        The BFGS approximation to the Hessian of the Lagrangian.
    radius : float
        The largest change of a variable in the next step.
    """

    def __init__(self, size: int) -> None:
        self.hessian = INITIAL_CURVATURE * np.eye(size)
        self.radius = INITIAL_RADIUS
        self._penalty = 0.0
        self._undefined_count = 0
        self._elastic_weight = INITIAL_ELASTIC_WEIGHT

    def minimize(
        self,
        evaluate: Callable[[Array, State], Evaluation[State] | None],
        point: Evaluation[State],
        bounds: Bounds,
        tol: float,
    ) -> tuple[Evaluation[State], SqpOutcome]:
        """Iterate from `point` until no step reduces the merit or the violation by `tol`.

        `evaluate` returns None where the functions are undefined.
        """
        self._undefined_count = 0
        for _ in range(BASE_ITERATION_LIMIT + ITERATIONS_PER_VARIABLE * len(point.q)):
            step_bounds = compute_step_bounds(bounds, point.q, self.radius)
            step, multipliers = solve_quadratic_subproblem(
                self.hessian, point.values, point.jacobian, step_bounds, self._elastic_weight
            )
            total = float(multipliers.sum())
            self._penalty = max(PENALTY_MARGIN * total, (self._penalty + total) / 2)
            predicted = point.values + point.jacobian @ step
            decrease = self._compute_merit(point.values) - self._compute_merit(predicted)
            violation = compute_violation(point.values)
            min_decrease = tol * np.clip(abs(point.values[0]), MIN_OBJECTIVE_MAGNITUDE, 1)
            if violation - compute_violation(predicted) > tol:
                min_decrease = 0.0
            trial, outcome = self._search_line(evaluate, point, step, decrease, min_decrease)
            if trial is None:
                if violation <= tol or total < self._elastic_weight / 2 or not self._raise_weight():
                    return point, outcome
                continue
            gradient_change = np.r_[1, multipliers] @ (trial.jacobian - point.jacobian)
            self._update_hessian(trial.q - point.q, gradient_change)
            point = trial
            if compute_max_abs(point.q) > MAX_VARIABLE:
                return point, SqpOutcome.DIVERGED
        return point, SqpOutcome.ITERATION_LIMIT

    def _compute_merit(self, values: Array) -> float:
        return float(values[0]) + self._penalty * compute_violation(values)

    def _raise_weight(self) -> bool:
        """Raise the price of a violation in the subproblem. Returns False at its limit."""
        if self._elastic_weight >= MAX_ELASTIC_WEIGHT:
            return False
        self._elastic_weight *= INITIAL_ELASTIC_WEIGHT
        return True

    def _search_line(
        self,
        evaluate: Callable[[Array, State], Evaluation[State] | None],
        point: Evaluation[State],
        step: Array,
        decrease: float,
        min_decrease: float,
    ) -> tuple[Evaluation[State] | None, SqpOutcome]:
        """Backtrack while the predicted `decrease` exceeds `min_decrease`, and update the radius.

        Returns the accepted point, or None and the reason.
        """
        merit, length, outcome = self._compute_merit(point.values), 1.0, SqpOutcome.CONVERGED
        for _ in range(MAX_TRIAL_COUNT):
            step_norm = length * compute_max_abs(step)
            if length * decrease <= min_decrease or step_norm < MIN_STEP:
                break
            if (trial := evaluate(point.q + length * step, point.state)) is None:
                length, outcome = UNDEFINED_STEP_FACTOR * length, SqpOutcome.UNDEFINED
                self._undefined_count += 1
                if self._undefined_count >= MAX_UNDEFINED_COUNT:
                    break
                continue
            outcome = SqpOutcome.CONVERGED
            excess = self._compute_merit(trial.values) - merit + length * decrease
            if excess <= (1 - SUFFICIENT_DECREASE) * length * decrease:
                self.radius = max(2 * step_norm, self.radius if length == 1 else 0.0)
                return trial, outcome
            length *= float(np.clip(length * decrease / (2 * excess), *BACKTRACKING_RANGE))
        return None, outcome

    def _update_hessian(self, step: Array, gradient_change: Array) -> None:
        """Apply the BFGS update, with Powell's damping."""
        product = self.hessian @ step
        curvature, new_curvature = step @ product, step @ gradient_change
        if new_curvature < MIN_CURVATURE_FRACTION * curvature:
            weight = (1 - MIN_CURVATURE_FRACTION) * curvature / (curvature - new_curvature)
            gradient_change = weight * gradient_change + (1 - weight) * product
        shift = DIAGONAL_SHIFT * self.hessian.diagonal()
        self.hessian += np.outer(gradient_change, gradient_change / (step @ gradient_change))
        self.hessian -= np.outer(product, product / curvature)
        self.hessian += np.diag(shift + DIAGONAL_SHIFT * self.hessian.diagonal())


def compute_violation(values: Array) -> float:
    """Return the largest violation of a constraint, given the values (f, c)."""
    return float(values[1:].max(initial=0.0))


def compute_step_bounds(bounds: Bounds, q: Array, radius: float) -> Bounds:
    """Return the bounds of a step from `q` that stays within `bounds` and the trust region."""
    return Bounds(*(np.clip(bound - q, -radius, radius) for bound in bounds))


def solve_quadratic_subproblem(
    hessian: Array, values: Array, jacobian: Array, step_bounds: Bounds, elastic_weight: float
) -> tuple[Array, Array]:
    """Return the step that minimizes the quadratic model, and the constraints' multipliers.

    One elastic variable e >= 0 relaxes all constraints, at the cost `elastic_weight` (e + e^2 / 2).
    As in SLSQP, the problem is converted to one of least distance, whose dual is solved by
    nonnegative least squares. `step_bounds` must be finite.
    """
    size, constraint_count = len(hessian), len(values) - 1
    factor = np.diag(np.r_[np.zeros(size), np.sqrt(elastic_weight)])
    factor[:size, :size] = cholesky(hessian)
    elastic_rows = np.c_[jacobian[1:], -np.ones(constraint_count)]
    rows = np.vstack([elastic_rows, np.eye(size, size + 1), -np.eye(size + 1)])
    limits = np.r_[-values[1:], step_bounds.upper, -step_bounds.lower, 0]

    # With w = factor (step, e) + offset: minimize |w| subject to normals' w <= distances.
    gradient = np.r_[jacobian[0], elastic_weight if constraint_count else 0.0]
    offset = solve_triangular(factor, gradient, trans="T")
    normals = solve_triangular(factor, rows.T, trans="T")
    norms = np.linalg.norm(normals, axis=0)
    distances = (limits + offset @ normals) / norms
    normals /= norms
    scale = float(np.linalg.norm(offset)) - distances.min(initial=0.0) or 1.0
    matrix = -np.vstack([normals, distances / scale])
    target = np.eye(1, size + 2, size + 1)[0]
    weights, _ = nnls(matrix, target, maxiter=NNLS_ITERATIONS_PER_ROW * len(rows))
    multipliers = scale * weights / (1 - matrix[-1] @ weights)

    step = -solve_triangular(factor, offset + normals @ multipliers)[:size]
    is_upper, is_lower = multipliers[constraint_count:-1].reshape(2, size) > 0
    step = np.select([is_upper, is_lower], step_bounds[::-1], step_bounds.clip(step))
    return step, (multipliers / norms)[:constraint_count]
