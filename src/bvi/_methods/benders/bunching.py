"""Benders decomposition of a linear program whose scenarios differ only in d and B.

The dual simplex method solves the subproblem, on bases that all scenarios share (cpp/simplex). A
column is then one basis for each scenario, and the master uses only its cut. The outer iteration is
a proximal bundle method.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.first_stage import CutModel, FirstStageSolution, FirstStageSystem
from bvi._methods.benders.master import ProximalTerm, compute_max_column_count
from bvi._methods.benders.options import BendersOptions, uses_default_subproblem
from bvi._methods.benders.proximal_metric import ProximalMetric
from bvi._methods.benders.sampling import build_sample_problem
from bvi._methods.decomposition.column_pool import ColumnPool
from bvi._methods.interior_point.attempts import run_interior_point
from bvi._methods.solve_state import NEAR_TOL_FACTOR, SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._native import core
from bvi._problems.fingerprint import compute_digest
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, compute_max_abs

# With at most this many rows in a scenario, many scenarios share few bases, and `method="auto"`
# selects bunching.
MAX_AUTO_ROW_COUNT = 300
# The corresponding limit on the first-stage variables.
MAX_AUTO_Z_SIZE = 150
# `method="benders"` uses bunching up to this many rows, where a basis inverse still fits in cache.
MAX_ROW_COUNT = 1000
# The corresponding limit on the first-stage variables.
MAX_Z_SIZE = 500

# The iteration limit, after which the general method or Newton's method takes over.
MAX_ITERATIONS = 600
# A cut stores little, so it is kept for this multiple of `idle_rounds`.
INACTIVITY_FACTOR = 5
# The number of scenarios from which the proximal metric is estimated.
METRIC_SAMPLE_SIZE = 128
# The metric is smoothed for a relative gap of at least this.
MIN_METRIC_GAP = 1e-6
# The largest sample on which Newton's method computes the first z.
START_SAMPLE_SIZE = 1024
# The relative gap that is assumed at a warm start.
WARM_START_GAP = 1e-4
# The initial proximal weight at a warm start, whose z is accurate, so the first steps are short.
WARM_START_WEIGHT = 1e3

# The scaled upper limit on a multiplier, which replaces P, is this plus the next constant for each
# scenario.
BASE_MULTIPLIER_LIMIT = 1e3
# The multiplier of a single scenario may have to balance the entire first-stage cost.
MULTIPLIER_LIMIT_PER_SCENARIO = 50
# The scaled finite value that replaces an infinite bound of x.
ARTIFICIAL_BOUND = 1e6

# Below this relative gap, differences of cut values are close to the round-off of the cost, so
# linearization errors are computed from the bases instead.
ACCURATE_ERROR_GAP = 1e-9
# The scale of the cost is at least this fraction of the objective scale, in case it is near zero.
MIN_COST_SCALE_RATIO = 1e-3
# The round-off in a decrease of the cost, relative to the scale of the cost.
COST_ROUNDOFF_TOL = 1e-13
# The gap that sets tolerances is at least that round-off over this.
MIN_GAP_DIVISOR = 10
# The full point is checked once the gap, relative to the cost, is below `tol` over this.
CHECK_GAP_DIVISOR = 1e6
# The lower limit on that threshold, which round-off must be able to reach.
MIN_CHECK_GAP = 1e-12

# A step is serious, and moves the center, if it achieves this fraction of the predicted decrease.
SERIOUS_STEP_FRACTION = 0.1
# If it achieves this fraction, the proximal weight is also divided by the next constant.
ACCURATE_STEP_FRACTION = 0.5
# The divisor of the proximal weight after such a step.
WEIGHT_DIVISOR = 3
# A null step increases the weight only if its linearization error, relative to the cost, exceeds
# this.
MIN_LINEARIZATION_ERROR = 1e-9
# One null step multiplies the weight by at most this.
MAX_WEIGHT_GROWTH = 10


class BendersCut(NamedTuple):
    """The expected second-stage cost at `z`, a subgradient, and each scenario's optimal basis."""

    z: Array
    cost: float
    gradient: Array
    basis_indices: Array

    def evaluate_at(self, z: Array) -> float:
        return float(self.cost + self.gradient @ (z - self.z))


class SimplexFailure(Exception):
    """The dual simplex method exceeded its memory limit for bases, or cycled."""


def has_shared_matrices(
    form: StandardForm, max_row_count: int = MAX_AUTO_ROW_COUNT, max_z_size: int = MAX_AUTO_Z_SIZE
) -> bool:
    """Return whether `form` is a linear program whose scenarios differ only in d and B.

    It must have at most `max_row_count` rows in a scenario, and `max_z_size` entries in z.
    """
    is_within_limits = 0 < form.row_count <= max_row_count and 0 < form.G.size <= max_z_size
    if not (is_within_limits and form.is_linear):
        return False
    arrays = (form.A.values, form.F.c, *form.x_bounds)
    differs_locally = any(len(array) == 0 or _find_varying_columns(array).any() for array in arrays)
    if form.process_group.allreduce_max(differs_locally):
        return False
    digest = compute_digest(form.A.select_scenarios(slice(1)), *(array[:1] for array in arrays))
    return len(set(form.process_group.allgather(digest))) == 1


def supports_bunching(form: StandardForm, options: BendersOptions) -> bool:
    return uses_default_subproblem(form, options) and has_shared_matrices(
        form, MAX_ROW_COUNT, MAX_Z_SIZE
    )


def solve_by_bunching(
    form: StandardForm, state: SolveState, start: Point | None, options: BendersOptions
) -> bool:
    """Run the bundle method, and return whether it solved the problem.

    It fails if it stalls, the bases exceed their memory, or a multiplier must exceed its limit.
    """
    sample_form = build_sample_problem(form, START_SAMPLE_SIZE) if start is None else None
    if sample_form is not None:
        inner_state = state.create_inner_state(sample_form, NEAR_TOL_FACTOR * state.tol)
        run_interior_point(sample_form, inner_state, None, 1.0, "newton")
        start = inner_state.best_point
    with suppress(SimplexFailure):
        bundle = _BundleMethod(form, state, options)
        if start is None:
            z = form.z_bounds.clip(np.zeros(form.G.size))[0]
            bundle.run_iterations(z, relative_gap=1.0, proximal_weight=1.0)
        else:
            bundle.run_iterations(start.z, WARM_START_GAP, WARM_START_WEIGHT)
    state.evaluate_pending_candidate()
    return state.is_solved


class _BundleMethod:
    """A proximal bundle method in z, with Kiwiel's control of the proximal weight."""

    def __init__(self, form: StandardForm, state: SolveState, options: BendersOptions) -> None:
        self._form = form
        self._state = state
        scale = form.split_by_part(form.scaling.variable_scale)
        self._z_scale = scale.z
        self._objective_scale = form.scaling.objective_scale
        is_varying_row = _find_varying_columns(form.d)
        is_varying_row[form.B.rows[_find_varying_columns(form.B.values)]] = True
        total_scenario_count = float(form.process_group.allreduce_sum(form.scenario_count))
        resources = state.create_local_state().resources
        self._simplex = core.BunchingSolver(
            form.A.select_scenarios(slice(1)).to_dense()[0],
            form.F.c[0],
            form.x_bounds.lower[0],
            form.x_bounds.upper[0],
            form.equality,
            is_varying_row,
            np.broadcast_to(form.d, (form.scenario_count, form.row_count)),
            form.probabilities,
            scale.x,
            scale.mu,
            self._objective_scale,
            BASE_MULTIPLIER_LIMIT + MULTIPLIER_LIMIT_PER_SCENARIO * total_scenario_count,
            ARTIFICIAL_BOUND,
            resources.thread_count,
            resources.check_interrupt,
        )
        self._cut_pool: ColumnPool[BendersCut] = ColumnPool(
            INACTIVITY_FACTOR * options.idle_rounds, compute_max_column_count(form)
        )
        self._metric = ProximalMetric(
            form, state, form.scaling, METRIC_SAMPLE_SIZE, is_damped=False
        )

    def run_iterations(self, z: Array, relative_gap: float, proximal_weight: float) -> None:
        """Iterate from the center `z` until the problem is solved or the iterations stall."""
        state, objective_scale = self._state, self._objective_scale
        center = cut = self._compute_cut(z)
        detector = StallDetector()
        for _ in range(MAX_ITERATIONS):
            self._cut_pool.add_column(cut)
            if center is cut:
                S = self._compute_metric(center, relative_gap)
            proximal_term = ProximalTerm(center.z, replace(S, values=proximal_weight * S.values), S)
            z, alpha, _ = self._solve_master(center, proximal_term, relative_gap)
            cuts, cut = self._cut_pool.columns, self._compute_cut(z)

            model_cost = float(alpha @ [other.evaluate_at(z) for other in cuts])
            predicted_decrease = self._compute_decrease(center, z, model_cost)
            actual_decrease = self._compute_decrease(center, z, cut.cost)
            gap = min(model_cost - cut.cost, 0.0)
            cost_scale = max(abs(cut.cost), MIN_COST_SCALE_RATIO * objective_scale)
            roundoff = COST_ROUNDOFF_TOL * cost_scale
            relative_gap = (
                max(-gap, abs(predicted_decrease), roundoff / MIN_GAP_DIVISOR) / objective_scale
            )
            residual = self._check_candidate(cut, alpha, gap, cost_scale)
            state.record_iteration("benders", residual, gap=gap, column_count=len(cuts), z=z)
            detector.record_metrics(residual, relative_gap)
            if state.is_solved or detector.is_stalled():
                return
            if detector.should_search_for_certificate():
                state.search_for_certificate()

            self._cut_pool.update_and_prune(alpha)
            is_serious = actual_decrease >= SERIOUS_STEP_FRACTION * predicted_decrease - roundoff
            if is_serious or not self._is_first_stage_feasible(center.z):
                center = cut
                if actual_decrease >= ACCURATE_STEP_FRACTION * predicted_decrease - roundoff:
                    proximal_weight /= WEIGHT_DIVISOR
                continue
            # After a null step, the weight grows only if the new cut is inaccurate at the center.
            linearization_error = center.cost - cut.evaluate_at(center.z)
            if linearization_error > max(predicted_decrease, MIN_LINEARIZATION_ERROR * cost_scale):
                decrease_ratio = actual_decrease / max(predicted_decrease, roundoff)
                proximal_weight *= min(np.sqrt(abs(1 - decrease_ratio)), MAX_WEIGHT_GROWTH)

    def _compute_cut(self, z: Array) -> BendersCut:
        """Solve every scenario at `z`. Raises `SimplexFailure` on all processes if one fails."""
        form = self._form
        cost, expected_mu, basis_indices = self._simplex.solve_scenarios(form.B @ z)
        if form.process_group.allreduce_max(math.isnan(cost)):
            raise SimplexFailure
        if len(form.B.values) > 1:
            scenarios = np.arange(form.scenario_count)
            mu = self._simplex.compute_multipliers(scenarios, [basis_indices], np.ones(1))
            gradient = form.probabilities @ (form.B.T @ mu)
        else:
            gradient = (form.B.T @ expected_mu)[0]
        cost_and_gradient = form.process_group.allreduce_sum(np.r_[cost, gradient])
        return BendersCut(z, float(cost_and_gradient[0]), cost_and_gradient[1:], basis_indices)

    def _compute_metric(self, center: BendersCut, relative_gap: float) -> ScenarioMatrix:
        """Return the proximal metric S, from the sampled scenarios' solutions at `center`."""
        form, scenarios = self._form, self._metric.sample_indices
        basis_indices = center.basis_indices[scenarios]
        if isinstance(scenarios, slice):
            scenarios = np.arange(form.scenario_count)[scenarios]
        x = self._simplex.compute_primal(form.B @ center.z, scenarios, basis_indices)
        mu = self._simplex.compute_multipliers(scenarios, [basis_indices], np.ones(1))
        gap = max(relative_gap, MIN_METRIC_GAP)
        return self._metric.compute_at(Point(x, center.z, mu), gap, np.sqrt(gap))

    def _solve_master(
        self, center: BendersCut, proximal_term: ProximalTerm, relative_gap: float
    ) -> FirstStageSolution:
        form, cuts = self._form, self._cut_pool.columns
        if relative_gap > ACCURATE_ERROR_GAP:
            errors = np.maximum([center.cost - cut.evaluate_at(center.z) for cut in cuts], 0)
        else:
            local_errors = self._simplex.compute_cut_gaps(
                form.B @ center.z, center.basis_indices, [cut.basis_indices for cut in cuts]
            )
            errors = form.process_group.allreduce_sum(local_errors)
        gradients = np.array([cut.gradient - center.gradient for cut in cuts])
        cut_model = CutModel(center.z, center.gradient, gradients, errors)
        return FirstStageSystem(form, cut_model, proximal_term).solve_reduced_master(
            np.zeros((len(cuts), len(cuts))),
            self._state,
            self._z_scale,
            self._objective_scale,
            relative_gap,
        )

    def _compute_decrease(self, center: BendersCut, z: Array, second_stage_cost: float) -> float:
        """Return the decrease of the total cost from `center` to `z`."""
        # The last entries of z are multipliers of first-stage constraints, and have no cost.
        decision_count = self._form.G.size - self._form.z_constraint_count
        first_stage_decrease = self._form.G.c[0, :decision_count] @ (center.z - z)[:decision_count]
        return float(center.cost - second_stage_cost + first_stage_decrease)

    def _is_first_stage_feasible(self, z: Array) -> bool:
        form = self._form
        residuals = form.z_bounds.compute_natural_residual(0 * z, form.G(z[None]))
        violations = residuals[:, form.G.size - form.z_constraint_count :]
        return compute_max_abs(violations) <= self._state.tol

    def _check_candidate(
        self, cut: BendersCut, alpha: Array, gap: float, cost_scale: float
    ) -> float:
        """Return the residual of an iteration.

        The full point is built and checked only if the first stage and the gap could pass the test.
        """
        form, state, cuts = self._form, self._state, list(self._cut_pool.columns)
        z_rows = form.G(cut.z[None]) + alpha @ np.array([other.gradient for other in cuts])
        residual = max(compute_max_abs(form.z_bounds.compute_natural_residual(cut.z, z_rows)), -gap)
        gap_tol = max(MIN_CHECK_GAP, state.tol / CHECK_GAP_DIVISOR) * cost_scale
        if residual <= state.tol and -gap <= gap_tol:
            return state.update_best_point(self._build_point(cut, cuts, alpha)).residual
        state.defer_candidate(residual, partial(self._build_point, cut, cuts, alpha))
        return residual

    def _build_point(self, cut: BendersCut, cuts: list[BendersCut], alpha: Array) -> Point:
        """Return the x and z of `cut`, with the multipliers of `cuts` weighted by `alpha`."""
        scenarios, active_indices = np.arange(self._form.scenario_count), np.flatnonzero(alpha)
        x = self._simplex.compute_primal(self._form.B @ cut.z, scenarios, cut.basis_indices)
        active_bases = [cuts[index].basis_indices for index in active_indices]
        mu = self._simplex.compute_multipliers(scenarios, active_bases, alpha[active_indices])
        return Point(x, cut.z, mu)


def _find_varying_columns(values: Array) -> Array:
    """Return the mask of the columns of `values` that differ between scenarios."""
    return (values != values[:1]).any(axis=0)
