"""The expression graph and axes of one model, and the conversion of operands to its nodes."""

import math
import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bvi._labels.alignment import (
    Dimension,
    LabeledArray,
    as_labeled_array,
    describe_first_location,
    has_explicit_labels,
    has_same_labels,
    is_labeled,
)
from bvi._labels.axis import Axis
from bvi._model.expression.axis_registry import AxisRegistry, has_only_default_dimensions
from bvi._model.expression.casadi_translation import (
    SX,
    CasadiTranslator,
    is_casadi_matrix,
    is_sx,
)
from bvi._model.expression.expression import Expression
from bvi._model.expression.missing_entries import create_graph
from bvi._model.expression.node_array import NodeArray
from bvi._model.expression.operator_patches import PATCHED_METHODS, patch_operators
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array


def _contains_symbols(value: Any) -> bool:
    """Return whether `value` is symbolic, or is a list or object array with a symbolic item."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and _contains_symbols(value.tolist())
    if isinstance(value, (list, tuple)):
        return any(map(_contains_symbols, value))
    return isinstance(value, Expression) or is_sx(value)


class ExpressionContext:
    """The state that all expressions of one model share.

    Attributes
    ----------
    graph : Graph
    axis_registry : AxisRegistry
    """

    def __init__(self) -> None:
        self.graph = create_graph()
        self.axis_registry = AxisRegistry()

    def __getstate__(self) -> dict[str, Any]:
        return {"graph": self.graph, "axis_registry": self.axis_registry}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._defer_labeled_operators()

    @property
    def indices(self) -> dict[str, Axis]:
        """The declared axes, by name."""
        return self.axis_registry.indices

    def add_index(self, axis: Axis) -> Axis:
        self.indices[axis.name] = axis
        self._defer_labeled_operators()
        return axis

    def wrap_nodes(self, nodes: Array, axes: tuple[Axis, ...]) -> Expression:
        self._defer_labeled_operators()
        return Expression(self, NodeArray(nodes, axes))

    def convert_to_sx(self, nodes: Array) -> SX:
        return self._casadi_translator.convert_to_sx(nodes)

    def convert_expression(self, value: Any, argument_name: str) -> NodeArray:
        """Return the nodes and axes of the argument of a declaration.

        A plain shape loses its dimensions of length 1, and a list is concatenated. An axis that has
        all the labels of an index is sorted into the order of that index, because the user may
        read a result by position.
        """
        if isinstance(value, (list, tuple)) and _contains_symbols(value):
            parts = [self.convert_unlabeled_operand(item, argument_name).ravel() for item in value]
            return NodeArray(np.concatenate(parts).squeeze(), ())
        array = self.convert_operand(value, (), argument_name)
        if not array.axes:
            return NodeArray(array.nodes.squeeze(), ())
        axes = tuple(
            index
            if (index := self.indices.get(axis.name)) and has_same_labels(axis.labels, index)
            else axis
            for axis in array.axes
        )
        return NodeArray(array.broadcast_to_axes(axes, argument_name), axes)

    def convert_operands(self, operands: Sequence[Any]) -> list[NodeArray]:
        """Convert the operands of one operation, and match the axes of each with the others'.

        An operand without labels keeps its plain shape.
        """
        arrays: dict[int, NodeArray] = {}
        reference_axes: dict[str, Axis] = {}
        for k in sorted(range(len(operands)), key=lambda k: self._needs_matching(operands[k])):
            arrays[k] = self._convert(operands[k], tuple(reference_axes.values()), "an operand")
            reference_axes = {axis.name: axis for axis in arrays[k].axes} | reference_axes
        return [arrays[k] for k in range(len(operands))]

    def convert_operand(
        self, value: Any, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> NodeArray:
        """Return the nodes of `value`, as an operand beside one that has `reference_axes`."""
        array = self._convert(value, reference_axes, argument_name)
        if array.axes or not reference_axes:
            return array
        return self.attach_axes(value, array.nodes, reference_axes, argument_name)

    def convert_unlabeled_operand(self, value: Any, argument_name: str) -> Array:
        """Return the nodes of `value` for use by position, which rules out labels."""
        nodes, axes = self._convert(value, (), argument_name)
        is_default_index = is_labeled(value) and not any(
            has_explicit_labels(axis.labels) for axis in axes
        )
        if axes and not is_default_index:
            raise ValueError(
                f"{argument_name} has the labeled axes {list(axes)}, but would be applied by "
                "position; declare the shapes with model.index, or pass data through .to_numpy()"
            )
        return nodes

    def broadcast_operand(self, value: Any, axes: tuple[Axis, ...], argument_name: str) -> Array:
        """Return the nodes of `value`, aligned with `axes` and broadcast to their full shape."""
        array = self.convert_operand(value, axes, argument_name)
        return array.broadcast_to_axes(axes, argument_name)

    def attach_axes(
        self, value: Any, nodes: Array, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> NodeArray:
        """Give the `nodes` of the unlabeled `value` the last `reference_axes`, as in NumPy."""
        if not nodes.ndim:
            return NodeArray(nodes, ())
        axes = reference_axes[len(reference_axes) - nodes.ndim :]
        if nodes.ndim > len(reference_axes) or any(
            size not in (1, len(axis)) for size, axis in zip(nodes.shape, axes, strict=True)
        ):
            raise ValueError(
                f"{argument_name} has shape {nodes.shape} and no labels, and cannot be broadcast "
                f"to the axes {list(reference_axes)}"
            )
        self.validate_positional_use(value, nodes, axes, argument_name)
        return NodeArray(np.broadcast_to(nodes, tuple(map(len, axes))), axes)

    def validate_positional_use(
        self, value: Any, nodes: Array, axes: tuple[Axis, ...], argument_name: str
    ) -> None:
        """Check that the `nodes` of the unlabeled `value` may be applied to `axes` by position."""
        if nodes.size == 1 or not _contains_symbols(value):
            return
        # CasADi combines a Series with an SX by position, so its order cannot be trusted.
        if is_sx(value) or self._casadi_translator.depends_on_sx_vector(nodes):
            raise ValueError(
                f"{argument_name} contains a CasADi vector, which has no labels to align with "
                f"{list(axes)}; use NumPy's functions instead of CasADi's"
            )
        self.axis_registry.validate_positions(axes, argument_name)

    @cached_property
    def _casadi_translator(self) -> CasadiTranslator:
        def build_log_sum_exp(nodes: Array) -> int:
            total: Any = np.logaddexp.reduce(Expression(self, NodeArray(nodes, ())))
            return int(total.node_array.nodes)

        return CasadiTranslator(self.graph, build_log_sum_exp)

    def _defer_labeled_operators(self) -> None:
        # Importing these takes longer than most solves, so a model without indices does not.
        for package in PATCHED_METHODS:
            if self.indices or package in sys.modules:
                patch_operators(package)

    def _needs_matching(self, value: Any) -> bool:
        """Return whether the axes of `value` depend on those of the other operands."""
        if isinstance(value, Expression):
            return self.axis_registry.has_provisional_axis(value.node_array.axes)
        return not isinstance(value, (int, float)) and is_labeled(value)

    def _convert(
        self, value: Any, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> NodeArray:
        """Return the nodes of `value`, with axes only if it has labels."""
        if isinstance(value, Expression):
            return self._match_expression(value, reference_axes, argument_name)
        if isinstance(value, (int, float)) and not math.isnan(value):
            return NodeArray(self.graph.create_constants(float(value)), ())
        if is_casadi_matrix(value):
            return NodeArray(self._convert_casadi_matrix(value, argument_name), ())
        if _contains_symbols(value):
            items = value.tolist() if isinstance(value, np.ndarray) else value
            if not isinstance(items, (list, tuple)):
                return self._convert(items, reference_axes, argument_name)
            rows = [self.convert_unlabeled_operand(item, argument_name) for item in items]
            return NodeArray(np.stack(rows), ())
        data = as_labeled_array(value, argument_name, (*reference_axes, *self.indices.values()))
        axes: tuple[Axis, ...] = ()
        if data is not None:
            if isinstance(getattr(value, "name", None), str):
                argument_name += f" {value.name!r}"
            matched_axes = self.axis_registry.infer_axes(data, reference_axes, argument_name)
            is_unlabeled = not reference_axes and has_only_default_dimensions(data.dimensions)
            if not (is_unlabeled and self.axis_registry.has_provisional_axis(matched_axes)):
                axes = matched_axes
        values = as_real_array(value, argument_name) if data is None else data.values
        if (is_nan := np.isnan(values)).any():
            location = describe_first_location(is_nan, axes) if axes else ""
            raise ValueError(f"{argument_name} is nan{location}")
        return NodeArray(self.graph.create_constants(values), axes)

    def _match_expression(
        self, expression: Expression, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> NodeArray:
        if expression.context is not self:
            raise ValueError(f"{argument_name} belongs to another model")
        nodes, axes = expression.node_array
        if not self.axis_registry.has_provisional_axis(axes):
            return expression.node_array
        data = LabeledArray(nodes, tuple(Dimension(axis.name, axis.labels) for axis in axes))
        return NodeArray(nodes, self.axis_registry.infer_axes(data, reference_axes, argument_name))

    def _convert_casadi_matrix(self, matrix: Any, argument_name: str) -> Array:
        """Return the nodes of an SX or DM. A single column becomes a vector or a scalar."""
        if is_sx(matrix):
            nodes = self._casadi_translator.convert_to_nodes(matrix, argument_name)
        else:
            nodes = self.graph.create_constants(matrix.full())
        return nodes.squeeze() if nodes.shape[1] == 1 else nodes
