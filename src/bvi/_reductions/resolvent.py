"""The proximal reformulation of set-valued terms T that are known by their resolvent J.

For a Douglas-Rachford iterate s and v = J(s), the term T(x) is replaced by (x - (2 v - s)) / step.
At every s, the vector (s - v) / step is an element of T(v), which the convergence test verifies.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.operators.resolvent import ResolventTerm
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._reductions.reduction import Reduction
from bvi._utils.arrays import Array


class ResolventReduction(Reduction[StandardForm, Point]):
    """Replaces the resolvent terms of F and G by proximal terms around the iterate `s`.

    `s`, `v` and `step_sizes` each have one entry for F and one for G.
    """

    def __init__(self, form: StandardForm, s: Sequence[Array], step_sizes: Sequence[float]) -> None:
        super().__init__(form)
        self._s = s
        self._step_sizes = step_sizes
        self.v = [
            term.apply_resolvent(s_part, step_size)
            for term, s_part, step_size in zip(form.resolvents, s, step_sizes, strict=True)
        ]

    @classmethod
    def accepts(cls, form: StandardForm) -> bool:
        return form.has_resolvent

    def apply(self) -> StandardForm:
        form, operators = self.form, []
        for term, operator, s, v, step_size in zip(
            form.resolvents, (form.F, form.G), self._s, self.v, self._step_sizes, strict=True
        ):
            proximal_matrix = ScenarioMatrix.from_diagonal(np.full(term.size, 1 / step_size))
            regularized = replace(operator, M=operator.M + proximal_matrix)
            operators.append(term.add_element(regularized, (s - 2 * v) / step_size))
        F, G = operators
        return replace(form, F=F, G=G, resolvents=(ResolventTerm(), ResolventTerm()))

    def invert(self, solution: Point) -> Point:
        """Attach the elements (s - v) / step of the set-valued terms to `solution`."""
        x_element, z_element = (
            (s - v) / step_size
            for s, v, step_size in zip(self._s, self.v, self._step_sizes, strict=True)
        )
        subgradients = solution.subgradients._replace(x_element=x_element, z_element=z_element)
        return replace(solution, subgradients=subgradients)
