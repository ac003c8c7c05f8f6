"""Builds the conditions that define a player's AVaR at each node of a scenario tree.

Let Q_m be the cost at node m plus the value V_m of all later costs, and let
kappa = weight / (1 - level). For each node n with children m:

    0 <= eta_m <= 1  _|_  (v_n - Q_m + psi(eta_m)) / (1 - level)
    v_n free         _|_  (1 - level - E[eta_m]) / (1 - level)
    V_n = E[xi_m Q_m - kappa S(eta_m)],   where xi = 1 - weight + kappa eta

Here eta is the tail indicator, v the value at risk and xi the risk density. S is the conjugate of
the smoothing s, and psi = S' is the inverse of s'. Both vanish at tau = 0.
"""

import numpy as np

from bvi._expression.graph import ONE, ZERO, Graph, concatenate_indices
from bvi._labels.axis import Axis
from bvi._model.expression.context import ExpressionContext
from bvi._model.expression.expression import Expression
from bvi._model.expression.node_array import NodeArray
from bvi._problems.risk.smoothing import build_smoothing_conjugate
from bvi._problems.tree import Tree, TreeLevel
from bvi._utils.arrays import Array

# The attributes of an `AVaR` that are data, so that changing them needs no compilation.
AVAR_DATA_FIELDS = ("weight", "tau", "level")


class NestedAVaR:
    """The unknowns eta, v and V of one player, and their rows.

    `costs` has the player's cost at each tree node of each stage.

    Attributes
    ----------
    parameter_symbols : array
        The symbols for `AVAR_DATA_FIELDS`.
    symbols, rows : array
        The unknowns and their rows, from the last stage to the first.
    root_value : int
        The symbol of V at the root, which is the value of the nested measure.
    is_indicator : array
        The mask of the eta among `symbols`.
    densities : list of lists of arrays
        Entry [s][t] has, for each node of stage t + 1, the product of xi after stage s + 1.
    """

    def __init__(
        self, context: ExpressionContext, tree: Tree, smoothing: str, costs: list[Array]
    ) -> None:
        graph = context.graph
        self.parameter_symbols = graph.create_symbols(len(AVAR_DATA_FIELDS))

        def wrap_nodes(nodes: Array) -> Expression:
            axes = tuple(Axis("node", range(size)) for size in np.shape(nodes))
            return Expression(context, NodeArray(nodes, axes))

        weight, tau, confidence_level = map(wrap_nodes, self.parameter_symbols)
        tail_mass = 1 - confidence_level
        kappa, row_scale = weight / tail_mass, 1 / tail_mass
        symbols, indicators, rows, stage_densities = [], [], [], []
        future_value = np.array(ZERO)
        for t in reversed(range(1, tree.stages)):
            level, parent_count = tree.levels[t], len(tree.levels[t - 1].parents)
            eta_symbols = graph.create_symbols(len(costs[t]))
            v = graph.create_symbols(parent_count)
            V = graph.create_symbols(parent_count)
            eta = wrap_nodes(eta_symbols)
            psi, conjugate = map(
                wrap_nodes, build_smoothing_conjugate(smoothing, graph, eta_symbols)
            )
            Q = wrap_nodes(graph.add(costs[t], future_value))
            xi = 1 - weight + kappa * eta
            tail_deficit = row_scale * (tail_mass - eta)
            adjusted_cost = xi * Q - kappa * tau * conjugate
            v_rows = _build_conditional_mean(graph, tail_deficit, level, parent_count)
            expected_cost = _build_conditional_mean(graph, adjusted_cost, level, parent_count)
            eta_rows = row_scale * (wrap_nodes(v[level.parents]) - Q + tau * psi)
            # A leaf before the last stage has no value at risk, so its row is v = 0.
            has_children = np.bincount(level.parents, minlength=parent_count) > 0
            rows += [
                eta_rows.node_array.nodes,
                np.where(has_children, v_rows, v),
                graph.subtract(V, expected_cost),
            ]
            symbols += [eta_symbols, v, V]
            indicators.append(eta_symbols)
            stage_densities.append(xi.node_array.nodes)
            future_value = V
        self.symbols = concatenate_indices(symbols)
        self.rows = concatenate_indices(rows)
        self.root_value = self.symbols[-1]
        self.is_indicator = np.isin(self.symbols, concatenate_indices(indicators))
        self.densities = [
            _build_density_products(graph, tree, stage_densities[::-1], skipped_count)
            for skipped_count in range(tree.stages)
        ]


def _build_conditional_mean(
    graph: Graph, values: Expression, level: TreeLevel, parent_count: int
) -> Array:
    """Return, for each parent of the nodes of `level`, the mean of `values` over its children."""
    terms = graph.scale(level.probabilities, values.node_array.nodes)
    return graph.sum_by_group(terms, level.parents, parent_count)


def _build_density_products(
    graph: Graph, tree: Tree, stage_densities: list[Array], skipped_count: int
) -> list[Array]:
    """Return, by stage, the product of xi along each path, less `skipped_count` first factors."""
    products = [np.array([ONE])]
    for t, (level, xi) in enumerate(zip(tree.levels[1:], stage_densities, strict=True)):
        factor = xi if t >= skipped_count else ONE
        products.append(graph.multiply(products[-1][level.parents], factor))
    return products
