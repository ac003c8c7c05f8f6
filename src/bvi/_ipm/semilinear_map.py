"""The internal form of an operator: an affine map plus an optional nonlinear term.

Arguments and values have one row for each scenario. Those of a first-stage map have a single row.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array, hstack_broadcast
from bvi._utils.resource_limits import SOLVE_THREAD_COUNT

# N'(x) x is estimated by a backward difference between x and this multiple of x.
DIFFERENCE_POINT_FACTOR = 0.99
# The reciprocal of the relative step of that difference, 1 / (1 - DIFFERENCE_POINT_FACTOR).
INVERSE_DIFFERENCE_STEP = 100


class Summands(NamedTuple):
    """The additive terms of a nonlinear map. Output k of `terms` is added to row `rows[k]`."""

    rows: Array
    terms: NonlinearTerm


class NonlinearTerm(ABC):
    """A nonlinear map of the first `size` variables of each scenario."""

    size: int
    is_sparse = False  # True if the Jacobian is known to be sparse.
    is_coupled = False  # True if a scenario's value depends on the variables of other scenarios.
    has_jacobian = True  # False if a Jacobian costs one evaluation for each variable.

    @abstractmethod
    def evaluate(self, x: Array) -> Array:
        """Return the value at `x`."""

    @abstractmethod
    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        """Return each scenario's Jacobian or, if `is_coupled`, a single one for x.ravel()."""

    def build_native_terms(self) -> list[core.NativeTerm]:
        """Return terms of cpp/terms whose sum is this one. The default calls back into Python."""
        return [create_callback_term(self.evaluate, self.evaluate_jacobian, (self.size, self.size))]

    def linearize(self, x: Array) -> SemilinearMap:
        """Return the first-order Taylor approximation at `x`."""
        return SemilinearMap.from_linearization(x, self.evaluate(x), self.evaluate_jacobian(x))

    def compute_term_magnitudes(self, x: Array) -> Array:
        """Return for each output the sum of the absolute values of its known additive terms."""
        return np.abs(self.evaluate(x))

    def get_summands(self) -> Summands | None:
        """Return the additive terms of each output, or None if they are unknown."""
        return None

    @property
    def is_decoupled_when_frozen(self) -> bool:
        """True if the scenarios are independent after `freeze_coupling`."""
        return not self.is_coupled

    def freeze_coupling(self, full_map: SemilinearMap, x: Array) -> SemilinearMap:
        """Return `full_map`, which contains this term, with the coupling fixed at its value at `x`.

        The default returns `full_map` unchanged.
        """
        return full_map

    def mask_variables(self, variables: Array) -> NonlinearTerm:
        """Return this term with zero substituted wherever the mask `variables` is true."""
        return _MaskedTerm(self, variables) if variables.any() else self

    def evaluate_scenario_jacobian(self, x: Array) -> ScenarioMatrix:
        """Return the derivative of each scenario's value with respect to its variables only."""
        jacobian = self.evaluate_jacobian(x)
        if not self.is_coupled:
            return jacobian
        size = self.size
        is_block_diagonal = jacobian.rows // size == jacobian.cols // size
        blocks = jacobian.select_entries(is_block_diagonal).sum_duplicates()
        scenarios, rows = np.divmod(blocks.rows, size)
        keys, entry_indices = np.unique(rows * size + blocks.cols % size, return_inverse=True)
        values = np.zeros((len(x), len(keys)))
        values[scenarios, entry_indices] = blocks.values[0]
        return ScenarioMatrix(keys // size, keys % size, values, (size, size))


class NativeTermSum(NonlinearTerm):
    """The sum of `terms`, which are implemented in cpp/terms, on `size` variables."""

    def __init__(self, terms: Sequence[core.NativeTerm], size: int) -> None:
        self.size = size
        self._terms = list(terms)

    def build_native_terms(self) -> list[core.NativeTerm]:
        return self._terms

    def evaluate(self, x: Array) -> Array:
        return core.evaluate_terms(self._terms, x, SOLVE_THREAD_COUNT.get())

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        jacobians = core.evaluate_term_jacobians(self._terms, x, SOLVE_THREAD_COUNT.get())
        return sum_native_jacobians(jacobians, self.size)


def sum_native_jacobians(
    jacobians: Sequence[tuple[Array, Array, Array]], size: int
) -> ScenarioMatrix:
    """Return the sum of square matrices of `size` rows, each given as (rows, cols, values)."""
    shape = (size, size)
    return ScenarioMatrix.from_sum([ScenarioMatrix(*arrays, shape) for arrays in jacobians], shape)


def create_callback_term(
    evaluate: Callable[[Array], Array],
    evaluate_jacobian: Callable[[Array], ScenarioMatrix],
    shape: tuple[int, int],
) -> core.NativeTerm:
    """Return a term of cpp/terms that calls Python functions. Its Jacobian has this `shape`."""

    def evaluate_entries(x: Array) -> tuple[Array, Array, Array]:
        jacobian = evaluate_jacobian(x)
        return jacobian.rows, jacobian.cols, jacobian.values

    return core.create_callback_term(*shape, evaluate, evaluate_entries)


def weight_native_rows(
    terms: Sequence[core.NativeTerm],
    constants: Array,
    target_rows: Array | None = None,
    coefficients: Array | None = None,
    variables: Array | None = None,
) -> list[core.NativeTerm]:
    """Multiply row j of `terms` by constants[:, j] + coefficients[j] * x[:, variables[j]].

    The product goes to row `target_rows[j]`, which is j by default, or is dropped if that is -1.
    """
    row_count = constants.shape[-1]
    if target_rows is None:
        target_rows = np.arange(row_count)
    if coefficients is None or variables is None:
        coefficients, variables = np.zeros(row_count), np.zeros(row_count, int)
    arrays = (np.atleast_2d(constants), coefficients, variables, target_rows)
    return [core.create_weighted_term(term, *arrays) for term in terms]


class _MaskedTerm(NonlinearTerm):
    """x -> term(x), with the variables in `zero_mask` set to zero."""

    def __init__(self, term: NonlinearTerm, zero_mask: Array) -> None:
        self.size = term.size
        self._term = term
        self._keep_mask = ~zero_mask

    def evaluate(self, x: Array) -> Array:
        return self._term.evaluate(x * self._keep_mask)

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        jacobian = self._term.evaluate_jacobian(x * self._keep_mask)
        return jacobian.select_entries(self._keep_mask[jacobian.cols])


@dataclass(frozen=True, eq=False)
class SemilinearMap:
    """x -> M x + c + nonlinear(x). The nonlinear term acts on the leading variables and rows."""

    M: ScenarioMatrix
    c: Array
    nonlinear: NonlinearTerm | None = None

    @classmethod
    def zeros(cls, size: int, nonlinear: NonlinearTerm | None = None) -> Self:
        """Return the map of `size` variables whose affine part is zero."""
        return cls(ScenarioMatrix.zeros(size, size), np.zeros((1, size)), nonlinear)

    @classmethod
    def from_linearization(cls, x: Array, value: Array, jacobian: ScenarioMatrix) -> Self:
        """Return the affine map that has this `value` at `x` and this `jacobian`."""
        return cls(jacobian, value - jacobian @ x)

    @property
    def size(self) -> int:
        """The number of variables in each scenario."""
        return self.M.shape[0]

    @property
    def is_coupled(self) -> bool:
        """True if a scenario's value depends on the variables of other scenarios."""
        return self.nonlinear is not None and self.nonlinear.is_coupled

    def __call__(self, x: Array) -> Array:
        value = self.M @ x
        value += self.c
        if (term := self.nonlinear) is not None:
            value[:, : term.size] += term.evaluate(x[:, : term.size])
        return value

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        """Return each scenario's Jacobian at `x`, without the derivatives between scenarios."""
        if (term := self.nonlinear) is None:
            return self.M
        return self.M + term.evaluate_scenario_jacobian(x[:, : term.size])

    def freeze_coupling(self, x: Array) -> SemilinearMap:
        """Fix the coupling between scenarios at its value at `x`, if the nonlinear term can."""
        return self if self.nonlinear is None else self.nonlinear.freeze_coupling(self, x)

    def compute_term_magnitudes(self, x: Array) -> Array:
        """Return for each output the sum of the absolute values of its additive terms."""
        magnitudes = abs(self.M) @ np.abs(x) + np.abs(self.c)
        if (term := self.nonlinear) is not None:
            magnitudes[:, : term.size] += term.compute_term_magnitudes(x[:, : term.size])
        return magnitudes

    def compute_gap_terms(self, x: Array, bounds: Bounds) -> Array:
        """Return the four inner products that normalize the gap, in one row for each row of `x`.

        With N the nonlinear term, they are x'c, x'M x, |x|'|N(x)| and an estimate of
        |x|'|N'(x) x|. N is evaluated only within `bounds`.
        """
        products = np.zeros((len(x), 4))
        if self.size == 0:
            return products
        for column, value in enumerate((self.c, self.M @ x)):
            products[:, column] = np.einsum("...j,...j->...", x, value)
        if (term := self.nonlinear) is not None:
            point = x[:, : term.size]
            shifted_point = bounds.clip(DIFFERENCE_POINT_FACTOR * x)[:, : term.size]
            value = term.evaluate(point)
            derivative = INVERSE_DIFFERENCE_STEP * (value - term.evaluate(shifted_point))
            for column, factor in enumerate((value, derivative), 2):
                products[:, column] = np.abs(point * factor).sum(axis=1)
        return products

    def scale_rows(self, weights: Array) -> SemilinearMap:
        """Return the map x -> weights * self(x)."""
        if (term := self.nonlinear) is not None:
            native_terms = weight_native_rows(term.build_native_terms(), weights[..., : term.size])
            term = NativeTermSum(native_terms, term.size)
        return SemilinearMap(self.M.scale(left=weights), self.c * weights, term)

    def restrict_to_leading(self, size: int) -> SemilinearMap:
        """Return the map on the first `size` variables and rows, with the other variables at 0."""
        keep_mask = np.arange(self.size) < size
        M = self.M.extract_submatrix(keep_mask, keep_mask)
        return SemilinearMap(M, self.c[:, :size], self.nonlinear)

    def add_linear_term(self, matrix: ScenarioMatrix, center: Array) -> SemilinearMap:
        """Return the map x -> self(x) + matrix @ (x - center)."""
        return replace(self, M=self.M + matrix, c=self.c - matrix @ center)

    def append_constraints(self, rows: ScenarioMatrix, limits: Array) -> SemilinearMap:
        """Return the KKT map for the constraints rows @ x <= limits, on (x, multipliers)."""
        size = self.size + rows.shape[0]
        constraint_block = rows.shift_indices(self.size, 0)
        M = ScenarioMatrix.from_sum([self.M, constraint_block.T, -constraint_block], (size, size))
        return SemilinearMap(M, hstack_broadcast(self.c, limits), self.nonlinear)
