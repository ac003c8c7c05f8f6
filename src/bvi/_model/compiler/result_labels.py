"""Builds the labels by which a result reports a model's variables, expressions and constants."""

from collections.abc import Callable, Iterable

import numpy as np

from bvi._expression.graph import concatenate_indices
from bvi._labels.axis import Axis
from bvi._labels.solution_labels import Label, SolutionLabels
from bvi._model.model_data import ModelData, NamedExpression, Parameter
from bvi._problems.tree import build_stage_axis
from bvi._utils.arrays import Array

# The keys of a result's `derived_values`. Saved results store them, so they must not change.
CONSTANTS_PART = "constants"
SCENARIO_PART = "by scenario"  # Second-stage expressions, with a row for each scenario.
FLAT_PART = "once"  # First-stage expressions, and all expressions on a deeper tree.


def _get_constants(model_data: ModelData) -> list[Parameter]:
    return [
        parameter for parameter in model_data.parameters.values() if parameter.kind == "constant"
    ]


def concatenate_constant_values(model_data: ModelData) -> Array:
    """Return the current values of all constants, as one vector."""
    rows = (constant.values[0] for constant in _get_constants(model_data))
    return np.concatenate([np.zeros(0), *rows])


def build_solution_labels(
    model_data: ModelData, labels: Iterable[Label], scenario_axis: Axis | None = None
) -> SolutionLabels:
    """Combine `labels` with those of the constants, and with the names of players and markets."""
    all_labels, start = list(labels), 0
    for constant in _get_constants(model_data):
        all_labels.append(constant.build_label(CONSTANTS_PART, start))
        start += len(constant.symbols)
    markets = frozenset(
        variable.name for variable in model_data.variables if variable.kind == "price"
    )
    return SolutionLabels(tuple(all_labels), model_data.player_names, scenario_axis, markets)


def build_expression_layout(
    model_data: ModelData, get_nodes: Callable[[NamedExpression], Array]
) -> tuple[list[Label], dict[str, Array]]:
    """Return the labels of the named expressions, and their concatenated nodes by part."""
    tree, labels = model_data.tree, []
    nodes_by_part = {FLAT_PART: concatenate_indices([]), SCENARIO_PART: concatenate_indices([])}
    for expression in model_data.named_expressions:
        stage = expression.stage
        part = SCENARIO_PART if stage == model_data.stage_count == 2 else FLAT_PART
        label = expression.build_label(part, len(nodes_by_part[part]))
        if tree is not None and tree.stages > 2:
            node_axis = build_stage_axis(tree, stage) if stage > 1 else None
            label = label._replace(stage=stage, nodes=node_axis)
        labels.append(label)
        nodes_by_part[part] = concatenate_indices([nodes_by_part[part], get_nodes(expression)])
    return labels, nodes_by_part
