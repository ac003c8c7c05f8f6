"""Describes the optimization problems whose first-order conditions a `StandardForm` contains."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._status import Certificate
from bvi._utils.arrays import Array

NO_PLAYER = -1  # The player index of an entry that has no owner.
ALL_PLAYERS = -2  # The player index of an entry that belongs to the problem of every player.
# Replaces a probability of zero in a row weight, so that the row stays in its player's problem.
MIN_PROBABILITY = 1e-12


class RiskDerivatives(NamedTuple):
    """The first and second derivatives of the risk measures of a two-stage game.

    Along a direction that changes its costs by df, the measure of a player has the second
    derivative min over dv of E[curvature (df - dv)^2]. A kink has infinite curvature.
    """

    row_densities: Array  # Shape (W, n): the risk density that multiplies each row of F.
    cost_jacobian: ScenarioMatrix  # Shape (players, n).
    curvatures: Array  # Shape (W, players).


class EpigraphRelaxation(Protocol):
    """Variables t >= max(a, b) that replace maxima whose factors may change sign."""

    def tighten_point(self, point: Point, min_slack: float) -> tuple[Point, set[str]]:
        """Lower each t that exceeds its maximum by `min_slack`, and name the owners of those."""

    def validate_failure(self, point: Point, ray: Certificate | None) -> None:
        """Raise ValueError if a negative factor explains why a solve failed at `point`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PlayerProblems:
    """Assigns the unknowns of a form to the players who optimize over them.

    The row of a decision is the derivative of its owner's Lagrangian, unless the row is also a
    constraint. Any unknown that is not a player's decision, such as a price, is fixed in that
    player's problem. The rows of A and B constrain all players.
    """

    # For each entry of x and then of z: the player who chooses it, NO_PLAYER or ALL_PLAYERS.
    decision_owners: Array
    # Likewise, the player whom the row of the entry constrains.
    constraint_owners: Array
    # The name of each player. It is empty if the problem is a single optimization.
    player_names: Sequence[str] = ()
    # F without risk densities, and the derivatives of the risk measures, in a risk-averse game.
    cost_gradient: SemilinearMap | None = None
    differentiate_risk: Callable[[Point], RiskDerivatives] | None = None
    # On a tree, the factors that make the conditional rows of F unconditional.
    compute_row_weights: Callable[[Point], Array] | None = None
    epigraph: EpigraphRelaxation | None = None

    @classmethod
    def from_single_objective(cls, form: StandardForm) -> Self:
        """Describe one optimization over the user's variables. Other unknowns are multipliers."""
        x_size, z_size = form.user_sizes
        is_decision = np.concatenate(
            [np.arange(form.F.size) < x_size, np.arange(form.G.size) < z_size]
        )
        return cls(
            decision_owners=np.where(is_decision, 0, NO_PLAYER),
            constraint_owners=np.where(is_decision, NO_PLAYER, 0),
        )
