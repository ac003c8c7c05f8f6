"""The block-arrow mixed complementarity problem (MCP) that the interior-point kernel solves.

Each scenario w has `block_size` variables u_w, and all scenarios share `link_count` linking
variables y. With T_w the sum of the matrix terms, the offsets and the nonlinear term:

    T_w(u_w, y)[:block_size]                                    _|_  u_w within block_bounds
    linking_map(y) + sum_w weights[w] T_w(u_w, y)[block_size:]  _|_  y within linking_bounds
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.semilinear_map import NonlinearTerm, SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._utils.arrays import Array, hstack_broadcast
from bvi._utils.process_group import SERIAL, ProcessGroup

# A pair (u, y), where u has one row for each scenario and y is a vector.
type BlockVector = tuple[Array, Array]

# The minimum scale of a problem without variables. It is finite, so that products with it are too.
EMPTY_PROBLEM_SCALE = 1e150


class MatrixTerm(NamedTuple):
    """The linear term `matrix` or, if `is_skew`, the skew-symmetric term matrix - matrix'."""

    matrix: ScenarioMatrix
    is_skew: bool = False


class Scaling(NamedTuple):
    """The typical magnitudes of the variables (u_w, y) and of their rows.

    Variable i has the magnitude variable_scale[i], and its row has the magnitude
    objective_scale / variable_scale[i].
    """

    variable_scale: Array
    objective_scale: float

    @property
    def min_scale(self) -> float:
        """The smallest magnitude of a variable or row. It converts a scaled error to a residual."""
        row_scale = self.objective_scale / self.variable_scale
        return float(np.minimum(self.variable_scale, row_scale).min(initial=EMPTY_PROBLEM_SCALE))

    @property
    def max_scale(self) -> float:
        """The largest magnitude of a variable or row."""
        row_scale = self.objective_scale / self.variable_scale
        return float(np.maximum(self.variable_scale, row_scale).max(initial=0))

    @property
    def diagonal_scale(self) -> Array:
        """The typical magnitude of each diagonal entry of the Jacobian."""
        return self.objective_scale / self.variable_scale**2


def _create_empty_mask() -> Array:
    return np.zeros(0, bool)


@dataclass(frozen=True, eq=False)
class BlockMCP:
    """The data of a block-arrow MCP. The module's docstring states the problem."""

    terms: tuple[MatrixTerm, ...]
    # Consecutive segments of the constant term. Rows after the last segment have the constant 0.
    offsets: tuple[Array, ...]
    # Consecutive segments of the bounds of u_w. Each segment may be shared by all scenarios.
    bound_segments: tuple[Bounds, ...]
    weights: Array
    # A nonlinear term in the leading entries of (u_w, y).
    nonlinear: NonlinearTerm | None = None
    linking_map: SemilinearMap = field(default_factory=lambda: SemilinearMap.zeros(0))
    linking_bounds: Bounds = field(default_factory=lambda: Bounds.create_unbounded(0))
    process_group: ProcessGroup = SERIAL
    # The next three fields are masks over (u_w, y), and are empty where they do not apply.
    # The multipliers of a linear program, which may take a separate step length.
    is_dual: Array = field(default_factory=_create_empty_mask)
    # The tail indicators of risk measures.
    is_indicator: Array = field(default_factory=_create_empty_mask)
    # The variables that are eliminated before their constraints. See
    # cpp/structure/block_arrow_problem.hpp.
    eliminate_first: Array = field(default_factory=_create_empty_mask)

    @property
    def scenario_count(self) -> int:
        """The number of scenarios of this process."""
        return len(self.weights)

    @property
    def block_size(self) -> int:
        """The length of u_w."""
        return sum(bounds.lower.shape[1] for bounds in self.bound_segments)

    @property
    def link_count(self) -> int:
        """The length of y."""
        return self.linking_map.size

    @property
    def block_bounds(self) -> Bounds:
        """The bounds of u_w, concatenated on each access."""
        return Bounds.concatenate(*self.bound_segments)

    @property
    def is_affine(self) -> bool:
        """True if neither the scenarios nor the linking map have a nonlinear term."""
        return self.nonlinear is None and self.linking_map.nonlinear is None

    def split_vector(self, values: Array) -> BlockVector:
        """Split the last axis of `values`, which runs over (u_w, y), into those two parts."""
        block_size = self.block_size
        return values[..., :block_size], values[..., block_size:]

    def clip_point(self, u: Array, y: Array) -> BlockVector:
        """Project (u, y) onto the bounds."""
        return self.block_bounds.clip(u), self.linking_bounds.clip(y)[0]

    def pad_offsets(self) -> list[Array]:
        """Return `offsets` and a final segment of zeros, which together cover (u_w, y)."""
        offset_size = sum(segment.shape[1] for segment in self.offsets)
        return [*self.offsets, np.zeros((1, self.block_size + self.link_count - offset_size))]

    def concatenate_offsets(self) -> Array:
        """Return the constant term as one array over (u_w, y)."""
        return hstack_broadcast(*self.pad_offsets())

    def expand_terms(self) -> list[ScenarioMatrix]:
        """Return matrices whose sum is the Jacobian of the affine part of T_w."""
        transposes = [-term.matrix.T for term in self.terms if term.is_skew]
        return [term.matrix for term in self.terms] + transposes

    def add_proximal_term(self, weight: Array, u: Array, y: Array) -> BlockMCP:
        """Return the problem with diag(weight) times the displacement from (u, y) added."""
        block_weight, link_weight = self.split_vector(weight)
        proximal_offset = hstack_broadcast(block_weight * u, np.zeros((1, self.link_count)))
        return replace(
            self,
            terms=(*self.terms, MatrixTerm(ScenarioMatrix.from_diagonal(block_weight))),
            offsets=(self.concatenate_offsets() - proximal_offset,),
            linking_map=self.linking_map.add_linear_term(
                ScenarioMatrix.from_diagonal(link_weight), y
            ),
        )

    def flatten_scenarios(self) -> BlockMCP:
        """Merge all scenarios into one block, as a nonlinear term that couples them requires."""
        assert self.nonlinear is not None
        scenario_count, block_size = self.scenario_count, self.block_size
        scenarios = np.arange(scenario_count)[:, None]
        flat_size = scenario_count * block_size + self.link_count

        def flatten_indices(indices: Array) -> Array:
            return np.where(
                indices < block_size,
                indices + scenarios * block_size,
                indices + (scenario_count - 1) * block_size,
            ).ravel()

        def flatten_matrix(matrix: ScenarioMatrix) -> MatrixTerm:
            values = matrix.values * np.where(matrix.rows < block_size, 1.0, self.weights[:, None])
            rows, cols = flatten_indices(matrix.rows), flatten_indices(matrix.cols)
            return MatrixTerm(
                ScenarioMatrix(rows, cols, values.reshape(1, -1), (flat_size, flat_size))
            )

        block_offset, link_offset = self.split_vector(
            np.broadcast_to(
                self.concatenate_offsets(), (scenario_count, block_size + self.link_count)
            )
        )
        lower, upper = (
            np.broadcast_to(bound, (scenario_count, block_size)).reshape(1, -1)
            for bound in self.block_bounds
        )
        return replace(
            self,
            terms=tuple(map(flatten_matrix, self.expand_terms())),
            offsets=(block_offset.reshape(1, -1), (self.weights @ link_offset)[None]),
            bound_segments=(Bounds(lower, upper),),
            weights=np.ones(1),
            nonlinear=_FlattenedTerm(self.nonlinear, scenario_count, block_size),
        )


class _FlattenedTerm(NonlinearTerm):
    """A term that couples the scenarios, as a function of their concatenated blocks."""

    def __init__(self, coupled_term: NonlinearTerm, scenario_count: int, block_size: int) -> None:
        self.size = scenario_count * block_size
        self._coupled_term = coupled_term
        # The flat index of each argument of the coupled term, with one row for each scenario.
        flat_indices = np.arange(self.size).reshape(scenario_count, block_size)
        self._indices = flat_indices[:, : coupled_term.size]

    def evaluate(self, x: Array) -> Array:
        value = np.zeros_like(x)
        value[0, self._indices] = self._coupled_term.evaluate(x[0, self._indices])
        return value

    def evaluate_jacobian(self, x: Array) -> ScenarioMatrix:
        jacobian = self._coupled_term.evaluate_jacobian(x[0, self._indices])
        indices = self._indices.ravel()
        return ScenarioMatrix(
            indices[jacobian.rows], indices[jacobian.cols], jacobian.values, (self.size, self.size)
        )
