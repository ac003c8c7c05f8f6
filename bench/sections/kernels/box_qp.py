"""`BoxQP` against SciPy's nnls, and against the QP solvers PIQP, DAQP and OSQP.

Each block minimizes mu'K mu / 2 + c'mu over 0 <= mu <= upper, with K = A A' + P. Every time
includes forming K, or whatever else the solver needs in place of A.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular
from scipy.optimize import nnls
lazy import casadi
lazy import piqp

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    measure_best_time,
    run_in_subprocess,
)
from tests.support.affine_case import Array

# The residual that bvi must reach. Where P is 1e-8, mu is about 1e8, and this is near round-off.
QP_TOL = 1e-6
# The residual up to which another solver counts.
REFERENCE_TOL = 1e-4


class Workload(NamedTuple):
    """Random blocks. A sparse A is a difference operator, as in total-variation denoising."""

    block_count: int
    row_count: int
    column_count: int
    P: float
    references: tuple[str, ...]
    min_speedup: float
    upper: float = np.inf
    is_sparse: bool = False

    def generate_data(self) -> tuple[Any, Array]:
        """Return A and c."""
        rng, shape = np.random.default_rng(0), (self.row_count, self.column_count)
        if self.is_sparse:
            A = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=shape, format="csr")
            signal = np.sin(np.arange(shape[1]) / 500) + rng.normal(size=shape[1])
            return A, (A @ signal)[None]
        A = rng.normal(size=(self.block_count, *shape)) / np.sqrt(self.column_count)
        return A, rng.normal(size=(self.block_count, self.row_count))

    def form_hessians(self, A: Array) -> Array:
        return A @ A.mT + self.P * np.eye(self.row_count)

    def format_name(self) -> str:
        kind = "sparse A" if self.is_sparse else "A"
        bounds = ", two bounds" if self.upper < np.inf else ""
        shape = f"{self.block_count:,} x {self.row_count:,} x {self.column_count:,}"
        return f"QP, {kind} of {shape}, P = {self.P:g}{bounds}"


WORKLOADS = (
    Workload(1, 10, 5, 0.1, ("nnls",), 0.1),
    Workload(20_000, 8, 3, 1e-4, ("nnls", "DAQP"), 2),
    Workload(1000, 50, 10, 0.1, ("nnls", "DAQP"), 5),
    Workload(1000, 50, 10, 1e-8, ("nnls", "DAQP"), 5),
    Workload(1000, 50, 100, 0.1, ("nnls", "DAQP"), 2),
    Workload(500, 40, 20, 1e-6, ("DAQP", "PIQP"), 1, upper=2),
    Workload(1, 1000, 1200, 1e-4, ("nnls", "DAQP"), 2),
    Workload(1, 50_000, 50_001, 0, ("PIQP", "OSQP"), 0.3, upper=10, is_sparse=True),
)


def _solve_with_bvi(workload: Workload, A: Any, c: Array) -> Array:
    return bvi.BoxQP(A, P=workload.P, bounds=(0, workload.upper)).solve(c).mu


def _solve_with_nnls(workload: Workload, A: Array, c: Array) -> Array:
    factors = np.linalg.cholesky(workload.form_hessians(A))
    if workload.block_count == 1:
        targets = solve_triangular(factors[0], -c[0], lower=True)[None]
    else:
        targets = np.linalg.solve(factors, -c[..., None])[..., 0]
    return np.array([nnls(L.T, b)[0] for L, b in zip(factors, targets, strict=True)])


def _solve_with_piqp(workload: Workload, A: Any, c: Array) -> Array:
    if workload.is_sparse:
        create_solver, hessians = piqp.SparseSolver, [sp.csc_matrix(A @ A.T)]
    else:
        create_solver, hessians = piqp.DenseSolver, list(workload.form_hessians(A))
    lower, mu = np.zeros(workload.row_count), np.empty_like(c)
    for block, K in enumerate(hessians):
        solver = create_solver()
        solver.setup(K, c[block], x_l=lower, x_u=lower + workload.upper)
        solver.solve()
        mu[block] = solver.result.x
    return mu


def _solve_with_casadi(plugin: str, workload: Workload, A: Any, c: Array) -> Array:
    """Run a solver that CasADi's wheel contains. Its buffer interface copies no data."""
    size = workload.row_count
    if workload.is_sparse:
        K = sp.csc_array(A @ A.T).sorted_indices()
        pattern = casadi.Sparsity(size, size, K.indptr.tolist(), K.indices.tolist())
        hessians = K.data[None]
    else:
        pattern, hessians = casadi.Sparsity.dense(size, size), workload.form_hessians(A)
    options: dict[str, Any] = {"error_on_fail": False}
    if plugin == "osqp":
        options["osqp"] = {"eps_abs": QP_TOL, "eps_rel": 0, "verbose": False}
    solver = casadi.conic("qp", plugin, {"h": pattern, "a": casadi.Sparsity(0, size)}, options)
    buffer, evaluate = solver.buffer()
    lower, upper, mu = np.zeros(size), np.full(size, float(workload.upper)), np.empty_like(c)
    buffer.set_arg(solver.index_in("lbx"), lower.data)
    buffer.set_arg(solver.index_in("ubx"), upper.data)
    for values, linear, solution in zip(hessians.reshape(len(c), -1), c, mu, strict=True):
        buffer.set_arg(0, values.data)
        buffer.set_arg(1, linear.data)
        buffer.set_res(0, solution.data)
        evaluate()
    return mu


SOLVE_FUNCTIONS: dict[str, Callable[[Workload, Any, Array], Array]] = {
    "bvi": _solve_with_bvi,
    "nnls": _solve_with_nnls,
    "PIQP": _solve_with_piqp,
    "DAQP": partial(_solve_with_casadi, "daqp"),
    "OSQP": partial(_solve_with_casadi, "osqp"),
}


def _time_solver(solver: str, workload: Workload) -> Timing:
    A, c = workload.generate_data()
    seconds, mu = measure_best_time(partial(SOLVE_FUNCTIONS[solver], workload, A, c))
    product = mu @ A @ A.T if workload.is_sparse else np.matvec(A, np.vecmat(mu, A))
    residual = np.clip(product + workload.P * mu + c, mu - workload.upper, mu)
    return Timing(solver, seconds, float(np.abs(residual).max()))


def benchmark_box_qp() -> Iterator[Measurement]:
    """Yield the speedup over the fastest accurate solver on each of `WORKLOADS`."""
    for workload in WORKLOADS:
        timing, *references = (
            run_in_subprocess(solver, _time_solver, workload)
            for solver in ("bvi", *workload.references)
        )
        yield compute_speedup(
            workload.format_name(), timing, references, workload.min_speedup, QP_TOL, REFERENCE_TOL
        )
