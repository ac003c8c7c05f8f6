"""A Cournot market with one price and one shared output limit, so that its Jacobian is dense."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import LinearConstraint

import bvi
from tests.support.affine_case import Array

FIRM_COUNT = 5

# The price at zero output.
DEMAND_INTERCEPT = 120


def build_cournot_problem(
    plant_count: int, with_jacobian: bool = False
) -> tuple[bvi.VI, Callable[[bvi.Result], float]]:
    """Return the problem, and a function that computes the natural residual of a result."""
    rng = np.random.default_rng(0)
    owners = np.arange(plant_count) % FIRM_COUNT
    linear_costs = rng.uniform(10, 60, plant_count)
    quadratic_costs = rng.uniform(0.1, 1, plant_count)
    capacities = rng.uniform(5, 50, plant_count)
    demand_slope, output_limit = 3 / plant_count, 10.0 * plant_count

    def evaluate_operator(outputs: Array) -> Array:
        firm_outputs = np.bincount(owners, outputs)[owners]
        marginal_costs = linear_costs + quadratic_costs * outputs
        return marginal_costs - DEMAND_INTERCEPT + demand_slope * (outputs.sum() + firm_outputs)

    def evaluate_jacobian(outputs: Array) -> Array:
        return np.diag(quadratic_costs) + demand_slope * (1 + (owners[:, None] == owners))

    def compute_residual(result: bvi.Result) -> float:
        outputs, multiplier = result.x, result.mu[0]
        projected = np.clip(outputs - evaluate_operator(outputs) - multiplier, 0, capacities)
        limit_residual = abs(min(multiplier, output_limit - outputs.sum()))
        return float(max(np.abs(outputs - projected).max(), limit_residual))

    operator = bvi.Operator(evaluate_operator, evaluate_jacobian if with_jacobian else None)
    constraint = LinearConstraint(np.ones(plant_count), ub=output_limit)
    return bvi.VI(operator, (0, capacities), constraint, owners), compute_residual
