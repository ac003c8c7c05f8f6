"""A set-valued term T of one stage, defined by its resolvent (I + step T)^-1."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from bvi._ipm.semilinear_map import SemilinearMap
from bvi._problems.operators.user_functions import call_ignoring_fp_errors, validate_returned_array
from bvi._utils.arrays import Array, hstack_broadcast


@dataclass(frozen=True)
class ResolventTerm:
    """A term on the first `size` variables of a stage. The default is the term T = 0 of size 0."""

    function: Callable[[Array, float], ArrayLike] | None = None
    size: int = 0
    # Whether `function` receives a vector. Otherwise it receives a row for each scenario.
    takes_vector: bool = True

    def apply_resolvent(self, v: Array, step: float) -> Array:
        """Return the x for which `v` lies in x + step T(x)."""
        if self.function is None or v.size == 0:
            return v
        argument = v[0] if self.takes_vector else v
        value = call_ignoring_fp_errors(self.function, argument.copy(), step)
        return validate_returned_array(value, "the Resolvent", argument.shape).reshape(v.shape)

    def select_variables(self, values: Array) -> Array:
        """Return the entries of `values` on which T acts, with a row for each scenario."""
        return np.atleast_2d(values)[:, : self.size]

    def add_element(self, operator: SemilinearMap, element: Array) -> SemilinearMap:
        """Add `element`, a value of T, to the constant term of `operator`."""
        padding = np.zeros((1, operator.size - self.size))
        return replace(operator, c=operator.c + hstack_broadcast(element, padding))
