"""Ill-conditioned problems with a known solution.

On these, a small residual does not imply a small error, or Newton's method takes short steps.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

import bvi
from tests.support.affine_case import AffineCase, Array, PrimalDualPoint
from tests.support.known_solution import generate_random_case, generate_solvable_case

# The probability that an inequality of a chain is inactive. It is small, so that the runs of
# active rows are long.
CHAIN_INACTIVE_PROBABILITY = 0.03


class NonlinearCost(NamedTuple):
    """A marginal cost that increases with the utilization s in [0, 1] of a capacity.

    A solution is at least 10 ** -`max_decades` from 0 and 1, unless it is on a bound, so that the
    cost still has ten significant digits there.
    """

    value: Callable[[Array], Array]
    derivative: Callable[[Array], Array]
    max_decades: float


NONLINEAR_COSTS = {
    "log": NonlinearCost(lambda s: -np.log1p(-s), lambda s: 1 / (1 - s), 5),
    "queue": NonlinearCost(lambda s: 1 / (1 - s), lambda s: 1 / (1 - s) ** 2, 2.5),
    "iso-elastic": NonlinearCost(lambda s: -(s**-0.5), lambda s: s**-1.5 / 2, 4),
    "root": NonlinearCost(np.sqrt, lambda s: 0.5 / np.sqrt(s), 5),
    "power": NonlinearCost(lambda s: (2 * s) ** 10, lambda s: 20 * (2 * s) ** 9, 5),
    "exponential": NonlinearCost(lambda s: np.exp(9 * s), lambda s: 9 * np.exp(9 * s), 5),
}


class KnownStatusCase(NamedTuple):
    """An affine case with its status, and an optional `nonlinear_cost` that is added to F.

    `solution` is meaningful only if `expected_status` is "solved".
    """

    case: AffineCase
    expected_status: str
    solution: PrimalDualPoint
    nonlinear_cost: NonlinearCost | None = None

    def evaluate_operator(self, x: Array, scenarios: slice | Array = slice(None)) -> Array:
        """Return F(x) in `scenarios`. Requires a `nonlinear_cost`."""
        case, cost = self.case, self.nonlinear_cost
        assert cost is not None
        return np.matvec(case.M[scenarios], x) + case.c[scenarios] + cost.value(x / case.x_upper)

    def build_problem(self) -> bvi.TwoStageProblem:
        """Return the problem, with an exact Jacobian if it is nonlinear."""
        case, cost = self.case, self.nonlinear_cost
        if cost is None:
            return case.build_problem()

        def evaluate_jacobian(x: Array, scenarios: Array) -> Array:
            diagonal = cost.derivative(x / case.x_upper) / case.x_upper
            return case.M[scenarios] + np.eye(x.shape[1]) * diagonal[:, None]

        return case.build_problem(F=bvi.ScenarioOperator(self.evaluate_operator, evaluate_jacobian))


def generate_steep_case(rng: Generator, cost_name: str) -> KnownStatusCase:
    """Return a case whose cost, `NONLINEAR_COSTS[cost_name]`, has a large derivative at a bound.

    Each entry of the solution is near a bound, or on it if the cost is finite there.
    """
    scenario_count, x_size = rng.choice([1, 3, 8]), rng.integers(1, 9)
    row_count, z_size = rng.integers(0, 4), rng.integers(0, 4)
    case, solution = generate_solvable_case(rng, scenario_count, x_size, row_count, z_size)
    cost, x_shape = NONLINEAR_COSTS[cost_name], (scenario_count, x_size)
    capacity = 10 ** rng.uniform(0, 2, x_size)
    bound_distance = 10 ** -rng.uniform(0.3, cost.max_decades, x_shape)
    utilization = np.choose(rng.integers(0, 4, x_shape), [bound_distance, 1 - bound_distance, 0, 1])
    with np.errstate(divide="ignore"):
        utilization = np.where(np.isfinite(cost.value(utilization)), utilization, 0.5)
    x = utilization * capacity
    bound_dual = rng.exponential(1, x_shape) * ((utilization == 0) * 1.0 - (utilization == 1))
    c = bound_dual - np.matvec(case.M, x) - cost.value(utilization) - np.vecmat(solution.mu, case.A)
    d = case.d + np.matvec(case.A, x - solution.x)
    case = replace(case, c=c, d=d, x_lower=np.zeros(x_size), x_upper=capacity)
    return KnownStatusCase(case, "solved", replace(solution, x=x), cost)


def generate_chain_case(
    rng: Generator, length: int, order: int, equality_fraction: float
) -> KnownStatusCase:
    """Return a least-squares fit of `length` values with bounds on their differences of `order`.

    Small violations accumulate along the chain. A storage balance is the case `order=1`.
    """
    row_count = length - order
    stencil = np.diff(np.eye(order + 1), order, axis=0)[0]
    A = sp.diags_array(stencil, offsets=range(order + 1), shape=(row_count, length)).tocoo()
    equality = rng.random(row_count) < equality_fraction
    slack = rng.exponential(1, row_count) * (rng.random(row_count) < CHAIN_INACTIVE_PROBABILITY)
    slack *= ~equality
    mu_profile = np.sin(np.pi * np.arange(1, row_count + 1) / length) ** order
    mu = (length / 10) ** order * mu_profile * (slack == 0)
    indices, empty = np.arange(length), np.zeros(0)
    x = np.sin(indices / length)
    case = AffineCase(
        M=bvi.MatrixStack(indices, indices, np.ones((1, length)), (length, length)),
        c=-(x + A.T @ mu)[None],
        H=np.zeros((0, 0)),
        g=empty,
        A=bvi.MatrixStack(A.row, A.col, A.data[None], A.shape),
        B=np.zeros((row_count, 0)),
        d=(A @ x + slack)[None],
        equality=equality,
        x_lower=np.full(length, -np.inf),
        x_upper=np.full(length, np.inf),
        z_lower=empty,
        z_upper=empty,
        probabilities=np.ones(1),
    )
    return KnownStatusCase(case, "solved", PrimalDualPoint(x[None], empty, mu[None]))


def generate_empty_interior_case(rng: Generator) -> KnownStatusCase:
    """Return a case that pairs each row with its negation, so no point is strictly feasible."""
    scenario_count = rng.choice([1, 3])
    x_size, row_count, z_size = rng.integers([1, 1, 0], [7, 7, 3])
    case, solution = generate_solvable_case(rng, scenario_count, x_size, row_count, z_size)
    A, B = (np.concatenate([matrices, -matrices], axis=1) for matrices in (case.A, case.B))
    mu = np.maximum(np.hstack([solution.mu, -solution.mu]), 0)
    d = np.matvec(A, solution.x) + B @ solution.z
    case = replace(case, A=A, B=B, d=d, equality=np.zeros(2 * row_count, bool))
    return KnownStatusCase(case, "solved", replace(solution, mu=mu))


def generate_stress_case(seed: int) -> KnownStatusCase:
    """Return the stress test's case for `seed`.

    Of 20 consecutive seeds, two give a steep cost, one a chain and one an empty interior. The
    others use `generate_random_case`.
    """
    rng = np.random.default_rng(seed)
    match seed % 20:
        case 3 | 13:
            return generate_steep_case(rng, str(rng.choice(list(NONLINEAR_COSTS))))
        case 7:
            length, order = rng.integers(20, 1000), rng.integers(1, 3)
            return generate_chain_case(rng, length, order, rng.choice([0, 0.5, 1]))
        case 17:
            return generate_empty_interior_case(rng)
        case _:
            return KnownStatusCase(*generate_random_case(seed))
