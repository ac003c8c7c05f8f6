"""Small random monotone problems whose status and solution are known by construction.

Each generator draws a solution first, and then chooses c, g and d so that it satisfies the
conditions. Tests refer to problems by seed, so the order of the random draws must not change.
"""

from dataclasses import replace
from enum import IntEnum

import numpy as np
from numpy.random import Generator

from tests.support.affine_case import AffineCase, Array, PrimalDualPoint

# The statuses that make a claim about the problem, and their frequencies among random cases.
CONCLUSIVE_STATUSES = ("solved", "infeasible", "unbounded")
STATUS_PROBABILITIES = (0.7, 0.15, 0.15)

# The expected fraction of nonzero entries in A and B.
CONSTRAINT_DENSITY = 0.7

# The probability that a row is an equation.
EQUALITY_PROBABILITY = 0.25

# Entries of a projected M up to this magnitude are round-off, and are set to 0. Left in place,
# they would give an unbounded problem a distant solution.
PROJECTION_ROUNDOFF_TOL = 1e-14


class BoundType(IntEnum):
    """Which bounds a variable has. `FIXED` is last, because only degenerate cases draw it."""

    FREE = 0
    LOWER = 1
    UPPER = 2
    BOTH = 3
    FIXED = 4


def _generate_monotone_matrices(
    rng: Generator,
    count: int,
    size: int,
    rank_fraction: float,
    condition_decades: float,
    skew_scale: float,
) -> Array:
    """Return `count` sums of a positive semidefinite matrix and a skew-symmetric matrix."""
    eigenvectors = np.linalg.qr(rng.normal(size=(count, size, size))).Q
    eigenvalues = 10 ** (-condition_decades * rng.random((count, 1, size)))
    eigenvalues *= np.arange(size) < rank_fraction * size
    perturbation = skew_scale * rng.normal(size=(count, size, size))
    symmetric = eigenvectors * eigenvalues @ eigenvectors.mT
    return (symmetric + symmetric.mT) / 2 + (perturbation - perturbation.mT)


def _generate_bounded_point(
    rng: Generator, shape: tuple[int, ...], bound_types: Array, degenerate_fraction: float
) -> tuple[Array, Array, Array, Array]:
    """Return a point, its lower and upper bounds, and a complementary operator value.

    A fraction `degenerate_fraction` of the active bounds have a zero multiplier.
    """
    point = 3 * rng.normal(size=shape)
    active_side = rng.integers(-1, 2, shape)
    is_fixed = bound_types == BoundType.FIXED
    has_lower = np.isin(bound_types, (BoundType.LOWER, BoundType.BOTH)) | is_fixed
    has_upper = np.isin(bound_types, (BoundType.UPPER, BoundType.BOTH)) | is_fixed
    at_lower = (active_side < 0) & has_lower | is_fixed
    at_upper = (active_side > 0) & has_upper | is_fixed
    lower_distance, upper_distance = rng.exponential(2, (2, *shape))
    lower = np.where(has_lower, point - lower_distance * ~at_lower, -np.inf)
    upper = np.where(has_upper, point + upper_distance * ~at_upper, np.inf)
    duals = rng.exponential(1, (2, *shape))
    lower_dual, upper_dual = duals * (rng.random(shape) >= degenerate_fraction)
    return point, lower, upper, lower_dual * at_lower - upper_dual * at_upper


def generate_solvable_case(
    rng: Generator,
    scenario_count: int,
    x_size: int,
    row_count: int,
    z_size: int,
    degenerate: bool = False,
) -> tuple[AffineCase, PrimalDualPoint]:
    """Return a monotone case and one of its solutions.

    By default the case is strongly monotone and well conditioned, so x and z are unique. With
    `degenerate`, it may have singular or ill-conditioned matrices, dependent rows, fixed variables,
    no strict complementarity, and a scenario of negligible probability.
    """
    if degenerate:
        rank_fraction, condition_decades = rng.choice([0, 0.5, 1]), rng.choice([0, 3, 6])
        skew_scale, degenerate_fraction = rng.choice([0, 0.1, 3]), rng.choice([0, 0.5])
        bound_type_count, active_probability = len(BoundType), 0.5
    else:
        rank_fraction, condition_decades = 1, 0.5
        skew_scale, degenerate_fraction = 0.3, 0
        bound_type_count, active_probability = len(BoundType) - 1, 0.25
    M, (H,) = (
        _generate_monotone_matrices(rng, count, size, rank_fraction, condition_decades, skew_scale)
        for count, size in ((scenario_count, x_size), (1, z_size))
    )

    mu_shape = (scenario_count, row_count)
    A, B = (
        rng.normal(size=(*mu_shape, size)) * (rng.random((row_count, size)) < CONSTRAINT_DENSITY)
        for size in (x_size, z_size)
    )
    equality = rng.random(row_count) < EQUALITY_PROBABILITY
    if not degenerate:
        equality &= np.arange(row_count) < x_size // 3
    if degenerate and row_count > 2 and rng.random() < 0.5:
        # The last row becomes zero, or a copy, negation or combination of the first two.
        weights = rng.choice([0, 1, -1, 0.5], 2)
        A[:, -1], B[:, -1] = weights @ A[:, :2], weights @ B[:, :2]

    x, x_lower, x_upper, x_condition = _generate_bounded_point(
        rng,
        (scenario_count, x_size),
        rng.integers(0, bound_type_count, x_size),
        degenerate_fraction,
    )
    z, z_lower, z_upper, z_condition = _generate_bounded_point(
        rng, (z_size,), rng.integers(0, bound_type_count, z_size), degenerate_fraction
    )
    is_active = equality | (rng.random(mu_shape) < active_probability)
    mu = rng.exponential(1, mu_shape) * is_active * (rng.random(mu_shape) >= degenerate_fraction)
    mu *= np.where(equality, rng.choice([-1, 1], mu_shape), 1)

    probabilities = rng.uniform(0.2, 1, scenario_count)
    if degenerate and scenario_count > 1:
        probabilities[0] = rng.choice([1, 1, 1e-12, 0])
    probabilities /= probabilities.sum()

    c = x_condition - np.matvec(M, x) - np.vecmat(mu, A)
    g = z_condition - H @ z - probabilities @ np.vecmat(mu, B)
    d = np.matvec(A, x) + B @ z + rng.exponential(1, mu_shape) * ~is_active
    case = AffineCase(
        M, c, H, g, A, B, d, equality, x_lower, x_upper, z_lower, z_upper, probabilities
    )
    return case, PrimalDualPoint(x, z, mu)


def generate_regular_case(
    seed: int, scenario_count: int = 5, x_size: int = 6, row_count: int = 4, z_size: int = 3
) -> tuple[AffineCase, PrimalDualPoint]:
    """Return a strongly monotone, well-conditioned case and its solution."""
    rng = np.random.default_rng(seed)
    return generate_solvable_case(rng, scenario_count, x_size, row_count, z_size)


def add_infeasible_row(rng: Generator, case: AffineCase, solution: PrimalDualPoint) -> AffineCase:
    """Append a row that, in one scenario, contradicts a nonnegative combination of the others."""
    scenario_count, row_count = case.d.shape
    scenario = rng.integers(scenario_count)
    weights = rng.random(row_count) * (rng.random(row_count) < 0.6)
    A, B = (
        np.concatenate([matrices, -(weights @ matrices)[:, None]], axis=1)
        for matrices in (case.A, case.B)
    )
    # In all other scenarios, `solution` satisfies the new row with a slack of 1.
    rhs = np.matvec(A, solution.x)[:, -1] + (B @ solution.z)[:, -1] + 1
    rhs[scenario] = -weights @ case.d[scenario] - 10 ** rng.uniform(-2, 1)
    return replace(
        case, A=A, B=B, d=np.column_stack([case.d, rhs]), equality=np.r_[case.equality, False]
    )


def add_unbounded_ray(rng: Generator, case: AffineCase, solution: PrimalDualPoint) -> AffineCase:
    """Give one scenario a feasible direction of decreasing cost in the null space of M and A."""
    M, A, c, lower, upper = map(np.array, (case.M, case.A, case.c, case.x_lower, case.x_upper))
    scenario_count, x_size = c.shape
    scenario = rng.integers(scenario_count)
    ray = rng.normal(size=x_size) * (rng.random(x_size) < 0.5)
    ray[rng.integers(x_size)] = 1
    ray /= np.linalg.norm(ray)
    projector = np.eye(x_size) - np.outer(ray, ray)
    M[scenario] = projector @ M[scenario] @ projector
    M[scenario] *= np.abs(M[scenario]) > PROJECTION_ROUNDOFF_TOL
    A[scenario] = A[scenario] @ projector
    c[scenario] -= (c[scenario] @ ray + 10 ** rng.uniform(-2, 1)) * ray
    lower[scenario, ray < 0], upper[scenario, ray > 0] = -np.inf, np.inf
    # The right-hand side changes with A, so that `solution` stays feasible.
    d = case.d + np.matvec(A - case.A, solution.x)
    return replace(case, M=M, A=A, c=c, d=d, x_lower=lower, x_upper=upper)


def generate_random_case(seed: int) -> tuple[AffineCase, str, PrimalDualPoint]:
    """Return a degenerate case of random size and scaling, its status, and a point.

    The point is a solution only if the status is "solved".
    """
    rng = np.random.default_rng(seed)
    case, solution = generate_solvable_case(
        rng,
        scenario_count=rng.choice([1, 2, 3, 8, 21]),
        x_size=rng.integers(1, 13),
        row_count=rng.integers(0, 10),
        z_size=rng.integers(0, 6),
        degenerate=True,
    )
    status = str(rng.choice(CONCLUSIVE_STATUSES, p=STATUS_PROBABILITIES))
    if status == "infeasible":
        case = add_infeasible_row(rng, case, solution)
    elif status == "unbounded":
        case = add_unbounded_ray(rng, case, solution)

    scale_decades = rng.choice([0, 1])
    x_scale, z_scale, row_scale = (
        10 ** rng.uniform(-scale_decades, scale_decades, size)
        for size in (case.c.shape[1], len(case.g), len(case.equality))
    )
    objective_scale = 10 ** rng.uniform(-scale_decades, scale_decades)
    if status == "solved":
        solution = PrimalDualPoint(
            solution.x * x_scale, solution.z * z_scale, solution.mu * objective_scale / row_scale
        )
    return case.rescale(x_scale, z_scale, row_scale, objective_scale), status, solution
