"""Replaces `fmax`, `fmin` and `abs`, which the graph does not differentiate, by smooth functions.

Each is written with the absolute value of one argument t, which becomes hypot(t, width).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import ONE, OPCODES, ZERO, Degree, Graph, concatenate_indices
from bvi._model.reformulations.epigraph import SUPPORTED_NONSMOOTH_OPCODES
from bvi._utils.arrays import Array

# A width that changes no value, and gives the mean of the two derivatives at the kink itself.
MIN_KINK_WIDTH = 1e-150


class SmoothedNodes(NamedTuple):
    """Expressions without kinks, and for each former kink its width and its argument t."""

    nodes: Array
    widths: Array
    arguments: Array


def smooth_kinks(
    graph: Graph, nodes: Array, symbols: Array, has_width_symbols: bool
) -> SmoothedNodes:
    """Smooth the kinks of the vector `nodes` in `symbols`.

    The widths are new symbols, or else the constant `MIN_KINK_WIDTH`. Jumps remain.
    """
    nodes = _expand_sawtooth_functions(graph, nodes, symbols)
    all_widths, arguments = concatenate_indices([]), concatenate_indices([])
    while True:  # Each pass replaces the outermost kinks.
        kinks = _find_operations(
            graph, np.r_[nodes, arguments], symbols, SUPPORTED_NONSMOOTH_OPCODES
        )
        if not len(kinks):
            return SmoothedNodes(nodes, all_widths, arguments)
        opcodes, left, right, _ = graph.describe_nodes(kinks)
        # abs(a) is the maximum of a and -a.
        right = np.where(opcodes == OPCODES["absolute"], graph.subtract(ZERO, left), right)
        widths = (
            graph.create_symbols(len(kinks))
            if has_width_symbols
            else graph.create_constants(np.full(len(kinks), MIN_KINK_WIDTH))
        )
        differences = graph.subtract(left, right)
        distances = graph.apply_operation("hypot", differences, widths)
        signs = np.where(opcodes == OPCODES["minimum"], -1.0, 1.0)
        values = graph.scale(0.5, graph.add(graph.add(left, right), graph.scale(signs, distances)))
        nodes, arguments = (graph.substitute(part, kinks, values) for part in (nodes, arguments))
        all_widths, arguments = np.r_[all_widths, widths], np.r_[arguments, differences]


def has_jumps(graph: Graph, nodes: Array, symbols: Array) -> bool:
    """Return whether `nodes` contain a step function of `symbols`, such as an indicator.

    A choice between branches that vary is assumed to be continuous.
    """
    choices = graph.describe_nodes(
        _find_operations(graph, nodes, symbols, [OPCODES["if_else_zero"]])
    )
    conditions = choices.left[graph.compute_degrees(choices.right, symbols) > Degree.CONSTANT]
    nodes = graph.substitute(nodes, conditions, np.full(len(conditions), ONE))
    opcodes = graph.describe_nodes(graph.find_nonsmooth_nodes(nodes, symbols)).opcodes
    return not np.isin(opcodes, SUPPORTED_NONSMOOTH_OPCODES).all()


def _find_operations(graph: Graph, nodes: Array, symbols: Array, opcodes: Sequence[int]) -> Array:
    """Return the subexpressions of `nodes` that are nonsmooth in `symbols`, and have `opcodes`."""
    matches = graph.find_nonsmooth_nodes(nodes, symbols)
    return np.asarray(matches[np.isin(graph.describe_nodes(matches).opcodes, opcodes)])


def _expand_sawtooth_functions(graph: Graph, nodes: Array, symbols: Array) -> Array:
    """Write remainders and `copysign` with step functions, whose derivative of zero is correct."""
    remainder_opcodes = [OPCODES["fmod"], OPCODES["nearest_remainder"]]
    matches = _find_operations(graph, nodes, symbols, [*remainder_opcodes, OPCODES["copysign"]])
    if not len(matches):
        return nodes
    opcodes, left, right, _ = graph.describe_nodes(matches)
    quotients = graph.apply_operation("divide", graph.subtract(left, matches), right)
    counts = graph.apply_operation("floor", graph.add(quotients, graph.create_constants(0.5)))
    values = np.where(
        np.isin(opcodes, remainder_opcodes),
        graph.subtract(left, graph.multiply(counts, right)),
        graph.multiply(left, graph.apply_operation("sign", graph.multiply(left, matches))),
    )
    return graph.substitute(nodes, matches, values)
