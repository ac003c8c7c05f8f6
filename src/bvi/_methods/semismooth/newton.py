"""Projected Newton steps on the penalized Fischer-Burmeister function (Chen, Chen and Kanzow).

    phi(a, b) = lambda (a + b - sqrt(a^2 + b^2)) + (1 - lambda) max(a, 0) max(b, 0)

is zero if and only if 0 <= a _|_ b >= 0. Here a is a distance from a bound, and b is a transformed
row. A row that is marked as an equation stays one, and the bounds of its variable only restrict the
steps.
"""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, BlockVector
from bvi._ipm.starting_point import START_MARGINS
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.semismooth.arrow_lu import solve_arrow_system
from bvi._methods.semismooth.row_transform import RowEvaluation, RowTransform
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import TerminationReason
from bvi._utils.arrays import Array, compute_max_abs, hstack_broadcast

# The weight lambda in phi, as its authors recommend.
LAMBDA = 0.8
# The smoothing under the root of phi is this multiple of the square of the largest phi, so that it
# vanishes at a solution.
SMOOTHING_RATIO = 1e-4
# Keeps the root positive at a = b = 0, where the derivatives divide by it.
MIN_ROOT = 1e-150
# Beyond this scaled distance from a bound, the penalty term is dropped, since it would make that
# row dominate the merit.
MAX_PENALTY_DISTANCE = 1e3

# A multiplicative step changes the logarithm of a variable by at most this, to prevent overflow.
MAX_LOG_STEP = 2.0
# A step keeps this fraction of the distance to a bound, or the largest phi if that is smaller.
MIN_BOUND_DISTANCE_RATIO = 0.1
# The fraction of the predicted decrease that Armijo's condition requires.
ARMIJO_FRACTION = 1e-4
# The nonmonotone line search compares with the largest merit of this many recent iterates.
MERIT_HISTORY_LENGTH = 2
# The line search fails at this step length.
MIN_STEP = 1e-6
# The scaled regularizations of the Newton system, tried in this order until a step is accepted.
REGULARIZATIONS = (1e-11, 1e-6, 1e-2)

# The method ends after this many iterations without progress.
MAX_STALL_ITERATIONS = 10
# It also ends after this many iterates that meet only the absolute tolerance. Those follow an
# asymptote, such as that of a demand which vanishes as its price grows, and not a root.
MAX_ASYMPTOTE_ITERATIONS = 40
# A row of this magnitude at a start near a bound indicates a pole at that bound.
POLE_THRESHOLD = 1e9
# The last distance from the bounds that is tried for the start. There any finite row is accepted.
MAX_START_MARGIN = 1.0


def run_semismooth_newton(
    form: StandardForm, state: SolveState, start: Point, phase: str
) -> TerminationReason | None:
    """Iterate from `start`. Return the reason for failure, or None if `form` was solved."""
    system = form.build_system()
    u_shape = (form.scenario_count, system.block_size)
    if system.nonlinear is not None and system.nonlinear.is_coupled:
        system = system.flatten_scenarios()
    u, y = form.to_blocks(start)
    solver = _SemismoothSolver(system, form.equation_mask)
    if not solver.initialize_iterate(u.reshape(-1, system.block_size), y):
        return TerminationReason.NON_FINITE_START
    detector, asymptote_count = StallDetector(MAX_STALL_ITERATIONS), 0
    while step := solver.take_step():
        u, y = solver.point
        residual = state.update_best_point(form.from_blocks(u.reshape(u_shape), y)).residual
        state.record_iteration(phase, residual, step=step)
        if state.is_solved:
            return None
        detector.record_metrics(residual, solver.merit)
        asymptote_count += residual <= state.tol
        if detector.is_stalled() or asymptote_count == MAX_ASYMPTOTE_ITERATIONS:
            return TerminationReason.STALLED
    return TerminationReason.STEP_FAILED


class _SemismoothSolver:
    """The iterates of the method. Each vector has one row (u_w, y) for each scenario."""

    def __init__(self, system: BlockMCP, equation_mask: Array | None) -> None:
        self._system = system
        self._transform = RowTransform(system)
        self._bounds = system.block_bounds.concatenate(system.linking_bounds)
        self._is_equation = np.zeros(system.block_size + system.link_count, bool)
        if equation_mask is not None:
            self._is_equation[: len(equation_mask)] = equation_mask
        self._complementarity_bounds = Bounds(
            np.where(self._is_equation, -np.inf, self._bounds.lower),
            np.where(self._is_equation, np.inf, self._bounds.upper),
        )
        self._history: list[RowEvaluation] = []
        self._variable_scale: Array = np.ones(1)
        self._smoothing = 0.0
        self.merit = np.inf

    @property
    def point(self) -> BlockVector:
        return self._split_blocks(self._history[-1].x)

    def initialize_iterate(self, u: Array, y: Array) -> bool:
        """Start at (u, y), moved off the bounds only as far as the operator requires.

        Returns False if the operator or its Jacobian is not finite at any margin.
        """
        for margin in (*START_MARGINS, MAX_START_MARGIN):
            x = clip_to_interior(*self._bounds, hstack_broadcast(u, y[None]), margin)
            evaluation = self._transform.evaluate_rows(*self._split_blocks(x))
            self._variable_scale = np.maximum(np.abs(x), 1.0)
            max_value = np.inf if margin == MAX_START_MARGIN else POLE_THRESHOLD
            if self._compute_max_norm(evaluation.value) < max_value:
                jacobian, _ = self._transform.linearize(evaluation, self._variable_scale)
                if self._compute_max_norm(jacobian.values) < np.inf:
                    self._history = [evaluation]
                    return True
        return False

    def take_step(self) -> float:
        """Take one Newton step. Return its length, or 0 if no step was accepted."""
        system, current = self._system, self._history[-1]
        jacobian, link_jacobian = self._transform.linearize(
            current, np.maximum(np.abs(current.x), self._variable_scale)
        )
        max_entry = max(
            self._compute_max_norm(jacobian.values), compute_max_abs(link_jacobian.values)
        )
        if max_entry == np.inf:
            return 0.0
        self._variable_scale = self._compute_variable_scale(jacobian, link_jacobian, current.x)

        self._smoothing = 0.0
        unsmoothed_phi, _, _ = self._evaluate_phi(current)
        max_phi = self._compute_max_norm(unsmoothed_phi)
        self._smoothing = SMOOTHING_RATIO * min(max_phi, 1.0) ** 2
        phi, x_derivative, row_derivative = self._evaluate_phi(current)
        reference_merit = max(map(self._compute_merit, self._history))
        distance_ratio = min(MIN_BOUND_DISTANCE_RATIO, max_phi)

        _, link_derivative = self._split_blocks(row_derivative)
        for regularization in REGULARIZATIONS:
            block_diagonal, link_diagonal = self._split_blocks(
                (x_derivative + regularization) / self._variable_scale
            )
            direction = solve_arrow_system(
                system,
                jacobian.scale(left=row_derivative) + ScenarioMatrix.from_diagonal(block_diagonal),
                link_jacobian.scale(left=link_derivative).to_dense()[0] + np.diag(link_diagonal),
                self._split_blocks(-phi),
            )
            if direction is None:
                continue
            du, dy = direction
            dx = hstack_broadcast(du, dy[None])
            if self._compute_max_norm(dx) == np.inf:
                continue
            if step := self._run_line_search(current.x, dx, distance_ratio, reference_merit):
                return step
        return 0.0

    def _run_line_search(
        self, x: Array, dx: Array, distance_ratio: float, reference_merit: float
    ) -> float:
        """Backtrack along `dx`, and keep `distance_ratio` of the distance to each bound.

        If any row is logarithmic, the positive variables of equations move multiplicatively.
        Returns the accepted step length, or 0.
        """
        is_multiplicative = (
            self._is_equation
            & (self._bounds.lower >= 0)
            & (x > 0)
            & self._transform.is_logarithmic.any()
        )
        lower, upper = (
            np.where(np.isfinite(bound), bound + distance_ratio * (x - bound), bound)
            for bound in self._bounds
        )
        step = 1.0
        while step > MIN_STEP:
            log_step = np.clip(
                step * dx / np.where(is_multiplicative, x, 1), -MAX_LOG_STEP, MAX_LOG_STEP
            )
            trial_x = np.where(is_multiplicative, x * np.exp(log_step), x + step * dx)
            trial_x = np.clip(trial_x, lower, upper)
            trial = self._transform.evaluate_rows(*self._split_blocks(trial_x))
            self.merit = self._compute_merit(trial)
            if self.merit <= (1 - ARMIJO_FRACTION * step) * reference_merit:
                self._history = [*self._history, trial][-MERIT_HISTORY_LENGTH:]
                return step
            step /= 2
        return 0.0

    def _compute_variable_scale(
        self, jacobian: ScenarioMatrix, link_jacobian: ScenarioMatrix, x: Array
    ) -> Array:
        """Return the inverse column norms of the Jacobian, clipped to [|x|, max(|x|, 1)]."""
        system = self._system
        squared_norms = _compute_squared_column_norms(jacobian)
        if system.link_count:
            squared_norms[:, system.block_size :] = _compute_squared_column_norms(
                link_jacobian
            ) + self._transform.sum_linking_rows(squared_norms)
        scale = np.where(squared_norms > 0, squared_norms**-0.5, self._variable_scale)
        return np.clip(scale, np.abs(x), np.maximum(np.abs(x), 1))

    def _evaluate_phi(self, evaluation: RowEvaluation) -> tuple[Array, Array, Array]:
        """Return phi and its derivatives with respect to the scaled variable and to the row.

        For two bounds, phi is nested as phi(x - lower, -phi(upper - x, -row)), following Billups.
        """
        lower, upper = self._complementarity_bounds
        rows, x = self._transform.transform_rows(evaluation), evaluation.x
        inner_phi, inner_da, inner_db = _evaluate_fischer_burmeister(
            (upper - x) / self._variable_scale, -rows, self._smoothing
        )
        phi, outer_da, outer_db = _evaluate_fischer_burmeister(
            (x - lower) / self._variable_scale, -inner_phi, self._smoothing
        )
        is_fixed = lower == upper
        return (
            np.where(is_fixed, 0.0, phi),
            np.where(is_fixed, 1.0, outer_da + outer_db * inner_da),
            np.where(is_fixed, 0.0, outer_db * inner_db),
        )

    def _compute_merit(self, evaluation: RowEvaluation) -> float:
        """Return the Euclidean norm of phi, with the scenarios averaged. NaN becomes infinity."""
        phi, _, _ = self._evaluate_phi(evaluation)
        block_phi, link_phi = self._split_blocks(phi)
        square_sum, scenario_count = self._system.process_group.allreduce_sum(
            [np.sum(block_phi**2), len(block_phi)]
        )
        merit = float(np.sqrt(square_sum / scenario_count + link_phi @ link_phi))
        return merit if merit < np.inf else np.inf

    def _compute_max_norm(self, values: Array) -> float:
        return self._system.process_group.allreduce_max(compute_max_abs(values))

    def _split_blocks(self, x: Array) -> BlockVector:
        """Split `x` into the blocks and one copy of the linking variables."""
        u, y = self._system.split_vector(x)
        return u, y[0]


def _compute_squared_column_norms(matrix: ScenarioMatrix) -> Array:
    return replace(matrix, values=matrix.values**2).T @ np.ones(matrix.shape[0])


def _evaluate_fischer_burmeister(
    a: Array, b: Array, smoothing: float
) -> tuple[Array, Array, Array]:
    """Return phi(a, b) and its two partial derivatives. Where `a` is infinite, phi is `b`."""
    is_unbounded = np.isposinf(a)
    a = np.where(is_unbounded, 0.0, a)
    root = np.sqrt(a * a + b * b + 2 * smoothing) + MIN_ROOT
    # Where a + b is positive, a + b - root suffers from cancellation, and the quotient does not.
    unpenalized = np.where(a + b > 0, 2 * (a * b - smoothing) / (a + b + root), a + b - root)
    penalty = (1 - LAMBDA) * ((a > 0) & (b > 0)) * (a < MAX_PENALTY_DISTANCE)
    return (
        np.where(is_unbounded, b, LAMBDA * unpenalized + penalty * a * b),
        np.where(is_unbounded, 0.0, LAMBDA * (1 - a / root) + penalty * b),
        np.where(is_unbounded, 1.0, LAMBDA * (1 - b / root) + penalty * a),
    )
