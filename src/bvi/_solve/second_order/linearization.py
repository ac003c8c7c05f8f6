"""Linearizes the conditions of all scenarios at a point, with rows weighted by probability.

The unknowns are numbered as x, mu, a row for each risk measure, z, and the value at risk of each
measure. The first three exist in every scenario. The ranks exchange their scenarios, so that each
has the whole problem.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.player_problems import (
    ALL_PLAYERS,
    MIN_PROBABILITY,
    NO_PLAYER,
    PlayerProblems,
    RiskDerivatives,
)
from bvi._problems.point import Point
from bvi._problems.problem import VariableCopies
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, find_sorted_unique, hstack_broadcast
from bvi._utils.process_group import ProcessGroup


@dataclass(frozen=True)
class ScenarioLayout:
    """Stores items in one vector: an entry for each scenario, or one for a first-stage item."""

    is_first_stage: Array
    scenario_count: int

    @property
    def counts(self) -> Array:
        """The number of entries of each item."""
        return np.where(self.is_first_stage, 1, self.scenario_count)

    def find_indices(self, items: Array, scenarios: Array) -> Array:
        """Return the entry of each of `items` in `scenarios`, with broadcasting."""
        starts = np.cumsum(self.counts) - self.counts
        return np.asarray(starts[items] + scenarios * ~self.is_first_stage[items])

    def list_entries(self) -> tuple[Array, Array]:
        """Return the item and the scenario of each entry. A first-stage entry has scenario 0."""
        counts = self.counts
        items = np.repeat(np.arange(len(counts)), counts)
        return items, np.arange(len(items)) - (np.cumsum(counts) - counts)[items]


@dataclass(frozen=True, eq=False, kw_only=True)
class Linearization:
    """The weighted conditions, in which each copy of a variable is merged into its original."""

    layout: ScenarioLayout
    z_start: int  # The number of unknowns of a scenario.
    # For each unknown, as in `PlayerProblems`.
    decision_owners: Array
    constraint_owners: Array
    originals: Array  # The unknown of which each is a copy, or itself.
    # The Jacobian's terms with a value for each scenario, and those of G.
    jacobians: tuple[ScenarioMatrix, ScenarioMatrix]
    # In the order of `layout`: the point, its bounds, the rows, and their absolute term sums.
    point: Array
    lower: Array
    upper: Array
    values: Array
    magnitudes: Array
    weights: Array  # The factor of each row.

    @classmethod
    def from_point(
        cls,
        players: PlayerProblems,
        form: StandardForm,
        copies: tuple[VariableCopies, ...],
        point: Point,
    ) -> Self:
        """Linearize `form` at `point`. All ranks must call this."""
        n, p, m, process_group = form.F.size, form.row_count, form.G.size, form.process_group
        risk = RiskDerivatives(np.ones((1, n)), ScenarioMatrix.zeros(0, n), np.zeros((1, 0)))
        if players.differentiate_risk is not None and players.cost_gradient is not None:
            risk = players.differentiate_risk(point)
            form = replace(form, F=players.cost_gradient.scale_rows(risk.row_densities))
        risk_count = risk.cost_jacobian.shape[0]
        z_start = n + p + risk_count
        size = z_start + m + risk_count

        def gather_scenarios(x_part: Array, *other_parts: Array) -> Array:
            table = hstack_broadcast(x_part, *other_parts)
            local_table = np.broadcast_to(table, (form.scenario_count, table.shape[1]))
            return np.concatenate(process_group.allgather(local_table))

        x_weights = np.ones(n)
        if players.compute_row_weights is not None:
            x_weights = players.compute_row_weights(point)
        probabilities = np.maximum(form.probabilities, MIN_PROBABILITY)[:, None]
        weights = gather_scenarios(probabilities * np.r_[x_weights, np.ones(p + risk_count)])
        layout = ScenarioLayout(np.arange(size) >= z_start, len(weights))

        def flatten_parts(x: Array, z: Array, mu: Array, *, fill: float = 0.0) -> Array:
            risk_part = np.full((1, risk_count), fill)
            return np.concatenate([gather_scenarios(x, mu, risk_part).T, z, risk_part], axis=None)

        originals = _find_originals(copies, size, z_start)
        unknowns, scenarios = layout.list_entries()
        original_entries = layout.find_indices(originals[unknowns], scenarios)
        entry_weights = np.concatenate([weights.T, np.ones(m + risk_count)], axis=None)

        def merge_rows(rows: Point) -> Array:
            return np.bincount(original_entries, entry_weights * flatten_parts(*rows))

        F_jacobian = form.F.evaluate_jacobian(point.x) if form.scenario_count else form.F.M
        G_jacobian = form.G.evaluate_jacobian(point.z[None])
        terms = [
            F_jacobian,
            (-form.A).shift_indices(n, 0),
            (-form.B).shift_indices(n, z_start),
            # The row of a risk measure is dv - df, and its compliance is the inverse curvature.
            (-risk.cost_jacobian).shift_indices(n + p, 0),
            ScenarioMatrix.from_diagonal(np.ones(risk_count)).shift_indices(n + p, z_start + m),
            ScenarioMatrix.from_diagonal(1 / risk.curvatures).shift_indices(n + p, n + p),
        ]
        scenario_jacobian = _gather_matrices(
            ScenarioMatrix.from_sum(terms, (size, size)), form.scenario_count, process_group
        ).scale(left=weights)
        scenario_jacobian, G_jacobian_merged = (
            ScenarioMatrix(originals[M.rows], originals[M.cols], M.values, (size, size))
            for M in (scenario_jacobian, G_jacobian.shift_indices(z_start, z_start))
        )

        # A nonlinear term may be a difference of large values, which its Jacobian reveals.
        x_terms, z_terms, mu_terms = form.compute_term_magnitudes(point)
        x_terms = x_terms + np.nan_to_num(abs(F_jacobian) @ np.abs(point.x), posinf=0)
        z_terms = z_terms + np.nan_to_num(abs(G_jacobian) @ np.abs(point.z), posinf=0)[0]
        risk_players = np.arange(risk_count)
        no_players = np.full(risk_count, NO_PLAYER)
        decisions, constraints = players.decision_owners, players.constraint_owners
        return cls(
            layout=layout,
            z_start=z_start,
            decision_owners=np.concatenate(
                [decisions[:n], np.full(p, NO_PLAYER), no_players, decisions[n:], risk_players]
            ),
            constraint_owners=np.concatenate(
                [
                    constraints[:n],
                    np.full(p, ALL_PLAYERS),
                    risk_players,
                    constraints[n:],
                    no_players,
                ]
            ),
            originals=originals,
            jacobians=(scenario_jacobian.sum_duplicates(), G_jacobian_merged.sum_duplicates()),
            point=flatten_parts(*point),
            lower=flatten_parts(*(bounds.lower for bounds in form.all_bounds), fill=-np.inf),
            upper=flatten_parts(*(bounds.upper for bounds in form.all_bounds), fill=np.inf),
            values=merge_rows(form.evaluate_conditions(point)),
            magnitudes=merge_rows(Point(x_terms, z_terms, mu_terms)),
            weights=entry_weights,
        )

    def move_point(self, form: StandardForm, point: Point, step: Array, offset: int) -> Point:
        """Add `step`, in the order of `layout`, to `point`, whose first scenario is `offset`."""
        scenarios = offset + np.arange(form.scenario_count)[:, None]
        x_indices = self.layout.find_indices(self.originals[: form.F.size], scenarios)
        z_indices = self.layout.find_indices(self.z_start + np.arange(form.G.size), np.array(0))
        moved = replace(point, x=point.x + step[x_indices], z=point.z + step[z_indices])
        return form.clip_point(moved)


def _find_originals(copies: tuple[VariableCopies, ...], size: int, z_start: int) -> Array:
    """Map each unknown to the declared one that it copies. A copy may be made of an earlier one."""
    originals = np.arange(size)
    for indices, part, original_indices, _ in copies:
        originals[indices] = originals[original_indices + z_start * (part == "z")]
    return originals


def _gather_matrices(
    matrix: ScenarioMatrix, scenario_count: int, process_group: ProcessGroup
) -> ScenarioMatrix:
    """Return the matrices of the scenarios of all ranks, on the union of their patterns."""
    if process_group.size == 1:
        return matrix
    parts = process_group.allgather((matrix, scenario_count))
    keys = find_sorted_unique(np.concatenate([part.keys for part, _ in parts]))
    values = [
        np.broadcast_to(part.expand_to_pattern(keys).values, (count, len(keys)))
        for part, count in parts
    ]
    return replace(matrix.expand_to_pattern(keys), values=np.concatenate(values))
