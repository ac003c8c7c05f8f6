"""Makes the Euclidean norms in costs differentiable along the central path, exactly.

A norm sqrt(S) has no gradient where S = 0, which is often the solution. For a new variable t >= 0
of the player,

    sqrt(S) = min over t of (S / t + t) / 2,

which is jointly convex, and smooth for t > 0. That replaces the norm where its factor in the cost
consists of data and is positive. Any other norm stays as it is written.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import OPCODES, ZERO, Degree, Graph, concatenate_indices
from bvi._model.model_data import (
    ModelData,
    Parameter,
    PlayerGroup,
    StageTerms,
    Variable,
    create_auxiliary_constraint,
)
from bvi._model.reformulations.epigraph import EpigraphTerms, find_player_symbols, infer_stages
from bvi._utils.arrays import Array


class _Occurrences(NamedTuple):
    """Each occurrence of some subexpressions in a vector of expressions."""

    rows: Array  # The index of the expression.
    nodes: Array  # The subexpression.
    factors: Array  # The derivative of the former in the latter.
    is_positive: Array  # Whether that consists of data, and is not negative at their means.


def reformulate_norms(model_data: ModelData) -> list[EpigraphTerms]:
    """Replace the convex norms in all costs, in place, and return the new variables."""
    groups = model_data.player_groups
    all_costs = concatenate_indices(
        costs for group in groups for costs, _ in (*group.stage_costs, *group.averaged_costs)
    )
    roots = _find_square_roots(model_data.graph, all_costs)
    new_terms: list[EpigraphTerms] = []
    if len(roots):
        for group in groups:
            group.replace_costs(partial(_replace_norms, model_data, group, roots, new_terms))
    return new_terms


def _replace_norms(
    model_data: ModelData,
    group: PlayerGroup,
    roots: Array,
    new_terms: list[EpigraphTerms],
    costs: Array,
    stage: int,
) -> Array:
    """Return `costs` without the convex norms among `roots`, and extend `new_terms`."""
    graph, costs = model_data.graph, costs.copy()
    occurrences = find_occurrences(model_data, costs, roots)
    rows, nodes, factors = (values[occurrences.is_positive] for values in occurrences[:3])
    radicands = _build_radicands(graph, nodes)
    squares = find_squares(model_data, radicands)
    is_norm = _is_squared_norm(model_data, radicands, squares)
    stages = infer_stages(model_data, nodes)
    for row, norm_stage in np.unique(np.c_[rows, stages][is_norm], axis=0).tolist():
        player = group.first_player_index + row
        player_symbols = find_player_symbols(model_data, costs[[row]], group, player)
        indices = np.flatnonzero(is_norm & (rows == row) & (stages == norm_stage))
        indices = indices[graph.compute_degrees(nodes[indices], player_symbols) > Degree.CONSTANT]
        if not len(indices):
            continue
        name = f"a norm in the cost of {group.name}"
        t = model_data.add_auxiliary_variable(
            name, len(indices), norm_stage, owner=group, player_index=player, lower=0.0
        )
        player_squares = np.unique(squares.nodes[np.isin(squares.rows, indices)])
        numerators = _replace_differences(model_data, radicands[indices], player_squares, t)
        quotients = graph.apply_operation("divide", numerators, t.symbols)
        replacements = graph.scale(0.5, graph.add(quotients, t.symbols))
        costs[row] = graph.substitute(costs[[row]], nodes[indices], replacements)[0]
        norm_factors = StageTerms(factors[indices], stage)
        new_terms.append(EpigraphTerms(group.player_names[row], t, nodes[indices], norm_factors))
    return costs


def _replace_differences(
    model_data: ModelData, radicands: Array, squares: Array, t: Variable
) -> Array:
    """Return `radicands` with each affine operand of `squares` as a variable of the owner of `t`.

    The gradient (x - a) / t would magnify the round-off of x - a as both tend to zero.
    """
    graph = model_data.graph
    operands = graph.describe_nodes(squares).left
    degrees = graph.compute_degrees(operands, model_data.find_unknown_symbols(operands))
    is_symbol = graph.describe_nodes(operands).opcodes == OPCODES["symbol"]
    is_replaced = (degrees == Degree.AFFINE) & ~is_symbol
    if not (count := int(is_replaced.sum())):
        return radicands
    assert t.player_index is not None
    symbols = model_data.add_auxiliary_variable(
        t.name, count, t.stage, owner=t.owner, player_index=t.player_index
    ).symbols
    entries = graph.subtract(symbols, operands[is_replaced])
    model_data.constraints.append(
        create_auxiliary_constraint(
            t.name, entries, t.stage, is_equality=True, owner=t.owner, player_index=t.player_index
        )
    )
    new_squares = graph.apply_operation("square", symbols)
    return graph.substitute(radicands, squares[is_replaced], new_squares)


def _find_square_roots(graph: Graph, outputs: Array) -> Array:
    """Return the square roots among the nodes up to the last of `outputs`."""
    opcodes, _, right, _ = graph.describe_nodes(np.arange(outputs.max(initial=ZERO) + 1))
    is_root = np.isin(opcodes, [OPCODES["sqrt"], OPCODES["hypot"]])
    is_power = opcodes == OPCODES["power"]
    is_constant, exponents = graph.get_constant_values(right[is_power])
    is_root[is_power] = is_constant & (exponents == 0.5)
    return np.flatnonzero(is_root)


def _build_radicands(graph: Graph, roots: Array) -> Array:
    opcodes, left, right, _ = graph.describe_nodes(roots)
    is_hypot = opcodes == OPCODES["hypot"]
    left_squares, right_squares = (
        graph.apply_operation("square", operand[is_hypot]) for operand in (left, right)
    )
    left[is_hypot] = graph.add(left_squares, right_squares)
    return left


def find_squares(model_data: ModelData, radicands: Array) -> _Occurrences:
    """Find the squares in `radicands` that depend on unknowns."""
    graph, unknowns = model_data.graph, model_data.find_unknown_symbols(radicands)
    opcodes, left, right, _ = graph.describe_nodes(np.arange(radicands.max(initial=ZERO) + 1))
    is_square = (opcodes == OPCODES["square"]) | (opcodes == OPCODES["multiply"]) & (left == right)
    squares = np.flatnonzero(is_square)
    squares = squares[graph.compute_degrees(squares, unknowns) > Degree.CONSTANT]
    return find_occurrences(model_data, radicands, squares)


def _is_squared_norm(model_data: ModelData, radicands: Array, squares: _Occurrences) -> Array:
    """Return the mask of the `radicands` that are sums of `squares`, or quadratic forms.

    Neither has a stationary point with a negative value, where t = 0 would hide an undefined root.
    """
    graph, unknowns = model_data.graph, model_data.find_unknown_symbols(radicands)
    is_sum_of_squares = _vanishes_at_zero(graph, radicands, squares.nodes)
    is_sum_of_squares[squares.rows[~squares.is_positive]] = False

    rows, _, gradients = graph.build_jacobian(radicands, unknowns)
    is_linear = graph.compute_degrees(gradients, unknowns) == Degree.AFFINE
    is_linear &= _vanishes_at_zero(graph, gradients, unknowns)
    is_quadratic_form = _vanishes_at_zero(graph, radicands, unknowns)
    is_quadratic_form[rows[~is_linear]] = False
    return is_sum_of_squares | is_quadratic_form


def _vanishes_at_zero(graph: Graph, nodes: Array, subexpressions: Array) -> Array:
    return graph.substitute(nodes, subexpressions, np.full(len(subexpressions), ZERO)) == ZERO


def find_occurrences(model_data: ModelData, nodes: Array, subexpressions: Array) -> _Occurrences:
    """Find the outermost of `subexpressions` in each of `nodes`."""
    graph = model_data.graph
    symbols = graph.create_symbols(len(subexpressions))
    rows, cols, factors = graph.build_jacobian(
        graph.substitute(nodes, subexpressions, symbols), symbols
    )
    factors = graph.substitute(factors, symbols, subexpressions)
    unknowns = model_data.find_unknown_symbols(factors)
    is_positive = graph.compute_degrees(factors, unknowns) == Degree.CONSTANT
    is_positive[is_positive] = _evaluate_at_mean_data(model_data, factors[is_positive]) >= 0
    return _Occurrences(rows, subexpressions[cols], factors, is_positive)


def _evaluate_at_mean_data(model_data: ModelData, nodes: Array) -> Array:
    parameters = [
        declaration
        for declaration, _ in model_data.find_declarations(nodes)
        if isinstance(declaration, Parameter)
    ]
    function = Function(
        model_data.graph, nodes, np.zeros(0, int), [parameter.symbols for parameter in parameters]
    )
    means = [parameter.values.mean(axis=0, keepdims=True) for parameter in parameters]
    return np.asarray(function(None, means)[0])
