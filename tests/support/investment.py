"""A market of risk-averse, price-taking investors, with a solver-independent equilibrium check."""

from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

import bvi
from tests.support.affine_case import Array

PLANT_COUNT = 3

# The fraction of the year that each load block lasts, from peak load to base load.
BLOCK_DURATIONS = np.array([0.05, 0.35, 0.6])

# The price cap, at which load may go unserved.
VALUE_OF_LOST_LOAD = 400.0


class InvestmentMarket(NamedTuple):
    """One investor per plant, each of whom chooses a capacity under the risk measure `risk`.

    `fixed_costs` has shape (plants,), `variable_costs` (scenarios, plants) and `load`
    (scenarios, blocks).
    """

    fixed_costs: Array
    variable_costs: Array
    load: Array
    risk: bvi.AVaR | None

    @classmethod
    def from_seed(cls, seed: int, scenario_count: int, risk: bvi.AVaR | None) -> Self:
        """Draw random costs and loads."""
        rng = np.random.default_rng(seed)
        cost_factors = rng.lognormal(0, [0.1, 0.3, 0.3], (scenario_count, PLANT_COUNT))
        load = [100, 75, 50] * rng.lognormal(0, 0.12, (scenario_count, 1))
        fixed_costs = np.array([32, 14, 7]) * rng.uniform(0.9, 1.1, PLANT_COUNT)
        return cls(fixed_costs, [12, 35, 70] * cost_factors, load, risk)

    def build_model(self, hour_count: float = 1.0) -> bvi.Model:
        """Return the market as a model with a price for each load block, and `hour_count` hours."""
        model = bvi.Model()
        plant = model.index("plant", PLANT_COUNT)
        block = model.index("block", len(BLOCK_DURATIONS))
        variable_cost = model.parameter("running", self.variable_costs, (plant,))
        fixed_cost = model.constant("fixed", self.fixed_costs, (plant,))
        duration = model.constant("share", BLOCK_DURATIONS, (block,))
        price = model.price("price", (block,), upper=VALUE_OF_LOST_LOAD)
        investors = model.players(plant, self.risk)
        capacity = investors.variable("size", stage=1, lower=0)
        output = investors.variable("output", (plant, block), lower=0)
        investors.constraint("limit", output <= capacity)
        operating_profit = (hour_count * duration * (price - variable_cost) * output).sum("block")
        investors.maximize(first=-hour_count * fixed_cost * capacity, second=operating_profit)
        model.clear(
            price, supply=output.sum("plant"), demand=model.parameter("load", self.load, (block,))
        )
        return model

    def compute_equilibrium_error(self, result: bvi.Result) -> float:
        """Return the largest violation of an equilibrium condition, over the largest fixed cost."""
        price, capacity, output = result["price"], result["plant.size"], result["plant.output"]
        margins = BLOCK_DURATIONS * (price[:, None] - self.variable_costs[..., None])
        rents = np.maximum(margins, 0).sum(axis=2)
        excess_supply = output.sum(axis=1) - self.load
        net_capacity_costs = self.fixed_costs + [
            compute_reference_risk(-plant_rents, self.risk) for plant_rents in rents.T
        ]
        violations = (
            np.minimum(capacity, net_capacity_costs),  # Investment is optimal.
            rents * capacity - (margins * output).sum(axis=2),  # Dispatch is optimal.
            np.maximum(output - capacity[:, None], 0),  # Output is within capacity.
            np.clip(excess_supply, price - VALUE_OF_LOST_LOAD, price),  # The market clears.
        )
        max_violation = max(np.abs(violation).max() for violation in violations)
        return float(max_violation / self.fixed_costs.max())


def draw_investment_market(seed: int, max_scenario_count: int) -> InvestmentMarket:
    """Return a market whose size, risk measure and data are all random."""
    rng = np.random.default_rng(seed)
    risk = bvi.AVaR(rng.uniform(0.5, 0.95), rng.uniform(0.2, 1))
    return InvestmentMarket.from_seed(seed, int(rng.integers(4, max_scenario_count + 1)), risk)


def compute_reference_risk(costs: Array, risk: bvi.AVaR | None) -> float:
    """Return the risk of equally likely `costs`, by maximizing over the measure's densities."""
    if risk is None:
        return float(costs.mean())
    count = len(costs)
    density_bounds = (1 - risk.weight, 1 - risk.weight + risk.weight / (1 - risk.level))
    result = linprog(
        -costs / count, A_eq=sp.csr_array(np.ones((1, count))), b_eq=[count], bounds=density_bounds
    )
    return float(-result.fun)


def build_forward_market(seed: int) -> bvi.Model:
    """Return a market in which three investors sell forward contracts to a retailer."""
    rng = np.random.default_rng(seed)
    scenario_count = int(rng.integers(4, 20))
    market = InvestmentMarket.from_seed(seed, scenario_count, None)
    model = bvi.Model(rng.dirichlet(np.full(scenario_count, 4.0)))
    block = model.index("block", len(BLOCK_DURATIONS))
    duration = model.constant("duration", BLOCK_DURATIONS, (block,))
    load = model.parameter("load", market.load, (block,))
    price = model.price("price", (block,), upper=VALUE_OF_LOST_LOAD)
    forward_price = model.price("forward_price", stage=1)
    payoff = forward_price - (duration * price).sum()

    def add_player(name: str) -> bvi.Player:
        return model.player(name, bvi.AVaR(rng.uniform(0.5, 0.95), rng.uniform(0.2, 0.9), tau=0))

    supply = sales = 0
    for index, fixed_cost in enumerate(market.fixed_costs):
        investor = add_player(f"plant{index}")
        variable_cost = model.parameter(f"cost{index}", market.variable_costs[:, index])
        capacity = investor.variable("size", stage=1, lower=0)
        sold = investor.variable("sold", stage=1, lower=0)
        output = investor.variable("output", (block,), lower=0)
        investor.constraint("limit", output <= capacity)
        investor.constraint("cover", sold <= capacity)
        profit = (duration * (price - variable_cost) * output).sum() + payoff * sold
        investor.maximize(first=-fixed_cost * capacity, second=profit)
        supply, sales = supply + output, sales + sold
    retailer = add_player("retailer")
    bought = retailer.variable("bought", stage=1, lower=0, upper=100)
    retailer.minimize(second=(duration * price * load).sum() + payoff * bought)
    model.clear(price, supply=supply, demand=load)
    model.clear(forward_price, supply=sales, demand=bought)
    return model
