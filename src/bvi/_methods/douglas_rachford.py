"""Douglas-Rachford splitting, for set-valued terms that are known by their resolvent J.

Each iteration computes v = J(s), solves the problem of `ResolventReduction` for x, and updates

    s <- s + x - v

with Anderson acceleration. Each of s, v and the step size has one entry for F and one for G.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from bvi._ipm.block_arrow_solver import compute_scaling
from bvi._ipm.linearization import estimate_affine_model
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._methods.anderson import AndersonAccelerator
from bvi._methods.solve_state import Driver, SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.resolvent import ResolventReduction
from bvi._status import SolveTerminated, Status
from bvi._utils.arrays import Array, compute_max_abs

# The splitting ends after this many iterations without progress.
MAX_STALL_ITERATIONS = 40
# The proximal problem is solved to this fraction of the last residual, and at least to `tol`.
INNER_TOL_RATIO = 1e-6
# Its tolerance is never below `tol` over this, since further digits cannot affect the result.
MIN_INNER_TOL_DIVISOR = 100
# An inner problem of Benders is solved to `tol` over this, so that its gap has the right sign.
FIRST_STAGE_TOL_DIVISOR = 1000
# Its splitting ends after this many iterations without progress. The next one continues it.
MAX_FIRST_STAGE_STALL_ITERATIONS = 10


def solve_by_douglas_rachford(
    driver: Driver, form: StandardForm, state: SolveState, start: Point | None
) -> None:
    """Run the splitting iteration, and solve each proximal problem with `driver`."""
    point = start or form.create_origin()
    iterate = _SplittingIterate(form, point)
    detector = StallDetector(MAX_STALL_ITERATIONS)
    residual = 1.0
    while True:
        reduction = iterate.create_reduction(form)
        if form.process_group.allreduce_max(max(map(compute_max_abs, reduction.v))) == np.inf:
            return
        proximal_form = reduction.apply()
        inner_tol = max(
            state.tol / MIN_INNER_TOL_DIVISOR, min(INNER_TOL_RATIO * residual, state.tol)
        )
        inner_state = state.create_inner_state(proximal_form, inner_tol)
        # A proximal problem that reaches the user's limit is continued in the next iteration.
        inner_state.max_iter = state.root.max_iter
        try:
            driver(proximal_form, inner_state, point)
        except SolveTerminated as termination:
            if termination.status != Status.iteration_limit:
                raise
        point = inner_state.best_point or point

        residual = state.update_best_point(reduction.invert(point)).residual
        state.record_iteration(
            "splitting", residual, inner_iteration_count=inner_state.iteration_count
        )
        if state.is_solved:
            return
        detector.record_metrics(residual)
        if detector.should_search_for_certificate():
            state.search_for_certificate()
        if detector.is_stalled():
            return
        iterate.update(reduction, point)


class _HasZ(Protocol):
    @property
    def z(self) -> Array: ...


class FirstStageSplitting:
    """Solves a sequence of problems that contain the resolvent term of G, each from the last.

    It serves the masters and subproblems of Benders decomposition, and does nothing without a term.
    """

    def __init__(self, form: StandardForm, state: SolveState) -> None:
        self._form, self._state = form, state
        self._origin = form.create_origin() if form.has_resolvent else None
        self._iterate = None if self._origin is None else _SplittingIterate(form, self._origin)

    def solve[Solution: _HasZ](
        self, G: SemilinearMap, solve_single_valued: Callable[[SemilinearMap], Solution]
    ) -> Solution:
        """Return the solution for `G` plus the term, given a solver for single-valued operators."""
        if self._origin is None or self._iterate is None:
            return solve_single_valued(G)
        self._iterate.restart_acceleration()
        tol = self._state.residual_target / FIRST_STAGE_TOL_DIVISOR
        detector = StallDetector(MAX_FIRST_STAGE_STALL_ITERATIONS)
        while True:
            reduction = self._iterate.create_reduction(replace(self._form, G=G))
            solution = solve_single_valued(reduction.apply().G)
            error = self._iterate.update(reduction, replace(self._origin, z=solution.z))
            detector.record_metrics(error)
            if error <= tol or detector.is_stalled():
                return solution


class _SplittingIterate:
    """The iterate s, with its step sizes and its acceleration."""

    def __init__(self, form: StandardForm, point: Point) -> None:
        self._form = form
        self._step_sizes = _compute_step_sizes(form, point)
        total_scenario_count = form.process_group.allreduce_sum(form.scenario_count)
        self._norm_weights = (np.array(self._step_sizes) * [total_scenario_count, 1]) ** -0.5
        self._s = _select_variables(form, point)
        self.restart_acceleration()

    def restart_acceleration(self) -> None:
        self._accelerator = AndersonAccelerator(self._form.process_group)

    def create_reduction(self, form: StandardForm) -> ResolventReduction:
        return ResolventReduction(form, self._s, self._step_sizes)

    def update(self, reduction: ResolventReduction, point: Point) -> float:
        """Update s for the solution `point` of `reduction`, and return the local residual."""
        variables = _select_variables(self._form, point)
        moves = [x - v for x, v in zip(variables, reduction.v, strict=True)]
        image = [s + move for s, move in zip(self._s, moves, strict=True)]
        self._s = _accelerate_update(self._accelerator, self._s, image, self._norm_weights)
        return max(
            compute_max_abs(move) / min(step_size, 1.0)
            for move, step_size in zip(moves, self._step_sizes, strict=True)
        )


def _select_variables(form: StandardForm, point: Point) -> list[Array]:
    """Return the entries of x and of z on which the resolvents act."""
    x_term, z_term = form.resolvents
    return [x_term.select_variables(point.x), z_term.select_variables(point.z)]


def _compute_step_sizes(form: StandardForm, point: Point) -> list[float]:
    """Return for each resolvent the inverse geometric mean of the Jacobian's diagonal scale."""
    model = estimate_affine_model(form.build_system(), *form.to_blocks(point))
    diagonal_scale = form.split_by_part(compute_scaling(model).diagonal_scale)
    return [
        float(np.exp(-np.log(scale).mean())) if term.size else 1.0
        for term, scale in zip(
            form.resolvents, _select_variables(form, diagonal_scale), strict=True
        )
    ]


def _accelerate_update(
    accelerator: AndersonAccelerator, s: list[Array], image: list[Array], norm_weights: Array
) -> list[Array]:
    """Return the next s, extrapolated in the norm that weights its two parts by `norm_weights`."""
    flat_s, flat_image = (
        np.concatenate(
            [weight * part.ravel() for weight, part in zip(norm_weights, parts, strict=True)]
        )
        for parts in (s, image)
    )
    next_parts = np.split(accelerator.compute_next_point(flat_s, flat_image), [s[0].size])
    return [
        next_part.reshape(part.shape) / weight
        for next_part, part, weight in zip(next_parts, s, norm_weights, strict=True)
    ]
