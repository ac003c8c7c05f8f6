"""The contents of an MPS file, after the format's defaults and conventions are applied.

Existing MPS libraries are not run-time dependencies. They also do not report line numbers, and
discard the free rows and the set names to which the other two SMPS files refer.
"""

import re
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bvi._formats.mps.records import MpsSource, parse_free_or_fixed
from bvi._linalg.bounds import BOUND_ROUNDOFF_TOL, Bounds, normalize_infinite_bounds
from bvi._native import core
from bvi._utils.arrays import Array
from bvi._utils.text_files import PathLike

# The comment with which PuLP begins the file of a maximization.
PULP_MAXIMIZE_PATTERN = re.compile(r"\s*\*\s*SENSE:\s*Max", re.IGNORECASE)

# The beginning of a file in CPLEX's LP format: a comment, or the sense of the objective.
LP_FORMAT_PATTERN = re.compile(r"\s*(\\|(min|max)(imi[sz]e|imum)?\b)", re.IGNORECASE)
LP_FORMAT_MESSAGE = (
    "the LP format is not supported; write the model as MPS, for example with "
    "model.to_file('model.mps') in linopy"
)


@dataclass(frozen=True)
class MpsModel:
    """The program in an MPS file. The rows include the objective and any other free rows."""

    row_names: list[str]
    column_names: list[str]
    row_senses: Array  # "N", "L", "G" or "E" for each row.
    objective_row: int
    maximize: bool
    matrix: sp.csr_array
    hessian: sp.csr_array  # The symmetric Q of the objective term x'Q x / 2.
    # These four are NaN where the default applies, which is no range, or else 0 or infinity.
    rhs: Array
    ranges: Array
    lower: Array
    upper: Array
    set_names: dict[str, str]  # The name of the set in each of RHS, RANGES and BOUNDS.

    @property
    def objective_constant(self) -> float:
        """The objective's constant term. MPS stores its negative as a right-hand side."""
        return 0.0 - float(fill_default(self.rhs[self.objective_row], 0.0))


class _Entries(NamedTuple):
    """The nonzero entries of a matrix, with the line of each, in the order of the file."""

    rows: Array
    cols: Array
    values: Array
    line_numbers: Array

    def to_sparse(self, shape: tuple[int, int]) -> sp.csr_array:
        return sp.csr_array((self.values, (self.rows, self.cols)), shape)


def fill_default(values: Array, default: float) -> Array:
    """Replace NaN, which marks a value that the file does not state, with `default`."""
    return np.where(np.isnan(values), default, values)


def compute_row_limits(senses: Array, rhs: Array, ranges: Array) -> Bounds:
    """Return the lower and upper limits of rows. `ranges` is NaN for a row that has none."""
    rhs, ranges = normalize_infinite_bounds(rhs), normalize_infinite_bounds(ranges)
    is_equality = senses == "E"
    width = np.where(np.isnan(ranges), np.where(is_equality, 0.0, np.inf), np.abs(ranges))
    extends_below = (senses == "L") | (is_equality & (ranges < 0))
    # An infinite width leaves no limit on its side, even if `rhs` is infinite too.
    start = np.where(np.isinf(width), 0.0, rhs)
    return Bounds(
        np.where(extends_below, start - width, rhs), np.where(extends_below, rhs, start + width)
    )


def parse_mps_file(path: PathLike, relax_integers: bool, maximize: bool) -> MpsModel:
    """Parse the MPS file at `path`. The other arguments are those of `read_mps`."""
    source, contents = parse_free_or_fixed(path, _parse_contents)
    row_names, column_names = contents["row_names"], contents["column_names"]
    if not column_names:
        raise ValueError(f"{path} has no variables: COLUMNS must declare at least one column")
    if contents["first_integer_line"] and not relax_integers:
        raise source.create_error(
            contents["first_integer_line"],
            "the problem has integer variables, but bvi solves continuous problems only; "
            "pass relax_integers=True (--relax-integers) to solve the relaxation",
        )
    if PULP_MAXIMIZE_PATTERN.match(source.text) and not (maximize or contents["objective_sign"]):
        raise source.create_error(
            1,
            "the comment *SENSE:Maximize is ambiguous, because PuLP 4 negates the objective that "
            "follows and earlier versions do not; write the file with "
            "writeMPS(path, with_objsense=True), or pass maximize=True (--maximize) to maximize "
            "the objective as written, or delete the comment to minimize it",
        )

    lower, upper, marked = contents["lower"], contents["upper"], contents["marked_columns"]
    # By convention, a column between integer markers is binary unless BOUNDS mentions it, and a
    # negative upper bound removes the default lower bound of 0.
    upper[marked[np.isnan(lower[marked]) & np.isnan(upper[marked])]] = 1.0
    lower[np.isnan(lower) & (upper < -BOUND_ROUNDOFF_TOL)] = -np.inf
    model = MpsModel(
        row_names,
        column_names,
        np.array(list(contents["row_senses"])),
        contents["objective_row"],
        bool(maximize) or contents["objective_sign"] < 0,
        _build_matrix(source, _Entries(*contents["matrix"]), row_names, column_names),
        _build_hessian(
            source,
            _Entries(*contents["triangular_hessian"]),
            _Entries(*contents["full_hessian"]),
            column_names,
        ),
        contents["rhs"],
        contents["ranges"],
        lower,
        upper,
        contents["set_names"],
    )
    _validate_right_hand_sides(path, model)
    return model


def _parse_contents(source: MpsSource) -> tuple[MpsSource, core._MpsContents]:
    if LP_FORMAT_PATTERN.match(source.text):
        raise ValueError(f"{source.path}: {LP_FORMAT_MESSAGE}")
    try:
        return source, core.read_mps(source.text, source.is_fixed_format)
    except ValueError as error:
        raise source.create_error(*error.args) from None


def _build_matrix(
    source: MpsSource, entries: _Entries, row_names: list[str], column_names: list[str]
) -> sp.csr_array:
    """Convert `entries`. A repeated one is an error, since solvers either add or ignore it."""
    matrix = entries.to_sparse((len(row_names), len(column_names)))
    if matrix.nnz < len(entries.values):
        keys = np.ravel_multi_index((entries.rows, entries.cols), matrix.shape)
        _, first_indices, groups = np.unique(keys, return_index=True, return_inverse=True)
        index = np.argmax(first_indices[groups] != np.arange(len(keys)))
        raise source.create_error(
            entries.line_numbers[index],
            f"the coefficient of {column_names[entries.cols[index]]!r} and "
            f"{row_names[entries.rows[index]]!r} is already on line "
            f"{entries.line_numbers[first_indices[groups[index]]]}; solvers differ on whether to "
            "add them, so list it once",
        )
    return matrix


def _build_hessian(
    source: MpsSource, triangular: _Entries, full: _Entries, names: list[str]
) -> sp.csr_array:
    """Return the symmetric matrix of which the file lists one triangle, or else both."""
    build_matrix = partial(_build_matrix, source, row_names=names, column_names=names)
    if not len(full.values):
        rows, cols = np.sort([triangular.rows, triangular.cols], axis=0)
        upper_triangle = build_matrix(triangular._replace(rows=rows, cols=cols))
        return upper_triangle + sp.triu(upper_triangle, 1, "csr").T
    if len(triangular.values):
        raise source.create_error(
            max(full.line_numbers[0], triangular.line_numbers[0]),
            "QMATRIX cannot be combined with QUADOBJ or QSECTION",
        )
    Q = build_matrix(full)
    if len(unmatched := np.flatnonzero(Q[full.cols, full.rows] == 0)):
        index = unmatched[0]
        raise source.create_error(
            full.line_numbers[index],
            f"QMATRIX must list both triangles, but has no entry for {names[full.cols[index]]!r} "
            f"and {names[full.rows[index]]!r}; use QUADOBJ for one triangle",
        )
    return Q / 2 + Q.T / 2


def _validate_right_hand_sides(path: PathLike, model: MpsModel) -> None:
    """Raise ValueError for an infinite right-hand side, unless it only removes a limit."""
    lower, upper = compute_row_limits(model.row_senses, fill_default(model.rhs, 0.0), model.ranges)
    is_invalid = (model.row_senses != "N") & ((lower == np.inf) | (upper == -np.inf))
    is_invalid[model.objective_row] = np.isinf(model.objective_constant)
    if is_invalid.any():
        row = np.argmax(is_invalid)
        raise ValueError(
            f"{path}: row {model.row_names[row]!r} cannot have the infinite right-hand side "
            f"{model.rhs[row]}"
        )
