"""Conversion of a square .nl model to a mixed complementarity problem.

A model is square if its equations are as many as the variables that are neither fixed nor
complemented by a constraint. Each variable is then paired with one row. A model without equations
may leave variables without a condition, as JuMP's interface to PATH allows. Their rows are 0.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bvi._expression.function import Function
from bvi._expression.graph import ZERO, Degree
from bvi._formats.nl.nl_file import InfeasibleModelError, NlFile
from bvi._formats.nl.nl_problem import NlProblem, add_expressions
from bvi._formats.nl.pairing import pair_equations
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.point import Point
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# The relative violation of a constant constraint that is attributed to the file's printed digits.
CONSTANT_CONSTRAINT_TOL = 1e-9
# The Jacobian for the pairing is evaluated between one and two times this far from the start, and
# this far inside the bounds, so that no derivative is zero by coincidence.
JACOBIAN_POINT_OFFSET = 0.1


class _AuxiliaryVariables(NamedTuple):
    """The free variables that Pyomo introduces for complementarity conditions.

    Such a variable v occurs in exactly two rows: a complementarity row a v + c, and a defining
    equation b v + g(x) = 0.
    """

    variables: Array
    defining_rows: Array
    complementarity_rows: Array
    coefficients: Array  # The value of b for each variable.


class NlComplementarityProblem(NlProblem):
    """The complementarity problem of a square `nl_file`, without Pyomo's auxiliary variables."""

    def __init__(self, nl_file: NlFile) -> None:
        graph, constraint_count = nl_file.graph, nl_file.constraint_count
        (lower,), (upper,) = nl_file.row_limits
        is_equation = (lower == upper) & ~nl_file.is_complementarity
        is_redundant = _find_constant_constraints(nl_file)
        _validate_no_unpaired_inequality(nl_file, is_equation | is_redundant)
        variable_rows = _find_complementing_rows(nl_file)
        is_equation &= ~is_redundant
        # The constant of each row, after moving the right-hand side of an equation to the left.
        self._constants = nl_file.constant[:constraint_count] - np.where(is_equation, lower, 0)

        self._auxiliary = _find_auxiliary_variables(nl_file, variable_rows, is_equation)
        is_equation[self._auxiliary.defining_rows] = False
        self._variables = np.delete(np.arange(nl_file.variable_count), self._auxiliary.variables)
        K, constants, expressions = self._eliminate_auxiliary_variables(nl_file)
        symbols, variable_rows = nl_file.symbols[self._variables], variable_rows[self._variables]
        bounds = Bounds(*(bound[:, self._variables] for bound in nl_file.bounds))
        size = len(self._variables)

        # A fixed variable needs no equation, and keeps the row -1.
        equations = np.flatnonzero(is_equation)
        unpaired = np.flatnonzero((variable_rows < 0) & (bounds.lower[0] < bounds.upper[0]))
        if not len(equations):
            unpaired = unpaired[:0]
        if len(unpaired) != len(equations):
            raise _create_not_square_error(nl_file, len(equations), len(unpaired))
        signs = np.ones(size)
        if len(unpaired):
            jacobian = _evaluate_typical_jacobian(
                Function(graph, expressions, symbols), bounds, nl_file.start[self._variables]
            )
            variable_rows[unpaired], signs[unpaired] = pair_equations(
                K + jacobian, variable_rows, equations, unpaired
            )
        self._variable_rows = variable_rows

        # Row j of F is the signed row of variable j, or zero if the variable has none.
        has_row = variable_rows >= 0
        signs = signs * has_row
        selection = sp.csr_array(
            (signs[has_row], (np.flatnonzero(has_row), variable_rows[has_row])),
            (size, constraint_count),
        )
        expressions = graph.scale(signs, np.r_[expressions, ZERO][variable_rows])
        M = ScenarioMatrix.from_sparse(selection @ K).sum_duplicates()
        F = SemilinearMap(M, (selection @ constants)[None])
        F = add_expressions(F, graph, expressions, symbols, bounds)
        super().__init__(nl_file, F, bounds, size)

        # An equation must hold even if the variable that is paired with it is at a bound.
        is_bounded = np.isfinite(bounds.lower[0]) | np.isfinite(bounds.upper[0])
        is_unpaired = np.isin(np.arange(size), unpaired)
        affine_equation_masks = is_unpaired & (expressions == ZERO), np.zeros(0, bool)
        self.form = replace(self.form, declared_equation_masks=affine_equation_masks)
        equation_mask = is_bounded & is_unpaired
        if equation_mask.any():
            self.form = replace(self.form, equation_mask=equation_mask)

    def _eliminate_auxiliary_variables(self, nl_file: NlFile) -> tuple[sp.csr_array, Array, Array]:
        """Return the matrix, constants and expressions of the constraints after substitution.

        The row a v + c, with the defining equation b v + g(x) = 0, becomes c - (a / b) g(x).
        """
        auxiliary, rows = self._auxiliary, np.arange(nl_file.constraint_count)
        source_rows, factors = rows.copy(), np.ones(len(rows))
        source_rows[auxiliary.complementarity_rows] = auxiliary.defining_rows
        factors[auxiliary.complementarity_rows] = (
            -nl_file.linear[auxiliary.complementarity_rows].sum(axis=1) / auxiliary.coefficients
        )
        constants = factors * self._constants[source_rows] + np.where(
            source_rows != rows, self._constants, 0
        )
        K = sp.csr_array(nl_file.linear[source_rows][:, self._variables] * factors[:, None])
        return K, constants, nl_file.graph.scale(factors, nl_file.nonlinear[source_rows])

    def _select_form_variables(self, x: Array) -> Array:
        return x[self._variables]

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        nl_file, auxiliary = self._nl_file, self._auxiliary
        x = np.zeros(nl_file.variable_count)
        x[self._variables] = point.x[0]
        # With the auxiliary variables still at 0, each defining equation evaluates to g(x).
        rows = auxiliary.defining_rows
        g = (nl_file.evaluate_rows(x) - nl_file.constant)[rows] + self._constants[rows]
        x[auxiliary.variables] = -g / auxiliary.coefficients
        # The multiplier of a complementarity row is its variable, and that of any other row is 0.
        return SolutionValues(x, np.zeros(0), np.r_[x, 0.0][nl_file.complemented_variables])

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        # The objective is the file's constant, if it has one, and never a potential of F.
        constants = self._nl_file.constant[self._nl_file.constraint_count :]
        objective = float(constants[0]) if len(constants) else None
        return replace(self.split_point(form, point), objective=objective)

    def describe_variable(self, part: str, index: int) -> str:
        return self._nl_file.describe_variable(int(self._variables[index]))

    def describe_entry(self, part: str, index: int) -> str:
        row, variable = self._variable_rows[index], self.describe_variable(part, index)
        return variable if row < 0 else f"{variable} with {self._nl_file.describe_row(row)}"


def _find_constant_constraints(nl_file: NlFile) -> Array:
    """Return the mask of the ordinary constraints that have only fixed variables.

    Raises InfeasibleModelError if one of them is violated.
    """
    (lower,), (upper,) = nl_file.bounds
    is_unfixed, constraint_count = lower < upper, nl_file.constraint_count
    degrees = nl_file.graph.compute_degrees(nl_file.nonlinear, nl_file.symbols[is_unfixed])
    is_constant = (abs(nl_file.linear) @ is_unfixed == 0) & (degrees == Degree.CONSTANT)
    values = nl_file.evaluate_rows(np.clip(nl_file.start, lower, upper))[:constraint_count]
    violations = np.abs(values - nl_file.row_limits.clip(values)[0])
    is_satisfied = violations <= CONSTANT_CONSTRAINT_TOL * (1 + np.abs(values))
    is_constant = is_constant[:constraint_count] & ~nl_file.is_complementarity
    for row in np.flatnonzero(is_constant & ~is_satisfied).tolist():
        raise InfeasibleModelError(
            f"{nl_file.path}: {nl_file.describe_row(row)} has only fixed variables, and is "
            f"violated by {violations[row]:.3g}"
        )
    return is_constant


def _validate_no_unpaired_inequality(nl_file: NlFile, is_exempt: Array) -> None:
    """Raise ValueError if a constraint outside `is_exempt` has a limit but complements nothing."""
    (lower,), (upper,) = nl_file.row_limits
    has_limit = np.isfinite(lower) | np.isfinite(upper)
    is_invalid = ~nl_file.is_complementarity & ~is_exempt & has_limit
    if is_invalid.any():
        raise nl_file.create_error(
            f"the model is not square: {nl_file.describe_row(int(is_invalid.argmax()))} is an "
            "inequality that complements no variable"
        )


def _find_complementing_rows(nl_file: NlFile) -> Array:
    """Return for each variable the constraint that complements it, or -1."""
    rows = np.flatnonzero(nl_file.is_complementarity)
    variables = nl_file.complemented_variables[rows]
    variable_rows = np.full(nl_file.variable_count, -1)
    variable_rows[variables] = rows
    overwritten_rows = rows[variable_rows[variables] != rows]
    if len(overwritten_rows):
        row = overwritten_rows[0]
        variable = nl_file.complemented_variables[row]
        raise nl_file.create_error(
            f"the model is not square: {nl_file.describe_row(row)} and "
            f"{nl_file.describe_row(variable_rows[variable])} both complement "
            f"{nl_file.describe_variable(variable)}"
        )
    return variable_rows


def _find_auxiliary_variables(
    nl_file: NlFile, variable_rows: Array, is_equation: Array
) -> _AuxiliaryVariables:
    """Find the variables that have the structure which `_AuxiliaryVariables` describes."""
    constraint_count = nl_file.constraint_count
    by_row = nl_file.linear[:constraint_count]
    by_column = by_row.tocsc()
    is_nonlinear = np.isin(nl_file.symbols, nl_file.graph.find_symbols(nl_file.nonlinear))
    is_free = np.isneginf(nl_file.bounds.lower[0]) & np.isposinf(nl_file.bounds.upper[0])
    has_two_entries = np.diff(by_column.indptr) == 2
    candidates = np.flatnonzero(is_free & (variable_rows < 0) & ~is_nonlinear & has_two_entries)

    # Either of a candidate's two entries may be the one in the equation.
    first_entries = by_column.indptr[candidates]
    is_equation_first = is_equation[by_column.indices[first_entries]]
    defining_entries = np.where(is_equation_first, first_entries, first_entries + 1)
    other_entries = np.where(is_equation_first, first_entries + 1, first_entries)
    defining_rows = by_column.indices[defining_entries]
    complementarity_rows = by_column.indices[other_entries]

    is_single_variable_row = (
        nl_file.is_complementarity
        & (np.diff(by_row.indptr) == 1)
        & (nl_file.nonlinear[:constraint_count] == ZERO)
    )
    is_auxiliary = is_equation[defining_rows] & is_single_variable_row[complementarity_rows]
    # One equation cannot define two variables.
    definition_counts = np.bincount(defining_rows[is_auxiliary], minlength=constraint_count)
    is_auxiliary &= definition_counts[defining_rows] == 1
    return _AuxiliaryVariables(
        candidates[is_auxiliary],
        defining_rows[is_auxiliary],
        complementarity_rows[is_auxiliary],
        by_column.data[defining_entries][is_auxiliary],
    )


def _create_not_square_error(
    nl_file: NlFile, equation_count: int, variable_count: int
) -> ValueError:
    """Return an error that names a row or variable which a maximum matching leaves unmatched."""
    (lower,), (upper,) = nl_file.row_limits
    rows = np.flatnonzero(~nl_file.is_complementarity & (lower == upper))
    rows = rows[~_find_constant_constraints(nl_file)[rows]]
    is_fixed = nl_file.bounds.lower[0] == nl_file.bounds.upper[0]
    columns = np.setdiff1d(np.flatnonzero(~is_fixed), nl_file.complemented_variables)
    i, j, _ = nl_file.graph.build_jacobian(nl_file.nonlinear, nl_file.symbols)
    pattern = abs(nl_file.linear) + sp.csr_array((np.ones(len(i)), (i, j)), nl_file.linear.shape)
    pattern = pattern[rows][:, columns]
    if equation_count > variable_count:
        matching = sp.csgraph.maximum_bipartite_matching(pattern, "column")
        unmatched = nl_file.describe_row(rows[matching.argmin()])
    else:
        matching = sp.csgraph.maximum_bipartite_matching(pattern, "row")
        unmatched = nl_file.describe_variable(columns[matching.argmin()])
    return nl_file.create_error(
        f"the model is not square: in addition to its {nl_file.is_complementarity.sum()} "
        f"complementarity conditions, it has {equation_count} equations for {variable_count} "
        f"variables; {unmatched} is unmatched"
    )


def _evaluate_typical_jacobian(function: Function, bounds: Bounds, start: Array) -> sp.csr_array:
    """Evaluate the Jacobian at a generic point near `start`. Non-finite entries become 1 or -1."""
    variation = np.sin(np.arange(len(start))) ** 2
    point = start + JACOBIAN_POINT_OFFSET + JACOBIAN_POINT_OFFSET * variation
    jacobian = function.evaluate_jacobian(clip_to_interior(*bounds, point, JACOBIAN_POINT_OFFSET))
    values = np.nan_to_num(jacobian.values, nan=1.0, posinf=1.0, neginf=-1.0)
    return replace(jacobian, values=values).to_sparse()
