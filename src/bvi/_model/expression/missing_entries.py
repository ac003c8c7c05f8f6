"""Missing entries, which `Expression.where` and `Expression.shift` leave as xarray leaves NaN.

A missing entry is one of three NaN constants, which every operation of the graph propagates.
"""

import numpy as np

from bvi._expression.graph import ONE, ZERO, Graph
from bvi._utils.arrays import Array

MASKED = ONE + 1  # Left by `where`.
VACATED = ONE + 2  # Left by `shift`.
# A missing entry to which a term was added. A sum that skipped it would delete that term.
ABSORBED_TERM = ONE + 3

# The ufuncs that return the other operand where one is missing, and their graph operations.
NAN_SKIPPING_OPERATIONS = {"fmax": "maximum", "fmin": "minimum"}


def create_graph() -> Graph:
    """Return a new graph, whose first nodes after ZERO and ONE are the missing entries."""
    graph = Graph()
    graph.create_constants(np.full(ABSORBED_TERM - ONE, np.nan))
    return graph


def is_missing(nodes: Array) -> Array:
    return (nodes >= MASKED) & (nodes <= ABSORBED_TERM)


def apply_binary_operation(graph: Graph, operation: str, left: Array, right: Array) -> Array:
    """Apply "fmax", "fmin" or an operation of the graph to two arrays of one shape."""
    graph_operation = NAN_SKIPPING_OPERATIONS.get(operation, operation)
    nodes = graph.apply_operation(graph_operation, left, right)
    if not is_missing(nodes).any():
        return nodes
    if operation in NAN_SKIPPING_OPERATIONS:
        return np.where(is_missing(left), right, np.where(is_missing(right), left, nodes))
    absorbs_term = right == ABSORBED_TERM
    if operation == "add" or (operation == "subtract" and not _is_lagged_difference(left, right)):
        for side in (left, right):
            absorbs_term = absorbs_term | (~is_missing(side) & (side != ZERO))
    return np.where(is_missing(nodes) & absorbs_term, ABSORBED_TERM, nodes)


def _is_lagged_difference(left: Array, right: Array) -> bool:
    """Return whether one operand is a shift of the other, so that the difference is one term."""
    return any(
        (shifted == VACATED).any() and np.isin(shifted[shifted != VACATED], source).all()
        for shifted, source in ((left, right), (right, left))
    )
