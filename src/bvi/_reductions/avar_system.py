"""Builds a complementarity problem that is separable by scenario from a risk-averse game.

For each risk-averse player with cost f and smoothing s, the tail indicator eta = s'(f - v) in
[0, 1] becomes a variable of each scenario, and the threshold v becomes a linking variable. With
kappa = weight / (1 - level), the rows are

    x:    xi F(x) + A' mu                where xi = 1 - weight + kappa eta is the risk density
    eta:  kappa (v - f(x) + psi(eta))    where psi inverts s', and is 0 for the exact measure
    v:    kappa (1 - level - E[eta])

Density scaling divides the rows and the multipliers of a player who shares no row by xi. That
player's scenario rows are then the risk-neutral ones, and xi appears only in the first stage, as
G(z) + E[xi B' mu].
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._expression.graph import ZERO, Graph, concatenate_indices
from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._ipm.product_terms import ProductTermBuilder
from bvi._ipm.semilinear_map import NativeTermSum, SemilinearMap, weight_native_rows
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._native import core
from bvi._problems.games.costs import QuadraticCostModel
from bvi._problems.games.risk_term import RiskTerm
from bvi._problems.operators.symbolic import SymbolicOperator, SymbolicTerm
from bvi._problems.risk.avar import AVaR, compute_tail_risk, evaluate_smoothed_avar
from bvi._problems.risk.smoothing import build_smoothing_conjugate
from bvi._utils.arrays import Array, hstack_broadcast

# The barrier of a tail indicator has the weight of this fraction of its scenario's complementarity
# pairs, which is about the error that their barriers cause in the scenario's cost.
INDICATOR_BARRIER_WEIGHT = 0.15
# The cost of a scenario with this many variables is about one unit of the objective scale.
VARIABLES_PER_COST_UNIT = 100


class RowWeights(NamedTuple):
    """Row j of x is multiplied by constant[:, j] + coefficient[j] * u[:, eta_index[j]]."""

    constant: Array
    coefficient: Array
    eta_index: Array


class AVaRSystem:
    """A `BlockMCP` with a risk term, extended by the unknowns of its AVaR measures.

    It takes a system rather than a standard form, because the masters of a decomposition need it
    too. `row_owners` gives the player of each multiplier, or -1 for a shared row, and enables
    density scaling.

    Attributes
    ----------
    system : BlockMCP
        The extended system, with eta at the end of each block and v after the linking variables.
    measures : list of AVaR
        The measure of each risk-averse player. `kappa` and `eta_indices` have the same order.
    is_scaled : array
        The mask of the players whose rows are divided by their densities.
    is_density_scaled : bool
        Whether the rows of every risk-averse player are divided by its density.
    """

    def __init__(self, term: RiskTerm, original: BlockMCP, row_owners: Array | None = None) -> None:
        self.term = term
        self._original = original
        self._x_size = term.size
        self.measures = list(term.risk_averse_measures.values())
        self._risk_weights = np.array([measure.weight for measure in self.measures])
        self.kappa = self._risk_weights / np.array([1 - measure.level for measure in self.measures])
        self.eta_indices = original.block_size + np.arange(len(self.measures))
        self._eta_bounds = Bounds(np.zeros_like(self.kappa[None]), np.ones_like(self.kappa[None]))
        self._size = original.block_size + original.link_count + 2 * len(self.measures)

        # These three arrays have an entry for each player. A risk-neutral one has measure index -1.
        self._is_risk_averse = np.isin(
            np.arange(term.cost_model.player_count), list(term.risk_averse_measures)
        )
        self._measure_index = np.where(
            self._is_risk_averse, np.cumsum(self._is_risk_averse) - 1, -1
        )
        self.is_scaled = self._find_scalable_players(row_owners)
        self.is_density_scaled = bool(
            self.is_scaled.any() and self.is_scaled[self._is_risk_averse].all()
        )

        # For each variable of a block: its player if it is a density-scaled multiplier, else -1.
        self._multiplier_owners = np.full(original.block_size, -1)
        if row_owners is not None:
            is_scaled_row = (row_owners >= 0) & self.is_scaled[row_owners]
            self._multiplier_owners[self._x_size :] = np.where(is_scaled_row, row_owners, -1)

        # Multiplying the rows of eta and v by a factor divides the weight of their barrier by it.
        pair_count = original.process_group.allreduce_max(
            sum(int(np.isfinite(bound).any(axis=0).sum()) for bound in original.block_bounds)
        )
        barrier_weight = INDICATOR_BARRIER_WEIGHT * pair_count * self.is_density_scaled
        self._risk_row_factor = 1 / max(barrier_weight, 1)
        self.system = self._build_extended_system()

    @property
    def risk_row_mask(self) -> Array:
        """The mask of the rows of eta and of the linking variables, which depend on densities."""
        return np.arange(self._size) >= self._original.block_size

    def build_risk_neutral_system(self) -> BlockMCP:
        """Return the original system with every density equal to 1."""
        original, gradient = self._original, self.term.cost_model.gradient
        padding = np.zeros((1, original.block_size + original.link_count - self._x_size))
        return replace(
            original,
            terms=(*original.terms, MatrixTerm(gradient.M)),
            offsets=(original.concatenate_offsets() + hstack_broadcast(gradient.c, padding),),
            nonlinear=gradient.nonlinear,
        )

    def extend_scaling(self, neutral_scaling: Scaling) -> Scaling:
        """Add the scales of eta and v to the scaling of the risk-neutral system."""
        block_scale, link_scale = self._original.split_vector(neutral_scaling.variable_scale)
        objective_scale = neutral_scaling.objective_scale
        cost_units = (
            1.0 if self.is_density_scaled else max(self._x_size / VARIABLES_PER_COST_UNIT, 1.0)
        )
        eta_scale = 1 / (cost_units * self.kappa)
        v_scale = np.full(len(self.measures), cost_units * objective_scale / self._risk_row_factor)
        return Scaling(np.r_[block_scale, eta_scale, link_scale, v_scale], objective_scale)

    def extend_start(
        self,
        u: Array,
        y: Array,
        complementarity: float,
        tail_indicators: Array | None,
        scale_multipliers: bool = True,
    ) -> BlockVector:
        """Append the eta and v that are central for the costs at `u`.

        `complementarity` is the unscaled product of slack and dual. With `scale_multipliers`, the
        multipliers in `u` are those of the original game, under the densities that
        `tail_indicators` select. Raises `NonFiniteOperatorError` if a cost is not finite.
        """
        term, x = self.term, u[:, : self._x_size]
        costs = term.compute_shifted_costs(x)
        if term.process_group.allreduce_max(not np.isfinite(costs).all()):
            raise NonFiniteOperatorError
        etas, thresholds = [], []
        for (player, measure), kappa in zip(
            term.risk_averse_measures.items(), self.kappa, strict=True
        ):
            # The barrier on eta acts as a square-root smoothing. The wider smoothing dominates.
            tau = measure.tau or 0.0
            barrier_tau = complementarity / (self._risk_row_factor * kappa)
            smoothing = "sqrt" if barrier_tau > tau else measure.smoothing
            risk = evaluate_smoothed_avar(
                AVaR(measure.level, smoothing=smoothing),
                costs[:, player],
                term.probabilities,
                max(tau, barrier_tau),
                term.process_group,
            )
            etas.append(risk.density * (1 - measure.level))
            thresholds.append(risk.v)
        if scale_multipliers and self.is_scaled.any():
            densities = self._compute_multiplier_densities(x, tail_indicators)
            u = np.divide(u, densities, out=u.copy(), where=densities > 0)
        return np.column_stack([u, *etas]), np.r_[y, thresholds]

    def extend_solution(self, u: Array, y: Array, tail_indicators: Array | None) -> BlockVector:
        """Append to a solution its exact eta and v. No player may be density-scaled."""
        term, x = self.term, u[:, : self._x_size]
        costs = term.cost_model.evaluate(x)
        eta = term.select_tail_indicators(x, tail_indicators).infer_tail_indicators(x)
        p, group = term.probabilities, term.process_group
        thresholds = [
            evaluate_smoothed_avar(measure, costs[:, player], p, measure.tau, group).v
            if measure.tau
            else compute_tail_risk(costs[:, player], p, measure.level, group).var
            for player, measure in term.risk_averse_measures.items()
        ]
        return np.hstack([u, np.clip(eta[:, self._is_risk_averse], 0, 1)]), np.r_[y, thresholds]

    def split_iterate(self, u: Array, y: Array) -> tuple[BlockVector, Array]:
        """Return the point of the original system, and the tail indicators of every player."""
        tail_indicators = np.zeros((len(u), len(self._is_risk_averse)))
        tail_indicators[:, self._is_risk_averse] = u[:, self.eta_indices]
        u, y = u[:, : self._original.block_size], y[: self._original.link_count]
        if self.is_scaled.any():
            x = np.ascontiguousarray(u[:, : self._x_size])
            u = u * self._compute_multiplier_densities(x, tail_indicators)
        return (u, y), tail_indicators

    def _find_scalable_players(self, row_owners: Array | None) -> Array:
        """Return the mask of the risk-averse players whose variables are in no shared row.

        If no player's cost depends on another player, the unscaled game is monotone, and no player
        is scaled, so that it stays monotone.
        """
        term, is_scalable = self.term, self._is_risk_averse.copy()
        if row_owners is None or not term.has_cost_coupling:
            return np.zeros_like(is_scalable)
        for matrix, _ in self._original.terms:
            is_shared_entry = (matrix.rows < self._x_size) & np.isin(
                matrix.cols - self._x_size, np.where(row_owners < 0)
            )
            is_scalable[term.cost_model.owner[matrix.rows[is_shared_entry]]] = False
        return np.all(term.process_group.allgather(is_scalable), axis=0)

    def _compute_multiplier_densities(self, x: Array, tail_indicators: Array | None) -> Array:
        """Return the owner's density at each scaled multiplier of a block, and 1 elsewhere."""
        densities = self.term.select_tail_indicators(x, tail_indicators).compute_densities(x)
        return hstack_broadcast(densities, np.ones((1, 1))).take(self._multiplier_owners, 1)

    def _build_extended_system(self) -> BlockMCP:
        original, measure_count, size = self._original, len(self.measures), self._size
        row_factors = self._risk_row_factor * self.kappa

        def insert_eta_indices(matrix: ScenarioMatrix) -> ScenarioMatrix:
            rows, cols = (
                indices + measure_count * (indices >= original.block_size)
                for indices in (matrix.rows, matrix.cols)
            )
            return ScenarioMatrix(rows, cols, matrix.values, (size, size))

        terms = [
            MatrixTerm(insert_eta_indices(matrix), is_skew) for matrix, is_skew in original.terms
        ]
        products = ProductTermBuilder()
        row_weights = self._compute_row_weights()
        x_matrices, x_offset = self._build_x_rows(row_weights, products)
        z_matrices = self._build_z_rows(terms, products)
        eta_matrices, eta_offset, nonlinear_terms = self._build_eta_rows(row_factors, products)
        v_indices = self.eta_indices + original.link_count + measure_count
        eta_v_coupling = ScenarioMatrix(
            self.eta_indices, v_indices, row_factors[None], (size, size)
        )

        if self.term.process_group.allreduce_max(products.product_count):
            nonlinear_terms.append(products.build_term())
        if (nonlinear_gradient := self.term.cost_model.gradient.nonlinear) is not None:
            nonlinear_terms += weight_native_rows(
                nonlinear_gradient.build_native_terms(),
                row_weights.constant,
                coefficients=row_weights.coefficient,
                variables=row_weights.eta_index,
            )

        offset = original.concatenate_offsets()[:, : original.block_size]
        link_count = original.link_count + measure_count
        v_offset = self._risk_row_factor * self._risk_weights[None]
        return replace(
            original,
            terms=(
                *terms,
                *map(MatrixTerm, x_matrices + z_matrices + eta_matrices),
                MatrixTerm(eta_v_coupling, is_skew=True),
            ),
            offsets=(offset[:, : self._x_size] + x_offset, offset[:, self._x_size :], eta_offset),
            bound_segments=(*original.bound_segments, self._eta_bounds),
            nonlinear=NativeTermSum(nonlinear_terms, size) if nonlinear_terms else None,
            linking_map=replace(
                original.linking_map,
                M=original.linking_map.M.with_shape(link_count, link_count),
                c=hstack_broadcast(original.linking_map.c, v_offset),
            ),
            linking_bounds=original.linking_bounds.concatenate(
                Bounds.create_unbounded(measure_count)
            ),
            is_dual=np.zeros(0, bool),
            eliminate_first=np.zeros(0, bool),
            # The mask is empty without density scaling, and eta is then an ordinary variable.
            is_indicator=np.isin(np.arange(size * self.is_density_scaled), self.eta_indices),
        )

    def _compute_row_weights(self) -> RowWeights:
        """Return the weight of each row of x: its player's density, or 1 if that is scaled out."""
        fixed_densities, owner = self.term.fixed_densities, self.term.cost_model.owner
        if fixed_densities is None:
            constant = np.ones((1, len(self._is_risk_averse)))
        else:
            constant = fixed_densities.copy()
        is_weighted = self._is_risk_averse & ~self.is_scaled
        constant[:, is_weighted] = 1 - self._risk_weights[self._measure_index[is_weighted]]
        # The appended zeros are the entries for measure index -1.
        coefficient = np.where(is_weighted, np.r_[self.kappa, 0][self._measure_index], 0.0)
        eta_index = np.r_[self.eta_indices, 0][self._measure_index]
        return RowWeights(constant.take(owner, 1), coefficient[owner], eta_index[owner])

    def _build_x_rows(
        self, row_weights: RowWeights, products: ProductTermBuilder
    ) -> tuple[list[ScenarioMatrix], Array]:
        """Return the matrices and offset of xi (M x + c). Its bilinear part joins `products`."""
        gradient = self.term.cost_model.gradient
        constant, coefficient, eta_index = row_weights
        M = gradient.M.select_entries(coefficient[gradient.M.rows] > 0)
        products.add_products(M.scale(left=coefficient), eta_index[M.rows])
        rows = np.flatnonzero(coefficient)
        eta_matrix = ScenarioMatrix(
            rows,
            eta_index[rows],
            gradient.c.take(rows, 1) * coefficient[rows],
            (self._size, self._size),
        )
        return [gradient.M.scale(left=constant), eta_matrix], gradient.c * constant

    def _build_z_rows(
        self, terms: list[MatrixTerm], products: ProductTermBuilder
    ) -> list[ScenarioMatrix]:
        """Return the matrices of (xi - 1) B' mu for the density-scaled multipliers.

        Its bilinear part joins `products`.
        """
        padding = np.full(self._size - len(self._multiplier_owners), -1)
        owners, matrices = np.r_[self._multiplier_owners, padding], []
        for matrix, _ in terms:
            B = matrix.select_entries(
                (matrix.rows >= self._original.block_size) & (owners[matrix.cols] >= 0)
            )
            measure_indices = self._measure_index[owners[B.cols]]
            products.add_products(
                replace(B, values=B.values * self.kappa[measure_indices]),
                self.eta_indices[measure_indices],
            )
            if len(measure_indices):
                matrices.append(replace(B, values=-B.values * self._risk_weights[measure_indices]))
        return matrices

    def _build_psi(self, row_factors: Array) -> SemilinearMap:
        """Return `row_factors` psi(eta), as a map of the tail indicators alone."""
        graph, rows = Graph(), []
        eta = graph.create_symbols(len(self.measures))
        for index, measure in enumerate(self.measures):
            psi, _ = build_smoothing_conjugate(measure.smoothing, graph, eta[[index]])
            rows.append(graph.scale(row_factors[index] * measure.tau, psi) if measure.tau else ZERO)
        operator = SymbolicOperator(graph, concatenate_indices(rows), eta)
        return operator.bind_data((), self._eta_bounds)

    def _build_eta_rows(
        self, row_factors: Array, products: ProductTermBuilder
    ) -> tuple[list[ScenarioMatrix], Array, list[core.NativeTerm]]:
        """Return the matrices, offset and nonlinear terms of `row_factors` (psi(eta) - f(x)).

        The quadratic part of a quadratic cost joins `products`.
        """
        term, cost_model, block_size = self.term, self.term.cost_model, self._original.block_size
        matrices: list[ScenarioMatrix] = []
        nonlinear_terms: list[core.NativeTerm] = []
        offset = np.zeros((1, len(self.measures)))
        if any(measure.tau for measure in self.measures):
            psi = self._build_psi(row_factors)
            matrices, offset = [psi.M.shift_indices(block_size, block_size)], psi.c
            if isinstance(psi.nonlinear, SymbolicTerm):
                function, bounds = psi.nonlinear.function, psi.nonlinear.bounds
                nonlinear_terms.append(function.build_native_term((), bounds, block_size))
        if term.cost_shifts is not None:
            offset = offset - row_factors * term.cost_shifts[:, self._is_risk_averse]

        # The appended entries are those of measure index -1.
        player_factors = -np.r_[row_factors, 0][self._measure_index]
        player_rows = np.r_[self.eta_indices, -1][self._measure_index]
        if not isinstance(cost_model, QuadraticCostModel):
            costs = cost_model.build_native_terms()
            nonlinear_terms += weight_native_rows(costs, player_factors, player_rows)
            return matrices, offset, nonlinear_terms

        entry_players = cost_model.jacobian_at_zero.rows
        entry_mask = self._is_risk_averse[entry_players]
        jacobian = cost_model.jacobian_at_zero.scale(left=player_factors).select_entries(entry_mask)
        jacobian = replace(jacobian, rows=player_rows[jacobian.rows])
        hessian = cost_model.hessian.scale(left=player_factors[entry_players])
        products.add_jacobian(
            jacobian, hessian.extract_submatrix(entry_mask, np.ones(hessian.shape[1], bool))
        )
        matrices.append(jacobian.with_shape(self._size, self._size))
        offset = offset - row_factors * cost_model.constant[:, self._is_risk_averse]
        return matrices, offset, nonlinear_terms
