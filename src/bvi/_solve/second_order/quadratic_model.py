"""Builds the second-order model of the players' problems, and searches it for descent directions.

An inequality with multiplier mu and slack s enters with the compliance s / mu, as in a barrier
method. That needs no threshold for an active set, and so does not depend on units: the row is an
equation if s = 0, and has no effect if mu = 0.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from bvi._linalg.negative_curvature import ConstrainedHessian, CurvatureDirections, InterruptCheck
from bvi._problems.player_problems import ALL_PLAYERS, NO_PLAYER
from bvi._solve.second_order.hessians import have_common_player
from bvi._solve.second_order.linearization import Linearization, ScenarioLayout
from bvi._utils.arrays import Array

# A multiplier counts as zero below this fraction of the other terms in the rows that it enters.
MULTIPLIER_ROUNDOFF_TOL = 1e-10
# The compliance is s / mu times this. At a degenerate minimum, such as that of x y on x, y >= 0,
# the exact compliance would leave the model on the boundary of convexity.
COMPLIANCE_FACTOR = 0.25
# A direction is parallel to a row if the cosine of their angle, in scaled variables, is below this.
PARALLEL_TOL = 1e-7
# Rows that block both signs of a direction become equations at most this many times. Searching all
# their combinations would be a test of copositivity, which is NP-hard.
MAX_BLOCKING_ROUND_COUNT = 20
# The step along an unbounded direction changes some variable by this multiple of max(|x|, 1).
UNBOUNDED_STEP_FACTOR = 10.0


class Rows(NamedTuple):
    """Linearized constraints on a step d: slacks + matrix @ d >= 0, or == 0 for an equation."""

    matrix: sp.csr_array
    slacks: Array  # Infinite for a row that does not limit the step.
    compliances: Array
    is_tight: Array  # Whether the slack is zero within the tolerance of the solve.


class DescentStep(NamedTuple):
    """A feasible step of negative curvature, with an entry for each variable of the model."""

    step: Array
    weights: Array  # The magnitude of the direction, in scaled variables.
    groups: Array  # The steps of different groups of variables are independent.


@dataclass(frozen=True, eq=False)
class QuadraticModel:
    """The Hessians and constraints of several players, as independent blocks of one problem.

    A constraint or an auxiliary variable that players share has a copy for each of them.
    """

    entries: Array  # The index of each variable in the vectors of the `Linearization`.
    players: Array  # The player of each variable.
    point: Array
    gradient: Array
    hessian: sp.csr_array
    rows: Rows

    @classmethod
    def from_linearization(cls, conditions: Linearization, players: Array, tol: float) -> Self:
        """Extract the problems of `players`. `tol` is the tolerance of the solve."""
        assembler = _Assembler(conditions, players)
        entries, entry_players = assembler.variables.list_entries()
        hessian, gradients = assembler.assemble_matrices()
        # A derivative is infinite only at a bound that is active, as for sqrt(x) at zero.
        is_regular = np.isfinite(abs(hessian).sum(axis=1) + abs(gradients).sum(axis=0))
        is_free = is_regular & (conditions.lower[entries] < conditions.upper[entries])
        entries, hessian = entries[is_free], hessian[is_free][:, is_free]
        parts = [
            _build_constraint_rows(conditions, assembler, gradients[:, is_free], entries, tol),
            *(_build_bound_rows(conditions, entries, sign, tol) for sign in (1, -1)),
        ]
        matrices, *vectors = zip(*parts, strict=True)
        rows = Rows(sp.vstack(matrices, format="csr"), *map(np.concatenate, vectors))
        point, gradient = conditions.point[entries], conditions.values[entries]
        return cls(entries, entry_players[is_free], point, gradient, hessian, rows)

    def is_convex_without_inequalities(self, tol: float, check_interrupt: InterruptCheck) -> bool:
        """Return whether the Hessian is semidefinite on the null space of the equations."""
        compliances = np.where(np.isfinite(self.rows.slacks), np.inf, self.rows.compliances)
        rng = np.random.default_rng(0)
        return self._find_directions(compliances, tol, check_interrupt, rng) is None

    def find_curvature_beyond_bounds(
        self, tol: float, check_interrupt: InterruptCheck
    ) -> CurvatureDirections | None:
        """Search for negative curvature without the inequalities on a single variable."""
        rows = self.rows
        is_bound = (np.diff(rows.matrix.indptr) == 1) & np.isfinite(rows.slacks)
        compliances = np.where(is_bound, np.inf, rows.compliances)
        return self._find_directions(compliances, tol, check_interrupt, np.random.default_rng(0))

    def find_descent_step(
        self, tol: float, check_interrupt: InterruptCheck, attempt: int
    ) -> DescentStep | None:
        """Return a step along directions of negative curvature, to the boundary, if there is one.

        The first `attempt` takes the sign that allows the longer step, which is the better one for
        a quadratic cost. Later attempts follow the remaining gradient, as x^3 requires.
        """
        rows, compliances = self.rows, self.rows.compliances.copy()
        rng = np.random.default_rng(attempt)
        for _ in range(MAX_BLOCKING_ROUND_COUNT):
            directions = self._find_directions(compliances, tol, check_interrupt, rng)
            if directions is None:
                break
            direction, scales, groups = directions
            group_count = groups.max() + 1
            # The rate at which the direction of each group changes each row.
            by_group = sp.csr_array((direction, (np.arange(len(groups)), groups)))
            changes = (rows.matrix @ by_group).tocoo()
            min_rates = PARALLEL_TOL * (abs(rows.matrix) @ scales)
            is_limit = np.abs(changes.data) > min_rates[changes.row]
            is_limit &= np.isfinite(rows.slacks[changes.row])
            indices, rates = changes.row[is_limit], changes.data[is_limit]
            # Index 0 is for a step along the direction, and index 1 for a step against it.
            sides = (rates > 0).astype(int), changes.col[is_limit]
            lengths, blocking_counts = np.full((2, group_count), np.inf), np.zeros((2, group_count))
            np.minimum.at(lengths, sides, rows.slacks[indices] / np.abs(rates))
            np.add.at(blocking_counts, sides, rows.is_tight[indices])
            lengths[blocking_counts > 0] = 0

            relative_rates = np.full(group_count, np.finfo(float).tiny)
            np.maximum.at(relative_rates, groups, np.abs(direction) / np.fmax(abs(self.point), 1))
            lengths = np.where(np.isinf(lengths), UNBOUNDED_STEP_FACTOR / relative_rates, lengths)
            slopes = np.bincount(groups, direction * self.gradient) * (attempt > 0)
            follows_gradient = (slopes != 0) & lengths.all(axis=0)
            is_forward = np.where(follows_gradient, slopes < 0, lengths[0] >= lengths[1])
            signed_lengths = np.where(is_forward, lengths[0], -lengths[1])
            step = np.where(direction != 0, direction * signed_lengths[groups], 0)
            if step.any():
                return DescentStep(step, directions.weights * (step != 0), groups)
            is_chosen_side = sides[0] == blocking_counts.argmin(axis=0)[sides[1]]
            compliances[indices[is_chosen_side & rows.is_tight[indices]]] = 0
        return None

    def _find_directions(
        self,
        compliances: Array,
        tol: float,
        check_interrupt: InterruptCheck,
        rng: np.random.Generator,
    ) -> CurvatureDirections | None:
        """Search under the rows of finite compliance, without the variables that they fix."""
        matrix, size = self.rows.matrix, len(self.entries)
        is_free = np.ones(size, bool)
        is_free[matrix[(compliances == 0) & (np.diff(matrix.indptr) == 1)].indices] = False
        hessian = self.hessian[is_free][:, is_free]
        if not hessian.nnz:
            return None
        is_active = (compliances < np.inf) & (abs(matrix) @ is_free > 0)
        constraints = matrix[is_active][:, is_free]
        system = ConstrainedHessian(
            hessian, constraints, compliances[is_active], tol, check_interrupt
        )
        if (free_part := system.find_directions(rng)) is None:
            return None
        directions = CurvatureDirections(np.zeros(size), np.zeros(size), np.zeros(size, int))
        for vector, free_values in zip(directions, free_part, strict=True):
            vector[is_free] = free_values
        return directions


class _PlayerItems:
    """Numbers pairs of an unknown and a player, which are encoded as `keys`, in every scenario."""

    def __init__(self, conditions: Linearization, keys: Array) -> None:
        self._conditions = conditions
        self._keys = np.unique(keys)
        self._players, self._unknowns = np.divmod(self._keys, len(conditions.originals))
        is_first_stage = conditions.layout.is_first_stage[self._unknowns]
        self._layout = ScenarioLayout(is_first_stage, conditions.layout.scenario_count)
        self.size = int(self._layout.counts.sum())

    def find_indices(self, keys: Array, scenario_count: int) -> Array:
        """Return the index of each of `keys` in each of the first `scenario_count` scenarios."""
        items = np.searchsorted(self._keys, keys)
        return self._layout.find_indices(items, np.arange(scenario_count)[:, None])

    def list_entries(self) -> tuple[Array, Array]:
        """Return the index of each pair in the `Linearization`, and its player."""
        items, scenarios = self._layout.list_entries()
        entries = self._conditions.layout.find_indices(self._unknowns[items], scenarios)
        return entries, self._players[items]


class _Term(NamedTuple):
    """Entries of a Jacobian, with the keys of `_PlayerItems`, and values for each scenario."""

    row_keys: Array
    column_keys: Array
    values: Array


class _Assembler:
    """Assigns the entries of the Jacobian to the Hessians and constraints of `players`."""

    def __init__(self, conditions: Linearization, players: Array) -> None:
        self._conditions = conditions
        self._players = players
        constraint_owners = conditions.constraint_owners
        gradient_owners = np.where(
            constraint_owners == NO_PLAYER, conditions.decision_owners, NO_PLAYER
        )
        self._hessian_terms = self._select_terms(gradient_owners)
        self._constraint_terms = self._select_terms(constraint_owners)
        variable_keys = [term.row_keys for term in self._hessian_terms]
        variable_keys += [term.column_keys for term in self._hessian_terms + self._constraint_terms]
        constraint_keys = [term.row_keys for term in self._constraint_terms]
        self.variables = _PlayerItems(conditions, np.concatenate(variable_keys))
        self.constraints = _PlayerItems(conditions, np.concatenate(constraint_keys))

    def assemble_matrices(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Return the symmetric Hessian, and the gradients of the constraints."""
        hessian = self._assemble_matrix(self._hessian_terms, self.variables)
        gradients = self._assemble_matrix(self._constraint_terms, self.constraints)
        return sp.csr_array((hessian + hessian.T) / 2), gradients

    def extract_compliances(self) -> Array:
        """Return the derivative of each constraint in its own multiplier."""
        conditions, layout = self._conditions, self._conditions.layout
        diagonal = np.zeros(len(conditions.point))
        is_multiplier = conditions.decision_owners == NO_PLAYER
        for jacobian in conditions.jacobians:
            part = jacobian.select_entries(
                (jacobian.rows == jacobian.cols) & is_multiplier[jacobian.rows]
            )
            scenarios = np.arange(len(part.values))[:, None]
            np.add.at(diagonal, layout.find_indices(part.rows, scenarios), part.values)
        return np.fmax(diagonal[self.constraints.list_entries()[0]], 0)

    def _select_terms(self, row_owners: Array) -> list[_Term]:
        """Return the derivatives of the rows of each player in that player's decisions."""
        conditions, players, terms = self._conditions, self._players, []
        size = len(conditions.originals)
        for jacobian in conditions.jacobians:
            owners = row_owners[jacobian.rows], conditions.decision_owners[jacobian.cols]
            entry_players = np.where(have_common_player(*owners), np.maximum(*owners), NO_PLAYER)
            private = np.flatnonzero(np.isin(entry_players, players))
            shared = np.flatnonzero(entry_players == ALL_PLAYERS)
            indices = np.r_[private, np.repeat(shared, len(players))]
            offsets = size * np.r_[entry_players[private], np.tile(players, len(shared))]
            row_keys, column_keys = (
                offsets + jacobian.rows[indices],
                offsets + jacobian.cols[indices],
            )
            terms.append(_Term(row_keys, column_keys, jacobian.values[:, indices]))
        return terms

    def _assemble_matrix(self, terms: list[_Term], row_items: _PlayerItems) -> sp.csr_array:
        rows = [row_items.find_indices(term.row_keys, len(term.values)) for term in terms]
        cols = [self.variables.find_indices(term.column_keys, len(term.values)) for term in terms]
        values, *coordinates = (
            np.concatenate(parts, axis=None) for parts in ([t.values for t in terms], rows, cols)
        )
        matrix = sp.csr_array((values, tuple(coordinates)), (row_items.size, self.variables.size))
        matrix.eliminate_zeros()
        return matrix


def _build_constraint_rows(
    conditions: Linearization,
    assembler: _Assembler,
    gradients: sp.csr_array,
    variable_entries: Array,
    tol: float,
) -> Rows:
    """Return the rows of the constraints, whose multipliers may have any bounds."""
    entries, _ = assembler.constraints.list_entries()
    multipliers, values = conditions.point[entries], conditions.values[entries]
    distances = multipliers - conditions.lower[entries], conditions.upper[entries] - multipliers
    signs = np.where(distances[0] <= distances[1], 1.0, -1.0)
    forces = np.minimum(*distances)
    slacks = np.maximum(signs * values, 0)
    intrinsic_compliances = assembler.extract_compliances()
    is_inequality = np.isfinite(forces)
    relative_forces = forces * (abs(gradients) @ (1 / conditions.magnitudes[variable_entries]))
    is_inactive = is_inequality & ~(relative_forces > MULTIPLIER_ROUNDOFF_TOL)
    compliances = intrinsic_compliances + COMPLIANCE_FACTOR * slacks / forces
    return Rows(
        sp.csr_array(gradients * signs[:, None]),
        np.where(is_inequality & (intrinsic_compliances == 0), slacks, np.inf),
        np.where(is_inactive, np.inf, compliances),
        slacks <= tol * np.maximum(conditions.magnitudes[entries], conditions.weights[entries]),
    )


def _build_bound_rows(conditions: Linearization, entries: Array, sign: int, tol: float) -> Rows:
    """Return the rows of the finite lower bounds if `sign` is 1, or of the upper bounds if -1."""
    bounds = conditions.lower if sign > 0 else conditions.upper
    indices = np.flatnonzero(np.isfinite(bounds[entries]))
    matrix = sp.csr_array(
        (np.full(len(indices), float(sign)), indices, np.arange(len(indices) + 1)),
        (len(indices), len(entries)),
    )
    entries = entries[indices]
    slacks = np.maximum(sign * (conditions.point[entries] - bounds[entries]), 0)
    forces = sign * conditions.values[entries]
    is_inactive = forces <= MULTIPLIER_ROUNDOFF_TOL * conditions.magnitudes[entries]
    compliances = np.where(is_inactive, np.inf, COMPLIANCE_FACTOR * slacks / forces)
    widths = conditions.upper[entries] - conditions.lower[entries]
    return Rows(matrix, slacks, compliances, slacks <= tol * np.minimum(widths, 1))
