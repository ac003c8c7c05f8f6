"""Assembles the symbolic conditions of a model at every node of its scenario tree.

The row of a variable is the derivative of its owner's Lagrangian, conditional on reaching the
variable's tree node. A term at a later node is therefore weighted by the conditional probability
of that node, and a multiplier is a price, not a price times a probability.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import ZERO, concatenate_indices
from bvi._labels.solution_labels import Label
from bvi._model.compiler.derivatives import (
    PartialDerivatives,
    differentiate_constraint,
    differentiate_costs,
    is_linear_constraint,
)
from bvi._model.model_data import (
    Constraint,
    Declaration,
    ExpectationTerm,
    ModelData,
    SymbolDeclaration,
    Variable,
)
from bvi._problems.player_problems import NO_PLAYER
from bvi._problems.tree import Tree, build_stage_axis, compute_ancestry
from bvi._utils.arrays import Array

# `NestedAVaR.densities`, by the index of each risk-averse player.
type RiskDensities = Mapping[int, list[list[Array]]]


class UnknownBlock(NamedTuple):
    """The unknowns of a declaration and their bounds, with a row for each node of its stage."""

    symbols: Array
    lower: Array
    upper: Array


class MultiplierOwners(NamedTuple):
    """The multipliers of a constraint, and the only player whom each entry binds, or NO_PLAYER."""

    symbols: Array
    players: Array
    stage: int


class TreeConditions:
    """The unknowns and rows of a smooth model on a tree.

    Attributes
    ----------
    parameter_symbols : array
        The symbols of all parameters, at all tree nodes.
    costs : list of lists of arrays
        By player and stage, the cost at each tree node.
    variable_blocks, multiplier_blocks : list of UnknownBlock
    linear_row_count : int
        The number of multipliers of linear constraints, which come last.
    labels : list of Label
    """

    def __init__(self, smooth_model: ModelData, tree: Tree) -> None:
        self._model_data = smooth_model
        self._graph = smooth_model.graph
        self._tree = tree
        # By stage t. Row s has, for each node of stage t, the index of its ancestor in stage s + 1,
        # and the probability of reaching the node from that ancestor.
        self._ancestors: dict[int, Array] = {}
        self._path_probabilities: dict[int, Array] = {}
        for t in range(1, tree.stages + 1):
            self._ancestors[t], self._path_probabilities[t] = compute_ancestry(tree.levels, t)

        parameters = smooth_model.parameters.values()
        declarations = (*smooth_model.variables, *parameters, *smooth_model.constraints)
        self._node_symbols = {item: self._create_node_symbols(item) for item in declarations}
        self.parameter_symbols = concatenate_indices(
            self._node_symbols[parameter] for parameter in parameters
        )
        self.costs: list[list[Array]] = []
        for group in smooth_model.player_groups:
            by_stage = [self.expand_to_stage(costs, stage) for costs, stage in group.stage_costs]
            for k in range(len(group.risk_measures)):
                self.costs.append([costs[:, k] for costs in by_stage])

        self.labels: list[Label] = []
        self.variable_blocks = self._add_blocks(smooth_model.variables, "x")
        is_linear = {
            constraint: is_linear_constraint(smooth_model, constraint)
            for constraint in smooth_model.constraints
        }
        constraints = sorted(is_linear, key=is_linear.__getitem__)
        self.multiplier_blocks = self._add_blocks(constraints, "mu")
        self.linear_row_count = sum(
            self._node_symbols[constraint].size
            for constraint in constraints
            if is_linear[constraint]
        )

    def expand_to_stage(self, expressions: Array, stage: int) -> Array:
        """Return a copy of the vector `expressions` for each tree node of `stage`."""
        declarations = self._model_data.find_declarations(expressions)
        replacements = [np.zeros((self._count_nodes(stage), 0), np.int32)]
        replacements += (
            self._expand_symbols(declaration, symbols, stage)
            for declaration, symbols in declarations
        )
        all_symbols = concatenate_indices(symbols for _, symbols in declarations)
        return self._graph.substitute(expressions, all_symbols, np.hstack(replacements))

    def get_node_symbols(self, declaration: Declaration) -> Array:
        """Return the symbols of `declaration`, with a row for each tree node of its stage."""
        return self._node_symbols[declaration]

    def find_multiplier_owners(self) -> tuple[list[MultiplierOwners], Array]:
        """Return the owners of each constraint's multipliers, and the players who share a row.

        A player who shares any row with another player owns no multiplier.
        """
        owners_by_constraint, sharing_players = {}, concatenate_indices([])
        for constraint, derivatives in self._constraint_derivatives.items():
            rows = concatenate_indices(partials.rows for partials in derivatives)
            players = concatenate_indices(partials.symbol_owners for partials in derivatives)
            owners = np.full(len(constraint.entries), NO_PLAYER)
            owners[rows] = players
            is_shared = np.isin(rows, rows[owners[rows] != players])
            sharing_players = np.union1d(sharing_players, players[is_shared])
            owners_by_constraint[constraint] = owners
        multiplier_owners = [
            MultiplierOwners(
                self._node_symbols[constraint],
                np.where(np.isin(owners, sharing_players), NO_PLAYER, owners),
                constraint.stage,
            )
            for constraint, owners in owners_by_constraint.items()
        ]
        return multiplier_owners, sharing_players

    def build_rows(
        self,
        unknowns: Array,
        cost_derivatives: Sequence[PartialDerivatives],
        densities: RiskDensities,
        scaled_players: Collection[int],
    ) -> Array:
        """Return the row of each of `unknowns`.

        The rows and multipliers of `scaled_players` are divided by that player's risk density at
        the row's tree node.
        """
        pairs = list(self._iter_terms(cost_derivatives, densities, scaled_players))
        row_indices = find_symbol_indices(
            unknowns, concatenate_indices(symbols for symbols, _ in pairs)
        )
        all_terms = concatenate_indices(terms for _, terms in pairs)
        return self._graph.sum_by_group(all_terms, row_indices, len(unknowns))

    def _count_nodes(self, stage: int) -> int:
        return len(self._tree.nodes_by_stage[stage - 1])

    def _create_node_symbols(self, declaration: Declaration) -> Array:
        shape = (self._count_nodes(declaration.stage), math.prod(declaration.shape))
        return self._graph.create_symbols(math.prod(shape)).reshape(shape)

    def _add_blocks(
        self, declarations: Sequence[Variable | Constraint], part: str
    ) -> list[UnknownBlock]:
        """Append the labels of `declarations` in `part`, and return their unknowns."""
        blocks, start = [], 0
        for declaration in declarations:
            symbols, stage = self._node_symbols[declaration], declaration.stage
            node_axis = build_stage_axis(self._tree, stage) if stage > 1 else None
            label = declaration.build_label(part, start)
            self.labels.append(label._replace(stage=stage, nodes=node_axis))
            start += symbols.size
            if isinstance(declaration, Variable):
                lower, upper = (self.expand_to_stage(nodes, stage) for nodes in declaration.bounds)
            else:
                lower = self._graph.create_constants(
                    np.where(declaration.is_equality, -np.inf, 0.0)
                )
                upper = self._graph.create_constants(np.inf)
            bounds = (np.broadcast_to(nodes, symbols.shape) for nodes in (lower, upper))
            blocks.append(UnknownBlock(symbols, *bounds))
        return blocks

    def _expand_symbols(self, declaration: SymbolDeclaration, symbols: Array, stage: int) -> Array:
        """Return the replacements for `symbols` of `declaration` at each tree node of `stage`."""
        entry_indices = declaration.get_entry_indices(symbols)
        if isinstance(declaration, ExpectationTerm):
            terms = self._weight_by_probability(
                declaration.entries[entry_indices], declaration.stage
            )
            means = self._graph.sum_by_group(terms, np.arange(len(symbols)), len(symbols))
            return np.tile(means, (self._count_nodes(stage), 1))
        ancestors = self._ancestors[stage][declaration.stage - 1]
        return self._node_symbols[declaration][np.ix_(ancestors, entry_indices)]

    def _weight_by_probability(
        self, expressions: Array, stage: int, ancestor_stage: int = 1
    ) -> Array:
        """Expand `expressions` to `stage`, times each node's probability given `ancestor_stage`."""
        probabilities = self._path_probabilities[stage][ancestor_stage - 1]
        return self._graph.scale(probabilities[:, None], self.expand_to_stage(expressions, stage))

    @cached_property
    def _constraint_derivatives(self) -> dict[Constraint, list[PartialDerivatives]]:
        return {
            constraint: list(differentiate_constraint(self._model_data, constraint))
            for constraint in self._model_data.constraints
        }

    def _iter_terms(
        self,
        cost_derivatives: Sequence[PartialDerivatives],
        densities: RiskDensities,
        scaled_players: Collection[int],
    ) -> Iterator[tuple[Array, Array]]:
        """Yield arrays of unknowns, each with the terms to add to their rows."""
        model_data, graph = self._model_data, self._graph
        for partials in cost_derivatives:
            yield self._expand_derivatives(partials, densities, scaled_players)
        for partials in differentiate_costs(model_data, averaged=True):
            yield self._expand_derivatives(partials, {}, ())
        for variable in model_data.variables:
            if variable.condition is not None:
                condition = self.expand_to_stage(variable.condition, variable.stage)
                yield self._node_symbols[variable], condition
            for terms, stage in variable.averaged_terms:
                symbols = self._expand_symbols(variable, variable.symbols, stage)
                yield symbols, self._weight_by_probability(terms, stage)
        # A constraint's terms carry a density only where its multipliers were divided by one.
        scaled_densities = {player: densities[player] for player in scaled_players}
        for constraint, derivatives in self._constraint_derivatives.items():
            multipliers = self._node_symbols[constraint]
            entries = self.expand_to_stage(constraint.entries, constraint.stage)
            yield multipliers, graph.subtract(ZERO, entries)
            for partials in derivatives:
                symbols, terms = self._expand_derivatives(
                    partials, scaled_densities, scaled_players
                )
                yield symbols, graph.multiply(terms, multipliers[:, partials.rows])

    def _expand_derivatives(
        self,
        partials: PartialDerivatives,
        densities: RiskDensities,
        scaled_players: Collection[int],
    ) -> tuple[Array, Array]:
        """Return the unknowns and the terms of `partials` at each tree node of their stage.

        The unknowns are those of the ancestor node. Each term is multiplied by the probability of
        its node given that ancestor, and by the owner's risk density.
        """
        variable, stage, owners = partials.variable, partials.stage, partials.symbol_owners
        terms = self._weight_by_probability(partials.entries, stage, variable.stage)
        for player in densities.keys() & set(owners.tolist()):
            ancestor_stage = variable.stage if player in scaled_players else 1
            density = densities[player][ancestor_stage - 1][stage - 1]
            is_owned = owners == player
            terms[:, is_owned] = self._graph.multiply(terms[:, is_owned], density[:, None])
        return self._expand_symbols(variable, partials.symbols, stage), terms


def find_symbol_indices(unknowns: Array, symbols: Array) -> Array:
    """Return the index of each of `symbols` in the unsorted vector `unknowns`."""
    order = np.argsort(unknowns)
    return order[np.searchsorted(unknowns, symbols, sorter=order)]
