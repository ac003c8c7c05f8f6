"""Conversion of the argument `start` of `solve` to a point of the standard form."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from bvi._labels.alignment import (
    align_dimension,
    align_to_axes,
    as_labeled_array,
    build_axis,
    has_same_labels,
    is_labeled,
)
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._methods.corrector import PredictedPoint
from bvi._problems.argument_labels import (
    ROWS,
    SCENARIOS,
    X_VARIABLES,
    Z_VARIABLES,
    Axes,
    has_nondefault_labels,
)
from bvi._problems.point import Point
from bvi._problems.problem import Problem
from bvi._problems.standard_form import StandardForm
from bvi._solve.named_arrays import MAX_LISTED_NAME_COUNT, NamedArray, get_label_axes
from bvi._solve.result import Result, WarmStartData, get_named_arrays
from bvi._utils.arrays import Array
from bvi._utils.validation import (
    as_real_array,
    as_scenario_vectors,
    broadcast_scenario_vectors,
    validate_finite,
)

type StartLike = (
    Result | Point | tuple[ArrayLike | None, ...] | Mapping[str, ArrayLike] | ArrayLike | None
)


def parse_start(start: object, problem: Problem, form: StandardForm) -> Point | None:
    """Return `start` as a point within the bounds. Values that it omits are those of the origin."""
    if isinstance(start, Point):
        return form.clip_point(start)
    if problem.labels.items:
        start = _convert_labeled_start(start)
    start = problem.convert_start(start)
    if start is None:
        return None
    warm_start_data = None
    parts: tuple[object, ...]
    if isinstance(start, Result) and _has_same_layout(start, problem, form):
        parts = (start.x, start.z, start.mu if problem.has_scenarios else None)
        warm_start_data = start.internals.warm_start_data
    elif isinstance(start, (Result, Mapping)):
        if isinstance(start, Result):
            x, z, mu = _transfer_result(start, problem, form)
        else:
            x, z, mu = _assign_named_values(start, problem, form)
        parts = (x, z, mu) if problem.has_scenarios else (x,)
    elif isinstance(start, tuple) and problem.has_scenarios:
        if len(start) > 3:
            raise ValueError(f"start must be a tuple (x, z, mu), got a tuple of {len(start)} items")
        parts = start
    else:
        parts = (start,)

    _validate_start_labels(parts, problem)
    point = form.create_origin()
    n, m = (stage.size for stage in problem.stage_operators)
    for (name, target), values, size in zip(
        point.to_dict().items(), parts, (n, m, form.row_count), strict=False
    ):
        if values is not None:
            argument_name, rows = f"start ({name})", np.atleast_2d(target)
            rows[:, :size] = broadcast_scenario_vectors(
                as_scenario_vectors(values, argument_name), argument_name, len(rows), size
            )
    if warm_start_data is not None:
        point = _apply_warm_start_data(point, warm_start_data, n, m)
    point = form.clip_point(point)
    is_prediction = isinstance(start, Result) and start.internals.is_prediction
    return (
        PredictedPoint(point.x, point.z, point.mu, point.subgradients) if is_prediction else point
    )


def _convert_labeled_start(start: object) -> object:
    """Convert a vector that is labeled with the names of the variables to a mapping."""
    labeled = as_labeled_array(start, "start") if has_nondefault_labels(start) else None
    if labeled is None or len(labeled.dimensions) > 1:
        return start
    names = build_axis("name", labeled.dimensions[0].labels or (), "start").labels
    return dict(zip(names, labeled.values, strict=True))


def _validate_start_labels(parts: tuple[object, ...], problem: Problem) -> None:
    """Raise ValueError if x, z or mu, which are used by index, have labels that say otherwise."""
    axes_by_part = {"x": (SCENARIOS, X_VARIABLES), "z": (Z_VARIABLES,), "mu": (SCENARIOS, ROWS)}
    labeled_parts: list[tuple[str, object, Axes]] = []
    for (name, axes), values in zip(axes_by_part.items(), parts, strict=False):
        if problem.labels.items and has_nondefault_labels(values):
            raise ValueError(f"start ({name}) has labels; pass a dict of values by name instead")
        if is_labeled(values):
            labeled_parts.append((f"start ({name})", values, axes))
    problem.argument_labels.add_start(labeled_parts)


def _apply_warm_start_data(point: Point, data: WarmStartData, n: int, m: int) -> Point:
    """Copy each array of `data` that is finite and fits into `point`, which is modified.

    `n` and `m` are the numbers of the user's variables in x and z.
    """
    for target, values in (
        (point.x[:, n:], data.x_multipliers),
        (point.z[m:], data.z_multipliers),
        (point.mu, data.row_multipliers),
    ):
        if values.shape == target.shape and np.isfinite(values).all():
            target[...] = values
    return replace(point, subgradients=data.subgradients)


def _has_same_layout(result: Result, problem: Problem, form: StandardForm) -> bool:
    """Return whether `result` can be copied by index. Otherwise it is transferred by name.

    Only the names of a model identify the same quantity in another problem, so any other result
    is copied by index.
    """

    def get_unknown_labels(labels: SolutionLabels) -> list[Label]:
        return [label for label in labels.items if label.part in ("x", "z", "mu", "nu")]

    result_labels = result.internals.labels
    if not (get_unknown_labels(result_labels) and problem.has_stable_names):
        return True
    return (
        get_unknown_labels(result_labels) == get_unknown_labels(problem.labels)
        and np.atleast_2d(result.x).shape == (form.scenario_count, form.user_sizes[0])
        and result_labels.scenarios == problem.labels.scenarios
    )


def _assign_named_values(
    values_by_name: Mapping[str, object], problem: Problem, form: StandardForm
) -> Point:
    """Return the user's x, z and mu, with the entries that `values_by_name` sets."""
    parts = form.create_origin().to_dict()
    # If a variable and a row have the same name, the first label is used.
    labels = {
        label.name: label
        for label in reversed(problem.labels.items)
        if label.kind != "auxiliary" and label.part in parts and parts[label.part].size
    }
    for name, values in values_by_name.items():
        if name not in labels:
            valid_names = sorted(labels)[:MAX_LISTED_NAME_COUNT]
            raise ValueError(f"start names {name!r}, which is not among {valid_names}")
        label = labels[name]
        target = parts[label.part][..., label.entry_slice]
        target[...] = parse_named_values(
            values, label, problem.labels, target.shape[:-1], f"start[{name!r}]"
        )
    return _synchronize_copies(parts, problem, form)


def parse_named_values(
    values: object,
    label: Label,
    labels: SolutionLabels,
    leading_shape: tuple[int, ...],
    argument_name: str,
) -> Array:
    """Return finite `values` for the entries of `label`, flattened, after any scenario axis.

    `leading_shape` is that of the scenario axis. Labeled data is aligned with the axes of `label`.
    """
    shape = (*leading_shape, *label.full_shape)
    labeled = as_labeled_array(values, argument_name, label.axes)
    if labeled is None:
        array = as_real_array(values, argument_name)
    else:
        axes = get_label_axes(label)
        has_leading_axis = len(labeled.dimensions) > len(axes) < len(shape)
        array, row_labels = align_to_axes(labeled, axes, argument_name, has_leading_axis)
        leading_axis = label.nodes or labels.scenarios
        if leading_axis is None and row_labels is not None and has_leading_axis:
            row_numbers = Axis("scenario", range(shape[0]))
            leading_axis = row_numbers if has_same_labels(row_labels, row_numbers) else None
        if has_leading_axis and leading_axis:
            array = align_dimension(array, 0, row_labels, leading_axis, argument_name)
    validate_finite(array, argument_name)
    try:
        return np.broadcast_to(array, shape).reshape(*leading_shape, math.prod(label.full_shape))
    except ValueError:
        raise ValueError(
            f"{argument_name} has shape {array.shape}, which does not broadcast to {shape}"
        ) from None


def _transfer_result(result: Result, problem: Problem, form: StandardForm) -> Point:
    """Return the user's x, z and mu, with the values of `result` that match by name and label."""
    parts = form.create_origin().to_dict()
    sources = get_named_arrays(result)
    labels = [
        label
        for label in problem.labels.items
        if label.name in sources and label.part in parts and parts[label.part].size
    ]
    if not labels:
        raise ValueError("start is a result that shares no name with this model")
    for label in labels:
        leading_axis = label.nodes
        if problem.has_scenarios and label.part != "z":
            leading_axis = problem.labels.scenarios or Axis("scenario", range(form.scenario_count))
        axes = [axis for axis in (leading_axis, *get_label_axes(label)) if axis is not None]
        values = _reindex_array(sources[label.name], axes)
        if values is not None:
            target = parts[label.part][..., label.entry_slice]
            target[...] = values.reshape(target.shape)
    return _synchronize_copies(parts, problem, form)


def _reindex_array(source: NamedArray, axes: list[Axis]) -> Array | None:
    """Return the values of `source` along `axes`, or None if the axis names differ.

    A label that `source` lacks gets the mean over the other labels of its axis.
    """
    source_axes = source.axes
    source_dimensions = {axis.name: dimension for dimension, axis in enumerate(source_axes)}
    if source_dimensions.keys() != {axis.name for axis in axes}:
        return None
    values = source.values.transpose([source_dimensions[axis.name] for axis in axes])
    for dimension, axis in enumerate(axes):
        source_indices = source_axes[source_dimensions[axis.name]].label_indices
        padded = np.concatenate([values, values.mean(dimension, keepdims=True)], dimension)
        values = padded.take([source_indices.get(label, -1) for label in axis.labels], dimension)
    return values


def _synchronize_copies(parts: dict[str, Array], problem: Problem, form: StandardForm) -> Point:
    """Set each copied variable to its original, and return the user's part of x, z and mu."""
    for copies in problem.variable_copies:
        parts["x"][:, copies.indices] = parts[copies.part][..., copies.original_indices]
    n, m = form.user_sizes
    return Point(parts["x"][:, :n], parts["z"][:m], parts["mu"])
