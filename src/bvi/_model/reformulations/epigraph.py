"""Replaces the maxima, minima and absolute values in costs by variables, exactly.

A term max(a, b) of values that the player takes as given becomes b + s, with the complementarity
condition  0 <= s  _|_  s - (a - b) >= 0.

A term max(a, b) of the player's own variables becomes a new variable t of that player, with the
epigraph constraints t >= a and t >= b. That is exact if the factor of t, which is the derivative of
the cost in t, is nonnegative. Otherwise the player's problem is not convex.
"""

from typing import NamedTuple

import numpy as np

from bvi._expression.graph import OPCODES, ZERO, Degree, Graph, concatenate_indices
from bvi._model.model_data import (
    ModelData,
    PlayerGroup,
    StageTerms,
    Variable,
    create_auxiliary_constraint,
)
from bvi._utils.arrays import Array

SUPPORTED_NONSMOOTH_OPCODES = [OPCODES[name] for name in ("maximum", "minimum", "absolute")]


class EpigraphTerms(NamedTuple):
    """Variables t that replace maxima or norms of one player's variables."""

    player_name: str
    variable: Variable
    maxima: Array  # The value that each t must have.
    factors: StageTerms  # The derivatives in t of the cost and of the enclosing maxima.


def reformulate_nonsmooth_terms(model_data: ModelData) -> list[EpigraphTerms]:
    """Make all costs and conditions smooth, in place, and return the epigraph variables."""
    for variable in list(model_data.variables):
        if variable.condition is not None and variable.kind == "auxiliary":
            name = variable.name
            variable.condition = _replace_by_complementarity(
                model_data, variable.condition, variable.stage, name
            )
            variable.averaged_terms = [
                StageTerms(_replace_by_complementarity(model_data, terms, stage, name), stage)
                for terms, stage in variable.averaged_terms
            ]
    epigraph_terms = []
    for group in model_data.player_groups:
        rewriter = _CostRewriter(model_data, group)
        group.replace_costs(rewriter.rewrite_costs)
        epigraph_terms += rewriter.epigraph_terms
    return epigraph_terms


def _find_outermost_nonsmooth(graph: Graph, nodes: Array, symbols: Array) -> Array:
    """Return the nodes that are nonsmooth in `symbols` and not nested in another such node."""
    nonsmooth_nodes = graph.find_nonsmooth_nodes(nodes, symbols)
    _, left, right, _ = graph.describe_nodes(nonsmooth_nodes)
    nested_nodes = graph.find_nonsmooth_nodes(concatenate_indices([left, right]), symbols)
    return np.setdiff1d(nonsmooth_nodes, nested_nodes)


def _convert_to_maxima(graph: Graph, nonsmooth_nodes: Array) -> tuple[Array, Array, Array]:
    """Return sign, a and b, such that each of `nonsmooth_nodes` equals sign * max(a, b)."""
    opcodes, a, b, _ = graph.describe_nodes(nonsmooth_nodes)
    sign = np.where(opcodes == OPCODES["minimum"], -1.0, 1.0)
    b = np.where(opcodes == OPCODES["absolute"], graph.subtract(ZERO, a), b)
    return sign, graph.scale(sign, a), graph.scale(sign, b)


def _replace_by_complementarity(
    model_data: ModelData, nodes: Array, stage: int, name: str
) -> Array:
    """Return `nodes` with each max(a, b) replaced by b + s, for a new variable s named `name`."""
    graph = model_data.graph
    # The conditions of the new variables are appended to `nodes`: they may contain maxima too.
    size, excesses = len(nodes), []
    while count := len(
        maxima := _find_outermost_nonsmooth(graph, nodes, model_data.find_unknown_symbols(nodes))
    ):
        sign, a, b = _convert_to_maxima(graph, maxima)
        bounds = np.full(count, ZERO), graph.create_constants(np.full(count, np.inf))
        excess = model_data.add_auxiliary_variable(name, count, stage)
        excess.bounds = bounds
        excesses.append(excess)
        nodes = graph.substitute(nodes, maxima, graph.scale(sign, graph.add(b, excess.symbols)))
        nodes = concatenate_indices([nodes, graph.subtract(excess.symbols, graph.subtract(a, b))])
    ends = np.cumsum([size, *(len(excess.symbols) for excess in excesses)])
    nodes, *conditions = np.split(nodes, ends[:-1])
    for excess, condition in zip(excesses, conditions, strict=True):
        excess.condition = condition
    return nodes


def _collect_pieces(graph: Graph, maxima: Array, inner_nodes: Array) -> tuple[Array, Array]:
    """Return the arguments of `maxima`, and the index of the maximum to which each belongs.

    A maximum of maxima that are among the sorted `inner_nodes` is merged with them, as is a minimum
    of minima. A minimum's arguments are negated.
    """
    outer_opcodes = graph.describe_nodes(maxima).opcodes
    nodes, indices = maxima, np.arange(len(maxima))
    pieces, piece_indices = [], []
    while len(nodes):
        opcodes, left, right, _ = graph.describe_nodes(nodes)
        _, a, b = _convert_to_maxima(graph, nodes)
        operands, indices = np.r_[left, right], np.tile(indices, 2)
        is_merged = (
            np.tile(opcodes != OPCODES["absolute"], 2)
            & (graph.describe_nodes(operands).opcodes == outer_opcodes[indices])
            & (np.searchsorted(inner_nodes, operands) < np.searchsorted(inner_nodes, operands + 1))
        )
        pieces.append(np.r_[a, b][~is_merged])
        piece_indices.append(indices[~is_merged])
        nodes, indices = np.unique(np.stack([operands, indices])[:, is_merged], axis=1)
    return concatenate_indices(pieces), concatenate_indices(piece_indices)


def infer_stages(model_data: ModelData, nodes: Array) -> Array:
    """Return the first stage at which the value of each of `nodes` is known."""
    stages = np.ones(len(nodes), int)
    for declaration, symbols in model_data.find_declarations(nodes):
        if declaration.stage > stages.min():
            is_dependent = model_data.graph.compute_degrees(nodes, symbols) > Degree.CONSTANT
            stages[is_dependent] = np.maximum(stages[is_dependent], declaration.stage)
    return stages


def find_player_symbols(
    model_data: ModelData, nodes: Array, group: PlayerGroup, player: int
) -> Array:
    """Return the symbols in `nodes` that `player`, a member of `group`, chooses."""
    return concatenate_indices(
        symbols[variable.entry_owners[variable.get_entry_indices(symbols)] == player]
        for variable, symbols in model_data.find_variables(nodes)
        if variable.owner is group
    )


class _CostRewriter:
    """Removes the nonsmooth terms from the costs of one group of players."""

    def __init__(self, model_data: ModelData, group: PlayerGroup) -> None:
        self._model_data = model_data
        self._group = group
        # Saved results store this name, and a warm start compares it, so it must not change.
        self._name = f"a kink in the cost of {group.name}"
        self.epigraph_terms: list[EpigraphTerms] = []

    def rewrite_costs(self, costs: Array, stage: int) -> Array:
        """Return a smooth equivalent of `costs`, which has a node for each player of the group."""
        model_data = self._model_data
        unknowns = model_data.find_unknown_symbols(costs)
        if not len(model_data.graph.find_nonsmooth_nodes(costs, unknowns)):
            return costs
        first_new_constraint = len(model_data.constraints)
        costs = concatenate_indices(
            self._replace_by_epigraphs(cost[None], member_index, stage)
            for member_index, cost in enumerate(costs)
        )
        # The remaining nonsmooth terms contain only values that the player takes as given.
        for constraint in model_data.constraints[first_new_constraint:]:
            constraint.entries = _replace_by_complementarity(
                model_data, constraint.entries, constraint.stage, self._name
            )
        return _replace_by_complementarity(model_data, costs, stage, self._name)

    def _replace_by_epigraphs(self, cost: Array, member_index: int, stage: int) -> Array:
        """Replace the terms of `cost` that are nonsmooth in the variables of its player."""
        model_data, graph, group = self._model_data, self._model_data.graph, self._group
        player = group.first_player_index + member_index
        player_symbols = find_player_symbols(model_data, cost, group, player)
        # The cost, followed by the left sides of the new <= constraints. The player prefers lower
        # values of all, so a nested maximum is replaced like one in the cost.
        nodes, node_stages = cost, np.array([stage])
        while len(maxima := _find_outermost_nonsmooth(graph, nodes, player_symbols)):
            # A term that is known earlier than the cost needs only a nonnegative mean factor.
            stages = infer_stages(model_data, maxima)
            maxima, term_stage = maxima[stages == stages.max()], int(stages.max())
            t = model_data.add_auxiliary_variable(
                self._name, len(maxima), term_stage, owner=group, player_index=player
            )
            sign, _, _ = _convert_to_maxima(graph, maxima)
            nodes = graph.substitute(nodes, maxima, graph.scale(sign, t.symbols))
            values = graph.scale(sign, maxima)
            factors = graph.substitute(graph.build_jacobian(nodes, t.symbols)[2], t.symbols, values)
            self.epigraph_terms.append(
                EpigraphTerms(
                    group.player_names[member_index], t, values, StageTerms(factors, stage)
                )
            )
            # A maximum that also occurs elsewhere gets its own t, and so is not merged.
            inner_nodes = np.setdiff1d(
                graph.find_nonsmooth_nodes(maxima, player_symbols),
                graph.find_nonsmooth_nodes(nodes, player_symbols),
            )
            pieces, indices = _collect_pieces(graph, maxima, inner_nodes)
            nodes = concatenate_indices([nodes, graph.subtract(pieces, t.symbols[indices])])
            node_stages = np.r_[node_stages, np.full(len(pieces), term_stage)]
        for row_stage in np.unique(node_stages[1:]).tolist():
            entries = nodes[1:][node_stages[1:] == row_stage]
            model_data.constraints.append(
                create_auxiliary_constraint(
                    self._name,
                    entries,
                    row_stage,
                    is_equality=False,
                    owner=group,
                    player_index=player,
                )
            )
        return nodes[:1]
