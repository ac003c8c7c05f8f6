"""A Cournot duopoly with capacity investment, as arrays, as a game and as a model."""

import numpy as np
import pandas as pd

import bvi
from tests.support.affine_case import AffineCase

# The second-stage operator is DUOPOLY_M x + DUOPOLY_C[w] in scenario w.
DUOPOLY_M = np.array([[2.0, 1.0], [1.0, 2.0]])
DUOPOLY_C = -np.array([[8, 7], [12, 13], [20, 18], [5, 6], [15, 16.0]])

# The first two rows limit each firm's sales to its capacity, and the third caps total sales.
DUOPOLY_CASE = AffineCase(
    M=DUOPOLY_M,
    c=DUOPOLY_C,
    H=0.2 * np.eye(2),
    g=np.array([1.0, 1.5]),
    A=np.array([[1, 0], [0, 1], [1, 1.0]]),
    B=-np.eye(3, 2),
    d=np.array([0, 0, 7.0]),
    equality=np.zeros(3, bool),
    x_lower=0.0,
    x_upper=np.inf,
    z_lower=0.0,
    z_upper=np.inf,
    probabilities=np.array([0.1, 0.3, 0.2, 0.15, 0.25]),
)

DUOPOLY_RISK_MEASURES = [bvi.AVaR(0.7, 0.5, 2.0), bvi.AVaR(0.8, 0.3, 1.0)]

# NumPy implementations of the smoothings of max(t, 0), with width tau.
REFERENCE_SMOOTHINGS = {
    "sqrt": lambda t, tau: (t + np.hypot(t, 2 * tau)) / 2,
    "softplus": lambda t, tau: tau * np.logaddexp(0, t / tau),
    "huber": lambda t, tau: np.where(t > tau, t - tau / 2, np.maximum(t, 0) ** 2 / (2 * tau)),
    "quadratic": lambda t, tau: np.where(
        t > tau / 2, t, np.maximum(t + tau / 2, 0) ** 2 / (2 * tau)
    ),
}


def compute_duopoly_costs(x, scenarios=slice(None)):
    """Return the second-stage cost of each firm, with shape (scenarios, firms)."""
    return x * (x.sum(axis=1, keepdims=True) + DUOPOLY_C[scenarios])


def build_duopoly_game(risk, costs=None):
    """Return the duopoly as a `StochasticGame`. `costs` replaces its quadratic costs."""
    costs = costs or bvi.QuadraticCosts(DUOPOLY_M, DUOPOLY_C, [0, 1])
    return bvi.StochasticGame(costs, risk, **DUOPOLY_CASE.build_arguments())


def build_duopoly_model(risk=(None, None), shared_constraint=lambda total: total <= 7):
    """Return the duopoly as a `Model`. `shared_constraint` maps total sales to a constraint."""
    model = bvi.Model(DUOPOLY_CASE.probabilities)
    c = model.parameter("c", pd.DataFrame(DUOPOLY_C))
    firms = [model.player(name, measure) for name, measure in zip("AB", risk, strict=True)]
    sales = [firm.variable("sales", lower=0) for firm in firms]
    for i, firm in enumerate(firms):
        capacity = firm.variable("size", stage=1, lower=0)
        firm.constraint("room", sales[i] <= capacity)
        firm.minimize(
            first=0.1 * capacity**2 + DUOPOLY_CASE.g[i] * capacity,
            second=sales[i] * (sum(sales) + c[i]),
        )
    model.constraint("cap", shared_constraint(sum(sales)))
    return model


def build_infeasible_problem():
    """Return a problem whose second scenario requires 0 <= x <= -1."""
    return bvi.TwoStageProblem(bvi.Affine([[1]], [0]), A=[[1]], d=[[1], [-1]], x_bounds=(0, None))
