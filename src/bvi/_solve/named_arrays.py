"""The values of a solution as arrays with names and labeled axes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._problems.solution_values import SolutionValues
from bvi._utils.arrays import Array

# An error about an unknown name lists at most this many valid names.
MAX_LISTED_NAME_COUNT = 30


class NamedArray(NamedTuple):
    """The values of one variable, price, expression or constant."""

    label: Label
    stage: int
    values: Array
    # The scenarios or nodes, which are the first axis of `values`. None in the first stage.
    leading_axis: Axis | None

    @property
    def axes(self) -> list[Axis]:
        """All axes of `values`."""
        leading_axes = [] if self.leading_axis is None else [self.leading_axis]
        return [*leading_axes, *get_label_axes(self.label)]

    @property
    def columns(self) -> Array:
        """The values as a matrix, with a row for each scenario and a column for each entry."""
        row_count = 1 if self.leading_axis is None else len(self.leading_axis)
        return self.values.reshape(row_count, math.prod(self.label.shape))

    def iter_entries(self) -> Iterator[tuple[str, Array]]:
        """Yield the name of each entry with its value, or with its values in all scenarios."""
        values = self.columns[0] if self.leading_axis is None else self.columns.T
        return zip(self.label.iter_entry_names(), values, strict=False)


def build_named_arrays(
    solution: SolutionValues, labels: SolutionLabels, constants: bool = False
) -> dict[str, NamedArray]:
    """Split `solution` into its variables, prices and expressions, or else into its `constants`.

    A problem without labels has the names z, nu, x and mu, where nu is the multipliers of
    `z_constraints`.
    """
    nu = np.concatenate([np.zeros(0), *solution.multipliers])
    parts = {"z": solution.z, "nu": nu, "x": solution.x, "mu": solution.mu}
    # In a VI, whose x is a vector, mu already contains the multipliers.
    items = labels.items or [
        Label(part, part, 0, values.shape[-1:], "variable" if part in ("x", "z") else "price")
        for part, values in parts.items()
        if values.shape[-1] and (part != "nu" or solution.x.ndim == 2)
    ]
    parts |= solution.derived_values or {}
    scenario_axis = labels.scenarios or Axis("scenario", range(len(solution.x)))
    arrays: dict[str, NamedArray] = {}
    for label in items:
        is_constant = label.kind == "constant"
        if label.kind == "auxiliary" or is_constant != constants or label.part not in parts:
            continue
        part_values = parts[label.part]
        shape = (*part_values.shape[:-1], *label.full_shape)
        values = part_values[..., label.entry_slice].reshape(shape)
        if label.name in arrays:
            # In an SMPS file, a row and a column may have the same name.
            label = label._replace(name=f"{label.name} (price)")
        leading_axis = scenario_axis if part_values.ndim == 2 else label.nodes
        stage = label.stage or part_values.ndim
        arrays[label.name] = NamedArray(label, stage, values, leading_axis)
    return arrays


def get_named_value(arrays: dict[str, NamedArray], name: str) -> Array:
    """Return the values called `name`, or the stacked values of all players who use that name."""
    if name in arrays:
        return arrays[name].values[()]
    matches = [
        array for array in arrays.values() if array.label.name == f"{array.label.owner}.{name}"
    ]
    if not matches:
        names = ", ".join(list(arrays)[:MAX_LISTED_NAME_COUNT])
        raise KeyError(f"unknown name {name!r}; the names are {names}")
    if len({(array.stage, array.values.shape) for array in matches}) > 1:
        names = ", ".join(array.label.name for array in matches[:MAX_LISTED_NAME_COUNT])
        raise KeyError(
            f"the values called {name!r} differ in shape or stage between players; "
            f"use one of {names}"
        )
    if len(matches) == 1:
        return matches[0].values[()]
    return np.stack([array.values for array in matches], axis=int(matches[0].stage > 1))


def get_label_axes(label: Label) -> tuple[Axis, ...]:
    """Return the axes of `label`, or default integer axes if it has none."""
    return label.axes or tuple(
        Axis(f"{label.name}_dim_{dimension}", range(size))
        for dimension, size in enumerate(label.shape)
    )
