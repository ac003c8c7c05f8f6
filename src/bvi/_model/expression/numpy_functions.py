"""NumPy's functions other than ufuncs, for operands among which is an `Expression`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bvi._model.expression.node_array import OperandConverter

# These only rearrange the entries of their first argument, or fill in zeros, whose node is 0.
_REARRANGING_FUNCTIONS = (
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.atleast_1d, np.broadcast_to),
    *(np.moveaxis, np.flip, np.roll, np.tile, np.repeat, np.take),
    *(np.diag, np.diagonal, np.tril, np.triu),
)
# These rearrange the entries of a sequence of arrays.
_JOINING_FUNCTIONS = (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack)


def _build_difference(a: Any, n: int = 1, axis: int = -1) -> Any:
    entries = np.moveaxis(a, axis, 0)
    for _ in range(n):
        entries = entries[1:] - entries[:-1]
    return np.moveaxis(entries, 0, axis)


def _build_dot_product(a: Any, b: Any) -> Any:
    if max(a.ndim, b.ndim) > 2:
        raise TypeError("numpy.dot takes expressions of at most two dimensions; use @")
    return a @ b if a.ndim and b.ndim else a * b


def _build_norm(x: Any, ord: float | None = None, axis: int | None = None) -> Any:
    is_vector_norm = axis is not None or x.ndim == 1
    if ord is None or (is_vector_norm and ord == 2):
        return np.sqrt((x**2).sum(axis))
    if is_vector_norm and ord in (1, np.inf):
        return abs(x).sum(axis) if ord == 1 else abs(x).max(axis)
    raise ValueError(f"ord must be None, or 1, 2 or inf for a vector, got {ord!r}")


def _build_clipped(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    bounded_below = a if a_min is None else np.maximum(a, a_min)
    return bounded_below if a_max is None else np.minimum(bounded_below, a_max)


# Each function, with the count of its leading arguments that it needs as expressions.
_COMPOSITE_FUNCTIONS: dict[Any, tuple[int, Callable[..., Any]]] = {
    np.sum: (1, lambda a, axis=None: a.sum(axis)),
    np.mean: (1, lambda a, axis=None: a.mean(axis)),
    np.max: (1, lambda a, axis=None: a.max(axis)),
    np.min: (1, lambda a, axis=None: a.min(axis)),
    np.prod: (1, lambda a, axis=None: np.multiply.reduce(a, axis=axis)),
    np.transpose: (1, lambda a: a.T),
    np.shape: (1, lambda a: a.shape),
    np.ndim: (1, lambda a: a.ndim),
    np.size: (1, lambda a: a.size),
    np.trace: (1, lambda a: np.diagonal(a).sum(-1)),
    np.cumsum: (1, lambda a, axis=None: a.cumsum(axis)),
    np.diff: (1, _build_difference),
    np.linalg.norm: (1, _build_norm),
    np.clip: (1, _build_clipped),
    np.dot: (2, _build_dot_product),
    np.outer: (2, lambda a, b: np.ravel(a)[:, None] * np.ravel(b)[None, :]),
    np.where: (3, lambda condition, a, b: a.where(condition, b)),
}


def apply_numpy_function(
    context: OperandConverter, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Implement `Expression.__array_function__`."""
    argument_name = f"the argument of numpy.{function.__name__}"
    if function in _REARRANGING_FUNCTIONS:
        nodes = context.convert_unlabeled_operand(args[0], argument_name)
        return context.wrap_nodes(function(nodes, *args[1:], **kwargs), ())
    if function in _JOINING_FUNCTIONS:
        parts = [context.convert_unlabeled_operand(part, argument_name) for part in args[0]]
        return context.wrap_nodes(function(parts, *args[1:], **kwargs), ())
    if function not in _COMPOSITE_FUNCTIONS:
        return NotImplemented
    operand_count, implementation = _COMPOSITE_FUNCTIONS[function]
    operands = [
        context.wrap_nodes(*array) for array in context.convert_operands(args[:operand_count])
    ]
    return implementation(*operands, *args[operand_count:], **kwargs)
