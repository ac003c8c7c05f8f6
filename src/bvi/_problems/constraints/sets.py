"""The simplex and the Euclidean ball, onto which the projection methods project directly."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
lazy from scipy.optimize import LinearConstraint, NonlinearConstraint

from bvi._problems.argument_labels import X_VARIABLES, ArgumentLabels
from bvi._problems.matrix_input import is_boolean_mask, parse_variable_indices
from bvi._utils.arrays import Array
from bvi._utils.validation import (
    as_scenario_vectors,
    broadcast_scenario_vectors,
    validate_positive_number,
)


@dataclass(frozen=True, eq=False)
class Simplex:
    """A constraint for a `VI`: some variables are nonnegative and have a fixed sum.

    Its entry in `Result.multipliers` is the multiplier of the sum.

    Parameters
    ----------
    variables : array_like of int or bool, optional
        The distinct indices of the variables, or their mask. The default is all variables.
    total : float, default 1
        Their sum, which must be positive.

    Examples
    --------
    Project a point onto the unit simplex:

    >>> import numpy as np
    >>> import bvi
    >>> F = bvi.Affine(np.eye(3), -np.array([1.0, 0.5, -1.0]))
    >>> bvi.solve(bvi.VI(F, constraints=bvi.Simplex())).x.round(3)
    array([0.75, 0.25, 0.  ])
    """

    variables: ArrayLike | None = None
    total: float = 1.0


@dataclass(frozen=True, eq=False)
class Ball:
    """A constraint for a `VI`: some variables lie in a Euclidean ball.

    Its entry in `Result.multipliers` is that of ``norm(x - centre)**2 / 2 <= radius**2 / 2``.

    Parameters
    ----------
    variables : array_like of int or bool, optional
        The distinct indices of the variables, or their mask. The default is all variables.
    radius : float, default 1
        The radius, which must be positive.
    centre : float or array_like, default 0
        The center of the ball, with one entry for each of `variables`.

    Examples
    --------
    Project a point onto the unit ball:

    >>> import numpy as np
    >>> import bvi
    >>> F = bvi.Affine(np.eye(2), -np.array([3.0, 4.0]))
    >>> bvi.solve(bvi.VI(F, constraints=bvi.Ball())).x.round(3)
    array([0.6, 0.8])
    """

    variables: ArrayLike | None = None
    radius: float = 1.0
    centre: ArrayLike = 0.0


class SimpleSet(NamedTuple):
    """A validated `Simplex` or `Ball`."""

    variables: Array
    # The total of a simplex, or the radius of a ball.
    size: float
    # The center of a ball. It is empty for a simplex.
    center: Array

    @property
    def is_ball(self) -> bool:
        return len(self.center) > 0


def parse_simple_set(constraint: Simplex | Ball, name: str, variable_count: int) -> SimpleSet:
    """Validate `constraint` for a problem with `variable_count` variables."""
    indices = parse_variable_indices(constraint.variables, f"{name}.variables", variable_count)
    if not len(indices):
        raise ValueError(f"{name}.variables must not be empty")
    if (counts := np.bincount(indices)).max() > 1:
        raise ValueError(f"{name}.variables must be distinct, but {counts.argmax()} is repeated")
    if isinstance(constraint, Simplex):
        total = validate_positive_number(constraint.total, f"{name}.total")
        return SimpleSet(indices, total, np.zeros(0))
    center = as_scenario_vectors(constraint.centre, f"{name}.centre")
    center = broadcast_scenario_vectors(center, f"{name}.centre", 1, len(indices))[0]
    return SimpleSet(indices, validate_positive_number(constraint.radius, f"{name}.radius"), center)


def add_set_labels(labels: ArgumentLabels, constraint: Simplex | Ball, name: str) -> None:
    """Add the arguments of `constraint`, which is called `name` in errors, to `labels`."""
    set_axis = X_VARIABLES
    if constraint.variables is not None:
        set_axis = f"variables of {name}"
        variables_axis = X_VARIABLES if is_boolean_mask(constraint.variables) else set_axis
        labels.add_argument(f"{name}.variables", constraint.variables, variables_axis)
    if isinstance(constraint, Ball):
        labels.add_argument(f"{name}.centre", constraint.centre, set_axis)


def to_scipy_constraint(
    simple_set: SimpleSet, variable_count: int
) -> LinearConstraint | NonlinearConstraint:
    """Express `simple_set` as one row. The caller enforces the nonnegativity of a simplex."""
    if not simple_set.is_ball:
        row = _build_row(simple_set, variable_count, np.ones(len(simple_set.variables)))
        return LinearConstraint(row, simple_set.size, simple_set.size)
    # Unlike closures, these partial functions can be pickled.
    return NonlinearConstraint(
        partial(_evaluate_ball_function, simple_set),
        -np.inf,
        simple_set.size**2 / 2,
        partial(_evaluate_ball_gradient, simple_set),
        partial(_evaluate_ball_hessian, simple_set),
    )


def estimate_set_multiplier(simple_set: SimpleSet, x: Array, condition_values: Array) -> float:
    """Return the multiplier that best cancels `condition_values`, the other terms of the KKT
    conditions at `x`."""
    set_x, set_values = x[simple_set.variables], condition_values[simple_set.variables]
    if not simple_set.is_ball:
        return float(-set_x @ set_values / simple_set.size)
    return max(float(-(set_x - simple_set.center) @ set_values / simple_set.size**2), 0.0)


def _build_row(simple_set: SimpleSet, column_count: int, values: Array) -> sp.csr_array:
    indices = (np.zeros(len(values), int), simple_set.variables)
    return sp.csr_array((values, indices), (1, column_count))


def _evaluate_ball_function(ball: SimpleSet, x: Array) -> float:
    return float(np.sum((x[ball.variables] - ball.center) ** 2) / 2)


def _evaluate_ball_gradient(ball: SimpleSet, x: Array) -> sp.csr_array:
    return _build_row(ball, len(x), x[ball.variables] - ball.center)


def _evaluate_ball_hessian(ball: SimpleSet, x: Array, multiplier: Array) -> sp.csr_array:
    values = np.full(len(ball.variables), multiplier[0])
    return sp.csr_array((values, (ball.variables, ball.variables)), (len(x), len(x)))
