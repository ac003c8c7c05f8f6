"""Calls to the user's nonlinear functions, with clipped arguments and validated results."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from bvi._ipm.semilinear_map import NonlinearTerm
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._problems.argument_labels import SCENARIOS, ArgumentLabels, has_nondefault_labels
from bvi._problems.matrix_input import MatrixStack, parse_matrix, to_scenario_matrix
from bvi._problems.operators.compiled import CompiledFunction
from bvi._problems.operators.definitions import Operator, ScenarioOperator
from bvi._problems.operators.finite_differences import FiniteDifferences
from bvi._problems.operators.returned_labels import AlignedFunction, ValueAxis
from bvi._utils.arrays import Array
from bvi._utils.validation import as_real_array


def call_ignoring_fp_errors[T](function: Callable[..., T], *arguments: object) -> T:
    """Call `function` without NumPy's warnings. The methods handle NaN at a trial point."""
    with np.errstate(all="ignore"):
        return function(*arguments)


def validate_returned_array(value: object, name: str, shape: tuple[int, ...]) -> Array:
    """Return the `value` of the function `name` as an array of `shape`.

    If the sizes match, it is reshaped to or from a vector, but never between matrix shapes.
    """
    _validate_unlabeled(value, name)
    array = as_real_array(value, f"the value of {name}")
    if array.shape != shape and (array.size != np.prod(shape) or min(array.ndim, len(shape)) > 1):
        raise ValueError(f"{name} returned shape {array.shape}, but must return shape {shape}")
    return array.reshape(shape)


def validate_returned_matrix(
    value: Any, name: str, scenario_count: int, shape: tuple[int, int]
) -> ScenarioMatrix:
    """Return the `value` of the function `name` as matrices of `shape`.

    A single matrix with one row may be returned as a vector.
    """
    if (
        shape[0] == 1
        and scenario_count == 1
        and not isinstance(value, (ScenarioMatrix, MatrixStack))
        and np.ndim(value) < 2
    ):
        value = np.reshape(value, (1, -1))
    matrix = to_scenario_matrix(value, f"the value of {name}")
    if matrix.shape != shape or len(matrix.values) not in (1, scenario_count):
        raise ValueError(
            f"{name} returned {_describe_matrices(len(matrix.values), matrix.shape)}, "
            f"but must return {_describe_matrices(scenario_count, shape)}"
        )
    return matrix


def _validate_unlabeled(value: object, name: str) -> None:
    """Reject labels on the value of a function that is not an `AlignedFunction`."""
    if not isinstance(value, np.ndarray) and has_nondefault_labels(value):
        raise ValueError(
            f"{name} returned labeled data, which would be applied by position; "
            "put it in the order of the function's argument, and return its .to_numpy()"
        )


def _describe_matrices(matrix_count: int, shape: tuple[int, int]) -> str:
    return f"{matrix_count} {'matrix' if matrix_count == 1 else 'matrices'} of shape {shape}"


class UserTerm(NonlinearTerm):
    """An `Operator` or a `ScenarioOperator` as the nonlinear term of a stage.

    Its variables are `axis` of `labels`.
    """

    def __init__(
        self,
        operator: Operator | ScenarioOperator,
        name: str,
        scenario_count: int,
        bounds: Bounds,
        labels: ArgumentLabels,
        axis: str,
    ) -> None:
        self.size = bounds.lower.shape[1]
        self._name = name
        self._bounds = bounds
        self._is_batched = isinstance(operator, ScenarioOperator)
        self.is_coupled = not self._is_batched and scenario_count > 1
        # A coupled operator receives the variables of all scenarios as one row.
        self._argument_shape = (
            (1, scenario_count * self.size) if self.is_coupled else (scenario_count, self.size)
        )
        argument_size = self._argument_shape[1]

        pattern = None
        if operator.sparsity is not None:
            pattern = parse_matrix(operator.sparsity, f"{name}.sparsity")
            if pattern.shape != (argument_size, argument_size):
                raise ValueError(
                    f"{name}.sparsity has shape {pattern.shape}, "
                    f"but must have shape {(argument_size, argument_size)}"
                )
        scenarios, variables = ValueAxis(SCENARIOS, scenario_count), ValueAxis(axis, self.size)
        fun_axes = scenarios, variables
        jac_axes: tuple[ValueAxis, ...] = (*fun_axes, variables)
        if self.is_coupled:
            jac_axes = (ValueAxis.from_product(fun_axes),) * 2

        def wrap_function(function: Any, field: str, axes: tuple[ValueAxis, ...]) -> Any:
            full_name = f"{name}.{field}"
            if isinstance(function, LowLevelCallable):
                return CompiledFunction(function, full_name, argument_size, field == "jac", pattern)
            return None if function is None else AlignedFunction(function, full_name, labels, axes)

        self._fun = wrap_function(operator.fun, "fun", fun_axes)
        self._jac = wrap_function(operator.jac, "jac", jac_axes)
        if self.is_coupled:
            full_shape = (scenario_count, self.size)
            bounds = Bounds(
                *(np.broadcast_to(bound, full_shape).reshape(1, -1) for bound in bounds)
            )
        self._finite_differences = FiniteDifferences(bounds, pattern) if self._jac is None else None
        self.is_sparse = pattern is not None
        self.has_jacobian = self._jac is not None or pattern is not None

    def evaluate(self, x: Array) -> Array:
        argument = self._bounds.clip(x).reshape(self._argument_shape)
        return self._evaluate_batch(argument).reshape(x.shape)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        x = self._bounds.clip(x).reshape(self._argument_shape)
        if self._finite_differences is not None:
            with np.errstate(all="ignore"):
                return self._finite_differences.estimate_jacobian(self._evaluate_batch, x)
        batch_size, size = self._argument_shape
        if batch_size == 0:
            return ScenarioMatrix.zeros(size, size)
        return validate_returned_matrix(
            self._call_function(self._jac, x), f"{self._name}.jac", batch_size, (size, size)
        )

    def build_native_terms(self) -> list[core.NativeTerm]:
        if isinstance(self._fun, CompiledFunction) and isinstance(self._jac, CompiledFunction):
            term = None if self.is_coupled else self._fun.build_native_term(self._jac, self._bounds)
            if term is not None:
                return [term]
        return super().build_native_terms()

    def _evaluate_batch(self, x: Array) -> Array:
        if len(x) == 0:
            return x
        shape = x.shape if self._is_batched else x.shape[1:]
        value = self._call_function(self._fun, x)
        return validate_returned_array(value, f"{self._name}.fun", shape).reshape(x.shape)

    def _call_function(self, function: Any, x: Array) -> object:
        """Call `function` by its convention. Python code gets a copy of `x` that it may alter."""
        if isinstance(function, CompiledFunction):
            return function(x)
        if self._is_batched:
            return call_ignoring_fp_errors(function, x.copy(), np.arange(len(x)))
        return call_ignoring_fp_errors(function, x[0].copy())
