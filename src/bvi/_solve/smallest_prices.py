"""Replaces the prices that a solution leaves unbounded by their smallest values.

If constraints hold with equality at every feasible point, as on a pipeline of zero capacity, their
prices can grow along a ray, and a method ends anywhere on it. The start of the ray is the value of
relaxing the constraint. cpp/presolve/price_rays.hpp excludes a ray for most problems, at the cost
of a few evaluations of the conditions. Otherwise all other unknowns are fixed, and the prices are
minimized: an isolated one by a ratio test, and coupled ones by a linear program.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._labels.solution_labels import SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.interior_point.first_attempt import AttemptContext, run_cold_start
from bvi._methods.risk.weight_limit import find_reduced_measures
from bvi._methods.solve_state import SolveState
from bvi._native import core
from bvi._problems.point import Point
from bvi._problems.quadratic_program import QuadraticProgram
from bvi._problems.standard_form import StandardForm
from bvi._status import SolveTerminated
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.stages import report_stage

# The changed point must still meet `tol`, so each approximation here is limited to this fraction
# of it: the slack that counts as zero, and the residual of the linear program.
TOL_FRACTION = 1e-2
# A linear program is abandoned after this many iterations. It usually takes about ten.
MAX_ITERATION_COUNT = 50
# Up to this many coupled prices, one more linear program verifies which of them are unbounded.
MAX_RAY_TEST_PRICE_COUNT = 200


class _PriceConstraints(NamedTuple):
    """The values p of some prices that preserve a solution: `matrix` @ p is within `limits`."""

    values: Array
    bounds: Bounds
    matrix: sp.csr_array
    limits: Bounds

    def select_prices(self, keep_mask: Array) -> _PriceConstraints:
        """Fix the prices outside `keep_mask` at their values, and drop the rows left empty."""
        offset = self.matrix @ np.where(keep_mask, 0.0, self.values)
        matrix = self.matrix[:, keep_mask]
        row_mask = np.diff(matrix.indptr) > 0
        return _PriceConstraints(
            self.values[keep_mask],
            Bounds(*(bound[keep_mask] for bound in self.bounds)),
            matrix[row_mask],
            Bounds(*((limit - offset)[row_mask] for limit in self.limits)),
        )


def minimize_unbounded_prices(state: SolveState, labels: SolutionLabels) -> None:
    """Replace the solution in `state` by one with the smallest prices, if that is a solution."""
    form, point = state.form, state.best_point
    is_price = _find_price_mask(form, labels)
    if point is None or not is_price.any() or form.has_resolvent:
        return
    rays = _find_price_rays(form, point, is_price, state)
    indices, values = rays.isolated_indices, rays.isolated_values
    if len(rays.indices):
        report_stage("smallest prices")
        coupled_values = _minimize_coupled_prices(rays, state.create_local_state())
        # A solve that starts from a solution returns exactly that solution.
        if not np.allclose(coupled_values, rays.values, rtol=TOL_FRACTION * state.tol, atol=0):
            indices, values = np.r_[indices, rays.indices], np.r_[values, coupled_values]
    if form.process_group.allreduce_max(len(indices)):
        u, y = form.to_blocks(point)
        is_linking, y = indices >= u.size, y.copy()
        u.flat[indices[~is_linking]] = values[~is_linking]
        y[indices[is_linking] - u.size] = values[is_linking]
        state.update_best_point(replace(form.from_blocks(u, y), subgradients=point.subgradients))


def _find_price_mask(form: StandardForm, labels: SolutionLabels) -> Array:
    """Return the mask of the multipliers and market prices among (x_w, mu_w, z)."""
    mask = form.constraint_mask
    x_mask, z_mask, _ = form.split_by_part(mask)
    if form.balance_masks is not None:
        x_mask |= form.balance_masks[0]
        z_mask |= form.balance_masks[1]
        # In a problem without scenarios, the part "mu" follows the variables in x.
        parts = {"x": x_mask, "z": z_mask, "mu": x_mask[form.user_sizes[0] :]}
        for label in labels.items:
            if label.kind == "price" and label.part in parts:
                parts[label.part][label.entry_slice] = True
    # The first stage is the same on all ranks, so no rank may change it alone.
    z_mask &= form.process_group.size == 1
    return mask


def _find_price_rays(
    form: StandardForm, point: Point, is_price: Array, state: SolveState
) -> core.PriceRays:
    form = form.select_subgradient(point)
    n, block_size = form.F.size, form.F.size + form.row_count
    x_prices, z_prices, _ = form.split_by_part(is_price)
    A, B = form.A.shift_indices(n, 0), form.B.shift_indices(n, block_size)
    # A player of density zero still bounds the prices, as it does under any smaller weight.
    reduced_measures = find_reduced_measures(form)
    limit_form = form.replace_measures(reduced_measures) if reduced_measures else form
    F = _evaluate_price_jacobian(limit_form.F, point.x, x_prices)
    G = _evaluate_price_jacobian(form.G, point.z[None], z_prices)
    terms = [(F, 1), (G.shift_indices(block_size, block_size), 1)]
    terms += [(A.T, 1), (B.T, 1), (A, -1), (B, -1)]

    conditions, (lower, upper) = form.evaluate_conditions(point), form.x_bounds
    if (is_equation := form.equation_mask) is not None:
        lower, upper = np.where(is_equation, -np.inf, lower), np.where(is_equation, np.inf, upper)
    segments = [
        (point.x, conditions.x, lower, upper),
        (point.mu, conditions.mu, *form.mu_bounds),
        # Each rank may use up its share of the slack in a first-stage condition.
        (point.z[None], conditions.z[None] / form.process_group.size, *form.z_bounds),
    ]
    return core.find_price_rays(
        segments,
        [(matrix.rows, matrix.cols, matrix.values, factor) for matrix, factor in terms],
        is_price,
        form.probabilities,
        TOL_FRACTION * state.tol,
        state.thread_count,
    )


def _evaluate_price_jacobian(operator: SemilinearMap, x: Array, is_price: Array) -> ScenarioMatrix:
    """Return a matrix that equals the Jacobian of `operator` in the columns `is_price`."""
    term = operator.nonlinear
    if term is None or not is_price[: term.size].any():
        return operator.M
    return operator.freeze_coupling(x).evaluate_jacobian(x)


def _minimize_coupled_prices(rays: core.PriceRays, state: SolveState) -> Array:
    """Minimize the sum of the unbounded prices that have a sign. Then move those that have none,
    the multipliers of equations, toward the finite ends of their ranges."""
    limits, bounds = Bounds(rays.row_lower, rays.row_upper), Bounds(rays.lower, rays.upper)
    values, is_unbounded = rays.values, rays.is_unbounded.astype(bool)
    shape = (len(limits.lower), len(values))
    matrix = sp.csr_array((rays.coefficients, (rays.rows, rays.cols)), shape)
    matrix.eliminate_zeros()
    constraints = _PriceConstraints(values, bounds, matrix, limits)
    costs = signs = is_unbounded * _compute_slack_signs(bounds)
    if len(signs) > MAX_RAY_TEST_PRICE_COUNT:
        # Many prices have rays of zero cost, along which the linear programs would diverge.
        max_price = compute_max_abs(values)
        box = Bounds(*(np.clip(bound, -max_price, max_price) for bound in bounds))
        constraints = constraints._replace(bounds=box)
    elif np.count_nonzero(signs) > 1:
        costs = signs * _find_ray_support(constraints, signs, state)
    if costs.any():
        values[:] = _solve_linear_program(constraints, costs, state)
    if (is_free := is_unbounded & (signs == 0)).any():
        free = constraints.select_prices(is_free)
        weights = _compute_slack_signs(free.limits) / abs(free.matrix).sum(axis=1)
        values[is_free] = _solve_linear_program(free, weights @ free.matrix, state)
    return values


def _find_ray_support(constraints: _PriceConstraints, signs: Array, state: SolveState) -> Array:
    """Return the mask of the prices that grow along some ray, among those with `signs`.

    The sign analysis may leave a bounded price, whose minimization would compete with theirs. Each
    change gets a second part of at most 1, and the maximum of their sum sets all that can to 1.
    """
    is_signed, (lower, upper) = signs != 0, constraints.bounds
    unit_count = np.count_nonzero(is_signed)

    def to_cone(bound: Array) -> Array:
        return np.where(np.isfinite(bound), 0.0, bound)

    costs = np.r_[np.zeros(len(signs)), -np.ones(unit_count)]
    cone = _PriceConstraints(
        np.zeros(len(costs)),
        Bounds(
            np.r_[to_cone(lower), np.zeros(unit_count)], np.r_[to_cone(upper), np.ones(unit_count)]
        ),
        sp.hstack([constraints.matrix, constraints.matrix[:, is_signed] * signs[is_signed]], "csr"),
        Bounds(*map(to_cone, constraints.limits)),
    )
    is_in_ray = is_signed.copy()
    is_in_ray[is_signed] = _solve_linear_program(cone, costs, state)[len(signs) :] > 0.5
    return is_in_ray


def _compute_slack_signs(bounds: Bounds) -> Array:
    """Return 1 where there is only a lower bound, -1 where only an upper one, and otherwise 0."""
    return np.isfinite(bounds.lower).astype(float) - np.isfinite(bounds.upper)


def _solve_linear_program(constraints: _PriceConstraints, costs: Array, state: SolveState) -> Array:
    """Return the prices that minimize `costs`, or the current ones if the solve fails."""
    # The unknowns are the changes of the prices, so that zero is feasible without round-off error.
    values, (row_lower, row_upper) = constraints.values, constraints.limits
    activities, is_equation = constraints.matrix @ values, row_lower == row_upper
    limits = Bounds(
        np.where(is_equation, 0.0, np.minimum(row_lower - activities, 0.0))[None],
        np.where(is_equation, 0.0, np.maximum(row_upper - activities, 0.0))[None],
    )
    bounds = Bounds(*((bound - values)[None] for bound in constraints.bounds))
    Q = sp.csr_array((len(costs), len(costs)))
    program = QuadraticProgram(
        Q, costs, 0.0, False, constraints.matrix, limits, bounds, SolutionLabels()
    )
    # The convergence test needs typical magnitudes, which would cost as much as the solve.
    price_scale = min(compute_max_abs(values), 1.0) or 1.0
    variable_scale = np.where(program.form.constraint_mask, 1.0, price_scale)
    program.form.cache_scaling(Scaling(variable_scale, price_scale))
    inner_state = state.create_inner_state(program.form, TOL_FRACTION * state.tol)
    inner_state.max_iter = MAX_ITERATION_COUNT
    with suppress(SolveTerminated):
        run_cold_start(AttemptContext(program.form, inner_state, None))
    point = inner_state.best_point
    # A point that misses the tighter tolerance of this solve may still pass the final test.
    if point is None or inner_state.convergence.residual > state.tol:
        return values
    return constraints.bounds.clip(values + point.x)[0]
