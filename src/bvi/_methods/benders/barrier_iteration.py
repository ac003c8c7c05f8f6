"""Benders decomposition on the central path, with a Newton master on the columns' derivatives.

The barrier parameter t falls as fast as the error of the master's step allows. That error is the
mean second-order term of the scenarios' complementarity products, relative to t.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._ipm.solver import InteriorPointSolver
from bvi._methods.benders.barrier_links import Links
from bvi._methods.benders.barrier_subproblem import BarrierSubproblem
from bvi._methods.benders.iterates import BendersIterate
from bvi._methods.interior_point.construction import estimate_squared_distance
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._native import core
from bvi._problems.point import Point, Subgradients
from bvi._problems.standard_form import StandardForm
from bvi._reductions.avar import get_risk_term
from bvi._reductions.market_scaling import scale_market_rows
from bvi._utils.arrays import Array

# The first t, summed over a scenario's bounds, is this multiple of the first-stage cost. A larger
# one would only push z far out. It is within the next factor of Newton's first t.
INITIAL_COST_RATIO = 3.0
# t also rises by at most this factor above its first value.
INITIAL_BARRIER_RANGE = 1e3
# The lowest scaled t of a warm start, whose active set may still be wrong.
MIN_INITIAL_BARRIER = 1e-8
# The lowest scaled t. A variable and its dual that both vanish are then below any tolerance.
MIN_BARRIER = 1e-24
# At that t, the method ends after this many iterations without progress.
MAX_FINAL_STALL_ITERATIONS = 5
# The lowest scaled t of a game's master. Below it, the densities' round-off stalls its steps.
MIN_RISK_BARRIER = 1e-15
# The limit on the centering steps from a cold start.
MAX_INITIAL_STEP_COUNT = 20
# The limit in later iterations. With more, z oscillates, because a scenario that lags shows the
# master the bound that blocks it.
MAX_STEP_COUNT = 2

# The first trial multiplies t by the error, but by at least this.
MIN_BARRIER_RATIO = 0.2
# If its error exceeds this, a second trial takes the geometric mean of t and of t times the error.
MAX_ACCEPTED_ERROR = 1.5
# If it is below this, a second trial lowers t until the error should reach it, by at most the next.
SMALL_ERROR = 0.01
MIN_EXTRA_BARRIER_RATIO = 0.05
# Above this error, t rises by the next factor, up to that multiple of its lowest value.
LARGE_ERROR = 5.0
BARRIER_GROWTH = 2.0
# If the error still exceeds this, the master gets a proximal term, without which z can cycle.
MAX_STEP_ERROR = 2.0
# Its weight, plus this,
MIN_PROXIMAL_WEIGHT = 0.1
# is multiplied by the root of the excess error, within these limits,
PROXIMAL_GROWTH_RANGE = (2.0, 100.0)
# at most this often.
MAX_PROXIMAL_TRIAL_COUNT = 4

# The barrier on z has the weight of this fraction of a scenario's bounds, which push z outward.
Z_BARRIER_FRACTION = 0.02
# The master's proximal term that keeps redundant constraints solvable is this multiple of t,
DAMPING_RATIO = 1e-5
# and at least this scaled weight, which round-off does not absorb.
MIN_DAMPING = 1e-13
# A player's costs may rise with its density, which folds the densities' equation. This multiple of
# the largest such eigenvalue is subtracted, as a proximal term on log xi.
FEEDBACK_SHIFT_FACTOR = 1.2
# The metric moves geometrically toward each new derivative with this weight, because that jumps
# between the iterations at a nonsmooth point.
METRIC_UPDATE_WEIGHT = 0.3
# In no direction does one update multiply it by less than this.
MIN_METRIC_RATIO = 0.5
# The relative shift that keeps the metric positive definite despite round-off.
METRIC_SHIFT = 1e-12


class MasterStep(NamedTuple):
    """A master's solution for the barrier parameter `t`, and the relative error of that step."""

    dz: Array
    densities: Array
    t: float
    error: float


def iterate_on_central_path(
    form: StandardForm, state: SolveState, start: Point | None
) -> Generator[BendersIterate]:
    """Yield an iterate after each master, once `state` has checked and recorded it."""
    links, F = Links(form), form.F
    if links.players:
        F = scale_market_rows(get_risk_term(form), form).cost_model.gradient
    point, scaling, t = _find_start(replace(form, F=F), links, state, start)
    resources = state.create_local_state().resources
    subproblem = BarrierSubproblem(form, F, links, resources, scaling, point, t)
    master = BarrierMaster(form, links, subproblem, scaling, point.z)
    step_count = subproblem.center_scenarios(MAX_INITIAL_STEP_COUNT) if start is None else 0
    detector = StallDetector(MAX_FINAL_STALL_ITERATIONS)
    while not detector.is_stalled():
        step = master.choose_step()
        point = subproblem.accept_step(master.z, step.densities, step.t)
        if links.players:
            term = get_risk_term(form)
            densities = np.ones((form.scenario_count, term.cost_model.player_count))
            densities[:, links.players] = step.densities
            point = replace(point, subgradients=Subgradients(term.convert_to_indicators(densities)))
        residual = state.update_best_point(point).residual
        if step.t <= MIN_BARRIER * scaling.objective_scale:
            detector.record_metrics(residual)
        state.record_iteration("benders", residual, inner_iteration_count=step_count, z=point.z)
        yield BendersIterate(point, residual, master.pair_count * step.t / scaling.objective_scale)
        step_count = subproblem.center_scenarios(MAX_STEP_COUNT)


def _find_start(
    form: StandardForm, links: Links, state: SolveState, start: Point | None
) -> tuple[Point, Scaling, float]:
    """Return an interior point of the risk-neutral `form`, its scaling and the first t."""

    def choose_barrier_parameter(scaling: Scaling) -> float:
        distance = 1.0 if start is None else estimate_squared_distance(form, start, scaling)
        return max(MIN_INITIAL_BARRIER, distance)

    iterate = None if start is None else form.to_blocks(start)
    solver = InteriorPointSolver(
        form.build_system(), state.resources, iterate, choose_barrier_parameter
    )
    point, scaling = form.from_blocks(*solver.get_point()), solver.scaling
    t = solver.measure_barrier_parameter() * scaling.objective_scale
    if start is None and links.elastic_count:
        products: Array = np.abs(point.z * form.G.c[0])
        cost = products[links.z_indices[: links.elastic_count]].sum()
        cost_t = INITIAL_COST_RATIO * cost / (form.F.size + form.row_count)
        t = float(np.clip(cost_t, t / INITIAL_BARRIER_RANGE, t))
    return point, scaling, t


class BarrierMaster:
    """Updates z, the densities, t and the metric of `subproblem`."""

    def __init__(
        self,
        form: StandardForm,
        links: Links,
        subproblem: BarrierSubproblem,
        scaling: Scaling,
        z: Array,
    ) -> None:
        self._form, self._links, self._subproblem, self.z = form, links, subproblem, z
        self._z_scale = form.split_by_part(scaling.variable_scale).z
        self._objective_scale = scaling.objective_scale
        self._max_t = INITIAL_BARRIER_RANGE * subproblem.t
        self._probabilities = form.probabilities if links.players else np.ones(1)
        self._is_first_iteration = True
        measures = [
            (
                avar.level,
                avar.weight,
                avar.tau or 0,
                getattr(core.Smoothing, avar.smoothing.upper()),
            )
            for avar in (form.risk.risk_averse_measures.values() if form.risk else ())
        ]
        self._native = core.BarrierMaster(
            links.z_indices,
            links.owners,
            measures,
            self._probabilities,
            subproblem.has_feedback,
            form.z_bounds.lower,
            form.z_bounds.upper,
            self._z_scale,
            form.process_group.reduce_callback if links.players else None,
        )

    def choose_step(self) -> MasterStep:
        """Solve the master on new columns for a few values of t, and move z by the last step."""
        self._load_columns()
        step, t = self._solve(self._subproblem.t), self._subproblem.t
        min_t = MIN_BARRIER * self._objective_scale
        is_step_limited = self._form.process_group.allreduce_max(self._subproblem.is_step_limited)
        if step.error > LARGE_ERROR and t < self._max_t:
            step = self._solve(min(BARRIER_GROWTH * t, self._max_t))
        elif step.error < 1 and t > min_t and not is_step_limited:
            step = self._solve(t * max(step.error, MIN_BARRIER_RATIO), is_warm_start=True)
            if step.error > MAX_ACCEPTED_ERROR:
                step = self._solve(np.sqrt(step.t * min(step.error * step.t, t)))
            elif step.error < SMALL_ERROR:
                ratio = max(step.error / SMALL_ERROR, MIN_EXTRA_BARRIER_RATIO)
                step = self._solve(ratio * step.t, is_warm_start=True)
            self._max_t = min(self._max_t, BARRIER_GROWTH * step.t)
        weight = 0.0
        for _ in range(MAX_PROXIMAL_TRIAL_COUNT):
            if step.error > MAX_STEP_ERROR:
                growth = np.clip(np.sqrt(step.error / MAX_STEP_ERROR), *PROXIMAL_GROWTH_RANGE)
                step = self._solve(step.t, weight := growth * (weight + MIN_PROXIMAL_WEIGHT))
        self.z = self._form.z_bounds.clip(self.z + step.dz)[0]
        return step

    def _solve(self, t: float, weight: float = 0.0, is_warm_start: bool = False) -> MasterStep:
        """Solve the master for `t`, with a proximal term of this `weight`."""
        master_t = max(t, MIN_RISK_BARRIER * self._objective_scale) if self._links.players else t
        dz, densities = self._native.solve_step(
            self.z,
            self._g,
            self._G + weight * self._proximal_matrix,
            self._z_barrier_weight * master_t,
            t / self._subproblem.t,
            self.pair_count * master_t,
            is_warm_start,
        )
        error = self._subproblem.predict_step(dz, densities, t)
        if (G := self._form.G).nonlinear is not None:
            model_error = G(self._form.z_bounds.clip(self.z + dz))[0] - self._g - self._G @ dz
            error += np.abs(model_error) @ np.abs(dz)
        return MasterStep(dz, densities, t, np.nan_to_num(error / self.pair_count / t, nan=np.inf))

    def _load_columns(self) -> None:
        """Compute the columns, linearize G, and update the metric."""
        form, links, subproblem, z = self._form, self._links, self._subproblem, self.z
        columns, link_offsets, pair_count = subproblem.compute_columns()
        self.pair_count = max(pair_count, 1.0)
        self._z_barrier_weight = max(Z_BARRIER_FRACTION * pair_count, 1.0)
        derivatives = columns[:, :, core.FIRST_DERIVATIVE_INDEX :]
        if subproblem.has_feedback:
            feedback = derivatives[:, links.count :, links.count :]
            eigenvalues: Array = np.linalg.eigvalsh(feedback + feedback.mT)[:, -1:, None] / 2
            feedback -= FEEDBACK_SHIFT_FACTOR * eigenvalues.clip(0) * np.eye(len(links.players))
        self._native.load_columns(columns, link_offsets)

        damping = max(DAMPING_RATIO * subproblem.t, MIN_DAMPING * self._objective_scale)
        self._g: Array = form.G(z[None])[0]
        self._G: Array = form.G.evaluate_jacobian(z[None]).to_dense()[0]
        self._G = self._G + np.diag(damping / self._z_scale**2)
        slack: Array = np.minimum(z - form.z_bounds.lower[0], form.z_bounds.upper[0] - z)
        slack = np.maximum(slack, np.finfo(float).eps * self._z_scale)
        hessian = self._G + np.diag(self._z_barrier_weight * subproblem.t / slack**2)

        elastic, indices = slice(links.elastic_count), links.z_indices[: links.elastic_count]
        D: Array = np.einsum("w,wij->ij", self._probabilities, derivatives[:, elastic, elastic])
        D = form.process_group.allreduce_sum(D) if links.players else D
        metric = self._blend_metric(
            subproblem.metric[elastic, elastic], D + hessian[indices][:, indices]
        )
        subproblem.metric[elastic, elastic] = metric
        self._proximal_matrix: Array = np.diag(np.abs(hessian.diagonal()))
        np.add.at(self._proximal_matrix, np.ix_(indices, indices), metric)

    def _blend_metric(self, metric: Array, derivative: Array) -> Array:
        """Return a weighted geometric mean of `metric` and the symmetric part of `derivative`."""
        L: Array = np.linalg.cholesky(metric + np.diag(METRIC_SHIFT * metric.diagonal()))
        relative: Array = np.linalg.solve(L, np.linalg.solve(L, derivative).T)
        if not np.isfinite(relative).all():
            raise NonFiniteOperatorError
        ratios, vectors = np.linalg.eigh((relative + relative.T) / 2)
        ratios = np.maximum(np.abs(ratios), METRIC_SHIFT)
        if not self._is_first_iteration:
            ratios = np.maximum(ratios**METRIC_UPDATE_WEIGHT, MIN_METRIC_RATIO)
        self._is_first_iteration = False
        factor: Array = L @ vectors * np.sqrt(ratios)
        return factor @ factor.T
