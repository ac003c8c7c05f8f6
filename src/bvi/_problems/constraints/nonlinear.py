"""Nonlinear constraints c(x) <= limits, and the KKT conditions that they add to an operator.

Only a `VI` has such constraints, so x always has a single row here.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
lazy from scipy.optimize import NonlinearConstraint
lazy from scipy.sparse.linalg import LinearOperator

from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds, clip_to_interior
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import X_VARIABLES, ArgumentLabels
from bvi._problems.constraints.linear import OneSidedRows, validate_not_keep_feasible
from bvi._problems.operators.finite_differences import SECOND_ORDER_STEP, FiniteDifferences
from bvi._problems.operators.returned_labels import AlignedFunction, ValueAxis
from bvi._problems.operators.user_functions import (
    call_ignoring_fp_errors,
    validate_returned_array,
    validate_returned_matrix,
)
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array

# The first evaluation, which finds the number of entries, keeps this distance from the bounds,
# at which the function may be undefined.
PROBE_MARGIN = 1.0


class NonlinearConstraintRows:
    """The one-sided rows of a `scipy.optimize.NonlinearConstraint`, and their derivatives."""

    def __init__(
        self, constraint: NonlinearConstraint, name: str, bounds: Bounds, labels: ArgumentLabels
    ) -> None:
        validate_not_keep_feasible(constraint, name)
        self._name = name
        self._bounds = bounds
        self._finite_differences = FiniteDifferences(bounds, relative_step=SECOND_ORDER_STEP)
        self.size = bounds.lower.shape[1]
        probe_x = clip_to_interior(*bounds, np.zeros(self.size), PROBE_MARGIN)[0]
        probe_value = call_ignoring_fp_errors(constraint.fun, probe_x)
        entry_count = as_real_array(probe_value, f"the value of {name}.fun").size
        self.rows = OneSidedRows.from_limits(constraint.lb, constraint.ub, entry_count, name)
        rows = ValueAxis(f"rows of {name}", entry_count)
        variables = ValueAxis(X_VARIABLES, self.size)
        labels.add_argument(f"{name}.lb", constraint.lb, rows.name)
        labels.add_argument(f"{name}.ub", constraint.ub, rows.name)
        self._fun = AlignedFunction(constraint.fun, f"{name}.fun", labels, (rows,))
        # SciPy's defaults for these are a string and a quasi-Newton strategy.
        self._jac, self._hess = (
            AlignedFunction(function, f"{name}.{field}", labels, (axis, variables))
            if callable(function := getattr(constraint, field))
            else None
            for field, axis in (("jac", rows), ("hess", variables))
        )

    def evaluate(self, x: Array) -> Array:
        """Return the left-hand side of each row."""
        entries = self._evaluate_entries(self._bounds.clip(x))
        return np.asarray(self.rows.signs * entries[:, self.rows.entry_indices])

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        """Return the Jacobian of `evaluate`."""
        x = self._bounds.clip(x)
        if self._jac is None:
            # The Jacobian is part of the KKT conditions, so its error limits the residual.
            jacobian = self._finite_differences.estimate_extrapolated_jacobian(
                self._evaluate_entries, x
            )
        else:
            jacobian = validate_returned_matrix(
                call_ignoring_fp_errors(self._jac, x[0].copy()),
                f"{self._name}.jac",
                1,
                (self.rows.entry_count, self.size),
            )
        return self.rows.select_rows(jacobian)

    def evaluate_hessian(self, x: Array, multipliers: Array) -> ScenarioMatrix:
        """Return the Hessian of the sum of the rows, weighted by `multipliers`."""
        x = self._bounds.clip(x)
        if self._hess is None:
            return self._finite_differences.estimate_jacobian(
                lambda trial_x: self.evaluate_jacobian(trial_x).T @ multipliers, x
            )
        entry_multipliers = self.rows.combine_multipliers(multipliers[0])
        hessian = call_ignoring_fp_errors(self._hess, x[0].copy(), entry_multipliers)
        if isinstance(hessian, LinearOperator):
            hessian = hessian @ np.eye(self.size)
        return validate_returned_matrix(hessian, f"{self._name}.hess", 1, (self.size, self.size))

    def _evaluate_entries(self, x: Array) -> Array:
        value = call_ignoring_fp_errors(self._fun, x[0].copy())
        return validate_returned_array(value, f"{self._name}.fun", (self.rows.entry_count,))[None]


class LagrangianTerm(NonlinearTerm):
    """The map (x, lambda) -> (nonlinear(x) + J(x)' lambda, -c(x)), where J is the Jacobian of c.

    The multipliers lambda start at the index `multiplier_start` of the argument.
    """

    def __init__(
        self,
        nonlinear: NonlinearTerm | None,
        constraints: Sequence[NonlinearConstraintRows],
        multiplier_start: int,
    ) -> None:
        self._nonlinear = nonlinear
        ends = multiplier_start + np.cumsum([item.rows.row_count for item in constraints])
        # Each constraint, with the slice of the argument that contains its multipliers.
        self.constraint_slices = [
            (constraint, slice(end - constraint.rows.row_count, end))
            for constraint, end in zip(constraints, ends, strict=True)
        ]
        self.size = int(ends[-1])
        self.is_sparse = nonlinear is None or nonlinear.is_sparse
        self.has_jacobian = nonlinear is None or nonlinear.has_jacobian

    def evaluate(self, x: Array) -> Array:
        value = np.zeros_like(x)
        if (nonlinear := self._nonlinear) is not None:
            value[:, : nonlinear.size] = nonlinear.evaluate(x[:, : nonlinear.size])
        for constraint, multiplier_slice in self.constraint_slices:
            variables = x[:, : constraint.size]
            jacobian = constraint.evaluate_jacobian(variables)
            value[:, : constraint.size] += jacobian.T @ x[:, multiplier_slice]
            value[:, multiplier_slice] = -constraint.evaluate(variables)
        return value

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        blocks = []
        if (nonlinear := self._nonlinear) is not None:
            blocks.append(nonlinear.evaluate_jacobian(x[:, : nonlinear.size]))
        for constraint, multiplier_slice in self.constraint_slices:
            variables = x[:, : constraint.size]
            jacobian = constraint.evaluate_jacobian(variables)
            jacobian = jacobian.shift_indices(multiplier_slice.start, 0)
            hessian = constraint.evaluate_hessian(variables, x[:, multiplier_slice])
            blocks += [hessian, jacobian.T, -jacobian]
        return ScenarioMatrix.from_sum(blocks, (self.size, self.size))


def append_nonlinear_constraints(
    F: SemilinearMap, bounds: Bounds, constraints: Sequence[NonlinearConstraintRows]
) -> tuple[SemilinearMap, Bounds]:
    """Return `F` and `bounds`, extended by the multipliers and KKT conditions of `constraints`."""
    if not constraints:
        return F, bounds
    limits = np.concatenate([constraint.rows.limits for constraint in constraints])[None]
    equality = np.concatenate([constraint.rows.equality for constraint in constraints])
    extended_map = F.append_constraints(ScenarioMatrix.zeros(len(equality), F.size), limits)
    return (
        replace(extended_map, nonlinear=LagrangianTerm(F.nonlinear, constraints, F.size)),
        bounds.concatenate(Bounds.from_equality_mask(equality)),
    )
