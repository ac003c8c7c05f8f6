"""Predicts the solution at the next point of a path through the values of some constants."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._methods.corrector import CORRECTOR_PHASE
from bvi._solve.result import Result
from bvi._utils.arrays import Array

# A secant is extended by at most this multiple of its length, as its error grows quadratically.
MAX_EXTRAPOLATION_FACTOR = 4
# Two steps are parallel if they differ from that by this fraction, which allows for round-off.
PARALLEL_TOL = 1e-6


class _PathPoint(NamedTuple):
    constant_values: Array
    result: Result


class SolutionPath:
    """The last two solutions along a path, from which the start of the next solve follows."""

    def __init__(self) -> None:
        self._points: list[_PathPoint] = []
        # The corrector fails on most linear programs and on long steps. After k consecutive
        # failures, the next k solves omit it.
        self._failure_count = 0
        self._remaining_skip_count = 0

    def add_solution(self, constant_values: Array, result: Result) -> None:
        self._points = [*self._points[-1:], _PathPoint(constant_values, result)]
        phases = result.phase_iterations.keys()
        if CORRECTOR_PHASE in phases:
            self._failure_count = self._failure_count + 1 if len(phases) > 1 else 0
            self._remaining_skip_count = self._failure_count
        elif self._remaining_skip_count:
            self._remaining_skip_count -= 1

    def predict_solution(self, constant_values: Array) -> Result | None:
        """Return a start for `constant_values`, or None if there is no solution yet."""
        if not self._points:
            return None
        result = self._points[-1].result
        # The scenarios in the tail of an AVaR change abruptly, so extrapolation gains nothing.
        if any(player.tau is not None for player in result.players):
            return result
        if factor := self._compute_secant_factor(constant_values):
            result = _extrapolate_result(self._points[0].result, result, factor)
        internals = replace(result.internals, is_prediction=not self._remaining_skip_count)
        return replace(result, internals=internals)

    def _compute_secant_factor(self, constant_values: Array) -> float:
        """Return the next step as a multiple of the last one, or 0 if it is no modest multiple."""
        first, last = self._points[0].constant_values, self._points[-1].constant_values
        last_step, step = last - first, constant_values - last
        if not last_step.any():
            return 0.0
        factor = float(step @ last_step / (last_step @ last_step))
        is_parallel = np.allclose(step, factor * last_step, rtol=PARALLEL_TOL, atol=0)
        return factor if is_parallel and abs(factor) <= MAX_EXTRAPOLATION_FACTOR else 0.0


def _extrapolate_result(first: Result, last: Result, factor: float) -> Result:
    """Return `last` with its unknowns moved by `factor` times their change since `first`."""

    def extrapolate_fields[T](old: T, new: T, *names: str) -> T:
        changes = {
            name: (1 + factor) * getattr(new, name) - factor * getattr(old, name) for name in names
        }
        return replace(new, **changes)  # type: ignore[type-var]

    warm_start_data = extrapolate_fields(
        first.internals.warm_start_data,
        last.internals.warm_start_data,
        "x_multipliers",
        "z_multipliers",
        "row_multipliers",
    )
    internals = replace(last.internals, warm_start_data=warm_start_data)
    return replace(extrapolate_fields(first, last, "x", "z", "mu"), internals=internals)
