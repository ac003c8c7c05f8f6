"""Validates the shapes, expressions and completeness of a model's declarations."""

from collections.abc import Collection, Sequence

import numpy as np

from bvi._expression.graph import ONE, OPCODES, ZERO, Graph
from bvi._labels.alignment import describe_first_location
from bvi._labels.axis import Axis
from bvi._linalg.bounds import INFINITE_BOUND
from bvi._model.model_data import ExpectationTerm, ModelData, Variable
from bvi._utils.arrays import Array
from bvi._utils.validation import validate_integer

type Shape = int | Axis | str | Sequence[int] | Sequence[Axis | str]


def parse_shape(
    model_data: ModelData, shape: Shape, name: str
) -> tuple[tuple[int, ...], tuple[Axis, ...]]:
    """Return the sizes and axes of the declaration `name`. A shape of integers has no axes."""
    items = tuple(shape) if isinstance(shape, (tuple, list)) else (shape,)
    if not any(isinstance(item, (Axis, str)) for item in items):
        return tuple(validate_integer(size, f"the shape of {name!r}", 1) for size in items), ()
    indices = model_data.context.indices
    axes: list[Axis] = []
    for item in items:
        axis = indices.get(item, item) if isinstance(item, str) else item
        if not isinstance(axis, Axis) or indices.get(axis.name) != axis:
            raise ValueError(
                f"the shape of {name!r} contains {axis!r}, which is not an index of this model"
            )
        if axis in axes:
            raise ValueError(
                f"the shape of {name!r} contains {axis.name!r} twice; declare a second index with "
                "the same labels"
            )
        axes.append(axis)
    return tuple(map(len, axes)), tuple(axes)


def parse_relation(
    graph: Graph, comparisons: Array, argument_name: str, axes: Sequence[Axis]
) -> tuple[Array, Array]:
    """Convert `comparisons` to entries that must be <= 0, and a mask of those that must be == 0."""
    if (is_false := comparisons == ZERO).any():
        location = describe_first_location(is_false, axes) if axes else ""
        raise ValueError(f"{argument_name} is always false{location}")
    comparisons = comparisons.ravel()
    opcodes, left, right, _ = graph.describe_nodes(comparisons)
    is_equality = opcodes == OPCODES["equal"]
    is_inequality = opcodes == OPCODES["less_equal"]
    # An infinite limit imposes no constraint, as in a bound.
    _, left_values = graph.get_constant_values(left)
    _, right_values = graph.get_constant_values(right)
    has_infinite_limit = (right_values >= INFINITE_BOUND) | (left_values <= -INFINITE_BOUND)
    is_always_true = (comparisons == ONE) | (is_inequality & has_infinite_limit)
    is_missing = graph.is_missing(comparisons)
    if not (is_always_true | is_missing | is_equality | is_inequality).all():
        raise ValueError(f"{argument_name} must be a comparison with <=, >= or ==")
    entries = np.where(is_missing, comparisons, graph.subtract(left, right))
    return np.where(is_always_true, graph.create_constants(-1.0), entries), is_equality


def validate_expression(
    model_data: ModelData,
    nodes: Array,
    argument_name: str,
    stage: int,
    axes: Sequence[Axis] = (),
    allowed_nonsmooth_opcodes: Collection[int] | None = (),
) -> None:
    """Check that `nodes` have no missing entries, are known at `stage`, and are smooth.

    The operations in `allowed_nonsmooth_opcodes` are exempt. None exempts all operations.
    """
    if (is_missing := model_data.graph.is_missing(nodes)).any():
        message = f"{argument_name} is nan"
        if axes:
            message += (
                f"{describe_first_location(is_missing, axes)}; pass fill_value= to shift() or "
                "other= to where(), or select the remaining entries"
            )
        raise ValueError(message)
    if allowed_nonsmooth_opcodes is not None:
        validate_smoothness(model_data, nodes, argument_name, allowed_nonsmooth_opcodes)
    for declaration, _ in model_data.find_declarations(nodes):
        if declaration.stage > stage and not isinstance(declaration, ExpectationTerm):
            stage_name = "the first stage" if stage == 1 else f"stage {stage}"
            raise ValueError(
                f"{argument_name} belongs to {stage_name}, but depends on the scenario through "
                f"{declaration.name!r}, which is not known until stage {declaration.stage}"
            )


def validate_smoothness(
    model_data: ModelData, nodes: Array, argument_name: str, allowed_opcodes: Collection[int] = ()
) -> None:
    """Reject operations that are nonsmooth in the unknowns, other than `allowed_opcodes`.

    Such an operation has a derivative almost everywhere, so the solver would treat it as smooth.
    """
    graph = model_data.graph
    nonsmooth_nodes = graph.find_nonsmooth_nodes(nodes, model_data.find_unknown_symbols(nodes))
    if not np.isin(graph.describe_nodes(nonsmooth_nodes).opcodes, list(allowed_opcodes)).all():
        hint = (
            "the only nonsmooth functions allowed here are fmax, fmin and abs"
            if allowed_opcodes
            else "write a maximum, minimum or absolute value as a variable with constraints"
        )
        raise ValueError(f"{argument_name} is not smooth in the variables; {hint}")
    for declaration, _ in model_data.find_declarations(nodes):
        if isinstance(declaration, ExpectationTerm):
            validate_smoothness(model_data, declaration.entries, argument_name, allowed_opcodes)


def validate_no_expectation(model_data: ModelData, nodes: Array, argument_name: str) -> None:
    declarations = model_data.find_declarations(nodes)
    if any(isinstance(declaration, ExpectationTerm) for declaration, _ in declarations):
        raise ValueError(
            f"{argument_name} contains an expectation, which is allowed only in a first-stage "
            "cost, a constraint or a condition"
        )


def validate_completeness(model_data: ModelData) -> None:
    """Check that each variable has a condition, and that each constraint binds a variable."""
    if not model_data.variables:
        raise ValueError("the model has no variables")
    for group in model_data.player_groups:
        if group.costs is None:
            raise ValueError(f"player {group.name!r} has no cost; call its minimize or maximize")
    for variable in model_data.variables:
        if variable.owner is None and variable.condition is None:
            raise ValueError(
                f"{variable.name!r} has no condition; call model.clear or model.complementarity"
            )
    for constraint in model_data.constraints:
        variables = _find_variables_recursively(model_data, constraint.entries)
        if variables and not any(map(constraint.binds_variable, variables)):
            raise ValueError(
                f"constraint {constraint.name!r} contains no variable of a player that it binds"
            )


def _find_variables_recursively(model_data: ModelData, nodes: Array) -> list[Variable]:
    """Return the variables in `nodes`, including those inside expectations."""
    variables = []
    for declaration, _ in model_data.find_declarations(nodes):
        if isinstance(declaration, Variable):
            variables.append(declaration)
        elif isinstance(declaration, ExpectationTerm):
            variables += _find_variables_recursively(model_data, declaration.entries)
    return variables
