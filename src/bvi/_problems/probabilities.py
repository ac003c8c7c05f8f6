"""Validation of scenario probabilities."""

import numpy as np
from numpy.typing import ArrayLike

from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array

# Probabilities must sum to 1 within this tolerance, which admits rounded values from a file.
PROBABILITY_SUM_TOL = 1e-6
# A probability that is negative by at most this, as 1 - sum(p) may be, is zero up to round-off.
NEGATIVE_PROBABILITY_TOL = 1e-14


def validate_probabilities(probabilities: ArrayLike) -> Array:
    """Return `probabilities` as a vector of finite, nonnegative numbers.

    Their sum is checked later, by `build_solve_form`, because each MPI rank has only some of them.
    """
    vector = as_real_array(probabilities, "probabilities")
    if vector.ndim != 1:
        raise ValueError(f"probabilities must be a vector, got shape {vector.shape}")
    invalid_indices = np.flatnonzero(~((vector >= -NEGATIVE_PROBABILITY_TOL) & (vector < np.inf)))
    if len(invalid_indices):
        scenario = invalid_indices[0]
        raise ValueError(
            "probabilities must be finite and nonnegative, "
            f"but scenario {scenario} has {vector[scenario]}"
        )
    return np.maximum(vector, 0.0)
