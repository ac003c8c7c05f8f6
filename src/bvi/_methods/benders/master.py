"""The interface of a master (51), and the limits that its implementations share.

With the columns Mu = [mu_S^0 ...] and Z = [zeta_S^0 ...], and C = Z + B' Mu, the master is

    0 in F(x) + A' Mu alpha         0 in G(z) + B' Mu alpha         sum(alpha) = 1
    0 <= alpha _|_ Mu'(d - A x - B z) - beta - C' theta >= 0        C alpha = 0

Feasible columns have no C and no theta. A `ProximalTerm` adds the safeguards.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array

# A master with x among its variables is solved to the relative gap over this, so that its error
# does not affect the gap.
ACCURACY_DIVISOR = 100
# For that purpose, the relative gap of an inexact master is capped at this.
MAX_INEXACT_GAP = 1e-2
# With `inexact=False`, it is capped at this.
MAX_EXACT_GAP = 1e-7
# The lower limit on that relative gap, which keeps scales and barrier parameters positive.
MIN_RELATIVE_GAP = 1e-20

# A vertex in z needs one column more than the dimension of z. The pool has this many columns for
# each dimension, plus the next constant, in order to find that vertex.
COLUMNS_PER_VARIABLE = 2
# The number of columns in addition to those.
EXTRA_COLUMN_COUNT = 20
# The absolute limit on the columns, since the master is dense in their weights.
MAX_COLUMN_COUNT = 250


class ProximalTerm(NamedTuple):
    """The terms that a stabilizer adds to a master. All of them vanish at a solution."""

    center: Array
    S: ScenarioMatrix  # S (z - center) is added to the row of z.
    theta_weight: ScenarioMatrix  # This times theta is added to the row of theta.
    x_weight: Array | float = 0.0  # This times the change in x is added to the row of x.
    # If set, each coordinate of zeta has separate convex weights, and so lies within these bounds.
    zeta_bounds: Bounds | None = None


class BendersMaster(ABC):
    """Stores the columns, and solves one formulation of the master."""

    def __init__(self, form: StandardForm) -> None:
        self._form = form

    @property
    @abstractmethod
    def column_count(self) -> int:
        """The number of stored columns."""

    @abstractmethod
    def add_column(self, solution: SubproblemSolution) -> None:
        """Add the column of a subproblem's `solution`."""

    @abstractmethod
    def solve(
        self,
        G: SemilinearMap,
        previous: MasterPoint,
        proximal_term: ProximalTerm,
        relative_gap: float,
    ) -> MasterPoint:
        """Solve the master for `G`, to an accuracy that matches `relative_gap`."""

    def compute_gap(self, master_point: MasterPoint, solution: SubproblemSolution) -> float:
        """Return Delta of (52)."""
        slack = self._form.compute_slack(master_point.x, master_point.z)
        mu_term = self._form.compute_expectation(
            np.vecdot(slack, solution.point.mu - master_point.mu)
        )
        return float(mu_term - master_point.theta @ solution.coupling_residual)


def compute_max_column_count(form: StandardForm) -> int:
    return min(COLUMNS_PER_VARIABLE * form.G.size + EXTRA_COLUMN_COUNT, MAX_COLUMN_COUNT)
