"""`GroupBy`: the entries of an expression, grouped by labels as in xarray."""

from typing import Any

import numpy as np
lazy import pandas as pd

from bvi._labels.alignment import (
    Dimension,
    LabeledArray,
    has_explicit_name,
    is_optional_instance,
    normalize_labels,
)
from bvi._labels.axis import Axis, format_label
from bvi._model.expression.axis_registry import AxisRegistry
from bvi._model.expression.missing_entries import MASKED
from bvi._model.expression.node_array import NodeArray
from bvi._model.expression.reduction_methods import ReductionMethods, ReductionName
from bvi._model.expression.symbolic_array import Dims, SymbolicArray
from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional


class GroupBy[T: SymbolicArray](ReductionMethods[T]):
    """The entries of an expression in groups, from `Expression.groupby`.

    Each reduction returns an `Expression`, with an axis of the groups in place of the grouped axes.

    Parameters
    ----------
    expression, group
        Internal. Instances come from `Expression.groupby`, and are not constructed directly.
    """

    def __init__(self, expression: T, group: Any) -> None:
        context = expression.context
        if isinstance(group, str):
            group = _evaluate_coordinate(expression, group)
        is_series = is_optional_instance(group, "pandas", "Series")
        if not (is_series or is_optional_instance(group, "xarray", "DataArray")):
            raise ValueError(
                "group must be a pandas Series, a DataArray or a name such as 'time.month', "
                f"got {type(group).__name__}"
            )
        entries = group if is_series or group.ndim == 1 else group.values.ravel()
        entries = pd.Index(entries.to_index() if hasattr(entries, "to_index") else entries)
        labels = _find_group_labels(context.axis_registry, group.name, entries)
        # The codes are aligned with the expression as any other labeled operand is.
        codes = labels.get_indexer(entries).reshape(group.shape)
        coded_group = pd.Series(codes, group.index) if is_series else group.copy(data=codes)
        (nodes, axes), code_array = context.convert_operands([expression, coded_group])
        names = [axis.name for axis in axes]
        if not code_array.axes or not {axis.name for axis in code_array.axes} <= set(names):
            raise ValueError(
                f"group has the axes {list(code_array.axes)}, but needs some of the axes {names}"
            )
        self._array: Any = context.wrap_nodes(nodes, axes)
        self._grouped_dimensions = sorted(names.index(axis.name) for axis in code_array.axes)
        grouped_axes = [axes[k] for k in self._grouped_dimensions]
        code_nodes = code_array.broadcast_to_axes(grouped_axes, "group")
        self._codes: Array = context.graph.get_constant_values(code_nodes)[1].ravel()
        self._group_dimension = Dimension(group.name, normalize_labels(labels))

    def _apply_reduction(self, name: ReductionName, dim: Dims, axis: Dims) -> T:
        array, grouped = self._array, self._grouped_dimensions
        context, (nodes, axes) = array.context, array.node_array
        reduced = set(grouped) if dim is None is axis else array._find_dimensions(dim, axis)
        if not reduced >= set(grouped):
            raise ValueError(f"dim must include the grouped axes {[axes[k].name for k in grouped]}")
        # The first dimension of `members` runs over the grouped entries, and ends in a missing one.
        order = [*grouped, *sorted(reduced - set(grouped))]
        members = np.moveaxis(nodes, order, range(len(order)))
        members = members.reshape(len(self._codes), *members.shape[len(grouped) :])
        members = np.concatenate([members, np.full((1, *members.shape[1:]), MASKED, nodes.dtype)])
        member_dimensions = list(range(1 + len(order) - len(grouped)))
        results = [
            context.wrap_nodes(members[indices if len(indices) else [-1]], ())
            ._apply_reduction(name, member_dimensions, None)
            .node_array.nodes
            for indices in self._split_members()
        ]
        remaining = [k for k in range(len(axes)) if k not in reduced]
        position = sum(k < grouped[0] for k in remaining) if len(grouped) == 1 else len(remaining)
        dimensions = [Dimension(axes[k].name, axes[k].labels) for k in remaining]
        dimensions.insert(position, self._group_dimension)
        data = LabeledArray(np.stack(results, position), tuple(dimensions))
        new_axes = context.axis_registry.infer_axes(
            data, tuple(axes[k] for k in remaining), "group"
        )
        return type(array)(context, NodeArray(data.values, new_axes))

    def _split_members(self) -> list[Array]:
        """Return the indices of the entries in each group. The code -1 is in no group."""
        order = np.argsort(self._codes, kind="stable")
        group_count = len(self._group_dimension.labels or ())
        return np.split(order, np.searchsorted(self._codes[order], range(group_count)))[1:]


def _evaluate_coordinate(expression: SymbolicArray, name: str) -> Any:
    """Return the labels of an axis, or with a `name` such as "time.month" a component of them."""
    xarray = import_optional("xarray", "xarray", "grouping by a name")
    coordinates = {axis.name: pd.Index(axis.labels) for axis in expression.node_array.axes}
    try:
        return xarray.Dataset(coords=coordinates)[name]
    except KeyError, AttributeError:
        raise ValueError(
            f"group is {name!r}, which is no axis of {expression!r}, nor a component of its dates"
        ) from None


def _find_group_labels(registry: AxisRegistry, name: Any, entries: Any) -> Any:
    """Return the sorted groups as a pandas Index: those of the index `name`, or of `entries`."""
    labels = entries.dropna().unique()
    index: Axis | None = registry.indices.get(name) if has_explicit_name(name) else None
    if index is not None:
        for label in normalize_labels(labels):
            if label not in index.label_indices:
                raise ValueError(f"group has the label {format_label(label)}, unknown to {index!r}")
        if len(labels) < len(index):
            labels = pd.Index(index.labels, tupleize_cols=False)
    if labels.empty:
        raise ValueError("group has only missing labels")
    return labels.factorize(sort=True)[1]
