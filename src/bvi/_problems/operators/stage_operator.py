"""Conversion of one stage's operator and bounds to a `SemilinearMap` with `Bounds`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
lazy from scipy.optimize import Bounds as ScipyBounds

from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds, broadcast_bounds, parse_bounds
from bvi._linalg.bounds_argument import split_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.argument_labels import SCENARIOS, ArgumentLabels
from bvi._problems.matrix_input import (
    is_boolean_mask,
    parse_matrix,
    parse_variable_indices,
    validate_matrix_shape,
)
from bvi._problems.operators.aggregative import AggregativeOperator, AggregativeTerm
from bvi._problems.operators.definitions import (
    Affine,
    AnyOperator,
    Operator,
    PiecewiseLinear,
    Resolvent,
    ScenarioOperator,
    get_terms,
)
from bvi._problems.operators.returned_labels import AlignedFunction, ValueAxis
from bvi._problems.operators.user_functions import UserTerm
from bvi._utils.arrays import Array, collapse_equal_rows, hstack_broadcast
from bvi._utils.validation import (
    as_real_array,
    as_scenario_vectors,
    broadcast_scenario_vectors,
    validate_finite,
    validate_integer,
)

# A pair (lower, upper), or a pair (min, max) for each variable. None means no bound.
type BoundsLike = Sequence[ArrayLike | Sequence[float | None] | None] | ScipyBounds | None
# Pairs of an argument's name and the size that it implies, if any.
type ImpliedSizes = list[tuple[str, int | None]]


class StageOperator(NamedTuple):
    """The operator and bounds of x or of z, including any multipliers that were appended."""

    map: SemilinearMap
    bounds: Bounds
    # The number of the user's variables, which come first.
    size: int
    resolvent: Callable[[Array, float], ArrayLike] | None = None
    # The terms that `map` represents. Their first slopes are zero, having been moved to `map.c`.
    piecewise_linear_terms: tuple[PiecewiseLinear, ...] = ()

    @classmethod
    def create_empty(cls) -> Self:
        """Return a stage without variables."""
        return cls(SemilinearMap.zeros(0), Bounds.create_unbounded(0), 0)

    def append_constraints(
        self, matrix: ScenarioMatrix, limits: Array, multiplier_bounds: Bounds
    ) -> StageOperator:
        """Append the multipliers of the constraints ``matrix @ x <= limits``."""
        if matrix.shape[0] == 0:
            return self
        matrix = matrix.with_shape(matrix.shape[0], self.map.size)
        return self._replace(
            map=self.map.append_constraints(matrix, limits),
            bounds=self.bounds.concatenate(multiplier_bounds),
        )


def get_implied_scenario_count(array: Array, ndim: int = 2) -> int | None:
    """Return the length of the scenario axis, which `array` has if it has `ndim` dimensions.

    A length of 1 is broadcast to all scenarios, so it implies nothing.
    """
    return len(array) if array.ndim == ndim and len(array) != 1 else None


def get_implied_size(array: Array) -> int | None:
    """Return the length of the last axis of `array`, or None for a scalar."""
    return array.shape[-1] if array.ndim else None


class StageInput:
    """The validated operator and bounds of one stage, and the sizes that they imply.

    Their labels are added to `argument_labels`, in which `axis` is this stage's variables.
    """

    def __init__(
        self,
        operator: object,
        name: str,
        bounds: BoundsLike,
        bounds_name: str,
        argument_labels: ArgumentLabels,
        axis: str,
    ) -> None:
        self._argument_labels = argument_labels
        self._axis = axis
        self._name = name
        self._bounds_name = bounds_name
        bound_pair = split_bounds(bounds, bounds_name)
        self._bounds = parse_bounds(*bound_pair, bounds_name)
        for side, bound in zip(("lower", "upper"), bound_pair, strict=True):
            self._argument_labels.add_argument(f"{bounds_name} ({side})", bound, SCENARIOS, axis)
        self._matrices: list[ScenarioMatrix] = []
        self._offsets: list[Array] = []
        self._piecewise_linear_terms: list[PiecewiseLinear] = []
        self._nonlinear_terms: list[Operator | ScenarioOperator | AggregativeOperator] = []
        self._resolvents: list[Resolvent] = []
        self.implied_sizes: ImpliedSizes = []
        self.implied_scenario_counts: ImpliedSizes = []

        if callable(operator):
            operator = Operator(operator)
        if isinstance(operator, AnyOperator):
            for term in get_terms(operator):
                self._add_term(term)
        elif operator is not None:
            raise ValueError(
                f"{name} must be an Affine, Operator or ScenarioOperator, "
                f"got {type(operator).__name__}"
            )
        if (term_count := len(self._nonlinear_terms)) > 1:
            raise ValueError(f"{name} may have at most one nonlinear term, got {term_count}")
        if (term_count := len(self._resolvents)) > 1:
            raise ValueError(f"{name} may have at most one Resolvent, got {term_count}")

        self.implied_scenario_counts += [
            (bounds_name, get_implied_scenario_count(bound)) for bound in self._bounds
        ]
        self.takes_full_vector = any(isinstance(term, Operator) for term in self._nonlinear_terms)
        self.bounds_size = max(
            (bound.shape[-1] for bound in self._bounds if bound.ndim), default=None
        )

    def build_operator(self, scenario_count: int, size: int) -> StageOperator:
        """Check all terms against the final sizes, and sum them."""
        name, shape = self._name, (size, size)
        bounds = broadcast_bounds(self._bounds, self._bounds_name, scenario_count, size)
        matrices = [
            validate_matrix_shape(M, f"{name}.M", scenario_count, shape) for M in self._matrices
        ]
        offsets = [
            broadcast_scenario_vectors(c, f"{name}.c", scenario_count, size) for c in self._offsets
        ] or [np.zeros((1, size))]
        labels, resolvent = self._argument_labels, None
        nonlinear: NonlinearTerm | None = None
        match self._nonlinear_terms:
            case [AggregativeOperator() as aggregative_operator]:
                nonlinear = AggregativeTerm(aggregative_operator, name)
            case [Operator() | ScenarioOperator() as operator]:
                nonlinear = UserTerm(operator, name, scenario_count, bounds, labels, self._axis)
        smooth_map = SemilinearMap(
            ScenarioMatrix.from_sum(matrices, shape), sum(offsets[1:], offsets[0]), nonlinear
        )
        if self._resolvents:
            axes = ValueAxis(SCENARIOS, scenario_count), ValueAxis(self._axis, size)
            resolvent = AlignedFunction(self._resolvents[0].fun, "the Resolvent", labels, axes)
        stage = StageOperator(smooth_map, bounds, size, resolvent)
        for term in self._piecewise_linear_terms:
            stage = _append_piecewise_linear(stage, term, name)
        return stage

    def _add_term(self, term: AnyOperator) -> None:
        name, axis, add_labels = self._name, self._axis, self._argument_labels.add_argument
        if isinstance(term, Affine):
            M = None if term.M is None else parse_matrix(term.M, f"{name}.M")
            c = as_scenario_vectors(term.c, f"{name}.c")
            add_labels(f"{name}.M", term.M, SCENARIOS, axis, axis)
            add_labels(f"{name}.c", term.c, SCENARIOS, axis)
            self._offsets.append(c)
            self.implied_sizes.append((f"{name}.c", get_implied_size(c)))
            self.implied_scenario_counts.append((f"{name}.c", get_implied_scenario_count(c)))
            if M is not None:
                self._matrices.append(M)
                self.implied_sizes.append((f"{name}.M", M.shape[1]))
                self.implied_scenario_counts.append(
                    (f"{name}.M", get_implied_scenario_count(M.values))
                )
        elif isinstance(term, PiecewiseLinear):
            breakpoints = as_real_array(term.breakpoints, f"{name}.breakpoints")
            slopes = as_real_array(term.slopes, f"{name}.slopes")
            term_axis = axis
            if term.variables is not None:
                term_axis = (
                    f"variables of PiecewiseLinear {len(self._piecewise_linear_terms)} of {name}"
                )
                variables_axis = axis if is_boolean_mask(term.variables) else term_axis
                add_labels(f"{name}.variables", term.variables, variables_axis)
            add_labels(f"{name}.breakpoints", term.breakpoints, SCENARIOS, term_axis, None)
            add_labels(f"{name}.slopes", term.slopes, SCENARIOS, term_axis, None)
            self._piecewise_linear_terms.append(
                PiecewiseLinear(breakpoints, slopes, term.variables)
            )
            self.implied_scenario_counts += [
                (f"{name}.breakpoints", get_implied_scenario_count(breakpoints, ndim=3)),
                (f"{name}.slopes", get_implied_scenario_count(slopes, ndim=3)),
            ]
        elif isinstance(term, Resolvent):
            self._resolvents.append(term)
        elif isinstance(term, AggregativeOperator):
            self._nonlinear_terms.append(term)
        elif isinstance(term, (Operator, ScenarioOperator)):
            self._nonlinear_terms.append(term)
            # The pattern of an `Operator` may span all scenarios, so its axis is a separate one.
            pattern_axis = axis if isinstance(term, ScenarioOperator) else f"arguments of {name}"
            add_labels(f"{name}.sparsity", term.sparsity, pattern_axis, pattern_axis)
            if term.size is not None:
                size = validate_integer(term.size, f"{name}.size", 0)
                self.implied_sizes.append((f"{name}.size", size))


def _append_piecewise_linear(
    stage: StageOperator, term: PiecewiseLinear, name: str
) -> StageOperator:
    """Add `term` to `stage`. A jump of height h at b is a multiplier in [0, h] for x <= b."""
    indices = parse_variable_indices(term.variables, f"{name}.variables", stage.size)
    breakpoints, slopes = np.atleast_1d(term.breakpoints), np.atleast_1d(term.slopes)
    variable_count, breakpoint_count = len(indices), breakpoints.shape[-1]
    breakpoints = _validate_table(breakpoints, f"{name}.breakpoints", indices, breakpoint_count)
    slopes = _validate_table(slopes, f"{name}.slopes", indices, breakpoint_count + 1)

    # The first slope of each variable is a constant term of the operator.
    scatter_matrix = ScenarioMatrix(
        indices,
        np.arange(variable_count),
        np.ones((1, variable_count)),
        (stage.size, variable_count),
    )
    offset = hstack_broadcast(
        scatter_matrix @ slopes[:, :, 0], np.zeros((1, stage.map.size - stage.size))
    )
    shifted_term = PiecewiseLinear(breakpoints, slopes - slopes[:, :, :1], indices)
    stage = stage._replace(
        map=replace(stage.map, c=stage.map.c + offset),
        piecewise_linear_terms=(*stage.piecewise_linear_terms, shifted_term),
    )

    row_count = variable_count * breakpoint_count
    matrix = ScenarioMatrix(
        np.arange(row_count),
        indices.repeat(breakpoint_count),
        np.ones((1, row_count)),
        (row_count, stage.size),
    )
    jumps = collapse_equal_rows(np.diff(slopes).reshape(len(slopes), -1))
    limits = breakpoints.reshape(len(breakpoints), -1).copy()
    return stage.append_constraints(matrix, limits, Bounds(np.zeros((1, row_count)), jumps))


def _validate_table(table: Array, name: str, indices: Array, column_count: int) -> Array:
    """Broadcast breakpoints or slopes to (W or 1, variables, `column_count`), and check that they
    are finite and nondecreasing. `indices` identifies the variables in errors."""
    shape = (len(indices), column_count)
    if (
        table.ndim > 3
        or table.shape[-1] != column_count
        or table.shape[-2:-1] not in ((), (1,), (len(indices),))
    ):
        raise ValueError(f"{name} has shape {table.shape}, but its shape must end in {shape}")
    table = np.broadcast_to(table, (len(table) if table.ndim == 3 else 1, *shape))
    validate_finite(table.reshape(len(table), -1), name)
    if (is_decreasing := np.diff(table) < 0).any():
        scenario, row, _ = np.argwhere(is_decreasing)[0]
        raise ValueError(f"{name} decrease for variable {indices[row]} in scenario {scenario}")
    return table
