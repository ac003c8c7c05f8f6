"""The interfaces through which the methods reach the risk measures of a game."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._problems.point import Point
from bvi._problems.risk.avar import AVaR
from bvi._utils.arrays import Array


class TailErrors(NamedTuple):
    """The violation of the optimality conditions of one player's tail indicators."""

    residual: float
    absolute_gap: float  # The amount by which the indicators underestimate the risk.
    excess_residual: float  # The part of the residual that exceeds the round-off tolerance.


@runtime_checkable
class GameRisk(Protocol):
    """The risk measures of a game, of two stages or on a tree.

    In two stages the risk densities are implicit: F computes them from the costs of all scenarios.
    On a tree they are functions of unknowns, whose conditions are rows of F.
    """

    @property
    def risk_averse_measures(self) -> dict[int, AVaR]:
        """The AVaR measures of positive weight, by player."""

    @property
    def has_user_measures(self) -> bool:
        """Whether a player has a `RiskMeasure`, which provides no second derivatives."""

    def replace_measures(self, measures_by_player: dict[int, AVaR]) -> Self:
        """Return a copy in which some players' measures have another weight or tau."""

    def update_operator(self, F: SemilinearMap) -> SemilinearMap:
        """Return the operator `F` of the same game, under these measures."""

    def remove_implicit_densities(self, F: SemilinearMap) -> SemilinearMap:
        """Return `F` with every implicit density equal to 1."""

    def select_subgradient(self, F: SemilinearMap, point: Point) -> SemilinearMap:
        """Return `F` with the tail indicators of `point` in each implicit exact AVaR."""

    def compute_tail_errors(self, point: Point, roundoff_tol: float) -> dict[int, TailErrors]:
        """Return, by player, how far those tail indicators are from a subgradient."""


class NestedRisk(GameRisk, Protocol):
    """The risk measures of a game on a scenario tree. Their unknowns are entries of x."""

    @property
    def is_indicator(self) -> Array:
        """The mask of the entries of x that are tail indicators."""

    @property
    def neutral_indicators(self) -> Array:
        """The values of the tail indicators at which every risk density is 1."""

    @property
    def is_risk_row(self) -> Array:
        """The mask of the entries of x that belong to a risk measure."""

    @property
    def scaled_players(self) -> frozenset[int]:
        """The risk-averse players who share no constraint, and can be density-scaled."""

    def build_operator(self, is_density_scaled: bool) -> SemilinearMap:
        """Return F, in which `scaled_players` are divided by their densities on request."""

    def compute_multiplier_densities(self, x: Array) -> Array:
        """Return the factors that convert the density-scaled unknowns `x` to those of F."""
