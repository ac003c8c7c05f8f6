"""Aligns the pandas and xarray values of the user's functions with the labels of the problem."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
lazy import pandas as pd

from bvi._labels.alignment import find_label_order, is_labeled, normalize_labels
from bvi._labels.axis import Axis
from bvi._problems.argument_labels import SCENARIOS, ArgumentLabels, get_indexes


class ValueAxis(NamedTuple):
    """A dimension of a function's value: an axis of `ArgumentLabels`, or a product of `factors`."""

    name: str
    length: int
    factors: tuple[ValueAxis, ...] = ()

    @classmethod
    def from_product(cls, factors: Sequence[ValueAxis]) -> ValueAxis:
        name = " and ".join(factor.name for factor in factors)
        return cls(name, math.prod(factor.length for factor in factors), tuple(factors))


@dataclass(frozen=True, eq=False)
class AlignedFunction:
    """Calls `function`, and converts a labeled value to an array in the order of the problem.

    That order is the one of the labeled arguments, or else of a labeled start. Without either,
    integer labels are indices, and any others must have the same order in every value.
    """

    function: Callable[..., Any]
    name: str
    labels: ArgumentLabels
    axes: tuple[ValueAxis, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self._align_value(self.function(*arguments), self.axes)

    def _align_value(self, value: Any, axes: Sequence[ValueAxis]) -> Any:
        if isinstance(value, np.ndarray):
            return value
        if isinstance(value, (list, tuple)) and value and is_labeled(value[0]):
            return [self._align_value(item, axes[1:]) for item in value]
        if not is_labeled(value):
            return value
        array, dimensions = np.asarray(value), get_indexes(value)
        names = [name for name, _ in dimensions]
        if axes[0].name == SCENARIOS and "scenario" in names:
            k = names.index("scenario")
            array = np.moveaxis(array, k, 0)
            dimensions.insert(0, dimensions.pop(k))
        value_axes = _select_axes(axes, array.shape)
        for k, ((_, index), axis) in enumerate(zip(dimensions, value_axes, strict=False)):
            # The caller reports a wrong shape.
            if len(index) == axis.length > 1:
                array = array[(slice(None),) * k + (self._find_order(index, axis),)]
        return array

    def _find_order(self, index: Any, axis: ValueAxis) -> Any:
        """Return the indexer that sorts the pandas `index` into the order of `axis`."""
        expected = self._get_expected_labels(index, axis)
        if index.equals(expected):
            return slice(None)
        if index.is_unique and (order := index.get_indexer(expected)).min() >= 0:
            return order
        if index.equals(pd.RangeIndex(len(index))):  # The default index only counts the entries.
            return slice(None)
        expected_axis = Axis(axis.name, normalize_labels(expected))
        return find_label_order(expected_axis, normalize_labels(index), f"the value of {self.name}")

    def _get_expected_labels(self, index: Any, axis: ValueAxis) -> Any:
        if index.nlevels == len(axis.factors):
            levels = map(index.unique, range(index.nlevels))
            return pd.MultiIndex.from_product(
                list(map(self._get_expected_labels, levels, axis.factors, strict=True))
            )
        if (labels := self.labels.get_labels(axis.name)) is not None:
            return labels
        if index.dtype.kind in "iu" and index.sort_values().equals(pd.RangeIndex(len(index))):
            return index.sort_values()
        self.labels.add_returned_labels(f"the value of {self.name}", index, axis.name)
        return index


def _select_axes(axes: Sequence[ValueAxis], shape: tuple[int, ...]) -> Sequence[ValueAxis]:
    """Return the axes of a value that may omit those of length 1, be shared, or be flattened."""
    long_axes = [axis for axis in axes if axis.length > 1]
    if len(shape) == len(long_axes) and 1 not in shape:
        return long_axes
    if len(shape) == 1 < len(long_axes):
        return [ValueAxis.from_product(long_axes)]
    return axes[len(axes) - len(shape) :]
