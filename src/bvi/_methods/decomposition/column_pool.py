"""The columns of a master problem, and the rule for removing them."""

import sys

import numpy as np

from bvi._utils.arrays import Array

# A column with a smaller weight is inactive. An interior-point master leaves no weight at zero.
MIN_ACTIVE_WEIGHT = 1e-7


class ColumnPool[Column]:
    """Removes a column after `max_inactive_iterations` consecutive masters that did not use it.

    To stay within `max_column_count`, it first removes the columns that have been inactive longest,
    and then those of the smallest weight.

    Attributes
    ----------
    columns : list
        From the oldest to the newest.
    weights : array
        The weight of each column in the last master, or 0 if it was added since.
    """

    def __init__(
        self, max_inactive_iterations: int = sys.maxsize, max_column_count: int = sys.maxsize
    ) -> None:
        self.columns: list[Column] = []
        self.weights: Array = np.zeros(0)
        self._inactive_counts: Array = np.zeros(0, int)
        self._max_inactive_iterations = max_inactive_iterations
        self._max_column_count = max_column_count

    def __len__(self) -> int:
        return len(self.columns)

    def add_column(self, column: Column) -> None:
        self.columns.append(column)
        self.weights = np.append(self.weights, 0.0)
        self._inactive_counts = np.append(self._inactive_counts, 0)

    def update_and_prune(self, weights: Array) -> Array:
        """Record a master's `weights`, remove columns, and return the mask of those that remain.

        The newest column always remains.
        """
        self.weights = weights
        self._inactive_counts = np.where(weights < MIN_ACTIVE_WEIGHT, self._inactive_counts + 1, 0)
        keep_mask = self._inactive_counts < self._max_inactive_iterations
        priority_order = np.lexsort((-weights, self._inactive_counts))
        keep_mask[priority_order[self._max_column_count - 1 :]] = False
        keep_mask[-1] = True
        self._filter_columns(keep_mask)
        return keep_mask

    def _filter_columns(self, keep_mask: Array) -> None:
        self.columns = [
            column for column, keep in zip(self.columns, keep_mask, strict=True) if keep
        ]
        self.weights = self.weights[keep_mask]
        self._inactive_counts = self._inactive_counts[keep_mask]
