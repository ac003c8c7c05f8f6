"""A deterministic linear or quadratic program, as read from an MPS file or a linopy model."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._labels.solution_labels import SolutionLabels
from bvi._linalg.bounds import Bounds, normalize_infinite_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.constraints.linear import OneSidedRows
from bvi._problems.flat import FlatProblem
from bvi._problems.operators.symbolic import validate_nonempty_bounds
from bvi._problems.point import Point
from bvi._problems.solution_values import SolutionValues
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array


class QuadraticProgram(FlatProblem):
    """Optimize x'Q x / 2 + c'x + constant, with A x within `row_limits` and x within `bounds`."""

    is_program = True

    def __init__(
        self,
        Q: sp.sparray,
        c: Array,
        constant: float,
        maximize: bool,
        A: sp.sparray,
        row_limits: Bounds,
        bounds: Bounds,
        labels: SolutionLabels,
    ) -> None:
        self.objective_sign = sign = -1.0 if maximize else 1.0
        self.objective_constant = constant
        bounds = Bounds(*map(normalize_infinite_bounds, bounds))
        validate_nonempty_bounds(bounds, lambda index, _: labels.describe_entry("x", index))
        self.rows = rows = OneSidedRows.from_limits(
            row_limits.lower[0], row_limits.upper[0], A.shape[0], "the rows"
        )
        M = ScenarioMatrix.from_sparse(sign * Q).drop_zeros()
        super().__init__(SemilinearMap(M, sign * c[None]), bounds, len(c), 0, labels)
        self.form = replace(
            self.form,
            A=rows.select_rows(ScenarioMatrix.from_sparse(A)).drop_zeros(),
            B=ScenarioMatrix.zeros(rows.row_count, 0),
            d=rows.limits[None],
            equality=rows.equality,
        )

    def __repr__(self) -> str:
        return f"<program of {self.form.F.size:,} variables and {self.rows.entry_count:,} rows>"

    def split_point(self, form: StandardForm, point: Point) -> SolutionValues:
        # A dual value is the derivative of the objective in the limit of its row. Subtracting from
        # 0.0 avoids negative zeros.
        duals = 0.0 - self.objective_sign * self.rows.combine_multipliers(point.mu[0])
        return SolutionValues(point.x[0].copy(), np.zeros(0), duals)

    def describe_entry(self, part: str, index: int) -> str:
        user_index = index if part == "x" else int(self.rows.entry_indices[index])
        return self.labels.describe_entry(part, user_index)
