"""Estimates of the magnitudes to which the termination criteria are relative.

The terms of a condition may all vanish at a solution, as those of x - y <= 0 do at x = y = 0, and
no iterate has a small error relative to them. So each variable counts with at least its typical
size, which the equilibration of the problem's data gives.
"""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, compute_max_abs

# A smaller scale of a variable comes from a constant that is zero up to round-off, not from units.
MIN_VARIABLE_SCALE = 1e-12
# The units of a nonlinear term are probed at distances of 10 ** -k from the origin, up to this k.
MAX_PROBE_EXPONENT = 10
# The distance that stands for the origin, where there may be a pole. From here to the last probe,
# even x ** 0.1 grows by more than the next constant.
ORIGIN_DISTANCE = 1e-50
# A row that has grown by this factor since the origin is far beyond its typical range.
MAX_PROBE_GROWTH = 1e3
# A variable below this fraction of its typical size may be converging to zero.
SMALL_VARIABLE_FRACTION = 1e-3
# The step of a secant, relative to the size of the variable. A derivative would not do in its
# place, because it vanishes with the function at a multiple root, as that of x^3 does.
SECANT_STEP = 1e-2
# The fractional parts of its multiples are all different, so the steps of a secant do not cancel
# in a function of differences or ratios of the variables.
GOLDEN_RATIO = (1 + 5**0.5) / 2


class TypicalMagnitudes(NamedTuple):
    """The magnitudes that remain when the unknowns vanish."""

    # The size of each unknown, at most 1.
    variables: Point
    # The sum of the absolute terms of each condition, if the unknowns have those sizes.
    terms: Point
    # The magnitude that each condition has in the equilibrated problem.
    row_scales: Point
    # The largest product of a variable's scale and its marginal cost.
    objective: float
    # The masks of the conditions whose nonlinear term remains when the small unknowns vanish.
    has_nonlinear_cost: Point


class _OperatorTerms(NamedTuple):
    """The sum of the absolute terms in each row of an operator, and its nonlinear part."""

    total: Array
    nonlinear: Array


class _ProbedTerm(NonlinearTerm):
    """A term that is NaN where `term` raises, as `math.log` does outside its domain.

    The estimates evaluate it at points that no method has chosen.
    """

    def __init__(self, term: NonlinearTerm) -> None:
        self.size = term.size
        self._term = term

    def evaluate(self, x: Array) -> Array:
        try:
            return self._term.evaluate(x)
        except ArithmeticError, ValueError:
            return np.full(x.shape, np.nan)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        return self._term.evaluate_jacobian(x)


def allow_domain_errors(operator: SemilinearMap) -> SemilinearMap:
    term = operator.nonlinear
    return operator if term is None else replace(operator, nonlinear=_ProbedTerm(term))


class _Estimator:
    """Computes the typical magnitudes of one form. It holds no reference to that form."""

    def __init__(self, form: StandardForm) -> None:
        # A risk density may be arbitrarily small, and is no unit of its player's conditions.
        F = form.remove_implicit_densities().F
        self._form = replace(form, F=allow_domain_errors(F), G=allow_domain_errors(form.G))
        self._scaling = (form if form.is_affine else self._form).scaling
        scale = self._scaling.variable_scale
        self._primal_scale = np.where(scale < MIN_VARIABLE_SCALE, 1.0, scale)
        if not self._form.is_affine:
            self._primal_scale = np.minimum(self._primal_scale, _find_max_sizes(self._form))
        self._constraint_mask = form.constraint_mask
        self._primal_scale[self._constraint_mask] = 0.0
        self._is_multiplier = form.split_by_part(self._constraint_mask)
        self._magnitudes: TypicalMagnitudes | None = None

    def estimate_magnitudes(self, point: Point) -> TypicalMagnitudes:
        if self._magnitudes is None or not self._form.is_affine:
            self._magnitudes = self._compute_magnitudes(point)
        return self._shrink_to_constraints(self._magnitudes, point)

    def _shrink_to_constraints(
        self, magnitudes: TypicalMagnitudes, point: Point
    ) -> TypicalMagnitudes:
        """Shrink the sizes if they far exceed both `point` and the constants of all rows.

        A nearly linear cost suggests variables that are much larger than the constraints allow.
        """
        form, sizes, terms = self._form, magnitudes.variables, magnitudes.terms

        def compute_max_ratio(values: Array, divisors: Array) -> float:
            ratio = compute_max_abs(values / np.where(divisors > 0, divisors, np.inf))
            return form.process_group.allreduce_max(ratio)

        ratio = compute_max_ratio(form.d, terms.mu)
        if not MIN_VARIABLE_SCALE < ratio < SMALL_VARIABLE_FRACTION:
            return magnitudes
        ratio = max(ratio, compute_max_ratio(point.x, sizes.x), compute_max_ratio(point.z, sizes.z))
        if not ratio < SMALL_VARIABLE_FRACTION:
            return magnitudes
        return magnitudes._replace(
            variables=Point(ratio * sizes.x, ratio * sizes.z, sizes.mu),
            terms=Point(terms.x, terms.z, ratio * terms.mu),
        )

    def _compute_magnitudes(self, point: Point) -> TypicalMagnitudes:
        form, scaling = self._form, self._scaling
        scale, primal_scale = scaling.variable_scale, self._primal_scale

        # Without the multipliers, the rows of F and G are the marginal costs. F and G may contain
        # unmarked multipliers and prices, which are small where the marginal costs are.
        x_scale, z_scale, _ = form.split_by_part(primal_scale)
        x, z = point.x * ~self._is_multiplier.x, point.z * ~self._is_multiplier.z
        objective = 0.0
        if not form.is_affine:
            x_kept, z_kept = (
                part_scale * (np.abs(part) >= SMALL_VARIABLE_FRACTION * np.minimum(part_scale, 1))
                for part, part_scale in ((x, x_scale), (z, z_scale))
            )
            costs = self._estimate_operator_terms(
                x * (x_kept > 0), z * (z_kept > 0), x_kept, z_kept
            )
            objective = self._compute_objective(costs, x_kept, z_kept)
        if objective == 0:
            costs = self._estimate_operator_terms(x, z, x_scale, z_scale)
            objective = self._compute_objective(costs, x_scale, z_scale)
        if not 0 < objective < np.inf:
            objective = 1.0

        # The multipliers follow the marginal costs, of which only the affine part was equilibrated.
        objective_scale = min(objective, scaling.objective_scale) if form.is_affine else objective
        cost_ratio = objective_scale / scaling.objective_scale
        sizes = np.where(self._constraint_mask, cost_ratio * scale, primal_scale)
        x, z, mu = variables = form.split_by_part(np.minimum(sizes, 1.0))
        x_terms, z_terms = x_costs, z_costs = costs
        if form.x_constraint_count or form.z_constraint_count or not form.is_affine:
            x_terms, z_terms = self._estimate_operator_terms(point.x, point.z, x, z)
        A, B = abs(form.A), abs(form.B)
        # A row with a nonlinear cost cannot vanish, and needs no typical size for its multipliers.
        has_cost = Point(x_costs.nonlinear > 0, z_costs.nonlinear > 0, np.zeros(1, bool))
        terms = Point(
            np.where(has_cost.x, x_costs.total, x_terms.total + A.T @ mu),
            np.where(has_cost.z, z_costs.total, z_terms.total + form.compute_expectation(B.T @ mu)),
            A @ x + B @ z,
        )
        row_scales = form.split_by_part(objective_scale / sizes)
        return TypicalMagnitudes(variables, terms, row_scales, objective, has_cost)

    def _estimate_operator_terms(
        self, x: Array, z: Array, x_scale: Array, z_scale: Array
    ) -> tuple[_OperatorTerms, _OperatorTerms]:
        form = self._form
        return (
            _estimate_terms(form.F, x, np.minimum(x_scale, 1.0), form.x_bounds),
            _estimate_terms(form.G, z[None], np.minimum(z_scale, 1.0), form.z_bounds),
        )

    def _compute_objective(
        self, costs: tuple[_OperatorTerms, _OperatorTerms], x_scale: Array, z_scale: Array
    ) -> float:
        x_costs, z_costs = costs
        return self._form.process_group.allreduce_max(
            max(compute_max_abs(x_costs.total * x_scale), compute_max_abs(z_costs.total * z_scale))
        )


_ESTIMATORS: WeakKeyDictionary[StandardForm, _Estimator] = WeakKeyDictionary()


def estimate_typical_magnitudes(form: StandardForm, point: Point) -> TypicalMagnitudes:
    """Return the typical magnitudes of `form`. Only its nonlinear terms depend on `point`."""
    if form not in _ESTIMATORS:
        _ESTIMATORS[form] = _Estimator(form)
    return _ESTIMATORS[form].estimate_magnitudes(point)


def _find_max_sizes(form: StandardForm) -> Array:
    """Return an upper limit on the typical size of each unknown, or infinity.

    The affine part says nothing about the units of a nonlinear term. If they are small, a row
    changes its sign or its order of magnitude within a short distance from the origin. A row that
    vanishes at the origin sets no limit.
    """
    origin = form.create_origin()

    def evaluate_at(distance: float) -> list[Array]:
        return [
            operator(clip_to_interior(*bounds, x + distance, distance + np.spacing(np.abs(x))))
            for operator, bounds, x in (
                (form.F, form.x_bounds, origin.x),
                (form.G, form.z_bounds, origin.z[None]),
            )
        ]

    origin_values = evaluate_at(ORIGIN_DISTANCE)
    max_sizes = np.full(len(form.constraint_mask), np.inf)
    is_pending = ~form.constraint_mask
    for exponent in range(1, MAX_PROBE_EXPONENT + 1):
        x_is_far, z_is_far = (
            (values * reference < 0) | (np.abs(values) > MAX_PROBE_GROWTH * np.abs(reference))
            for values, reference in zip(evaluate_at(10.0**-exponent), origin_values, strict=True)
        )
        is_far = np.r_[
            form.compute_expectation(x_is_far * 1.0) > 0.5,
            np.zeros(form.row_count, bool),
            z_is_far[0],
        ]
        if exponent > 1:
            max_sizes[is_pending & ~is_far] = 10.0 ** (1 - exponent)
        is_pending &= is_far
        if not is_pending.any():
            break
    return max_sizes


def _estimate_terms(
    operator: SemilinearMap, x: Array, sizes: Array, bounds: Bounds
) -> _OperatorTerms:
    """Return the absolute terms of `operator` for variables of magnitude `sizes`.

    The nonlinear term counts with its value at `x`, and with its secants on both sides of `x`.
    """
    terms = abs(operator.M) @ sizes + np.abs(operator.c)
    if (term := operator.nonlinear) is None:
        return _OperatorTerms(terms, np.zeros(1))
    x = bounds.clip(x)
    direction = 2 * (GOLDEN_RATIO * np.arange(1, x.shape[1] + 1) % 1) - 1
    step = SECANT_STEP * (direction + np.sign(direction)) / 2 * np.maximum(np.abs(x), sizes)
    value = term.evaluate(x[:, : term.size])
    max_change = np.zeros_like(value)
    for signed_step in (step, -step):
        # The midpoint stays away from the bounds, where the term may have a pole.
        shifted_x = (x + bounds.clip(x + 2 * signed_step)) / 2
        change = np.abs(term.evaluate(shifted_x[:, : term.size]) - value)
        max_change = np.maximum(max_change, np.where(change < np.inf, change, 0.0))
    nonlinear_terms = np.zeros(x.shape)
    nonlinear_terms[:, : term.size] = (
        np.where(np.isfinite(value), np.abs(value), 0.0) + max_change / SECANT_STEP
    )
    return _OperatorTerms(terms + nonlinear_terms, nonlinear_terms)
