"""The costs and risk of each player at a solution."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

lazy import pandas as pd

from bvi._utils.arrays import Array
from bvi._utils.optional_imports import import_optional

# The attributes of `PlayerResult` that are one number, in the order of the columns of a table.
NUMERIC_COLUMNS = (
    *("whole_cost", "first_stage_cost", "expected_cost", "risk"),
    *("var", "avar", "tau", "smoothing_error"),
)


@dataclass(frozen=True, eq=False)
class PlayerResult:
    """The second-stage costs of one player and their risk, as found in `Result.players`.

    Attributes
    ----------
    name : str
        The player's name in a `Model`, and otherwise ``"player 0"``, ``"player 1"`` and so on.
    costs : ndarray of shape (W,)
        The second-stage cost in each scenario.
    probabilities : ndarray of shape (W,)
        The risk-adjusted probabilities: those of the scenarios times the player's risk density.
    expected_cost : float
        The mean of `costs` under the original probabilities.
    risk : float
        The value of the player's risk measure at `costs`, including any smoothing.
    var : float or None
        The value at risk at the player's level. None unless the risk measure is an `AVaR`.
    avar : float or None
        The mean of the tail beyond `var`, without smoothing. None unless the risk measure is an
        `AVaR`.
    tau : float or None
        The smoothing width, which is 0 for an exact `AVaR`. None for other risk measures.
    smoothing_error : float
        An upper bound on the difference between `risk` and the measure without smoothing.
    first_stage_cost : float or None
        The first-stage cost in a `Model`. None in a `StochasticGame`, which has only its gradient.
    maximizes : bool
        Whether the player maximizes a profit. The costs above are then the negated profits.
    """

    name: str
    costs: Array
    probabilities: Array
    expected_cost: float
    risk: float
    var: float | None = None
    avar: float | None = None
    tau: float | None = None
    smoothing_error: float = 0.0
    first_stage_cost: float | None = None
    maximizes: bool = False

    @property
    def whole_cost(self) -> float:
        """The quantity that the player minimizes: `risk`, plus `first_stage_cost` if known."""
        return (self.first_stage_cost or 0.0) + self.risk


class PlayerResults(tuple[PlayerResult, ...]):
    """The type of `Result.players`: a tuple with a `PlayerResult` for each player.

    Parameters
    ----------
    players : iterable of PlayerResult, optional
        The items.
    """

    __slots__ = ()

    def __new__(cls, players: Iterable[PlayerResult] = ()) -> Self:
        return super().__new__(cls, players)

    def to_dataframe(self) -> pd.DataFrame:
        """Return a table with a row for each player. Requires pandas.

        Returns
        -------
        pandas.DataFrame
            The index has the names, and the columns are the other scalar attributes of
            `PlayerResult`. NaN stands for None. A profit is a negative cost.
        """
        import_optional("pandas", "pandas", "to_dataframe")
        rows = [[getattr(player, name) for name in NUMERIC_COLUMNS] for player in self]
        index = pd.Index([player.name for player in self], name="player")
        table = pd.DataFrame(rows, index, list(NUMERIC_COLUMNS), float)
        return table.assign(maximizes=[player.maximizes for player in self])
