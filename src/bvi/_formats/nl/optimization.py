"""Conversion of a .nl model with an objective to its KKT conditions."""

from dataclasses import replace

import numpy as np

from bvi._expression.graph import ZERO, concatenate_indices
from bvi._formats.nl.nl_file import NlFile
from bvi._formats.nl.nl_problem import NlProblem, add_expressions
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.constraints.linear import OneSidedRows
from bvi._problems.point import Point
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm


class NlOptimizationProblem(NlProblem):
    """The KKT conditions for the first objective of `nl_file`.

    The linear constraints are the rows of the standard form. The multipliers of the nonlinear
    constraints are appended to x.
    """

    is_program = True

    def __init__(self, nl_file: NlFile) -> None:
        graph, n, m = nl_file.graph, nl_file.variable_count, nl_file.constraint_count
        self.objective_sign = -1.0 if nl_file.maximize[0] else 1.0
        lower, upper = (limit[0] - nl_file.constant[:m] for limit in nl_file.row_limits)
        self._rows = rows = OneSidedRows.from_limits(lower, upper, m, str(nl_file.path))
        matrix = rows.select_rows(ScenarioMatrix.from_sparse(nl_file.linear[:m]))
        self._is_nonlinear = is_nonlinear = nl_file.nonlinear[rows.entry_indices] != ZERO
        all_columns = np.ones(n, bool)

        # The nonlinear parts of the Lagrangian's gradient and of the constraints' slacks.
        multipliers = graph.create_symbols(int(is_nonlinear.sum()))
        constraints = graph.scale(
            rows.signs[is_nonlinear], nl_file.nonlinear[rows.entry_indices[is_nonlinear]]
        )
        cost = graph.scale(self.objective_sign, nl_file.nonlinear[m])
        lagrangian_terms = concatenate_indices([cost, graph.multiply(multipliers, constraints)])
        gradient = graph.build_gradient(lagrangian_terms, nl_file.symbols)
        expressions = concatenate_indices([gradient, graph.subtract(ZERO, constraints)])

        linear_cost = self.objective_sign * nl_file.linear[[m]].toarray()
        F = SemilinearMap(ScenarioMatrix.zeros(n, n), linear_cost).append_constraints(
            matrix.extract_submatrix(is_nonlinear, all_columns), rows.limits[None, is_nonlinear]
        )
        bounds = nl_file.bounds.concatenate(Bounds.from_equality_mask(rows.equality[is_nonlinear]))
        symbols = concatenate_indices([nl_file.symbols, multipliers])
        F = add_expressions(F, graph, expressions, symbols, bounds)
        super().__init__(nl_file, F, bounds, n)

        A = matrix.extract_submatrix(~is_nonlinear, all_columns)
        self.form = replace(
            self.form,
            A=A.with_shape(A.shape[0], F.size),
            B=ScenarioMatrix.zeros(A.shape[0], 0),
            d=rows.limits[None, ~is_nonlinear],
            equality=rows.equality[~is_nonlinear],
        )

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        x, nonlinear_multipliers = np.split(point.x[0].copy(), [self._nl_file.variable_count])
        row_multipliers = np.zeros(len(self._is_nonlinear))
        row_multipliers[self._is_nonlinear] = nonlinear_multipliers
        row_multipliers[~self._is_nonlinear] = point.mu[0]
        # In AMPL's sign convention, a multiplier is the derivative of the objective with respect to
        # the constraint's limit. Subtracting from 0.0 avoids negative zeros.
        mu = 0.0 - self.objective_sign * self._rows.combine_multipliers(row_multipliers)
        return SolutionValues(x, np.zeros(0), mu)

    def evaluate_solution(self, form: StandardForm, point: Point) -> SolutionValues:
        values = self.split_point(form, point)
        objective = self._nl_file.evaluate_rows(values.x)[self._nl_file.constraint_count]
        return replace(values, objective=float(objective))

    def describe_entry(self, part: str, index: int) -> str:
        nl_file, constraint_indices = self._nl_file, self._rows.entry_indices
        if part != "x":
            return nl_file.describe_row(constraint_indices[~self._is_nonlinear][index])
        if index < nl_file.variable_count:
            return nl_file.describe_variable(index)
        multiplier_index = index - nl_file.variable_count
        return nl_file.describe_row(constraint_indices[self._is_nonlinear][multiplier_index])
