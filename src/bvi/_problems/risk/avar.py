"""The average value at risk (AVaR, also called CVaR), exact or smoothed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._native import core
from bvi._problems.argument_labels import SCENARIOS, ArgumentLabels
from bvi._problems.probabilities import PROBABILITY_SUM_TOL
from bvi._problems.risk.smoothing import get_native_smoothing
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL, ProcessGroup
from bvi._utils.resource_limits import resolve_thread_count
from bvi._utils.validation import (
    as_real_array,
    validate_choice,
    validate_finite,
    validate_positive_number,
)

SMOOTHINGS = ("sqrt", "softplus", "huber", "quadratic")

# The default tau is the standard deviation of the costs divided by this number.
DEFAULT_TAU_DIVISOR = 100
# For nearly constant costs, it is at least this fraction of their mean, so it exceeds round-off.
MIN_TAU_FRACTION = 1e-6


class SmoothedAVaR(NamedTuple):
    """The value and derivatives of an `AVaR` at a vector of costs, as returned by calling it.

    Attributes
    ----------
    value : float
        The value of the risk measure.
    v : float
        The minimizer in the definition of `AVaR`. Without smoothing, it is the value at risk.
    density : ndarray of shape (W,)
        The risk density. The gradient of `value` in the costs is ``probabilities * density``.
    curvature : ndarray of shape (W,)
        The vector c in the Jacobian of `density`, ``diag(c) - outer(c, p * c) / (p @ c)``.
    probabilities : ndarray of shape (W,)
        The probabilities p of the scenarios.
    """

    value: float
    v: float
    density: Array
    curvature: Array
    probabilities: Array

    def jacobian_product(self, direction: ArrayLike) -> Array:
        """Multiply the Jacobian of `density` by a vector, without forming the matrix.

        Parameters
        ----------
        direction : array_like of shape (W,)
            A change of the costs.

        Returns
        -------
        ndarray of shape (W,)
            The directional derivative of `density`.

        Raises
        ------
        ValueError
            If `direction` does not have one entry for each scenario.
        """
        vector = as_real_array(direction, "direction")
        if vector.shape != self.density.shape:
            raise ValueError(
                f"direction has shape {vector.shape}, but must have shape {self.density.shape}"
            )
        return core.multiply_avar_jacobian(
            self.curvature, self.probabilities, vector, resolve_thread_count()
        )


@dataclass(frozen=True)
class AVaR:
    """The average value at risk, also called conditional value at risk (CVaR), mixed with the mean.

    It is the mean of the **highest** costs, over a tail of probability ``1 - level``. For costs f,
    the measure is::

        (1 - weight) E[f] + weight * min over v of (v + E[s(f - v)] / (1 - level))

    where s(t) is max(t, 0), or a smooth approximation of it. For a player who maximizes, f is the
    negated profit, so the tail contains the lowest profits.

    Parameters
    ----------
    level : float in (0, 1)
        The confidence level. At 0.9, the tail is the worst 10 % of the outcomes. A higher level is
        more risk-averse.
    weight : float in [0, 1], default 1
        The weight of the tail mean. The expectation has the rest, so 0 is risk-neutral.
    tau : float, optional
        The width of the smoothing s, in units of cost. 0 means no smoothing, which is the default
        in a solve. In a direct call, which returns derivatives, the default is 1 % of the
        standard deviation of the costs.
    smoothing : {"sqrt", "softplus", "huber", "quadratic"}, default "sqrt"
        The function s, if `tau` is positive.

    Notes
    -----
    In a `Model`, `level`, `weight` and `tau` may be expressions of its constants.

    The arguments are validated where the measure is used, so that an error can name the player.

    Examples
    --------
    Of four equally likely costs, the worst half has the mean 7:

    >>> import bvi
    >>> risk = bvi.AVaR(level=0.5, tau=0)([1.0, 2.0, 4.0, 10.0])
    >>> print(round(risk.value, 6))
    7.0
    >>> risk.density.round(6)
    array([0., 0., 2., 2.])
    """

    level: float
    weight: float = 1.0
    tau: float | None = None
    smoothing: str = "sqrt"

    def __call__(
        self,
        costs: ArrayLike,
        probabilities: ArrayLike | None = None,
        *,
        threads: int | None = None,
    ) -> SmoothedAVaR:
        """Evaluate the measure and its derivatives.

        Parameters
        ----------
        costs : array_like of shape (W,)
            The cost in each scenario.
        probabilities : array_like of shape (W,), optional
            Nonnegative numbers that sum to 1. By default, the scenarios are equally likely.
        threads : int, optional
            The number of threads. The default is that of `solve`.

        Returns
        -------
        SmoothedAVaR

        Raises
        ------
        ValueError
            If an argument, or a parameter of the measure, is invalid.
        """
        validate_avar(self, "AVaR")
        labels = ArgumentLabels()
        labels.add_argument("costs", costs, SCENARIOS)
        labels.add_argument("probabilities", probabilities, SCENARIOS)
        costs = _as_finite_vector(costs, "costs")
        p = _validate_distribution(probabilities, len(costs))
        thread_count = resolve_thread_count(threads)
        # Costs that are all zero have no scale from which a default width could be taken.
        if self.tau == 0 or (self.tau is None and not costs[p > 0].any()):
            return _evaluate_exact_avar(self, costs, p, thread_count)
        tau = self.tau or compute_default_tau(costs, p, SERIAL)
        return evaluate_smoothed_avar(self, costs, p, tau, SERIAL, thread_count)


class TailRisk(NamedTuple):
    """The value at risk, and the mean of the tail beyond it."""

    var: float
    avar: float


def validate_avar(measure: AVaR, name: str) -> None:
    """Raise ValueError, with a message that starts with `name`, if `measure` is invalid."""
    level = as_real_array(measure.level, f"{name}: level")
    weight = as_real_array(measure.weight, f"{name}: weight")
    if level.ndim or not 0 < level < 1:
        raise ValueError(f"{name}: level must lie strictly between 0 and 1, got {measure.level!r}")
    if weight.ndim or not 0 <= weight <= 1:
        raise ValueError(f"{name}: weight must lie between 0 and 1, got {measure.weight!r}")
    if measure.tau is not None and (measure.tau != 0 or isinstance(measure.tau, bool)):
        validate_positive_number(measure.tau, f"{name}: tau")
    validate_choice(measure.smoothing, f"{name}: smoothing", SMOOTHINGS)


def evaluate_smoothed_avar(
    measure: AVaR,
    costs: Array,
    probabilities: Array,
    tau: float,
    process_group: ProcessGroup,
    thread_count: int = 1,
    initial_v: float = np.nan,
) -> SmoothedAVaR:
    """Evaluate `measure` with the width `tau` > 0. The search for v starts from `initial_v`."""
    value, v, density, curvature = core.evaluate_avar(
        costs,
        probabilities,
        measure.level,
        measure.weight,
        tau,
        get_native_smoothing(measure.smoothing),
        initial_v,
        thread_count,
        process_group.reduce_callback,
    )
    return SmoothedAVaR(value, v, density, curvature, probabilities)


def compute_tail_risk(
    costs: Array, probabilities: Array, level: float, process_group: ProcessGroup
) -> TailRisk:
    """Return the lowest `level` quantile of `costs`, and their AVaR without smoothing."""
    var, avar, _ = core.evaluate_exact_tail(
        costs, probabilities, level, 1, process_group.reduce_callback
    )
    return TailRisk(var, avar)


def compute_tail_indicators(
    measure: AVaR, costs: Array, probabilities: Array, process_group: ProcessGroup
) -> Array:
    """Return 1 for costs above the value at risk, and 0 for those below it.

    Costs equal to it get one common fraction, such that the tail has the probability 1 - level.
    """
    var, _, tied_fraction = core.evaluate_exact_tail(
        costs, probabilities, measure.level, 1, process_group.reduce_callback
    )
    return _select_by_cost(costs, var, 0.0, tied_fraction, 1.0)


def compute_tail_density(measure: AVaR, tail_indicators: Array) -> Array:
    """Return the risk density that corresponds to `tail_indicators`."""
    return 1 - measure.weight + measure.weight * tail_indicators / (1 - measure.level)


def compute_smoothing_error(measure: AVaR, tau: float) -> float:
    """Return an upper bound on the change of `measure` that a smoothing of width `tau` causes."""
    max_error = core.compute_max_smoothing_error(get_native_smoothing(measure.smoothing))
    return measure.weight * tau * max_error / (1 - measure.level)


def compute_default_tau(costs: Array, probabilities: Array, process_group: ProcessGroup) -> float:
    """Return a smoothing width that is small relative to the spread of `costs`."""
    mean = float(process_group.allreduce_sum(np.sum(probabilities * costs)))
    # In this order, a huge cost of probability 0 does not overflow.
    deviations: Array = costs - mean
    variance = process_group.allreduce_sum(np.sum(probabilities * deviations * deviations))
    standard_deviation = float(np.sqrt(variance))
    return max(standard_deviation / DEFAULT_TAU_DIVISOR, MIN_TAU_FRACTION * abs(mean)) or 1.0


def _evaluate_exact_avar(measure: AVaR, costs: Array, p: Array, thread_count: int) -> SmoothedAVaR:
    var, avar, tied_fraction = core.evaluate_exact_tail(costs, p, measure.level, thread_count, None)
    value = (1 - measure.weight) * float(np.einsum("w,w", p, costs)) + measure.weight * avar
    densities = compute_tail_density(measure, np.array([0.0, tied_fraction, 1.0]))
    return SmoothedAVaR(value, var, _select_by_cost(costs, var, *densities), np.zeros(len(p)), p)


def _select_by_cost(costs: Array, var: float, below: float, tied: float, above: float) -> Array:
    """Return `below`, `tied` or `above` for each cost, as it compares with `var`."""
    values: Array = np.where(costs > var, above, below)
    values[costs == var] = tied
    return values


def _validate_distribution(probabilities: ArrayLike | None, scenario_count: int) -> Array:
    if probabilities is None:
        return np.full(scenario_count, 1 / scenario_count)
    p = _as_finite_vector(probabilities, "probabilities")
    if len(p) != scenario_count:
        raise ValueError(f"probabilities has {len(p)} entries, but costs has {scenario_count}")
    if p.min() < 0:
        raise ValueError(
            f"probabilities must be nonnegative, but scenario {p.argmin()} has {p.min()}"
        )
    if abs(p.sum() - 1) > PROBABILITY_SUM_TOL:
        raise ValueError(f"probabilities sum to {p.sum():.9g}, but must sum to 1")
    return p


def _as_finite_vector(values: ArrayLike, name: str) -> Array:
    """Validate `values`. A float array is not copied, as that costs as much as the AVaR."""
    if type(values) is np.ndarray and values.dtype == float:
        array = values
    else:
        array = as_real_array(values, name)
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"{name} must be a vector with an entry for each scenario, got shape {array.shape}"
        )
    validate_finite(array, name)
    return array
