"""Declares and updates parameters and constants, and converts their values to tables."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._labels.alignment import (
    LabeledArray,
    align_to_axes,
    as_labeled_array,
    build_axis,
    describe_first_location,
    has_explicit_labels,
    is_optional_instance,
    match_dimensions,
)
from bvi._labels.axis import Axis
from bvi._model.expression.axis_registry import has_only_default_dimensions
from bvi._model.expression.context import ExpressionContext
from bvi._model.expression.expression import Expression
from bvi._model.model_data import ModelData, Parameter
from bvi._model.scenario_alignment import (
    ScenarioTable,
    align_replacement,
    align_rows,
    align_scenarios,
    collect_scenario_tables,
)
from bvi._model.validation import Shape, parse_shape
from bvi._problems.probabilities import validate_probabilities
from bvi._problems.tree import build_stage_axis
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array, validate_finite

# A flat vector of values for each of some constants.
type ConstantValues = Mapping[Parameter, Array]


class ParameterValues(NamedTuple):
    """A row of values for each scenario or node. Each row is an array of `shape`, flattened."""

    rows: Array
    shape: tuple[int, ...]
    scenario_labels: Sequence[Hashable] | None


def declare_parameter(
    model_data: ModelData,
    name: str,
    values: ArrayLike,
    shape: Shape | None,
    stage: int,
    has_scenario_axis: bool,
    probabilities: ScenarioTable | None,
) -> Expression:
    """Add a parameter, or a constant if `values` has no scenario axis, and return its symbols."""
    argument_name = f"parameter {model_data.validate_new_name(name)!r}"
    sizes: tuple[int, ...] | None = None
    if shape is None:
        axes = _infer_axes(model_data.context, values, argument_name, has_scenario_axis)
    else:
        sizes, axes = parse_shape(model_data, shape, name)
    parsed = _parse_stage_values(model_data, values, axes, stage, argument_name, has_scenario_axis)
    if sizes not in (None, parsed.shape):
        raise ValueError(f"{argument_name} has entries of shape {parsed.shape}, expected {sizes}")
    if parsed.scenario_labels is not None and stage == 2:
        # Report mismatched labels at the declaration, rather than at the next solve.
        tables = collect_scenario_tables(model_data, probabilities)
        tables.append(ScenarioTable(repr(name), parsed.rows, parsed.scenario_labels))
        align_scenarios(model_data, [table for table in tables if table.labels is not None])
    symbols = model_data.graph.create_symbols(math.prod(parsed.shape))
    expression = model_data.context.wrap_nodes(symbols.reshape(parsed.shape), axes)
    model_data.add_declaration(
        Parameter(
            name=name,
            shape=parsed.shape,
            axes=axes,
            stage=stage,
            kind="parameter" if has_scenario_axis else "constant",
            symbols=symbols,
            values=parsed.rows,
            scenario_labels=parsed.scenario_labels,
        )
    )
    model_data.register_name(name)
    return expression


def get_parameter(model_data: ModelData, name: str) -> Parameter:
    parameters = model_data.parameters
    if name not in parameters:
        raise ValueError(f"the model has no parameter {name!r}; it has {list(parameters)}")
    return parameters[name]


def get_constant(model_data: ModelData, name: str, argument_name: str) -> Parameter:
    """Return the constant `name`, which the user gave in the argument `argument_name`."""
    parameters = model_data.parameters
    if not isinstance(name, str) or name not in parameters:
        constant_names = [item.name for item in parameters.values() if item.kind == "constant"]
        raise ValueError(
            f"{argument_name}: the model has no constant {name!r}; it has {constant_names}"
        )
    if parameters[name].stage > 1:
        raise ValueError(
            f"{argument_name}: {name!r} varies by scenario; multiply it by a constant, and pass "
            "the name of that constant"
        )
    return parameters[name]


def parse_constant_value(constant: Parameter, value: ArrayLike, argument_name: str) -> Array:
    """Return a `value` for `constant` as a flat vector, aligned with its axes."""
    rows, shape, _ = parse_values(value, constant.axes, argument_name, has_scenario_axis=False)
    if shape != constant.shape:
        raise ValueError(
            f"{argument_name} has shape {shape}, but {constant.name!r} has shape {constant.shape}"
        )
    return np.asarray(rows[0])


@contextmanager
def override_constants(constant_values: ConstantValues) -> Iterator[None]:
    """Give some constants other values, for the duration of the block."""
    original_values = {constant: constant.values for constant in constant_values}
    try:
        for constant, values in constant_values.items():
            constant.values = np.array(values, float).reshape(constant.values.shape)
        yield
    finally:
        for constant, values in original_values.items():
            constant.values = values


def update_parameter(
    model_data: ModelData, name: str, values: ArrayLike, probabilities: ScenarioTable | None
) -> None:
    """Replace the values of a parameter. Its scenario labels stay, unless `values` has others."""
    parameter = get_parameter(model_data, name)
    rows, shape, labels = _parse_stage_values(
        model_data,
        values,
        parameter.axes,
        parameter.stage,
        f"parameter {name!r}",
        has_scenario_axis=parameter.kind == "parameter",
    )
    if shape != parameter.shape:
        raise ValueError(f"{name!r} has shape {parameter.shape}, but values has shape {shape}")
    if parameter.stage == 2:
        previous = ScenarioTable(repr(name), parameter.values, parameter.scenario_labels)
        replacement = ScenarioTable(repr(name), rows, labels)
        _, rows, labels = align_replacement(model_data, probabilities, previous, replacement)
    parameter.values, parameter.scenario_labels = rows, labels


def parse_probabilities(probabilities: ArrayLike) -> ScenarioTable:
    validate_probabilities(probabilities)
    rows, _, labels = parse_values(probabilities, (), "probabilities", True)
    return ScenarioTable("probabilities", rows, labels)


def parse_values(
    values: ArrayLike, axes: tuple[Axis, ...], argument_name: str, has_scenario_axis: bool
) -> ParameterValues:
    """Align `values` with `axes`, check that they are finite, and flatten them to rows."""
    if has_scenario_axis and (not axes or getattr(values, "ndim", 0) == len(axes) + 1):
        values = _flatten_row_levels(values)
    data = as_labeled_array(values, argument_name, axes)
    if data is None:
        array, labels = as_real_array(values, argument_name), None
    elif axes:
        array, labels = align_to_axes(data, axes, argument_name, has_scenario_axis)
    else:
        array, labels = _convert_to_unlabeled_rows(data, argument_name, has_scenario_axis)
    if has_scenario_axis and array.ndim == 0:
        raise ValueError(
            f"{argument_name} is a scalar, but needs a value for each scenario; "
            "use model.constant for data that all scenarios share"
        )
    shape = array.shape[has_scenario_axis:]
    if axes and shape != tuple(map(len, axes)):
        expected = "the scenarios and then the axes" if has_scenario_axis else "the axes"
        raise ValueError(
            f"{argument_name} has shape {array.shape}, but needs {expected} {list(axes)}"
        )
    rows = array.reshape(len(array) if has_scenario_axis else 1, math.prod(shape))
    if (axes or has_explicit_labels(labels)) and (is_invalid := ~np.isfinite(array)).any():
        all_axes = [Axis("scenario", labels or range(len(rows)))] if has_scenario_axis else []
        all_axes += axes or [
            Axis(f"axis {k}", range(size)) for k, size in enumerate(shape, has_scenario_axis)
        ]
        location = describe_first_location(is_invalid, all_axes)
        raise ValueError(f"{argument_name} is {array[is_invalid][0]}{location}")
    validate_finite(rows if has_scenario_axis else rows[0], argument_name)
    return ParameterValues(rows, shape, labels)


def _flatten_row_levels(values: Any) -> Any:
    """Label the rows of a pandas object by tuples, so that its MultiIndex is one dimension."""
    if not is_optional_instance(getattr(values, "index", None), "pandas", "MultiIndex"):
        return values
    return values.set_axis(values.index.to_flat_index())


def _convert_to_unlabeled_rows(
    data: LabeledArray, argument_name: str, has_scenario_axis: bool
) -> tuple[Array, Sequence[Hashable] | None]:
    """Return the values with the scenarios first, and their labels. No others may have labels."""
    array, dimensions, scenario_labels = data.values, list(data.dimensions), None
    if has_scenario_axis and dimensions:
        names = [dimension.name for dimension in dimensions]
        k = names.index("scenario") if "scenario" in names else 0
        array, scenario_labels = np.moveaxis(array, k, 0), dimensions.pop(k).labels
    if any(has_explicit_labels(dimension.labels) for dimension in dimensions):
        raise ValueError(
            f"{argument_name} has a plain shape, but its values have labels; declare its axes with "
            "model.index, or pass the values through .to_numpy() to apply them by position"
        )
    return array, scenario_labels


def _parse_stage_values(
    model_data: ModelData,
    values: ArrayLike,
    axes: tuple[Axis, ...],
    stage: int,
    argument_name: str,
    has_scenario_axis: bool,
) -> ParameterValues:
    """Parse `values`. On a tree, also sort the rows into the order of the nodes of `stage`."""
    parsed = parse_values(values, axes, argument_name, has_scenario_axis)
    if stage == 1 and len(parsed.rows) != 1:
        raise ValueError(f"{argument_name} has {len(parsed.rows)} rows, but stage 1 has one node")
    if model_data.tree is None or stage == 1:
        return parsed
    node_axis = build_stage_axis(model_data.tree, stage)
    rows = align_rows(parsed.rows, parsed.scenario_labels, node_axis, argument_name)
    return ParameterValues(rows, parsed.shape, None)


def _infer_axes(
    context: ExpressionContext, values: ArrayLike, argument_name: str, has_scenario_axis: bool
) -> tuple[Axis, ...]:
    """Return an index or else a provisional axis for each dimension of labeled `values`.

    The result is empty for a plain shape: if `values` has neither names nor labels of its own.
    """
    indices = list(context.indices.values())
    level_names = getattr(getattr(values, "index", None), "names", ())
    if has_scenario_axis and not indices and "scenario" not in level_names:
        values = _flatten_row_levels(values)
    data = as_labeled_array(values, argument_name, indices)
    if data is None or not data.dimensions:
        return ()
    axis_by_dimension = {
        k: axis
        for k, axis in zip(match_dimensions(data.dimensions, indices), indices, strict=True)
        if k is not None
    }
    dimension_indices = list(range(len(data.dimensions)))
    if has_scenario_axis:
        # The scenarios are the dimension named "scenario", or else the first that has no index.
        scenario_dimension = min(
            dimension_indices,
            key=lambda k: (data.dimensions[k].name != "scenario", k in axis_by_dimension),
        )
        dimension_indices.remove(scenario_dimension)
    unmatched = [k for k in dimension_indices if k not in axis_by_dimension]
    if unmatched and has_only_default_dimensions([data.dimensions[k] for k in dimension_indices]):
        return ()
    for k in unmatched:
        name, labels = dimension = data.dimensions[k]
        # Labels that overlap an index were meant for it, so alignment must report the rest.
        overlapping = [
            axis
            for axis in indices
            if name is None
            and has_explicit_labels(labels)
            and any(label in axis.label_indices for label in labels or ())
        ]
        if overlapping:
            axis_by_dimension[k] = overlapping[0]
            continue
        used_names, size = [axis.name for axis in axis_by_dimension.values()], data.values.shape[k]
        name = context.axis_registry.add_provisional_axis(
            dimension, size, used_names, argument_name
        )
        axis_by_dimension[k] = build_axis(name, labels or range(size), argument_name)
    return tuple(axis_by_dimension[k] for k in dimension_indices)
