"""Arrays of graph nodes with labeled axes, and their alignment by axis name and label."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from bvi._expression.graph import Graph
from bvi._labels.alignment import align_dimension
from bvi._labels.axis import Axis
from bvi._model.expression.axis_registry import AxisRegistry
from bvi._utils.arrays import Array


class NodeArray(NamedTuple):
    """An array of graph nodes. `axes` labels all its dimensions, or is empty for a plain shape."""

    nodes: Array
    axes: tuple[Axis, ...]

    def broadcast_to_axes(self, axes: Sequence[Axis], argument_name: str) -> Array:
        """Return the nodes in the order of `axes` and their labels, repeated along new axes."""
        nodes = self.nodes
        source_names = [axis.name for axis in self.axes]
        target_names = [axis.name for axis in axes]
        for k, axis in enumerate(self.axes):
            if axis.name not in target_names:
                raise ValueError(
                    f"{argument_name} has the axis {axis.name!r}, which is not among {target_names}"
                )
            target_axis = axes[target_names.index(axis.name)]
            nodes = align_dimension(nodes, k, axis.labels, target_axis, argument_name)
        nodes = nodes.transpose(
            [source_names.index(name) for name in target_names if name in source_names]
        )
        shape = [len(axis) if axis.name in source_names else 1 for axis in axes]
        return np.broadcast_to(nodes.reshape(shape), tuple(map(len, axes)))


class OperandConverter(Protocol):
    """The part of `ExpressionContext` that an `Expression` uses."""

    graph: Graph
    axis_registry: AxisRegistry

    def wrap_nodes(self, nodes: Array, axes: tuple[Axis, ...]) -> Any: ...

    def convert_to_sx(self, nodes: Array) -> Any: ...

    def convert_operands(self, operands: Sequence[Any]) -> list[NodeArray]: ...

    def convert_unlabeled_operand(self, value: Any, argument_name: str) -> Array: ...

    def validate_positional_use(
        self, value: Any, nodes: Array, axes: tuple[Axis, ...], argument_name: str
    ) -> None: ...

    def attach_axes(
        self, value: Any, nodes: Array, reference_axes: tuple[Axis, ...], argument_name: str
    ) -> NodeArray: ...


def align_node_arrays(
    arrays: Sequence[NodeArray], reference: NodeArray
) -> tuple[list[Array], tuple[Axis, ...]]:
    """Broadcast `arrays` to the union of their axes, and return the nodes and those axes.

    The axes are in order of first appearance. The labels of an axis are in the order of
    `reference`, if that is one of `arrays` and has the axis, and else of the first array with it.
    """
    axis_by_name: dict[str, Axis] = {}
    for array in sorted(arrays, key=lambda array: array is not reference):
        axis_by_name = {axis.name: axis for axis in array.axes} | axis_by_name
    names = dict.fromkeys(axis.name for array in arrays for axis in array.axes)
    axes = tuple(axis_by_name[name] for name in names)
    return [array.broadcast_to_axes(axes, "an operand") for array in arrays], axes
