"""The risk-neutral and user-defined risk measures, and the validation of any measure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bvi._problems.operators.user_functions import call_ignoring_fp_errors, validate_returned_array
from bvi._problems.risk.avar import AVaR, validate_avar
from bvi._utils.arrays import Array

type Measure = AVaR | Expectation | RiskMeasure


@dataclass(frozen=True)
class Expectation:
    """The expected cost: the risk measure of a risk-neutral player, and the default."""


@dataclass(frozen=True, eq=False)
class RiskMeasure:
    """A smooth risk measure R that you define by its value and gradient.

    Both functions receive two vectors with an entry for each scenario. They need all scenarios at
    once, so this measure cannot be used with MPI. `Model.sensitivity` does not support it.

    Parameters
    ----------
    value : callable
        ``value(costs, probabilities)`` returns R as a float.
    gradient : callable
        ``gradient(costs, probabilities)`` returns the derivative of R in each scenario's cost.

    Examples
    --------
    The entropic risk measure, log E[exp(f)]:

    >>> import numpy as np
    >>> import bvi
    >>> entropic = bvi.RiskMeasure(
    ...     value=lambda f, p: np.log(p @ np.exp(f)),
    ...     gradient=lambda f, p: p * np.exp(f) / (p @ np.exp(f)),
    ... )
    """

    value: Callable[[Array, Array], float]
    gradient: Callable[[Array, Array], ArrayLike]


def compute_user_density(
    measure: RiskMeasure, costs: Array, probabilities: Array, player_name: str
) -> Array:
    """Return the gradient of `measure` divided by `probabilities`, and 1 where those are zero."""
    gradient = validate_returned_array(
        call_ignoring_fp_errors(measure.gradient, costs.copy(), probabilities.copy()),
        f"{player_name}'s gradient",
        costs.shape,
    )
    return np.divide(gradient, probabilities, out=np.ones_like(costs), where=probabilities > 0)


def validate_measure(measure: object, player_name: str) -> None:
    """Raise ValueError, naming the player, unless `measure` is a valid risk measure."""
    if isinstance(measure, AVaR):
        validate_avar(measure, f"the AVaR of {player_name}")
    elif not isinstance(measure, (Expectation, RiskMeasure)):
        raise ValueError(
            f"the risk measure of {player_name} must be an AVaR, Expectation or RiskMeasure, "
            f"got {measure!r}"
        )
