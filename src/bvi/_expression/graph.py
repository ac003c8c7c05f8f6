"""A graph of scalar expressions with exact sparse derivatives.

An expression is the integer index of a node, and each operation acts on arrays of such indices.
cpp/expression stores the nodes.
"""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import get_available_memory, require_memory

# The nodes of the constants 0 and 1, which every graph has.
ZERO = 0
ONE = 1
OPCODES = {name: opcode for opcode, name in enumerate(core.OPERATION_NAMES)}
_LEAF_OPCODES = (OPCODES["constant"], OPCODES["symbol"])

# The estimated memory of one Jacobian entry, including its nodes and its storage in a matrix.
JACOBIAN_ENTRY_BYTES = 100
# The memory of a Jacobian is checked only once it has more entries than this.
MAX_UNCHECKED_ENTRY_COUNT = 500_000
# The final size is extrapolated only from more rows than this, because a sparse Jacobian may begin
# with a few dense rows.
MIN_EXTRAPOLATION_ROW_COUNT = 100
# The size is extrapolated from fewer rows once the entries exceed this fraction of the memory.
EARLY_CHECK_MEMORY_FRACTION = 0.5


class Degree(IntEnum):
    """How an expression depends on a set of symbols, in increasing order of generality."""

    CONSTANT = 0
    AFFINE = 1
    SMOOTH = 2
    NONSMOOTH = 3


class NodeInfo(NamedTuple):
    """The opcode, the two operand nodes and the constant value of each node in an array."""

    opcodes: Array
    left: Array
    right: Array
    values: Array


class ExternalFunction(Protocol):
    """A scalar function that is evaluated outside the graph, through a Python callback."""

    def __call__(self, arguments: list[float]) -> float: ...

    def differentiate(self, argument_index: int) -> ExternalFunction:
        """Return the partial derivative with respect to the argument at `argument_index`."""


def concatenate_indices(parts: Iterable[Any]) -> Array:
    """Flatten and concatenate arrays of nodes or indices. `parts` may be empty."""
    return np.concatenate([np.zeros(0, np.int32), *(np.ravel(part) for part in parts)])


def _check_jacobian_memory(row_count: int, completed_row_count: int, entry_count: int) -> None:
    """Raise MemoryError if the Jacobian, extrapolated from its completed rows, will not fit."""
    if entry_count <= MAX_UNCHECKED_ENTRY_COUNT:
        return
    if (
        completed_row_count > MIN_EXTRAPOLATION_ROW_COUNT
        or JACOBIAN_ENTRY_BYTES * entry_count > EARLY_CHECK_MEMORY_FRACTION * get_available_memory()
    ):
        estimate = entry_count * row_count / max(completed_row_count, 1)
        require_memory(
            JACOBIAN_ENTRY_BYTES * estimate, f"a matrix of about {estimate:.2g} derivatives"
        )


class Graph:
    """An append-only expression graph.

    A NaN constant marks a missing entry, and propagates to every expression that is built from it.
    """

    def __init__(self) -> None:
        self.native = core.ExpressionGraph()
        self.external_functions: list[ExternalFunction] = []
        # Maps (function index, argument index) to the index of that partial derivative.
        self._derivative_indices: dict[tuple[int, int], int] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"native": self.native.get_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, native=core.ExpressionGraph.from_state(state["native"]))

    def create_constants(self, values: Any) -> Array:
        """Return a constant node for each of `values`, in the same shape."""
        return self.native.create_constants(np.ravel(values)).reshape(np.shape(values))

    def create_symbols(self, count: int) -> Array:
        """Return a vector of `count` new symbols."""
        return self.native.create_symbols(count)

    def create_call(self, function: ExternalFunction, arguments: Sequence[int]) -> int:
        """Return a node that calls `function` with the values of the nodes `arguments`."""
        self.external_functions.append(function)
        return self.native.create_call(
            len(self.external_functions) - 1, concatenate_indices(arguments)
        )

    def apply_operation(self, operation: str, left: Any, right: Any = ZERO) -> Array:
        """Apply an `operation` of `OPCODES` with broadcasting. A unary one ignores `right`."""
        left, right = np.broadcast_arrays(left, right)
        nodes = self.native.apply_operation(OPCODES[operation], left.ravel(), right.ravel())
        return nodes.reshape(left.shape)

    def add(self, left: Any, right: Any) -> Array:
        return self.apply_operation("add", left, right)

    def subtract(self, left: Any, right: Any) -> Array:
        return self.apply_operation("subtract", left, right)

    def multiply(self, left: Any, right: Any) -> Array:
        return self.apply_operation("multiply", left, right)

    def scale(self, factors: Any, nodes: Any) -> Array:
        """Multiply `nodes` by `factors`, which are numbers and not nodes."""
        return self.multiply(self.create_constants(factors), nodes)

    def sum_by_group(self, terms: Array, groups: Array, group_count: int) -> Array:
        """Return `group_count` sums. Each of `terms` is added to the sum indexed by `groups`."""
        return self.native.sum_by_group(
            terms.ravel(), np.broadcast_to(groups, terms.shape).ravel(), group_count
        )

    def sum_all(self, terms: Array) -> Array:
        """Return the sum of `terms`, as a vector of one node."""
        return self.sum_by_group(terms, np.zeros((), int), 1)

    def describe_nodes(self, nodes: Array) -> NodeInfo:
        """Return the definition of each of `nodes`, as flat arrays."""
        return NodeInfo(*self.native.describe_nodes(nodes.ravel()))

    def get_constant_values(self, nodes: Array) -> tuple[Array, Array]:
        """Return the mask of the constants among `nodes`, and their values, both in that shape."""
        info = self.describe_nodes(nodes)
        is_constant = info.opcodes == OPCODES["constant"]
        return is_constant.reshape(nodes.shape), info.values.reshape(nodes.shape)

    def is_missing(self, nodes: Array) -> Array:
        """Return the mask of the `nodes` that are the constant NaN."""
        return np.isnan(self.describe_nodes(nodes).values.reshape(nodes.shape))

    def find_symbols(self, nodes: Array) -> Array:
        """Return the symbols on which `nodes` depend, in order of creation."""
        return np.sort(self.native.find_symbols(nodes.ravel()))

    def find_nonsmooth_nodes(self, nodes: Array, symbols: Array) -> Array:
        """Return the subexpressions of `nodes` whose operation is nonsmooth in `symbols`."""
        candidates = self.native.find_nonsmooth_nodes(nodes.ravel())
        opcodes, left, right, _ = self.describe_nodes(candidates)
        # A conditional is nonsmooth only if its condition, the left operand, depends on `symbols`.
        right = np.where(opcodes == OPCODES["if_else_zero"], ZERO, right)
        left_degrees = self.compute_degrees(left, symbols)
        right_degrees = self.compute_degrees(right, symbols)
        return candidates[(left_degrees > Degree.CONSTANT) | (right_degrees > Degree.CONSTANT)]

    def compute_degrees(self, nodes: Array, symbols: Array) -> Array:
        """Return the `Degree` of each of `nodes` in `symbols`, as a flat integer array."""
        return self.native.compute_degrees(nodes.ravel(), symbols)

    def compute_max_degree(self, nodes: Array, symbols: Array) -> Degree:
        """Return the highest `Degree` of `nodes` in `symbols`."""
        return Degree(self.compute_degrees(nodes, symbols).max(initial=0))

    def substitute(self, nodes: Array, symbols: Array, replacements: Array) -> Array:
        """Replace `symbols` in the vector `nodes`. Each row of `replacements` gives one copy."""
        copies = self.native.substitute(nodes, symbols, np.atleast_2d(replacements))
        return copies.reshape(*replacements.shape[:-1], len(nodes))

    def build_jacobian(self, nodes: Array, symbols: Array) -> tuple[Array, Array, Array]:
        """Return the rows, columns and nodes of the Jacobian's structural nonzeros, in order."""
        rows, cols, entries = self.native.build_jacobian(
            nodes,
            symbols,
            self._differentiate_external_function,
            partial(_check_jacobian_memory, len(nodes)),
        )
        return rows.astype(int), cols.astype(int), entries

    def build_gradient(self, nodes: Array, symbols: Array) -> Array:
        """Return the dense gradient of the sum of `nodes` with respect to `symbols`."""
        _, cols, entries = self.build_jacobian(self.sum_all(nodes), symbols)
        return self.sum_by_group(entries, cols, len(symbols))

    def split_summands(self, nodes: Array) -> tuple[Array, Array]:
        """Split each of `nodes` into its additive terms.

        Returns the index in `nodes` to which each term belongs, and the terms. A factor that is a
        constant or a single symbol is distributed over a sum, because expressions such as
        ``price * (supply - demand)`` are common in models.
        """
        term_rows: list[Array] = []
        terms: list[Array] = []
        # Each pass descends one level. Entry k contributes factors[k] * nodes[k] to rows[k].
        rows, factors = np.arange(len(nodes)), np.full(len(nodes), ONE)
        while len(nodes):
            opcodes, left, right, _ = self.describe_nodes(nodes)
            is_sum = (opcodes == OPCODES["add"]) | (opcodes == OPCODES["subtract"])
            is_product = opcodes == OPCODES["multiply"]
            is_negation = opcodes == OPCODES["negative"]
            # Multiplying by the mask replaces the operands of other operations with ZERO.
            has_left_factor, has_right_factor = (
                is_product
                & np.isin(self.describe_nodes(operand * is_product).opcodes, _LEAF_OPCODES)
                for operand in (left, right)
            )
            is_expandable = is_sum | is_negation | has_left_factor | has_right_factor

            is_term = ~is_expandable & (nodes != ZERO)
            term_rows.append(rows[is_term])
            terms.append(self.multiply(factors[is_term], nodes[is_term]))

            new_factors = np.select(
                [has_left_factor, has_right_factor, is_negation],
                [left, right, self.create_constants(-1.0)],
                ONE,
            )
            signs = self.create_constants(np.where(opcodes[is_sum] == OPCODES["add"], 1.0, -1.0))
            nodes = np.r_[np.where(has_left_factor, right, left)[is_expandable], right[is_sum]]
            factors = np.r_[
                self.multiply(factors[is_expandable], new_factors[is_expandable]),
                self.multiply(factors[is_sum], signs),
            ]
            rows = np.r_[rows[is_expandable], rows[is_sum]]
        return concatenate_indices(term_rows), concatenate_indices(terms)

    def _differentiate_external_function(self, function_index: int, argument_index: int) -> int:
        """Return the index of a partial derivative in `external_functions`, adding it if new."""
        key = (function_index, argument_index)
        if key not in self._derivative_indices:
            self._derivative_indices[key] = len(self.external_functions)
            function = self.external_functions[function_index]
            self.external_functions.append(function.differentiate(argument_index))
        return self._derivative_indices[key]
