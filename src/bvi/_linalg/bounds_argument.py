"""Interpretation of an argument `bounds`, as (lower, upper) or as one (min, max) per variable."""

from typing import Any

import numpy as np

from bvi._linalg.bounds import parse_bounds

_SEQUENCE_TYPES = (list, tuple, np.ndarray)


def split_bounds(bounds: Any, name: str) -> tuple[Any, Any]:
    """Return the lower and the upper part of the argument `bounds`, neither converted yet.

    `bounds` is None, a pair (lower, upper), a `scipy.optimize.Bounds`, or a sequence of
    (min, max) pairs as in SciPy. Raises ValueError if it could be both of these sequences.
    """
    if bounds is None:
        return None, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        return bounds.lb, bounds.ub
    expected = (
        f"{name} must be a pair (lower, upper), a list of (min, max) pairs or scipy.optimize.Bounds"
    )
    if not isinstance(bounds, _SEQUENCE_TYPES) or getattr(bounds, "ndim", 1) == 0:
        raise ValueError(f"{expected}, got {type(bounds).__name__}")
    if len(bounds) > 0 and all(map(_is_scalar_pair, bounds)):
        minima, maxima = ([pair[side] for pair in bounds] for side in (0, 1))
        if len(bounds) != 2 or _is_pair_per_variable(bounds, (minima, maxima), name):
            return minima, maxima
    if len(bounds) != 2:
        raise ValueError(f"{expected}, got a sequence of length {len(bounds)}")
    return bounds[0], bounds[1]


def _is_scalar_pair(item: Any) -> bool:
    if isinstance(item, np.ndarray):
        return item.shape == (2,)
    return (
        isinstance(item, (list, tuple))
        and len(item) == 2
        and not any(hasattr(entry, "__len__") and np.ndim(entry) for entry in item)
    )


def _is_pair_per_variable(bounds: Any, transposed: tuple[Any, Any], name: str) -> bool:
    """Return whether the 2 by 2 `bounds` has a row for each variable, and not for each side."""
    has_tuple_rows = all(isinstance(row, tuple) for row in bounds)
    if isinstance(bounds, tuple) and not has_tuple_rows:
        return False
    by_side, by_variable = (
        np.array(parse_bounds(lower, upper, name)) for lower, upper in (bounds, transposed)
    )
    if np.array_equal(by_side, by_variable):
        return False
    # A tuple is the usual notation for (lower, upper), and a list of tuples for SciPy's pairs.
    is_scipy_notation = has_tuple_rows and isinstance(bounds, list)
    other_lower, other_upper = by_side if is_scipy_notation else by_variable
    # The notation decides if the other reading is invalid or, with tuples, fixes a variable.
    if (other_lower >= other_upper if has_tuple_rows else other_lower > other_upper).any():
        return is_scipy_notation
    raise ValueError(
        f"{name} is ambiguous for two variables: {bounds!r} could be (lower, upper), or a pair "
        "(min, max) for each variable; pass scipy.optimize.Bounds(lower, upper), or a tuple "
        "(lower, upper) of lists or arrays"
    )
