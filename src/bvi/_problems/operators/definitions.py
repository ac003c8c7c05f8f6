"""The operator classes that users pass as F and G."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from numpy.typing import ArrayLike
from scipy import LowLevelCallable

from bvi._problems.matrix_input import MatrixLike
from bvi._utils.arrays import Array

type ValueFunction = Callable[..., ArrayLike] | LowLevelCallable
type JacobianFunction = Callable[..., MatrixLike] | LowLevelCallable


class AnyOperator:
    """The base class of operators. They can be added with ``+``."""

    def __add__(self, other: AnyOperator) -> OperatorSum:
        if not isinstance(other, AnyOperator):
            return NotImplemented
        return OperatorSum((*get_terms(self), *get_terms(other)))


@dataclass(frozen=True, eq=False)
class OperatorSum(AnyOperator):
    """The sum of `terms`, none of which is itself a sum."""

    terms: tuple[AnyOperator, ...]


def get_terms(operator: AnyOperator) -> tuple[AnyOperator, ...]:
    return operator.terms if isinstance(operator, OperatorSum) else (operator,)


@dataclass(frozen=True, eq=False)
class Affine(AnyOperator):
    """The affine operator x -> M x + c.

    If M is symmetric, this is the gradient of x'M x / 2 + c'x.

    Parameters
    ----------
    M : matrix of shape (n, n), or None
        One matrix for all scenarios or one for each, in any form that `TwoStageProblem` accepts.
        It need not be symmetric. None means zero.
    c : array_like of shape (n,) or (W, n)
        One vector for all scenarios or one for each.

    Examples
    --------
    A linear complementarity problem, 0 <= x, M x + c >= 0 and x'(M x + c) = 0:

    >>> import bvi
    >>> F = bvi.Affine([[2.0, 1.0], [-1.0, 2.0]], [-4.0, 3.0])
    >>> bvi.solve(bvi.VI(F, bounds=(0, None))).x.round(3)
    array([2., 0.])
    """

    M: MatrixLike | None
    c: ArrayLike


@dataclass(frozen=True, eq=False)
class _NonlinearOperator(AnyOperator):
    """The fields that `Operator` and `ScenarioOperator` share."""

    fun: ValueFunction
    jac: JacobianFunction | None = None
    sparsity: MatrixLike | None = None
    size: int | None = None

    def __post_init__(self) -> None:
        _validate_function(self.fun, "fun")
        if self.jac is not None:
            _validate_function(self.jac, "jac")

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        # A LowLevelCallable is immutable, and cannot be copied.
        fields: dict[str, Any] = {
            name: value if isinstance(value, LowLevelCallable) else copy.deepcopy(value, memo)
            for name, value in vars(self).items()
        }
        return type(self)(**fields)


class Operator(_NonlinearOperator):
    """A nonlinear operator on one vector. It is never evaluated outside the bounds.

    As the F of a two-stage problem, it receives ``x.ravel()`` and may couple the scenarios. If it
    does not couple them, a `ScenarioOperator` is much faster.

    Parameters
    ----------
    fun : callable or scipy.LowLevelCallable
        ``fun(x)`` returns a vector of the same length as x. For compiled code, see `get_include`.
    jac : callable or scipy.LowLevelCallable, optional
        ``jac(x)`` returns the Jacobian as a dense or sparse matrix. The default is finite
        differences.
    sparsity : matrix, optional
        Nonzero wherever the Jacobian may be nonzero. With it, finite differences need fewer
        evaluations of `fun`.
    size : int, optional
        The number of variables in one scenario. It is needed if no other argument implies it.

    Raises
    ------
    ValueError
        If `fun` or `jac` is not callable.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> F = bvi.Operator(lambda x: x**3 - [8.0, -1.0], jac=lambda x: np.diag(3 * x**2), size=2)
    >>> bvi.solve(bvi.VI(F, bounds=(0, None))).x.round(3)
    array([2., 0.])
    """


class ScenarioOperator(_NonlinearOperator):
    """A nonlinear operator that acts on each scenario separately, evaluated in batches.

    It is never evaluated outside the bounds.

    Parameters
    ----------
    fun : callable or scipy.LowLevelCallable
        ``fun(x, scenarios)`` receives x of shape (k, n) and the indices of those k scenarios, and
        returns an array of shape (k, n). For compiled code, see `get_include`.
    jac : callable or scipy.LowLevelCallable, optional
        ``jac(x, scenarios)`` returns the k Jacobians, in any form that `TwoStageProblem` accepts
        for a matrix. The default is finite differences.
    sparsity : matrix of shape (n, n), optional
        Nonzero wherever a Jacobian may be nonzero. With it, finite differences need fewer
        evaluations of `fun`.
    size : int, optional
        The number n of variables in one scenario. It is needed if no other argument implies it.

    Raises
    ------
    ValueError
        If `fun` or `jac` is not callable.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> demand = np.array([[8.0], [27.0]])
    >>> F = bvi.ScenarioOperator(lambda x, scenarios: x**3 - demand[scenarios], size=1)
    >>> problem = bvi.TwoStageProblem(F, x_bounds=(0, None), probabilities=[0.5, 0.5])
    >>> bvi.solve(problem).x.ravel().round(3)
    array([2., 3.])
    """


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(AnyOperator):
    """The subdifferential of a separable, convex, piecewise-linear function.

    It is a nondecreasing step function of each variable, such as a marginal cost in tiers. Add it
    to a smooth operator with ``+``. It is solved exactly, without smoothing.

    Parameters
    ----------
    breakpoints : array_like of shape (b,), (k, b) or (W, k, b)
        The points at which the slope changes, in increasing order, for each of the k variables.
    slopes : array_like of shape (b + 1,), (k, b + 1) or (W, k, b + 1)
        The slopes before, between and after the breakpoints. They must not decrease.
    variables : array_like of int or bool, optional
        The indices of the k variables, or their mask. The default is all variables.

    Examples
    --------
    Minimize (x - a)^2 / 2 + abs(x), for a = 3 and a = 0.5:

    >>> import numpy as np
    >>> import bvi
    >>> F = bvi.Affine(np.eye(2), [-3.0, -0.5]) + bvi.PiecewiseLinear([0.0], [-1.0, 1.0])
    >>> np.allclose(bvi.solve(bvi.VI(F)).x, [2.0, 0.0], atol=1e-5)
    True
    """

    breakpoints: ArrayLike
    slopes: ArrayLike
    variables: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class Resolvent(AnyOperator):
    """A maximal monotone operator T, defined by its resolvent. Add it to a smooth one with ``+``.

    If T is the subdifferential of a convex function, the resolvent is its proximal operator. The
    problem is solved by Douglas-Rachford splitting. Where `PiecewiseLinear` can express T, it is
    the better choice.

    Parameters
    ----------
    fun : callable
        ``fun(v, step)`` returns the x for which v lies in ``x + step * T(x)``. The argument v has
        the shape of the result's x (or z, in G), and may lie outside the bounds.

    Raises
    ------
    ValueError
        If `fun` is not callable.

    Examples
    --------
    Minimize (x - a)^2 / 2 + abs(x), for a = 3 and a = 0.5:

    >>> import numpy as np
    >>> import bvi
    >>> def soft_threshold(v, step):
    ...     return np.sign(v) * np.maximum(np.abs(v) - step, 0)
    >>> F = bvi.Affine(np.eye(2), [-3.0, -0.5]) + bvi.Resolvent(soft_threshold)
    >>> np.allclose(bvi.solve(bvi.VI(F)).x, [2.0, 0.0], atol=1e-4)
    True
    """

    fun: Callable[[Array, float], ArrayLike]

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise ValueError(f"fun must be callable, got {type(self.fun).__name__}")


def _validate_function(function: object, name: str) -> None:
    if not callable(function) and not isinstance(function, LowLevelCallable):
        raise ValueError(f"{name} must be callable, got {type(function).__name__}")
