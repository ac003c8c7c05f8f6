"""The leader's problem over the central path of the followers, in scaled variables and terms."""

import numpy as np

from bvi._expression.graph import Degree
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._linalg.bounds import BOUND_ROUNDOFF_TOL, Bounds
from bvi._model.bilevel.leader import Decisions, LeaderTerms
from bvi._model.bilevel.sqp import Evaluation
from bvi._model.parametric.central_path import Center, CentralPath
from bvi._model.parametric.kinks import MIN_KINK_WIDTH
from bvi._utils.arrays import Array

# The unit of a decision is its range, but at most this multiple of the larger of its value and of
# the change that moves the scaled conditions by 1. A range may be a huge stand-in for no limit.
MAX_UNIT_FACTOR = 10
# A scaled derivative above this, or below its reciprocal, is infinite or zero up to round-off.
MAX_RATE = 1e15
# This multiple of sqrt(t) is, in scaled units:
# - the distance of the decisions from their bounds. At a bound such as a capacity of zero, the
#   followers have no interior, and the derivatives of the center are not the one-sided ones.
# - the relaxation of the limits. No center meets one such as "emissions <= 0".
# - the width over which the kinks of the terms are smoothed.
MARGIN_FACTOR = 0.1
# The scaled size of the random step that measures the arguments of those kinks.
PROBE_STEP = 1e-3
# The scale of a term is its largest derivative, but at least this fraction of its value.
MIN_SCALE_FRACTION = 1e-3
# The adjoint needs its own factorization, which costs about as much as this many solves.
ADJOINT_SETUP_SOLVE_COUNT = 3
# The decisions keep this scaled distance from values at which the bounds of a variable cross.
MIN_CROSSING_DISTANCE = 1e-7


class SmoothedProblem:
    """The terms of the leader as smooth functions of the variables q, for a barrier parameter t.

    q has the decisions that are not fixed, relative to `origin`, in their `units`. The followers'
    solution there is `anchor`.
    The terms after those of `terms` keep each lower bound of the followers below the upper one.

    Attributes
    ----------
    units : array
    bounds : Bounds
        The bounds of q.
    term_scales : array
        The divisor of each of `terms`. It is 1 until `initialize_term_scales` is called.
    """

    def __init__(
        self,
        anchor: Array,
        origin: Array,
        decisions: Decisions,
        terms: LeaderTerms,
        resources: SolverResources,
    ) -> None:
        self._decisions, self.terms, self._outputs = decisions, terms, terms.outputs
        self.path = CentralPath(terms.system, anchor, origin, resources)
        self._origin = origin
        self._is_free = decisions.bounds.lower < decisions.bounds.upper
        self.units = self._compute_units(anchor)[self._is_free]
        self.bounds = Bounds(*map(self.scale_decisions, decisions.bounds))
        self._crossing_offsets, self._crossing_matrix = self._build_crossing_terms(anchor)
        self._kink_scales = self._estimate_kink_scales(anchor)
        self.term_scales = np.ones(len(terms.signs))

    def scale_decisions(self, p: Array) -> Array:
        return np.asarray((p - self._origin)[self._is_free] / self.units)

    def unscale_decisions(self, q: Array) -> Array:
        """Return p. Where q is at a bound, so is p, without round-off."""
        p, (lower, upper) = self._origin.copy(), self._decisions.bounds
        p[self._is_free] = np.select(
            [q <= self.bounds.lower, q >= self.bounds.upper],
            [lower[self._is_free], upper[self._is_free]],
            p[self._is_free] + self.units * q,
        )
        return p

    def compute_inner_bounds(self, barrier_parameter: float) -> Bounds:
        margin = MARGIN_FACTOR * barrier_parameter**0.5
        return Bounds(self.bounds.lower + margin, self.bounds.upper - margin)

    def snap_to_bounds(self, q: Array, barrier_parameter: float) -> Array:
        """Move each variable that is at its inner bound, or about as close, to the bound itself."""
        distance = 2 * MARGIN_FACTOR * barrier_parameter**0.5
        is_near = [np.abs(q - bound) <= distance for bound in self.bounds]
        return np.select(is_near, self.bounds, q)

    def initialize_term_scales(self, point: Evaluation[Center]) -> None:
        """Scale the terms by their size at `point`, which has no proximal energy."""
        count = len(self.term_scales)
        scales = np.maximum(
            np.abs(point.jacobian[:count]).max(axis=1, initial=0.0),
            MIN_SCALE_FRACTION * np.abs(point.values[:count]),
        )
        self.term_scales = np.where(scales > 0, scales, 1.0)

    def compute_terms(self, center: Center) -> Array:
        """Return the unscaled terms of the leader."""
        outputs = self._outputs.evaluate(center.x, center.p, self._compute_kink_widths(center))
        return np.asarray(
            self.terms.signs * (outputs[self.terms.output_indices] - self.terms.limits)
        )

    def evaluate(
        self, barrier_parameter: float, q: Array, previous: Center | None, adds_energy: bool
    ) -> Evaluation[Center] | None:
        """Return the terms and their derivatives, or None if they are undefined at `q`.

        With `adds_energy`, the objective includes the proximal energy, which keeps the leader from
        decisions at which the followers are infeasible.
        """
        center = self.path.find_center(self.unscale_decisions(q), barrier_parameter, previous)
        if center is None:
            return None
        energy, energy_gradient = self.path.compute_proximal_energy(center)
        derivatives = self._differentiate_outputs(center, energy_gradient)
        derivatives = derivatives[:, self._is_free] * self.units
        values = self.compute_terms(center) / self.term_scales
        values[1:] -= MARGIN_FACTOR * barrier_parameter**0.5
        jacobian = derivatives[:-1] * (self.terms.signs / self.term_scales)[:, None]
        if adds_energy:
            values[0] += energy
            jacobian[0] += derivatives[-1]
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return None
        return Evaluation(
            q,
            np.r_[values, self._crossing_offsets + self._crossing_matrix @ q],
            np.vstack([jacobian, self._crossing_matrix]),
            center,
        )

    def _differentiate_outputs(self, center: Center, energy_gradient: Array) -> Array:
        """Return the derivatives in p of the output of each term, and then of the proximal energy.

        This takes a solve for each decision, or one for each term if that is cheaper.
        """
        jacobian, indices = (
            self._outputs.evaluate_jacobian(center.x, center.p, self._compute_kink_widths(center)),
            self.terms.output_indices,
        )
        adjoint_solve_count = len(indices) + 1 + ADJOINT_SETUP_SOLVE_COUNT
        if adjoint_solve_count < len(center.p) and not self._outputs.has_scenario_values:
            x_gradients, p_gradients = zip(*map(jacobian.compute_gradient, indices), strict=True)
            derivatives = self.path.compute_gradients(center, [*x_gradients, energy_gradient])
            derivatives[:-1] += p_gradients
            return derivatives
        layout = self.path.system.layout
        columns = [
            np.r_[
                jacobian.multiply(tangent, direction)[indices],
                layout.compute_inner_product(energy_gradient, tangent),
            ]
            for direction, tangent in self.path.iter_tangents(center)
        ]
        return np.column_stack(columns)

    def _compute_kink_widths(self, center: Center) -> Array:
        return np.asarray(MARGIN_FACTOR * center.barrier_parameter**0.5 * self._kink_scales)

    def _estimate_kink_scales(self, anchor: Array) -> Array:
        """Return the typical change of the argument of each kink of the terms."""
        rng, path = np.random.default_rng(0), self.path
        x = anchor + PROBE_STEP * path.variable_scale * rng.normal(size=len(anchor))
        x = path.system.evaluate_bounds(self._origin).clip(x)
        p = self.unscale_decisions(PROBE_STEP * rng.normal(size=len(self.units)))
        old, new = (
            self._outputs.evaluate_kink_arguments(*point)
            for point in ((anchor, self._origin), (x, p))
        )
        changes = np.nan_to_num(np.abs(new - old), posinf=0).mean(axis=0)
        return np.maximum(changes / PROBE_STEP, MIN_KINK_WIDTH)

    def _compute_units(self, anchor: Array) -> Array:
        """Return the typical change of each decision."""
        path, (lower, upper) = self.path, self._decisions.bounds
        derivatives = path.system.differentiate_in_parameters(anchor, self._origin)
        scales = path.variable_scale, path.row_scale
        rates = np.array([derivatives.compute_rate(unit, *scales) for unit in np.eye(len(lower))])
        # A rate of zero or infinity, as of p^2 or sqrt(p) at zero, has no information.
        has_rate = (rates > 1 / MAX_RATE) & (rates < MAX_RATE)
        natural_units = np.where(has_rate, 1 / rates, np.where(upper - lower < np.inf, np.inf, 1.0))
        magnitudes = np.maximum(natural_units, np.abs(self._origin))
        return np.minimum(upper - lower, MAX_UNIT_FACTOR * magnitudes)

    def _build_crossing_terms(self, anchor: Array) -> tuple[Array, Array]:
        """Return the offsets and the matrix of lower - upper, where some q makes that positive."""
        system, size = self.path.system, len(self.units)
        derivatives = system.differentiate_in_parameters(anchor, self._origin).bounds
        if derivatives is None or system.bound_degree > Degree.AFFINE or size == 0:
            return np.zeros(0), np.zeros((0, size))
        lower, upper = system.evaluate_bounds(self._origin)
        is_bounded = np.isfinite(lower - upper)
        directions = np.eye(len(self._origin))[self._is_free] * self.units[:, None]

        def compute_column(direction: Array, mask: Array) -> Array:
            return np.subtract(*(bound.multiply(direction)[mask] for bound in derivatives))

        max_excess = (lower - upper)[is_bounded]
        for direction, *limits in zip(directions, *self.bounds, strict=True):
            column = compute_column(direction, is_bounded)
            max_excess += column * np.select([column < 0, column > 0], limits)
        can_cross = is_bounded.copy()
        can_cross[is_bounded] = max_excess > BOUND_ROUNDOFF_TOL
        matrix = np.column_stack([compute_column(direction, can_cross) for direction in directions])
        norms = np.abs(matrix).max(axis=1)
        return (lower - upper)[can_cross] / norms + MIN_CROSSING_DISTANCE, matrix / norms[:, None]
