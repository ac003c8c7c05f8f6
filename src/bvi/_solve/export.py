"""Export of named arrays to pandas, xarray and CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
lazy import pandas as pd
lazy import xarray as xr

from bvi._labels.axis import Axis
from bvi._solve.named_arrays import NamedArray
from bvi._status import Status
from bvi._utils.arrays import Array
from bvi._utils.atomic_write import write_atomically
from bvi._utils.optional_imports import import_optional
from bvi._utils.text_files import PathLike

# Without the byte-order mark of this encoding, Excel would read the names in a legacy code page.
CSV_ENCODING = "utf-8-sig"
# The columns of a long table that precede its axes. The last column is "value".
LONG_TABLE_COLUMNS = ("name", "owner", "kind", "stage")


def build_failure_columns(status: Status) -> dict[str, str]:
    """Return the column that marks each line as no solution, unless `status` is solved."""
    return {} if status == Status.solved else {"status": str(status)}


def build_wide_table(arrays: dict[str, NamedArray], stage: int | None, x: Array) -> pd.DataFrame:
    """Return the table of one `stage`. The shape of the result's `x` gives the scenario count."""
    import_optional("pandas", "pandas", "to_dataframe")
    last_stage = max([x.ndim, *(array.stage for array in arrays.values())])
    stage = last_stage if stage is None else stage
    max_stage = max(last_stage, 2)
    if stage not in range(1, max_stage + 1):
        valid_stages = "1 or 2" if max_stage == 2 else f"1 to {max_stage}"
        raise ValueError(f"stage must be {valid_stages}, got {stage!r}")
    selected = [array for array in arrays.values() if array.stage == stage]
    if stage == 1:
        rows = [
            (name, array.label.owner, array.label.kind, value)
            for array in selected
            for name, value in array.iter_entries()
        ]
        return pd.DataFrame(rows, columns=["name", "owner", "kind", "value"]).set_index("name")
    row_axis = (
        selected[0].leading_axis if selected else Axis("scenario", range(len(np.atleast_2d(x))))
    )
    assert row_axis is not None
    values = np.hstack([np.zeros((len(row_axis), 0)), *(array.columns for array in selected)])
    column_names = [name for array in selected for name in array.label.iter_entry_names()]
    return pd.DataFrame(values, _build_index(row_axis), column_names)


def build_long_table(
    arrays: dict[str, NamedArray], stage: int | None, extra_columns: Mapping[str, str]
) -> pd.DataFrame:
    """Return a row for each value of `stage`, or of all stages, with a column for each axis.

    `extra_columns` are constant, and follow the values.
    """
    import_optional("pandas", "pandas", "a long table")
    selected = [array for array in arrays.values() if stage in (None, array.stage)]
    reserved_names = (*LONG_TABLE_COLUMNS, "value", *extra_columns)
    axis_columns = {
        axis.name: f"{axis.name} (axis)" if axis.name in reserved_names else axis.name
        for array in selected
        for axis in array.axes
    }
    # Each column is built whole, because an MPS file has a named array for each of its values.
    sizes = np.array([array.values.size for array in selected], int)
    labels = [array.label for array in selected]
    columns = {
        "name": np.array([label.name for label in labels], object).repeat(sizes),
        "owner": np.array([label.owner for label in labels], object).repeat(sizes),
        "kind": np.array([label.kind for label in labels], object).repeat(sizes),
        "stage": np.array([array.stage for array in selected], int).repeat(sizes),
    }
    # The object dtype keeps integer labels from becoming floats next to missing values.
    labels_by_axis = {name: np.full(sizes.sum(), np.nan, object) for name in axis_columns}
    convert_labels = cache(lambda axis: _build_index(axis).to_numpy(object))
    for array, stop in zip(selected, sizes.cumsum().tolist(), strict=True):
        segment = slice(stop - array.values.size, stop)
        for dimension, axis in enumerate(axes := array.axes):
            trailing_axes = tuple(range(1, len(axes) - dimension))
            target = labels_by_axis[axis.name][segment].reshape(array.values.shape)
            target[...] = np.expand_dims(convert_labels(axis), trailing_axes)
    for name, axis_labels in labels_by_axis.items():
        columns[axis_columns[name]] = pd.Series(axis_labels, dtype=object)
    columns["value"] = np.concatenate([np.zeros(0), *(array.values.ravel() for array in selected)])
    return pd.DataFrame(columns).assign(**extra_columns)


def build_dataset(arrays: dict[str, NamedArray], leading_axes: Sequence[Axis] = ()) -> xr.Dataset:
    """Return `arrays` as a dataset. One that covers only part of an axis is NaN on the rest.

    `leading_axes` are its first coordinates, even if no array has them.
    """
    import_optional("xarray", "xarray", "to_xarray")
    full_axes = {axis.name: axis for axis in leading_axes} | _merge_axes(arrays)
    variables = {}
    for name, array in arrays.items():
        axes, values = array.axes, array.values.copy()
        if any(axis != full_axes[axis.name] for axis in axes):
            indices = [
                [full_axes[axis.name].label_indices[label] for label in axis.labels]
                for axis in axes
            ]
            values = np.full([len(full_axes[axis.name]) for axis in axes], np.nan)
            values[np.ix_(*indices)] = array.values
        attributes = {
            "kind": array.label.kind,
            "owner": array.label.owner or "",
            "stage": array.stage,
        }
        variables[name] = ([axis.name for axis in axes], values, attributes)
    return xr.Dataset(variables, {name: _build_index(axis) for name, axis in full_axes.items()})


def write_csv(
    arrays: dict[str, NamedArray], path: PathLike, extra_columns: Mapping[str, str]
) -> None:
    """Write one line for each value. It does not need pandas."""
    with write_atomically(path) as file:
        text_file = io.TextIOWrapper(file, encoding=CSV_ENCODING, newline="")
        writer = csv.writer(text_file)
        writer.writerow(["stage", "scenario", "owner", "kind", "name", "value", *extra_columns])
        for array in sorted(arrays.values(), key=lambda array: array.stage):
            label, axis = array.label, array.leading_axis
            scenarios = [""] if axis is None else list(map(_escape_cell, axis.labels))
            for name, values in zip(label.iter_entry_names(), array.columns.T, strict=True):
                metadata = (_escape_cell(label.owner or ""), label.kind, _escape_cell(name))
                writer.writerows(
                    [array.stage, scenario, *metadata, value, *extra_columns.values()]
                    for scenario, value in zip(scenarios, values.tolist(), strict=True)
                )
        text_file.detach()


def write_long_csv(
    arrays: dict[str, NamedArray], path: PathLike, extra_columns: Mapping[str, str]
) -> None:
    """Write the long table of all stages."""
    table = build_long_table(arrays, None, extra_columns).rename(columns=_escape_cell)
    for column in table.columns.drop(["stage", "value"]):
        cells = zip(table[column], table[column].isna(), strict=True)
        table[column] = np.array(
            ["" if is_missing else _escape_cell(cell) for cell, is_missing in cells], object
        )
    with write_atomically(path) as file:
        file.write(table.to_csv(index=False).encode(CSV_ENCODING))


def _merge_axes(arrays: dict[str, NamedArray]) -> dict[str, Axis]:
    """Return, for each axis name, an axis with the union of the labels that `arrays` use."""
    distinct_axes = {id(axis): axis for array in arrays.values() for axis in array.axes}
    full_axes: dict[str, Axis] = {}
    for axis in distinct_axes.values():
        full_axis = full_axes.setdefault(axis.name, axis)
        if new_labels := [label for label in axis.labels if label not in full_axis.label_indices]:
            full_axes[axis.name] = Axis(axis.name, (*full_axis.labels, *new_labels))
    return full_axes


def _build_index(axis: Axis) -> pd.Index:
    labels = axis.labels if isinstance(axis.labels, range) else list(axis.labels)
    return pd.Index(labels, name=axis.name, tupleize_cols=False)


def _escape_cell(label: object) -> int | float | str:
    """Prefix an apostrophe to text that a spreadsheet would otherwise execute as a formula."""
    if isinstance(label, (int, float)):
        return label
    text = str(label)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_formula else text
