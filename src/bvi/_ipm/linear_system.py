"""Linear solves with the matrix of an affine `BlockMCP`, on flat vectors (u.ravel(), y)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, SolverResources
from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._utils.arrays import Array, collapse_equal_rows, compute_max_abs, hstack_broadcast

# A scaled diagonal entry this large makes the solution zero in its row.
FIXED_DIAGONAL = 1e60
# A solution is refined until its scaled residual is this fraction of the right-hand side.
SOLVE_ACCURACY = 1e-10


@dataclass(frozen=True, eq=False)
class FlatLayout:
    """Converts between a flat vector and its blocks, for a system on one process."""

    weights: Array
    block_size: int
    link_count: int

    @classmethod
    def from_system(cls, system: BlockMCP) -> Self:
        return cls(system.weights, system.block_size, system.link_count)

    @property
    def size(self) -> int:
        return len(self.weights) * self.block_size + self.link_count

    def split_vector(self, x: Array) -> BlockVector:
        """Return views of u and y."""
        split = self.size - self.link_count
        return x[:split].reshape(len(self.weights), self.block_size), x[split:]

    def join_vector(self, u: Array, y: Array | float) -> Array:
        """Return the flat vector of `u` and `y`, which are broadcast."""
        x = np.empty(self.size, u.dtype)
        block_part, link_part = self.split_vector(x)
        block_part[...], link_part[...] = u, y
        return x

    def repeat_blocks(self, values: Array) -> Array:
        """Expand `values`, which has an entry for each of (u_w, y), to a flat vector."""
        return self.join_vector(values[: self.block_size], values[self.block_size :])

    def repeat_links(self, x: Array) -> Array:
        """Return a row (u_w, y) for each scenario."""
        u, y = self.split_vector(x)
        return hstack_broadcast(u, y[None])

    def compute_expectation(self, rows: Array) -> Array:
        """Return the weighted sum of `rows`, or the one row that all scenarios share."""
        return rows[0] if len(rows) == 1 else np.einsum("w,wj->j", self.weights, rows)

    def compute_inner_product(self, left: Array, right: Array) -> float:
        """Return the inner product in which each block counts with its weight."""
        block_products, link_products = self.split_vector(left * right)
        return float(self.compute_expectation(block_products).sum() + link_products.sum())

    def assemble_rows(self, scenario_rows: Array, link_rows: Array | float) -> Array:
        """Return the flat vector of `scenario_rows` over (u_w, y), with `link_rows` added."""
        link_terms = self.compute_expectation(scenario_rows[:, self.block_size :])
        return self.join_vector(scenario_rows[:, : self.block_size], link_terms + link_rows)

    def multiply_matrix(self, system: BlockMCP, x: Array) -> Array:
        """Return the product of the matrix of the affine `system` with `x`."""
        rows, size = self.repeat_links(x), self.block_size + self.link_count
        products = multiply_sum(
            [part.with_shape(size, size) for part in system.expand_terms()], rows
        )
        return self.assemble_rows(products, (system.linking_map.M @ self.split_vector(x)[1])[0])

    def evaluate_operator(self, system: BlockMCP, x: Array) -> Array:
        """Return the value of the affine `system` at `x`."""
        offset = self.assemble_rows(system.concatenate_offsets(), system.linking_map.c[0])
        return self.multiply_matrix(system, x) + offset

    def replace_offset(self, system: BlockMCP, offset: Array) -> BlockMCP:
        """Return the affine `system` with the flat vector `offset` as its constant term."""
        block_offset, link_offset = self.split_vector(offset)
        linking_map = replace(system.linking_map, c=link_offset[None])
        return replace(system, offsets=(block_offset,), linking_map=linking_map)

    def replace_bounds(self, system: BlockMCP, bounds: Bounds) -> BlockMCP:
        """Return `system` with `bounds`, which are flat vectors."""
        (block_lower, link_lower), (block_upper, link_upper) = map(self.split_vector, bounds)
        return replace(
            system,
            bound_segments=(Bounds(*map(collapse_equal_rows, (block_lower, block_upper))),),
            linking_bounds=Bounds(link_lower[None], link_upper[None]),
        )


def multiply_sum(matrices: Sequence[ScenarioMatrix], x: Array) -> Array:
    """Return the product of the sum of `matrices` with `x`."""
    product = matrices[0] @ x
    for matrix in matrices[1:]:
        product = product + matrix @ x
    return product


def transpose_system(system: BlockMCP) -> BlockMCP:
    """Return the affine `system` with the adjoint of its matrix, in the weighted inner product."""
    return replace(
        system,
        terms=tuple(MatrixTerm(matrix.T, is_skew) for matrix, is_skew in system.terms),
        linking_map=replace(system.linking_map, M=system.linking_map.M.T),
    )


class LinearSystemSolver:
    """Solves with the matrix of a system plus a diagonal. All its systems have one pattern."""

    def __init__(self, layout: FlatLayout, scaling: Scaling, resources: SolverResources) -> None:
        self._layout, self._scaling, self._resources = layout, scaling, resources
        self._row_scale = layout.repeat_blocks(scaling.objective_scale / scaling.variable_scale)
        self._solver: BlockArrowSolver | None = None

    @property
    def kernel(self) -> core.IpmKernel:
        return self._get_solver().native

    def load_matrix(self, system: BlockMCP) -> None:
        """Load the matrix of `system`. `set_diagonal` must follow."""
        if self._solver is None:
            self._solver = BlockArrowSolver(system, self._resources, self._scaling)
        else:
            self._solver.reload_coefficients(system)

    def set_diagonal(self, diagonal: Array) -> None:
        """Set the diagonal. The next solve factors the matrix."""
        self._get_solver().set_diagonal(self._layout.split_vector(diagonal))

    def solve(self, rhs: Array) -> Array:
        norm = compute_max_abs(rhs / self._row_scale)
        if norm == 0:
            return np.zeros_like(rhs)
        solution, _, _ = self._get_solver().solve_linear_system(
            self._layout.split_vector(rhs), SOLVE_ACCURACY * norm
        )
        return self._layout.join_vector(*solution)

    def _get_solver(self) -> BlockArrowSolver:
        assert self._solver is not None
        return self._solver
