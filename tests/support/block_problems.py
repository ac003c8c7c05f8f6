"""Random problems whose blocks share constraints."""

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bvi

BLOCK_COUNT = 4
BLOCK_SIZE = 3
SIZE = BLOCK_COUNT * BLOCK_SIZE

# Each kind has a unique solution.
BLOCK_PROBLEM_KINDS = (
    "affine",
    "local equality",
    "shared equality",
    "shared ball",
    "linear",
    "cubic",
    "logarithmic",
)


def build_block_problem(kind: str, seed: int, x_unit: float = 1.0, F_unit: float = 1.0) -> bvi.VI:
    """Return a problem whose solution is `x_unit` times that of the problem in units of 1."""
    rng = np.random.default_rng(seed)
    factor, rotation = rng.normal(size=(2, SIZE, SIZE))
    M = factor @ factor.T / SIZE + 0.1 * np.eye(SIZE) + 0.3 * (rotation - rotation.T)
    c = rng.normal(-4, 3, SIZE)
    A, upper = rng.uniform(0, 1, (3, SIZE)), x_unit * rng.uniform(2, 6, SIZE)
    limits = x_unit * A.sum(axis=1)
    constraints = [LinearConstraint(A, limits if kind == "shared equality" else -np.inf, limits)]
    if kind == "local equality":
        block_sums = np.kron(np.eye(BLOCK_COUNT), np.ones(BLOCK_SIZE))
        constraints.append(LinearConstraint(block_sums, x_unit, x_unit))
    if kind == "shared ball":
        ball = NonlinearConstraint(
            lambda x: x @ x / x_unit,
            -np.inf,
            8 * x_unit,
            jac=lambda x: 2 * x / x_unit,
            hess=lambda _, multipliers: 2 * multipliers[0] / x_unit * np.eye(SIZE),
        )
        constraints.append(ball)

    F: bvi.Affine | bvi.Operator
    if kind in ("cubic", "logarithmic"):
        function = np.log if kind == "logarithmic" else lambda x: x**3
        F = bvi.Operator(lambda x: F_unit * (M @ x / x_unit + c + function(x / x_unit)))
    else:
        F = bvi.Affine(None if kind == "linear" else F_unit / x_unit * M, F_unit * c)
    bounds = (0, None if kind == "cubic" else upper)
    return bvi.VI(F, bounds, constraints, np.arange(SIZE) // BLOCK_SIZE)


def build_two_stage_cournot_problem(
    scenario_count: int, firm_count: int, seed: int
) -> bvi.TwoStageProblem:
    """Return firms that each buy a capacity, and share an output limit in every scenario."""
    rng, identity = np.random.default_rng(seed), np.eye(firm_count)
    M = identity + 1 + np.diag(rng.uniform(0, 1, firm_count))
    c = rng.uniform(5, 20, firm_count) - rng.uniform(60, 140, (scenario_count, 1))
    return bvi.TwoStageProblem(
        F=bvi.Affine(M, c),
        G=bvi.Affine(0.1 * identity, rng.uniform(1, 5, firm_count)),
        A=np.vstack([identity, np.ones(firm_count)]),
        B=np.vstack([-identity, np.zeros(firm_count)]),
        d=np.r_[np.zeros(firm_count), 70],
        x_bounds=(0, None),
        z_bounds=(0, None),
    )
