"""Resolves the indexers of `Expression.sel` and `Expression.isel`, by xarray's rules."""

import operator
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from bvi._labels.alignment import (
    align_dimension,
    as_labeled_array,
    build_axis,
    is_optional_instance,
    normalize_labels,
    to_builtin_label,
)
from bvi._labels.axis import Axis, format_label
from bvi._model.expression.node_array import NodeArray, align_node_arrays
from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional


class UnknownLabelError(KeyError, ValueError):
    """A label is not on its axis.

    This is a KeyError, as in xarray, and a ValueError, like all invalid input to bvi.
    """

    def __str__(self) -> str:
        return str(self.args[0])  # KeyError would print the repr of the message.


class Selection(NamedTuple):
    """The indices selected from an axis, and the axes that replace that axis."""

    indices: Array
    axes: tuple[Axis, ...]


def convert_key_to_indexers(key: Any, dims: Sequence[str]) -> Mapping[str, Any]:
    """Return the indexer that the subscript `key` gives to each of the axes `dims`."""
    if isinstance(key, Mapping):
        return key
    indexers = list(key) if isinstance(key, tuple) else [key]
    if (k := next((k for k, indexer in enumerate(indexers) if indexer is ...), None)) is not None:
        indexers[k : k + 1] = [slice(None)] * (len(dims) - len(indexers) + 1)
    if len(indexers) > len(dims):
        raise IndexError(f"too many indices for the axes {list(dims)}: got {len(indexers)}")
    return dict(zip(dims, indexers, strict=False))


def select_entries(array: NodeArray, indexers: Mapping[int, Any], by_label: bool) -> NodeArray:
    """Apply `indexers`, by dimension. As in xarray, those with a common axis act pointwise."""
    # Arrays of indices are aligned by the same rules as arrays of nodes.
    selections = [
        NodeArray(*resolve_indexer(axis, indexers[k], by_label))
        if k in indexers
        else NodeArray(np.arange(len(axis)), (axis,))
        for k, axis in enumerate(array.axes)
    ]
    indices, axes = align_node_arrays(selections, array)
    return NodeArray(array.nodes[tuple(indices)], axes)


def resolve_indexer(axis: Axis, indexer: Any, by_label: bool) -> Selection:
    """Return what `indexer` selects from `axis`, by label or else by integer index.

    A DataArray, or a Series with a named index, replaces `axis` by its own axes.
    """
    find_index = partial(_find_label_index if by_label else _normalize_index, axis)
    if isinstance(indexer, np.ndarray) and not indexer.ndim:
        indexer = indexer[()]
    is_series = is_optional_instance(indexer, "pandas", "Series")
    if is_series and indexer.index.name not in (None, axis.name) and indexer.dtype != bool:
        labels = normalize_labels(indexer.index)
        indices = np.array([find_index(key) for key in indexer], int)
        return Selection(indices, (build_axis(indexer.index.name, labels, "the selection"),))
    if (
        is_optional_instance(indexer, "xarray", "DataArray")
        and indexer.dims != (axis.name,)
        and indexer.dtype != bool
    ):
        indices = np.array([find_index(key) for key in _list_keys(indexer)], int)
        axes = tuple(
            build_axis(name, normalize_labels(indexer[name]), "the selection")
            for name in indexer.dims
        )
        return Selection(indices.reshape(indexer.shape), axes)
    if isinstance(indexer, slice):
        return _select_slice(axis, _convert_label_slice(axis, indexer) if by_label else indexer)
    if by_label and isinstance(indexer, str) and _has_date_labels(axis):
        return resolve_indexer(axis, _locate_date(axis, indexer), by_label=False)
    if isinstance(indexer, Axis):
        indexer = indexer.labels
    is_tuple_label = by_label and isinstance(indexer, tuple) and indexer in axis.label_indices
    if is_tuple_label or isinstance(indexer, str) or not hasattr(indexer, "__len__"):
        return Selection(np.array(find_index(indexer)), ())
    if np.asarray(indexer[:1]).dtype == bool:
        indices = np.flatnonzero(_align_mask(axis, indexer))
    else:
        indices = np.array([find_index(key) for key in _list_keys(indexer)], int)
    labels = tuple(axis.labels[k] for k in indices.tolist())
    return Selection(indices, (build_axis(axis.name, labels, "the selection"),))


def _list_keys(indexer: Any) -> Sequence[Any]:
    """Return the entries of `indexer` in C order. Unlike `.values`, this keeps their time zone."""
    if is_optional_instance(indexer, "xarray", "DataArray"):
        return list(indexer.to_index() if indexer.ndim == 1 else indexer.values.ravel())
    return list(indexer)


def _align_mask(axis: Axis, mask: Any) -> Array:
    data = as_labeled_array(mask, "the mask")
    if data is None:
        return align_dimension(np.asarray(mask), 0, None, axis, "the mask")
    if data.values.ndim != 1:
        raise ValueError(f"the mask for {axis!r} must have one dimension, got {data.values.ndim}")
    return align_dimension(data.values, 0, data.dimensions[0].labels, axis, "the mask")


def _select_slice(axis: Axis, indices: slice) -> Selection:
    return Selection(np.arange(len(axis))[indices], (Axis(axis.name, axis.labels[indices]),))


def _build_pandas_index(axis: Axis) -> Any:
    """Return `axis` as a pandas Index, which is how xarray resolves dates and slices too."""
    pandas = import_optional("pandas", "pandas", "selecting by date")
    return pandas.Index(axis.labels, tupleize_cols=False)


def _has_date_labels(axis: Axis) -> bool:
    """Return whether the labels are dates or durations, and pandas is there to parse strings."""
    label = axis.labels[0] if len(axis) and find_spec("pandas") else None
    is_period = is_optional_instance(label, "pandas", "Period")
    return is_period or isinstance(label, (datetime, timedelta))


def _locate_date(axis: Axis, date_string: str) -> int | slice | Array:
    """Return the index of a date, or the indices of a partial date such as "2030-01"."""
    try:
        return _build_pandas_index(axis).get_loc(date_string)
    except KeyError:
        raise UnknownLabelError(f"{date_string!r} is not a label of {axis!r}") from None


def _convert_label_slice(axis: Axis, label_slice: slice) -> slice:
    """Convert a slice of labels, which includes both endpoints, to a slice of indices.

    If pandas is installed and `axis` is sorted, the endpoints need not be labels of `axis`.
    """
    start, stop, step = label_slice.start, label_slice.stop, label_slice.step
    if find_spec("pandas"):
        try:
            indices = _build_pandas_index(axis).slice_indexer(start, stop, step)
        except (KeyError, TypeError) as error:
            raise UnknownLabelError(f"{label_slice} is invalid for {axis!r}: {error}") from None
        if isinstance(indices, slice):
            return indices
    first, last = (
        None if label is None else _find_label_index(axis, label) for label in (start, stop)
    )
    end = None if last is None else last + (-1 if (step or 1) < 0 else 1)
    return slice(first, None if end == -1 else end, step)


def _find_label_index(axis: Axis, label: Any) -> int:
    label = to_builtin_label(label)
    if isinstance(label, str) and len(axis) and isinstance(axis.labels[0], datetime):
        timestamp = datetime.fromisoformat(label)
        label = timestamp.replace(tzinfo=timestamp.tzinfo or axis.labels[0].tzinfo)
    if label not in axis.label_indices:
        raise UnknownLabelError(f"{format_label(label)} is not a label of {axis!r}")
    return axis.label_indices[label]


def _normalize_index(axis: Axis, index: Any) -> int:
    """Check the range of `index`, and return its nonnegative equivalent."""
    if not -len(axis) <= operator.index(index) < len(axis):
        raise IndexError(f"index {index} is out of range for {axis!r}")
    return int(index) % len(axis)
