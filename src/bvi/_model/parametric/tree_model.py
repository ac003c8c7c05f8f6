"""The `SymbolicModel` of a model on a tree, which is one block without linking variables."""

import numpy as np

from bvi._expression.graph import concatenate_indices
from bvi._ipm.block_mcp import BlockVector
from bvi._model.compiler.cache import ModelProblem
from bvi._model.compiler.result_labels import FLAT_PART
from bvi._model.compiler.tree_problem import TreeModelProblem
from bvi._model.parametric.symbolic_model import BlockNodes, SymbolicModel
from bvi._problems.point import Point
from bvi._problems.solution_values import SolutionValues
from bvi._problems.tree import compute_ancestry
from bvi._utils.arrays import Array


class SymbolicTreeModel(SymbolicModel):
    """The compiled conditions of `problem`, with the parameters of each AVaR substituted."""

    def __init__(self, problem: TreeModelProblem) -> None:
        self._compiled = compiled = problem.compiled
        super().__init__(problem, compiled.model_data.parameters.values())
        self.expectations = []  # The compiled nodes contain them as sums over the tree.
        graph, empty = self.graph, concatenate_indices([])
        self.block_symbols, self.link_symbols = compiled.unknowns, empty
        self.scenario_symbols, self.scenario_data = empty, np.zeros((1, 0))
        self.constant_symbols, risk_symbols = compiled.data_symbols
        self.constant_values = problem.risk.parameter_values[0]

        risk_nodes = self._build_risk_parameters()

        def substitute_risk_parameters(nodes: Array) -> Array:
            return graph.substitute(nodes, risk_symbols, risk_nodes) if len(risk_nodes) else nodes

        rows = substitute_risk_parameters(compiled.density_scaled_operator.rows)
        self.conditions = BlockNodes(rows, empty)
        self.lower, self.upper = (
            BlockNodes(compiled.insert_risk_entries(function.nodes, risk_bounds), empty)
            for function, risk_bounds in zip(
                compiled.bounds,
                graph.create_constants(
                    np.where(compiled.is_indicator, [[0.0], [1.0]], [[-np.inf], [np.inf]])
                ),
                strict=True,
            )
        )
        self.densities = substitute_risk_parameters(compiled.multiplier_densities.nodes)
        x, mu = np.split(
            graph.multiply(self.densities, self.block_symbols), [problem.stage_operators[0].size]
        )
        expressions = {FLAT_PART: compiled.named_expressions.nodes}
        self.solution_nodes = SolutionValues(x, empty, mu, derived_values=expressions)
        self.player_costs = self._build_player_costs()

    def extend_solution(self, problem: ModelProblem, point: Point) -> BlockVector:
        return point.x, point.z

    def extract_point(self, u: Array, y: Array) -> Point:
        return Point(u, y, np.zeros((1, 0)))

    def _build_risk_parameters(self) -> Array:
        """Return the `AVAR_DATA_FIELDS` of each nested measure, in `constant_symbols`."""
        compiled = self._compiled
        nodes = concatenate_indices(
            self.build_avar_parameters(player, player in compiled.scaled_players)
            for player in compiled.nested_measures
        )
        constants = [parameter for parameter in self.constant_indices if parameter.stage == 1]
        indices = concatenate_indices(map(self.constant_indices.get, constants))
        declared_symbols = concatenate_indices(constant.symbols for constant in constants)
        return self.graph.substitute(nodes, declared_symbols, self.constant_symbols[indices])

    def _build_player_costs(self) -> Array:
        compiled, tree = self._compiled, self._compiled.tree
        node_probabilities = np.concatenate(
            [compute_ancestry(tree.levels, stage)[1][0] for stage in range(1, tree.stages + 1)]
        )
        costs = compiled.node_costs.nodes.reshape(-1, len(node_probabilities))
        expected_costs = self.graph.sum_by_group(
            self.graph.scale(node_probabilities[1:], costs[:, 1:]),
            np.arange(len(costs))[:, None],
            len(costs),
        )
        risks = expected_costs.copy()
        for player, measure in compiled.nested_measures.items():
            risks[player] = measure.root_value
        return np.column_stack([expected_costs, risks, costs[:, 0]])
