"""Operators whose rows are nodes of an expression graph. The affine rows become a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bvi._expression.function import Function
from bvi._expression.graph import ZERO, Degree, Graph
from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap, Summands
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array

# Names an entry for an error message, given its index and its scenario (None if all share it).
type EntryFormatter = Callable[[int, int | None], str]


class EmptyBoundsError(ValueError):
    """No value of a variable is within its bounds, so the problem is infeasible."""


@dataclass(frozen=True, eq=False)
class SymbolicTerm(NonlinearTerm):
    """`function` with fixed `data`. Its argument is clipped to `bounds` before each evaluation."""

    function: Function
    data: Sequence[Array]
    bounds: Bounds
    is_sparse = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "size", self.function.shape[1])

    def evaluate(self, x: Array) -> Array:
        return self.function(self.bounds.clip(x), self.data)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        return self.function.evaluate_jacobian(self.bounds.clip(x), self.data)

    def build_native_terms(self) -> list[core.NativeTerm]:
        return [self.function.build_native_term(self.data, self.bounds)]

    def get_summands(self) -> Summands:
        rows, terms = self.function.summands
        return Summands(rows, SymbolicTerm(terms, self.data, self.bounds))


class SymbolicOperator:
    """The expressions `rows` in `variables`, compiled once for any values of the symbols `data`."""

    def __init__(
        self, graph: Graph, rows: Array, variables: Array, data: Sequence[Array] = ()
    ) -> None:
        self.rows = rows
        self.is_nonlinear = graph.compute_degrees(rows, variables) > Degree.AFFINE
        self._affine_function, self._nonlinear_function = (
            Function(graph, np.where(mask, rows, ZERO), variables, data)
            for mask in (~self.is_nonlinear, self.is_nonlinear)
        )

    def bind_data(self, data: Sequence[Array], bounds: Bounds) -> SemilinearMap:
        """Return the operator for these values of `data`. It is only evaluated within `bounds`."""
        has_nonlinear_rows = self.is_nonlinear.any()
        return SemilinearMap(
            self._affine_function.evaluate_jacobian(None, data).drop_zeros(),
            self._affine_function(None, data),
            SymbolicTerm(self._nonlinear_function, data, bounds) if has_nonlinear_rows else None,
        )


def validate_finite_rows(M: ScenarioMatrix, c: Array, format_entry: EntryFormatter) -> None:
    """Raise ValueError if a coefficient of M x + c is not finite."""
    for values, rows in ((M.values, M.rows), (c, np.arange(c.shape[1]))):
        if not np.isfinite(values).all():
            scenario, entry = np.argwhere(~np.isfinite(values))[0]
            location = format_entry(int(rows[entry]), int(scenario) if len(values) > 1 else None)
            raise ValueError(
                f"a coefficient is not finite for {location}: it is {values[scenario, entry]}"
            )


def validate_nonempty_bounds(bounds: Bounds, format_entry: EntryFormatter) -> None:
    """Raise EmptyBoundsError if the bounds of some variable admit no finite value.

    Bounds that cross only by round-off pass. `build_solve_form` makes them equal.
    """
    bounds = bounds.remove_roundoff()
    is_valid = (bounds.lower <= bounds.upper) & (bounds.lower < np.inf) & (bounds.upper > -np.inf)
    if not is_valid.all():
        scenario, index = map(int, np.argwhere(~is_valid)[0])
        location = format_entry(index, scenario if len(is_valid) > 1 else None)
        lower, upper = (np.broadcast_to(bound, is_valid.shape)[scenario, index] for bound in bounds)
        raise EmptyBoundsError(
            f"the bounds define an empty interval for {location}: "
            f"lower is {lower}, upper is {upper}"
        )
