"""Algorithm 1 of the paper: alternates between the subproblem (14) and the master (16)."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.linearization import NonFiniteOperatorError
from bvi._methods.dantzig_wolfe.block_structure import BlockStructure
from bvi._methods.dantzig_wolfe.initialization import find_feasible_start, find_start_and_scaling
from bvi._methods.dantzig_wolfe.master import DantzigWolfeMaster
from bvi._methods.dantzig_wolfe.options import DantzigWolfeOptions
from bvi._methods.dantzig_wolfe.oracle import BlockOracle
from bvi._methods.dantzig_wolfe.subproblem import DantzigWolfeSubproblem
from bvi._methods.solve_state import SolveState
from bvi._methods.stall_detector import StallDetector
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._problems.vi import VI
from bvi._utils.arrays import Array

# Multipliers for an oracle's points are computed to this fraction of the solve's tolerance.
MULTIPLIER_TOL_FRACTION = 0.1
# Inside Benders, a solve ends after this many iterations without progress. The outer iteration
# tolerates an inexact subproblem.
MAX_NESTED_STALL_ITERATIONS = 8


class DantzigWolfeIterate(NamedTuple):
    """The `candidates` for a solution u in one iteration. The first iteration has no `gap`."""

    candidates: list[Array]
    gap: float | None
    column_count: int
    inner_iteration_count: int


def solve_by_dantzig_wolfe(
    problem: VI,
    options: DantzigWolfeOptions,
    form: StandardForm,
    state: SolveState,
    start: Point | None,
) -> None:
    """Solve `form`, which is that of `problem` or of a Douglas-Rachford step on it."""
    structure = BlockStructure.from_problem(problem, form)
    if options.gradients == "exact" and not structure.is_nonlinear_coupling.any():
        raise ValueError(
            'gradients="exact" has no effect, because no NonlinearConstraint couples the blocks'
        )
    detector = StallDetector()
    with suppress(NonFiniteOperatorError):
        u, scaling = find_start_and_scaling(structure, form, start)
        if not options.safeguards:
            u = find_feasible_start(structure, state, scaling, u)
        for iterate in iterate_dantzig_wolfe(structure, state, scaling, options, u):
            residual = min(
                state.update_best_point(form.from_blocks(u, np.zeros(0))).residual
                for u in iterate.candidates
            )
            state.record_iteration(
                "dantzig-wolfe",
                residual,
                gap=iterate.gap,
                column_count=iterate.column_count,
                inner_iteration_count=iterate.inner_iteration_count,
            )
            if state.is_solved:
                return
            detector.record_metrics(residual, abs(iterate.gap or np.inf))
            if detector.should_search_for_certificate():
                state.search_for_certificate()
            if detector.is_stalled():
                return


def solve_scenarios_by_dantzig_wolfe(
    structure: BlockStructure, state: SolveState, scaling: Scaling, start: Array, tolerance: float
) -> tuple[Array, int]:
    """Solve a Benders subproblem, with a separate master for each scenario.

    Returns each scenario's iterate with the smallest residual, and the iteration count.
    """
    detector = StallDetector(MAX_NESTED_STALL_ITERATIONS)
    best_u, best_residuals = start.copy(), np.full(len(start), np.inf)
    iteration_count = 0
    for iterate in iterate_dantzig_wolfe(structure, state, scaling, DantzigWolfeOptions(), start):
        iteration_count += 1
        for u in iterate.candidates:
            errors = structure.bounds.compute_natural_residual(u, structure.conditions(u))
            residuals: Array = np.abs(errors).max(axis=1)
            is_better = residuals < best_residuals
            best_u[is_better], best_residuals[is_better] = u[is_better], residuals[is_better]
        detector.record_metrics(best_residuals.max())
        # Under a small P, the multipliers of the start can pass and be far from the solution.
        if (iteration_count > 1 and best_residuals.max() <= tolerance) or detector.is_stalled():
            break
    return best_u, iteration_count


def iterate_dantzig_wolfe(
    structure: BlockStructure,
    state: SolveState,
    scaling: Scaling,
    options: DantzigWolfeOptions,
    start: Array,
) -> Iterator[DantzigWolfeIterate]:
    """Yield an iterate after each subproblem, until the caller stops.

    Without safeguards, `start` must be feasible.
    """
    master = DantzigWolfeMaster(structure, state, scaling, options, start)
    subproblem = DantzigWolfeSubproblem(structure, state, scaling, options)
    oracle = BlockOracle(structure, state, options)
    solution, relative_gap = start, 1.0

    for iteration in itertools.count():
        # Step 2: solve the subproblem.
        column, oracle_mask = oracle.query_blocks(master.point, master.cost)
        should_solve, min_tolerance = True, 0.0
        if oracle_mask[: structure.decision_count].all():
            should_solve = oracle.should_update_multipliers(
                iteration, abs(master.compute_gap(column)), np.abs(master.cost * master.point).sum()
            )
            min_tolerance = MULTIPLIER_TOL_FRACTION * state.residual_target
        candidates, inner_iteration_count = [], 0
        if should_solve:
            solution, inner_iteration_count = subproblem.solve(
                master.point, iteration, relative_gap, min_tolerance
            )
            column = np.where(oracle_mask, column, solution)
            candidates.append(solution)
        candidates.append(np.where(structure.is_local_multiplier, solution, master.point))
        gap = None
        if iteration > 0:
            gap = master.compute_gap(column)
            relative_gap = abs(gap) / scaling.objective_scale
        yield DantzigWolfeIterate(candidates, gap, master.column_count, inner_iteration_count)

        # Step 3: solve the master.
        master.add_columns(column)
        master.solve()
