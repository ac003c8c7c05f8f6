"""The presolve of an affine problem that consists of one block. The rules are in cpp/presolve.

A problem with several scenarios is not presolved, so that its scenarios keep a common pattern.
"""

from dataclasses import replace

import numpy as np

from bvi._ipm.block_arrow_solver import SolverResources
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.reduction import Reduction
from bvi._utils.arrays import Array
from bvi._utils.stages import report_stage

# Presolve runs if at least this fraction of the unknowns is evidently removable. A smaller
# reduction saves less than presolve costs, in its own time and in the repeated structure it breaks.
MIN_REMOVABLE_FRACTION = 0.1
# A coefficient below this fraction of the largest in its row may be a zero with a round-off error.
# It must also be below this in absolute terms, since its variable may have other units.
COEFFICIENT_ROUNDOFF_TOL = 1e-12


class Presolve(Reduction[StandardForm, Point]):
    """Removes redundant variables and rows.

    The native rules work on two-sided rows. Each finite side of a remaining row becomes one row of
    the reduced form: first all upper limits, then the negated lower limits.
    """

    def __init__(self, form: StandardForm, resources: SolverResources) -> None:
        super().__init__(form)
        report_stage("presolve")
        # The convergence test needs this. Later, its temporary arrays would add to the solver's.
        form.precompute_scaling(resources)
        M, A = form.F.M, _drop_roundoff_entries(form.A.sum_duplicates())
        is_linear_column = _find_linear_columns(M)
        self._native = core.PresolveResult(
            A.rows,
            A.cols,
            A.values,
            form.F.c,
            form.x_bounds.lower,
            form.x_bounds.upper,
            np.where(form.equality, form.d[0], -np.inf),
            form.d[0],
            is_linear_column,
            resources.check_interrupt,
        )
        reduced = self._native.take_reduced_problem()
        self._column_mask = column_mask = reduced["column_mask"]
        row_mask, lower, upper = reduced["row_mask"], reduced["row_lower"], reduced["row_upper"]
        has_upper = row_mask & (upper < np.inf)
        has_lower = row_mask & (lower > -np.inf) & (lower < upper)
        upper_rows, lower_rows = np.flatnonzero(has_upper), np.flatnonzero(has_lower)
        self._original_rows = np.r_[upper_rows, lower_rows]
        self._row_signs = np.repeat([1.0, -1.0], [len(upper_rows), len(lower_rows)])
        row_count = len(self._original_rows)

        reduced_A = ScenarioMatrix(
            reduced["rows"].astype(int),
            reduced["cols"].astype(int),
            reduced["values"][None],
            A.shape,
        )
        upper_A, lower_A = (
            reduced_A.extract_submatrix(mask, column_mask) for mask in (has_upper, has_lower)
        )
        fixed_x = np.where(column_mask | is_linear_column, 0.0, reduced["lower"])
        first_multiplier = len(column_mask) - form.x_constraint_count
        self._reduced_form = replace(
            form,
            F=SemilinearMap(
                M.extract_submatrix(column_mask, column_mask),
                (reduced["c"] + M @ fixed_x)[:, column_mask],
            ),
            A=ScenarioMatrix.from_sum(
                [upper_A, -lower_A.shift_indices(len(upper_rows), 0)],
                (row_count, int(column_mask.sum())),
            ),
            B=ScenarioMatrix.zeros(row_count, 0),
            d=np.r_[upper[upper_rows], -lower[lower_rows]][None],
            equality=(lower == upper)[self._original_rows],
            x_bounds=Bounds(
                reduced["lower"][None, column_mask], reduced["upper"][None, column_mask]
            ),
            x_constraint_count=int(column_mask[first_multiplier:].sum()),
            balance_masks=None,
        )

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        """Count the fixed variables, singleton rows and doubleton equations of `form`.

        One empty equation or zero-cost ray is sufficient, because the iterates would diverge.
        """
        if not form.is_single_affine_block or form.equation_mask is not None or not form.row_count:
            return False
        nonzero_counts = np.bincount(form.A.rows, form.A.values[0] != 0, form.row_count)
        fixed_count = np.sum(form.x_bounds.lower == form.x_bounds.upper)
        short_row_count = np.sum(nonzero_counts <= 1 + form.equality)
        has_empty_equation = ((nonzero_counts == 0) & form.equality).any()
        min_removable_count = MIN_REMOVABLE_FRACTION * (form.F.size + form.row_count)
        return bool(
            has_empty_equation
            or fixed_count + short_row_count >= min_removable_count
            or _has_zero_cost_ray(form)
        )

    def apply(self) -> StandardForm:
        return self._reduced_form

    def reduce_point(self, point: Point) -> Point:
        """Map a point of the original form, such as a warm start, to the reduced form."""
        mu = self._row_signs * point.mu[:, self._original_rows]
        return self._reduced_form.clip_point(Point(point.x[:, self._column_mask], point.z, mu))

    def invert(self, solution: Point) -> Point:
        form = self.form
        x = np.zeros(len(self._column_mask))
        x[self._column_mask] = solution.x[0]
        x = form.x_bounds.clip(self._native.restore_primal(x))
        mu = np.bincount(self._original_rows, self._row_signs * solution.mu[0], form.row_count)
        mu = self._native.restore_multipliers(x, form.F.M @ x, mu)
        return form.clip_point(Point(x, solution.z, mu[None]))


def _find_linear_columns(M: ScenarioMatrix) -> Array:
    """Return the mask of the variables that have no entry in their row or column of `M`."""
    is_linear = np.ones(M.shape[1], bool)
    is_linear[M.rows] = is_linear[M.cols] = False
    return is_linear


def _has_zero_cost_ray(form: StandardForm) -> bool:
    """Return whether a variable can move to infinity at no cost, and only relaxes its rows."""
    A, values = form.A, form.A.values[0]
    is_candidate = _find_linear_columns(form.F.M) & (form.F.c[0] == 0)
    is_candidate[A.cols[form.equality[A.rows] & (values != 0)]] = False
    can_increase = is_candidate & (form.x_bounds.upper[0] == np.inf)
    can_decrease = is_candidate & (form.x_bounds.lower[0] == -np.inf)
    can_increase[A.cols[values > 0]] = can_decrease[A.cols[values < 0]] = False
    return bool(can_increase.any() or can_decrease.any())


def _drop_roundoff_entries(A: ScenarioMatrix) -> ScenarioMatrix:
    """Remove the coefficients that are zero up to round-off.

    The rules use signs exactly: from x + 2e-16 y <= 0 with x, y >= 0, they would deduce y = 0.
    """
    magnitudes = np.abs(A.values[0])
    is_tiny = magnitudes <= COEFFICIENT_ROUNDOFF_TOL
    if not is_tiny.any():
        return A
    row_maxima = np.zeros(A.shape[0])
    np.maximum.at(row_maxima, A.rows, magnitudes)
    return A.select_entries(~is_tiny | (magnitudes > COEFFICIENT_ROUNDOFF_TOL * row_maxima[A.rows]))
