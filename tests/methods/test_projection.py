"""The two first-order methods."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import bvi
from tests.support.known_solution import generate_regular_case

pytestmark = pytest.mark.parametrize("method", ["extragradient", "projected"])


@pytest.mark.parametrize("scenario_count", [1, 8, 11])
@pytest.mark.parametrize("z_size", [0, 3])
def test_projection_solves_two_stage_problem(method, scenario_count, z_size):
    case, _ = generate_regular_case(0, scenario_count, z_size=z_size)
    result = bvi.solve(case.build_problem(), method, tol=1e-5)
    assert (result.status, result.method) == ("solved", method)
    assert case.compute_residual(result) <= 1e-5


def test_projection_first_step_matches_textbook_formula(method):
    """With F = x / 4 + c, the metric is 4, and `step` is the first that backtracking accepts."""
    c = np.array([1.0, -2.0, -0.01])
    problem = bvi.VI(bvi.Affine(np.eye(3) / 4, c), (0, 5))
    start, solution = np.ones(3), np.clip(-4 * c, 0, 5)
    step = 4 * 0.9 * (0.9 if method == "extragradient" else 0.49)
    expected = trial = np.clip(start - step * (start / 4 + c), 0, 5)
    if method == "extragradient":
        corrected = np.clip(start - step * (trial / 4 + c), 0, 5)
        expected = min(corrected, trial, key=lambda x: np.linalg.norm(x - solution))
    np.testing.assert_allclose(bvi.solve(problem, method, start=start, max_iter=2).x, expected)


def test_projection_solves_matrix_game_on_two_simplices(method):
    payoff = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0]])
    M = np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]])
    problem = bvi.VI(
        bvi.Affine(M, np.zeros(6)), constraints=[bvi.Simplex([0, 1, 2]), bvi.Simplex([3, 4, 5])]
    )
    result = bvi.solve(problem, method)
    assert result.success
    np.testing.assert_allclose(result.x, [1 / 2, 1 / 3, 1 / 6] * 2, atol=1e-5)


@pytest.mark.parametrize("offset", [-5, 0, 5])
def test_projection_solves_random_matrix_games(method, offset):
    """A constant in all payoffs changes only the multipliers of the simplices."""
    sets = [bvi.Simplex(range(6)), bvi.Simplex(range(6, 12))]
    for payoff in np.random.default_rng(0).normal(size=(4, 6, 6)):
        M = np.block([[0 * payoff, payoff], [-payoff.T, 0 * payoff]])
        result = bvi.solve(bvi.VI(bvi.Affine(M, np.full(12, offset)), constraints=sets), method)
        x, y = np.split(result.x, 2)
        assert result.success
        assert (x @ payoff).max() - (payoff @ y).min() <= 1e-5


def test_projection_handles_product_of_ball_simplex_and_box(method):
    target = np.array([4.0, 5.0, 0.9, 0.5, -3.0, 7.0])
    sets = [bvi.Ball([0, 1], radius=2, centre=[1, 1]), bvi.Simplex([2, 3, 4])]
    problem = bvi.VI(bvi.Affine(np.eye(6), -target), (None, [None] * 5 + [6]), sets)
    result = bvi.solve(problem, method, tol=1e-9)
    assert result.success
    np.testing.assert_allclose(result.x, [2.2, 2.6, 0.7, 0.3, 0, 6], atol=1e-8)
    np.testing.assert_allclose(result.mu, [1.5, 0.2], atol=1e-8)


def test_projection_does_not_evaluate_jacobian(method):
    def fail_on_call(x):
        raise AssertionError("the Jacobian was evaluated")

    F = bvi.Operator(lambda x: x**3 + x - [10, -2, 30], fail_on_call, size=3)
    np.testing.assert_allclose(bvi.solve(bvi.VI(F, (0, None)), method).x, [2, 0, 3], atol=1e-6)


def generate_vi_data(kind, seed):
    """Return F, A and b of a VI over x >= 0 and A x <= b, whose data are of order 1."""
    rng = np.random.default_rng(seed)
    factor, A, c = rng.normal(size=(6, 6)), rng.uniform(0.2, 1, (3, 6)), -rng.uniform(1, 5, 6)
    M = factor @ factor.T / 6 + 0.1 * np.eye(6) + factor - factor.T
    operators = {
        "affine": lambda x: M @ x + c,
        "linear": lambda x: 0 * x + c,
        "cubic": lambda x: M @ x + c + x**3,
    }
    return operators[kind], A, 0.3 * A.sum(axis=1)


def build_scaled_vi(kind, seed, x_unit=1.0, cost_unit=1.0, row_unit=1.0, inactive_limit=None):
    """Return the VI of `generate_vi_data` in other units, or with five more rows."""
    function, A, b = generate_vi_data(kind, seed)

    def evaluate(x):
        return cost_unit / x_unit * function(x / x_unit)

    F = bvi.Operator(evaluate, size=6)
    if kind != "cubic":
        c = evaluate(np.zeros(6))
        F = bvi.Affine(np.transpose([evaluate(x) - c for x in np.eye(6) * x_unit]) / x_unit, c)
    rows = [LinearConstraint(A * row_unit / x_unit, ub=b * row_unit)]
    if inactive_limit is not None:
        rows.append(LinearConstraint(np.cos(np.arange(30)).reshape(5, 6), ub=inactive_limit))
    return bvi.VI(F, (0, None), rows)


@pytest.mark.parametrize("kind", ["affine", "linear", "cubic"])
@pytest.mark.parametrize(
    "changes",
    [
        {"x_unit": 1e-8, "cost_unit": 1e-16, "row_unit": 1e-8},
        {"x_unit": 1e6, "cost_unit": 1e6},
        {"x_unit": np.logspace(-3, 3, 6)},
        {"cost_unit": 1e-9},
        {"row_unit": 1e-8},
        {"inactive_limit": 1e6},
        {"inactive_limit": 1e10},
    ],
)
def test_projection_is_independent_of_units_and_inactive_rows(method, kind, changes):
    for seed in range(3):
        expected = bvi.solve(build_scaled_vi(kind, seed)).x
        result = bvi.solve(build_scaled_vi(kind, seed, **changes), method, max_iter=10_000)
        assert result.success
        np.testing.assert_allclose(result.x / changes.get("x_unit", 1), expected, atol=1e-4)


@pytest.mark.parametrize("unit", [1, 1e-4, 1e-8])
def test_projection_adapts_metric_to_nearly_linear_problem(method, unit):
    """The tiny diagonal of M suggests variables that are 1e5 times too large."""
    for seed in range(3):
        evaluate_cost, A, b = generate_vi_data("linear", seed)
        M, c = 1e-5 * np.eye(6), evaluate_cost(np.zeros(6))
        reference, problem = (
            bvi.VI(bvi.Affine(M, scale * c), (0, None), LinearConstraint(A, ub=scale * b))
            for scale in (1, unit)
        )
        result = bvi.solve(problem, method, max_iter=10_000)
        assert result.success
        np.testing.assert_allclose(result.x / unit, bvi.solve(reference, tol=1e-9).x, atol=1e-3)


def test_projection_solves_dense_problem(method):
    """The long rows of M and A are multiplied without indices."""
    for scenario_count in (1, 5):
        case, _ = generate_regular_case(0, scenario_count, x_size=41, row_count=5)
        assert case.compute_residual(bvi.solve(case.build_problem(), method)) <= 1e-6


@pytest.mark.parametrize(
    "function", [lambda x: -np.exp(-x), lambda x: -1 / (1 + x), lambda x: -((1 + x) ** -0.5)]
)
def test_projection_stalls_on_asymptote(method, function):
    problem = bvi.VI(bvi.Operator(function, size=1), (0, None))
    result = bvi.solve(problem, method, max_iter=20_000, start=[1.0])
    assert result.status in ("inaccurate", "numerical_error")


@pytest.mark.parametrize("step", [0.3, 1.5])
def test_projection_with_fixed_step_returns_textbook_iterate(method, step):
    """With the larger step the residual does not fall, and the last iterate is not the best."""
    M, c = np.array([[0.1, 1], [-1, 0.1]]), np.array([-1.0, 0.5])
    x, residuals = np.ones(2), []
    for _ in range(50):
        trial = np.clip(x - step * (M @ x + c), 0, 3)
        x = trial if method == "projected" else np.clip(x - step * (M @ trial + c), 0, 3)
        residuals.append(np.abs(x - np.clip(x - M @ x - c, 0, 3)).max())
    problem, options = bvi.VI(bvi.Affine(M, c), (0, 3)), bvi.ProjectionOptions(step=step)
    result = bvi.solve(problem, method, max_iter=50, start=np.ones(2), options=options)
    assert (result.status, result.method) == ("iteration_limit", method)
    np.testing.assert_allclose(result.x, x, atol=1e-12)
    np.testing.assert_allclose([item.residual for item in result.history], residuals, atol=1e-12)


def test_projection_with_fixed_step_solves_two_stage_problem(method):
    F, G = bvi.Affine(np.eye(1), [[-4.0], [-8.0]]), bvi.Affine(np.eye(1), [1.0])
    problem = bvi.TwoStageProblem(F, G, [[1]], [[-1]], [0], x_bounds=(0, None))
    result = bvi.solve(problem, method, options=bvi.ProjectionOptions(step=0.2))
    assert result.success
    assert len(result.history) == result.iterations
    np.testing.assert_allclose([result.z, result.history[-1].z], 2.5, atol=1e-5)


def test_projection_with_fixed_step_ends_on_overflow(method):
    options = bvi.ProjectionOptions(step=1e3)
    result = bvi.solve(bvi.VI(bvi.Affine([[1.0]], [-1.0])), method, options=options)
    assert result.status == "numerical_error"
    assert np.isfinite(result.x).all()


def test_projection_options_reject_invalid_arguments(method):
    with pytest.raises(ValueError, match="step must be a positive number, got 0"):
        bvi.ProjectionOptions(step=0)
    with pytest.raises(ValueError, match=f"{method}.*but method is 'newton'"):
        bvi.solve(bvi.VI(bvi.Affine([[1.0]], [1.0])), "newton", options=bvi.ProjectionOptions())
