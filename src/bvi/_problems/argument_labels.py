"""A check that the pandas and xarray arguments of one problem agree on their labels.

The matrix interface identifies scenarios, variables and rows by index, and so do its results and
the user's functions. Labeled arguments are therefore not reordered: labels that disagree raise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from bvi._labels.alignment import is_labeled, is_optional_instance, normalize_labels
from bvi._labels.axis import format_label
from bvi._problems.matrix_input import MatrixStack

# The axes of a problem. Each name is also the plural noun that messages use.
SCENARIOS = "scenarios"
X_VARIABLES = "variables of x"
Z_VARIABLES = "variables of z"
ROWS = "rows"

# The axis that each dimension of an argument spans, or None.
type Axes = tuple[str | None, ...]


class _Dimension(NamedTuple):
    """One dimension of an argument."""

    argument_name: str
    length: int
    # A pandas Index, or None if the dimension is unlabeled or its labels are 0, 1, 2, ...
    labels: Any = None
    name: object = None


@dataclass
class ArgumentLabels:
    """The dimensions of the arguments seen so far, by the axis of the problem that each spans."""

    _dimensions: dict[str, list[_Dimension]] = field(default_factory=dict)
    # The name, shape and axes of each argument before the first labeled one. Most problems have
    # none with labels, so these are compared only once one appears.
    _deferred: list[tuple[str, tuple[int, ...], Axes]] = field(default_factory=list)
    # By axis, the labels of the last labeled start, and of the first labeled value of a function.
    _start_labels: dict[str, Any] = field(default_factory=dict)
    _returned_dimensions: dict[str, _Dimension] = field(default_factory=dict)

    def copy(self) -> Self:
        """Return an instance to which arguments can be added without changing this one."""
        dimensions = {axis: list(items) for axis, items in self._dimensions.items()}
        return type(self)(dimensions, list(self._deferred))

    def add_argument(self, name: str, value: Any, *axes: str | None) -> None:
        """Record the argument `name`. Raises ValueError if its labels contradict another's.

        As in broadcasting, the dimensions of `value` are the last of `axes`. None skips one.
        """
        if value is None or type(value) in (int, float):
            return
        if isinstance(value, MatrixStack) and len(axes) > 2:
            self.add_argument(f"{name}.values", value.values, axes[0], None)
        self._deferred.append((name, _infer_shape(value), axes))
        labeled_parts = _find_labeled_parts(name, value)
        if not (labeled_parts or self._dimensions):
            return
        for deferred_name, shape, deferred_axes in self._deferred:
            for length, axis in zip(reversed(shape), reversed(deferred_axes), strict=False):
                # An unlabeled dimension of length 1 is broadcast.
                if length > 1 and axis is not None:
                    self._add_dimension(axis, _Dimension(deferred_name, length))
        self._deferred.clear()
        for part_name, part in labeled_parts:
            dimensions = _describe_dimensions(part_name, part)
            for dimension, axis in zip(reversed(dimensions), reversed(axes), strict=False):
                if (dimension.length > 1 or dimension.labels is not None) and axis is not None:
                    self._add_dimension(axis, dimension)

    def get_labels(self, axis: str) -> Any:
        """Return the pandas Index that the arguments or a start give to `axis`, or None."""
        known_labels = (item.labels for item in self._dimensions.get(axis, ()))
        start_labels = self._start_labels.get(axis)
        return next((labels for labels in known_labels if labels is not None), start_labels)

    def add_start(self, parts: Sequence[tuple[str, Any, Axes]]) -> None:
        """Check the name, value and axes of each part of a start, and record their labels."""
        combined = self.copy()
        for name, value, axes in parts:
            combined.add_argument(name, value, *axes)
        self._start_labels |= {
            axis: labels
            for axis in combined._dimensions
            if (labels := combined.get_labels(axis)) is not None
        }

    def add_returned_labels(self, name: str, labels: Any, axis: str) -> None:
        """Raise ValueError if the value `name` labels `axis` otherwise than an earlier value."""
        dimension = _Dimension(name, len(labels), labels)
        _validate_same_labels(
            self._returned_dimensions.setdefault(axis, dimension), dimension, axis
        )

    def _add_dimension(self, axis: str, dimension: _Dimension) -> None:
        known_dimensions = self._dimensions.setdefault(axis, [])
        for known in known_dimensions:
            _validate_same_labels(known, dimension, axis)
        if dimension.labels is not None or dimension.name is not None:
            self._validate_orientation(axis, dimension)
        # One labeled, one named and one unlabeled dimension stand for all that agree with them.
        if all(
            _classify_dimension(known) != _classify_dimension(dimension)
            for known in known_dimensions
        ):
            known_dimensions.append(dimension)

    def _validate_orientation(self, axis: str, dimension: _Dimension) -> None:
        """Raise ValueError if the scenarios appear on another axis, as in a transposed table."""
        if dimension.name == "scenario" and axis != SCENARIOS:
            raise ValueError(
                f"{dimension.argument_name} has the labeled dimension 'scenario' where the {axis} "
                "belong; the scenarios must be the first dimension"
            )
        for other_axis, others in self._dimensions.items():
            if (axis == SCENARIOS) == (other_axis == SCENARIOS):
                continue
            for other in others:
                if _is_same_dimension(dimension, other):
                    raise ValueError(
                        f"{dimension.argument_name} labels the {axis} as {other.argument_name} "
                        f"labels the {other_axis}; the scenarios must be the first dimension"
                    )


def has_nondefault_labels(value: Any) -> bool:
    """Return whether `value` is pandas or xarray data with labels other than 0, 1, 2, ..."""
    return is_labeled(value) and any(
        dimension.labels is not None for dimension in _describe_dimensions("", value)
    )


def _classify_dimension(dimension: _Dimension) -> tuple[bool, bool]:
    return dimension.labels is None, dimension.name is None


def _find_labeled_parts(name: str, value: Any) -> list[tuple[str, Any]]:
    """Return `value` if it is labeled, or else its labeled rows or matrices, with their names."""
    if isinstance(value, (list, tuple)):
        if not (value and hasattr(value[0], "__len__")):
            return []
        return [(f"{name}[{index}]", item) for index, item in enumerate(value) if _has_labels(item)]
    return [(name, value)] if _has_labels(value) else []


def _has_labels(value: Any) -> bool:
    return not isinstance(value, (np.ndarray, list)) and is_labeled(value)


def _describe_dimensions(name: str, value: Any) -> list[_Dimension]:
    dimensions = []
    for dimension_name, index in get_indexes(value):
        is_default = index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))
        labels = None if is_default else index
        dimensions.append(_Dimension(name, len(index), labels, dimension_name))
    return dimensions


def _infer_shape(value: Any) -> tuple[int, ...]:
    """Return the shape of the unlabeled part of `value`, with a length of 1 elsewhere."""
    if isinstance(value, (list, tuple)):
        return (len(value), *_infer_shape(value[0])) if value else (0,)
    shape = getattr(value, "shape", ())
    return (1,) * len(shape) if shape and _has_labels(value) else tuple(shape)


def get_indexes(value: Any) -> list[tuple[object, Any]]:
    """Return the name, or None, and the pandas Index of each dimension of labeled data."""
    if is_optional_instance(value, "xarray", "DataArray"):
        # xarray calls unnamed dimensions dim_0, dim_1, ... Indexing by name also finds a
        # coordinate that has no index.
        return [
            (None if str(name).startswith("dim_") else name, value[name].to_index())
            for name in value.dims
        ]
    return [(index.name, index) for index in value.axes]


def _is_same_dimension(first: _Dimension, second: _Dimension) -> bool:
    if first.length != second.length:
        return False
    if first.labels is None or second.labels is None:
        return first.name is not None and first.name == second.name
    # Two axes may well be numbered alike.
    return first.labels.dtype.kind not in "iu" and set(first.labels) == set(second.labels)


def _validate_same_labels(first: _Dimension, second: _Dimension, axis: str) -> None:
    if first.labels is None:
        first, second = second, first
    if first.labels is None:
        return
    if second.labels is None:
        # An unlabeled argument follows the labeled ones, unless their labels are its indices.
        is_permutation = first.labels.dtype.kind in "iu" and np.array_equal(
            np.sort(first.labels), np.arange(first.length)
        )
        if not is_permutation and first.length == second.length:
            return
        other_labels: Sequence[Any] = range(second.length)
    elif first.labels.equals(second.labels):
        return
    else:
        other_labels = normalize_labels(second.labels)
    if first.length != second.length:
        raise ValueError(
            f"{first.argument_name} has {first.length} labels for the {axis}, but "
            f"{second.argument_name} implies {second.length}"
        )
    for index, pair in enumerate(zip(normalize_labels(first.labels), other_labels, strict=True)):
        if pair[0] != pair[1]:
            raise ValueError(
                f"{first.argument_name} and {second.argument_name} label the {axis} differently: "
                f"index {index} is {' and '.join(map(format_label, pair))}; put both in one "
                "order with .reindex, or remove the labels with .to_numpy()"
            )
