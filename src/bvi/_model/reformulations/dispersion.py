"""Rewrites standard deviations, and other roots and logarithms of means, to be always defined.

If each expectation in sqrt(E[y^2] - E[y]^2) became a free variable, the root would be undefined at
most values of those. Its argument therefore becomes one expectation E[S], here with
S = (y - E[y])^2, whose variable has the lower bound 0. If S is a sum of squares, and the root has a
positive factor in a cost or an inequality, then for a new variable t >= 0,

    sqrt(E[S]) = min over t of (E[S / t] + t) / 2,

which is convex wherever the root is.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import OPCODES, ZERO, Degree, Graph, concatenate_indices
from bvi._model.model_data import (
    Constraint,
    ExpectationTerm,
    ModelData,
    PlayerGroup,
    StageTerms,
    Variable,
)
from bvi._model.reformulations.epigraph import EpigraphTerms
from bvi._model.reformulations.expectations import find_expectations
from bvi._model.reformulations.norms import (
    find_occurrences,
    find_squares,
)
from bvi._utils.arrays import Array


class _FunctionOfMean(NamedTuple):
    """A logarithm or a fractional power of E[S]."""

    node: int
    integrand: Array  # The node of S.
    is_sum_of_squares: bool  # Whether S is.
    is_square_root: bool


def reformulate_dispersion(model_data: ModelData) -> list[EpigraphTerms]:
    """Rewrite the functions of means in place, and return the new variables t."""
    functions = list(_find_functions_of_means(model_data)) if model_data.expectations else []
    if not functions:
        return []
    integrands = {
        item.node: item.integrand
        for item in functions
        if item.is_sum_of_squares and item.is_square_root
    }
    graph, new_terms = model_data.graph, list[EpigraphTerms]()
    nodes = np.array([item.node for item in functions])
    replacements = concatenate_indices(
        _build_bounded_function(model_data, item) for item in functions
    )
    for group in model_data.player_groups:
        assert group.costs is not None
        costs, add_variable = group.costs[0].copy(), partial(_add_cost_variable, model_data, group)
        new_terms += _replace_convex_roots(model_data, costs, integrands, add_variable)
        group.costs[0] = graph.substitute(costs, nodes, replacements)
    for constraint in model_data.constraints:
        entries = constraint.entries.copy()
        if constraint.stage == 1 and not constraint.is_equality.any():
            add_variable = partial(_add_constraint_variable, model_data, constraint)
            new_terms += _replace_convex_roots(model_data, entries, integrands, add_variable)
        constraint.entries = graph.substitute(entries, nodes, replacements)
    # In a condition, the bound would turn a negative mean into 0 instead of excluding it.
    mask = np.array([item.is_sum_of_squares for item in functions])
    for variable in model_data.variables:
        if variable.condition is not None:
            variable.condition = graph.substitute(
                variable.condition, nodes[mask], replacements[mask]
            )
    return new_terms


def _find_functions_of_means(model_data: ModelData) -> Iterator[_FunctionOfMean]:
    graph = model_data.graph
    outputs = concatenate_indices(
        [
            model_data.first_stage_costs,
            *(constraint.entries for constraint in model_data.constraints),
            *(item.condition for item in model_data.variables if item.condition is not None),
        ]
    )
    opcodes, arguments, right, _ = graph.describe_nodes(np.arange(outputs.max(initial=ZERO) + 1))
    _, exponents = graph.get_constant_values(right)
    is_power = opcodes == OPCODES["power"]
    is_square_root = (opcodes == OPCODES["sqrt"]) | is_power & (exponents == 0.5)
    is_fractional_power = is_power & (exponents != np.round(exponents))
    nodes = np.flatnonzero(is_square_root | is_fractional_power | (opcodes == OPCODES["log"]))
    all_symbols = concatenate_indices(term.symbols for term in model_data.expectations)
    nodes = nodes[graph.compute_degrees(nodes, all_symbols) > Degree.CONSTANT]
    occurrences = find_occurrences(model_data, outputs, nodes)
    for node in np.unique(occurrences.nodes).tolist():
        # Where a condition masks the function, its argument may be negative.
        factors = occurrences.factors[occurrences.nodes == node]
        if len(graph.find_nonsmooth_nodes(factors, graph.find_symbols(factors))):
            continue
        argument = arguments[[node]]
        expectations = find_expectations(model_data, argument)
        symbols = concatenate_indices(item.symbols for item in expectations)
        integrands = concatenate_indices(item.integrands for item in expectations)
        argument, integrands = _center_variances(graph, argument, symbols, integrands)
        is_affine = graph.compute_max_degree(argument, symbols) == Degree.AFFINE
        if is_affine and model_data.infer_stage(argument) == 1:
            integrand = graph.substitute(argument, symbols, integrands)
            is_sum_of_squares = _is_sum_of_squares(model_data, integrand)
            yield _FunctionOfMean(node, integrand, is_sum_of_squares, is_square_root[node])


def _build_bounded_function(model_data: ModelData, function: _FunctionOfMean) -> Array:
    """Return `function` of a new expectation, whose variable will have the lower bound 0."""
    graph, node = model_data.graph, np.array([function.node])
    mean = _add_expectation(model_data, function.integrand, lower=0.0)
    return graph.substitute(node, graph.describe_nodes(node).left, mean)


def _center_variances(
    graph: Graph, argument: Array, symbols: Array, integrands: Array
) -> tuple[Array, Array]:
    """Return `argument` without the terms -E[y]^2, and the integrands with y - E[y] in y^2."""
    integrand_by_symbol = dict(zip(symbols.tolist(), integrands.tolist(), strict=True))
    left, right = _get_factors(graph, np.arange(argument[0] + 1))
    products = np.flatnonzero(np.isin(left, symbols) & np.isin(right, symbols))
    centered_integrands = integrands.copy()
    for product in products:
        y, other = integrand_by_symbol[left[product]], integrand_by_symbol[right[product]]
        for k, factors in enumerate(zip(*_get_factors(graph, centered_integrands), strict=True)):
            if y == ZERO or not _is_same_expression(graph, np.r_[other, factors], np.full(3, y)):
                continue
            placeholder = graph.create_symbols(1)
            candidate = graph.substitute(argument, np.array([product]), placeholder)
            moments = np.r_[symbols[k], placeholder]
            is_difference = (
                graph.compute_max_degree(candidate, moments) == Degree.AFFINE
                and graph.add(*graph.build_gradient(candidate, moments)) == ZERO
            )
            if is_difference:
                argument = graph.substitute(candidate, placeholder, np.array([ZERO]))
                deviation = graph.subtract(y, left[product])
                centered_integrands[k] = graph.apply_operation("square", deviation)
    return argument, centered_integrands


def _get_factors(graph: Graph, nodes: Array) -> tuple[Array, Array]:
    """Return the two factors of each product or square among `nodes`, and ZERO for the others."""
    opcodes, left, right, _ = graph.describe_nodes(nodes)
    is_square, is_product = opcodes == OPCODES["square"], opcodes == OPCODES["multiply"]
    return left * (is_square | is_product), left * is_square + right * is_product


def _is_same_expression(graph: Graph, first: Array, second: Array) -> bool:
    """Return whether the same operations on the same symbols built `first` and `second`."""
    pairs = np.stack([first, second])
    while (pairs := np.unique(pairs[:, pairs[0] != pairs[1]], axis=1)).size:
        a, b = map(graph.describe_nodes, pairs)
        is_different = (a.opcodes != b.opcodes) | (a.values != b.values)
        if (is_different | (a.opcodes == OPCODES["symbol"])).any():
            return False
        pairs = np.stack([np.r_[a.left, a.right], np.r_[b.left, b.right]])
    return True


def _is_sum_of_squares(model_data: ModelData, node: Array) -> bool:
    """Return whether `node` adds squares with positive factors to a nonnegative number."""
    graph, squares = model_data.graph, find_squares(model_data, node)
    remainder = graph.substitute(node, squares.nodes, np.full(len(squares.nodes), ZERO))
    is_constant, values = graph.get_constant_values(remainder)
    return bool(squares.is_positive.all() and is_constant[0] and values[0] >= 0)


def _replace_convex_roots(
    model_data: ModelData,
    nodes: Array,
    integrands: dict[int, Array],
    add_variable: Callable[[int], tuple[str, Variable]],
) -> Iterator[EpigraphTerms]:
    """Replace the roots that have a positive factor in `nodes`, in place.

    `add_variable` returns a variable t for an index of `nodes`, after the name of its owner.
    """
    graph = model_data.graph
    occurrences = find_occurrences(model_data, nodes, np.array(list(integrands), int))
    for k in np.flatnonzero(occurrences.is_positive):
        row, root = int(occurrences.rows[k]), occurrences.nodes[[k]]
        owner_name, t = add_variable(row)
        quotient = graph.apply_operation("divide", integrands[root[0]], t.symbols)
        mean = _add_expectation(model_data, quotient, allows_overestimate=True)
        replacement = graph.scale(0.5, graph.add(mean, t.symbols))
        nodes[row] = graph.substitute(nodes[[row]], root, replacement)[0]
        # The factor consists of data, so its check needs no value for t.
        yield EpigraphTerms(owner_name, t, t.symbols, StageTerms(occurrences.factors[[k]], 1))


def _add_cost_variable(model_data: ModelData, group: PlayerGroup, row: int) -> tuple[str, Variable]:
    name, player = f"a standard deviation in the cost of {group.name}", group.player_indices[row]
    t = model_data.add_auxiliary_variable(name, 1, 1, owner=group, player_index=player, lower=0.0)
    return group.player_names[row], t


def _add_constraint_variable(
    model_data: ModelData, constraint: Constraint, row: int
) -> tuple[str, Variable]:
    name, player = constraint.name, constraint.entry_owners[row]
    t = model_data.add_auxiliary_variable(
        name, 1, 1, player_index=player, source_constraint=constraint, lower=0.0
    )
    t.condition = np.array([ZERO])
    return name, t


def _add_expectation(
    model_data: ModelData,
    integrand: Array,
    *,
    lower: float = -np.inf,
    allows_overestimate: bool = False,
) -> Array:
    term = ExpectationTerm(
        name="expectation",
        shape=(),
        axes=(),
        stage=max(model_data.infer_stage(integrand), 2),
        symbols=model_data.graph.create_symbols(1),
        entries=integrand,
        lower=lower,
        allows_overestimate=allows_overestimate,
    )
    model_data.add_declaration(term)
    return term.symbols
