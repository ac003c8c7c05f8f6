"""Anderson acceleration of a fixed-point iteration."""

import numpy as np

from bvi._utils.arrays import Array
from bvi._utils.process_group import ProcessGroup

# The number of past differences that one extrapolation combines.
HISTORY_LENGTH = 10
# An iterate is rejected if its squared residual exceeds the reference by this factor.
MAX_RESIDUAL_GROWTH = 4
# Each rejection multiplies the reference by this factor, so that an iterate is accepted eventually.
REFERENCE_GROWTH = 2
# The damping is divided by this factor if even the unaccelerated step is rejected.
DAMPING_DIVISOR = 2
# Regularizes the Gram matrix relative to its diagonal, since differences become nearly dependent.
DIAGONAL_REGULARIZATION = 1e-10
# Regularizes it relative to the squared residual, for differences that are negligible.
RESIDUAL_REGULARIZATION = 1e-12
# Keeps the Gram matrix nonsingular at an exact fixed point.
MIN_REGULARIZATION = 1e-300


class AndersonAccelerator:
    """Extrapolates from past iterates.

    If the residual grows, it discards the history and takes a damped fixed-point step from the last
    accepted iterate.
    """

    def __init__(self, process_group: ProcessGroup, damping: float = 1.0) -> None:
        self._process_group = process_group
        self._damping = damping
        self._points: list[Array] = []
        self._residuals: list[Array] = []
        self._reference_squared_norm = np.inf

    def compute_next_point(self, point: Array, image: Array) -> Array:
        """Return the next iterate, where `image` is the fixed-point map applied to `point`."""
        residual = image - point
        squared_norm = float(self._process_group.allreduce_sum(np.sum(residual**2)))
        if squared_norm > MAX_RESIDUAL_GROWTH * self._reference_squared_norm:
            return self._restart_history()
        self._reference_squared_norm = squared_norm
        self._points = [*self._points[-HISTORY_LENGTH:], point]
        self._residuals = [*self._residuals[-HISTORY_LENGTH:], residual]
        if len(self._points) == 1:
            return np.asarray(point + self._damping * residual)

        point_differences, residual_differences = (
            np.diff(history, axis=0).reshape(len(history) - 1, point.size)
            for history in (self._points, self._residuals)
        )
        gram = self._process_group.allreduce_sum(residual_differences @ residual_differences.T)
        shift = RESIDUAL_REGULARIZATION * squared_norm + MIN_REGULARIZATION
        gram += DIAGONAL_REGULARIZATION * np.diag(np.diag(gram)) + shift * np.eye(len(gram))
        rhs = self._process_group.allreduce_sum(residual_differences @ residual.ravel())
        coefficients = np.linalg.solve(gram, rhs)
        correction = coefficients @ (point_differences + self._damping * residual_differences)
        return np.asarray(point + self._damping * residual - correction.reshape(point.shape))

    def _restart_history(self) -> Array:
        """Keep only the last accepted iterate, and return the damped step from it."""
        if len(self._points) == 1:
            self._damping /= DAMPING_DIVISOR
        del self._points[:-1], self._residuals[:-1]
        self._reference_squared_norm *= REFERENCE_GROWTH
        return np.asarray(self._points[0] + self._damping * self._residuals[0])
