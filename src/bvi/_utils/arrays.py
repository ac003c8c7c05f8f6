"""The array type alias and small array helpers.

Per-scenario data is a 2-D array with one row for each scenario, or with a single row that all
scenarios share.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]


def compute_max_abs(array: Array) -> float:
    """Return the largest absolute value in `array`: 0 if it is empty, infinity if it has a NaN."""
    if array.size == 0:
        return 0.0
    # A NaN makes both extremes NaN.
    max_abs = max(float(array.max()), -float(array.min()))
    return math.inf if math.isnan(max_abs) else abs(max_abs)


def hstack_broadcast(*parts: Array) -> Array:
    """Concatenate per-scenario arrays along their columns, broadcasting single-row `parts`."""
    row_count = next((len(part) for part in parts if len(part) != 1), 1)
    broadcast_parts = [
        part if len(part) == row_count else np.broadcast_to(part, (row_count, part.shape[1]))
        for part in parts
    ]
    return np.concatenate(broadcast_parts, axis=1)


def collapse_equal_rows(rows: Array) -> Array:
    """Return a copy of the first row if all `rows` are equal, and `rows` itself otherwise."""
    # Comparing the first and last rows rejects most inputs without a pass over the full array.
    if len(rows) > 1 and (rows[0] == rows[-1]).all() and (rows == rows[0]).all():
        return rows[:1].copy()
    return rows


def select_scenario_rows(rows: Array, scenarios: Array | slice) -> Array:
    """Index the per-scenario array `rows` by `scenarios`. A single shared row is returned as is."""
    return rows if len(rows) == 1 else rows[scenarios]


def find_sorted_unique(keys: Array) -> Array:
    """Return the distinct values of the nonnegative integer `keys`, in ascending order.

    The stable sort makes this many times faster than `np.unique` on nearly sorted input.
    """
    sorted_keys = np.sort(keys, kind="stable")
    return sorted_keys[np.diff(sorted_keys, prepend=-1) > 0]


def describe_first_entry(mask: Array) -> str:
    """Name the first true entry of a `mask` of shape (size,) or (scenario_count, size)."""
    *scenario, entry = np.argwhere(np.atleast_1d(mask))[0]
    return f"entry {entry}" + (f" of scenario {scenario[0]}" if scenario else "")
