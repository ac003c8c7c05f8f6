"""Solves the bound-constrained QP (36) for many blocks at once.

minimize mu' K mu / 2 + linear' mu    subject to lower <= mu <= upper,    K = A Q A' + P

The iterations are in cpp/box_qp.
"""

from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bvi._ipm.block_arrow_solver import BlockArrowSolver, BlockDetection, SolverResources
from bvi._ipm.block_mcp import BlockMCP, Scaling
from bvi._linalg.bounds import Bounds, broadcast_bounds, parse_bounds
from bvi._linalg.bounds_argument import split_bounds
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.decomposition.dual_proximal_matrix import DualProximalMatrix
from bvi._methods.decomposition.proximal_matrices import add_proximal_labels, parse_proximal_matrix
from bvi._methods.interior_point.inner_solves import (
    INNER_REGULARIZATION,
    MAX_INNER_ITERATIONS,
    choose_active_set_step_count,
)
from bvi._native import core
from bvi._problems.argument_labels import ROWS, SCENARIOS, X_VARIABLES, ArgumentLabels
from bvi._problems.matrix_input import MatrixLike, MatrixStack, parse_matrix
from bvi._problems.operators.stage_operator import BoundsLike, get_implied_scenario_count
from bvi._utils.arrays import Array
from bvi._utils.resource_limits import resolve_thread_count
from bvi._utils.validation import (
    as_scenario_vectors,
    broadcast_scenario_vectors,
    infer_size,
    validate_positive_number,
)


class QPResult(NamedTuple):
    """The result of `BoxQP.solve`.

    Attributes
    ----------
    mu : ndarray of shape (W, p)
        The minimizer of each of the W blocks.
    residual : float
        The largest entry of the natural residual, over all blocks.
    success : bool
        Whether each entry of the natural residual is at most ``tol``, or is round-off. That is
        about 1e-15 of ``|K| |mu|``, and can exceed ``tol`` if K is nearly singular.
    iterations : int
        The iteration count of the slowest block.
    factorisations : int
        The number of factorizations of a batch of blocks. It is 0 if all factors were reused.
    """

    mu: Array
    residual: float
    success: bool
    iterations: int
    factorisations: int


class RepeatedQPSolver:
    """Solves a sequence of QPs with the same `bounds`, and reuses factors while K is unchanged."""

    def __init__(self, bounds: Bounds, block_count: int, resources: SolverResources) -> None:
        self._bounds = bounds
        self._mu_size = bounds.lower.shape[1]
        self._block_count = block_count
        self._resources = resources
        self._K: DualProximalMatrix | None = None
        self._native_solver: core.BoxQpSolver | None = None
        self._arrow_solver: BlockArrowSolver | None = None

    def solve(self, K: DualProximalMatrix, linear: Array, start: Array, tol: float) -> QPResult:
        """Solve from `start`, which need not be within the bounds."""
        resources = self._resources.thread_count, self._resources.check_interrupt
        if self._native_solver is None or K is not self._K:
            P, R = (
                (matrix.rows, matrix.cols, matrix.values, matrix.shape[1])
                for matrix in (K.P.sum_duplicates(), K.R.sum_duplicates())
            )
            solver = core.BoxQpSolver(self._block_count, P, R, *self._bounds, *resources)
            self._K, self._native_solver = K, solver
        return QPResult(*self._native_solver.solve(linear, start, tol, *resources))

    def solve_with_primal_bounds(
        self,
        K: DualProximalMatrix,
        linear: Array,
        x_offset: Array,
        x_bounds: Bounds,
        scaling: Scaling,
        tol: float,
        warm_start_distance: float,
    ) -> tuple[Array, Array, int]:
        """Solve the QP in which A also has a row for each bound on x = -Q (A' mu + `x_offset`).

        `K` must come from `from_inverse`. The multipliers of `x_bounds` are eliminated, which
        leaves x as a bounded variable. Returns x, mu and the iteration count.
        """
        weights = np.ones(self._block_count)
        system = BlockMCP(K.get_terms(0), (linear, x_offset), (self._bounds, x_bounds), weights)
        solver = self._arrow_solver
        if solver is None or not solver.reload_coefficients(system):
            solver = BlockArrowSolver(system, self._resources, scaling, BlockDetection.SCENARIOS)
            solver.set_regularization(INNER_REGULARIZATION)
        is_warm, self._arrow_solver = solver is self._arrow_solver, solver
        info = solver.solve_separately(
            tol,
            MAX_INNER_ITERATIONS,
            warm_start_distance if is_warm else 0.0,
            choose_active_set_step_count(warm_start_distance),
        )
        u, _ = solver.get_point()
        mu, x = np.split(np.nan_to_num(u, posinf=0, neginf=0), [self._mu_size], axis=1)
        return x.copy(), mu.copy(), info.iteration_count


class _WarmStart(NamedTuple):
    """What `BoxQP` keeps of its last solve, for the next with the same number of blocks."""

    solver: RepeatedQPSolver
    mu: Array


class BoxQP:
    """A batch of bound-constrained quadratic programs, with Hessians ``K_w = A_w Q_w A_w' + P_w``.

    This is subproblem (36) of the Benders method. Each call of `solve` starts from the previous
    solution, and reuses the factors of every batch of blocks whose active set is unchanged.
    The arguments are copied. An instance can be pickled, and shared between threads, whose calls
    then run one at a time.

    Parameters
    ----------
    A : matrix of shape (p, n)
        One matrix for all blocks, or one for each.
    Q, P : scalar, diagonal or symmetric matrix
        Of sizes n and p, shared or one for each block. Both must be positive semidefinite, and K
        must be positive definite.
    bounds : (lower, upper), default (0, None)
        The bounds on the p variables of a block. None means unbounded.
    threads : int, optional
        The number of threads. The default is that of `bvi.solve`.

    Raises
    ------
    ValueError
        If the shapes are inconsistent, or Q or P is not symmetric positive semidefinite.

    Examples
    --------
    >>> import numpy as np
    >>> import bvi
    >>> result = bvi.BoxQP(np.eye(2), P=1.0).solve([[-2.0, 1.0], [-4.0, -6.0]])
    >>> result.success
    True
    >>> np.abs(result.mu).round(6).tolist()
    [[1.0, 0.0], [2.0, 3.0]]
    """

    def __init__(
        self,
        A: MatrixLike,
        Q: MatrixLike = 1.0,
        P: MatrixLike = 0.0,
        bounds: BoundsLike = (0, None),
        threads: int | None = None,
    ) -> None:
        lower, upper = split_bounds(bounds, "bounds")
        self._argument_labels = labels = ArgumentLabels()
        labels.add_argument("A", A, SCENARIOS, ROWS, X_VARIABLES)
        labels.add_argument("bounds (lower)", lower, SCENARIOS, ROWS)
        labels.add_argument("bounds (upper)", upper, SCENARIOS, ROWS)
        add_proximal_labels(labels, "Q", Q, X_VARIABLES)
        add_proximal_labels(labels, "P", P, ROWS)
        self._thread_count = resolve_thread_count(threads)
        parsed_A = parse_matrix(A, "A")
        p, n = parsed_A.shape
        parsed_Q, parsed_P = _parse_weights(Q, "Q", n), _parse_weights(P, "P", p)
        bound_pair = parse_bounds(lower, upper, "bounds")
        self._implied_counts = _list_block_counts(
            {
                "A": parsed_A.values,
                "Q": parsed_Q.values,
                "P": parsed_P.values,
                "bounds (lower)": bound_pair[0],
                "bounds (upper)": bound_pair[1],
            }
        )
        block_count = infer_size("blocks", self._implied_counts) or 1
        self._bounds = broadcast_bounds(bound_pair, "bounds", block_count, p)
        self._K = DualProximalMatrix.from_matrices(parsed_A, parsed_Q, parsed_P)
        self._lock = Lock()
        self._warm_start: _WarmStart | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_warm_start": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=Lock())

    def solve(
        self,
        linear: ArrayLike,
        centre: ArrayLike = 0.0,
        *,
        start: ArrayLike | None = None,
        tol: float = 1e-8,
    ) -> QPResult:
        """Minimize ``(mu - centre)' K (mu - centre) / 2 + linear' mu`` in each block.

        Parameters
        ----------
        linear : array_like of shape (W, p)
            The linear cost of each of the W blocks.
        centre : array_like of shape (W, p), default 0
            The center of the quadratic term.
        start : array_like of shape (W, p), optional
            The starting point. The default is the previous solution, or else zero.
        tol : float, default 1e-8
            The tolerance on each entry of the natural residual. The solution is usually exact up
            to round-off, whatever this is.

        Returns
        -------
        QPResult
            The minimizers, with the residual and the work done.

        Raises
        ------
        ValueError
            If the shapes are inconsistent, or an entry is not finite.
        """
        tol = validate_positive_number(tol, "tol")
        labels = self._argument_labels.copy()
        arguments = {"linear": linear, "centre": centre}
        if start is not None:
            arguments["start"] = start
        vectors = {}
        for name, value in arguments.items():
            labels.add_argument(name, value, SCENARIOS, ROWS)
            vectors[name] = as_scenario_vectors(value, name)
        block_count = infer_size("blocks", self._implied_counts + _list_block_counts(vectors)) or 1
        size = self._K.P.shape[0]
        rows = {
            name: broadcast_scenario_vectors(vector, name, block_count, size)
            for name, vector in vectors.items()
        }
        if rows["centre"].any():
            rows["linear"] = rows["linear"] - self._K @ rows["centre"]
        with self._lock:
            if self._warm_start is not None and len(self._warm_start.mu) == block_count:
                solver, previous_mu = self._warm_start
            else:
                resources = SolverResources(self._thread_count)
                solver = RepeatedQPSolver(self._bounds, block_count, resources)
                previous_mu = np.zeros((1, size))
            result = solver.solve(self._K, rows["linear"], rows.get("start", previous_mu), tol)
            # The point of a failed solve may be too far away to start from.
            self._warm_start = _WarmStart(solver, result.mu.copy()) if result.success else None
        return result


def _parse_weights(value: MatrixLike, name: str, size: int) -> ScenarioMatrix:
    """Convert Q or P, which may be given for any number of blocks."""
    stack: Any = value.values if isinstance(value, MatrixStack) else value
    shape = (len(stack),) if isinstance(stack, (list, tuple)) else np.shape(stack)
    return parse_proximal_matrix(value, name, shape[0] if shape else 1, size)


def _list_block_counts(arrays: dict[str, Array]) -> list[tuple[str, int | None]]:
    """Pair each name with the number of blocks that its array implies, or with None."""
    return [(name, get_implied_scenario_count(array)) for name, array in arrays.items()]
