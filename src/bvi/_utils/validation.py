"""Validation and conversion of user arguments.

Each function takes the `name` of the argument, and raises a ValueError that includes it.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bvi._utils.arrays import Array, collapse_equal_rows, describe_first_entry


def as_real_array(value: Any, name: str) -> Array:
    """Convert `value` to a C-ordered float64 array that shares no memory with it."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy()
    if _contains_masked_array(value):
        raise ValueError(f"{name} is a masked array; fill it first, with .filled(...)")
    if sp.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":
            _reject_non_real_entries(array)
        if array.dtype.kind in "biufO" and value is not None:
            return np.array(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a rectangular array of real numbers: {error}") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex (dtype {array.dtype}); it must be real")
    actual = "None" if value is None else f"dtype {array.dtype}"
    raise ValueError(f"{name} must contain real numbers, got {actual}")


def _contains_masked_array(value: Any) -> bool:
    """Return whether `value`, or an item of its nested lists, has a mask that NumPy would drop."""
    if not isinstance(value, (list, tuple)):
        return isinstance(value, np.ma.MaskedArray)
    item_types = set(map(type, value))
    return not item_types <= {float, int} and any(map(_contains_masked_array, value))


def _reject_non_real_entries(objects: Array) -> None:
    """Raise TypeError for an entry that a conversion to float would parse or truncate."""
    for entry in objects.flat:
        if isinstance(entry, (str, bytes)):
            raise TypeError(f"it contains the string {entry!r}")
        if isinstance(entry, (np.complexfloating, np.datetime64, np.timedelta64)):
            raise TypeError(f"it contains {entry!r}")


def validate_finite(array: Array, name: str) -> None:
    """Raise ValueError, with the position, if `array` contains an infinity or a NaN."""
    is_finite = np.isfinite(array)
    if not is_finite.all():
        raise ValueError(
            f"{name} is {array[~is_finite].flat[0]} at {describe_first_entry(~is_finite)}"
        )


def as_scenario_vectors(value: Any, name: str, allow_infinite: bool = False) -> Array:
    """Convert a scalar, a vector, or one vector for each scenario, to a float64 array.

    NaN is always an error. Infinite entries are an error unless `allow_infinite` is set.
    """
    array = as_real_array(value, name)
    if array.ndim > 2:
        raise ValueError(
            f"{name} must be a vector, or one vector for each scenario, got shape {array.shape}"
        )
    if not allow_infinite:
        validate_finite(array, name)
    elif np.isnan(array).any():
        raise ValueError(f"{name} is nan at {describe_first_entry(np.isnan(array))}")
    return array


def broadcast_scenario_vectors(array: Array, name: str, scenario_count: int, size: int) -> Array:
    """Give the result of `as_scenario_vectors` the shape (scenario_count, size).

    The shape is (1, size) instead if all scenarios have the same vector.
    """
    rows = np.atleast_2d(array)
    if len(rows) not in (1, scenario_count) or (array.ndim > 0 and rows.shape[1] != size):
        stacked_shape = f" or ({scenario_count}, {size})" if scenario_count != 1 else ""
        raise ValueError(f"{name} has shape {array.shape}, but must have ({size},){stacked_shape}")
    return collapse_equal_rows(
        np.ascontiguousarray(rows) if array.ndim else np.full((1, size), array)
    )


def infer_size(quantity_name: str, implied_sizes: Sequence[tuple[str, int | None]]) -> int | None:
    """Return the size on which the arguments agree, or None if no argument implies a size.

    `implied_sizes` pairs the name of each argument with the size that it implies, or with None.
    `quantity_name` is the plural noun for the error message, such as "scenarios".
    """
    known_sizes = [(name, size) for name, size in implied_sizes if size is not None]
    if not known_sizes:
        return None
    first_name, first_size = known_sizes[0]
    for name, size in known_sizes[1:]:
        if size != first_size:
            raise ValueError(
                f"{name} implies {size} {quantity_name}, but {first_name} implies {first_size}"
            )
    return first_size


def as_integer_vector(value: Any, name: str) -> Array:
    """Convert `value` to an int64 vector. Floats are accepted if they are integer-valued."""
    array = as_real_array(value, name)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a vector of integers, got shape {array.shape}")
    is_invalid = ~np.isfinite(array) | (array != np.round(array))
    if is_invalid.any():
        raise ValueError(
            f"{name} must be a vector of integers, got {array[is_invalid][0]} at "
            f"{describe_first_entry(is_invalid)}"
        )
    return array.astype(np.int64)


def validate_positive_number(value: Any, name: str) -> float:
    """Return `value` as a float. It must be real, finite and positive, and not a bool."""
    if (
        isinstance(value, bool)
        or not isinstance(value, (float, int, numbers.Real))
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a positive number, got {value!r}")
    return float(value)


def validate_integer(value: Any, name: str, minimum: int) -> int:
    """Return `value` as an int. It must be an integer of at least `minimum`, and not a bool."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def validate_choice(value: Any, name: str, choices: Sequence[str]) -> None:
    """Raise ValueError unless `value` is one of the strings in `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def encode_block_labels(value: Any, name: str, size: int | None) -> tuple[Array, list[Any]]:
    """Encode the block label of each variable as an integer.

    `value` has one label for each of `size` variables; None accepts any length. Returns the block
    index of each variable, and the sorted distinct labels to which those indices refer.
    """
    if _contains_masked_array(value):
        raise ValueError(f"{name} is a masked array; fill it first, with .filled(...)")
    labels = np.asarray(value)
    if labels.ndim != 1 or size not in (None, len(labels)):
        raise ValueError(
            f"{name} has shape {labels.shape}; pass one label for each of the {size or 'n'} "
            f"variables, so that {name}[j] is the block of x[j]"
        )
    for index, label in enumerate(labels.tolist()):
        if label is None or label != label:  # Only NaN differs from itself.
            raise ValueError(f"{name}[{index}] is {label}, so variable {index} has no block")
    # NumPy converts the numbers in a list of strings, which would merge the labels 1 and "1".
    if labels.dtype.kind == "U" and isinstance(value, (list, tuple)):
        for index, label in enumerate(value):
            if not isinstance(label, str):
                raise ValueError(f"{name} mixes strings with {name}[{index}] = {label!r}")
    distinct_labels, block_indices = np.unique(labels, return_inverse=True)
    return block_indices, distinct_labels.tolist()
