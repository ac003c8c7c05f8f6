"""Maps NumPy's ufuncs to operations of the expression graph."""

from collections.abc import Callable
from typing import Any

import numpy as np

# Keeps a power or logarithm of zero finite, and its derivatives too.
SINGULARITY_OFFSET = 1e-100

# Ufuncs that equal a graph operation of another name.
UFUNC_ALIASES = {"fabs": "absolute", "float_power": "power"}

# Comparisons that equal a graph operation with the operands swapped.
SWAPPED_COMPARISONS = {"greater": "less", "greater_equal": "less_equal"}

# The ufuncs that support `reduce`.
ASSOCIATIVE_UFUNCS = ("add", "multiply", "maximum", "minimum", "fmax", "fmin", "logaddexp")


def _build_log_add_exp(a: Any, b: Any) -> Any:
    """Return log(exp(a) + exp(b)) as a weighted mean plus the entropy of the weights.

    This form is smooth and does not overflow.
    """
    weight_difference = np.tanh((a - b) / 2)
    p, q = (1 + weight_difference) / 2, (1 - weight_difference) / 2
    return p * (a - np.log(p + SINGULARITY_OFFSET)) + q * (b - np.log(q + SINGULARITY_OFFSET))


# Ufuncs that have no graph operation, as functions of `Expression` operands.
COMPOSITE_UFUNCS: dict[str, Callable[..., Any]] = {
    "positive": lambda a: a,
    "reciprocal": lambda a: 1 / a,
    "log2": lambda a: np.log(a) / np.log(2),
    "exp2": lambda a: 2.0**a,
    "cbrt": lambda a: a * (a * a + SINGULARITY_OFFSET**2) ** (-1 / 3),
    "logaddexp": _build_log_add_exp,
    "expit": lambda a: 1 / (1 + np.exp(-a)),
}
