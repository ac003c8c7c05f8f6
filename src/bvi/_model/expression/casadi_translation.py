"""Translates between nodes of the expression graph and CasADi's SX, in both directions.

CasADi's functions accept an `Expression` through `__SX__`, and return an SX, which a model accepts
as an operand. CasADi is imported only once the user's program calls it.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
lazy import casadi

from bvi._expression.graph import ONE, OPCODES, ZERO, Graph
from bvi._labels.alignment import is_optional_instance
from bvi._utils.arrays import Array

type SX = casadi.SX

# The graph's operation for each of CasADi's, whose constants are named OP_<key>.
_OPERATION_NAMES = {
    "ADD": "add",
    "SUB": "subtract",
    "MUL": "multiply",
    "DIV": "divide",
    "NEG": "negative",
    "CONSTPOW": "power",
    "POW": "power",
    "SQ": "square",
    "FABS": "absolute",
    "FMIN": "minimum",
    "FMAX": "maximum",
    "LT": "less",
    "LE": "less_equal",
    "EQ": "equal",
    "NE": "not_equal",
    "NOT": "logical_not",
    "AND": "logical_and",
    "OR": "logical_or",
    "REMAINDER": "nearest_remainder",
    "ASIN": "arcsin",
    "ACOS": "arccos",
    "ATAN": "arctan",
    "ATAN2": "arctan2",
    "ASINH": "arcsinh",
    "ACOSH": "arccosh",
    "ATANH": "arctanh",
}
# The operations that have the same name in both, apart from case.
_COMMON_OPERATION_NAMES = (
    "sqrt exp expm1 log log1p sin cos tan sinh cosh tanh erf sign floor ceil fmod copysign hypot "
    "if_else_zero"
)
_BINARY_OPERATION_NAMES = (
    "add subtract multiply divide power arctan2 hypot minimum maximum fmod nearest_remainder "
    "copysign less less_equal equal not_equal logical_and logical_or if_else_zero"
)
_BINARY_OPCODES = frozenset(OPCODES[name] for name in _BINARY_OPERATION_NAMES.split())


def is_sx(value: Any) -> bool:
    return is_optional_instance(value, "casadi", "SX")


def is_casadi_matrix(value: Any) -> bool:
    return is_sx(value) or is_optional_instance(value, "casadi", "DM")


@cache
def _build_graph_opcodes() -> dict[int, int]:
    """Map CasADi's opcodes to those of the graph."""
    names = {name.upper(): name for name in _COMMON_OPERATION_NAMES.split()} | _OPERATION_NAMES
    return {
        getattr(casadi, f"OP_{casadi_name}"): OPCODES[graph_name]
        for casadi_name, graph_name in names.items()
    }


@cache
def _build_casadi_opcodes() -> dict[int, int]:
    """Map the graph's opcodes to those of CasADi."""
    return {opcode: casadi_opcode for casadi_opcode, opcode in _build_graph_opcodes().items()}


class _CasadiFunction:
    """An `ExternalFunction` that only CasADi can evaluate, such as an interpolant."""

    def __init__(self, arguments: SX, value: SX) -> None:
        self._function = casadi.Function("f", [arguments], [value])

    def __call__(self, arguments: list[float]) -> float:
        return float(self._function(arguments))

    def differentiate(self, argument_index: int) -> _CasadiFunction:
        arguments = casadi.SX.sym("a", self._function.nnz_in(0))
        gradient = casadi.densify(casadi.gradient(self._function(arguments), arguments))
        return _CasadiFunction(arguments, gradient[argument_index])


class CasadiTranslator:
    """Translates the expressions of one graph.

    Each subexpression is translated once, so a loop that alternates between the two forms takes
    linear time. No traversal is recursive. `build_log_sum_exp` maps a vector of nodes to a node.
    """

    def __init__(self, graph: Graph, build_log_sum_exp: Callable[[Array], int]) -> None:
        self._graph = graph
        self._build_log_sum_exp = build_log_sum_exp
        self._element_by_node: dict[int, SX] = {}
        self._node_by_hash: dict[int, int] = {}
        self._logarithm_nodes: set[int] = set()
        self._vector_entries: set[int] = set()  # The computed entries of each SX but the scalars.
        # A hash is an address, which identifies an element only while a matrix refers to it.
        self._translated_matrices: list[SX] = []

    def convert_to_sx(self, nodes: Array) -> SX:
        """Return `nodes`, which have at most two dimensions, as an SX. A vector is a column."""
        flat_nodes = nodes.ravel(order="F").tolist()
        # A node's index exceeds those of its operands, so this order is topological.
        for node, definition in sorted(self._describe_untranslated_nodes(flat_nodes).items()):
            element = self._element_by_node[node] = self._create_element(node, *definition)
            self._node_by_hash.setdefault(element.element_hash(), node)
        column = casadi.vcat([casadi.SX(0, 1), *map(self._element_by_node.get, flat_nodes)])
        return casadi.reshape(column, *(*nodes.shape, 1, 1)[:2])

    def convert_to_nodes(self, matrix: SX, argument_name: str) -> Array:
        """Return the nodes of the SX `matrix`, with its two dimensions."""
        column = casadi.vec(casadi.densify(matrix))
        self._translated_matrices.append(column)
        elements = casadi.vertsplit(column) if column.numel() else []
        nodes = self._translate_elements(elements, argument_name)
        for node, element in zip(nodes, elements, strict=True):
            self._element_by_node.setdefault(node, element)
        array = np.array(nodes, np.int32)
        if len(nodes) > 1:
            opcodes = self._graph.describe_nodes(array).opcodes
            is_leaf = (opcodes == OPCODES["constant"]) | (opcodes == OPCODES["symbol"])
            self._vector_entries.update(array[~is_leaf].tolist())
        return array.reshape(matrix.shape, order="F")

    def depends_on_sx_vector(self, nodes: Array) -> bool:
        """Return whether `nodes` were computed from an SX vector or matrix."""
        entries, flat_nodes = np.array(list(self._vector_entries), np.int32), nodes.ravel()
        replaced = self._graph.substitute(flat_nodes, entries, np.full_like(entries, ZERO))
        return bool((replaced != flat_nodes).any())

    def _describe_untranslated_nodes(self, nodes: Sequence[int]) -> dict[int, tuple[Any, ...]]:
        """Return the opcode, operands and value of each subexpression that has no element yet."""
        definitions: dict[int, tuple[Any, ...]] = {}
        while frontier := [
            node
            for node in set(nodes)
            if node not in self._element_by_node and node not in definitions
        ]:
            opcodes, left, right, values = self._graph.describe_nodes(np.array(frontier))
            left = np.where(opcodes == OPCODES["call"], ZERO, left)
            columns = (column.tolist() for column in (opcodes, left, right, values))
            definitions.update(zip(frontier, zip(*columns, strict=True), strict=True))
            nodes = [*left.tolist(), *right.tolist()]
        return definitions

    def _create_element(self, node: int, opcode: int, left: int, right: int, value: float) -> SX:
        elements = self._element_by_node
        if opcode == OPCODES["constant"]:
            return casadi.SX(value)
        if opcode in (OPCODES["symbol"], OPCODES["call"]):
            return casadi.SX.sym(f"node_{node}")
        if opcode == OPCODES["log10"]:
            return casadi.log(elements[left]) / math.log(10)
        if opcode in _BINARY_OPCODES:
            return casadi.SX.binary(
                _build_casadi_opcodes()[opcode], elements[left], elements[right]
            )
        return casadi.SX.unary(_build_casadi_opcodes()[opcode], elements[left])

    def _translate_elements(self, roots: Sequence[SX], argument_name: str) -> list[int]:
        """Return the nodes of the scalars `roots`, translating their operands in postorder."""
        node_by_hash, graph_opcodes = self._node_by_hash, _build_graph_opcodes()
        apply_operation = self._graph.native.apply_scalar_operation
        root_hashes = [root.element_hash() for root in roots]
        # An entry has a hash and an element, and then its opcode and the hashes of its operands.
        stack: list[tuple[Any, ...]] = list(zip(root_hashes, roots, strict=True))[::-1]
        while stack:
            element_hash, element, *definition = stack.pop()
            if element_hash in node_by_hash:
                continue
            if not definition:
                opcode = element.op()
                if opcode == casadi.OP_CONST:
                    constants = self._graph.native.create_constants(np.array([float(element)]))
                    node_by_hash[element_hash] = constants.item()
                    continue
                operands = _list_operands(element, graph_opcodes.get(opcode))
                hashes = [operand.element_hash() for operand in operands]
                stack.append((element_hash, element, opcode, hashes))
                stack.extend(zip(hashes, operands, strict=True))
                continue
            opcode, hashes = definition
            nodes = [node_by_hash[operand_hash] for operand_hash in hashes]
            if opcode not in graph_opcodes:
                node = self._create_composite_node(element, nodes, argument_name)
            elif opcode == casadi.OP_ADD and nodes[1] in self._logarithm_nodes:
                node = self._add_logarithm(*nodes)
            else:
                node = apply_operation(graph_opcodes[opcode], nodes[0], nodes[-1])
            if opcode == casadi.OP_LOG:
                self._logarithm_nodes.add(node)
            node_by_hash[element_hash] = node
        return [node_by_hash[root_hash] for root_hash in root_hashes]

    def _add_logarithm(self, term: int, logarithm: int) -> int:
        """Return the sum, without the nonsmooth shift that cancels in `casadi.logsumexp`."""
        exponents = _match_shifted_log_sum_exp(self._graph, term, logarithm)
        if exponents is None:
            return int(self._graph.add(term, logarithm))
        return self._build_log_sum_exp(exponents)

    def _create_composite_node(self, element: SX, operands: list[int], argument_name: str) -> int:
        """Translate an `element` whose operation is not one of the graph's."""
        graph, opcode = self._graph, element.op()
        if opcode == casadi.OP_TWICE:
            return int(graph.add(operands[0], operands[0]))
        if opcode == casadi.OP_INV:
            return int(graph.apply_operation("divide", ONE, operands[0]))
        if element.is_symbolic():
            raise ValueError(
                f"{argument_name} contains {element}, which is not a symbol of this model"
            )
        node = graph.create_call(_wrap_operation(element, len(operands)), operands)
        self._element_by_node[node] = element
        return node


def _list_operands(element: SX, graph_opcode: int | None) -> list[SX]:
    """Return the operands of `element`. Those of the output of a call are the call's arguments."""
    if graph_opcode in _BINARY_OPCODES:
        return [element.dep(0), element.dep(1)]
    operation = element.dep(0) if element.is_output() else element
    return [operation.dep(k) for k in range(operation.n_dep())]


def _match_shifted_log_sum_exp(graph: Graph, shift: int, logarithm: int) -> Array | None:
    """Return the vector a if `logarithm` is log(sum(exp(a - shift))), and otherwise None."""
    opcodes, operands, _, _ = graph.describe_nodes(np.array([logarithm, shift]))
    if opcodes.tolist() != [OPCODES["log"], OPCODES["maximum"]]:
        return None
    opcodes, differences, _, _ = graph.describe_nodes(graph.split_summands(operands[:1])[1])
    if not (opcodes == OPCODES["exp"]).all():
        return None
    opcodes, left, right, _ = graph.describe_nodes(differences)
    is_difference = (opcodes == OPCODES["subtract"]) & (right == shift)
    is_negation = (opcodes == OPCODES["negative"]) & (left == shift)  # 0 - shift, simplified.
    return np.where(is_negation, ZERO, left) if (is_difference | is_negation).all() else None


def _wrap_operation(element: SX, operand_count: int) -> _CasadiFunction:
    """Return the last operation of `element` as a function of its operands."""
    arguments = casadi.SX.sym("a", operand_count)
    if not element.is_output():
        operation = casadi.SX.unary if operand_count == 1 else casadi.SX.binary
        return _CasadiFunction(arguments, operation(element.op(), *casadi.vertsplit(arguments)))
    callee = element.dep(0).which_function()
    offsets = np.cumsum([0, *map(callee.nnz_in, range(callee.n_in()))]).tolist()
    inputs = [
        casadi.SX(callee.sparsity_in(k), entries)
        for k, entries in enumerate(casadi.vertsplit(arguments, offsets))
    ]
    outputs = [value for output in callee.call(inputs) for value in output.nonzeros()]
    return _CasadiFunction(arguments, casadi.SX(outputs[element.which_output()]))
