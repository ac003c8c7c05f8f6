"""The interface to the problem of one player while all other players' decisions are fixed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from bvi._linalg.bounds import Bounds
from bvi._problems.solution_values import SolutionValues
from bvi._status import Status
from bvi._utils.arrays import Array


class Decisions(NamedTuple):
    """A player's entries of `Result.x` and of `Result.z`, along their last axes."""

    x: Array
    z: Array


class Response(NamedTuple):
    """The outcome of one optimization of a player."""

    status: Status
    gain: float
    was_feasible: bool  # Whether the current decisions satisfy the player's constraints.
    decisions: Decisions


class DeviationSettings(NamedTuple):
    """The settings that all players share."""

    tol: float
    thread_count: int
    # A larger violation of a constraint is due to changed data, and not to the error of a solve.
    max_violation: float

    def compute_relaxation(self, values: Array, is_equality: Array) -> tuple[Array, bool]:
        """Return the amounts to subtract from the constraints `values` <= 0, or == 0, to remove
        the error of the solve, and whether they then hold."""
        violation = np.where(is_equality, values, np.maximum(values, 0))
        is_solve_error = np.abs(violation) <= self.max_violation
        return np.where(is_solve_error, violation, 0.0), bool(is_solve_error.all())


class Deviation(ABC):
    """The problem of the player `name`, whose variables at `indices` have the `current` values.

    `cost_scale` is the magnitude of the player's current cost.
    """

    def __init__(
        self, name: str, indices: Decisions, current: Decisions, cost_scale: float
    ) -> None:
        self.name = name
        self.indices = indices
        self.current = current
        self.cost_scale = cost_scale

    @abstractmethod
    def optimize_decisions(self, x_radius: float, z_radius: float) -> Response:
        """Optimize within these distances of the current decisions, which may be infinite."""

    @staticmethod
    def restrict_bounds(bounds: Bounds, values: Array, radius: float | Array) -> Bounds:
        """Return the part of `bounds` within `radius` of the point nearest to `values`."""
        center = bounds.clip(values)
        return Bounds(
            np.maximum(bounds.lower, center - radius), np.minimum(bounds.upper, center + radius)
        )


@runtime_checkable
class DeviationSource(Protocol):
    """A game that states its players' problems itself, as `Model` does."""

    def iter_deviations(
        self, solution: SolutionValues, settings: DeviationSettings
    ) -> Iterator[Deviation]:
        """Yield the problem of each player at `solution`."""
