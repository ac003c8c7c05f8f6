"""Selects the prices of a duration plot, and splits them into curves."""

import math
import re
from datetime import date, time, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._labels.alignment import (
    LabeledArray,
    as_labeled_array,
    has_same_labels,
    is_optional_instance,
)
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label
from bvi._model.scenario_alignment import align_rows
from bvi._solve.named_arrays import NamedArray
from bvi._solve.result import Result, get_named_arrays
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array
from bvi.plot._drawing import MAX_COLOR_COUNT

# Axis names that denote time, and names that denote locations even if the labels are integers.
_TIME_AXIS_PATTERN = re.compile(
    r"(?i)(t|h|time(step|stamp)?|hour|day|week|month|season|period|snapshot|block)s?"
)
_LOCATION_AXIS_PATTERN = re.compile(r"(?i)zone|bus|node|region|area|line|market")


class PriceCurve(NamedTuple):
    """The prices of one duration curve. The first dimension of `values` is the scenarios."""

    name: str
    values: Array


def find_last_stage_prices(result: Result) -> list[NamedArray]:
    """Return the prices that have a value for each scenario, or for each leaf of a tree."""
    arrays = get_named_arrays(result).values()
    prices = [array for array in arrays if array.label.kind == "price" and array.leading_axis]
    last_stage = max((array.stage for array in prices), default=0)
    return [
        array
        for array in prices
        if array.stage == last_stage and len(array.values) == len(result.probabilities)
    ]


def select_price_curves(result: Result, prices: str | ArrayLike | None) -> list[PriceCurve]:
    """Return the curves that the argument `prices` of `price_duration` selects."""
    arrays = find_last_stage_prices(result)
    if prices is None:
        markets = [
            array for array in arrays if array.label.part == "x" and array.label.owner is None
        ]
        return [curve for array in markets or arrays for curve in _split_into_curves(array)]
    name, axes = "price", tuple[Axis, ...]()
    if isinstance(prices, str):
        array = get_named_arrays(result).get(prices)
        name, axes, prices = prices, array.label.axes if array else (), result[prices]
    elif (data := as_labeled_array(prices, "prices")) is not None and data.dimensions:
        prices, axes = _align_prices(data, result)
    table = as_real_array(prices, "prices")
    count = len(result.probabilities)
    # Equal weights apply to any sample, unless it may be the scenarios on another dimension.
    is_other_sample = np.ptp(result.probabilities) == 0 and count not in table.shape
    if not (table.size and table.ndim > len(axes) and (len(table) == count or is_other_sample)):
        raise ValueError(
            f"prices has shape {table.shape}, but needs a row for each of the {count} scenarios"
        )
    label = Label(name, "x", 0, table.shape[1:], axes=axes)
    return _split_into_curves(NamedArray(label, 2, table, Axis("scenario", range(len(table)))))


def _align_prices(data: LabeledArray, result: Result) -> tuple[Array, tuple[Axis, ...]]:
    """Return the values of `data` with the scenarios of `result` first, and its other axes."""
    axes = [
        Axis(str(name), labels or range(size))
        for (name, labels), size in zip(data.dimensions, data.values.shape, strict=True)
    ]
    k = next((k for k, axis in enumerate(axes) if axis.name == "scenario"), 0)
    values, labels = np.moveaxis(data.values, k, 0), axes.pop(k).labels
    scenarios = result.internals.labels.scenarios or Axis("scenario", range(len(values)))
    if result.internals.labels.scenarios or has_same_labels(labels, scenarios):
        values = align_rows(values, labels, scenarios, "prices")
    return values, tuple(axes)


def _is_time_axis(axis: Axis) -> bool:
    """Return whether the labels or the name of `axis` suggest that it is time."""
    label = axis.labels[0]
    if isinstance(label, (date, time, timedelta)) or is_optional_instance(
        label, "pandas", "Period"
    ):
        return True
    is_long_integer_axis = isinstance(label, int) and len(axis) > MAX_COLOR_COUNT
    if is_long_integer_axis and not _LOCATION_AXIS_PATTERN.search(axis.name):
        return True
    return _TIME_AXIS_PATTERN.fullmatch(axis.name) is not None


def _split_into_curves(array: NamedArray) -> list[PriceCurve]:
    """Return a curve for each combination of labels on the axes that are not time."""
    label = array.label
    time_dimensions = [k for k, axis in enumerate(label.axes, 1) if _is_time_axis(axis)]
    if not time_dimensions:
        return [PriceCurve(name, values) for name, values in array.iter_entries()]
    other_axes = tuple(axis for axis in label.axes if not _is_time_axis(axis))
    curve_label = label._replace(axes=other_axes, shape=tuple(map(len, other_axes)))
    # Move the scenarios and the time axes last, so that the leading axes enumerate the curves.
    pooled_dimensions = [0, *time_dimensions]
    values = np.moveaxis(array.values, pooled_dimensions, range(-len(pooled_dimensions), 0))
    values = values.reshape(math.prod(curve_label.shape), len(array.values), -1)
    return list(map(PriceCurve, curve_label.iter_entry_names(), values, strict=True))
