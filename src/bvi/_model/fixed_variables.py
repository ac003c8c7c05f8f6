"""Fixes variables for one solve, by setting both their bounds to the given values."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bvi._labels.alignment import is_labeled
from bvi._labels.solution_labels import SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._model.model_data import ModelData, find_declarations_by_name
from bvi._problems.operators.symbolic import EmptyBoundsError, EntryFormatter
from bvi._solve.warm_start import parse_named_values
from bvi._utils.validation import as_real_array

# The user's values for some variables, by full name.
type FixedValues = Mapping[str, Any]


def parse_fixed_values(model_data: ModelData, fix: Mapping[str, Any] | None) -> FixedValues:
    """Resolve the names in `fix`, as `Result.__getitem__` does."""
    if fix is not None and not isinstance(fix, Mapping):
        raise ValueError(f"fix must map names of variables to values, got {type(fix).__name__}")
    values_by_name: dict[str, Any] = {}
    for name, values in (fix or {}).items():
        variables = find_declarations_by_name(model_data.variables, name, "fix", "variable")
        parts = [values] * len(variables)
        if len(variables) > 1 and np.ndim(values):
            array, k = as_real_array(values, f"fix[{name!r}]"), int(variables[0].stage > 1)
            stacked_shapes = {(len(variables), *variable.shape) for variable in variables}
            if is_labeled(values) or stacked_shapes != {array.shape[k:]}:
                raise ValueError(
                    f"fix[{name!r}] must be stacked by player, as result[{name!r}] is; or use the "
                    f"names {[variable.name for variable in variables]}"
                )
            parts = list(np.moveaxis(array, k, 0))
        for variable, part in zip(variables, parts, strict=True):
            if variable.name in values_by_name:
                raise ValueError(f"fix names {variable.name!r} twice")
            values_by_name[variable.name] = part
    return values_by_name


def fix_bounds(
    bounds: Bounds,
    fixed_values: FixedValues,
    labels: SolutionLabels,
    part: str,
    scenario_count: int | None,
    format_entry: EntryFormatter,
) -> Bounds:
    """Return the `bounds` of `part`, with those of the fixed variables replaced by their values.

    `scenario_count` is None if `part` has no row for each scenario.
    """
    leading_shape = () if scenario_count is None else (scenario_count,)
    for label in labels.items:
        if label.part != part or label.name not in fixed_values:
            continue
        argument_name = f"fix[{label.name!r}]"
        values = np.atleast_2d(
            parse_named_values(
                fixed_values[label.name], label, labels, leading_shape, argument_name
            )
        )
        shape = (len(values), bounds.lower.shape[1])
        bounds = Bounds(*(np.array(np.broadcast_to(bound, shape)) for bound in bounds))
        lower, upper = (bound[:, label.entry_slice] for bound in bounds)
        intersection = Bounds(np.maximum(lower, values), np.minimum(upper, values))
        if (is_outside := np.greater(*intersection.remove_roundoff())).any():
            row, column = map(int, np.argwhere(is_outside)[0])
            location = format_entry(label.start + column, row if leading_shape else None)
            raise EmptyBoundsError(
                f"{argument_name} is {values[row, column]} for {location}, outside its bounds "
                f"[{lower[row, column]}, {upper[row, column]}]"
            )
        lower[...] = upper[...] = np.clip(values, lower, upper)
    return bounds
