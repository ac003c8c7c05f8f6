"""Differentiates the players' costs and constraints, for two stages and for trees.

The condition of a variable is the derivative of its owner's Lagrangian: the derivatives of the
costs, plus those of the constraints that bind it times their multipliers. `two_stage_conditions`
and `tree_conditions` assemble these terms into rows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import Degree, concatenate_indices
from bvi._model.model_data import Constraint, ModelData, Variable
from bvi._problems.player_problems import NO_PLAYER
from bvi._utils.arrays import Array


class PartialDerivatives(NamedTuple):
    """The nonzero derivatives of a vector of expressions with respect to one variable.

    `entries[k]` is the derivative of expression `rows[k]` with respect to `symbols[k]`.
    """

    variable: Variable
    stage: int  # The stage of the expressions.
    rows: Array
    symbols: Array
    entries: Array

    @property
    def symbol_owners(self) -> Array:
        """The index of the player who owns each of `symbols`."""
        return self.variable.entry_owners[self.variable.get_entry_indices(self.symbols)]


def differentiate_costs(model_data: ModelData, *, averaged: bool) -> Iterator[PartialDerivatives]:
    """Differentiate each player's costs with respect to its own variables.

    `averaged` selects the `averaged_costs`, rather than the costs under the risk measure.
    """
    for group in model_data.player_groups:
        for costs, stage in group.averaged_costs if averaged else group.stage_costs:
            variables = [
                (variable, symbols)
                for variable, symbols in model_data.find_variables(costs)
                if variable.owner is group
            ]
            yield from _differentiate_rows(
                model_data, costs, stage, variables, group.player_indices
            )


def differentiate_constraint(
    model_data: ModelData, constraint: Constraint
) -> Iterator[PartialDerivatives]:
    """Differentiate `constraint` with respect to the variables that it binds."""
    variables = [
        (variable, symbols)
        for variable, symbols in model_data.find_variables(constraint.entries)
        if constraint.binds_variable(variable)
    ]
    return _differentiate_rows(
        model_data, constraint.entries, constraint.stage, variables, constraint.entry_owners
    )


def _differentiate_rows(
    model_data: ModelData,
    nodes: Array,
    stage: int,
    variables: list[tuple[Variable, Array]],
    row_owners: Array,
) -> Iterator[PartialDerivatives]:
    """Differentiate `nodes`, omitting derivatives of one player's row in another's variable."""
    if not variables:
        return
    all_symbols = concatenate_indices(symbols for _, symbols in variables)
    column_owners = concatenate_indices(
        variable.entry_owners[variable.get_entry_indices(symbols)]
        for variable, symbols in variables
    )
    rows, cols, entries = model_data.graph.build_jacobian(nodes, all_symbols)
    row_players, column_players = row_owners[rows], column_owners[cols]
    keep_mask = (
        (row_players == column_players) | (row_players == NO_PLAYER) | (column_players == NO_PLAYER)
    )
    order = np.flatnonzero(keep_mask)[np.argsort(cols[keep_mask], kind="stable")]
    ends = np.searchsorted(cols[order], np.cumsum([len(symbols) for _, symbols in variables]))
    for (variable, _), indices in zip(variables, np.split(order, ends), strict=False):
        if len(indices):
            yield PartialDerivatives(
                variable, stage, rows[indices], all_symbols[cols[indices]], entries[indices]
            )


def is_linear_constraint(model_data: ModelData, constraint: Constraint) -> bool:
    unknowns = model_data.find_unknown_symbols(constraint.entries)
    return model_data.graph.compute_max_degree(constraint.entries, unknowns) <= Degree.AFFINE


def binds_all_variables(model_data: ModelData, constraint: Constraint) -> bool:
    """Return whether `constraint` binds each variable in it, so that none is taken as given."""
    variables = model_data.find_variables(constraint.entries)
    if not all(constraint.binds_variable(variable) for variable, _ in variables):
        return False
    if constraint.owner is None or constraint.owner.axis is None:
        return True
    # Within a group, one player's row may contain the variables of another.
    all_symbols = concatenate_indices(symbols for _, symbols in variables)
    rows, _, _ = model_data.graph.build_jacobian(constraint.entries, all_symbols)
    derivatives = differentiate_constraint(model_data, constraint)
    return len(rows) == sum(len(partials.rows) for partials in derivatives)
