"""The termination criteria. They use only the original, unscaled data of the problem.

A point is a solution if both of these hold:

- Each entry of the natural residual is at most `tol`, plus a round-off tolerance. Where the terms
  of a condition, or a variable, are below 1, the tolerance shrinks in proportion.
- The relative gap is at most max(tol, MIN_GAP_TOL). Without this test, thousands of small
  violations could add up to a different solution.

A set-valued term is replaced by the element in `Point.subgradients`, and the distance of that
element from the set is included in the residual.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._native import core
from bvi._problems.magnitudes import TypicalMagnitudes, estimate_typical_magnitudes
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._problems.underflow import has_underflow
from bvi._utils.arrays import Array, compute_max_abs
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# The round-off tolerance of a condition, as a fraction of the sum of its absolute terms.
ROUNDOFF_TOL = 1e-12
# The same once a method has exhausted double precision. The error of a large linear solve is this
# much larger than that of one sum.
EXHAUSTED_ROUNDOFF_TOL = 1e-9
# The gap is a difference of sums, so it cannot be computed more accurately than this.
MIN_GAP_TOL = 1e-8
# Far enough along a ray, the round-off tolerance would accept any point. It is therefore limited
# to this fraction of the typical magnitude of the condition,
MAX_ROUNDOFF_SCALE_FRACTION = 1e-7
# and to this fraction of the condition's constant term.
MAX_ROUNDOFF_CONSTANT_FRACTION = 1e-3
# The round-off of the multipliers' terms is exempt from both limits, up to this fraction of them,
SUM_ROUNDOFF_TOL = 1e-15
# while their products with the probability are at most this multiple of their typical size.
RARE_MULTIPLIER_FACTOR = 1e3
# In a row whose terms are below this, a multiplier of the order of `tol` is significant.
SMALL_ROW_TERMS = 1e-2
# The magnitude that is assumed for nonlinear terms before they are evaluated.
NONLINEAR_TERM_BOUND = 1e9
# Prevents division by zero.
MIN_DIVISOR = 1e-300


class ConvergenceInfo(NamedTuple):
    """The outcome of `check_convergence`."""

    residual: float
    is_solved: bool
    # These two are computed only if the residual meets the absolute tolerance: the relative gap,
    gap: float = np.inf
    # and an upper bound on the residual with each entry divided by its magnitude, if below 1.
    relative_residual: float = np.inf

    @property
    def relative_error(self) -> float:
        return max(self.gap, self.relative_residual)

    @property
    def merit(self) -> float:
        """A sort key, best first. Within the absolute tolerance, the relative error decides."""
        error = self.relative_error
        return self.residual if error == np.inf else -1 / (error + MIN_DIVISOR)


class _Residuals(NamedTuple):
    """The errors of a point, or of its selection from the set-valued terms."""

    residual: float = 0.0
    # The sum of the products of violations and slacks with their multipliers.
    absolute_gap: float = 0.0
    # The part of the residual that exceeds the round-off tolerance. Set only for a selection.
    excess_residual: float = 0.0


def check_convergence(
    form: StandardForm,
    point: Point,
    tol: float,
    condition_values: Point | None = None,
    is_precision_exhausted: bool = False,
) -> ConvergenceInfo:
    """Test whether `point` solves `form` to `tol`.

    A caller that already has ``form.evaluate_conditions(point)`` passes it as `condition_values`.
    With `is_precision_exhausted`, the round-off tolerance is larger, and the gap must be at most
    MIN_GAP_TOL whatever `tol` is.
    """
    roundoff_tol = EXHAUSTED_ROUNDOFF_TOL if is_precision_exhausted else ROUNDOFF_TOL
    gap_tol = MIN_GAP_TOL if is_precision_exhausted else max(tol, MIN_GAP_TOL)
    selected_form, selection_errors = _select_single_valued_form(form, point, roundoff_tol)
    if condition_values is None or selected_form is not form:
        condition_values = selected_form.evaluate_conditions(point)
    errors = _compute_residuals(selected_form, point, condition_values)
    residual = float(max(errors.residual, selection_errors.residual))
    if selection_errors.excess_residual > tol or not (
        errors.residual <= tol
        or _is_within_roundoff(
            selected_form, point, condition_values, errors.residual, tol, is_precision_exhausted
        )
    ):
        return ConvergenceInfo(residual, False)

    magnitudes = estimate_typical_magnitudes(form, point)
    absolute_gap = errors.absolute_gap + selection_errors.absolute_gap
    gap = absolute_gap / _compute_gap_normalizer(selected_form, point, lambda: magnitudes)
    # This bound needs no pass over the data, and usually suffices.
    relative_residual = errors.residual / _find_min_magnitude(form, magnitudes)
    if relative_residual > tol:
        relative_residual = _compute_relative_residual(
            selected_form, point, condition_values, magnitudes, tol, roundoff_tol
        )
    is_solved = bool(gap <= gap_tol and relative_residual <= tol)
    if is_solved and has_underflow(form, point, magnitudes, tol):
        # The underflowed value is all of its condition's terms.
        is_solved, relative_residual = False, 1.0
    return ConvergenceInfo(residual, is_solved, float(gap), relative_residual)


def compute_relative_gap(form: StandardForm, point: Point) -> float:
    """Return the relative gap at `point`, whatever its residual, with infinity in place of NaN."""
    selected_form, selection_errors = _select_single_valued_form(form, point)
    errors = _compute_residuals(selected_form, point, selected_form.evaluate_conditions(point))
    absolute_gap = errors.absolute_gap + selection_errors.absolute_gap
    gap = absolute_gap / _compute_gap_normalizer(
        selected_form, point, partial(estimate_typical_magnitudes, form, point)
    )
    return gap if gap < np.inf else np.inf


def compute_natural_residual(form: StandardForm, point: Point) -> Point:
    """Return each entry of the natural residual, using the subgradients of `point`."""
    selected_form, _ = _select_single_valued_form(form, point)
    condition_values = selected_form.evaluate_conditions(point)
    x, z, mu = (
        bounds.compute_natural_residual(part, values)
        for bounds, part, values in zip(form.all_bounds, point, condition_values, strict=True)
    )
    if form.equation_mask is not None:
        x = np.where(form.equation_mask, condition_values.x, x)
    return Point(x, z[0], mu)


def _select_single_valued_form(
    form: StandardForm, point: Point, roundoff_tol: float = ROUNDOFF_TOL
) -> tuple[StandardForm, _Residuals]:
    """Replace each set-valued term by the element in `point`, and measure that element's error.

    If `point` has no element for a term, one is estimated from x and z.
    """
    errors = _Residuals()
    if form.risk and (tail_errors := form.risk.compute_tail_errors(point, roundoff_tol)):
        residuals, gaps, excess_residuals = zip(*tail_errors.values(), strict=True)
        errors = _Residuals(max(residuals), sum(gaps), max(excess_residuals))
        form = form.select_subgradient(point)
    if not form.has_resolvent:
        return form, errors
    condition_values = form.evaluate_conditions(point)
    operators, distance = [], 0.0
    for resolvent, operator, variables, values, element in zip(
        form.resolvents,
        (form.F, form.G),
        (point.x, point.z),
        (condition_values.x, condition_values.z),
        (point.subgradients.x_element, point.subgradients.z_element),
        strict=True,
    ):
        x = resolvent.select_variables(variables)
        if element is None or element.shape != x.shape:
            forward_point = x - resolvent.select_variables(values)
            element = forward_point - resolvent.apply_resolvent(forward_point, 1.0)
        # The element lies in T(x) exactly if the resolvent maps x + element to x.
        distance = max(distance, compute_max_abs(x - resolvent.apply_resolvent(x + element, 1.0)))
        operators.append(resolvent.add_element(operator, element))
    distance = form.process_group.allreduce_max(distance)
    F, G = operators
    return replace(form, F=F, G=G), _Residuals(
        max(errors.residual, distance), errors.absolute_gap, max(errors.excess_residual, distance)
    )


def _compute_residuals(form: StandardForm, point: Point, condition_values: Point) -> _Residuals:
    p, thread_count = form.probabilities, SOLVE_THREAD_COUNT.get()
    (x_residual, x_gap), (z_residual, z_gap), (mu_residual, mu_gap) = (
        core.compute_residual_and_gap(part, values, *bounds, weights, thread_count)
        for part, values, bounds, weights in (
            (point.x, condition_values.x, form.x_bounds, p),
            (point.z[None], condition_values.z.reshape(1, -1), form.z_bounds, np.ones(1)),
            (point.mu, condition_values.mu, form.mu_bounds, p),
        )
    )
    equation_residual = 0.0
    if form.equation_mask is not None:
        equation_residual = compute_max_abs(condition_values.x[:, form.equation_mask])
    process_group = form.process_group
    return _Residuals(
        process_group.allreduce_max(max(x_residual, z_residual, mu_residual, equation_residual)),
        float(process_group.allreduce_sum(x_gap + mu_gap)) + z_gap,
    )


def _compute_gap_normalizer(
    form: StandardForm, point: Point, get_magnitudes: Callable[[], TypicalMagnitudes]
) -> float:
    """Return the largest sum in the duality gap, such as E[c'x], E[x'M x] or E[d'mu].

    These sums may all vanish at a solution, so it is at least the typical objective, up to 1.
    """
    second_stage_terms = form.F.compute_gap_terms(point.x, form.x_bounds)
    first_stage_terms = form.G.compute_gap_terms(point.z[None], form.z_bounds)[0]
    dual_terms = np.einsum("...r,...r->...", point.mu, form.d)
    sums = form.compute_expectation(np.column_stack([second_stage_terms, dual_terms]))
    sums[:-1] += first_stage_terms
    max_sum = compute_max_abs(sums[np.isfinite(sums)])
    return max_sum if max_sum >= 1 else max(max_sum, min(get_magnitudes().objective, 1.0))


def _find_min_magnitude(form: StandardForm, magnitudes: TypicalMagnitudes) -> float:
    """Return a lower bound on the divisors of `_compute_relative_residual`."""
    min_magnitude = min(
        float(part.min(initial=1.0)) for part in (*magnitudes.variables, *magnitudes.terms)
    )
    return max(-form.process_group.allreduce_max(-min_magnitude), MIN_DIVISOR)


def _compute_relative_residual(
    form: StandardForm,
    point: Point,
    condition_values: Point,
    magnitudes: TypicalMagnitudes,
    tol: float,
    roundoff_tol: float,
) -> float:
    """Return the natural residual beyond round-off, in units in which nothing is smaller than 1.

    A condition is divided by the sum of its absolute terms, and the distance from a bound by the
    size of the variable, where those are below 1.
    """
    terms = list(
        map(np.maximum, form.compute_term_magnitudes(point), magnitudes.terms, strict=True)
    )

    # An affine condition may consist of round-off in the data, which is relative to the whole
    # problem. A nonlinear cost is meant as written, however small it is beside the others.
    noise_levels = [
        np.where(has_cost, 0.0, ROUNDOFF_TOL * row_scale)
        for has_cost, row_scale in zip(
            magnitudes.has_nonlinear_cost, magnitudes.row_scales, strict=True
        )
    ]

    def compute_row_errors(all_values: Point) -> list[Array]:
        return [
            (np.abs(values) - roundoff_tol * row_terms - noise_level)
            / np.clip(row_terms, MIN_DIVISOR, 1.0)
            for values, row_terms, noise_level in zip(all_values, terms, noise_levels, strict=True)
        ]

    residual, projected_parts, is_tested = 0.0, [], []
    for index, (bounds, variables, values, row_errors, sizes, has_cost) in enumerate(
        zip(
            form.all_bounds,
            point,
            condition_values,
            compute_row_errors(condition_values),
            magnitudes.variables,
            magnitudes.has_nonlinear_cost,
            strict=True,
        )
    ):
        bound = np.where(values > 0, bounds.lower, bounds.upper)
        distance = np.abs(variables - bound) / np.clip(np.abs(variables), sizes, 1.0)
        if index == 0 and form.equation_mask is not None:
            distance = np.where(form.equation_mask, np.inf, distance)
        residual = max(residual, compute_max_abs(np.clip(row_errors, 0.0, distance)))
        is_at_bound = distance < row_errors
        projected_parts.append(np.where(is_at_bound, bound, variables).reshape(variables.shape))
        is_tested.append(has_cost & ~is_at_bound & (terms[index] < SMALL_ROW_TERMS))

    # A multiplier that passes as zero may still balance a small marginal cost. So those rows must
    # also hold once such unknowns are on their bounds.
    group = form.process_group
    residual = group.allreduce_max(residual)
    if residual <= tol and group.allreduce_max(any(mask.any() for mask in is_tested)):
        projected_values = form.evaluate_conditions(Point.from_parts(projected_parts))
        for row_errors, mask in zip(compute_row_errors(projected_values), is_tested, strict=True):
            is_error = mask & (row_errors > 0) & (row_errors < np.inf)
            residual = max(residual, compute_max_abs(np.where(is_error, row_errors, 0.0)))
    return group.allreduce_max(residual)


def _is_within_roundoff(
    form: StandardForm,
    point: Point,
    condition_values: Point,
    residual: float,
    tol: float,
    is_precision_exhausted: bool,
) -> bool:
    """Return whether the residual meets `tol` once round-off is removed from each condition.

    The tolerance applies to the condition values alone, so that a distant bound cannot hide a
    violated condition.
    """
    roundoff_tol = EXHAUSTED_ROUNDOFF_TOL if is_precision_exhausted else ROUNDOFF_TOL
    # A cheap upper bound on all terms rejects most points before their tolerances are computed.
    coefficient_sum, constant = form.data_magnitudes
    term_bound = 2 * (coefficient_sum * max(map(compute_max_abs, point)) + constant)
    term_bound += NONLINEAR_TERM_BOUND * (not form.is_affine)
    if not residual < tol + roundoff_tol * form.process_group.allreduce_max(term_bound):
        return False

    def meets_tol(tolerances: Iterable[Array]) -> bool:
        excess_values = Point.from_parts(
            values - np.clip(values, -tolerance, tolerance)
            for values, tolerance in zip(condition_values, tolerances, strict=True)
        )
        return _compute_residuals(form, point, excess_values).residual <= tol

    magnitudes = list(form.compute_term_magnitudes(point))
    if is_precision_exhausted and not form.is_affine:
        # A nonlinear term hides its own terms, and only its secants show their magnitude.
        secant_terms = estimate_typical_magnitudes(form, point).terms
        magnitudes = list(map(np.maximum, magnitudes, secant_terms, strict=True))
    tolerances = [roundoff_tol * magnitude for magnitude in magnitudes]
    # The limits need the scaling, which is expensive, so they are tested last.
    return meets_tol(tolerances) and meets_tol(
        map(np.minimum, tolerances, _compute_roundoff_limits(form, point), strict=True)
    )


def _compute_roundoff_limits(form: StandardForm, point: Point) -> list[Array]:
    """Return the upper limit on the round-off tolerance of each condition of x, z and mu.

    In a nonlinear problem, the scales are those of the linearization at `point`. So are the
    constants, unless the value of a nonlinear term is larger.
    """
    affine_form, constants = form, [form.F.c, form.G.c, form.d]
    if not form.is_affine:
        affine_form = form.linearize(point)
        for index, (operator, x) in enumerate(((form.F, point.x), (form.G, point.z[None]))):
            if operator.nonlinear is not None:
                constants[index] = np.maximum(
                    operator.compute_term_magnitudes(x) - abs(operator.M) @ np.abs(x),
                    np.abs((affine_form.F, affine_form.G)[index].c),
                )
    limits = []
    for row_scale, constant in zip(affine_form.row_scales, constants, strict=True):
        magnitude = np.abs(constant).max(axis=0, initial=0)
        constant_limit = np.where(magnitude > 0, MAX_ROUNDOFF_CONSTANT_FRACTION * magnitude, np.inf)
        limits.append(np.minimum(MAX_ROUNDOFF_SCALE_FRACTION * row_scale, constant_limit))
    # A rare scenario that determines z has multipliers of order 1 / p. They do not follow a ray.
    mu_scale = form.split_by_part(affine_form.scaling.variable_scale).mu
    probabilities = np.where(form.probabilities > 0, form.probabilities, np.inf)[:, None]
    mu = np.minimum(np.abs(point.mu), RARE_MULTIPLIER_FACTOR * mu_scale / probabilities)
    limits[0] = limits[0] + SUM_ROUNDOFF_TOL * (abs(form.A).T @ mu)
    return limits
