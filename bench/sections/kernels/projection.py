"""The projection methods against the same iteration in NumPy and SciPy."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import bvi
from bench.measurement import (
    Measurement,
    Timing,
    compute_speedup,
    measure_best_time,
    run_in_subprocess,
)
from tests.support.affine_case import Array

ITERATION_COUNT = 640

# No block reaches this `tol`, so all of them take the full number of iterations.
UNREACHABLE_TOL = 1e-300

# The median residual of the blocks that bvi must reach in those iterations.
PROJECTION_TOL = 1e-2

# The largest accepted step, times the local Lipschitz constant, for each method. Convergence
# requires less than 1/2 for "projected", and less than 1 for "extragradient".
MAX_SCALED_STEP = {"projected": 0.49, "extragradient": 0.9}

# The next step is this fraction of the largest accepted step.
STEP_SAFETY_FACTOR = 0.9

# The bounds on the ratio of consecutive steps.
MAX_STEP_GROWTH = 1.02
MIN_STEP_RATIO = 0.1

# This is added to each squared norm in the Lipschitz estimate, to avoid 0 / 0.
MIN_SQUARED_NORM = 1e-300

# The symmetric part of each matrix is this multiple of the identity.
DIAGONAL_SHIFT = 0.05

# The entries of each row of a sparse matrix, before it is made skew-symmetric.
SPARSE_ROW_LENGTH = 3


class Workload(NamedTuple):
    """Random linear complementarity problems, each of `size` variables."""

    block_count: int
    size: int
    method: str
    min_speedup: float
    is_sparse: bool = False

    def generate_data(self) -> tuple[Any, Array]:
        """Return the matrices M, which are nearly skew-symmetric, and the constants c."""
        rng, size = np.random.default_rng(0), self.size
        c = rng.normal(size=(self.block_count, size))
        if self.is_sparse:
            density = SPARSE_ROW_LENGTH / size
            matrix = sp.random_array((size, size), density=density, format="csr", rng=rng)
            return matrix - matrix.T + DIAGONAL_SHIFT * sp.eye_array(size), c
        matrices = rng.normal(size=(self.block_count, size, size)) / np.sqrt(size)
        return matrices - matrices.mT + DIAGONAL_SHIFT * np.eye(size), c


WORKLOADS = (
    Workload(1, 20, "extragradient", 1),
    Workload(4000, 6, "projected", 10),
    Workload(4000, 6, "extragradient", 10),
    Workload(1, 1000, "extragradient", 0.3),
    Workload(1, 50_000, "extragradient", 0.3, is_sparse=True),
)


def _run_numpy_projection(method: str, multiply: Callable[[Array], Array], c: Array) -> Array:
    """Run `method` with the kernel's step size rule, but without its scaling and restarts."""
    x, F, F_change = np.zeros_like(c), c, np.zeros_like(c)
    step, previous_step = np.ones((len(c), 1)), np.zeros((len(c), 1))
    for _ in range(ITERATION_COUNT):
        target = x - step * F
        if method == "projected":
            target -= previous_step * F_change
        trial_x = np.maximum(target, 0)
        trial_F = multiply(trial_x) + c
        squared_x_change, squared_F_change = (
            np.vecdot(change, change)[:, None] + MIN_SQUARED_NORM
            for change in (trial_x - x, trial_F - F)
        )
        max_step = MAX_SCALED_STEP[method] * np.sqrt(squared_x_change / squared_F_change)
        is_accepted = step <= max_step
        if method == "projected":
            F_change = np.where(is_accepted, trial_F - F, F_change)
            previous_step = np.where(is_accepted, step, previous_step)
            x, F = np.where(is_accepted, trial_x, x), np.where(is_accepted, trial_F, F)
        else:
            x = np.maximum(x - step * is_accepted * trial_F, 0)
            F = multiply(x) + c
        next_step = np.minimum(MAX_STEP_GROWTH * step, STEP_SAFETY_FACTOR * max_step)
        step = np.maximum(next_step, MIN_STEP_RATIO * step)
    return x


def _time_solver(solver: str, workload: Workload) -> Timing:
    """Time `solver` on `workload`. `residual` is the median over the blocks."""
    M, c = workload.generate_data()

    def multiply(x: Array) -> Array:
        return (M @ x[0])[None] if workload.is_sparse else np.matvec(M, x)

    if solver == "bvi":
        problem = bvi.TwoStageProblem(bvi.Affine(M, c), x_bounds=(0, None))
        seconds, x = measure_best_time(
            lambda: bvi.solve(problem, workload.method, UNREACHABLE_TOL, ITERATION_COUNT).x
        )
    else:
        seconds, x = measure_best_time(partial(_run_numpy_projection, workload.method, multiply, c))
    block_residuals = np.abs(np.minimum(x, multiply(x) + c)).max(axis=1)
    return Timing(solver, seconds, float(np.median(block_residuals)))


def benchmark_projection() -> Iterator[Measurement]:
    """Yield the speedup of `ITERATION_COUNT` iterations on each of `WORKLOADS`."""
    for workload in WORKLOADS:
        timing, reference = (
            run_in_subprocess(solver, _time_solver, workload) for solver in ("bvi", "NumPy")
        )
        kind = "sparse" if workload.is_sparse else "dense"
        name = f"{workload.method}, {workload.block_count:,} {kind} of size {workload.size:,}"
        yield compute_speedup(name, timing, [reference], workload.min_speedup, PROJECTION_TOL)
