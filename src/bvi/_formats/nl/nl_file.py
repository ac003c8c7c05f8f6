"""The contents of a .nl file, with the names from the .row and .col files in its directory."""

import codecs
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from bvi._expression.function import Function
from bvi._expression.graph import ZERO, Degree, Graph
from bvi._linalg.bounds import Bounds, normalize_infinite_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._problems.operators.symbolic import validate_finite_rows, validate_nonempty_bounds
from bvi._utils.arrays import Array
from bvi._utils.text_files import MAX_TEXT_BYTES, PathLike, read_bytes, read_lines, read_text

# The header is ASCII, so a zero among this many leading bytes indicates UTF-16 or UTF-32.
ENCODING_PREFIX_BYTES = 4
# The description of an unsupported feature may quote the file, so it is truncated to this length.
MAX_FEATURE_TEXT_LENGTH = 200


# The suffix of a .nl file, which may be compressed.
NL_SUFFIX_PATTERN = re.compile(r"\.nl(\.(gz|bz2|xz|zst))?$", re.IGNORECASE)


class InfeasibleModelError(ValueError):
    """A single bound or constraint of a valid .nl file cannot be satisfied."""


@dataclass(eq=False)
class NlFile:
    """A parsed .nl file. Its rows are the constraints, followed by the objectives.

    The body of the rows is `linear @ x + constant + nonlinear(x)`.
    """

    path: PathLike
    graph: Graph
    options: list[int]  # AMPL's options from the header, which the .sol file repeats.
    symbols: Array  # The graph node of each variable.
    linear: sp.csr_array
    constant: Array
    nonlinear: Array  # The graph node of each row's expression, or ZERO if the row is affine.
    bounds: Bounds
    row_limits: Bounds  # The lower and upper limits of the constraints.
    complemented_variables: Array  # The variable that each constraint complements, or -1.
    maximize: Array  # One flag for each objective.
    start: Array
    row_names: list[str]  # Empty without a .row file.
    column_names: list[str]  # Empty without a .col file.

    @property
    def variable_count(self) -> int:
        return len(self.symbols)

    @property
    def constraint_count(self) -> int:
        """The number of constraints, which is also the row of the first objective."""
        return len(self.complemented_variables)

    @property
    def has_objective(self) -> bool:
        return len(self.maximize) > 0

    @property
    def has_nonconstant_objective(self) -> bool:
        """Whether the first objective depends on a variable."""
        row = self.constraint_count
        return self.has_objective and bool(self.nonlinear[row] != ZERO or self.linear[[row]].nnz)

    @property
    def is_complementarity(self) -> Array:
        """The mask of the constraints that complement a variable."""
        return self.complemented_variables >= 0

    @cached_property
    def _nonlinear_function(self) -> Function:
        return Function(self.graph, self.nonlinear, self.symbols)

    def evaluate_rows(self, x: Array) -> Array:
        """Return the body of each row at `x`."""
        return self.linear @ x + self.constant + self._nonlinear_function(x)[0]

    def evaluate_jacobian(self, x: Array) -> sp.csr_array:
        """Return the Jacobian of the rows at `x`."""
        return self.linear + self._nonlinear_function.evaluate_jacobian(x).to_sparse()

    def describe_row(self, row: int) -> str:
        """Name a constraint or objective for a message."""
        return _describe_row(self.row_names, self.constraint_count, row)

    def describe_variable(self, variable: int) -> str:
        """Name a variable for a message."""
        return _describe_variable(self.column_names, variable)

    def create_error(self, message: str) -> ValueError:
        """Return a ValueError that prefixes `message` with the path."""
        return ValueError(f"{self.path}: {message}")


def read_nl_file(path: PathLike) -> NlFile:
    """Parse the text or binary .nl file at `path`, and validate its coefficients."""
    # The size limit applies only to the expansion of a compressed file.
    max_bytes = max(MAX_TEXT_BYTES, os.path.getsize(path))
    data = read_bytes(path, max_bytes).removeprefix(codecs.BOM_UTF8)
    if b"\0" in data[:ENCODING_PREFIX_BYTES]:
        data = read_text(path).encode()
    graph = Graph()
    try:
        parsed = core.read_nl(data, graph.native)
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    symbols, expressions = parsed["symbols"], parsed["expressions"]
    row_names = _read_names(path, ".row", (len(expressions), parsed["constraint_count"]))
    column_names = _read_names(path, ".col", (len(symbols),))
    _validate_supported(path, parsed, row_names, column_names)

    # Affine expressions are moved into the linear part and the constant.
    is_nonlinear = graph.compute_degrees(expressions, symbols) > Degree.AFFINE
    affine = Function(graph, np.where(is_nonlinear, ZERO, expressions), symbols)
    linear = sp.csr_array((parsed["coefficients"], (parsed["rows"], parsed["cols"])), affine.shape)
    nl_file = NlFile(
        path=path,
        graph=graph,
        options=parsed["options"],
        symbols=symbols,
        linear=linear + affine.evaluate_jacobian(None).to_sparse(),
        constant=affine(None)[0],
        nonlinear=np.where(is_nonlinear, expressions, ZERO),
        bounds=_build_bounds(parsed["lower"], parsed["upper"]),
        row_limits=_build_bounds(parsed["row_lower"], parsed["row_upper"]),
        complemented_variables=parsed["complemented_variables"],
        maximize=parsed["maximize"],
        start=parsed["start"],
        row_names=row_names,
        column_names=column_names,
    )

    def describe_row(row: int, _scenario: int | None) -> str:
        return f"{nl_file.describe_row(row)} of {path}"

    validate_finite_rows(
        ScenarioMatrix.from_sparse(nl_file.linear), nl_file.constant[None], describe_row
    )
    return nl_file


def validate_feasible_bounds(nl_file: NlFile) -> None:
    """Raise InfeasibleModelError if a variable or a constraint has an empty interval."""
    try:
        validate_nonempty_bounds(nl_file.bounds, lambda index, _: nl_file.describe_variable(index))
        validate_nonempty_bounds(nl_file.row_limits, lambda row, _: nl_file.describe_row(row))
    except ValueError as error:
        raise InfeasibleModelError(f"{nl_file.path}: {error}") from None


def select_objective(nl_file: NlFile, objective_number: int) -> NlFile:
    """Return `nl_file` with only the objective `objective_number`, which counts from 1.

    As in AMPL's option ``objno``, 0 replaces the objectives with the constant 0.
    """
    objective_count, constraint_count = len(nl_file.maximize), nl_file.constraint_count
    if not objective_count and objective_number in (0, 1):
        return nl_file
    if not 0 <= objective_number <= objective_count:
        raise nl_file.create_error(
            f"objno is {objective_number}, but the model has {objective_count} objectives"
        )
    objective_index = max(objective_number - 1, 0)
    rows = np.r_[:constraint_count, constraint_count + objective_index]
    is_retained = (rows < constraint_count) | (objective_number > 0)
    linear = sp.csr_array(nl_file.linear[rows] * is_retained[:, None])
    linear.eliminate_zeros()
    return replace(
        nl_file,
        linear=linear,
        constant=nl_file.constant[rows] * is_retained,
        nonlinear=np.where(is_retained, nl_file.nonlinear[rows], ZERO),
        maximize=nl_file.maximize[[objective_index]],
        row_names=[nl_file.row_names[row] for row in rows if row < len(nl_file.row_names)],
    )


def _validate_supported(
    path: PathLike, parsed: Mapping[str, Any], row_names: list[str], column_names: list[str]
) -> None:
    """Raise ValueError if the `parsed` model has integer variables or an unsupported feature."""
    if len(parsed["integer_variables"]):
        variable = _describe_variable(column_names, parsed["integer_variables"][0])
        raise ValueError(
            f"{path}: {variable} is an integer or binary variable, but bvi solves continuous "
            "models only"
        )
    if parsed["unsupported_feature"]:
        row = parsed["unsupported_row"]
        location = (
            "the model" if row < 0 else _describe_row(row_names, parsed["constraint_count"], row)
        )
        feature = parsed["unsupported_feature"].decode(errors="replace")[:MAX_FEATURE_TEXT_LENGTH]
        raise ValueError(
            f"{path}: {location} uses {feature}; bvi supports smooth algebraic models only"
        )


def _read_names(path: PathLike, suffix: str, valid_counts: tuple[int, ...]) -> list[str]:
    """Read the names in the file with the stem of `path` and this `suffix`, if it exists.

    A file whose line count is not in `valid_counts` belongs to another model, and is ignored.
    """
    stem = NL_SUFFIX_PATTERN.sub("", Path(path).name)
    for names_path in (Path(path).with_name(stem + case) for case in (suffix, suffix.upper())):
        if names_path.is_file():
            names = [line.text.strip() for line in read_lines(names_path)]
            if len(names) in valid_counts and len(set(names)) == len(names):
                return names
            warnings.warn(
                f"{names_path} does not have {valid_counts[0]} distinct names, and is ignored",
                stacklevel=2,
            )
    return []


def _describe_row(names: list[str], constraint_count: int, row: int) -> str:
    kind_name, index = (
        ("constraint", row) if row < constraint_count else ("objective", row - constraint_count)
    )
    return f"{kind_name} {names[row] if row < len(names) else f'{index} (counted from 0)'}"


def _describe_variable(names: list[str], variable: int) -> str:
    return f"variable {names[variable]}" if names else f"variable {variable} (counted from 0)"


def _build_bounds(lower: Array, upper: Array) -> Bounds:
    return Bounds(normalize_infinite_bounds(lower)[None], normalize_infinite_bounds(upper)[None])
