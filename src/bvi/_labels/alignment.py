"""Alignment of pandas and xarray data with axes, by label.

A missing, repeated or unknown label is an error: no entry is dropped or filled in. Error messages
begin with `argument_name`.
"""

import itertools
import math
import re
import sys
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bvi._labels.axis import Axis, format_label
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array

_LABELED_TYPES = (("pandas", "Series"), ("pandas", "DataFrame"), ("xarray", "DataArray"))


class Dimension(NamedTuple):
    """A dimension of the user's data. Unlike an `Axis`, it may have no name or no labels."""

    name: str | None
    labels: Sequence[Any] | None


class LabeledArray(NamedTuple):
    """The values and dimensions of a pandas or xarray object."""

    values: Array
    dimensions: tuple[Dimension, ...]


def is_optional_instance(value: Any, package: str, class_name: str) -> bool:
    """Return True if `value` is a `package.class_name`, without importing the package."""
    return isinstance(value, getattr(sys.modules.get(package), class_name, ()))


def is_labeled(value: Any) -> bool:
    """Return True if `value` is a pandas Series or DataFrame, or an xarray DataArray."""
    return any(is_optional_instance(value, *labeled_type) for labeled_type in _LABELED_TYPES)


def has_explicit_labels(labels: Sequence[Any] | None) -> bool:
    """Return whether there are labels other than pandas's default index, which only counts rows."""
    return labels is not None and labels != range(len(labels))


def has_explicit_name(name: Any) -> bool:
    """Return whether a dimension has a name other than one that xarray or a model generated."""
    return name is not None and re.fullmatch(r"(dim|unnamed)_\d+", str(name)) is None


def to_builtin_label(label: Any) -> Any:
    """Convert a NumPy scalar `label` to the built-in type.

    Equal labels must have equal hashes, and NumPy's dates hash differently from pandas's.
    """
    if isinstance(label, (np.datetime64, np.timedelta64)):
        label = label.astype(f"{label.dtype.kind}8[us]")
    return label.item() if isinstance(label, np.generic) else label


def normalize_labels(labels: Any) -> Sequence[Any]:
    """Convert an iterable of `labels` to a range or a tuple of built-in labels."""
    if is_optional_instance(labels, "pandas", "RangeIndex"):
        return range(labels.start, labels.stop, labels.step)
    if is_optional_instance(labels, "xarray", "DataArray"):
        labels = labels.to_index()
    return labels if isinstance(labels, range) else tuple(map(to_builtin_label, labels))


def build_axis(name: str, labels: Sequence[Any], argument_name: str) -> Axis:
    """Create an axis. Raises ValueError if one of `labels` is missing (None, NA) or repeated."""
    axis = Axis(name, labels)
    if isinstance(labels, range):
        return axis
    for index, label in enumerate(labels):
        if label is None or type(label).__name__ == "NAType" or label != label:
            raise ValueError(f"{argument_name} has no label at position {index} of {name!r}")
        if axis.label_indices[label] != index:
            raise ValueError(f"{argument_name} repeats the label {format_label(label)} of {name!r}")
    return axis


def as_labeled_array(
    data: Any, argument_name: str, axes: Collection[Axis] = ()
) -> LabeledArray | None:
    """Convert pandas or xarray `data`. Returns None for any other type.

    Each level of a MultiIndex becomes a dimension, unless the tuples of the MultiIndex are
    themselves the labels of one of `axes`.
    """
    if is_optional_instance(data, "xarray", "Variable"):
        data = sys.modules["xarray"].DataArray(data)
    if is_optional_instance(data, "xarray", "DataArray"):
        labels = (_find_coordinate_labels(data, name, axes) for name in data.dims)
        return LabeledArray(
            as_real_array(data.values, argument_name),
            tuple(map(Dimension, data.dims, labels, strict=True)),
        )
    if not is_labeled(data):
        return None
    values = as_real_array(data.to_numpy(), argument_name)
    dimensions: list[Dimension] = []
    # In reverse order, splitting a dimension does not move those that remain to be processed.
    for position, index in reversed(list(enumerate(data.axes))):
        index_labels = normalize_labels(index)
        levels = [Dimension(index.name, index_labels)]
        if index.nlevels > 1 and not any(axis.contains_first_label(index_labels) for axis in axes):
            order, levels = _unstack_multiindex(index, argument_name)
            level_sizes = [len(level.labels or ()) for level in levels]
            values = values.take(order, position).reshape(
                *values.shape[:position], *level_sizes, *values.shape[position + 1 :]
            )
        dimensions[:0] = levels
    return LabeledArray(values, tuple(dimensions))


def _find_coordinate_labels(data: Any, name: str, axes: Collection[Axis]) -> Sequence[Any] | None:
    """Return the labels of the dimension `name` of a DataArray, whether or not it has an index.

    If it has no coordinate of that name, another one along it may have the labels of an axis.
    """
    if name in data.coords:
        return normalize_labels(data.coords[name])
    for coordinate in data.coords.values():
        if coordinate.dims == (name,):
            labels = normalize_labels(coordinate)
            names = (name, coordinate.name)
            if any(axis.name in names and has_same_labels(labels, axis) for axis in axes):
                return labels
    return None


def _unstack_multiindex(index: Any, argument_name: str) -> tuple[Array, list[Dimension]]:
    """Return the permutation that orders `index` as the product of its levels, and the levels."""
    if index.has_duplicates:
        duplicate = normalize_labels(index[index.duplicated()][0])
        raise ValueError(f"{argument_name} repeats the label {duplicate}")
    codes, labels_by_level = zip(
        *(
            index.get_level_values(level).factorize(use_na_sentinel=False)
            for level in range(index.nlevels)
        ),
        strict=True,
    )
    shape = tuple(map(len, labels_by_level))
    flat_indices = np.ravel_multi_index(codes, shape)
    order = np.argsort(flat_indices)
    if len(flat_indices) < math.prod(shape):
        is_missing = np.r_[flat_indices[order], -1] != np.arange(len(flat_indices) + 1)
        missing_codes = np.unravel_index(np.argmax(is_missing), shape)
        missing_label = normalize_labels(
            labels[code] for labels, code in zip(labels_by_level, missing_codes, strict=True)
        )
        raise ValueError(f"{argument_name} lacks the label {missing_label}")
    return order, list(
        map(Dimension, index.names, map(normalize_labels, labels_by_level), strict=True)
    )


def has_same_labels(labels: Sequence[Any] | None, axis: Axis) -> bool:
    """Return True if `labels` is a permutation of the labels of `axis`."""
    if labels is None or len(labels) != len(axis):
        return False
    indices = axis.label_indices
    return all(label in indices for label in labels) and len(
        {indices[label] for label in labels}
    ) == len(axis)


def find_label_order(axis: Axis, labels: Sequence[Any], argument_name: str) -> Array | slice:
    """Return the index in `labels` of each label of `axis`.

    Raises ValueError unless `labels` is a permutation of the labels of `axis`.
    """
    if labels is axis.labels or labels == axis.labels:
        return slice(None)
    data_indices = build_axis(axis.name, labels, argument_name).label_indices
    unknown_labels = [label for label in labels if label not in axis.label_indices]
    missing_labels = [label for label in axis.labels if label not in data_indices]
    mismatches = []
    if unknown_labels:
        mismatches.append(f"has the unknown label {_summarize_labels(unknown_labels)}")
    if missing_labels:
        mismatches.append(f"lacks the label {_summarize_labels(missing_labels)}")
    if mismatches:
        raise ValueError(f"{argument_name} {' and '.join(mismatches)} on the axis {axis.name!r}")
    return np.array([data_indices[label] for label in axis.labels], int)


def _summarize_labels(labels: Sequence[Any]) -> str:
    """Format the first of `labels` and the count of the others."""
    return format_label(labels[0]) + (f" (and {len(labels) - 1} more)" if len(labels) > 1 else "")


def match_dimensions(dimensions: Sequence[Dimension], axes: Sequence[Axis]) -> list[int | None]:
    """Return for each of `axes` the index of the matching dimension, or None.

    A dimension matches by name, or else by having the same labels. Matching by labels starts from
    the last axis and the last dimension, as broadcasting does.
    """
    names = [dimension.name for dimension in dimensions]
    matches = [names.index(axis.name) if axis.name in names else None for axis in axes]
    for axis_index, axis in reversed(list(enumerate(axes))):
        if matches[axis_index] is None:
            unmatched = [index for index in reversed(range(len(names))) if index not in matches]
            matches[axis_index] = next(
                (index for index in unmatched if has_same_labels(dimensions[index].labels, axis)),
                None,
            )
    return matches


def align_to_axes(
    data: LabeledArray, axes: Sequence[Axis], argument_name: str, has_scenario_axis: bool
) -> tuple[Array, Sequence[Any] | None]:
    """Transpose and reorder `data` to match `axes`.

    With `has_scenario_axis`, `data` has one more dimension, which is moved to the front. Returns
    the values, and the labels of that dimension or None.
    """
    dimensions = data.dimensions
    if len(dimensions) != len(axes) + has_scenario_axis:
        actual_names = [dimension.name or "unnamed" for dimension in dimensions]
        expected_names = ["scenario"] * has_scenario_axis + [axis.name for axis in axes]
        raise ValueError(f"{argument_name} has the axes {actual_names}, but needs {expected_names}")
    _validate_distinct_dimensions(data, axes, argument_name)
    matches = match_dimensions(dimensions, axes)
    # Unmatched dimensions are assigned by position, except that one named "scenario" comes first.
    unmatched = [index for index in range(len(dimensions)) if index not in matches]
    unmatched.sort(key=lambda index: dimensions[index].name != "scenario")
    order = [
        unmatched.pop(0) if index is None else index
        for index in [None] * has_scenario_axis + matches
    ]
    values = data.values.transpose(order)
    for position, axis in enumerate(axes, has_scenario_axis):
        labels = dimensions[order[position]].labels
        values = align_dimension(values, position, labels, axis, argument_name)
    return values, dimensions[order[0]].labels if has_scenario_axis else None


def _validate_distinct_dimensions(
    data: LabeledArray, axes: Sequence[Axis], argument_name: str
) -> None:
    """Reject two dimensions of unknown names that only their position could tell apart."""
    known_names = {"scenario", *(axis.name for axis in axes)}
    unknown_axes = [
        Axis(str(name), labels or range(size))
        for (name, labels), size in zip(data.dimensions, data.values.shape, strict=True)
        if has_explicit_name(name) and name not in known_names
    ]
    for first, second in itertools.combinations(unknown_axes, 2):
        if has_same_labels(first.labels, second):
            raise ValueError(
                f"{argument_name} has the axes {first.name!r} and {second.name!r}, whose labels "
                f"do not tell them apart; name them after the axes {sorted(known_names)}"
            )


def align_dimension(
    values: Array, dimension: int, labels: Sequence[Any] | None, axis: Axis, argument_name: str
) -> Array:
    """Reorder one `dimension` of `values` from the order of `labels` to that of `axis`.

    If `labels` is None, only the length of the dimension is checked.
    """
    if labels is not None:
        return values[(slice(None),) * dimension + (find_label_order(axis, labels, argument_name),)]
    if values.shape[dimension] != len(axis):
        raise ValueError(
            f"{argument_name} has {values.shape[dimension]} entries on the axis {axis.name!r}, "
            f"not {len(axis)}"
        )
    return values


def describe_first_location(mask: Array, axes: Sequence[Axis]) -> str:
    """Return a suffix such as `` at zone='north'`` for the first true entry of `mask`.

    The dimensions of `mask` are `axes`. The suffix is empty if there are none.
    """
    coordinates = [
        f"{axis.name}={format_label(axis.labels[index])}"
        for axis, index in zip(axes, np.argwhere(mask)[0].tolist(), strict=True)
    ]
    return f" at {', '.join(coordinates)}" if coordinates else ""
