"""The base class of `Expression`: its operators, and the protocols of NumPy and CasADi."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from types import EllipsisType
from typing import Any, Self

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from numpy.typing import ArrayLike

from bvi._expression.graph import OPCODES
from bvi._labels.alignment import is_labeled
from bvi._labels.axis import Axis
from bvi._model.attributes import set_declared_attribute
from bvi._model.expression.casadi_translation import SX
from bvi._model.expression.missing_entries import (
    NAN_SKIPPING_OPERATIONS,
    apply_binary_operation,
)
from bvi._model.expression.node_array import NodeArray, OperandConverter
from bvi._model.expression.numpy_functions import apply_numpy_function
from bvi._model.expression.operations import (
    broadcast_operands,
    multiply_matrices,
    reduce_dimensions,
)
from bvi._model.expression.operator_patches import OPERATOR_PRIORITY
from bvi._model.expression.selection import convert_key_to_indexers, select_entries
from bvi._model.expression.ufuncs import (
    ASSOCIATIVE_UFUNCS,
    COMPOSITE_UFUNCS,
    SWAPPED_COMPARISONS,
    UFUNC_ALIASES,
)
from bvi._utils.arrays import Array

type Dims = str | int | Axis | Sequence[str | int | Axis] | EllipsisType | None
type Indexer = Hashable | slice | Axis | ArrayLike


def _define_operator(operation: str, is_reflected: bool = False) -> Callable[[Any, Any], Any]:
    if is_reflected:
        return lambda self, other: self._apply_operation(operation, other, self)
    return lambda self, other: self._apply_operation(operation, self, other)


class SymbolicArray:
    """An immutable array of graph nodes, with labeled axes or a plain shape."""

    __array_priority__ = __pandas_priority__ = OPERATOR_PRIORITY
    __hash__ = None  # type: ignore[assignment]
    __setattr__ = set_declared_attribute

    _context: OperandConverter
    _nodes: Array
    _axes: tuple[Axis, ...]
    _is_relation: bool  # True for the result of <=, >= or ==.

    def __init__(
        self, context: OperandConverter, node_array: NodeArray, is_relation: bool = False
    ) -> None:
        nodes, axes = node_array
        vars(self).update(
            _context=context, _nodes=np.asarray(nodes), _axes=axes, _is_relation=is_relation
        )

    @property
    def context(self) -> OperandConverter:
        """The state of the model to which this expression belongs.

        :meta private:
        """
        return self._context

    @property
    def node_array(self) -> NodeArray:
        """The graph nodes and the axes.

        :meta private:
        """
        return NodeArray(self._nodes, self._axes)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes. A plain shape has none."""
        return tuple(axis.name for axis in self._axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each dimension."""
        return self._nodes.shape

    @property
    def ndim(self) -> int:
        """The number of dimensions."""
        return self._nodes.ndim

    @property
    def size(self) -> int:
        """The number of entries."""
        return self._nodes.size

    @property
    def T(self) -> Self:
        """The expression with its dimensions in reverse order."""
        return self._replace_nodes(self._nodes.T, self._axes[::-1])

    def __repr__(self) -> str:
        sizes = [f"{axis.name}: {len(axis)}" for axis in self._axes] or map(str, self.shape)
        return f"<Expression ({', '.join(sizes)})>"

    __add__, __radd__ = _define_operator("add"), _define_operator("add", True)
    __sub__, __rsub__ = _define_operator("subtract"), _define_operator("subtract", True)
    __mul__, __rmul__ = _define_operator("multiply"), _define_operator("multiply", True)
    __truediv__, __rtruediv__ = _define_operator("divide"), _define_operator("divide", True)
    __pow__, __rpow__ = _define_operator("power"), _define_operator("power", True)
    __le__, __ge__ = _define_operator("less_equal"), _define_operator("greater_equal")
    __lt__, __gt__ = _define_operator("less"), _define_operator("greater")
    __eq__ = _define_operator("equal")
    __ne__ = _define_operator("not_equal")

    def __neg__(self) -> Self:
        return self._apply_operation("negative", self)

    def __pos__(self) -> Self:
        return self

    def __abs__(self) -> Self:
        return self._apply_operation("absolute", self)

    def __matmul__(self, other: Any) -> Self:
        return type(self)(self._context, multiply_matrices(self._context, self, other))

    def __rmatmul__(self, other: Any) -> Self:
        return type(self)(self._context, multiply_matrices(self._context, other, self))

    def __len__(self) -> int:
        return len(self._nodes)

    def __iter__(self) -> Iterator[Self]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> bool:
        raise ValueError(
            "an expression has no truth value; write a <= x <= b as two constraints, "
            "and max(a, b) as numpy.fmax(a, b)"
        )

    def __SX__(self) -> SX:
        """Convert a plain scalar, vector or matrix, so that CasADi's functions accept it."""
        if self._axes or self.ndim > 2:
            raise TypeError(f"{self!r} needs NumPy's functions, not CasADi's")
        return self._context.convert_to_sx(self._nodes)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Box this expression as one object, so that no library takes its entries by position."""
        boxed = np.empty((), object)
        boxed[()] = self
        return boxed

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        name = UFUNC_ALIASES.get(ufunc.__name__, ufunc.__name__)
        if method == "reduce" and name in ASSOCIATIVE_UFUNCS and kwargs.keys() <= {"axis"}:
            return self._reduce(ufunc, kwargs.get("axis", 0))
        if kwargs.get("out", (None,))[0] is inputs[0]:
            del kwargs["out"]  # `array += expression` binds the name to a new expression.
        if method != "__call__" or kwargs:
            return NotImplemented
        if name == "matmul":
            return type(self)(self._context, multiply_matrices(self._context, *inputs))
        if name in COMPOSITE_UFUNCS:
            arrays, axes = self._broadcast_operands(*inputs)
            return COMPOSITE_UFUNCS[name](*(self._context.wrap_nodes(a, axes) for a in arrays))
        if name in OPCODES or name in SWAPPED_COMPARISONS or name in NAN_SKIPPING_OPERATIONS:
            return self._apply_operation(name, *inputs)
        return NotImplemented

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply_numpy_function(self._context, function, args, kwargs)

    def __getitem__(self, key: Any) -> Self:
        if self._axes:
            return self._select_entries(convert_key_to_indexers(key, self.dims), by_label=False)
        for indexer in key if isinstance(key, tuple) else (key,):
            if is_labeled(indexer) and np.asarray(indexer).dtype == bool:
                self._context.convert_unlabeled_operand(indexer, "the mask")  # Rejects labels.
        return self._replace_nodes(self._nodes[key])

    def _replace_nodes(self, nodes: Array, axes: tuple[Axis, ...] | None = None) -> Self:
        node_array = NodeArray(nodes, self._axes if axes is None else axes)
        return type(self)(self.context, node_array, self._is_relation)

    def _find_axis(self, dim: object) -> int:
        name = dim.name if isinstance(dim, Axis) else dim
        if isinstance(name, (int, np.integer)):
            return normalize_axis_index(int(name), self.ndim)
        if name not in self.dims:
            raise ValueError(f"{self!r} has no axis {name!r}")
        return self.dims.index(name)

    def _find_dimensions(self, dim: Dims, axis: Dims) -> set[int]:
        if dim is not None and axis is not None:
            raise ValueError(f"pass either dim or axis, got dim={dim!r} and axis={axis!r}")
        dim = axis if dim is None else dim
        if dim is None or dim is ...:
            return set(range(self.ndim))
        return set(map(self._find_axis, dim if isinstance(dim, (list, tuple)) else [dim]))

    def _reduce(self, ufunc: Callable[..., Any], dim: Dims, axis: Dims = None) -> Self:
        def combine(left: Array, right: Array) -> Array:
            return ufunc(*(self._context.wrap_nodes(nodes, ()) for nodes in (left, right)))._nodes

        dimensions = self._find_dimensions(dim, axis)
        return type(self)(self._context, reduce_dimensions(combine, self.node_array, dimensions))

    def _select_entries(self, indexers: Mapping[str, Indexer], by_label: bool) -> Self:
        by_dimension = {self._find_axis(name): indexer for name, indexer in indexers.items()}
        return self._replace_nodes(*select_entries(self.node_array, by_dimension, by_label))

    def _broadcast_operands(self, *operands: Any) -> tuple[list[Array], tuple[Axis, ...]]:
        primary_index = next(k for k, operand in enumerate(operands) if operand is self)
        return broadcast_operands(self._context, operands, primary_index)

    def _apply_operation(self, operation: str, *operands: Any) -> Self:
        inputs, axes = self._broadcast_operands(*operands)
        graph = self._context.graph
        if operation in SWAPPED_COMPARISONS:
            operation, inputs = SWAPPED_COMPARISONS[operation], inputs[::-1]
        if len(inputs) == 1:
            nodes = graph.apply_operation(operation, *inputs)
        else:
            nodes = apply_binary_operation(graph, operation, *inputs)
        is_relation = operation in ("less_equal", "equal")
        return type(self)(self._context, NodeArray(nodes, axes), is_relation)
