"""Detects conditions that hold only because a nonlinear term has underflowed to zero.

The marginal revenue under an exponential demand is exactly zero at any price far above the optimal
one. A term that is truly constant in a region, as max(x, 0) ** 3 is, differs from that at the edge
of the region: it does not pass through values as small as `UNDERFLOW_MAGNITUDE`.
"""

from collections.abc import Callable

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._problems.magnitudes import TypicalMagnitudes, allow_domain_errors
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# Exponential and Gaussian tails are below this, but not zero, over a fifth of their length.
UNDERFLOW_MAGNITUDE = 1e-200
# The edge of a region of zeros is located to this fraction of its distance from the origin.
EDGE_RESOLUTION = 0.05
# That takes at most this many bisections, for an edge at 1e-10 of the distance of the point.
MAX_BISECTION_COUNT = 40
# The edge is first bracketed at these fractions of that distance.
PROBE_FRACTIONS = (0.5, 0.125, 0.0)
# The origin of the search keeps this distance from the bounds, where a term may have a pole.
ORIGIN_MARGIN = 1.0


def has_underflow(
    form: StandardForm, point: Point, magnitudes: TypicalMagnitudes, tol: float
) -> bool:
    """Return whether a row of F or G would move its variable, had it not underflowed at `point`."""

    def is_true_anywhere(mask: Array) -> bool:
        return bool(form.process_group.allreduce_max(bool(mask.any())))

    has_cost = magnitudes.has_nonlinear_cost
    stages = (
        (form.remove_implicit_densities().F, form.x_bounds, point.x, has_cost.x),
        (form.G, form.z_bounds, point.z[None], has_cost.z),
    )
    for operator, bounds, x, has_nonzero_secant in stages:
        if operator.nonlinear is None:
            continue
        is_candidate = np.broadcast_to(operator.c == 0, x.shape) & ~has_nonzero_secant
        is_candidate[:, operator.M.rows] = False
        is_candidate[:, operator.nonlinear.size :] = False
        if not is_true_anywhere(is_candidate):
            continue
        values = _find_edge_values(
            allow_domain_errors(operator), bounds, x, is_candidate, is_true_anywhere
        )
        bound: Array = np.where(values > 0, bounds.lower, bounds.upper)
        can_move: Array = np.abs(x - bound) > tol * np.maximum(np.abs(x), 1)
        if is_true_anywhere((values != 0) & (np.abs(values) < UNDERFLOW_MAGNITUDE) & can_move):
            return True
    return False


def _find_edge_values(
    operator: SemilinearMap,
    bounds: Bounds,
    x: Array,
    is_candidate: Array,
    is_true_anywhere: Callable[[Array], bool],
) -> Array:
    """Return the first nonzero values, toward the origin, of the candidates that are 0 at `x`."""
    origin = clip_to_interior(*bounds, np.zeros_like(x), ORIGIN_MARGIN)
    is_candidate = is_candidate & (operator(x) == 0)

    def evaluate_at(fraction: float) -> Array:
        values = operator(bounds.clip(origin + fraction * (x - origin)))
        return np.where(is_candidate & np.isfinite(values), values, 0.0)

    zero_fraction = 1.0
    for fraction in PROBE_FRACTIONS:
        if is_true_anywhere(values := evaluate_at(fraction)):
            break
        zero_fraction = fraction
    for _ in range(MAX_BISECTION_COUNT):
        if zero_fraction - fraction <= EDGE_RESOLUTION * zero_fraction:
            break
        midpoint = (fraction + zero_fraction) / 2
        if is_true_anywhere(midpoint_values := evaluate_at(midpoint)):
            fraction, values = midpoint, midpoint_values
        else:
            zero_fraction = midpoint
    return values
