"""Small problems that are nonmonotone or hard to linearize, for testing the recovery strategies.

Each generator returns a problem and a starting point, which is None for the default start.
"""

import numpy as np

import bvi


def generate_bimatrix_game(seed, strategy_count=12):
    """Return the linear complementarity problem of a random two-player game."""
    rng = np.random.default_rng(seed)
    first_losses, second_losses = rng.uniform(1, 9, (2, strategy_count, strategy_count))
    M = np.kron([[0, 1], [0, 0]], first_losses) + np.kron([[0, 0], [1, 0]], second_losses)
    return bvi.VI(bvi.Affine(M, -np.ones(2 * strategy_count)), (0, None)), None


def generate_oscillatory_problem(seed, size=3):
    """Return a problem whose merit function has many local minima. It is coercive, so solvable."""
    rng = np.random.default_rng(seed)
    frequencies, offset = rng.normal(size=(size, size)), rng.normal(0, 3, size)

    def evaluate_operator(x):
        return x + offset + 2 * np.sin(frequencies @ x)

    def evaluate_jacobian(x):
        return np.eye(size) + 2 * np.cos(frequencies @ x)[:, None] * frequencies

    F = bvi.Operator(evaluate_operator, evaluate_jacobian, size=size)
    bounds = (0, None) if seed % 2 else None
    return bvi.VI(F, bounds), np.abs(rng.normal(0, 10, size))


def generate_strongly_nonlinear_problem(seed, size=3):
    """Return a monotone problem whose linearization is accurate only near the current point."""
    rng = np.random.default_rng(seed)
    matrix, solution = rng.normal(size=(size, size)), rng.normal(0, 2, size)
    skew_part = (matrix - matrix.T) * 10.0 ** rng.integers(-3, 1)
    nonlinearity = (np.arctan, np.sinh, np.cbrt, np.tanh)[seed % 4]
    F = bvi.Operator(lambda x: nonlinearity(x - solution) + skew_part @ (x - solution), size=size)
    return bvi.VI(F, (-500, 500)), rng.normal(0, 10.0 ** rng.integers(0, 3), size)


def generate_quantized_problem(seed, size=6):
    """Return a monotone operator rounded to four decimals, whose finite differences are zero."""
    rng = np.random.default_rng(seed)
    matrix, solution = rng.normal(size=(size, size)), rng.normal(0, 2, size)
    M = np.eye(size) + (matrix - matrix.T)
    return bvi.VI(bvi.Operator(lambda x: np.round(M @ (x - solution), 4), size=size)), None
