"""Finds the decisions and the constraints of each player among a compiled model's unknowns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import concatenate_indices
from bvi._model.compiler.nested_avar import NestedAVaR
from bvi._model.compiler.tree_conditions import TreeConditions, find_symbol_indices
from bvi._model.compiler.two_stage_conditions import TwoStageConditions
from bvi._model.model_data import Constraint, ModelData, Variable
from bvi._problems.player_problems import ALL_PLAYERS, MIN_PROBABILITY, NO_PLAYER
from bvi._problems.point import Point
from bvi._utils.arrays import Array


class PlayerRoles(NamedTuple):
    """The fields of `PlayerProblems` with these names."""

    decision_owners: Array
    constraint_owners: Array


def _get_roles(declaration: Variable | Constraint) -> Array:
    """Return the `PlayerRoles` of the entries of a variable or of multipliers, as two rows."""
    owners = declaration.entry_owners
    roles = np.full((2, len(owners)), NO_PLAYER)
    if isinstance(declaration, Constraint):
        roles[1] = ALL_PLAYERS if declaration.owner is None else owners
    elif declaration.is_mean_multiplier:
        roles[1] = ALL_PLAYERS
    elif (source := declaration.source_constraint) is not None:
        roles[0] = ALL_PLAYERS if source.owner is None else declaration.player_index
    else:
        roles[0] = owners
    return roles


def find_two_stage_roles(smooth_model: ModelData, conditions: TwoStageConditions) -> PlayerRoles:
    """Return the roles of the entries of x, and then of z."""
    unknowns = conditions.unknowns
    # The unknowns that follow the declared variables are multipliers and copies.
    roles = np.stack([np.full(len(unknowns), NO_PLAYER), unknowns.controlling_players]).astype(int)
    declared_roles = np.hstack([_get_roles(variable) for variable in smooth_model.variables])
    roles[:, : declared_roles.shape[1]] = declared_roles
    for copies in conditions.copies:
        roles[:, copies.indices] = roles[:, copies.original_indices]
    return PlayerRoles(*roles[:, np.argsort(unknowns.is_first_stage, kind="stable")])


class TreeRoles:
    """The roles and the row weights of the `unknowns` of a model on a tree."""

    def __init__(
        self,
        smooth_model: ModelData,
        conditions: TreeConditions,
        measures: Mapping[int, NestedAVaR],
        unknowns: Array,
        data_symbols: Sequence[Array],
    ) -> None:
        self._model_data = smooth_model
        self._measures = measures
        self._unknowns = unknowns
        self._data_symbols = data_symbols
        self._declarations: list[Variable | Constraint] = [
            *smooth_model.variables,
            *smooth_model.constraints,
        ]
        node_symbols = list(map(conditions.get_node_symbols, self._declarations))
        roles = [
            np.tile(_get_roles(declaration), len(symbols))
            for declaration, symbols in zip(self._declarations, node_symbols, strict=True)
        ]
        # The player chooses v and V, subject to the rows of its risk measure.
        for player, measure in measures.items():
            owners = np.full(len(measure.symbols), player)
            roles.append(np.stack([np.where(measure.is_indicator, NO_PLAYER, owners), owners]))
        self._node_symbols = node_symbols
        symbols = concatenate_indices(
            [*node_symbols, *(item.symbols for item in measures.values())]
        )
        self._order = find_symbol_indices(symbols, unknowns)
        self.roles = PlayerRoles(*np.hstack(roles)[:, self._order])

    def compute_row_weights(self, data: Sequence[Array], point: Point) -> Array:
        """Return the factor that turns each row into a derivative of its player's Lagrangian."""
        return np.asarray(self._row_weights(point.x, data)[0])

    @cached_property
    def _row_weights(self) -> Function:
        graph, tree = self._model_data.graph, self._model_data.tree
        assert tree is not None
        probabilities = [np.ones(1)]
        for level in tree.levels[1:]:
            conditional = np.maximum(level.probabilities, MIN_PROBABILITY)
            probabilities.append(probabilities[-1][level.parents] * conditional)
        weights = [
            np.repeat(
                graph.create_constants(probabilities[declaration.stage - 1]), symbols.shape[1]
            )
            for declaration, symbols in zip(self._declarations, self._node_symbols, strict=True)
        ]
        for measure in self._measures.values():
            # A tail indicator enters the objective times the weight and the density of its parent.
            indicator_weights = concatenate_indices(
                graph.scale(probabilities[t], measure.densities[0][t - 1][tree.levels[t].parents])
                for t in reversed(range(1, tree.stages))
            )
            nodes = graph.create_constants(np.ones(len(measure.symbols)))
            nodes[measure.is_indicator] = graph.multiply(
                measure.parameter_symbols[0], indicator_weights
            )
            weights.append(nodes)
        nodes = concatenate_indices(weights)[self._order]
        return Function(graph, nodes, self._unknowns, self._data_symbols)
