"""The round trip of each `Reduction`: solve `apply()`, and check `invert` on the original form."""

import numpy as np
import pytest

import bvi
from bvi._ipm.block_arrow_solver import SolverResources
from bvi._ipm.solver import InteriorPointSolver
from bvi._methods.interior_point.construction import create_avar_solver, create_solver
from bvi._problems.problem import build_solve_form
from bvi._problems.termination import check_convergence
from bvi._reductions.avar import AVaRReduction, ShiftedHuberSmoothing, TreeDensityScaling
from bvi._reductions.presolve import Presolve
from bvi._reductions.reduction import BlockFormReduction, ReductionChain
from bvi._reductions.resolvent import ResolventReduction
from bvi._utils.process_group import SERIAL
from tests.model.builders import build_reservoir_model
from tests.reductions.test_presolve import generate_redundant_problem
from tests.solve.builders import build_regular_problem, build_resolvent_problem
from tests.support.games import DUOPOLY_RISK_MEASURES, build_duopoly_game
from tests.support.known_solution import generate_regular_case

TOL = 1e-6
# The reduced problem is solved more accurately than `TOL`, because `invert` may amplify errors.
REDUCED_TOL = 1e-9
EXACT_MEASURES = [bvi.AVaR(0.7, 0.5, tau=0), bvi.AVaR(0.8, 0.3, tau=0)]


def build_form(problem):
    return build_solve_form(problem.prepare_problem(None), SERIAL)


def run_solver(solver):
    assert solver.run_iterations(lambda info: info.residual <= REDUCED_TOL, REDUCED_TOL) is None
    return solver.get_point()


def solve_system(system):
    return run_solver(InteriorPointSolver(system, SolverResources()))


def solve_avar_reduction(reduction):
    solver = create_avar_solver(reduction.avar_system, SolverResources(), None, 1.0, None)
    assert solver.system is reduction.apply()
    return run_solver(solver)


def solve_form(form):
    reduction = BlockFormReduction(form)
    return reduction.invert(solve_system(reduction.apply()))


def assert_is_solution(form, point):
    convergence = check_convergence(form, point, TOL)
    assert convergence.is_solved, convergence


@pytest.mark.parametrize(
    "reduction_class",
    [Presolve, AVaRReduction, TreeDensityScaling, ShiftedHuberSmoothing, ResolventReduction],
)
def test_reduction_does_not_accept_risk_neutral_affine_two_stage_problem(reduction_class):
    assert not reduction_class.accepts(build_form(build_regular_problem(0)))


@pytest.mark.parametrize("seed", range(5))
def test_block_form_round_trip(seed):
    case, expected = generate_regular_case(seed)
    form = case.build_problem().form
    assert BlockFormReduction.accepts(form)
    point = solve_form(form)
    assert case.compute_residual(point) <= TOL
    np.testing.assert_allclose(point.x, expected.x, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_presolve_round_trip(seed):
    problem, *_ = generate_redundant_problem(seed, quadratic_fraction=0.3)
    assert Presolve.accepts(problem.form)
    presolve = Presolve(problem.form, SolverResources())
    assert presolve.apply().F.size < problem.form.F.size
    point = presolve.invert(solve_form(presolve.apply()))
    assert_is_solution(problem.form, point)
    np.testing.assert_allclose(presolve.invert(presolve.reduce_point(point)).x, point.x, atol=1e-9)


@pytest.mark.parametrize("seed", range(10))
def test_reduction_chain_round_trip(seed):
    problem, *_ = generate_redundant_problem(seed, quadratic_fraction=0.3)
    presolve = Presolve(problem.form, SolverResources())
    chain = ReductionChain(presolve, BlockFormReduction(presolve.apply()))
    assert_is_solution(problem.form, chain.invert(solve_system(chain.apply())))


@pytest.mark.parametrize("scale_by_density", [False, True])
@pytest.mark.parametrize(
    "measures", [DUOPOLY_RISK_MEASURES, EXACT_MEASURES], ids=["smoothed", "exact"]
)
def test_avar_reduction_round_trip(measures, scale_by_density):
    form = build_form(build_duopoly_game(measures))
    assert AVaRReduction.accepts(form)
    reduction = AVaRReduction(form, scale_by_density)
    assert_is_solution(form, reduction.invert(solve_avar_reduction(reduction)))


def test_shifted_huber_smoothing_round_trip():
    """With the tail indicators of a solution as eta, the smoothed game has the same solution."""
    form = build_form(build_duopoly_game(EXACT_MEASURES))
    assert ShiftedHuberSmoothing.accepts(form)
    exact_reduction = AVaRReduction(form)
    solution = exact_reduction.invert(solve_avar_reduction(exact_reduction))
    smoothing = ShiftedHuberSmoothing(form, np.ones(2), solution.subgradients.tail_indicators)
    point = form.from_blocks(*form.to_blocks(solution))  # This drops the subgradients.
    assert_is_solution(smoothing.apply(), point)
    assert_is_solution(form, smoothing.invert(point))


def test_tree_density_scaling_round_trip():
    form = build_form(build_reservoir_model(risk=bvi.AVaR(0.5, 0.5, tau=20)))
    solver, reduction = create_solver(form, SolverResources(), None, 1.0)
    assert isinstance(reduction, TreeDensityScaling)
    point = reduction.invert(run_solver(solver))
    assert_is_solution(form, point)
    np.testing.assert_allclose(reduction.invert(reduction.reduce_point(point)).x, point.x)


def test_resolvent_reduction_round_trip():
    """The term is T = 1, so s = x + step is the fixed point of the Douglas-Rachford iteration."""
    problem, step = build_resolvent_problem(), 0.5
    form, expected = build_form(problem), bvi.solve(problem, tol=REDUCED_TOL)
    assert ResolventReduction.accepts(form)
    reduction = ResolventReduction(form, [expected.x + step, np.zeros((1, 0))], [step, step])
    assert not reduction.apply().has_resolvent
    point = reduction.invert(solve_form(reduction.apply()))
    assert_is_solution(form, point)
    np.testing.assert_allclose(point.subgradients.x_element, 1)
