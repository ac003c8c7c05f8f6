"""The `SymbolicModel` of a two-stage model.

With the tail indicators eta and the thresholds v of the AVaR measures, and the multipliers nu of
the linear first-stage constraints, the unknowns are u = (x, mu, eta) and y = (z, nu, v).
"""

from dataclasses import replace

import numpy as np

from bvi._expression.graph import ONE, ZERO, concatenate_indices
from bvi._ipm.block_mcp import BlockVector
from bvi._linalg.bounds import Bounds
from bvi._model.compiler.cache import ModelProblem
from bvi._model.compiler.result_labels import SCENARIO_PART, build_expression_layout
from bvi._model.compiler.tree_problem import CompiledTreeModel
from bvi._model.compiler.two_stage_problem import TwoStageModelProblem
from bvi._model.expression.expression import Expression
from bvi._model.parametric.symbolic_model import BlockNodes, ExpectationNodes, SymbolicModel
from bvi._problems.point import Point, Subgradients
from bvi._problems.risk.avar import AVaR, compute_tail_indicators, evaluate_smoothed_avar
from bvi._problems.risk.smoothing import build_smoothing_conjugate
from bvi._problems.solution_values import SolutionValues
from bvi._reductions.avar_system import INDICATOR_BARRIER_WEIGHT
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL

# A tail indicator within this of 0 or 1 counts as outside or inside the tail.
INDICATOR_TOL = 1e-6


class SymbolicTwoStageModel(SymbolicModel):
    """The conditions of the standard form of `problem`, extended by those of its risk measures."""

    def __init__(self, problem: TwoStageModelProblem) -> None:
        self._problem, self._compiled = problem, problem.compiled
        model_data, conditions = self._compiled.model_data, self._compiled.conditions
        parameters = model_data.parameters.values()
        super().__init__(problem, (item for item in parameters if item.stage == 1))
        self.scenario_symbols, self.constant_symbols = (
            concatenate_indices(item.symbols for item in parameters if item.stage == stage)
            for stage in (2, 1)
        )
        self.scenario_data, (self.constant_values,) = problem.data
        # The smoothing of each player who has tail indicators.
        self._smoothings = {
            player: smoothing
            for player, measure in enumerate(model_data.risk_measures)
            if (smoothing := CompiledTreeModel.get_risk_key(measure)) is not None
        }
        self._x, self._z = (
            conditions.unknowns.symbols[indices] for indices in self._compiled.part_indices.values()
        )
        self._mu, self._nu = (
            self.graph.create_symbols(len(self._compiled.is_equality[part]))
            for part in ("mu", "nu")
        )
        self._eta, self._v = (self.graph.create_symbols(len(self._smoothings)) for _ in range(2))
        self.block_symbols = concatenate_indices([self._x, self._mu, self._eta])
        self.link_symbols = concatenate_indices([self._z, self._nu, self._v])
        self._build_bounds()
        self._build_conditions()

    def extend_solution(self, problem: ModelProblem, point: Point) -> BlockVector:
        assert isinstance(problem, TwoStageModelProblem)
        tail_indicators = point.subgradients.tail_indicators
        costs = problem.cost_model.evaluate(point.x)
        eta, v = np.zeros((len(point.x), len(self._v))), np.zeros(len(self._v))
        for index, player in enumerate(self._smoothings):
            measure = problem.risk_measures[player]
            assert isinstance(measure, AVaR)
            selected = tail_indicators[:, player] if tail_indicators is not None else None
            eta[:, index], v[index] = _find_tail(
                measure, costs[:, player], self.form.probabilities, selected
            )
        (nu,) = problem.split_point(problem.form, point).multipliers or (np.zeros(0),)
        return np.hstack([point.x, point.mu, eta]), np.r_[point.z[: len(self._z)], nu, v]

    def extract_point(self, u: Array, y: Array) -> Point:
        x, mu, eta = np.split(u, np.cumsum([len(self._x), len(self._mu)]), axis=1)
        z, nu, _ = np.split(y, np.cumsum([len(self._z), len(self._nu)]))
        z_rows = [nu[rows.entry_indices] for _, rows in self._problem.z_constraint_rows]
        tail_indicators = np.zeros((len(u), len(self._problem.risk_measures)))
        tail_indicators[:, list(self._smoothings)] = eta
        subgradients = Subgradients(None if self._problem.is_risk_neutral else tail_indicators)
        return Point(x.copy(), np.concatenate([z, *z_rows]), mu.copy(), subgradients)

    def _build_bounds(self) -> None:
        compiled, count = self._compiled, len(self._smoothings)
        eta_bounds = Bounds(np.zeros((1, count)), np.ones((1, count)))
        added_bounds = {
            "x": Bounds.from_equality_mask(compiled.is_equality["mu"]).concatenate(eta_bounds),
            "z": Bounds.from_equality_mask(compiled.is_equality["nu"]).concatenate(
                Bounds.create_unbounded(count)
            ),
        }

        def build_bound(side: int) -> BlockNodes:
            block, links = (
                np.r_[
                    compiled.bounds[part][side].nodes, self.graph.create_constants(bounds[side][0])
                ]
                for part, bounds in added_bounds.items()
            )
            return BlockNodes(np.r_[block, np.full(len(links), ZERO)], links)

        self.lower, self.upper = build_bound(0), build_bound(1)

    def _build_conditions(self) -> None:
        compiled, graph = self._compiled, self.graph
        F, G = (compiled.operators[part].rows for part in ("x", "z"))
        mu_rows, nu_rows = (compiled.linear_rows[part].nodes for part in ("mu", "nu"))
        x_owners = self._problem.variable_groups
        assert x_owners is not None
        rows, cols, coefficients = graph.build_jacobian(mu_rows, np.r_[self._x, self._z])
        is_x_entry = cols < len(self._x)
        row_owners, is_scaled = self._find_row_owners(rows[is_x_entry], x_owners[cols[is_x_entry]])
        player_densities, eta_rows, v_terms = self._build_risk_nodes(is_scaled)

        mu_densities = np.where(is_scaled[row_owners], player_densities[row_owners], ONE)
        mu = graph.multiply(mu_densities, self._mu)
        products = graph.multiply(coefficients, np.where(is_x_entry, self._mu[rows], mu[rows]))
        x_terms, z_terms = np.split(
            graph.sum_by_group(products, cols, len(self._x) + len(self._z)), [len(self._x)]
        )
        weighted_F = graph.multiply(np.where(is_scaled, ONE, player_densities)[x_owners], F)
        nu_terms = graph.build_gradient(graph.multiply(self._nu, nu_rows), self._z)
        block_rows = [graph.add(weighted_F, x_terms), graph.subtract(ZERO, mu_rows), eta_rows]
        link_terms = [z_terms, np.full(len(self._nu), ZERO), v_terms]
        link_rows = [
            graph.add(G, nu_terms),
            graph.subtract(ZERO, nu_rows),
            np.full(len(self._v), ZERO),
        ]
        self.conditions = BlockNodes(
            concatenate_indices([*block_rows, *link_terms]), concatenate_indices(link_rows)
        )
        self.densities = np.r_[
            np.full(len(self._x), ONE), mu_densities, np.full(len(eta_rows), ONE)
        ]
        self.solution_nodes = self._build_solution_nodes(mu)

    def _build_solution_nodes(self, mu: Array) -> SolutionValues:
        _, expressions = build_expression_layout(self.model_data, lambda item: item.entries)
        x, mu, expressions[SCENARIO_PART] = (
            np.broadcast_to(nodes, (self.form.scenario_count, len(nodes)))
            for nodes in (self._x, mu, expressions[SCENARIO_PART])
        )
        return SolutionValues(x, self._z, mu, (self._nu,), derived_values=expressions)

    def _find_row_owners(self, rows: Array, owners: Array) -> tuple[Array, Array]:
        """Return one player of each row of A, and the mask of the players who share no row.

        `rows` and `owners` describe the entries of A. The last player is the risk-neutral one.
        """
        player_count = len(self._problem.risk_measures)
        row_owners = np.full(len(self._mu), player_count - 1)
        row_owners[rows] = owners
        is_shared_entry = np.isin(rows, rows[row_owners[rows] != owners])
        return row_owners, ~np.isin(np.arange(player_count), owners[is_shared_entry])

    def _build_risk_nodes(self, is_scaled: Array) -> tuple[Array, Array, Array]:
        """Return each player's density, the rows of eta and those of v. Sets `player_costs`."""
        compiled = self._compiled

        def wrap_node(node: Array) -> Expression:
            return self.context.wrap_nodes(np.asarray(node), ())

        declared_costs = compiled.declared_costs.nodes[:-1]
        adjusted_costs = declared_costs.copy()
        densities = np.full(len(is_scaled), ONE)
        eta_rows, v_terms = np.full((2, len(self._smoothings)), ZERO)
        # Scaling these rows down raises the barrier weight of the tail indicators.
        row_scale = 1 / max(INDICATOR_BARRIER_WEIGHT * (len(self._x) + len(self._mu)), 1)
        for index, (player, smoothing) in enumerate(self._smoothings.items()):
            weight, tau, level = map(
                wrap_node, self.build_avar_parameters(player, is_scaled[player])
            )
            eta, v = wrap_node(self._eta[index]), wrap_node(self._v[index])
            cost, declared_cost = map(
                wrap_node, (compiled.costs.nodes[player], declared_costs[player])
            )
            nodes = build_smoothing_conjugate(smoothing, self.context.graph, self._eta[[index]])
            psi, conjugate = (wrap_node(node) for (node,) in nodes)
            tail_mass = 1 - level
            density = 1 - weight + weight / tail_mass * eta
            expressions = (
                density,
                row_scale / tail_mass * (v - cost + tau * psi),
                row_scale / tail_mass * (tail_mass - eta),
                density * declared_cost - weight / tail_mass * tau * conjugate,
            )
            densities[player], eta_rows[index], v_terms[index], adjusted_costs[player] = (
                expression.node_array.nodes for expression in expressions
            )
        means = self.graph.create_symbols(2 * len(declared_costs))
        self.expectations.append(ExpectationNodes(means, np.r_[declared_costs, adjusted_costs]))
        self.player_costs = np.column_stack(
            [*means.reshape(2, -1), self.model_data.first_stage_costs]
        )
        return densities, eta_rows, v_terms


def _find_tail(
    measure: AVaR, costs: Array, probabilities: Array, selected_indicators: Array | None
) -> tuple[Array, float]:
    """Return eta and v at `costs`. The solve may have selected eta where costs are tied.

    If no scenario is partly in the tail, v is the middle of its range, where no row is degenerate.
    """
    if measure.tau:
        tail_measure = replace(measure, weight=1.0)
        risk = evaluate_smoothed_avar(tail_measure, costs, probabilities, measure.tau, SERIAL)
        return np.clip(risk.density * (1 - measure.level), 0, 1), risk.v
    eta = selected_indicators
    if eta is None or measure.weight == 0:
        eta = compute_tail_indicators(measure, costs, probabilities, SERIAL)
    is_possible = probabilities > 0
    tail_costs = costs[is_possible & (eta > INDICATOR_TOL)]
    other_costs = costs[is_possible & (eta < 1 - INDICATOR_TOL)]
    v = (tail_costs.min(initial=costs.max()) + other_costs.max(initial=costs.min())) / 2
    return np.clip(eta, 0, 1), float(v)
