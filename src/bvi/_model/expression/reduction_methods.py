"""The reductions that an `Expression` and its groups have in common."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

from bvi._model.expression.symbolic_array import Dims

type ReductionName = Literal["sum", "mean", "max", "min"]

_PARAMETERS_SECTION = """
Parameters
----------
dim, axis : str, Axis, int or sequence of them, optional
    The dimensions to reduce, by either keyword. The default is all, or in a `GroupBy` those of
    its labels.

Returns
-------
Expression
    The result, with the remaining dimensions.
"""


def _document_parameters[F: Callable[..., Any]](method: F) -> F:
    method.__doc__ = f"{inspect.getdoc(method)}\n{_PARAMETERS_SECTION}"
    return method


class ReductionMethods[T]:
    """The public reductions, which a subclass implements in `_apply_reduction`."""

    @_document_parameters
    def sum(self, dim: Dims = None, *, axis: Dims = None) -> T:
        """Sum over dimensions, skipping missing entries.

        It raises ValueError if a term was added to a missing entry, as it would skip that too.
        """
        return self._apply_reduction("sum", dim, axis)

    @_document_parameters
    def mean(self, dim: Dims = None, *, axis: Dims = None) -> T:
        """Average over dimensions, skipping missing entries.

        For the mean over the scenarios, use `Model.expectation`.
        """
        return self._apply_reduction("mean", dim, axis)

    @_document_parameters
    def max(self, dim: Dims = None, *, axis: Dims = None) -> T:
        """Take the maximum, skipping missing entries. Like ``numpy.fmax``, it may be in a cost."""
        return self._apply_reduction("max", dim, axis)

    @_document_parameters
    def min(self, dim: Dims = None, *, axis: Dims = None) -> T:
        """Take the minimum, skipping missing entries. Like ``numpy.fmin``, it may be in a cost."""
        return self._apply_reduction("min", dim, axis)

    def _apply_reduction(self, name: ReductionName, dim: Dims, axis: Dims) -> T:
        raise NotImplementedError
