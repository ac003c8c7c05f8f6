"""Makes the aggregates of an `AggregativeTerm` variables, so that the Jacobian stays sparse.

With v = S x as equality rows, the term S' f(S x) becomes f(v) in the conditions of v, and the
multipliers of those rows pass it on to x.
"""

from dataclasses import replace

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.operators.aggregative import AggregativeTerm
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.reduction import Reduction
from bvi._utils.arrays import hstack_broadcast


class AggregateReduction(Reduction[StandardForm, Point]):
    """Prepends the aggregates v to x, and the rows S x - v = 0 to A."""

    def __init__(self, form: StandardForm) -> None:
        super().__init__(form)
        assert isinstance(form.F.nonlinear, AggregativeTerm)
        self._term = form.F.nonlinear
        self._aggregate_count = self._term.inner.size

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return isinstance(form.F.nonlinear, AggregativeTerm)

    def apply(self) -> StandardForm:
        form, term, count = self.form, self._term, self._aggregate_count
        zeros, (x_size, z_size) = np.zeros((1, count)), form.user_sizes
        A = ScenarioMatrix.from_sum(
            [
                ScenarioMatrix.from_diagonal(zeros - 1),
                term.S.shift_indices(0, count),
                form.A.shift_indices(count, count),
            ],
            (count + form.row_count, count + form.F.size),
        )
        M = form.F.M.shift_indices(count, count)
        return replace(
            form,
            F=SemilinearMap(M, hstack_broadcast(zeros, form.F.c), term.inner),
            A=A,
            B=form.B.shift_indices(count, 0),
            d=hstack_broadcast(zeros, form.d),
            equality=np.r_[np.ones(count, bool), form.equality],
            x_bounds=term.aggregate_bounds.concatenate(form.x_bounds),
            user_sizes=(count + x_size, z_size),
        )

    def lift_point(self, point: Point) -> Point:
        """Return the point of the reduced problem that corresponds to `point`."""
        aggregates = self._term.S @ point.x
        multipliers = self._term.inner.evaluate(aggregates)
        return Point(np.hstack([aggregates, point.x]), point.z, np.hstack([multipliers, point.mu]))

    def invert(self, solution: Point) -> Point:
        count = self._aggregate_count
        return Point(solution.x[:, count:], solution.z, solution.mu[:, count:])
