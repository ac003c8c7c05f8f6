"""The paper's Algorithm 2 (`safeguards=False`), against its propositions and a NumPy reference.

The test problems have no bounds, so F and G are invertible, and the reference implementation
can work on the dual problem (18-19). Numbers in parentheses are the paper's equations.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
from scipy.optimize import nnls

import bvi
from bvi._methods.benders.hull_master import HullMaster
from bvi._methods.benders.iterates import MasterPoint, SubproblemSolution
from tests.support.affine_case import AffineCase
from tests.support.known_solution import generate_regular_case

P, Q, R = 0.05, 0.02, 0.3  # The paper's proximal weights.
INFINITE_BOUNDS = {"x_lower": -np.inf, "x_upper": np.inf, "z_lower": -np.inf, "z_upper": np.inf}


class RecordedIteration(NamedTuple):
    master: MasterPoint
    subproblem: SubproblemSolution
    gap: float


@dataclass
class Trace:
    """A solve and its iterations. `K` is the dual proximal matrix A Q A' + P."""

    case: AffineCase
    iterations: list[RecordedIteration]
    result: bvi.Result
    K: np.ndarray


def record_solve(monkeypatch, seed, tol=1e-6, Q=Q, **options):
    case, _ = generate_regular_case(seed, 4, 6, 3, 2)
    case, iterations = replace(case, **INFINITE_BOUNDS), []
    compute_gap = HullMaster.compute_gap

    def compute_and_record_gap(self, master, subproblem):
        gap = compute_gap(self, master, subproblem)
        iterations.append(RecordedIteration(master, subproblem, gap))
        return gap

    monkeypatch.setattr(HullMaster, "compute_gap", compute_and_record_gap)
    options = bvi.BendersOptions(polish=False, safeguards=False, P=P, Q=Q, **options)
    result = bvi.solve(case.build_problem(), tol=tol, max_iter=200, options=options)
    assert result.success
    return Trace(case, iterations, result, K=Q * case.A @ case.A.mT + P * np.eye(3))


@pytest.fixture(params=range(3))
def trace(request, monkeypatch):
    return record_solve(monkeypatch, request.param, columns="resolvent", R=R)


def compute_x(case, mu):
    """Return the x at which F(x) + A' mu = 0."""
    return np.linalg.solve(case.M, (-np.vecmat(mu, case.A) - case.c)[..., None])[..., 0]


def compute_cut_gradient(case, mu):
    """Return E[B' mu]."""
    return case.probabilities @ np.vecmat(mu, case.B)


def compute_z(case, mu):
    """Return the z at which G(z) + E[B' mu] = 0."""
    return np.linalg.solve(case.H, -compute_cut_gradient(case, mu) - case.g)


def compute_slack(case, x, z):
    return case.d - np.matvec(case.A, x) - case.B @ z


def compute_complementarity_residual(case, mu, slack):
    return np.abs(np.where(case.equality, slack, np.minimum(mu, slack))).max()


def solve_lcp(M, q, is_free):
    """Solve a mixed LCP by least-index pivoting, which terminates if M is positive definite."""
    is_basic = is_free.copy()
    while True:
        u = np.zeros(len(q))
        u[is_basic] = np.linalg.solve(M[np.ix_(is_basic, is_basic)], -q[is_basic])
        is_infeasible = ~is_free & (np.where(is_basic, u, M @ u + q) < -1e-13)
        if not is_infeasible.any():
            return u
        is_basic[is_infeasible.argmax()] ^= True


def evaluate_dual_operator(case, mu):
    return compute_slack(case, compute_x(case, mu), compute_z(case, mu))


def solve_reference_master(case, columns):
    """Return the multipliers of the master (51), for `columns="feasible"`."""
    # The dual operator is affine, so it commutes with convex combinations.
    values = [evaluate_dual_operator(case, mu) for mu in columns]
    products = np.einsum("w,iwp,jwp->ij", case.probabilities, columns, values)
    ones = np.ones((len(columns), 1))
    matrix = np.block(
        [[products + 1e-13 * np.eye(len(columns)), -ones], [ones.T, np.full((1, 1), 1e-13)]]
    )
    is_free = np.arange(len(matrix)) == len(columns)
    alpha = solve_lcp(matrix, np.r_[np.zeros(len(columns)), -1], is_free)
    return np.tensordot(alpha[:-1], columns, 1)


def solve_reference_subproblem(case, K, master_mu, is_qp):
    """Return the multipliers of the subproblem (32) or (36), with x eliminated."""
    jacobians = K + (0 if is_qp else case.A @ np.linalg.solve(case.M, case.A.mT))
    offsets = evaluate_dual_operator(case, master_mu) - np.matvec(jacobians, master_mu)
    scenarios = zip(jacobians, offsets, strict=True)
    return np.array([solve_lcp(M, q, case.equality) for M, q in scenarios])


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("subproblem_type", "weight"), [("exact", Q), ("qp", 1.0)])
def test_iterates_match_reference_algorithm(monkeypatch, seed, subproblem_type, weight):
    """Each reference step starts from bvi's iterate, so that round-off does not accumulate."""
    trace = record_solve(monkeypatch, seed, 1e-3, subproblem=subproblem_type, Q=weight)
    assert len(trace.iterations) >= 4
    case, columns = trace.case, [np.zeros_like(trace.case.d)]
    for master, subproblem, _ in trace.iterations[:8]:
        np.testing.assert_allclose(master.mu, solve_reference_master(case, columns), atol=1e-5)
        expected_mu = solve_reference_subproblem(case, trace.K, master.mu, subproblem_type == "qp")
        np.testing.assert_allclose(subproblem.point.mu, expected_mu, atol=1e-5)
        columns.append(subproblem.point.mu)
    assert max(iteration.gap for iteration in trace.iterations) < 0  # Proposition 5.


def test_solution_solves_dual_problem(trace):
    """Proposition 1."""
    case, mu = trace.case, trace.result.mu
    x, z = compute_x(case, mu), compute_z(case, mu)
    assert compute_complementarity_residual(case, mu, compute_slack(case, x, z)) < 1e-4
    np.testing.assert_allclose(x, trace.result.x, atol=1e-4)
    np.testing.assert_allclose(z, trace.result.z, atol=1e-4)


def test_subproblem_solves_dual_subproblem(trace):
    """Propositions 2 and 3."""
    case = trace.case
    for master, subproblem, _ in trace.iterations:
        point, zeta = subproblem.point, subproblem.zeta
        center, x = master.z + master.theta, compute_x(case, point.mu)
        np.testing.assert_allclose(x, point.x, atol=1e-6)
        slack = compute_slack(case, x, center) + np.matvec(trace.K, point.mu - master.mu)
        assert compute_complementarity_residual(case, point.mu, slack) < 1e-6
        z = np.linalg.solve(case.H, zeta - case.g)
        np.testing.assert_allclose(z - center + R * (zeta - master.zeta), 0, atol=1e-6)


def test_master_solves_dual_master(trace):
    """Proposition 4."""
    case, p = trace.case, trace.case.probabilities
    columns = [np.zeros(case.d.size + len(case.g))]
    for master, subproblem, _ in trace.iterations:
        np.testing.assert_allclose(master.zeta, -compute_cut_gradient(case, master.mu), atol=1e-9)
        np.testing.assert_allclose(case.H @ master.z + case.g, master.zeta, atol=1e-5)
        np.testing.assert_allclose(compute_x(case, master.mu), master.x, atol=1e-5)
        # One convex combination of the columns gives both mu and zeta.
        hull = np.vstack([np.transpose(columns), np.ones(len(columns))])
        _, distance = nnls(hull, np.r_[master.mu.ravel(), master.zeta, 1], maxiter=10**4)
        assert distance < 1e-5
        # No column has a negative reduced cost.
        slack = compute_slack(case, master.x, master.z)
        for column in columns:
            mu, zeta = column[: case.d.size].reshape(case.d.shape), column[case.d.size :]
            coupling_residual = zeta + compute_cut_gradient(case, mu)
            reduced_cost = p @ np.vecdot(slack, mu - master.mu) - master.theta @ coupling_residual
            assert reduced_cost > -1e-5
        columns.append(np.r_[subproblem.point.mu.ravel(), subproblem.zeta])


def test_gap_satisfies_inequality_53_and_tends_to_zero(trace):
    p = trace.case.probabilities
    for master, subproblem, gap in trace.iterations:
        mu_step, zeta_step = subproblem.point.mu - master.mu, subproblem.zeta - master.zeta
        proximal = p @ np.vecdot(mu_step, np.matvec(trace.K, mu_step)) + R * zeta_step @ zeta_step
        assert gap <= -proximal + 1e-6 * (1 + abs(gap))
    gaps = [record.gap for record in trace.result.history[1:]]
    assert gaps == [iteration.gap for iteration in trace.iterations]
    assert abs(gaps[-1]) < 1e-6 * abs(gaps[0])
