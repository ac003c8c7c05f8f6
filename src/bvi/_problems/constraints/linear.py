"""Conversion of two-sided constraints lower <= c(x) <= upper to one-sided rows and equalities."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from bvi._linalg.bounds import broadcast_bounds, parse_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import ROWS, ArgumentLabels
from bvi._problems.matrix_input import parse_matrix
from bvi._utils.arrays import Array


@dataclass(frozen=True, eq=False)
class OneSidedRows:
    """The rows of one constraint c. Row r is signs[r] * c(x)[entry_indices[r]] <= limits[r].

    An entry of c has one row for each finite limit, or one `equality` row if its limits are equal.
    """

    # The number of entries of c.
    entry_count: int
    entry_indices: Array
    signs: Array
    limits: Array
    equality: Array

    @classmethod
    def from_limits(cls, lower: ArrayLike, upper: ArrayLike, entry_count: int, name: str) -> Self:
        """Build the rows of lower <= c(x) <= upper, for the constraint called `name` in errors."""
        labels = ArgumentLabels()
        labels.add_argument(f"{name}.lb", lower, ROWS)
        labels.add_argument(f"{name}.ub", upper, ROWS)
        bounds = broadcast_bounds(
            parse_bounds(lower, upper, name), f"the limits of {name}", 1, entry_count
        )
        lower_limits, upper_limits = bounds.lower[0], bounds.upper[0]
        upper_indices = np.flatnonzero(upper_limits < np.inf)
        lower_indices = np.flatnonzero((lower_limits > -np.inf) & (lower_limits < upper_limits))
        entry_indices = np.concatenate([upper_indices, lower_indices])
        return cls(
            entry_count,
            entry_indices,
            signs=np.array([1.0, -1.0]).repeat([len(upper_indices), len(lower_indices)]),
            limits=np.concatenate([upper_limits[upper_indices], -lower_limits[lower_indices]]),
            equality=(lower_limits == upper_limits)[entry_indices],
        )

    @property
    def row_count(self) -> int:
        return len(self.entry_indices)

    def select_rows(self, matrix: ScenarioMatrix) -> ScenarioMatrix:
        """Convert `matrix`, which has a row for each entry of c, to the signed one-sided rows."""
        if np.array_equal(self.entry_indices, np.arange(self.entry_count)):
            return matrix.scale(left=self.signs).sum_duplicates()
        selection = ScenarioMatrix(
            np.arange(self.row_count),
            self.entry_indices,
            self.signs[None],
            (self.row_count, self.entry_count),
        )
        return ScenarioMatrix.from_sparse(selection.to_sparse() @ matrix.to_sparse())

    def combine_multipliers(self, row_multipliers: Array) -> Array:
        """Return each entry's multiplier: positive at its upper limit, negative at its lower."""
        signed_multipliers = self.signs * row_multipliers
        return np.bincount(self.entry_indices, signed_multipliers, self.entry_count).astype(float)


class LinearConstraintRows(NamedTuple):
    """One linear constraint, as ``matrix @ x <= rows.limits``."""

    matrix: ScenarioMatrix
    rows: OneSidedRows


class StackedRows(NamedTuple):
    """Several linear constraints, as ``matrix @ x <= limits``."""

    matrix: ScenarioMatrix
    limits: Array
    equality: Array


def as_constraint_list(constraints: object) -> list[Any]:
    """Convert None, one constraint, or a list or tuple of constraints to a list."""
    if constraints is None:
        return []
    return list(constraints) if isinstance(constraints, (list, tuple)) else [constraints]


def validate_not_keep_feasible(constraint: Any, name: str) -> None:
    """Raise ValueError if a SciPy `constraint` must hold at every iterate, as only bounds do."""
    if np.any(getattr(constraint, "keep_feasible", False)):
        raise ValueError(
            f"{name}.keep_feasible is True, but the iterates are kept only within the bounds"
        )


def parse_linear_constraint(constraint: Any, name: str) -> LinearConstraintRows:
    """Validate and convert a `scipy.optimize.LinearConstraint`, or any object with its fields."""
    if not all(hasattr(constraint, field) for field in ("A", "lb", "ub")):
        raise ValueError(
            f"{name} must be a scipy.optimize.LinearConstraint, got {type(constraint).__name__}"
        )
    validate_not_keep_feasible(constraint, name)
    matrix = parse_matrix(constraint.A, f"{name}.A")
    rows = OneSidedRows.from_limits(constraint.lb, constraint.ub, matrix.shape[0], name)
    return LinearConstraintRows(rows.select_rows(matrix), rows)


def stack_constraint_rows(
    constraints: Sequence[LinearConstraintRows], column_count: int
) -> StackedRows:
    """Concatenate the rows of `constraints`."""
    row_starts = list(accumulate((matrix.shape[0] for matrix, _ in constraints), initial=0))
    matrices = [
        matrix.shift_indices(start, 0)
        for (matrix, _), start in zip(constraints, row_starts[:-1], strict=True)
    ]
    return StackedRows(
        ScenarioMatrix.from_sum(matrices, (row_starts[-1], column_count)),
        np.concatenate([np.zeros(0), *(rows.limits for _, rows in constraints)])[None],
        np.concatenate([np.zeros(0, bool), *(rows.equality for _, rows in constraints)]),
    )


def split_multipliers(constraints: Sequence[OneSidedRows], row_multipliers: Array) -> list[Array]:
    """Convert the multipliers of the stacked rows to one array for each constraint."""
    row_starts = accumulate((rows.row_count for rows in constraints), initial=0)
    return [
        rows.combine_multipliers(row_multipliers[start:end])
        for rows, (start, end) in zip(constraints, pairwise(row_starts), strict=True)
    ]


def compute_row_entry_indices(constraints: Sequence[OneSidedRows]) -> Array:
    """For each stacked row, return the index of its entry among the entries of all constraints."""
    entry_starts = np.cumsum([0, *(rows.entry_count for rows in constraints)])[:-1]
    return np.concatenate(
        [rows.entry_indices + start for rows, start in zip(constraints, entry_starts, strict=True)]
    )
