"""Solves the inner systems of a decomposition: its masters and its subproblems."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_arrow_solver import BlockArrowSolver, BlockDetection, IterationInfo
from bvi._ipm.block_mcp import BlockMCP, BlockVector, MatrixTerm, Scaling
from bvi._ipm.semilinear_map import SemilinearMap
from bvi._ipm.solver import InteriorPointSolver
from bvi._linalg.bounds import Bounds
from bvi._methods.interior_point.construction import create_avar_solver
from bvi._methods.solve_state import SolveState
from bvi._problems.games.risk_term import RiskTerm
from bvi._reductions.avar_system import AVaRSystem
from bvi._utils.arrays import Array
from bvi._utils.process_group import SERIAL

# The scaled infeasibility that round-off leaves, relative to the largest variable.
INFEASIBILITY_ROUNDOFF_TOL = 1e-13
# A solve that reaches this merit is accepted, even if it does not reach the requested accuracy.
ACCEPTABLE_MERIT = 1e-9
# Above that merit, a solve is repeated if it exceeds the requested accuracy by this factor.
RETRY_MERIT_FACTOR = 1e3
# An inner problem is small and must be more accurate than the full one, so it is regularized less.
INNER_REGULARIZATION = 1e-10
# The iteration limit of each independent block. An inexact block only slows the decomposition.
MAX_INNER_ITERATIONS = 150
# A scaled accuracy so high that in effect only the residual tolerance terminates the solve.
MAX_ACCURACY = 1e-16

# If a solution has moved by less than this scaled distance, its active set is a good prediction.
SMALL_WARM_START_DISTANCE = 1e-2
# The lower limit on that distance. A smaller barrier parameter would not let the solution move.
MIN_WARM_START_DISTANCE = 1e-8
# The number of active-set steps that are tried before the barrier, after a small move.
WARM_ACTIVE_SET_STEP_COUNT = 5


class InnerSolution(NamedTuple):
    """The blocks `u` and the linking variables `y` at the end of an inner solve."""

    u: Array
    y: Array
    iteration_count: int


def build_unlinked_system(operator: SemilinearMap, bounds: Bounds, block_count: int) -> BlockMCP:
    """Return the system of `block_count` equally weighted blocks, with no linking variables."""
    return BlockMCP(
        terms=(MatrixTerm(operator.M),),
        offsets=(operator.c,),
        bound_segments=(bounds,),
        weights=np.ones(block_count),
        nonlinear=operator.nonlinear,
    )


def solve_inner_system(
    system: BlockMCP,
    state: SolveState,
    scaling: Scaling | None,
    accuracy: float,
    start: BlockVector | None = None,
    residual_tol: float = 0.0,
    regularization: float = INNER_REGULARIZATION,
    barrier_parameter: float = SMALL_WARM_START_DISTANCE,
) -> InnerSolution:
    """Run the interior-point method until the scaled `accuracy` or `residual_tol` is reached.

    An inaccurate solve of a system without risk measures is repeated once, with the default
    regularization and a barrier parameter of 1.
    """
    roundoff_tol = INFEASIBILITY_ROUNDOFF_TOL if residual_tol == 0 else 0.0
    if isinstance(system.nonlinear, RiskTerm):
        avar_system = AVaRSystem(system.nonlinear, system)
        solver = create_avar_solver(avar_system, state.resources, start, barrier_parameter, scaling)
        solver.step_rule.predictor_corrector.regularization = regularization
        iteration_count, _ = run_to_tolerance(solver, state, residual_tol, accuracy, roundoff_tol)
        (u, y), _ = avar_system.split_iterate(*solver.get_point())
        return InnerSolution(u, y, iteration_count)

    solver = InteriorPointSolver(
        system, state.resources, start, barrier_parameter, scaling, regularization=regularization
    )
    iteration_count, info = run_to_tolerance(solver, state, residual_tol, accuracy, roundoff_tol)
    retry_merit = max(RETRY_MERIT_FACTOR * accuracy, ACCEPTABLE_MERIT)
    if info.merit > retry_merit and info.residual > residual_tol:
        solver.step_rule = type(solver.step_rule)()
        solver.restart(None if system.is_affine else solver.get_point(best=True), 1.0)
        retry_count, info = run_to_tolerance(solver, state, residual_tol, accuracy, roundoff_tol)
        iteration_count += retry_count
    is_accurate = info.merit <= max(accuracy, ACCEPTABLE_MERIT)
    u, y = solver.get_point(best=not is_accurate)
    return InnerSolution(u, y, iteration_count)


def run_to_tolerance(
    solver: InteriorPointSolver,
    state: SolveState,
    residual_tol: float,
    merit_tol: float,
    roundoff_tol: float = 0.0,
) -> tuple[int, IterationInfo]:
    """Iterate until either tolerance is met, or `solver` fails.

    An infeasibility below `roundoff_tol`, relative to the largest variable, counts as meeting
    `merit_tol`. Returns the iteration count and the statistics of the last iterate.
    """
    history: list[IterationInfo] = []

    def on_iteration(info: IterationInfo) -> bool:
        history.append(info)
        infeasibility_tol = max(merit_tol, roundoff_tol * max(info.max_variable, 1))
        if info.residual <= residual_tol or (
            info.barrier_parameter <= merit_tol and info.infeasibility <= infeasibility_tol
        ):
            return True
        state.check_deadline()
        return False

    solver.run_iterations(on_iteration)
    return len(history) - 1, history[-1]


def estimate_warm_start_distance(relative_gap: float) -> float:
    """Return the scaled distance by which an inner solution may move at this `relative_gap`."""
    return float(np.clip(relative_gap, MIN_WARM_START_DISTANCE, 1.0))


def choose_active_set_step_count(warm_start_distance: float) -> int:
    """Return how many active-set steps to try before the barrier."""
    return WARM_ACTIVE_SET_STEP_COUNT if warm_start_distance < SMALL_WARM_START_DISTANCE else 0


class IndependentBlockSolver:
    """Solves a sequence of affine systems of unlinked blocks, each from the last solution."""

    def __init__(self, state: SolveState) -> None:
        self._state = state
        self._arrow_solver: BlockArrowSolver | None = None

    def solve(
        self, system: BlockMCP, scaling: Scaling, tolerance: float, warm_start_distance: float
    ) -> tuple[Array, int]:
        """Return the blocks u, and the iteration count of the slowest one.

        `warm_start_distance` is the scaled distance by which the solution may have moved.
        """
        system = replace(system, process_group=SERIAL)
        if self._arrow_solver is None or not self._arrow_solver.reload_coefficients(system):
            self._arrow_solver = BlockArrowSolver(
                system, self._state.resources, scaling, BlockDetection.SCENARIOS
            )
            self._arrow_solver.set_regularization(INNER_REGULARIZATION)
            warm_start_distance = 0.0  # Zero requests a cold start.
        info = self._arrow_solver.solve_separately(
            tolerance,
            MAX_INNER_ITERATIONS,
            warm_start_distance,
            choose_active_set_step_count(warm_start_distance),
        )
        u, _ = self._arrow_solver.get_point()
        return np.nan_to_num(u, posinf=0, neginf=0), info.iteration_count
