"""Broadcasting, reductions and matrix products on arrays of nodes, with or without labels."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bvi._expression.graph import Graph
from bvi._labels.axis import Axis
from bvi._model.expression.casadi_translation import is_casadi_matrix
from bvi._model.expression.missing_entries import apply_binary_operation
from bvi._model.expression.node_array import NodeArray, OperandConverter, align_node_arrays
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array, validate_finite


def broadcast_operands(
    context: OperandConverter, operands: Sequence[Any], primary_index: int
) -> tuple[list[Array], tuple[Axis, ...]]:
    """Return the nodes of `operands` in one shape, and its axes.

    Labeled operands are broadcast as in xarray, with the labels in the order of the operand at
    `primary_index`. The others are broadcast as in NumPy.
    """
    arrays = context.convert_operands(operands)
    reference = next((array for array in (arrays[primary_index], *arrays) if array.axes), None)
    if reference is None:
        return _broadcast_unlabeled_operands(operands, [array.nodes for array in arrays]), ()
    arrays = [
        array
        if array.axes
        else context.attach_axes(value, array.nodes, reference.axes, "an operand")
        for value, array in zip(operands, arrays, strict=True)
    ]
    return align_node_arrays(arrays, reference)


def _broadcast_unlabeled_operands(operands: Sequence[Any], arrays: list[Array]) -> list[Array]:
    if len({nodes.shape for nodes in arrays}) == 1:
        return arrays
    if any(nodes.ndim > 1 for nodes in arrays):
        # Beside a matrix, CasADi's vector remains a column.
        arrays = [
            nodes[:, None] if nodes.ndim == 1 and is_casadi_matrix(value) else nodes
            for value, nodes in zip(operands, arrays, strict=True)
        ]
    shapes = [nodes.shape for nodes in arrays]
    for value, shape in zip(operands, shapes, strict=True):
        is_data_column = isinstance(value, (np.ndarray, list)) and shape[1:] == (1,)
        if is_data_column and shape[0] > 1 and shape[:1] in shapes:
            raise ValueError(
                f"an array of shape {shape} beside a vector of shape {shape[:1]} is ambiguous; "
                "ravel the array, or index the vector with [None, :] to form all pairs"
            )
    try:
        return list(np.broadcast_arrays(*arrays))
    except ValueError:
        raise ValueError(f"operands of the shapes {shapes} cannot be broadcast together") from None


def _remove_axes(array: NodeArray, dimensions: Collection[int]) -> tuple[Axis, ...]:
    return tuple(axis for k, axis in enumerate(array.axes) if k not in dimensions)


def sum_dimensions(graph: Graph, array: NodeArray, dimensions: Collection[int]) -> NodeArray:
    """Sum `array` over `dimensions`. A missing entry makes its sum missing."""
    shape = [1 if k in dimensions else size for k, size in enumerate(array.nodes.shape)]
    groups = np.arange(math.prod(shape)).reshape(shape)
    sums = graph.sum_by_group(array.nodes, groups, groups.size)
    return NodeArray(
        sums.reshape(shape).squeeze(tuple(dimensions)), _remove_axes(array, dimensions)
    )


def reduce_dimensions(
    combine: Callable[[Array, Array], Array], array: NodeArray, dimensions: Collection[int]
) -> NodeArray:
    """Reduce `array` over `dimensions` by an associative operation, as a balanced tree."""
    count = len(dimensions)
    nodes = np.moveaxis(array.nodes, sorted(dimensions), range(count))
    nodes = nodes.reshape(math.prod(nodes.shape[:count]), *nodes.shape[count:])
    if not len(nodes):
        raise ValueError(
            f"cannot reduce an empty axis of an expression of shape {array.nodes.shape}"
        )
    while half := len(nodes) // 2:
        nodes = np.concatenate([combine(nodes[:half], nodes[half : 2 * half]), nodes[2 * half :]])
    return NodeArray(np.asarray(nodes[0]), _remove_axes(array, dimensions))


def multiply_matrices(context: OperandConverter, left: Any, right: Any) -> NodeArray:
    """Return `left @ right`: as in xarray if both have labels, and otherwise as in NumPy."""
    graph = context.graph
    if sp.issparse(left):
        return _multiply_sparse(context, left, right)
    if sp.issparse(right):
        return NodeArray(_multiply_sparse(context, right.T, left.T).nodes.T, ())
    a, b = arrays = context.convert_operands((left, right))
    if not any(array.nodes.ndim and not array.axes for array in arrays):
        (left_nodes, right_nodes), axes = align_node_arrays(arrays, a)
        shared_names = {axis.name for axis in a.axes} & {axis.name for axis in b.axes}
        terms = NodeArray(apply_binary_operation(graph, "multiply", left_nodes, right_nodes), axes)
        return sum_dimensions(
            graph, terms, [k for k, axis in enumerate(axes) if axis.name in shared_names]
        )
    nodes = _multiply_dense(graph, a.nodes, b.nodes)
    if not a.axes and not b.axes:
        return NodeArray(nodes, ())
    labeled, unlabeled, value = (a, b, right) if a.axes else (b, a, left)
    k = len(a.axes) - 1 if a.axes else max(len(b.axes) - 2, 0)
    if unlabeled.nodes.ndim > 1 and labeled.nodes.ndim > 1:
        raise ValueError(
            f"@ needs labels on the operand of shape {unlabeled.nodes.shape}, to identify its "
            f"dimensions among {list(labeled.axes)}"
        )
    context.validate_positional_use(value, unlabeled.nodes, labeled.axes[k : k + 1], "an operand")
    return NodeArray(nodes, _remove_axes(labeled, [k]))


def _validate_product_shapes(left: tuple[int, ...], right: tuple[int, ...]) -> None:
    if not left or not right or left[-1] != right[max(len(right) - 2, 0)]:
        raise ValueError(f"the shapes {left} and {right} do not match for @")


def _multiply_dense(graph: Graph, left: Array, right: Array) -> Array:
    _validate_product_shapes(left.shape, right.shape)
    is_right_matrix = right.ndim > 1
    if is_right_matrix:
        left, right = left[..., None], right[..., None, :, :] if left.ndim > 1 else right
    terms = graph.multiply(left, right)
    return sum_dimensions(graph, NodeArray(terms, ()), [terms.ndim - 1 - is_right_matrix]).nodes


def _multiply_sparse(context: OperandConverter, matrix: Any, operand: Any) -> NodeArray:
    """Return the SciPy `matrix` times `operand`, in time proportional to its stored entries."""
    nodes = context.convert_operands([operand])[0].nodes
    _validate_product_shapes(matrix.shape, nodes.shape)
    if matrix.ndim != 2 or nodes.ndim > 2:
        raise ValueError(
            f"a sparse @ needs a matrix, and a vector or matrix; got "
            f"{matrix.shape} and {nodes.shape}"
        )
    entries = sp.coo_array(matrix)
    values = as_real_array(entries.data, "the sparse matrix")
    validate_finite(values, "the sparse matrix")
    columns = nodes.reshape(len(nodes), -1)
    groups = np.arange(matrix.shape[0] * columns.shape[1]).reshape(matrix.shape[0], -1)
    terms = context.graph.scale(values[:, None], columns[entries.col])
    sums = context.graph.sum_by_group(terms, groups[entries.row], groups.size)
    return NodeArray(sums.reshape(matrix.shape[0], *nodes.shape[1:]), ())
