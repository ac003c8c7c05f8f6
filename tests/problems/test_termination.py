"""The convergence test, which evaluates the original, unscaled problem."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import bvi
from bvi._problems.termination import check_convergence
from tests.solve.builders import build_resolvent_problem
from tests.support.games import DUOPOLY_CASE
from tests.support.known_solution import generate_regular_case
from tests.support.stress_trials import run_trial


@pytest.mark.parametrize("last_multiplier", [0.0, np.nan, np.inf])
def test_convergence_residual_includes_last_entry(last_multiplier):
    case, _ = generate_regular_case(2, 13)
    form = case.build_problem().form
    point = form.create_origin()
    point.mu[-1, -1] = last_multiplier
    with np.errstate(invalid="ignore"):
        residual = check_convergence(form, point, 1e-6).residual
        assert residual == pytest.approx(case.compute_residual(point))


def test_convergence_includes_resolvent_at_start():
    result = bvi.solve(DUOPOLY_CASE.build_problem())
    start = result.x, result.z, result.mu
    assert not bvi.solve(build_resolvent_problem(), start=start, max_iter=0).success


def test_convergence_rejects_large_multipliers_that_cancel():
    F = bvi.ScenarioOperator(lambda x, _: x - 2, size=2)
    problem = bvi.TwoStageProblem(F, A=[[1, -1], [1, -1]], d=[[0, 0]], equality=[True, True])
    assert not bvi.solve(problem, start=([0, 0], [], [1e15, -1e15]), max_iter=0).success


@pytest.mark.parametrize("method", ["newton", "benders", "extragradient"])
def test_convergence_rejects_small_violations_with_large_gap(method):
    """The solution is x = 0, and the start violates each row x[i + 1] <= x[i] by 9e-7."""
    size = 4001
    positions = np.arange(size) - size // 2
    differences = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    target = 1e-3 * positions
    problem = bvi.TwoStageProblem(
        bvi.Affine(sp.eye_array(size), -target), A=differences, d=np.zeros(size - 1)
    )
    x = 9e-7 * positions
    start = x[None], np.zeros(0), np.cumsum(x - target)[None, :-1]
    result = bvi.solve(problem, method, start=start, max_iter=0)
    assert result.residual < 1e-6 < result.gap
    assert not result.success
    assert "gap" in result.message
    if method == "newton":
        assert np.abs(bvi.solve(problem, start=start).x).max() < 1e-7


def test_convergence_uses_roundoff_tolerance_if_tol_is_unattainable():
    case, _ = generate_regular_case(0)
    result = bvi.solve(case.build_problem(), tol=1e-300)
    assert result.status in ("solved", "inaccurate")
    assert case.compute_residual(result) < 1e-10


def test_convergence_roundoff_tolerance_does_not_accept_diverging_iterate():
    """Without the round-off in M, the problem would have an unbounded ray."""
    M = [[1e-18, 0.06, 3e-17], [-0.06, 0, 0.09], [-3e-17, -0.09, -9e-18]]
    result = bvi.solve(bvi.VI(bvi.Affine(M, [-1.5, 0.025, -3.4]), ([-7, -np.inf, -5], None)))
    assert not result.success or result.residual <= 1e-6
    assert run_trial("newton", 3162).outcome != "incorrect"


@pytest.mark.parametrize("method", ["newton", "benders", "extragradient"])
@pytest.mark.parametrize(("quantity_unit", "cost_unit"), [(1, 1e-8), (1e-8, 1e-8), (1e6, 1e-6)])
def test_convergence_is_independent_of_units(method, quantity_unit, cost_unit):
    for seed in range(3):
        case, solution = generate_regular_case(seed)
        units = (np.full(size, quantity_unit) for size in (6, 3, 4))
        result = bvi.solve(case.rescale(*units, cost_unit).build_problem(), method)
        assert result.success, f"seed {seed}"
        np.testing.assert_allclose(result.x / quantity_unit, solution.x, atol=1e-3)


def test_convergence_reports_no_wrong_status_in_random_units():
    outcomes = [run_trial("auto", seed, "rescaled").outcome for seed in range(100)]
    assert set(outcomes) <= {"correct", "inconclusive"}
    assert outcomes.count("correct") >= 95


@pytest.mark.parametrize(
    ("method", "quantity_unit", "cost_unit"),
    [
        *((method, 1, 1e-9) for method in ("auto", "dantzig-wolfe", "extragradient")),
        *((method, 1e6, 1e-6) for method in ("auto", "dantzig-wolfe", "extragradient")),
        ("auto", 1e-7, 1e-14),
    ],
)
def test_convergence_of_nonlinear_problem_is_independent_of_units(method, quantity_unit, cost_unit):
    def evaluate_operator(x):
        y = x / quantity_unit
        return (y + y**3 - [2, 10, -1]) * cost_unit / quantity_unit

    constraint = LinearConstraint(np.ones(3), -np.inf, 5 * quantity_unit)
    result = bvi.solve(bvi.VI(evaluate_operator, (0, None), constraint, blocks=[0, 1, 1]), method)
    assert result.success
    np.testing.assert_allclose(result.x / quantity_unit, [1, 2, 0], atol=1e-4)


@pytest.mark.parametrize("wealth", [30, 100])
def test_convergence_resolves_small_marginal_utility(wealth):
    model = bvi.Model()
    gross_return, saver = model.parameter("gross_return", [1.3, 0.8]), model.player("saver")
    risky = saver.variable("risky", stage=1, lower=0, upper=wealth)
    saver.maximize(second=-np.exp(risky - wealth - risky * gross_return))
    result = model.solve()
    assert result.success
    assert result["risky"] == pytest.approx(2 * np.log(1.5), rel=1e-4)


@pytest.mark.parametrize("method", ["newton", "extragradient"])
def test_convergence_accepts_rows_whose_terms_vanish(method):
    """At the solution 0, each row and each sum of the gap is 0."""
    constraint = LinearConstraint([[1, -1, 0], [0, 1, -1]], -np.inf, 0)
    for F in (bvi.Affine(np.eye(3), np.zeros(3)), lambda x: x + x**3):
        result = bvi.solve(bvi.VI(F, (0, None), constraint), method, start=[1, 2, 3])
        assert result.success
        np.testing.assert_allclose(result.x, 0, atol=1e-3)


@pytest.mark.parametrize("root", [0, 2])
def test_convergence_accepts_multiple_root(root):
    result = bvi.solve(bvi.VI(lambda x: (x - root) ** 3, ([-1], [4])), start=[3])
    assert result.success
    assert result.x == pytest.approx(root, abs=2e-3)


def test_convergence_allows_operator_that_raises_outside_its_domain():
    result = bvi.solve(bvi.VI(lambda x: [math.log(x[0] - 5)], ([0], None)), start=[6.1])
    assert result.success
    assert result.x == pytest.approx(6)


def test_convergence_allows_larger_roundoff_only_if_precision_is_exhausted():
    form = bvi.VI(bvi.Affine([[1.0]], [-1e5])).form
    point = form.create_origin()
    for error, is_accepted in ((1e-5, True), (1e-3, False)):
        point.x[:] = 1e5 + error
        assert not check_convergence(form, point, 1e-6).is_solved
        convergence = check_convergence(form, point, 1e-6, is_precision_exhausted=True)
        assert convergence.is_solved == is_accepted


def test_solve_accepts_operator_whose_roundoff_exceeds_tol():
    """The operator resolves x only to 6e-5, and is at least 1e-5 in magnitude."""
    offset = 2.0**38
    problem = bvi.VI(
        bvi.Operator(lambda x: (x + offset) - offset - 1e5 - 1e-5, lambda _: np.eye(1))
    )
    result = bvi.solve(problem, "newton", start=[9e4])
    assert result.success
    assert result.residual > 1e-6
    assert result.x == pytest.approx(1e5, abs=1e-3)


@pytest.mark.parametrize("roundoff", [-2e-16, 2e-16, -3e-14])
@pytest.mark.parametrize("is_flat", [False, True])
def test_roundoff_in_availability_does_not_change_solution(is_flat, roundoff):
    """Solar output is limited by availability times capacity, and gas supplies the rest."""
    if is_flat:
        A = [[-1, 1, 0, 0, 0], [-roundoff, 0, 0, 1, 0], [0, 1, 1, 0, 0], [0, 0, 0, 1, 1]]
        constraint = LinearConstraint(A, [-np.inf, -np.inf, 100, 100], [0, 0, 100, 100])
        problem = bvi.VI(bvi.Affine(None, [5, 0, 30, 0, 30]), (0, None), constraint)
    else:
        problem = bvi.TwoStageProblem(
            bvi.Affine(None, [0, 60]),
            bvi.Affine(None, [5]),
            A=[[1, 0], [1, 1]],
            B=[[[-1], [0]], [[-roundoff], [0]]],
            d=[0, 100],
            equality=[False, True],
            x_bounds=(0, None),
            z_bounds=(0, None),
        )
    result = bvi.solve(problem)
    assert result.success
    assert result.objective == pytest.approx(3500)


def test_roundoff_in_bounds_limits_and_probabilities_does_not_change_solution():
    model = bvi.Model([0.7, 0.3, -1e-17])
    availability, firm = model.parameter("availability", [1, -2e-16, 0.5]), model.player("firm")
    solar = firm.variable("solar", lower=0, upper=100 * availability)
    wind = firm.variable("wind", lower=0)
    firm.constraint("wind_limit", wind <= 50 * availability)
    firm.maximize(second=solar + wind)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose(result["solar"] + result["wind"], [150, 0, 75], atol=1e-4)


@pytest.mark.parametrize(("limit", "status"), [(5.6e-17, "solved"), (1e-8, "infeasible")])
@pytest.mark.parametrize("scenario_count", [1, 3])
def test_empty_equation_tolerates_only_roundoff(scenario_count, limit, status):
    problem = bvi.TwoStageProblem(
        bvi.Affine([[1.0]], np.full((scenario_count, 1), -2.0)),
        A=[[1], [0]],
        d=[1, limit],
        equality=[False, True],
    )
    assert bvi.solve(problem).status == status


@pytest.mark.parametrize("utility_unit", [1, 1e-5, 1e-7])
@pytest.mark.parametrize(("exponent", "budget"), [(1, 8), (2, 16)])
def test_convergence_resolves_small_utility_beside_large_one(exponent, budget, utility_unit):
    """The multiplier of the budget is below `tol`, and the consumer barely affects the gap."""
    model = bvi.Model()
    consumer, firm = model.player("consumer"), model.player("firm")
    x, y = consumer.variable("x", 2, lower=0), firm.variable("y", lower=0)
    consumer.constraint("budget", (x**exponent).sum() <= budget)
    consumer.maximize(second=utility_unit * (np.log(x) * np.array([1.0, 3.0])).sum())
    firm.maximize(second=10 * y - y**2 / 2)
    result = model.solve()
    assert result.success
    np.testing.assert_allclose(result["x"][0] ** exponent, [budget / 4, 3 * budget / 4], rtol=1e-3)


@pytest.mark.parametrize("rival_scale", [1e3, 1e6, 1e9])
@pytest.mark.parametrize(
    "compute_utility",
    [
        lambda y: -1e-3 * (np.exp(-y) + np.exp(-18) * y),
        lambda y: 1e-12 * (18 * np.log(y) - y),
        lambda y: 1e-9 * (2 * np.sqrt(18 * y) - y),
    ],
)
def test_convergence_resolves_small_nonlinear_cost_beside_large_one(rival_scale, compute_utility):
    model = bvi.Model()
    rival, consumer = model.player("rival"), model.player("consumer")
    x, y = rival.variable("x", lower=0), consumer.variable("y", lower=0, upper=100)
    rival.maximize(second=rival_scale * x - x**2)
    consumer.maximize(second=compute_utility(y))
    result = model.solve()
    assert result.success
    assert result["y"] == pytest.approx(18, abs=1e-3)
