"""The records that the master and the subproblem exchange."""

from typing import NamedTuple

import numpy as np

from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array


class BendersIterate(NamedTuple):
    """The point of one iteration, and the smallest residual of its candidates."""

    point: Point
    residual: float
    relative_gap: float  # The gap (52), or the sum of the barrier's products, over the objective.


class MasterPoint(NamedTuple):
    """A solution (x_M, z_M, mu_M, theta_M) of the master (51), with zeta_M = -E[B' mu_M]."""

    x: Array
    z: Array
    mu: Array
    theta: Array
    zeta: Array


class SubproblemSolution(NamedTuple):
    """A solution (x_S, mu_S, zeta_S) of the subproblem at z_M + theta_M."""

    point: Point
    zeta: Array
    cut_gradient: Array  # E[B' mu_S]
    operator_value: Point  # The conditions of the full problem at `point`.
    iteration_count: int

    @property
    def coupling_residual(self) -> Array:
        """zeta_S + E[B' mu_S], the solution's column of the master's matrix C."""
        return self.zeta + self.cut_gradient


def zero_inactive_multipliers(
    form: StandardForm, solution: SubproblemSolution, mu_scale: Array, objective_scale: float
) -> Array:
    """Return mu_S without the small values that the barrier leaves on inactive inequalities."""
    mu, slack = solution.point.mu, solution.operator_value.mu
    return np.where(~form.equality & (mu * objective_scale < slack * mu_scale**2), 0.0, mu)
