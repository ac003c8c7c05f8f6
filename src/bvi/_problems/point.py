"""A primal-dual point (x, z, mu) of the standard form."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from bvi._utils.arrays import Array


class Subgradients(NamedTuple):
    """The element that a method selected from each set-valued term.

    `check_convergence` adds the distance of each element from its set to the residual.
    """

    # Shape (W, players): the tail indicator, in [0, 1], of each AVaR without smoothing.
    tail_indicators: Array | None = None
    # The elements of the `Resolvent` terms of F and of G.
    x_element: Array | None = None
    z_element: Array | None = None


NO_SUBGRADIENTS = Subgradients()


@dataclass(frozen=True, eq=False)
class Point:
    """Arrays x, z and mu, of shapes (W, n), (m,) and (W, p). A point unpacks as ``x, z, mu``.

    The class also stores other values that have one entry for each unknown, such as residuals.
    """

    x: Array
    z: Array
    mu: Array
    subgradients: Subgradients = NO_SUBGRADIENTS

    @classmethod
    def from_parts(
        cls, parts: Iterable[Array], subgradients: Subgradients = NO_SUBGRADIENTS
    ) -> Self:
        """Build a point from an iterable that yields x, z and mu."""
        x, z, mu = parts
        return cls(x, z, mu, subgradients)

    def __iter__(self) -> Iterator[Array]:
        return iter((self.x, self.z, self.mu))

    def to_dict(self) -> dict[str, Array]:
        """Return the three arrays by part name, without copying them."""
        return {"x": self.x, "z": self.z, "mu": self.mu}
