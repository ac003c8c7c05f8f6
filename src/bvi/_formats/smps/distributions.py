"""The continuous distributions of an INDEP section, each of which has two parameters."""

import numpy as np
lazy from scipy import special

from bvi._utils.arrays import Array

# The meaning of the first and second parameter of each distribution, for error messages.
PARAMETER_DESCRIPTIONS = {
    "UNIFORM": "a lower and an upper limit",
    "NORMAL": "a mean and a variance",
    "LOGNORM": "the mean and the variance of its logarithm",
    "GAMMA": "a positive scale and shape",
    "BETA": "two positive shape parameters",
}


def has_valid_parameters(distribution: str, first: float, second: float) -> bool:
    """Return True if `first` and `second` are in the domain of the `distribution`'s parameters."""
    if distribution in ("GAMMA", "BETA"):
        return min(first, second) > 0
    return second >= (first if distribution == "UNIFORM" else 0)


def compute_quantiles(distribution: str, first: float, second: float, levels: Array) -> Array:
    """Evaluate the inverse distribution function at the probability `levels`."""
    if distribution == "UNIFORM":
        return first + (second - first) * levels
    if distribution == "GAMMA":
        return first * special.gammaincinv(second, levels)
    if distribution == "BETA":
        return special.betaincinv(first, second, levels)
    normal_quantiles = first + np.sqrt(second) * special.ndtri(levels)
    return np.exp(normal_quantiles) if distribution == "LOGNORM" else normal_quantiles
