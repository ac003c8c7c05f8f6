"""Lower and upper bounds on variables, and their conversion from user arguments."""

from typing import Any, NamedTuple, Self

import numpy as np

from bvi._utils.arrays import Array, describe_first_entry, hstack_broadcast
from bvi._utils.validation import as_scenario_vectors, broadcast_scenario_vectors

# A bound of at least this magnitude is infinite, as in most LP solvers and file formats.
INFINITE_BOUND = 1e20
# A lower bound that exceeds the upper one by at most this, relative to max(|lower|, 1), equals it
# up to round-off, as 0 and a capacity times an availability of -2e-16 do.
BOUND_ROUNDOFF_TOL = 1e-11


class Bounds(NamedTuple):
    """Lower and upper bounds. Each has one row for each scenario, or one row that all share."""

    lower: Array
    upper: Array

    @classmethod
    def from_equality_mask(cls, is_equality: Array) -> Self:
        """Return the bounds of multipliers: free for an equality, and nonnegative otherwise."""
        return cls(
            np.where(is_equality, -np.inf, 0.0)[None], np.full((1, len(is_equality)), np.inf)
        )

    @classmethod
    def create_unbounded(cls, size: int) -> Self:
        """Return the bounds of `size` free variables."""
        return cls(np.full((1, size), -np.inf), np.full((1, size), np.inf))

    def clip(self, x: Array) -> Array:
        """Project `x` onto the bounds. The result is 2-D."""
        above_lower: Array = np.maximum(x, self.lower)
        return np.minimum(above_lower, self.upper)

    def remove_roundoff(self) -> Bounds:
        """Raise each upper bound that is below its lower bound only by round-off."""
        is_crossed = self.lower > self.upper
        if not is_crossed.any():
            return self
        with np.errstate(invalid="ignore"):
            tolerance = BOUND_ROUNDOFF_TOL * np.maximum(np.abs(self.lower), 1)
            is_roundoff = is_crossed & (self.lower - self.upper < tolerance)
        return Bounds(self.lower, np.where(is_roundoff, self.lower, self.upper))

    def concatenate(self, *others: Bounds) -> Bounds:
        """Return the bounds of these variables followed by those of `others`."""
        return Bounds(*(hstack_broadcast(*parts) for parts in zip(self, *others, strict=True)))

    def compute_natural_residual(self, x: Array, value: Array) -> Array:
        """Return x - clip(x - value), where `value` is the operator's value at `x`."""
        from_lower: Array = x - self.lower
        from_upper: Array = x - self.upper
        residual: Array = np.maximum(value, from_upper)
        return np.minimum(residual, from_lower)


def clip_to_interior(lower: Array, upper: Array, x: Array, margin: float | Array) -> Array:
    """Move `x` at least `margin` from its bounds, or to their midpoint if they are too close."""
    bound_distance = np.minimum(margin, (upper - lower) / 2)
    return np.asarray(np.clip(x, lower + bound_distance, upper - bound_distance))


def normalize_infinite_bounds(values: Array) -> Array:
    """Replace each entry of magnitude at least `INFINITE_BOUND` with an infinity of its sign."""
    return np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values)


def parse_bounds(lower: Any, upper: Any, name: str) -> tuple[Array, Array]:
    """Convert the two parts of the argument `name` to arrays, whose sizes are not yet checked.

    None means unbounded, also as an entry of a list.
    """
    return (
        _parse_bound(lower, -np.inf, f"{name} (lower)"),
        _parse_bound(upper, np.inf, f"{name} (upper)"),
    )


def _parse_bound(bound: Any, default: float, name: str) -> Array:
    """Convert a lower or an upper `bound` to an array, with `default` substituted for None."""
    if isinstance(bound, (list, tuple)):
        bound = [default if entry is None else entry for entry in bound]
    array = as_scenario_vectors(default if bound is None else bound, name, allow_infinite=True)
    return np.copysign(np.inf, array, out=array, where=np.abs(array) >= INFINITE_BOUND)


def broadcast_bounds(
    bound_pair: tuple[Array, Array], name: str, scenario_count: int, size: int
) -> Bounds:
    """Broadcast the result of `parse_bounds` to `size` variables, and reject empty intervals."""

    def broadcast_bound(bound: Array) -> Array:
        if bound.shape[-1:] == (1,):
            bound = np.broadcast_to(bound, (*bound.shape[:-1], size))
        return broadcast_scenario_vectors(bound, name, scenario_count, size)

    bounds = Bounds(*map(broadcast_bound, bound_pair)).remove_roundoff()
    is_empty = (bounds.lower > bounds.upper) | (bounds.lower == np.inf) | (bounds.upper == -np.inf)
    if is_empty.any():
        lower, upper = (np.broadcast_to(bound, is_empty.shape)[is_empty][0] for bound in bounds)
        is_per_scenario = any(bound.ndim == 2 for bound in bound_pair)
        location = describe_first_entry(is_empty if is_per_scenario else is_empty[0])
        raise ValueError(
            f"{name} define an empty interval at {location}: lower is {lower}, upper is {upper}"
        )
    return bounds
