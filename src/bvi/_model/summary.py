"""Formats the list of declarations that `str(model)` returns."""

import math
from collections.abc import Iterable, Iterator

from bvi._model.model_data import Declaration, ModelData, PlayerGroup

MAX_LISTED_MEASURE_COUNT = 4  # Keeps the line of a large group of players short.


def format_declarations(model_data: ModelData) -> Iterator[str]:
    """Yield an indented line for each declaration, grouped by owner."""
    if model_data.tree is not None:
        yield f"  {model_data.tree!r}"
    yield from (f"  {axis!r}" for axis in model_data.context.indices.values())
    yield from _format_lines(model_data.parameters.values(), None)
    for group in model_data.player_groups:
        yield _format_player_group(group)
        yield from _format_lines(model_data.variables, group)
        yield from _format_lines(model_data.constraints, group, "constraint")
    yield from _format_lines(model_data.variables, None)
    yield from _format_lines(model_data.constraints, None, "shared constraint")
    yield from _format_lines(model_data.named_expressions, None)


def _format_player_group(group: PlayerGroup) -> str:
    measures = list(dict.fromkeys(map(repr, group.risk_measures)))
    if len(measures) > MAX_LISTED_MEASURE_COUNT:
        measures[MAX_LISTED_MEASURE_COUNT:] = ["..."]
    if group.costs is None:
        objective = "has no objective yet"
    else:
        objective = "minimizes" if group.objective_sign > 0 else "maximizes"
    subject = f"player {group.name}" if group.axis is None else f"each player of {group.name}"
    return f"  {subject} {objective}, under {', '.join(measures)}"


def _format_lines(
    declarations: Iterable[Declaration], owner: PlayerGroup | None, kind_name: str | None = None
) -> Iterator[str]:
    """Yield a line for each of `declarations` that belongs to `owner` and is not auxiliary."""
    indent = "  " if owner is None else "    "
    for declaration in declarations:
        if declaration.owner is not owner or declaration.kind == "auxiliary":
            continue
        line = f"{indent}{kind_name or declaration.kind} {declaration.name}"
        if declaration.axes:
            line += f" ({', '.join(f'{axis.name}: {len(axis)}' for axis in declaration.axes)})"
        elif math.prod(declaration.shape) > 1:
            line += f" ({', '.join(map(str, declaration.shape))})"
        if declaration.kind != "constant":
            line += f", stage {declaration.stage}"
        yield line
