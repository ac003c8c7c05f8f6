"""Operators that are Python functions: nonlinear, coupled, nonmonotone or failing."""

import numpy as np
import pytest
import scipy.sparse as sp

import bvi
from tests.support.known_solution import generate_regular_case

ALL_METHODS = ["auto", "newton", "benders", "extragradient", "projected"]
ALL_SCENARIOS = slice(None)


def build_isoelastic_market(hour_count):
    """Return a market of three Cournot firms with demand of elasticity 1.4, and its F."""
    demand_scale = 1e5 * np.random.default_rng(0).uniform(0.5, 2, (hour_count, 1))

    def F(sales, scenarios):
        assert (sales >= 0).all()
        total_sales = sales.sum(axis=1, keepdims=True)
        price = (demand_scale[scenarios] / total_sales) ** (1 / 1.4)
        return [20, 25, 32] + 0.01 * sales - price * (1 - sales / (1.4 * total_sales))

    problem = bvi.TwoStageProblem(
        bvi.ScenarioOperator(F),
        bvi.Affine(0.01 * np.eye(3), [9, 6, 2]),
        np.eye(3),
        -np.eye(3),
        np.zeros((hour_count, 3)),
        x_bounds=(0, None),
        z_bounds=(0, None),
    )
    return problem, F


def test_scenario_operator_gives_same_solution_by_newton_and_benders():
    problem, F = build_isoelastic_market(2000)
    newton, benders = (bvi.solve(problem, method) for method in ("newton", "benders"))
    for result in (newton, benders):
        assert result.success
        assert np.abs(np.minimum(result.x, F(result.x, ALL_SCENARIOS) + result.mu)).max() <= 1e-6
    np.testing.assert_allclose(benders.z, newton.z, atol=1e-3)


@pytest.mark.parametrize("subproblem", ["exact", "linearized", "jacobi"])
def test_scenario_operator_is_solved_by_benders_without_polish(subproblem):
    problem, _ = build_isoelastic_market(10)
    options = bvi.BendersOptions(subproblem=subproblem, polish=False)
    result = bvi.solve(problem, tol=1e-3, options=options)
    assert result.success
    np.testing.assert_allclose(result.z, bvi.solve(problem).z, atol=0.1)


@pytest.mark.parametrize("method", ["newton", "benders"])
@pytest.mark.parametrize("jacobian_kind", ["dense", "sparse", "pattern", "none"])
def test_scenario_operator_accepts_each_kind_of_jacobian(method, jacobian_kind):
    case, solution = generate_regular_case(0)

    def F(x, w):
        assert ((case.x_lower[w] <= x) & (x <= case.x_upper[w])).all()
        return np.matvec(case.M[w], x) + case.c[w] + np.sinh(x - solution.x[w])

    def evaluate_jacobian(x, w):
        return case.M[w] + np.cosh(x - solution.x[w])[:, None] * np.eye(6)

    jacobian_arguments = {
        "dense": {"jac": evaluate_jacobian},
        "sparse": {"jac": lambda x, w: list(map(sp.csr_array, evaluate_jacobian(x, w)))},
        "pattern": {"sparsity": np.ones((6, 6))},
        "none": {},
    }[jacobian_kind]
    G = bvi.Operator(lambda z: case.H @ z + case.g + (z - solution.z) ** 3)
    problem = case.build_problem(F=bvi.ScenarioOperator(F, **jacobian_arguments), G=G)
    result = bvi.solve(problem, method, tol=1e-8)
    assert result.success
    np.testing.assert_allclose(result.x, solution.x, atol=1e-6)


def test_operator_sparsity_reduces_evaluation_count():
    n, call_count = 500, 0
    M = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))

    def F(x):
        nonlocal call_count
        call_count += 1
        return M @ x + x**3 - np.cos(np.arange(n))

    assert bvi.solve(bvi.VI(bvi.Operator(F, sparsity=M, size=n), (0, None)), "newton").success
    assert call_count < n


@pytest.mark.parametrize("method", ALL_METHODS)
def test_scenario_operator_exception_propagates_unchanged(method):
    error, call_count = KeyError("raised by F"), 0

    def F(x, _):
        nonlocal call_count
        call_count += 1
        if call_count > 12:
            raise error
        return x

    case, _ = generate_regular_case(0)
    with pytest.raises(KeyError) as exception_info:
        bvi.solve(case.build_problem(F=bvi.ScenarioOperator(F)), method)
    assert exception_info.value is error


@pytest.mark.parametrize("method", ALL_METHODS)
def test_scenario_operator_that_returns_nan_is_numerical_error(method):
    case, _ = generate_regular_case(0)
    result = bvi.solve(case.build_problem(F=bvi.ScenarioOperator(lambda x, _: x * np.nan)), method)
    assert result.status == "numerical_error"
    assert "not finite at x[0] in scenario 0" in result.message


@pytest.mark.parametrize("options", [None, bvi.BendersOptions(polish=False), bvi.BendersOptions()])
def test_operator_may_couple_scenarios(options):
    case, solution = generate_regular_case(1, 4)

    def F(flat_x):
        x = flat_x.reshape(4, 6)
        return (np.matvec(case.M, x) + case.c + 0.3 * case.probabilities @ (x - solution.x)).ravel()

    result = bvi.solve(case.build_problem(F=bvi.Operator(F)), tol=1e-4, options=options)
    assert case.compute_residual(result, F(result.x.ravel()).reshape(4, 6)) <= 1e-4


@pytest.mark.parametrize("method", ["newton", "benders"])
def test_scenario_operator_may_be_nonmonotone(method):
    case, _ = generate_regular_case(2)

    def F(x, w):
        return np.matvec(case.M[w], x) + case.c[w] + 1.5 * np.sin(2 * x)

    result = bvi.solve(case.build_problem(F=bvi.ScenarioOperator(F)), method)
    assert case.compute_residual(result, F(result.x, ALL_SCENARIOS)) <= 1e-6
