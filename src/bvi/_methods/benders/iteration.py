"""Algorithm 2 of the paper: alternates between the master (51) and the subproblem (32)."""

import itertools
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from bvi._ipm.block_mcp import Scaling
from bvi._ipm.linearization import compute_model_scaling
from bvi._ipm.starting_point import find_starting_point
from bvi._methods.benders.hull_master import HullMaster
from bvi._methods.benders.iterates import BendersIterate, MasterPoint, SubproblemSolution
from bvi._methods.benders.master import BendersMaster
from bvi._methods.benders.options import BendersOptions, has_scenario_proximal_matrices
from bvi._methods.benders.reduced_master import ReducedMaster
from bvi._methods.benders.sampling import build_sample_problem
from bvi._methods.benders.stabilizers import Stabilizer, build_reference_term
from bvi._methods.benders.subproblem import BendersSubproblem
from bvi._methods.benders.subspace_master import SubspaceMaster
from bvi._methods.decomposition.approximations import Approximation
from bvi._methods.douglas_rachford import FirstStageSplitting
from bvi._methods.solve_state import NEAR_TOL_FACTOR, SolveState
from bvi._problems.point import Point
from bvi._problems.standard_form import StandardForm
from bvi._utils.arrays import Array, compute_max_abs

# A sample is solved to this relative gap. Its z is no closer than that to the full problem's.
SAMPLE_GAP_TOL = 1e-4
# The iteration limit on a sample, whose z is only a starting point.
MAX_SAMPLE_ITERATIONS = 40
# The relative gap that is assumed at a warm start.
WARM_START_GAP = 1e-2
# The relative gap that sets tolerances falls by at most this factor in one iteration. A larger
# decrease is usually accidental.
MAX_GAP_REDUCTION = 100
# A game's second subproblem solution suffices as a column if it has this fraction of the gap.
SUFFICIENT_GAP_FRACTION = 0.25
# Below this relative gap, points with the master's multipliers are checked for convergence too.
MASTER_CANDIDATE_GAP = 1e-4
# The master's first-stage residual must then be below the subproblem's residual over this.
MASTER_RESIDUAL_DIVISOR = 10


def iterate_benders(
    form: StandardForm,
    state: SolveState,
    start: Point | None,
    options: BendersOptions,
    groups: Array,
) -> Generator[BendersIterate]:
    """Yield an iterate after each subproblem, once `state` has checked and recorded it."""
    if start is None and options.safeguards:
        start = _solve_sample(form, state, options, groups)
    master_point, scaling = _initialize_master_point(form, start)
    subproblem = BendersSubproblem(form, state, scaling, options, groups)
    master = _create_master(form, state, scaling, options, subproblem)
    stabilizer = Stabilizer(form, state, scaling, subproblem) if options.safeguards else None
    splitting = FirstStageSplitting(form, state)
    gap, relative_gap = None, 1.0 if start is None else WARM_START_GAP

    # Step 1: find the first column.
    solutions = subproblem.compute_initial_solutions(master_point, relative_gap)
    for iteration in itertools.count():
        residual = _check_candidates(form, state, subproblem, master_point, solutions, relative_gap)
        point = solutions[-1].point
        state.record_iteration(
            "benders",
            residual,
            gap=gap,
            column_count=master.column_count,
            inner_iteration_count=solutions[0].iteration_count,
            z=point.z,
        )
        yield BendersIterate(point, residual, relative_gap)

        # Step 3: solve the master.
        for solution in _select_columns(master, master_point, solutions, gap):
            master.add_column(solution)
        if stabilizer is None:
            term = build_reference_term(form, scaling, master_point.z)
        else:
            term = stabilizer.build_proximal_term(
                master_point, solutions[-1], iteration, relative_gap
            )
        solve_master = partial(
            master.solve, previous=master_point, proximal_term=term, relative_gap=relative_gap
        )
        master_point = splitting.solve(form.G, solve_master)

        # Step 2: solve the subproblem.
        solutions = subproblem.compute_solutions(master_point, iteration + 1, relative_gap)
        gap = master.compute_gap(master_point, solutions[0])
        relative_gap = max(abs(gap) / scaling.objective_scale, relative_gap / MAX_GAP_REDUCTION)


def _create_master(
    form: StandardForm,
    state: SolveState,
    scaling: Scaling,
    options: BendersOptions,
    subproblem: BendersSubproblem,
) -> BendersMaster:
    if form.F.is_coupled or not options.safeguards:
        return HullMaster(form, state, scaling, options)
    if subproblem.has_affine_inverse:
        return ReducedMaster(form, state, scaling, options, subproblem.is_exact)
    return SubspaceMaster(form, state, scaling, options)


def _select_columns(
    master: BendersMaster,
    master_point: MasterPoint,
    solutions: list[SubproblemSolution],
    gap: float | None,
) -> list[SubproblemSolution]:
    """Return the solutions to add to the master.

    A game's second solution is the better column, but only the first guarantees progress.
    """
    if (
        gap is None
        or len(solutions) == 1
        or master.compute_gap(master_point, solutions[-1]) <= SUFFICIENT_GAP_FRACTION * gap
    ):
        return solutions[-1:]
    return solutions


def _check_candidates(
    form: StandardForm,
    state: SolveState,
    subproblem: BendersSubproblem,
    master_point: MasterPoint,
    solutions: list[SubproblemSolution],
    relative_gap: float,
) -> float:
    """Apply the convergence test to the points of one iteration, and return the best residual.

    Near convergence, the master's multipliers satisfy the first-stage conditions even if a
    degenerate subproblem returns different ones, so points with those are tested too.
    """

    def check_point(point: Point, operator_value: Point | None = None) -> float:
        return state.update_best_point(point, operator_value).residual

    residual = min(check_point(solution.point, solution.operator_value) for solution in solutions)
    z = master_point.z
    z_residual = compute_max_abs(
        form.z_bounds.compute_natural_residual(z, form.G(z[None]) - master_point.zeta)
    )
    z_tol = min(residual / MASTER_RESIDUAL_DIVISOR, NEAR_TOL_FACTOR * state.tol)
    if relative_gap < MASTER_CANDIDATE_GAP and z_residual < z_tol and not state.is_solved:
        for x in (solutions[-1].point.x, master_point.x):
            residual = min(residual, check_point(Point(x, z, master_point.mu)))
        if subproblem.is_exact and not state.is_solved:
            residual = min(residual, check_point(subproblem.recover_primal(master_point)))
    return residual


def _solve_sample(
    form: StandardForm, state: SolveState, options: BendersOptions, groups: Array
) -> Point | None:
    """Return a start with the z of a sample of the scenarios, or None if sampling does not apply.

    Most iterations only locate z approximately, for which a sample is sufficient.
    """
    if has_scenario_proximal_matrices(options) or isinstance(options.subproblem, Approximation):
        return None
    if (sample_form := build_sample_problem(form)) is None:
        return None
    inner_state = state.create_inner_state(sample_form, state.tol)
    for iterate in iterate_benders(sample_form, inner_state, None, options, groups):
        if (
            iterate.relative_gap <= SAMPLE_GAP_TOL
            or inner_state.iteration_count >= MAX_SAMPLE_ITERATIONS
        ):
            break
    return replace(form.create_origin(), z=iterate.point.z)


def _initialize_master_point(
    form: StandardForm, start: Point | None
) -> tuple[MasterPoint, Scaling]:
    """Return the first master point, and the scaling of the problem linearized there."""
    if start is None:
        start = form.create_origin()
        if not form.is_affine:
            interior_point = form.from_blocks(*find_starting_point(form.build_system()))
            start = replace(interior_point, mu=start.mu)
    x, z, mu = start
    model = (form if form.is_affine else form.linearize(start)).build_system()
    master_point = MasterPoint(x, z, mu, np.zeros_like(z), -form.compute_expectation(form.B.T @ mu))
    return master_point, compute_model_scaling(form.build_system(), model, jacobian_term_index=0)
