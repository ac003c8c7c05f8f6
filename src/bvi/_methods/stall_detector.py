"""Detects that a slowly converging method no longer makes progress."""

import numpy as np

from bvi._utils.arrays import Array

# A metric improves if it falls below this multiple of its best value.
PROGRESS_RATIO = 0.9
# The default limit is high because the residual of a decomposition does not fall monotonically.
DEFAULT_MAX_STALL_ITERATIONS = 60
# A stall must also last for the iteration count over this, so a long run tolerates a longer one.
RUN_LENGTH_DIVISOR = 2
# A certificate search is due after `max_stall_iterations` over this, so that an infeasible
# problem is recognized well before the stall limit.
CERTIFICATE_SEARCH_DIVISOR = 3


class StallDetector:
    """Counts consecutive iterations in which no metric improves."""

    def __init__(self, max_stall_iterations: int = DEFAULT_MAX_STALL_ITERATIONS) -> None:
        self._max_stall_iterations = max_stall_iterations
        self._best_metrics: Array | float = np.inf
        self._iteration_count = 0
        self.stall_count = 0

    def record_metrics(self, *metrics: float) -> None:
        """Record one iteration, and reset `stall_count` if any of `metrics` improved."""
        has_improved = np.array(metrics) < PROGRESS_RATIO * self._best_metrics
        self._best_metrics = np.where(has_improved, metrics, self._best_metrics)
        self._iteration_count += 1
        self.stall_count = 0 if has_improved.any() else self.stall_count + 1

    def should_search_for_certificate(self) -> bool:
        """Return True in the one iteration of a stall in which to test for infeasibility."""
        return self.stall_count == self._max_stall_iterations // CERTIFICATE_SEARCH_DIVISOR

    def is_stalled(self) -> bool:
        """Return True once `stall_count` reaches `max_stall_iterations` and half of the run."""
        return self.stall_count >= max(
            self._max_stall_iterations, self._iteration_count // RUN_LENGTH_DIVISOR
        )
