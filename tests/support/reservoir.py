"""A reservoir on a binary scenario tree with an expectation constraint, and its LP optimum."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import linprog

import bvi
from tests.support.affine_case import Array

# The water in the reservoir at the root. There is no inflow.
INITIAL_STOCK = 6.0

# The upper bound on fuel use at each node.
MAX_FUEL = 7.0


class Reservoir(NamedTuple):
    """Water or fuel serves each node's load. Expected fuel use in the last stage is capped.

    `load` and `fuel_costs` have one entry per node, in breadth-first order.
    """

    stage_count: int
    load: Array
    fuel_costs: Array
    fuel_cap: float

    @classmethod
    def from_seed(cls, seed: int, stage_count: int) -> Self:
        """Draw random data, which may be infeasible."""
        rng, node_count = np.random.default_rng(seed), 2**stage_count - 1
        load, fuel_costs = rng.uniform(3, 10, node_count), rng.uniform(1, 9, node_count)
        return cls(stage_count, load, fuel_costs, rng.uniform(0, 6))

    @property
    def node_probabilities(self) -> Array:
        """The unconditional probability of each node."""
        return 0.5 ** np.floor(np.log2(np.arange(len(self.load)) + 1))

    def build_model(self) -> bvi.Model:
        """Return the problem as a model on a tree, with one player."""
        tree = bvi.Tree((np.arange(len(self.load)) - 1) // 2)
        model = bvi.Model(tree=tree)
        owner = model.player("owner")
        stock, stage_costs = INITIAL_STOCK, []
        for stage in range(1, self.stage_count + 1):
            nodes = tree.nodes(stage)
            load = model.parameter(f"load {stage}", self.load[nodes], stage=stage)
            fuel_cost = model.parameter(f"cost {stage}", self.fuel_costs[nodes], stage=stage)
            fuel = owner.variable(f"fuel {stage}", stage=stage, lower=0, upper=MAX_FUEL)
            owner.constraint(f"no pumping {stage}", fuel <= load)
            stock = stock - (load - fuel)
            stage_costs.append(fuel_cost * fuel)
        owner.constraint("stock", stock >= 0)
        model.constraint("cap", model.expectation(fuel) <= self.fuel_cap)
        owner.minimize(stages=stage_costs)
        return model

    def compute_optimal_cost(self) -> float:
        """Return the optimal expected cost from `linprog`, or infinity if it is infeasible."""
        # With nodes numbered from 1, the ancestor of node n at distance k is n >> k.
        nodes = np.arange(len(self.load)) + 1
        leaves = nodes[len(nodes) // 2 :]
        path_matrix = sum((leaves >> k)[:, None] == nodes for k in range(self.stage_count))
        result = linprog(
            self.node_probabilities * self.fuel_costs,
            A_ub=np.vstack([-path_matrix, self.node_probabilities * np.isin(nodes, leaves)]),
            b_ub=np.r_[INITIAL_STOCK - path_matrix @ self.load, self.fuel_cap],
            bounds=np.c_[np.zeros_like(self.load), np.minimum(self.load, MAX_FUEL)],
        )
        return float(result.fun) if result.success else np.inf

    def compute_cost(self, result: bvi.Result) -> float:
        """Return the expected cost of the fuel use in `result`."""
        stages = range(1, self.stage_count + 1)
        fuel = np.concatenate([np.ravel(result[f"fuel {stage}"]) for stage in stages])
        return float(self.node_probabilities * self.fuel_costs @ fuel)
