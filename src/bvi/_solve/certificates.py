"""The search for a Farkas certificate, which proves that a problem has no solution.

Write the conditions as 0 in f(u) + N(u), with f(u) = K u + q and N the normal cone of the bounds.
Any solution satisfies v' f(u) >= 0 for each v in the recession cone of the bounds. So if such a v
has v' f(u) < 0 for all u within the bounds, no solution exists. If v uses only the rows of
constraints, it proves infeasibility. If a certificate exists, the least-squares violation of the
conditions is one.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._ipm.solver import InteriorPointSolver
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.interior_point.inner_solves import run_to_tolerance
from bvi._methods.solve_state import SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import Status
from bvi._utils.arrays import Array, compute_max_abs, hstack_broadcast

# The least-squares problem is solved to machine precision.
LEAST_SQUARES_MERIT_TOL = 1e-16
# A scaled violation below this is round-off, and yields no certificate.
MIN_SCALED_VIOLATION = 1e-11
# Rays are searched only if the scaled violation of the constraints is at most this, because the
# status `unbounded` states that the constraints can be met.
MAX_FEASIBLE_VIOLATION = 1e-10
# The least-squares problem resolves a scaled violation only to about 1e-8. If one below this yields
# no certificate, the problem is solved again with the violation magnified,
MAX_UNRESOLVED_VIOLATION = 1e-3
# by at most this factor, beyond which the penalty would fall below the regularization.
MAX_MAGNIFICATION = 1e6
# A probability below this fraction of the uniform one is treated as zero.
NEGLIGIBLE_PROBABILITY_FRACTION = 1e-6

# The barrier keeps entries of v slightly off zero, which would name irrelevant rows. Entries below
# each of these fractions of the largest are dropped in turn, until a certificate is valid.
DROP_TOLERANCES = (1e-6, 1e-9, 0.0)
# A row counts as satisfied if its violation, in the user's units, is below both this and `tol`.
FEASIBILITY_ROUNDOFF_TOL = 1e-12
# The margin is reduced by this fraction of the absolute terms in it, to cover their round-off.
MARGIN_ROUNDOFF_TOL = 1e-10
# A computed certificate is exact only up to round-off, so it cannot hold on an unbounded set. It
# must hold up to this multiple of each variable's typical size.
VALIDITY_RADIUS = 1e7
# Those sizes are estimates. So a certificate must also be exact for a matrix whose entries differ
# from those of K by at most this fraction,
CANCELLATION_TOL = 1e-6
# or are zero where the scaled entries of K are below this.
NEGLIGIBLE_COEFFICIENT = 1e-13


class InfeasibilityCertificate(NamedTuple):
    """A certificate in the variables of the standard form. `Certificate` is its public form."""

    # Either `infeasible` or `unbounded`.
    status: Status
    direction: Point
    # The weight of each scenario in v' f(u).
    weights: Array
    # v' f(u) is at most -margin within the bounds.
    margin: float


class _SearchResult(NamedTuple):
    certificate: InfeasibilityCertificate | None
    scaled_violation: float


def find_certificate(
    form: StandardForm,
    state: SolveState,
    build_relaxation: Callable[[StandardForm, SolveState], StandardForm],
    search_rays: bool,
) -> InfeasibilityCertificate | None:
    """Search for a certificate of infeasibility, and then for an unbounded ray.

    `build_relaxation` returns an affine relaxation of the constraints of a nonlinear `form`. Rays
    are searched only in an affine form, and `search_rays` must be false if it omits any term.
    """
    affine_form = form if form.is_affine else build_relaxation(form, state)
    constraint_mask = form.constraint_mask
    for x_mask, z_mask in filter(None, (form.balance_masks, form.declared_equation_masks)):
        constraint_mask |= np.r_[x_mask, np.zeros(form.row_count, bool), z_mask]
    process_group = form.process_group
    uniform = np.full(form.scenario_count, 1 / process_group.allreduce_sum(form.scenario_count))
    scaling = affine_form.scaling
    certificate, violation = _search_rows(
        affine_form, state, scaling, constraint_mask, uniform, Status.infeasible
    )
    if certificate is None and MAX_FEASIBLE_VIOLATION < violation < MAX_UNRESOLVED_VIOLATION:
        magnification = min(1 / violation, MAX_MAGNIFICATION)
        certificate, violation = _search_rows(
            affine_form, state, scaling, constraint_mask, uniform, Status.infeasible, magnification
        )
    if (
        certificate is not None
        or violation > MAX_FEASIBLE_VIOLATION
        or not (search_rays and form.is_affine)
    ):
        return certificate

    size = len(constraint_mask)
    searches = [(np.ones(size, bool), form.probabilities)]
    # A scenario of probability zero can also have no solution, and then has none for any z. Its
    # ray is found with uniform weights and without the rows of z.
    negligible_probability = NEGLIGIBLE_PROBABILITY_FRACTION * uniform.max(initial=0)
    if process_group.allreduce_max(form.probabilities.min(initial=1) < negligible_probability):
        searches.append((np.arange(size) < size - form.G.size, uniform))
    for row_mask, weights in searches:
        certificate, _ = _search_rows(form, state, scaling, row_mask, weights, Status.unbounded)
        if certificate is not None:
            return certificate
    return None


def _search_rows(
    form: StandardForm,
    state: SolveState,
    scaling: Scaling,
    row_mask: Array,
    weights: Array,
    status: Status,
    magnification: float = 1.0,
) -> _SearchResult:
    """Search for a certificate that uses only the rows in `row_mask`.

    The candidate is their least-squares violation, multiplied by `magnification`.
    """
    if not row_mask.any():
        return _SearchResult(None, 0.0)
    system = replace(form.build_system(), weights=weights)
    process_group, block_size = system.process_group, system.block_size
    block_scale, link_scale = np.split(scaling.variable_scale, [block_size])
    farkas_system = _FarkasSystem(system, row_mask, scaling)

    # Each entry of v has the scale of the corresponding entry of u.
    doubled_scaling = Scaling(
        np.r_[np.tile(block_scale, 2), np.tile(link_scale, 2)], scaling.objective_scale
    )
    solver = InteriorPointSolver(
        farkas_system.build_least_squares_system(1 / magnification),
        state.resources,
        scaling=doubled_scaling,
    )
    run_to_tolerance(solver, state, 0.0, LEAST_SQUARES_MERIT_TOL)
    u, y = solver.get_point(best=True)
    v, v_link = u[:, block_size:], y[system.link_count :]
    scaled_v, scaled_v_link = np.abs(v) / block_scale, np.abs(v_link) / link_scale
    violation = process_group.allreduce_max(
        max(compute_max_abs(scaled_v), compute_max_abs(scaled_v_link))
    )
    failure = _SearchResult(None, violation / magnification)
    if not MIN_SCALED_VIOLATION < failure.scaled_violation < np.inf:
        return failure

    min_margin = min(state.tol, FEASIBILITY_ROUNDOFF_TOL) * min(weights.min(initial=1.0), 1.0)
    min_margin = -process_group.allreduce_max(-min_margin)
    noise_levels = (
        NEGLIGIBLE_COEFFICIENT * violation * scaling.objective_scale / scaling.variable_scale
    )
    for drop_tolerance in DROP_TOLERANCES:
        threshold = drop_tolerance * violation
        direction = v * (scaled_v > threshold), v_link * (scaled_v_link > threshold)
        margin = farkas_system.compute_margin(*direction)
        max_entry = process_group.allreduce_max(max(map(compute_max_abs, direction)))
        if margin > min_margin * max_entry and farkas_system.is_bounded_above(
            *direction, noise_levels
        ):
            normalized_direction = form.from_blocks(*(part / violation for part in direction))
            certificate = InfeasibilityCertificate(
                status, normalized_direction, weights, margin / violation
            )
            return failure._replace(certificate=certificate)
    return failure


class _FarkasSystem:
    """The rows `row_mask` of an affine system, and the tests of a candidate certificate for them.

    A candidate has the entries `v` for the blocks, and `v_link` for the linking variables.
    """

    def __init__(self, system: BlockMCP, row_mask: Array, scaling: Scaling) -> None:
        self._system = system
        self._scaling = scaling
        block_mask, link_mask = np.split(row_mask, [system.block_size])
        # K contains the terms of each scenario, and H those among the linking variables alone.
        self._K = ScenarioMatrix.from_sum(
            [term.select_entries(row_mask[term.rows]) for term in system.expand_terms()],
            (len(row_mask), len(row_mask)),
        )
        self._H = system.linking_map.M.select_entries(link_mask[system.linking_map.M.rows])
        self._block_cone = _build_recession_cone(system.block_bounds, block_mask)
        self._link_cone = _build_recession_cone(system.linking_bounds, link_mask)

    def build_least_squares_system(self, penalty: float) -> BlockMCP:
        """Return the optimality conditions for minimizing the weighted squared violation.

        With P the positive diagonal scale times `penalty`, the unknowns (u, v) satisfy::

            0 in -K' v + N(u)              on the bounds
            0 in K u + q + P v + N(v)      on the recession cone of the bounds
        """
        system, K = self._system, self._K
        block_size, link_count = system.block_size, system.link_count
        block_diagonal, link_diagonal = np.split(
            penalty * self._scaling.diagonal_scale, [block_size]
        )
        # The unknowns are ordered as (block u, block v, linking u, linking v).
        rows = np.where(K.rows < block_size, K.rows + block_size, K.rows + block_size + link_count)
        cols = np.where(K.cols < block_size, K.cols, K.cols + block_size)
        skew_term = ScenarioMatrix(rows, cols, K.values, (2 * K.shape[0], 2 * K.shape[0]))
        block_penalty = ScenarioMatrix.from_diagonal(block_diagonal)
        link_penalty = ScenarioMatrix.from_diagonal(link_diagonal)
        H = self._H.shift_indices(link_count, 0)
        linking_matrix = ScenarioMatrix.from_sum(
            [H, -H.T, link_penalty.shift_indices(link_count, link_count)],
            (2 * link_count, 2 * link_count),
        )
        linking_offset = hstack_broadcast(np.zeros((1, link_count)), system.linking_map.c)
        return replace(
            system,
            terms=(
                MatrixTerm(skew_term, is_skew=True),
                MatrixTerm(block_penalty.shift_indices(block_size, block_size)),
            ),
            offsets=(np.zeros((1, block_size)), system.concatenate_offsets()[:, :block_size]),
            bound_segments=(*system.bound_segments, self._block_cone),
            linking_map=SemilinearMap(linking_matrix, linking_offset),
            linking_bounds=system.linking_bounds.concatenate(self._link_cone),
            is_dual=np.zeros(0, bool),
            is_indicator=np.zeros(0, bool),
            eliminate_first=np.zeros(0, bool),
        )

    def compute_margin(self, v: Array, v_link: Array) -> float:
        """Return the negated maximum of v' f(u) within the bounds, reduced by its round-off."""
        system = self._system
        block_gradient, link_gradient = self._multiply_transpose(self._K, self._H, v, v_link)
        block_scale, link_scale = np.split(self._scaling.variable_scale, [system.block_size])
        block_constants = v * system.concatenate_offsets()[:, : system.block_size]
        block_maxima = _maximize_affine_function(
            block_gradient, block_constants, system.block_bounds, block_scale
        )
        link_maximum = _maximize_affine_function(
            link_gradient, v_link * system.linking_map.c, system.linking_bounds, link_scale
        )[0]
        return -float(
            system.process_group.allreduce_sum(system.weights @ block_maxima) + link_maximum
        )

    def is_bounded_above(self, v: Array, v_link: Array, noise_levels: Array) -> bool:
        """Return whether each derivative of v' f toward an infinite bound is negligible."""
        system, is_increasing = self._system, False
        for gradient, term_magnitude, noise_level, bounds in zip(
            self._multiply_transpose(self._K, self._H, v, v_link),
            self._multiply_transpose(abs(self._K), abs(self._H), np.abs(v), np.abs(v_link)),
            np.split(noise_levels, [system.block_size]),
            (system.block_bounds, system.linking_bounds),
            strict=True,
        ):
            is_unbounded = np.isinf(np.where(gradient > 0, bounds.upper, bounds.lower))
            is_significant = np.abs(gradient) > CANCELLATION_TOL * term_magnitude + noise_level
            is_increasing |= bool((is_unbounded & is_significant).any())
        return not system.process_group.allreduce_max(is_increasing)

    def _multiply_transpose(
        self, K: ScenarioMatrix, H: ScenarioMatrix, v: Array, v_link: Array
    ) -> tuple[Array, Array]:
        """Return the gradient of v' f in the variables of each block, and in the linking ones."""
        system = self._system
        block_gradient, link_terms = np.split(
            K.T @ hstack_broadcast(v, v_link[None]), [system.block_size], axis=1
        )
        link_sum = system.process_group.allreduce_sum(system.weights @ link_terms)
        return block_gradient, link_sum + H.T @ v_link


def _build_recession_cone(bounds: Bounds, mask: Array) -> Bounds:
    """Return the directions in which `bounds` is unbounded, with zeros outside `mask`."""
    return Bounds(
        np.where(np.isneginf(bounds.lower) & mask, -np.inf, 0.0),
        np.where(np.isposinf(bounds.upper) & mask, np.inf, 0.0),
    )


def _maximize_affine_function(
    gradient: Array, constants: Array, bounds: Bounds, scale: Array
) -> Array:
    """For each row, return an upper bound on sum(gradient * u + constants) within `bounds`.

    An infinite bound is replaced by VALIDITY_RADIUS times `scale`.
    """
    bound = np.where(gradient > 0, bounds.upper, bounds.lower)
    artificial_bound = np.copysign(VALIDITY_RADIUS * scale, gradient)
    terms = gradient * np.where(np.isfinite(bound), bound, artificial_bound)
    roundoff = MARGIN_ROUNDOFF_TOL * (np.abs(terms) + np.abs(constants))
    return np.asarray((terms + constants + roundoff).sum(axis=1))
