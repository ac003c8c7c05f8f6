"""Sorts the rows of the probabilities and the parameters into one order of scenarios."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from bvi._labels.alignment import align_dimension, build_axis, has_explicit_labels, has_same_labels
from bvi._labels.axis import Axis
from bvi._model.model_data import ModelData
from bvi._problems.tree import build_stage_axis
from bvi._utils.arrays import Array
from bvi._utils.validation import infer_size


class ScenarioTable(NamedTuple):
    """Data with a row for each scenario. `argument_name` identifies it in messages."""

    argument_name: str
    rows: Array
    labels: Sequence[Hashable] | None


class AlignedScenarios(NamedTuple):
    """The common scenarios of several tables, and the rows of each table in their order."""

    scenario_count: int
    axis: Axis | None
    tables: list[Array]


def align_rows(
    rows: Array, labels: Sequence[Hashable] | None, axis: Axis, argument_name: str
) -> Array:
    """Return `rows` in the order of `axis`. A default index that does not match is ignored."""
    use_labels = has_explicit_labels(labels) or has_same_labels(labels, axis)
    return align_dimension(rows, 0, labels if use_labels else None, axis, argument_name)


def collect_scenario_tables(
    model_data: ModelData, probabilities: ScenarioTable | None
) -> list[ScenarioTable]:
    """Return `probabilities`, if there are any, followed by the second-stage parameters."""
    tables = [
        ScenarioTable(repr(name), parameter.values, parameter.scenario_labels)
        for name, parameter in model_data.parameters.items()
        if parameter.stage == 2
    ]
    return tables if probabilities is None else [probabilities, *tables]


def align_scenarios(model_data: ModelData, tables: Sequence[ScenarioTable]) -> AlignedScenarios:
    """Align `tables` with the model's tree, or else with the first table that has labels."""
    tree = model_data.tree
    tree_axis = build_stage_axis(tree, 2) if tree is not None and tree.stages > 1 else None
    labeled_counts = (len(table.rows) for table in tables if has_explicit_labels(table.labels))
    axis = tree_axis or _find_scenario_axis(tables, next(labeled_counts, 0))
    # Tables with labels are aligned first, because their errors name the missing scenario.
    aligned_tables = [
        align_rows(rows, labels, axis, argument_name)
        if axis is not None and (has_explicit_labels(labels) or len(rows) == len(axis))
        else rows
        for argument_name, rows, labels in tables
    ]
    implied_counts = [(table.argument_name, len(table.rows)) for table in tables]
    tree_count = ("the tree", None if tree_axis is None else len(tree_axis))
    count = infer_size("scenarios", [*implied_counts, tree_count])
    return AlignedScenarios(1 if count is None else count, axis, aligned_tables)


def align_probabilities(model_data: ModelData, probabilities: ScenarioTable | None) -> Array | None:
    """Return a read-only vector of `probabilities`, in the order of the model's scenarios."""
    if probabilities is None:
        return None
    tables = collect_scenario_tables(model_data, probabilities)
    rows = probabilities.rows
    if (axis := _find_scenario_axis(tables, len(rows))) is not None:
        rows = align_rows(rows, probabilities.labels, axis, probabilities.argument_name)
    vector = rows[:, 0].copy()
    vector.flags.writeable = False
    return vector


def align_replacement(
    model_data: ModelData,
    probabilities: ScenarioTable | None,
    previous: ScenarioTable | None,
    replacement: ScenarioTable,
) -> ScenarioTable:
    """Return the table to store in place of `previous`, such that the scenarios keep their order.

    The rows of unlabeled tables refer to that order. Other scenarios than the present ones are
    accepted, since the remaining tables may be replaced before the next solve.
    """
    argument_name, rows, labels = replacement
    tables = collect_scenario_tables(model_data, probabilities)
    axis = _find_scenario_axis(tables, len(rows)) or Axis("scenario", range(len(rows)))
    if has_same_labels(labels, axis):
        rows, labels = align_dimension(rows, 0, labels, axis, argument_name), axis.labels
    elif not has_explicit_labels(labels) and previous and len(previous.rows) == len(rows):
        labels = None if previous.labels is None else axis.labels
    return ScenarioTable(argument_name, rows, labels)


def _find_scenario_axis(tables: Sequence[ScenarioTable], scenario_count: int) -> Axis | None:
    """Return the scenarios of the first of `tables` that has `scenario_count` explicit labels."""
    has_unlabeled_table = False
    for argument_name, rows, labels in tables:
        if len(rows) != scenario_count:
            continue
        if labels is not None and has_explicit_labels(labels):
            # If the labels are row numbers, they refer to the earlier, unlabeled tables.
            row_numbers = Axis("scenario", range(scenario_count))
            if has_unlabeled_table and has_same_labels(labels, row_numbers):
                return row_numbers
            return build_axis("scenario", labels, argument_name)
        has_unlabeled_table = True
    return None
