"""Every variant of Benders decomposition, with its safeguards."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, linprog

import bvi
from bvi.examples import Market, synthetic_series
from tests.support.affine_case import AffineCase, assemble_scenarios
from tests.support.investment import InvestmentMarket
from tests.support.known_solution import generate_regular_case
from tests.support.scalable import build_market_case, build_storage_case, build_transport_case

for_each_subproblem = pytest.mark.parametrize("subproblem", ["exact", "linearized", "jacobi", "qp"])
for_each_column_type = pytest.mark.parametrize("columns", ["feasible", "resolvent"])


def solve_without_polish(problem, tol=1e-4, max_iter=None, **options):
    options = bvi.BendersOptions(polish=False, **options)
    return bvi.solve(problem, "benders", tol, max_iter, options=options)


@pytest.fixture
def small_case():
    case, _ = generate_regular_case(0, scenario_count=4, x_size=6, row_count=3, z_size=2)
    return case


@for_each_column_type
@for_each_subproblem
def test_benders_variant_converges_without_polish(small_case, subproblem, columns):
    problem = small_case.build_problem()
    result = solve_without_polish(problem, subproblem=subproblem, columns=columns)
    assert result.success
    assert small_case.compute_residual(result) <= 1e-4
    assert set(result.phase_iterations) == {"benders"}


@pytest.mark.parametrize("subsolver", ["extragradient", "projected"])
def test_benders_converges_with_first_order_subsolver(small_case, subsolver):
    result = solve_without_polish(small_case.build_problem(), subsolver=subsolver)
    assert small_case.compute_residual(result) <= 1e-4


def test_benders_counts_iterations_by_phase():
    result = bvi.solve(Market(synthetic_series(20)).problem, "benders")
    assert list(result.phase_iterations) == ["benders", "polish"]
    assert sum(result.phase_iterations.values()) == result.iterations == len(result.history)


def test_benders_drops_inactive_columns():
    problem = Market(synthetic_series(6), firms=2).problem
    result = solve_without_polish(problem, 1e-3, idle_rounds=4)
    assert result.success
    assert result.history[-1].columns < result.iterations - 1


@pytest.mark.parametrize(
    "options",
    [
        {"P": 1e-2},
        {"P": [1e-2, 2e-2, 1e-3], "Q": np.full(6, 1e-3)},
        {"P": np.tile(1e-2 * np.eye(3) + 1e-3, (4, 1, 1))},
        {"P": lambda k: 0.5**k + 1e-4, "inexact": False},
        {"columns": "resolvent", "R": [0.1, 0.2]},
        {"subproblem": "jacobi", "U": 0.1, "blocks": list("aabbcc")},
    ],
)
def test_benders_accepts_each_form_of_proximal_term(small_case, options):
    result = solve_without_polish(small_case.build_problem(), **options)
    assert small_case.compute_residual(result) <= 1e-4
    default_history = solve_without_polish(small_case.build_problem()).history
    assert [record.gap for record in result.history] != [record.gap for record in default_history]


def test_benders_calls_user_approximation_in_each_iteration(small_case):
    class DiagonalApproximation(bvi.Approximation):
        call_count = 0

        def around(self, centre):
            self.call_count += 1
            return bvi.Affine(2 * np.eye(6), centre.value - 2 * centre.x)

    approximation = DiagonalApproximation()
    result = solve_without_polish(small_case.build_problem(), subproblem=approximation)
    assert small_case.compute_residual(result) <= 1e-4
    assert approximation.call_count == result.iterations - 1


def solve_by_linprog(case):
    """Return the optimal value of a case whose M and H are zero."""
    W = len(case.probabilities)
    A = assemble_scenarios(case.A, W).toarray()
    B = assemble_scenarios(case.B, W, shared_columns=True).toarray()
    matrix, is_equality, d = np.hstack([A, B]), np.tile(case.equality, W), case.d.ravel()
    lower = np.r_[case.x_lower.ravel(), case.z_lower]
    upper = np.r_[case.x_upper.ravel(), case.z_upper]
    return linprog(
        np.r_[(case.probabilities[:, None] * case.c).ravel(), case.g],
        A_ub=matrix[~is_equality],
        b_ub=d[~is_equality],
        A_eq=matrix[is_equality],
        b_eq=d[is_equality],
        bounds=np.c_[lower, upper],
    ).fun


def generate_linear_program(seed):
    case, _ = generate_regular_case(seed, 6)
    finite_bounds = {
        name: getattr(case, name).clip(-20, 20)
        for name in ("x_lower", "x_upper", "z_lower", "z_upper")
    }
    return replace(case, M=np.zeros((6, 6)), H=np.zeros((3, 3)), **finite_bounds)


def test_benders_matches_linprog_on_linear_programs():
    """On a few programs, the gap reaches round-off while the residual is just above tol."""
    statuses = []
    for seed in range(40):
        case = generate_linear_program(seed)
        result = solve_without_polish(case.build_problem(), 1e-5)
        assert result.objective == pytest.approx(solve_by_linprog(case), abs=1e-3), f"seed {seed}"
        statuses.append(result.status)
    assert set(statuses) <= {"solved", "inaccurate"}
    assert statuses.count("solved") >= 0.95 * len(statuses)


@for_each_column_type
@for_each_subproblem
@pytest.mark.parametrize(
    ("build_case", "size"),
    [(build_market_case, 8), (build_transport_case, 4), (build_storage_case, 10)],
)
def test_benders_variant_solves_markets_and_degenerate_program(
    build_case, size, subproblem, columns
):
    case = build_case(size)
    result = solve_without_polish(
        case.build_problem(), max_iter=300, subproblem=subproblem, columns=columns
    )
    assert result.success
    assert case.compute_residual(result) <= 1e-4


@for_each_column_type
def test_benders_handles_redundant_first_stage_constraints(columns):
    case = build_transport_case(20)
    total = 1.2 * bvi.solve(case.build_problem()).z.sum()
    constraint = LinearConstraint(
        np.ones((3, len(case.g))), [total, total, 0], [total, np.inf, total]
    )
    problem = case.build_problem(z_constraints=constraint)
    result = solve_without_polish(problem, max_iter=100, subproblem="jacobi", columns=columns)
    assert result.success
    assert result.objective == pytest.approx(bvi.solve(problem).objective, rel=1e-4)


@for_each_column_type
@pytest.mark.parametrize("subproblem", ["jacobi", "qp"])
def test_benders_approximate_subproblem_solves_market_of_price_takers(subproblem, columns):
    """F is constant or skew, so the master needs both the proximal weight and the subspace of x."""
    market = InvestmentMarket.from_seed(0, 8, None)
    result = solve_without_polish(
        market.build_model(), 1e-5, 300, subproblem=subproblem, columns=columns
    )
    assert result.success
    assert market.compute_equilibrium_error(result) < 1e-4


def test_benders_solves_risk_averse_game_without_polish():
    measures = [bvi.AVaR(0.8, 0.5, 100), bvi.AVaR(0.95, 0.5, 100)]
    assert solve_without_polish(Market(synthetic_series(24), 2, measures).problem, 1e-3).success


@pytest.mark.parametrize(
    "risk", [None, bvi.AVaR(0.5, 0.5, tau=0), bvi.AVaR(0.8, 0.3, tau=0), bvi.AVaR(0.8, 0.3)]
)
def test_benders_solves_price_takers_without_polish_or_recovery(risk):
    market = InvestmentMarket.from_seed(0, 20, risk)
    result = market.build_model().solve(options=bvi.BendersOptions(polish=False), max_iter=100)
    assert (result.status, result.recovery) == ("solved", ())
    assert list(result.phase_iterations) == ["benders"]
    assert market.compute_equilibrium_error(result) < 1e-4


def test_benders_runs_named_subproblem_in_game():
    problem = Market(synthetic_series(6), 2, [bvi.AVaR(0.8, 0.5, 100)] * 2).problem
    histories = {
        tuple(
            record.gap for record in solve_without_polish(problem, 1e-3, 4, subproblem=name).history
        )
        for name in ("exact", "linearized", "jacobi", "qp")
    }
    assert len(histories) == 4


@pytest.mark.parametrize("safeguards", [True, False])
def test_benders_linearized_equals_exact_on_monotone_affine_problem(small_case, safeguards):
    exact, linearized = (
        solve_without_polish(small_case.build_problem(), subproblem=name, safeguards=safeguards)
        for name in ("exact", "linearized")
    )
    assert exact.x.tobytes() == linearized.x.tobytes()


@for_each_column_type
def test_benders_reports_first_stage_iterate(small_case, columns):
    result = solve_without_polish(small_case.build_problem(), columns=columns)
    np.testing.assert_allclose(result.history[-1].z, result.z, atol=1e-3)


def test_benders_reports_fallback_to_newton(small_case):
    result = bvi.solve(small_case.build_problem(), options=bvi.BendersOptions(P=1e4))
    assert result.success
    assert result.method == "newton"
    assert "Newton's method took over" in result.message


def test_benders_with_dantzig_wolfe_subsolver_matches_newton():
    problem = Market(synthetic_series(6), firms=2).problem
    result = solve_without_polish(problem, 1e-3, subsolver="dantzig-wolfe")
    assert AffineCase.from_problem(problem).compute_residual(result) <= 1e-3
    np.testing.assert_allclose(result.z, bvi.solve(problem, "newton").z, atol=1.0)
    assert max(record.inner_iterations for record in result.history) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subproblem": "newton"}, "subproblem must be one of"),
        ({"P": -1.0}, "P must not be negative"),
        ({"Q": np.ones(5)}, "Q has shape"),
        ({"P": [[1, 2, 0], [2, 1, 0], [0, 0, 1]]}, "P must be symmetric and positive"),
        ({"subsolver": "dantzig-wolfe"}, "pass blocks="),
        ({"R": 1.0}, "R has no effect"),
        ({"first_stage_subproblem": "linearized"}, "first_stage_subproblem has no effect"),
        ({"subproblem": "qp", "U": np.ones(6)}, "U has no effect"),
        ({"subproblem": "qp", "subsolver": "projected"}, "subsolver has no effect"),
        ({"blocks": list("aabbcc")}, "blocks has no effect"),
        ({"polish_gap": 1e-3}, "polish_gap has no effect"),
        ({"safeguards": False, "idle_rounds": 3}, "idle_rounds has no effect"),
    ],
)
def test_benders_rejects_invalid_options(small_case, options, message):
    with pytest.raises(ValueError, match=message):
        solve_without_polish(small_case.build_problem(), **options)
