"""The Newton systems of `BlockArrowSolver`, with dense NumPy as the reference."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import bvi
from bvi._ipm.block_arrow_solver import BlockArrowSolver, BlockDetection, SolverResources
from bvi._ipm.block_mcp import BlockMCP, MatrixTerm, Scaling
from bvi._linalg.bounds import Bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from tests.support.affine_case import assemble_scenarios
from tests.support.known_solution import generate_regular_case
from tests.support.scalable import build_transport_case

# These counts leave the last batch of SIMD lanes full or partly filled.
SCENARIO_COUNTS = [1, 2, 3, 8, 13, 16]


def assemble_dense_system(case):
    """Return K and q such that the conditions of `case` are K u + q, with u = (x, mu, z)."""
    W, p = case.d.shape
    M, A = (assemble_scenarios(matrices, W).toarray() for matrices in (case.M, case.A))
    B = assemble_scenarios(case.B, W, shared_columns=True).toarray()
    zero_block = np.zeros((len(M), len(case.g)))
    K = np.block(
        [
            [M, A.T, zero_block],
            [-A, np.zeros((W * p, W * p)), -B],
            [zero_block.T, B.T * case.probabilities.repeat(p), case.H],
        ]
    )
    return K, np.r_[case.c.ravel(), case.d.ravel(), case.g]


@pytest.mark.parametrize("scenario_count", SCENARIO_COUNTS)
@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize(("n", "p", "m"), [(7, 3, 4), (25, 9, 0), (6, 2, 40), (60, 10, 8)])
def test_direction_without_bounds_is_dense_newton_step(scenario_count, is_symmetric, n, p, m):
    """The largest blocks are factored by supernodes, and the others entry by entry."""
    case, _ = generate_regular_case(1, scenario_count, n, p, m)
    case = replace(case, equality=np.ones(p, bool))
    if is_symmetric:
        case = replace(case, M=case.M + case.M.mT, H=case.H + case.H.T)
    form = case.build_problem(x_bounds=None, z_bounds=None).form
    solver = BlockArrowSolver(form.build_system(), SolverResources(thread_count=2))
    solver.set_regularization(1e-8)
    solver.start_at(np.zeros((scenario_count, n + p)), np.zeros(m), 1.0)
    solver.evaluate_iterate(0.0)
    solver.compute_direction(0.0, use_mean_step=False)
    du, dy = solver.get_direction()
    K, q = assemble_dense_system(case)
    direction = np.r_[du[:, :n].ravel(), du[:, n:].ravel(), dy]
    np.testing.assert_allclose(direction, np.linalg.solve(K, -q), atol=1e-4)
    assert solver.get_factorization_stats().pivoted_lane_count == 0


@pytest.mark.parametrize("scenario_count", SCENARIO_COUNTS)
def test_evaluate_iterate_returns_natural_residual(scenario_count):
    case, _ = generate_regular_case(2, scenario_count)
    form = case.build_problem().form
    solver = BlockArrowSolver(form.build_system(), SolverResources())
    solver.start_cold()
    step = 0.0
    for _ in range(3):
        residual = solver.evaluate_iterate(step).residual
        point = form.from_blocks(*solver.get_point(best=False))
        assert residual == pytest.approx(case.compute_residual(point))
        step = solver.compute_direction(0.0, use_mean_step=True).step


def get_iteration_values(info):
    """Return the numeric attributes of an `IterationInfo`, in a form that can be compared."""
    names = ("residual", "infeasibility", "barrier_parameter", "max_variable")
    return {
        name: getattr(info, name) for name in (*names, "degenerate_pair_count", "step", "is_trial")
    }


@pytest.mark.parametrize("varying_entries", [slice(None), slice(1), slice(0)])
def test_reload_coefficients_matches_new_solver(varying_entries):
    """The unchanged terms are not reloaded, but move if fewer entries differ by scenario."""
    case, _ = generate_regular_case(2, 13)
    system = case.build_problem().form.build_system()
    first_term, *other_terms = system.terms
    values = np.tile(2 * first_term.matrix.values[0], (13, 1))
    values[:, varying_entries] = 3 * first_term.matrix.values[:, varying_entries]
    changed_term = MatrixTerm(replace(first_term.matrix, values=values))
    changed_system = replace(system, terms=(changed_term, *other_terms))
    reloaded_solver = BlockArrowSolver(system, SolverResources())
    assert reloaded_solver.reload_coefficients(changed_system)
    new_solver = BlockArrowSolver(changed_system, SolverResources(), reloaded_solver.scaling)
    for solver in (reloaded_solver, new_solver):
        solver.start_cold()
    actual = get_iteration_values(reloaded_solver.evaluate_iterate(0.0))
    assert actual == pytest.approx(get_iteration_values(new_solver.evaluate_iterate(0.0)))


def test_solve_separately_pivots_lane_with_zero_diagonal():
    rng = np.random.default_rng(0)
    K = rng.normal(size=(9, 6, 6)) + 6 * np.eye(6)
    K[4] = np.roll(np.eye(6), 1, 0) * rng.uniform(1, 2, 6)
    q = rng.normal(size=(9, 6))
    term = MatrixTerm(ScenarioMatrix.from_dense(K))
    system = BlockMCP((term,), (q,), (Bounds.create_unbounded(6),), np.ones(9))
    solver = BlockArrowSolver(
        system, SolverResources(), Scaling(np.ones(6), 1.0), BlockDetection.SCENARIOS
    )
    solver.set_regularization(0.0)
    assert solver.solve_separately(1e-11, 20, 0.0, 0).residual <= 1e-11
    u, _ = solver.get_point(best=False)
    np.testing.assert_allclose(u, np.linalg.solve(K, -q[..., None])[..., 0], atol=1e-9)
    assert solver.get_factorization_stats().pivoted_lane_count > 0


def test_factorization_regularizes_and_counts_pivots_of_dependent_rows():
    rng = np.random.default_rng(0)
    A = np.kron(np.eye(60), [[1.0, 1, 1], [1, 1, 1]])
    problem = bvi.VI(bvi.Affine(None, rng.uniform(1, 2, 180)), (0, None), LinearConstraint(A, 1, 1))
    solver = BlockArrowSolver(
        problem.form.build_system(), SolverResources(), block_detection=BlockDetection.NONE
    )
    solver.set_regularization(1e-20)
    solver.start_cold()
    solver.evaluate_iterate(0.0)
    assert solver.compute_direction(0.0, use_mean_step=False).is_accurate
    assert solver.get_factorization_stats().regularized_pivot_count == 60


def test_kernel_checks_for_interrupt_inside_parallel_loop():
    is_interrupted = False

    def check_interrupt():
        if is_interrupted:
            raise KeyboardInterrupt

    case, _ = generate_regular_case(0, 1, 4, 2, 900)
    system = case.build_problem().form.build_system()
    solver = BlockArrowSolver(system, SolverResources(2, check_interrupt))
    is_interrupted = True
    with pytest.raises(KeyboardInterrupt):
        for _ in range(1000):
            solver.start_cold()


@pytest.mark.parametrize("method", ["newton", "benders", "extragradient"])
def test_kernel_is_bitwise_independent_of_thread_count(method):
    case, _ = generate_regular_case(4, 701, 12, 6, 4)
    problem, max_iter = case.build_problem(), 300 if method == "extragradient" else None
    serial, *parallel_results = (
        bvi.solve(problem, method, threads=count, max_iter=max_iter) for count in (1, 2, 5)
    )
    for result in parallel_results:
        assert all(np.array_equal(serial[part], result[part]) for part in ("x", "z", "mu"))


def test_kernel_synchronizes_threads_inside_parallel_loop():
    case = build_transport_case(200)
    assert case.compute_residual(bvi.solve(case.build_problem(), "newton", threads=2)) <= 1e-6


def test_kernel_solves_one_large_sparse_block():
    n = 100_000
    M = sp.diags_array([-1.3, 2.2, -0.7], offsets=[-1, 0, 1], shape=(n, n))
    c = np.sin(np.arange(n) / 50)
    result = bvi.solve(bvi.TwoStageProblem(bvi.Affine(M, c), x_bounds=(0, 3)), "newton")
    x = result.x[0]
    assert result.success
    assert np.abs(x - np.clip(x - (M @ x + c), 0, 3)).max() <= 1e-6
