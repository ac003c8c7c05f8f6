"""Runs the projection methods of cpp/first_order, and tests their iterates for termination."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import build_native_system
from bvi._ipm.block_mcp import BlockMCP, BlockVector, Scaling
from bvi._ipm.linearization import NonlinearPart, compute_model_scaling, estimate_affine_model
from bvi._ipm.starting_point import find_starting_point
from bvi._methods.projection.metric import AdaptiveMetric
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._native import core
from bvi._problems.constraints.sets import SimpleSet
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._problems.termination import ConvergenceInfo
from bvi._problems.vi import ProjectionForm
from bvi._status import SolveTerminated, Status
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.resource_limits import require_memory

# The iteration limit if the user sets no `max_iter`.
DEFAULT_MAX_ITER = 1_000_000
# The iteration limit for one Benders subproblem, which may be solved inexactly.
MAX_SUBPROBLEM_ITERATIONS = 50_000
# The method ends after this many convergence checks without progress.
MAX_STALL_CHECKS = 30
# The terms of the conditions are vanishing if they fall below this fraction between two checks.
# Near a solution they are constant.
VANISHING_TERM_RATIO = 0.99
# The interval between convergence checks is the iteration count over this, so that the checks
# remain a small fraction of the work.
CHECK_INTERVAL_DIVISOR = 8
# The lower limit of that interval, in iterations.
MIN_CHECK_INTERVAL = 32
# Its upper limit, which keeps the log and the callback responsive.
MAX_CHECK_INTERVAL = 4096
# The native solver first aims at `tol` over this, since its residual omits the gap test.
INITIAL_TOL_DIVISOR = 2
# Its tolerance is divided by this whenever it is met but the convergence test fails.
TOL_TIGHTENING_DIVISOR = 4
# The workspace of the native solver: nine vectors of doubles.
BYTES_PER_VARIABLE = 72.0


def solve_by_projection(
    form: StandardForm,
    state: SolveState,
    start: Point | None,
    method: str,
    projection_form: ProjectionForm | None = None,
    step: float | None = None,
) -> None:
    """Run the projection method that `method` names, or its textbook form with a fixed `step`.

    With `projection_form`, the iterates are projected directly onto its simple sets, which then
    need no multipliers.
    """
    if projection_form is None:
        projection_form = ProjectionForm(form, [], lambda point: point)
    elif start is not None:
        x = start.x[:, : projection_form.form.F.size]
        start = replace(projection_form.form.create_origin(), x=x)
    reduced_form, simple_sets, _ = projection_form
    system = reduced_form.build_system()
    if start is None and reduced_form.is_affine:
        start = reduced_form.create_origin()
    elif start is None:
        # Multipliers of 1 could be many steps away if the costs are in small units.
        start = reduced_form.from_blocks(*find_starting_point(system))
        start.mu[:] = 0.0
    kernel = _ProjectionKernel(system, state, method, simple_sets)
    iterate = kernel.choose_finite_start(reduced_form.to_blocks(start))
    if step is None:
        _run_adaptive_steps(kernel, projection_form, state, iterate)
    else:
        _run_fixed_steps(kernel, projection_form, state, iterate, step)


def solve_blocks_by_projection(
    system: BlockMCP,
    state: SolveState,
    scaling: Scaling,
    method: str,
    start: Array,
    tolerance: float,
) -> tuple[Array, int]:
    """Solve a Benders subproblem, which has no linking variables. Return u and the iterations."""
    kernel = _ProjectionKernel(system, state, method, ())
    iterate = kernel.choose_finite_start((start, np.zeros(0)))
    solver = kernel.create_solver(AdaptiveMetric(system, scaling, iterate).step_sizes, iterate)
    _, iteration_count = solver.run_iterations(tolerance, MAX_SUBPROBLEM_ITERATIONS)
    u, _ = solver.get_point()
    return u, iteration_count


class _ProjectionKernel:
    """The compiled form of `system`, which creates a native solver for each metric."""

    def __init__(
        self, system: BlockMCP, state: SolveState, method: str, simple_sets: Sequence[SimpleSet]
    ) -> None:
        size = system.scenario_count * system.block_size
        require_memory(BYTES_PER_VARIABLE * size, f"{method} on {system.scenario_count} scenarios")
        self.system = system
        self.method = method
        self._simple_sets = list(simple_sets)
        self._nonlinear_part = None if system.is_affine else NonlinearPart(system)
        self._native_system = build_native_system(
            _remove_set_bounds(system, simple_sets), state.resources
        )

    def choose_finite_start(self, start: BlockVector) -> BlockVector:
        """Return `start`, or the default start if F is not finite there."""
        if self._nonlinear_part is None:
            return start
        max_value = max(map(compute_max_abs, self._nonlinear_part(*start)))
        is_finite = self.system.process_group.allreduce_max(max_value) < np.inf
        return start if is_finite else find_starting_point(self.system)

    def create_solver(self, step_sizes: Array, start: BlockVector) -> core.FirstOrderSolver:
        solver = self._native_system.create_first_order_solver(
            self.method == "extragradient", step_sizes, self._simple_sets, self._nonlinear_part
        )
        solver.start_at(*start)
        return solver


def _remove_set_bounds(system: BlockMCP, simple_sets: Sequence[SimpleSet]) -> BlockMCP:
    """Drop the bounds of a simplex. Clipping a point to them would change its projection."""
    if not simple_sets:
        return system
    bounds = system.block_bounds
    lower = bounds.lower.copy()
    for simple_set in simple_sets:
        lower[:, simple_set.variables] = -np.inf
    return replace(system, bound_segments=(bounds._replace(lower=lower),))


class _ProgressMonitor:
    """Schedules the convergence checks, and ends a method that stalls or reaches its limit."""

    def __init__(self, state: SolveState) -> None:
        self._state = state
        self._detector = StallDetector(MAX_STALL_CHECKS)
        self._max_norm = 0.0
        self._term_magnitude = 0.0

    def compute_check_interval(self) -> int:
        """Return the iterations until the next check. Raises `SolveTerminated` if none are left."""
        # The iterations of a child state count toward the limit of its root.
        root = self._state.root
        remaining_count = (root.max_iter or DEFAULT_MAX_ITER) - root.iteration_count
        if remaining_count <= 0:
            raise SolveTerminated(Status.iteration_limit)
        interval = max(self._state.iteration_count // CHECK_INTERVAL_DIVISOR, MIN_CHECK_INTERVAL)
        return min(interval, MAX_CHECK_INTERVAL, remaining_count)

    def detect_stall(self, iterate: BlockVector, convergence: ConvergenceInfo) -> bool:
        """Record the check of `iterate`, and return whether the method has stalled."""
        state = self._state
        norm = state.form.process_group.allreduce_max(max(map(compute_max_abs, iterate)))
        # Along an asymptote the errors fall forever, but only with the terms of the conditions.
        residual, relative_error = convergence.residual, convergence.relative_error
        term_magnitude = residual / relative_error if relative_error > 0 else 0.0
        is_on_asymptote = (
            norm > self._max_norm
            and 0 < term_magnitude < VANISHING_TERM_RATIO * self._term_magnitude
        )
        self._max_norm, self._term_magnitude = max(self._max_norm, norm), term_magnitude
        metrics = (np.inf, np.inf) if is_on_asymptote else (residual, relative_error)
        self._detector.record_metrics(*metrics)
        if self._detector.should_search_for_certificate():
            state.search_for_certificate()
        return self._detector.is_stalled()


def _restore_point(projection_form: ProjectionForm, iterate: BlockVector) -> Point:
    return projection_form.restore_point(projection_form.form.from_blocks(*iterate))


def _run_adaptive_steps(
    kernel: _ProjectionKernel,
    projection_form: ProjectionForm,
    state: SolveState,
    iterate: BlockVector,
) -> None:
    system, monitor = kernel.system, _ProgressMonitor(state)
    scaling = compute_model_scaling(system, estimate_affine_model(system, *iterate))
    metric = AdaptiveMetric(system, scaling, iterate, projection_form.simple_sets)
    solver = kernel.create_solver(metric.step_sizes, iterate)
    tolerance = state.tol / INITIAL_TOL_DIVISOR
    while True:
        native_residual, count = solver.run_iterations(tolerance, monitor.compute_check_interval())
        iterate = solver.get_point()
        point = _restore_point(projection_form, iterate)
        convergence = state.update_best_point(point)
        state.record_iteration(
            kernel.method, convergence.residual, iteration_count=max(count, 1), z=point.z
        )
        if state.is_solved or native_residual == np.inf:
            return
        if monitor.detect_stall(iterate, convergence):
            return
        if native_residual == 0:  # The conditions are below the round-off of the variables.
            tolerance = -np.inf
        elif native_residual <= tolerance:
            tolerance = min(tolerance / TOL_TIGHTENING_DIVISOR, state.residual_target)
        if metric.adapt_to_point(iterate, state.iteration_count):
            del solver  # Two workspaces would double the peak memory.
            solver = kernel.create_solver(metric.step_sizes, iterate)


def _run_fixed_steps(
    kernel: _ProjectionKernel,
    projection_form: ProjectionForm,
    state: SolveState,
    iterate: BlockVector,
    step: float,
) -> None:
    system, monitor = kernel.system, _ProgressMonitor(state)
    solver = kernel.create_solver(np.full(system.block_size + system.link_count, step), iterate)
    while True:
        for _ in range(monitor.compute_check_interval()):
            solver.take_fixed_step()
            iterate = solver.get_point()
            point = _restore_point(projection_form, iterate)
            convergence = state.update_best_point(point, prefer_latest=True)
            state.record_iteration(kernel.method, convergence.residual, step=step, z=point.z)
            if state.is_solved or convergence.residual == np.inf:
                return
        # A user who sets `max_iter` may want to see the iterates cycle.
        if state.root.max_iter is None and monitor.detect_stall(iterate, convergence):
            return
