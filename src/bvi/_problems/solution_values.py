"""The values that a problem reports for a point, in the user's variables."""

from dataclasses import dataclass

from bvi._problems.player_result import PlayerResult
from bvi._utils.arrays import Array


@dataclass(frozen=True, eq=False)
class SolutionValues:
    """The fields of a `Result` that depend on the point alone. `Result` documents them."""

    x: Array
    z: Array
    mu: Array
    multipliers: tuple[Array, ...] = ()
    objective: float | None = None
    players: tuple[PlayerResult, ...] = ()
    # The leaf probabilities of a tree. None stands for the probabilities of the standard form.
    probabilities: Array | None = None
    # The values of a model's named expressions and constants, keyed by `Label.part`.
    derived_values: dict[str, Array] | None = None
