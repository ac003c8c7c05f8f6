"""Parses the risk measures of players, and evaluates their parameters that are expressions."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
lazy import pandas

from bvi._expression.function import Function
from bvi._expression.graph import concatenate_indices
from bvi._labels.alignment import find_label_order, is_optional_instance, normalize_labels
from bvi._labels.axis import Axis
from bvi._model.expression.casadi_translation import is_sx
from bvi._model.expression.expression import Expression
from bvi._model.model_data import ModelData, Parameter
from bvi._problems.risk.avar import AVaR
from bvi._problems.risk.measures import Expectation, Measure, RiskMeasure, validate_measure
from bvi._utils.arrays import Array

type RiskLike = Measure | Mapping[Hashable, Measure | None] | pandas.Series | None

# The attributes of an `AVaR` that may be expressions of constants.
SYMBOLIC_FIELDS = ("level", "weight", "tau")


def parse_risk_measures(
    model_data: ModelData, risk: Any, name: str, axis: Axis | None
) -> list[Measure]:
    """Return a validated measure for the player `name`, or one for each label of `axis`.

    Each parameter of an `AVaR` in the result is a number or a scalar `Expression`.
    """
    player_names, measures = [name], [risk]
    if axis is not None:
        player_names, measures = list(map(str, axis.labels)), [risk] * len(axis)
        if isinstance(risk, Mapping) or is_optional_instance(risk, "pandas", "Series"):
            labels = normalize_labels([label for label, _ in risk.items()])
            unordered = [measure for _, measure in risk.items()]
            order = np.arange(len(labels))[find_label_order(axis, labels, "risk")]
            measures = [unordered[k] for k in order]
    measures = [Expectation() if measure is None else measure for measure in measures]
    for k, (player_name, measure) in enumerate(zip(player_names, measures, strict=True)):
        if isinstance(measure, RiskMeasure) and model_data.stage_count > 2:
            raise ValueError(
                f"player {player_name!r}: on more than two stages, risk must be an AVaR or "
                "Expectation, got a RiskMeasure"
            )
        for field, value in _find_symbolic_fields(measure).items():
            argument_name = f"the AVaR of player {player_name!r}: {field}"
            entry: Any = _select_player_entry(model_data, value, axis, k, argument_name)
            measures[k] = replace(measures[k], **{field: entry})
    _evaluate_measures(model_data, measures, player_names)
    return measures


def evaluate_risk_measures(model_data: ModelData) -> list[Measure]:
    """Return the validated measure of each player, at the current values of the constants."""
    return _evaluate_measures(model_data, model_data.risk_measures, model_data.player_names)


def _find_symbolic_fields(measure: object) -> dict[str, Any]:
    return {
        field: value
        for field in (SYMBOLIC_FIELDS if isinstance(measure, AVaR) else ())
        if isinstance(value := getattr(measure, field), Expression) or is_sx(value)
    }


def _select_player_entry(
    model_data: ModelData, value: Any, axis: Axis | None, player_index: int, argument_name: str
) -> Expression:
    """Return the scalar that the expression `value` gives to one player of `axis`."""
    context = model_data.context
    nodes, _ = context.convert_expression(value, argument_name)
    if nodes.ndim and axis is not None:
        nodes = context.broadcast_operand(value, (axis,), argument_name)[player_index, ...]
    if nodes.ndim:
        raise ValueError(f"{argument_name} must be a scalar, got the shape {nodes.shape}")
    for declaration, _ in model_data.find_declarations(nodes):
        if not isinstance(declaration, Parameter) or declaration.stage > 1:
            raise ValueError(
                f"{argument_name} may depend only on constants, but depends on {declaration.name!r}"
            )
    return context.wrap_nodes(nodes, ())


def _evaluate_measures(
    model_data: ModelData, measures: Sequence[Measure], player_names: Sequence[str]
) -> list[Measure]:
    symbolic_fields = list(map(_find_symbolic_fields, measures))
    nodes = [value.node_array.nodes for fields in symbolic_fields for value in fields.values()]
    values = iter(_evaluate_nodes(model_data, concatenate_indices(nodes)).tolist() if nodes else ())
    numeric_measures = [
        replace(measure, **{field: next(values) for field in fields}) if fields else measure
        for measure, fields in zip(measures, symbolic_fields, strict=True)
    ]
    for player_name, measure in zip(player_names, numeric_measures, strict=True):
        validate_measure(measure, f"player {player_name!r}")
    return numeric_measures


def _evaluate_nodes(model_data: ModelData, nodes: Array) -> Array:
    """Return the values of `nodes`, which depend only on constants."""
    constants = [item for item in model_data.parameters.values() if item.stage == 1]
    symbols = concatenate_indices(constant.symbols for constant in constants)
    values = np.concatenate([np.zeros(0), *(constant.values[0] for constant in constants)])
    return Function(model_data.graph, nodes, symbols)(values)[0]
