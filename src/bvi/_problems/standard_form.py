"""The standard form, to which every problem is converted before a method runs.

    0 in F_w(x_w) + A_w' mu_w + N(x_w)
    0 in G(z) + sum_w p_w B_w' mu_w + N(z)
    0 <= mu_w  _|_  d_w - A_w x_w - B_w z >= 0        (mu is free on equality rows)

N is the normal cone of the bounds, and w indexes the scenarios. Other constraints and
piecewise-linear terms add multipliers at the end of x or z.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import concatenate_indices
from bvi._ipm.block_arrow_solver import SolverResources, compute_scaling
from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._linalg.bounds import Bounds
from bvi._linalg.graph_coloring import find_two_coloring
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._problems.operators.resolvent import ResolventTerm
from bvi._problems.point import Point
from bvi._problems.risk.avar import AVaR
from bvi._problems.risk.game_risk import GameRisk, NestedRisk
from bvi._utils.arrays import Array, compute_max_abs, select_scenario_rows
from bvi._utils.process_group import SERIAL, ProcessGroup

# A distance from a bound counts as round-off up to this fraction of the variable's value,
SNAP_VALUE_TOL = 1e-13
# plus this fraction of the variable's typical size, which matters for a bound at zero.
SNAP_SCALE_TOL = 1e-16


class DataMagnitudes(NamedTuple):
    """Upper bounds, over all rows, on the sum of absolute coefficients and on the constant."""

    coefficient_sum: float
    constant: float


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The data of the conditions above, for the scenarios of this process."""

    F: SemilinearMap
    G: SemilinearMap
    A: ScenarioMatrix
    B: ScenarioMatrix
    d: Array
    equality: Array
    x_bounds: Bounds
    z_bounds: Bounds
    probabilities: Array
    # The numbers of the user's variables in x and in z. They precede the added multipliers.
    user_sizes: tuple[int, int]
    # The number of entries at the end of x that are multipliers of constraints.
    x_constraint_count: int = 0
    # The number of entries at the end of z that are multipliers of `z_constraints`.
    z_constraint_count: int = 0
    process_group: ProcessGroup = SERIAL
    # The set-valued terms of F and of G.
    resolvents: tuple[ResolventTerm, ResolventTerm] = (ResolventTerm(), ResolventTerm())
    # The mask of the rows of F that must be zero even where their variable is at a bound.
    equation_mask: Array | None = None
    # The masks of other affine rows of F and of G that are constraints, such as market balances.
    balance_masks: tuple[Array, Array] | None = None
    # The masks of the affine rows of F and of G that are declared as equations, and not derived
    # from an objective. If they contradict each other, the problem is infeasible.
    declared_equation_masks: tuple[Array, Array] | None = None
    nested_risk: NestedRisk | None = None

    @property
    def scenario_count(self) -> int:
        """The number of scenarios on this process."""
        return len(self.probabilities)

    @property
    def row_count(self) -> int:
        """The number p of rows of A and B."""
        return len(self.equality)

    @property
    def is_affine(self) -> bool:
        return self.F.nonlinear is None and self.G.nonlinear is None

    @cached_property
    def risk(self) -> GameRisk | None:
        """The risk measures of a risk-averse game, or None for any other problem."""
        term = self.F.nonlinear
        # A test against a protocol is slow, so None is excluded first.
        return term if term is not None and isinstance(term, GameRisk) else self.nested_risk

    @property
    def has_resolvent(self) -> bool:
        return any(term.function is not None for term in self.resolvents)

    @property
    def is_single_affine_block(self) -> bool:
        """Whether the problem is affine, with one scenario, no first stage and one process."""
        return (
            self.is_affine
            and self.scenario_count == 1
            and not self.G.size
            and self.process_group.size == 1
        )

    @cached_property
    def is_linear(self) -> bool:
        """Whether these are the optimality conditions of a linear program in x and z."""
        is_multiplier = np.arange(self.G.size) >= self.G.size - self.z_constraint_count
        has_quadratic_term = bool(
            len(self.F.M.rows) > 0
            or (is_multiplier[self.G.M.rows] == is_multiplier[self.G.M.cols]).any()
        )
        return not self.process_group.allreduce_max(has_quadratic_term or not self.is_affine)

    @cached_property
    def mu_bounds(self) -> Bounds:
        return Bounds.from_equality_mask(self.equality)

    @property
    def all_bounds(self) -> tuple[Bounds, Bounds, Bounds]:
        """The bounds of x, z and mu, in the order in which a `Point` unpacks."""
        return self.x_bounds, self.z_bounds, self.mu_bounds

    @property
    def constraint_mask(self) -> Array:
        """The mask of the multipliers of constraints, among the unknowns (x_w, mu_w, z)."""
        block_size = self.F.size + self.row_count
        mask = np.zeros(block_size + self.G.size, bool)
        mask[self.F.size - self.x_constraint_count : block_size] = True
        mask[len(mask) - self.z_constraint_count :] = True
        return mask

    @cached_property
    def scaling(self) -> Scaling:
        """The equilibration of the affine part."""
        return compute_scaling(self.build_system())

    def precompute_scaling(self, resources: SolverResources) -> None:
        """Compute `scaling` unless it is cached, within the limits of `resources`."""
        if "scaling" not in self.__dict__:
            self.cache_scaling(compute_scaling(self.build_system(), resources))

    def cache_scaling(self, scaling: Scaling) -> None:
        """Store a `scaling` that a solver has computed, so that its analysis is not repeated."""
        self.__dict__.setdefault("scaling", scaling)

    @property
    def row_scales(self) -> Point:
        """The typical magnitude of each condition."""
        return self.split_by_part(self.scaling.objective_scale / self.scaling.variable_scale)

    @cached_property
    def data_magnitudes(self) -> DataMagnitudes:
        matrices = (self.F.M, self.G.M, self.A, self.B)
        return DataMagnitudes(
            coefficient_sum=sum(len(M.rows) * compute_max_abs(M.values) for M in matrices),
            constant=max(map(compute_max_abs, (self.F.c, self.G.c, self.d))),
        )

    def compute_expectation(self, values: Array) -> Array:
        """Return the probability-weighted sum of `values` over the scenarios of all processes."""
        if len(values) != self.scenario_count:
            values = np.broadcast_to(values, (self.scenario_count, *values.shape[1:]))
        return self.process_group.allreduce_sum(
            np.einsum("w,w...->...", self.probabilities, values)
        )

    def compute_slack(self, x: Array, z: Array) -> Array:
        """Return d - A x - B z."""
        slack = self.A @ x
        slack += self.B @ z
        return np.subtract(self.d, slack, out=slack)

    def create_origin(self) -> Point:
        """Return the projection of zero onto the bounds, in newly allocated arrays."""
        x = self.x_bounds.clip(np.zeros((self.scenario_count, self.F.size)))
        z = self.z_bounds.clip(np.zeros(self.G.size))[0]
        return Point(x, z, np.zeros((self.scenario_count, self.row_count)))

    def evaluate_conditions(self, point: Point) -> Point:
        """Return F(x) + A' mu, G(z) + E[B' mu] and d - A x - B z at `point`."""
        x, z, mu = point
        x_values = self.F(x)
        x_values += self.A.T @ mu
        z_values = self.G(z[None])[0] + self.compute_expectation(self.B.T @ mu)
        return Point(x_values, z_values, self.compute_slack(x, z))

    def compute_term_magnitudes(self, point: Point) -> Point:
        """Return the sum of the absolute terms of each condition, which bounds its round-off."""
        x, z, mu = (np.abs(part) for part in point)
        A, B = abs(self.A), abs(self.B)
        return Point(
            self.F.compute_term_magnitudes(point.x) + A.T @ mu,
            self.G.compute_term_magnitudes(point.z[None])[0] + self.compute_expectation(B.T @ mu),
            np.abs(self.d) + A @ x + B @ z,
        )

    def split_by_part(self, values: Array) -> Point:
        """Split a vector over the unknowns (x_w, mu_w, z), such as their scales, into a `Point`."""
        n, p = self.F.size, self.row_count
        return Point(values[:n], values[n + p :], values[n : n + p])

    def clip_point(self, point: Point) -> Point:
        """Project `point` onto the bounds."""
        x, z, mu = (bounds.clip(part) for bounds, part in zip(self.all_bounds, point, strict=True))
        return Point(x, z[0], mu, point.subgradients)

    def snap_to_bounds(self, point: Point) -> Point:
        """Move each variable that differs from its active bound only by round-off onto it."""
        parts = []
        scales = self.split_by_part(self.scaling.variable_scale)
        for bounds, value, condition_value, scale in zip(
            self.all_bounds, point, self.evaluate_conditions(point), scales, strict=True
        ):
            bound = np.where(condition_value > 0, bounds.lower, bounds.upper)
            tolerance = SNAP_VALUE_TOL * np.abs(value) + SNAP_SCALE_TOL * scale
            is_at_bound = np.abs(value - bound) <= tolerance
            parts.append(np.where(is_at_bound, bound, value).reshape(value.shape))
        return Point.from_parts(parts)

    def remove_implicit_densities(self) -> StandardForm:
        """Return the risk-neutral version of a two-stage game, and any other problem as it is."""
        if self.risk is None:
            return self
        return replace(self, F=self.risk.remove_implicit_densities(self.F))

    def select_subgradient(self, point: Point) -> StandardForm:
        """Return the form in which each exact AVaR has the tail indicators of `point`."""
        if self.risk is None:
            return self
        return replace(self, F=self.risk.select_subgradient(self.F, point))

    def replace_measures(self, measures_by_player: dict[int, AVaR]) -> StandardForm:
        """Return the game in which some players' measures have another weight or tau."""
        assert self.risk is not None
        F = self.risk.replace_measures(measures_by_player).update_operator(self.F)
        nested_risk = self.nested_risk and self.nested_risk.replace_measures(measures_by_player)
        return replace(self, F=F, nested_risk=nested_risk)

    def build_system(self) -> BlockMCP:
        """Return the problem as a block-arrow system: blocks (x_w, mu_w), linked by z."""
        n, p = self.F.size, self.row_count
        return BlockMCP(
            terms=(
                MatrixTerm(self.F.M),
                MatrixTerm(self.A.T.shift_indices(0, n), is_skew=True),
                MatrixTerm(self.B.T.shift_indices(n + p, n), is_skew=True),
            ),
            offsets=(self.F.c, self.d),
            bound_segments=(self.x_bounds, self.mu_bounds),
            weights=self.probabilities,
            nonlinear=self.F.nonlinear,
            linking_map=self.G,
            linking_bounds=self.z_bounds,
            process_group=self.process_group,
            is_dual=self._dual_mask,
            eliminate_first=self._positive_pivot_mask,
        )

    def to_blocks(self, point: Point) -> BlockVector:
        """Convert `point` to the unknowns (u, y) of `build_system`."""
        return np.hstack([point.x, point.mu]), point.z

    def from_blocks(self, u: Array, y: Array) -> Point:
        """Convert the unknowns (`u`, `y`) of `build_system` to a point."""
        return Point(u[:, : self.F.size].copy(), y, u[:, self.F.size :].copy())

    def linearize(self, point: Point) -> StandardForm:
        """Return the first-order model at `point`, without any coupling of scenarios through F."""
        F, G = (
            SemilinearMap.from_linearization(
                x, operator(x), operator.freeze_coupling(x).evaluate_jacobian(x)
            )
            for operator, x in ((self.F, point.x), (self.G, point.z[None]))
        )
        return replace(self, F=F, G=G)

    def select_scenarios(self, indices: Array | slice, probabilities: Array) -> StandardForm:
        """Restrict an affine problem to the scenarios `indices`, with new `probabilities`."""
        return replace(
            self,
            F=SemilinearMap(
                self.F.M.select_scenarios(indices), select_scenario_rows(self.F.c, indices)
            ),
            A=self.A.select_scenarios(indices),
            B=self.B.select_scenarios(indices),
            d=select_scenario_rows(self.d, indices),
            x_bounds=Bounds(*(select_scenario_rows(bound, indices) for bound in self.x_bounds)),
            probabilities=probabilities,
        )

    @cached_property
    def _positive_pivot_mask(self) -> Array:
        """The mask of the variables whose bound or quadratic cost gives them a positive pivot.

        It is empty unless the problem is a separable convex program in a single block.
        """
        M = self.F.M
        if not self.is_single_affine_block or (M.rows != M.cols).any() or (M.values < 0).any():
            return np.zeros(0, bool)
        has_pivot = np.isfinite(self.x_bounds.lower[0]) | np.isfinite(self.x_bounds.upper[0])
        has_pivot[M.rows[M.values[0] > 0]] = True
        return np.concatenate([has_pivot, np.zeros(self.row_count, bool)])

    @cached_property
    def _dual_mask(self) -> Array:
        """The mask of the dual unknowns if the matrix is bipartite, and otherwise empty.

        In a bipartite matrix, as in the optimality conditions of a linear program, the rows of the
        primal unknowns contain only dual unknowns, and the reverse.
        """
        n, p = self.F.size, self.row_count
        if self.is_linear:
            return self.constraint_mask
        F, G = self.F.M, self.G.M
        has_diagonal = bool((F.rows == F.cols).any() or (G.rows == G.cols).any())
        if self.process_group.allreduce_max(not self.is_affine or has_diagonal):
            return np.zeros(0, bool)
        matrices = [
            F,
            self.A.shift_indices(n, 0),
            self.B.shift_indices(n, n + p),
            G.shift_indices(n + p, n + p),
        ]
        coloring = find_two_coloring(
            concatenate_indices(matrix.rows for matrix in matrices),
            concatenate_indices(matrix.cols for matrix in matrices),
            self.constraint_mask,
        )
        ranks_agree = len(set(self.process_group.allgather(coloring.tobytes()))) == 1
        return coloring if ranks_agree else np.zeros(0, bool)
