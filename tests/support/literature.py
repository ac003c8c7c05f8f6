"""Small variational inequalities from the literature, with their solutions."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import bvi

# The absolute tolerances on the variables and on the multipliers of a result.
SOLUTION_TOL = 1e-3
MULTIPLIER_TOL = 1e-4


class LiteratureProblem(NamedTuple):
    """The arguments of a `bvi.VI`, its known `solutions` and `multipliers`, and scalar `starts`."""

    F: Any
    bounds: Any
    solutions: list
    constraints: Any = ()
    multipliers: Any = None
    blocks: Any = None
    starts: tuple = ()

    def build_problem(self):
        size = len(self.solutions[0])
        F = bvi.Operator(self.F, size=size) if callable(self.F) else self.F
        return bvi.VI(F, self.bounds, self.constraints, self.blocks)

    def assert_solution(self, result):
        """Assert that `result` is solved and matches one of the known solutions."""
        assert result.success, result.message
        distance = min(np.abs(result.x - solution).max() for solution in self.solutions)
        assert distance < SOLUTION_TOL, f"x = {result.x} is not one of {self.solutions}"
        if self.multipliers is not None:
            np.testing.assert_allclose(result.mu, self.multipliers, atol=MULTIPLIER_TOL)


def evaluate_cournot(outputs):
    """Return marginal cost minus marginal revenue in Murphy, Sherali and Soyster's oligopoly."""
    assert (outputs >= 0).all(), "the solver evaluated the operator outside its bounds"
    elasticity, cost_exponents = 1.1, 1 / np.array([1.2, 1.1, 1, 0.9, 0.8])
    price = (5000 / outputs.sum()) ** (1 / elasticity)
    marginal_costs = np.array([10, 8, 6, 4, 2]) + (outputs / 5) ** cost_exponents
    return marginal_costs - price * (1 - outputs / (elasticity * outputs.sum()))


def evaluate_kojima_shindo(x):
    x1, x2, x3, x4 = x
    return [
        3 * x1 * x1 + 2 * x1 * x2 + 2 * x2 * x2 + x3 + 3 * x4 - 6,
        2 * x1 * x1 + x1 + x2 * x2 + 10 * x3 + 2 * x4 - 2,
        3 * x1 * x1 + x1 * x2 + 2 * x2 * x2 + 2 * x3 + 9 * x4 - 9,
        x1 * x1 + 3 * x2 * x2 + 2 * x3 + 3 * x4 - 3,
    ]


def evaluate_fukushima(x):
    M = np.array([[2, -0.5, 0.1], [-0.5, 1, 0], [0.5, -0.2, 2]])
    return M @ x + [0.2, 0.1, 0] * x**3 + [-4, 0.5, -0.5]


SHARED_CONSTRAINT_GAMES = {
    "Murphy, Sherali and Soyster, capped": LiteratureProblem(
        F=evaluate_cournot,
        bounds=(0, None),
        solutions=[[10.4038481, 13.0358833, 15.4073905, 17.3815497, 18.7713284]],
        constraints=LinearConstraint(np.ones(5), ub=75),
        multipliers=[27.9285649],
        blocks=range(5),
    ),
    "Harker": LiteratureProblem(
        F=bvi.Affine([[2, 8 / 3], [5 / 4, 2]], [-34, -24.25]),
        bounds=Bounds(0, 10),
        solutions=[[5, 9]],
        constraints=LinearConstraint([1, 1], ub=15),
        multipliers=[0],
        blocks=[0, 1],
    ),
    "internet switching": LiteratureProblem(
        F=lambda x: 1 - (x.sum() - x) / x.sum() ** 2,
        bounds=(0.01, None),
        solutions=[[0.09] * 10],
        constraints=LinearConstraint(np.ones(10), ub=1),
        multipliers=[0],
        blocks=range(10),
    ),
    "Facchinei and Kanzow A.17": LiteratureProblem(
        F=bvi.Affine(np.ones((3, 3)) + np.eye(3), [-25, -38, -25]),
        bounds=(0, None),
        solutions=[[0, 11, 8]],
        constraints=LinearConstraint([[1, 2, -1], [3, 2, 1]], ub=[14, 30]),
        multipliers=[3, 1],
        blocks=[0, 0, 1],
    ),
}

LITERATURE_PROBLEMS = SHARED_CONSTRAINT_GAMES | {
    "Murphy, Sherali and Soyster": LiteratureProblem(
        F=evaluate_cournot,
        bounds=(0, None),
        solutions=[[36.9325108, 41.8181417, 43.7065785, 42.6592397, 39.1789525]],
        starts=(0, 10),
    ),
    "Kojima and Shindo": LiteratureProblem(
        F=evaluate_kojima_shindo,
        bounds=(0, None),
        solutions=[[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]],
        starts=(0, 1, 100),
    ),
    "Billups": LiteratureProblem(
        F=lambda x: (x - 1) ** 2 - 1.01,
        bounds=(0, None),
        solutions=[[1 + 1.01**0.5]],
        starts=(0,),
    ),
    "Fukushima": LiteratureProblem(
        F=evaluate_fukushima,
        bounds=None,
        solutions=[[1, 0, 0]],
        constraints=NonlinearConstraint(lambda x: x**2 @ [1, 0.4, 0.6], -np.inf, 1),
        multipliers=[0.9],
        blocks=range(3),
    ),
}
