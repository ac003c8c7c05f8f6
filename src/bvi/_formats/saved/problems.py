"""Serialization of a problem that consists of matrices to the contents of an archive.

The contents are the arguments of the problem's constructor, so a file gets the same validation as
any other input.
"""

from typing import Any

import numpy as np
lazy from scipy.optimize import LinearConstraint

from bvi._formats.saved.label_values import decode_label_value, encode_label_value
from bvi._formats.saved.labels import decode_labels, encode_labels
from bvi._labels.solution_labels import SolutionLabels
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.constraints.linear import LinearConstraintRows
from bvi._problems.constraints.sets import Ball, Simplex
from bvi._problems.flat import FlatProblem, TreeProgram
from bvi._problems.games.costs import QuadraticCosts
from bvi._problems.games.game import StochasticGame
from bvi._problems.matrix_input import MatrixStack
from bvi._problems.operators.definitions import Affine, AnyOperator, PiecewiseLinear
from bvi._problems.operators.stage_operator import StageOperator
from bvi._problems.problem import Problem
from bvi._problems.quadratic_program import QuadraticProgram
from bvi._problems.risk.avar import AVaR
from bvi._problems.risk.measures import Expectation, Measure
from bvi._problems.two_stage import TwoStageProblem
from bvi._problems.vi import VI
from bvi._utils.archive import IncompatibleFileError
from bvi._utils.arrays import Array
from bvi._utils.process_group import Communicator, get_local_slice
from bvi._utils.resource_limits import require_memory

type Contents = dict[str, Any]

# The estimated memory of the vectors that a problem allocates for each row or column of a matrix.
# The file's size does not bound a matrix's shape, so the shape is checked before it is used.
BYTES_PER_MATRIX_DIMENSION = 200.0


def encode_problem(problem: Problem) -> Contents:
    """Return the archive contents of `problem`, or raise ValueError if it is not all matrices."""
    if isinstance(problem, TreeProgram):
        return _encode_tree_program(problem)
    if isinstance(problem, QuadraticProgram):
        return _encode_quadratic_program(problem)
    if isinstance(problem, FlatProblem):
        raise _create_unsupported_error("this one consists of expressions; save its result instead")
    contents: Contents = {"F": _encode_operator(problem.stage_operators[0], "F")}
    if isinstance(problem, VI):
        return contents | _encode_vi(problem)
    if type(problem) is TwoStageProblem:
        return contents | {"type": "TwoStageProblem"} | _encode_two_stage(problem)
    if type(problem) is StochasticGame:
        contents |= {"type": "StochasticGame"} | _encode_two_stage(problem)
        return contents | {
            "owner": problem.variable_groups,
            "z_owner": problem.z_owner,
            "risk": list(map(_encode_measure, problem.risk_measures)),
        }
    raise _create_unsupported_error("a Model consists of expressions; save its result instead")


def decode_problem(contents: Contents, comm: Communicator | None) -> Problem:
    """Invert `encode_problem`. With `comm`, only this rank's scenarios are read."""
    if contents["type"] not in ("VI", "TreeProgram", "QuadraticProgram"):
        return _decode_two_stage(contents, get_local_slice(contents["scenarios"], comm))
    if comm is not None and comm.size > 1:
        raise IncompatibleFileError(
            "the file contains a VI, a tree or a program without scenarios, which cannot be "
            f"distributed over the {comm.size} ranks of comm"
        )
    if contents["type"] == "TreeProgram":
        return _decode_tree_program(contents)
    if contents["type"] == "QuadraticProgram":
        return _decode_quadratic_program(contents)
    constraints = list(map(_decode_constraint, contents["constraints"]))
    return VI(*_decode_operator(contents["F"]), constraints, decode_label_value(contents["blocks"]))


def _create_unsupported_error(reason: str) -> ValueError:
    return ValueError(f"only problems that consist of matrices can be saved, but {reason}")


def _encode_tree_program(problem: TreeProgram) -> Contents:
    # The stored operator covers the multipliers as well as the variables.
    operator = problem.stage_operators[0]._replace(size=problem.form.F.size)
    return {
        "type": "TreeProgram",
        "F": _encode_operator(operator, "F"),
        "reach": problem.node_probabilities,
        "leaves": problem.leaf_probabilities,
    } | _encode_metadata(problem)


def _decode_tree_program(contents: Contents) -> TreeProgram:
    # Constructing a VI validates the operator and its bounds.
    operator = VI(*_decode_operator(contents["F"])).stage_operators[0]
    node_probabilities = contents["reach"].read()
    if node_probabilities.ndim != 1 or len(node_probabilities) > operator.size:
        raise ValueError(
            f"the node probabilities have the shape {node_probabilities.shape}, but there are "
            f"{operator.size} unknowns"
        )
    problem = TreeProgram(
        operator.map,
        operator.bounds,
        node_probabilities,
        contents["leaves"].read(),
        SolutionLabels(),
    )
    _restore_metadata(problem, contents)
    return problem


def _encode_quadratic_program(problem: QuadraticProgram) -> Contents:
    return {
        "type": "QuadraticProgram",
        "F": _encode_operator(problem.stage_operators[0], "F"),
        "rows": _encode_linear_constraint(LinearConstraintRows(problem.form.A, problem.rows)),
    } | _encode_metadata(problem)


def _decode_quadratic_program(contents: Contents) -> QuadraticProgram:
    # Constructing a VI validates the operator, its bounds and the rows.
    rows = _decode_linear_constraint(contents["rows"])
    operator = VI(*_decode_operator(contents["F"]), rows).stage_operators[0]
    # F is the gradient of the minimized function, which is the objective times its sign.
    sign = float(contents["objective"]["sense"])
    return QuadraticProgram(
        Q=sign * operator.map.M.to_sparse(),
        c=sign * operator.map.c[0],
        constant=float(contents["objective"]["constant"]),
        maximize=sign < 0,
        A=rows.A,
        row_limits=Bounds(rows.lb[None], rows.ub[None]),
        bounds=operator.bounds,
        labels=decode_labels(contents["labels"]),
    )


def _encode_vi(problem: VI) -> Contents:
    names, groups = encode_label_value(tuple(problem.block_names or ())), problem.variable_groups
    return {
        "type": "VI",
        "constraints": [_encode_vi_constraint(problem, name) for name in problem.named_constraints],
        "blocks": None if groups is None else [names[group] for group in groups],
    }


def _encode_two_stage(problem: TwoStageProblem) -> Contents:
    """Encode all but F. The auxiliary variables of the standard form are left out."""
    form = problem.form
    x_size, z_size = form.user_sizes
    return {
        "scenarios": form.scenario_count,
        "G": _encode_operator(problem.stage_operators[1], "G"),
        "A": _encode_matrix(form.A.with_shape(form.A.shape[0], x_size)),
        "B": _encode_matrix(form.B.with_shape(form.B.shape[0], z_size)),
        "d": form.d,
        "equality": form.equality,
        "z_constraints": list(map(_encode_linear_constraint, problem.z_constraint_rows)),
        "probabilities": form.probabilities,
        "any_total_probability": problem.allows_unnormalized_probabilities,
    } | _encode_metadata(problem)


def _decode_two_stage(contents: Contents, scenarios: slice) -> TwoStageProblem:
    """Decode a `TwoStageProblem` or a `StochasticGame`, restricted to `scenarios`."""
    F, x_bounds = _decode_operator(contents["F"], scenarios)
    G, z_bounds = _decode_operator(contents["G"])
    # `read` does not slice an array of length 1, which matters on a rank without scenarios.
    probabilities = contents["probabilities"].read(scenarios)[: scenarios.stop - scenarios.start]
    arguments: dict[str, Any] = {
        "G": G,
        "A": _decode_matrix(contents["A"], scenarios),
        "B": _decode_matrix(contents["B"], scenarios),
        "d": contents["d"].read(scenarios),
        "equality": contents["equality"].read(),
        "x_bounds": x_bounds,
        "z_bounds": z_bounds,
        "z_constraints": list(map(_decode_constraint, contents["z_constraints"])),
        "probabilities": probabilities,
    }
    problem: TwoStageProblem
    if contents["type"] == "StochasticGame":
        if not isinstance(F, Affine):
            raise ValueError("F of a game has piecewise-linear terms")
        costs = QuadraticCosts(F.M, F.c, contents["owner"].read())
        measures = list(map(_decode_measure, contents["risk"]))
        z_owner = contents["z_owner"] and contents["z_owner"].read()
        problem = StochasticGame(costs, measures, z_owner=z_owner, **arguments)
    else:
        problem = TwoStageProblem(F, **arguments)
    problem.allows_unnormalized_probabilities = bool(contents["any_total_probability"])
    # Only a program from SMPS files has that flag.
    problem.is_program = problem.allows_unnormalized_probabilities
    _restore_metadata(problem, contents)
    return problem


def _encode_metadata(problem: Problem) -> Contents:
    """Encode the attributes that a file reader sets and the constructor does not take."""
    return {
        "objective": {"sense": problem.objective_sign, "constant": problem.objective_constant},
        "labels": encode_labels(problem.labels),
    }


def _restore_metadata(problem: Problem, contents: Contents) -> None:
    problem.objective_sign = float(contents["objective"]["sense"])
    problem.objective_constant = float(contents["objective"]["constant"])
    problem.labels = decode_labels(contents["labels"])


def _encode_measure(measure: Measure) -> Contents | None:
    if isinstance(measure, Expectation):
        return None
    if not isinstance(measure, AVaR):
        raise _create_unsupported_error("a RiskMeasure is a function")
    return {
        "level": measure.level,
        "weight": measure.weight,
        "tau": measure.tau,
        "smoothing": measure.smoothing,
    }


def _decode_measure(item: Contents | None) -> Measure:
    if item is None:
        return Expectation()
    return AVaR(
        level=item["level"], weight=item["weight"], tau=item["tau"], smoothing=item["smoothing"]
    )


def _encode_matrix(matrix: ScenarioMatrix) -> Contents:
    return {
        "rows": matrix.rows,
        "cols": matrix.cols,
        "values": matrix.values,
        "shape": matrix.shape,
    }


def _decode_matrix(contents: Contents, scenarios: slice | None = None) -> MatrixStack:
    row_count, column_count = contents["shape"]
    require_memory(
        BYTES_PER_MATRIX_DIMENSION * max(row_count, column_count),
        f"a matrix of shape ({row_count}, {column_count})",
    )
    rows, cols = contents["rows"].read(), contents["cols"].read()
    return MatrixStack(rows, cols, contents["values"].read(scenarios), (row_count, column_count))


def _encode_operator(operator: StageOperator, name: str) -> Contents:
    """Encode the operator and bounds of one stage, without its auxiliary variables."""
    if operator.map.nonlinear is not None or operator.resolvent is not None:
        raise _create_unsupported_error(f"{name} contains a function")
    affine_map = operator.map.restrict_to_leading(operator.size)
    return {
        "M": _encode_matrix(affine_map.M),
        "c": affine_map.c,
        "bounds": [bound[:, : operator.size] for bound in operator.bounds],
        "staircases": [
            {"breakpoints": term.breakpoints, "slopes": term.slopes, "variables": term.variables}
            for term in operator.piecewise_linear_terms
        ],
    }


def _decode_operator(
    contents: Contents, scenarios: slice | None = None
) -> tuple[AnyOperator, tuple[Array, Array]]:
    """Return the operator and the bounds of one stage."""
    operator: AnyOperator = Affine(
        _decode_matrix(contents["M"], scenarios), contents["c"].read(scenarios)
    )
    for term in contents["staircases"]:
        operator += PiecewiseLinear(
            term["breakpoints"].read(scenarios),
            term["slopes"].read(scenarios),
            term["variables"].read(),
        )
    lower, upper = contents["bounds"]
    return operator, (lower.read(scenarios), upper.read(scenarios))


def _encode_vi_constraint(problem: VI, name: str) -> Contents:
    if name in problem.simple_sets:
        simple_set = problem.simple_sets[name]
        if simple_set.is_ball:
            return {
                "type": "ball",
                "variables": simple_set.variables,
                "radius": simple_set.size,
                "centre": simple_set.center,
            }
        return {"type": "simplex", "variables": simple_set.variables, "total": simple_set.size}
    if name not in problem.linear_constraints:
        raise _create_unsupported_error(f"{name} is a function")
    return _encode_linear_constraint(problem.linear_constraints[name])


def _encode_linear_constraint(constraint: LinearConstraintRows) -> Contents:
    """Recover the two-sided form lower <= A x <= upper from the one-sided rows."""
    matrix, rows = constraint
    _, first_rows = np.unique(rows.entry_indices, return_index=True)
    selection = ScenarioMatrix(
        rows.entry_indices[first_rows],
        first_rows,
        rows.signs[None, first_rows],
        (rows.entry_count, matrix.shape[0]),
    )
    A = ScenarioMatrix.from_sparse(selection.to_sparse() @ matrix.to_sparse())

    lower, upper = np.full(rows.entry_count, -np.inf), np.full(rows.entry_count, np.inf)
    limits = rows.signs * rows.limits
    is_lower, is_upper = (rows.signs < 0) | rows.equality, rows.signs > 0
    lower[rows.entry_indices[is_lower]] = limits[is_lower]
    upper[rows.entry_indices[is_upper]] = limits[is_upper]
    return {"type": "linear", "A": _encode_matrix(A), "lower": lower, "upper": upper}


def _decode_constraint(contents: Contents) -> Simplex | Ball | LinearConstraint:
    if contents["type"] == "simplex":
        return Simplex(contents["variables"].read(), contents["total"])
    if contents["type"] == "ball":
        return Ball(contents["variables"].read(), contents["radius"], contents["centre"].read())
    return _decode_linear_constraint(contents)


def _decode_linear_constraint(contents: Contents) -> LinearConstraint:
    A = _decode_matrix(contents["A"])
    matrix = ScenarioMatrix(np.asarray(A.rows), np.asarray(A.cols), np.asarray(A.values), A.shape)
    return LinearConstraint(matrix.to_sparse(), contents["lower"].read(), contents["upper"].read())
