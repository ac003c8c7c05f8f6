"""Assembles the symbolic conditions of a two-stage model, for one scenario, in standard form.

A linear constraint that binds all its variables becomes rows of A and B, or a constraint on z. Any
other constraint gets a multiplier among the unknowns. Two kinds of copy, each linked to its
original by an equality row, cover what the standard form cannot express directly:

- A first-stage variable gets a scenario copy if F or a second-stage cost depends on it. A term in
  the copy's row reaches the original's row as an expectation over the scenarios.
- A risk-averse player's variable gets a risk-neutral copy if such a multiplier or an averaged cost
  acts on it. The term then reaches the player through the linking row, so the player's risk
  density does not multiply it.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._expression.graph import ZERO, concatenate_indices
from bvi._labels.solution_labels import Label
from bvi._model.compiler.derivatives import (
    PartialDerivatives,
    binds_all_variables,
    differentiate_constraint,
    differentiate_costs,
    is_linear_constraint,
)
from bvi._model.model_data import Constraint, ModelData, Variable
from bvi._problems.player_problems import ALL_PLAYERS, NO_PLAYER
from bvi._problems.risk.measures import Expectation, Measure
from bvi._utils.arrays import Array


def is_risk_averse(measure: Measure) -> bool:
    return not isinstance(measure, Expectation)


class UnknownTable:
    """The entries of x and z in order of creation, with an array for each of their attributes."""

    def __init__(self) -> None:
        self.symbols = concatenate_indices([])
        self.lower = concatenate_indices([])
        self.upper = concatenate_indices([])
        self.is_first_stage = np.zeros(0, bool)
        self.is_balance = np.zeros(0, bool)
        # The player whose risk density multiplies the row. The index after the last player denotes
        # an extra, risk-neutral player, who owns all other unknowns.
        self.owners = concatenate_indices([])
        # The player whose best response may change the unknown, or NO_PLAYER, or ALL_PLAYERS.
        self.controlling_players = concatenate_indices([])

    def __len__(self) -> int:
        return len(self.symbols)

    def append_unknowns(
        self,
        symbols: Array,
        *,
        lower: ArrayLike,
        upper: ArrayLike,
        is_first_stage: ArrayLike,
        is_balance: ArrayLike,
        owners: ArrayLike,
        controlling_players: ArrayLike,
    ) -> Array:
        """Append `symbols`, broadcast the attributes to them, and return their indices."""

        def extend_column(column: Array, values: ArrayLike) -> Array:
            return np.concatenate([column, np.broadcast_to(values, len(symbols))])

        first_index = len(self)
        self.symbols = extend_column(self.symbols, symbols)
        self.lower = extend_column(self.lower, lower)
        self.upper = extend_column(self.upper, upper)
        self.is_first_stage = extend_column(self.is_first_stage, is_first_stage)
        self.is_balance = extend_column(self.is_balance, is_balance)
        self.owners = extend_column(self.owners, owners)
        self.controlling_players = extend_column(self.controlling_players, controlling_players)
        return np.arange(first_index, len(self))

    def find_indices(self, symbols: Array) -> Array:
        return np.searchsorted(self.symbols, symbols)

    def find_part_indices(self, part: str) -> Array:
        """Return the indices of the unknowns in `part`, which is "x" or "z"."""
        return np.flatnonzero(self.is_first_stage == (part == "z"))


class SymbolicRows(NamedTuple):
    """The linear constraints `entries` <= 0, or == 0 where `is_equality`."""

    entries: Array
    is_equality: Array


class LinkedCopies(NamedTuple):
    """Copies and their originals, as indices in the `UnknownTable`, and their first row of mu."""

    indices: Array
    original_indices: Array
    first_linking_row: int


class TwoStageConditions:
    """The unknowns, operator and linear rows of a smooth two-stage model.

    `cost_derivatives` are those of the costs under the risk measures.

    Attributes
    ----------
    unknowns : UnknownTable
    operator_rows : array
        The node of F or G for each unknown.
    linear_rows : dict
        The rows of the scenarios, under "mu", and of the first stage, under "nu".
    second_stage_costs : array
        The node of each player's cost, in terms of x alone.
    copies : list of LinkedCopies
    labels : list of Label
    """

    def __init__(
        self, smooth_model: ModelData, cost_derivatives: Iterable[PartialDerivatives]
    ) -> None:
        self._model_data = smooth_model
        self._graph = smooth_model.graph
        self._neutral_player = len(smooth_model.risk_measures)
        self._is_risk_averse = np.array([*map(is_risk_averse, smooth_model.risk_measures), False])
        self.unknowns = UnknownTable()
        self.linear_rows: dict[str, list[SymbolicRows]] = {"mu": [], "nu": []}
        self.labels: list[Label] = []
        self.copies: list[LinkedCopies] = []
        self._terms: list[tuple[Array, Array]] = []  # Indices of unknowns, and terms of their rows.

        self._add_variables()
        # For each declared unknown, the index of its scenario copy if it has one, else its own.
        self._scenario_indices = np.arange(len(self.unknowns))
        self._add_costs(cost_derivatives)
        for variable in smooth_model.variables:
            self._add_condition(variable)
        self._add_constraints()
        self.operator_rows = self._graph.sum_by_group(
            concatenate_indices(terms for _, terms in self._terms),
            concatenate_indices(indices for indices, _ in self._terms),
            len(self.unknowns),
        )

    def _add_variables(self) -> None:
        variables, starts = self._model_data.variables, {"x": 0, "z": 0}
        for variable in variables:
            part = "z" if variable.stage == 1 else "x"
            self.labels.append(variable.build_label(part, starts[part]))
            starts[part] += len(variable.symbols)
        sizes = [len(variable.symbols) for variable in variables]
        owners = concatenate_indices(variable.entry_owners for variable in variables)
        controllers = np.repeat(np.array(list(map(_get_controlling_player, variables))), sizes)
        bounds = [variable.bounds for variable in variables]
        self.unknowns.append_unknowns(
            concatenate_indices(variable.symbols for variable in variables),
            lower=concatenate_indices(lower for lower, _ in bounds),
            upper=concatenate_indices(upper for _, upper in bounds),
            is_first_stage=np.repeat([variable.stage == 1 for variable in variables], sizes),
            is_balance=np.repeat([variable.is_balance for variable in variables], sizes),
            owners=np.where(owners == NO_PLAYER, self._neutral_player, owners),
            controlling_players=np.where(owners == NO_PLAYER, controllers, owners),
        )

    def _add_costs(self, cost_derivatives: Iterable[PartialDerivatives]) -> None:
        self.second_stage_costs = concatenate_indices(
            self._substitute_scenario_copies(
                concatenate_indices(group.costs[1:] or [np.full(len(group.risk_measures), ZERO)])
            )
            for group in self._model_data.player_groups
            if group.costs is not None
        )
        for partials in cost_derivatives:
            indices, terms, _ = self._assign_derivatives([partials], is_risk_weighted=True)
            self._terms.append((indices, terms))
        averaged_derivatives = list(differentiate_costs(self._model_data, averaged=True))
        indices, terms, _ = self._assign_derivatives(averaged_derivatives, is_risk_weighted=False)
        self._terms.append((indices, terms))

    def _add_condition(self, variable: Variable) -> None:
        if (condition := variable.condition) is None:
            return
        indices = self.unknowns.find_indices(variable.symbols)
        if variable.stage > 1:
            condition = self._substitute_scenario_copies(condition)
        self._terms.append((indices, condition))
        for terms, _ in variable.averaged_terms:
            copy_indices = self._get_or_create_scenario_copies(indices)
            self._terms.append((copy_indices, self._substitute_scenario_copies(terms)))

    def _add_constraints(self) -> None:
        model_data, general_constraints = self._model_data, []
        for constraint in model_data.constraints:
            is_linear = is_linear_constraint(model_data, constraint)
            if is_linear and binds_all_variables(model_data, constraint):
                part = "nu" if constraint.stage == 1 else "mu"
                self.labels.append(constraint.build_label(part, self._count_rows(part)))
                rows = SymbolicRows(constraint.entries, constraint.is_equality)
                self.linear_rows[part].append(rows)
            else:
                general_constraints.append(constraint)
        for constraint in general_constraints:
            self._add_multipliers(constraint)

    def _add_multipliers(self, constraint: Constraint) -> None:
        """Add the multipliers of `constraint` as unknowns, with their Lagrangian terms."""
        graph, is_first_stage = self._graph, constraint.stage == 1
        derivatives = list(differentiate_constraint(self._model_data, constraint))
        indices, terms, entries = self._assign_derivatives(
            derivatives, is_risk_weighted=False, extra_nodes=constraint.entries
        )
        if not derivatives and not is_first_stage:
            entries = self._substitute_scenario_copies(entries)
        multipliers = graph.create_symbols(len(entries))
        rows = concatenate_indices(partials.rows for partials in derivatives)
        self._terms.append((indices, graph.multiply(multipliers[rows], terms)))
        part = "z" if is_first_stage else "x"
        self.labels.append(constraint.build_label(part, len(self.unknowns.find_part_indices(part))))
        multiplier_indices = self.unknowns.append_unknowns(
            multipliers,
            lower=graph.create_constants(np.where(constraint.is_equality, -np.inf, 0.0)),
            upper=graph.create_constants(np.inf),
            is_first_stage=is_first_stage,
            is_balance=True,
            owners=self._neutral_player,
            controlling_players=ALL_PLAYERS
            if constraint.owner is None
            else constraint.entry_owners,
        )
        self._terms.append((multiplier_indices, graph.subtract(ZERO, entries)))

    def _assign_derivatives(
        self,
        derivatives: Sequence[PartialDerivatives],
        *,
        is_risk_weighted: bool,
        extra_nodes: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """Find the row to which each derivative is added, creating copies where necessary.

        Unless `is_risk_weighted`, the derivatives of a risk-averse player go to neutral copies.
        Returns the indices of the unknowns, and the derivatives and `extra_nodes` in terms of the
        copies.
        """
        unknowns = self.unknowns
        indices = unknowns.find_indices(
            concatenate_indices(partials.symbols for partials in derivatives)
        )
        nodes = concatenate_indices(partials.entries for partials in derivatives)
        if extra_nodes is not None:
            nodes = concatenate_indices([nodes, extra_nodes])
        if any(partials.stage > 1 for partials in derivatives):
            nodes = self._substitute_scenario_copies(nodes)
            indices = self._get_or_create_scenario_copies(indices)
            needs_copy = self._is_risk_averse[unknowns.owners[indices]] & (not is_risk_weighted)
            originals, inverse = np.unique(indices[needs_copy], return_inverse=True)
            neutral_copies = self._create_copies(originals, self._neutral_player)
            nodes = self._substitute_unknowns(nodes, originals, neutral_copies)
            indices[needs_copy] = neutral_copies[inverse]
        return indices, nodes[: len(indices)], nodes[len(indices) :]

    def _create_copies(self, originals: Array, owners: ArrayLike) -> Array:
        """Add second-stage copies of the unknowns `originals`, and return their indices."""
        if not len(originals):
            return originals
        unknowns, symbols = self.unknowns, self._graph.create_symbols(len(originals))
        indices = unknowns.append_unknowns(
            symbols,
            lower=unknowns.lower[originals],
            upper=unknowns.upper[originals],
            is_first_stage=False,
            is_balance=unknowns.is_balance[originals],
            owners=owners,
            controlling_players=unknowns.controlling_players[originals],
        )
        self.copies.append(LinkedCopies(indices, originals, self._count_rows("mu")))
        differences = self._graph.subtract(symbols, unknowns.symbols[originals])
        self.linear_rows["mu"].append(SymbolicRows(differences, np.ones(len(indices), bool)))
        return indices

    def _count_rows(self, part: str) -> int:
        return sum(len(rows.entries) for rows in self.linear_rows[part])

    def _get_or_create_scenario_copies(self, indices: Array) -> Array:
        """Return `indices` of declared unknowns, with first-stage ones replaced by their copies."""
        unknowns = self.unknowns
        uncopied = np.unique(indices[unknowns.is_first_stage[self._scenario_indices[indices]]])
        self._scenario_indices[uncopied] = self._create_copies(uncopied, unknowns.owners[uncopied])
        return self._scenario_indices[indices]

    def _substitute_scenario_copies(self, nodes: Array) -> Array:
        """Return `nodes` with each first-stage variable replaced by its scenario copy."""
        first_stage_symbols = concatenate_indices(
            symbols
            for variable, symbols in self._model_data.find_variables(nodes)
            if variable.stage == 1
        )
        originals = self.unknowns.find_indices(first_stage_symbols)
        copies = self._get_or_create_scenario_copies(originals)
        return self._substitute_unknowns(nodes, originals, copies)

    def _substitute_unknowns(self, nodes: Array, old_indices: Array, new_indices: Array) -> Array:
        if not len(old_indices):
            return nodes
        symbols = self.unknowns.symbols
        return self._graph.substitute(nodes, symbols[old_indices], symbols[new_indices])


def _get_controlling_player(variable: Variable) -> int | None:
    """Return the player whose best response may change `variable`, if that has no owner."""
    if variable.source_constraint is None:
        return NO_PLAYER
    return ALL_PLAYERS if variable.source_constraint.owner is None else variable.player_index
