"""Replaces expectations by variables whose conditions are averaged over the scenarios.

In a constraint, E[g] becomes a first-stage variable m. Each scenario gets a variable e = g, and a
first-stage multiplier enforces m = E[e]. No player's risk density multiplies the condition of e,
so that multiplier is the same for all players.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import ZERO, Degree, concatenate_indices
from bvi._model.model_data import (
    Constraint,
    ExpectationTerm,
    ModelData,
    PlayerGroup,
    StageTerms,
    Variable,
    create_auxiliary_constraint,
)
from bvi._model.validation import validate_smoothness
from bvi._utils.arrays import Array


class ExpectationEntries(NamedTuple):
    """Some entries of an `ExpectationTerm`."""

    symbols: Array
    integrands: Array
    term: ExpectationTerm


def reformulate_expectations(model_data: ModelData) -> None:
    """Remove the expectations from all costs, conditions and constraints, in place."""
    if not model_data.expectations:
        return
    for group in model_data.player_groups:
        _rewrite_first_stage_costs(model_data, group)
    for variable in list(model_data.variables):
        if variable.condition is not None:
            _rewrite_condition(model_data, variable, variable.condition)
    constraints, model_data.constraints = model_data.constraints, []
    for constraint in constraints:
        _add_rewritten_constraint(model_data, constraint)


def find_expectations(model_data: ModelData, nodes: Array) -> list[ExpectationEntries]:
    """Return the entries that `nodes` use of each expectation."""
    return [
        ExpectationEntries(symbols, term.entries[term.get_entry_indices(symbols)], term)
        for term, symbols in model_data.find_declarations(nodes)
        if isinstance(term, ExpectationTerm)
    ]


def _rewrite_first_stage_costs(model_data: ModelData, group: PlayerGroup) -> None:
    """Remove the expectations from the first-stage costs of `group`.

    An expectation with a constant coefficient moves to `averaged_costs`. Any other, and any within
    that one, becomes a variable of the player.
    """
    assert group.costs is not None
    graph, costs = model_data.graph, group.costs[0]
    for symbols, integrands, term in find_expectations(model_data, costs):
        rows, cols, coefficients = graph.build_jacobian(costs, symbols)
        is_affine = graph.compute_max_degree(costs, symbols) <= Degree.AFFINE
        if is_affine and not len(model_data.find_unknown_symbols(coefficients)):
            terms = graph.multiply(coefficients, integrands[cols])
            terms = graph.sum_by_group(terms, rows, len(costs))
            terms = _replace_by_player_variables(model_data, group, terms)
            group.averaged_costs.append(StageTerms(terms, term.stage))
            costs = graph.substitute(costs, symbols, np.full(len(symbols), ZERO))
    group.costs[0] = _replace_by_player_variables(model_data, group, costs)


def _replace_by_player_variables(model_data: ModelData, group: PlayerGroup, costs: Array) -> Array:
    """Replace the expectations in each player's cost by variables, which constraints define."""
    graph, costs = model_data.graph, costs.copy()
    name = f"an expectation in the cost of {group.name}"
    for symbols, integrands, term in find_expectations(model_data, costs):
        validate_smoothness(model_data, integrands, name)
        for k, player in enumerate(group.player_indices.tolist()):
            cost = costs[k : k + 1]
            if not len(used_symbols := np.intersect1d(graph.find_symbols(cost), symbols)):
                continue
            mean = model_data.add_auxiliary_variable(
                name, len(used_symbols), 1, owner=group, player_index=player, lower=term.lower
            )
            difference = graph.subtract(used_symbols, mean.symbols)
            model_data.constraints.append(
                create_auxiliary_constraint(
                    name, difference, 1, is_equality=True, owner=group, player_index=player
                )
            )
            costs[k] = graph.substitute(cost, used_symbols, mean.symbols)[0]
    return costs


def _add_rewritten_constraint(model_data: ModelData, constraint: Constraint) -> None:
    """Add `constraint` without its expectations.

    Each player gets separate auxiliary variables, because its multipliers act only on its own
    variables.
    """
    entries, owners = constraint.entries.copy(), constraint.entry_owners
    if find_expectations(model_data, entries):
        for player in np.unique(owners).tolist():
            entries[owners == player] = _rewrite_constraint_entries(
                model_data, entries[owners == player], constraint, player
            )
    model_data.constraints.append(replace(constraint, entries=entries))


def _rewrite_constraint_entries(
    model_data: ModelData, entries: Array, constraint: Constraint, player: int
) -> Array:
    """Return the `entries` of `constraint` that belong to `player`, with m in place of E[g]."""
    graph, name = model_data.graph, constraint.name
    for symbols, integrands, term in find_expectations(model_data, entries):
        size = len(symbols)
        m = model_data.add_auxiliary_variable(
            name, size, 1, player_index=player, source_constraint=constraint, lower=term.lower
        )
        e = model_data.add_auxiliary_variable(
            name, size, term.stage, player_index=player, source_constraint=constraint
        )
        multiplier = model_data.add_auxiliary_variable(name, size, 1, is_balance=True)
        m.condition = graph.subtract(ZERO, multiplier.symbols)
        e.condition = multiplier.symbols
        multiplier.is_mean_multiplier = True
        multiplier.condition = m.symbols
        multiplier.averaged_terms = [StageTerms(graph.subtract(ZERO, e.symbols), term.stage)]
        definition = create_auxiliary_constraint(
            name,
            graph.subtract(integrands, e.symbols),
            term.stage,
            is_equality=not term.allows_overestimate,
            owner=constraint.owner,
            player_index=player,
        )
        _add_rewritten_constraint(model_data, definition)
        entries = graph.substitute(entries, symbols, m.symbols)
    return entries


def _rewrite_condition(model_data: ModelData, variable: Variable, condition: Array) -> None:
    """Remove the expectations from `condition`, which is that of `variable`."""
    graph, expectations = model_data.graph, find_expectations(model_data, condition)
    all_symbols = concatenate_indices(item.symbols for item in expectations)
    if variable.stage > 1 or graph.compute_max_degree(condition, all_symbols) > Degree.AFFINE:
        variable.condition = _replace_by_variables(model_data, condition, variable.name)
        return
    # Averaging the terms directly, with no auxiliary variable, keeps a market monotone.
    variable.averaged_terms = []
    for symbols, integrands, term in expectations:
        rows, cols, coefficients = graph.build_jacobian(condition, symbols)
        integrands = _replace_by_variables(model_data, integrands, variable.name)
        terms = graph.multiply(coefficients, integrands[cols])
        terms = graph.sum_by_group(terms, rows, len(condition))
        variable.averaged_terms.append(StageTerms(terms, term.stage))
    variable.condition = graph.substitute(condition, all_symbols, np.full(len(all_symbols), ZERO))


def _replace_by_variables(model_data: ModelData, nodes: Array, name: str) -> Array:
    """Replace each expectation in `nodes` by a first-stage variable that no player owns."""
    graph = model_data.graph
    for symbols, integrands, term in find_expectations(model_data, nodes):
        mean = model_data.add_auxiliary_variable(
            name, len(symbols), 1, is_balance=True, lower=term.lower
        )
        mean.condition = mean.symbols
        integrands = _replace_by_variables(model_data, integrands, name)
        mean.averaged_terms = [StageTerms(graph.subtract(ZERO, integrands), term.stage)]
        nodes = graph.substitute(nodes, symbols, mean.symbols)
    return nodes
