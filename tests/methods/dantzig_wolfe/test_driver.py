"""Dantzig-Wolfe decomposition of variational inequalities with coupling constraints."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import bvi
from bvi._methods.interior_point.inner_solves import IndependentBlockSolver
from tests.support.block_problems import (
    BLOCK_PROBLEM_KINDS,
    SIZE,
    build_block_problem,
    build_two_stage_cournot_problem,
)
from tests.support.cournot import build_cournot_problem
from tests.support.literature import LITERATURE_PROBLEMS, SHARED_CONSTRAINT_GAMES

GAME_A17 = SHARED_CONSTRAINT_GAMES["Facchinei and Kanzow A.17"]


def solve_with_options(problem, **options):
    return bvi.solve(problem, "dantzig-wolfe", options=bvi.DantzigWolfeOptions(**options))


@pytest.mark.parametrize("subproblem", [None, "exact", "constant", "linearized", "jacobi"])
@pytest.mark.parametrize("name", SHARED_CONSTRAINT_GAMES)
def test_dantzig_wolfe_solves_game_with_shared_constraints(name, subproblem):
    reference = SHARED_CONSTRAINT_GAMES[name]
    result = solve_with_options(reference.build_problem(), subproblem=subproblem)
    reference.assert_solution(result)
    assert result.method == "dantzig-wolfe"


@pytest.mark.parametrize("gradients", ["constant", "exact"])
def test_dantzig_wolfe_handles_nonlinear_coupling_constraint(gradients):
    reference = LITERATURE_PROBLEMS["Fukushima"]
    reference.assert_solution(solve_with_options(reference.build_problem(), gradients=gradients))


@pytest.mark.parametrize(
    "options", [{"Q": 0.5}, {"Q": lambda k: [1, 2, 1 / (k + 1)]}, {"inexact": False}]
)
def test_dantzig_wolfe_converges_with_options(options):
    GAME_A17.assert_solution(solve_with_options(GAME_A17.build_problem(), **options))


def test_dantzig_wolfe_reports_gap_and_column_count():
    problem, _ = build_cournot_problem(200)
    history = solve_with_options(problem, idle_rounds=2).history
    assert history[1].gap < 1e5 * -abs(history[-1].gap)
    assert history[-1].columns < 5 * (len(history) - 1)


@pytest.mark.parametrize("safeguards", [True, False])
@pytest.mark.parametrize("kind", BLOCK_PROBLEM_KINDS)
def test_dantzig_wolfe_matches_newton(kind, safeguards):
    for seed in range(3):
        problem = build_block_problem(kind, seed)
        result = solve_with_options(problem, safeguards=safeguards)
        assert result.success
        np.testing.assert_allclose(result.x, bvi.solve(problem, "newton").x, atol=1e-4)


@pytest.mark.parametrize("kind", BLOCK_PROBLEM_KINDS)
def test_dantzig_wolfe_does_not_depend_on_units(kind):
    for seed, (x_unit, F_unit) in enumerate([(1e-7, 1), (1, 1e-7), (1e-9, 1e-8), (1e5, 1e2)]):
        result = solve_with_options(build_block_problem(kind, seed, x_unit, F_unit))
        assert result.success
        expected = bvi.solve(build_block_problem(kind, seed), "newton").x
        np.testing.assert_allclose(result.x / x_unit, expected, atol=1e-4)


@pytest.mark.parametrize("safeguards", [True, False])
def test_dantzig_wolfe_linearized_equals_exact_on_monotone_affine_operator(safeguards):
    for seed in range(3):
        exact, linearized = (
            solve_with_options(
                build_block_problem("affine", seed), subproblem=name, safeguards=safeguards
            ).history
            for name in ("exact", "linearized")
        )
        expected_gaps = pytest.approx([record.gap for record in exact[1:]], abs=1e-8)
        assert [record.gap for record in linearized[1:]] == expected_gaps


def compute_algorithm_1_gaps(M, c, A, d, upper, Q, iteration_count):
    """Return the gaps of Algorithm 1 from x = 0 with a constant F_k, by the paper's equations."""
    x, mu, gaps = np.zeros(len(c)), np.zeros(len(d)), []
    columns = [x]
    for _ in range(iteration_count):
        cost = M @ x + c + A.T @ mu
        columns.append(np.clip(x - cost / Q, 0, upper))
        gaps.append(cost @ (columns[-1] - x))
        X = np.column_stack(columns)
        constraints = [LinearConstraint(A @ X, ub=d), bvi.Simplex()]
        master = bvi.VI(bvi.Affine(X.T @ M @ X, X.T @ c), constraints=constraints)
        result = bvi.solve(master, "newton", tol=1e-11)
        x, mu = X @ result.x, result.multipliers[0]
    return gaps


@pytest.mark.parametrize("seed", range(5))
def test_dantzig_wolfe_without_safeguards_is_algorithm_1(seed):
    rng = np.random.default_rng(seed)
    rotation, c = rng.normal(size=(SIZE, SIZE)), rng.normal(-4, 3, SIZE)
    M, A, d = np.eye(SIZE) + 0.3 * (rotation - rotation.T), rng.uniform(0, 1, (2, SIZE)), [8, 9]
    problem = bvi.VI(bvi.Affine(M, c), (0, 5), LinearConstraint(A, ub=d), np.arange(SIZE) // 3)
    options = bvi.DantzigWolfeOptions(subproblem="constant", Q=0.7, safeguards=False)
    history = bvi.solve(problem, options=options, start=np.zeros(SIZE), max_iter=7).history
    expected_gaps = compute_algorithm_1_gaps(M, c, A, d, 5, 0.7, 7)
    np.testing.assert_allclose([record.gap for record in history[1:]], expected_gaps[1:], 1e-5)
    assert [record.columns for record in history] == list(range(1, 8))


def minimize_on_box(_, cost):
    return np.where(cost < 0, 10.0, 0.0)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"safeguards": False, "idle_rounds": 3}, "idle_rounds=3"),
        ({"gradients": "exact"}, 'gradients="exact"'),
        ({"oracle": minimize_on_box, "Q": 1.0}, "Q"),
        ({"oracle": minimize_on_box, "subproblem": "jacobi"}, "subproblem"),
    ],
)
def test_dantzig_wolfe_rejects_option_without_effect(options, name):
    with pytest.raises(ValueError, match=f"{name} has no effect"):
        solve_with_options(SHARED_CONSTRAINT_GAMES["Harker"].build_problem(), **options)


def test_dantzig_wolfe_handles_constraints_within_blocks():
    constraints = [
        LinearConstraint([1, 1, 0, 0], 1, 1),
        NonlinearConstraint(lambda x: x[2:] @ x[2:], -np.inf, 4, jac=lambda x: [0, 0, 2, 2] * x),
        LinearConstraint([0, 1, 0, 1], ub=1.5),  # Only this one couples the blocks.
    ]
    F = bvi.Affine(np.eye(4) + 0.2, [-1, -2, -5, -6])
    problem = bvi.VI(F, None, constraints, list("aabb"))
    result, expected = solve_with_options(problem), bvi.solve(problem, "newton")
    assert result.success
    np.testing.assert_allclose(
        np.r_[result.x, result.mu], np.r_[expected.x, expected.mu], atol=1e-4
    )


def test_dantzig_wolfe_handles_unbounded_blocks():
    problem = bvi.VI(bvi.Affine(None, [-1, -2]), (0, None), LinearConstraint([1, 1], ub=10), [0, 1])
    result = solve_with_options(problem)
    np.testing.assert_allclose(np.r_[result.x, result.mu], [0, 10, 2], atol=1e-5)


def test_dantzig_wolfe_batches_blocks_with_same_pattern(monkeypatch):
    batch_sizes, solve_blocks = set(), IndependentBlockSolver.solve

    def solve_and_record_size(self, system, *args, **kwargs):
        batch_sizes.add(len(system.weights))
        return solve_blocks(self, system, *args, **kwargs)

    monkeypatch.setattr(IndependentBlockSolver, "solve", solve_and_record_size)
    assert solve_with_options(SHARED_CONSTRAINT_GAMES["internet switching"].build_problem()).success
    assert batch_sizes == {10}


def test_dantzig_wolfe_solves_large_problem_with_dense_jacobian():
    problem, compute_residual = build_cournot_problem(10_000)
    result = bvi.solve(problem, "dantzig-wolfe")
    assert result.success
    assert compute_residual(result) <= 1e-6


def test_dantzig_wolfe_oracle_may_handle_only_some_blocks():
    queried_blocks = set()

    def oracle(block, cost):
        queried_blocks.add(block)
        return np.where(cost < 0, 10.0, 0.0) if block == 0 else None

    reference = SHARED_CONSTRAINT_GAMES["Harker"]
    reference.assert_solution(solve_with_options(reference.build_problem(), oracle=oracle))
    assert queried_blocks == {0, 1}


def test_dantzig_wolfe_detects_infeasible_coupling_constraint():
    problem = bvi.VI(bvi.Affine(np.eye(2), [0, 0]), (0, 1), LinearConstraint([1, 1], lb=3), [0, 1])
    assert solve_with_options(problem).status == "infeasible"


def test_dantzig_wolfe_requires_one_block_label_per_variable():
    with pytest.raises(ValueError, match=r"pass VI\(\.\.\., blocks="):
        solve_with_options(GAME_A17._replace(blocks=None).build_problem())
    with pytest.raises(ValueError, match="one label for each of the 3 variables"):
        GAME_A17._replace(blocks=[0, 1]).build_problem()


@pytest.mark.parametrize("seed", range(3))
def test_dantzig_wolfe_inside_benders_matches_newton(seed):
    problem = build_two_stage_cournot_problem(scenario_count=20, firm_count=5, seed=seed)
    options = bvi.BendersOptions(subsolver="dantzig-wolfe", blocks=np.arange(5), polish=False)
    result = bvi.solve(problem, options=options)
    assert result.success
    np.testing.assert_allclose(result.z, bvi.solve(problem, "newton").z, atol=1e-4)
