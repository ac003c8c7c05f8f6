"""Programs that the MPI tests run on every rank: mpiexec -n N python mpi_programs.py FUNCTION

Under `python -m mpi4py`, a failed assertion on any rank aborts all ranks.
"""

import os
import signal
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

import bvi
from bvi import mpi
from bvi._methods.interior_point import driver
from bvi._status import TerminationReason
from bvi.examples import Market, synthetic_series
from tests.support.known_solution import add_infeasible_row, generate_regular_case
from tests.support.models import build_emission_cap_model, build_storage_planning_model
from tests.support.scalable import build_transport_case

COMM = MPI.COMM_WORLD
IS_LAST_RANK = COMM.rank == COMM.size - 1

# The scenarios of each rank, by number of ranks. The partitions are uneven on purpose, and the
# first of three ranks has no scenario.
PARTITIONS = {
    1: [slice(11)],
    2: [slice(1), slice(1, 11)],
    3: [slice(0), slice(8), slice(8, 11)],
}
LOCAL_SCENARIOS = PARTITIONS[COMM.size][COMM.rank]
GLOBAL_CASE, SOLUTION = generate_regular_case(0, scenario_count=11)
LOCAL_CASE = GLOBAL_CASE.select_scenarios(LOCAL_SCENARIOS)

# A serial solve must accept a gathered result at this multiple of `tol`. The margin allows for a
# different order of summation.
GATHERED_TOL_FACTOR = 1.01

# The number of operator evaluations after which the failing operator raises, during the iterations.
CALLS_BEFORE_FAILURE = 20

# The residual at which the last rank is killed, after several checkpoints and before convergence.
KILL_RESIDUAL = 1e-3
CHECKPOINT_PATH = "run"


def is_equal_on_all_ranks(value):
    return all(other == value for other in COMM.allgather(value))


def solve_and_compare(local_problem, global_problem, method, tol=1e-6, **settings):
    """Return the distributed result, after asserting that it agrees with a serial solve."""
    result = bvi.solve(local_problem, method, tol, comm=COMM, **settings)
    expected = bvi.solve(global_problem, method, tol, **settings)
    assert result.status == expected.status == "solved", result.message
    assert is_equal_on_all_ranks(result.z.tobytes())
    np.testing.assert_allclose(result.z, expected.z, atol=1e-2)
    if gathered := mpi.gather(result, COMM):
        serial_tol = tol * GATHERED_TOL_FACTOR
        assert bvi.solve(global_problem, start=gathered, max_iter=0, tol=serial_tol).success
    return result


def build_cubic_problem(case, solution_x):
    """Return `case` with an added cubic term that is zero at `solution_x`."""
    cubic = bvi.ScenarioOperator(lambda x, scenarios: (x - solution_x[scenarios]) ** 3)
    return case.build_problem(F=bvi.Affine(case.M, case.c) + cubic)


def check_analyses():
    """Unbounded prices are smallest although only one rank has any, and a search stays in step."""
    capacity = np.r_[np.ones(10), 0.0][LOCAL_SCENARIOS, None]
    F = bvi.Affine([[1.0]], np.full_like(capacity, -70.0))
    problem = bvi.TwoStageProblem(F, A=[[1.0]], d=capacity, x_bounds=(0, None))
    np.testing.assert_allclose(bvi.solve(problem, comm=COMM).mu, 70 - capacity, atol=1e-4)
    assert len(bvi.equilibria(LOCAL_CASE.build_problem(), starts=4, comm=COMM)) == 1
    check_sweep()


def check_sweep():
    """All ranks skip a point at which the bounds cross on only one of them."""
    prices = np.linspace(20, 10, 11)
    model = bvi.Model()
    price, tax = model.parameter("price", prices[LOCAL_SCENARIOS]), model.constant("tax", 0.0)
    firm = model.player("firm")
    size, sales = firm.variable("size", stage=1), firm.variable("sales", lower=0, upper=price - tax)
    firm.maximize(first=-np.exp(size), second=(price - tax) * size + sales)
    dataset = model.sweep({"tax": [0, 1, 10.5, 2, 3]}, comm=COMM)
    np.testing.assert_allclose(dataset["firm.size"], np.log([15, 14, np.nan, 13, 12]), atol=1e-5)


def check_solutions():
    """Distributed solves agree with serial solves of affine, nonlinear and risk-averse problems."""
    local_x = SOLUTION.x[LOCAL_SCENARIOS]
    for method in ("newton", "benders", "extragradient"):
        result = solve_and_compare(LOCAL_CASE.build_problem(), GLOBAL_CASE.build_problem(), method)
        np.testing.assert_allclose(result.x, local_x, atol=1e-4)
    for options in (bvi.BendersOptions(polish=False), bvi.BendersOptions(columns="resolvent")):
        problems = LOCAL_CASE.build_problem(), GLOBAL_CASE.build_problem()
        solve_and_compare(*problems, "benders", tol=1e-4, options=options)
    for method in ("newton", "benders"):
        solve_and_compare(
            build_cubic_problem(LOCAL_CASE, local_x),
            build_cubic_problem(GLOBAL_CASE, SOLUTION.x),
            method,
        )
        # The master of a game reduces often, which is slow with more ranks than cores.
        if method == "newton" or COMM.size < 3:
            check_market_solutions(method)
        infeasible_case = add_infeasible_row(np.random.default_rng(1), GLOBAL_CASE, SOLUTION)
        problem = infeasible_case.select_scenarios(LOCAL_SCENARIOS).build_problem()
        result = bvi.solve(problem, method, comm=COMM)
        assert result.status == "infeasible"
        assert is_equal_on_all_ranks(result.message)


def check_local_minima():
    """All ranks leave a saddle point that only the curvature of the last rank's scenario causes."""
    curvatures = np.r_[np.ones(10), -100.0][LOCAL_SCENARIOS]

    def build_model(stage, limit, risk):
        model = bvi.Model()
        firm = model.player("firm", risk)
        x = firm.variable("x", stage=stage, lower=-limit, upper=limit)
        firm.minimize(second=model.parameter("curvature", curvatures) * x**2)
        return model

    for risk in (None, bvi.AVaR(0.5, 0.5, 0.1)):
        result = build_model(1, 1.0, risk).solve(comm=COMM)
        assert result.success and abs(result["x"]) == pytest.approx(1, abs=1e-4)
        result = build_model(2, 1.0, risk).solve(comm=COMM)
        assert result.success and is_equal_on_all_ranks(result.message)
        np.testing.assert_allclose(np.abs(result["x"]), curvatures < 0, atol=1e-4)
    result = build_model(2, np.inf, None).solve(comm=COMM, max_iter=20)
    assert not result.success and "firm.x in scenario 10" in result.message

    model = bvi.Model()
    firm = model.player("firm")
    x = firm.variable("x", lower=-1, upper=2)
    firm.minimize(second=abs(model.parameter("curvature", curvatures)) * x**3)
    np.testing.assert_allclose(model.solve(comm=COMM)["x"], -1, atol=1e-4)


def check_market_solutions(method):
    for hour_count, risk in (
        (2, None),
        (2, [bvi.AVaR(0.5, 0.5, 1e3)] * 2),
        (30, [bvi.AVaR(0.8, 0.5, 300.0)] * 2),
    ):
        local_problem, global_problem = (
            Market(synthetic_series(hour_count), 2, risk, comm=comm).problem
            for comm in (COMM, None)
        )
        result = solve_and_compare(local_problem, global_problem, method)
        assert is_equal_on_all_ranks(result.players[0].avar)
    default_tau_market = Market(synthetic_series(9), 2, [bvi.AVaR(0.8, 0.5)] * 2, comm=COMM)
    assert bvi.solve(default_tau_market.problem, method, comm=COMM).success


def check_homotopy():
    """The homotopy alone takes the same steps on all ranks, of which one may have no scenario."""
    risk = [bvi.AVaR(0.5, 0.5, 1e3)] * 2
    problems = [Market(synthetic_series(2), 2, risk, comm=comm).problem for comm in (COMM, None)]
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(driver, "run_first_attempt", lambda _: TerminationReason.STALLED)
        assert solve_and_compare(*problems, "newton").recovery[-1] == "homotopy"


def check_problem_structures():
    """An expectation constraint, large scenarios, and bunching each work across ranks."""
    for method in ("newton", "benders"):
        result = build_emission_cap_model(scenarios=mpi.share(3, COMM)).solve(method, comm=COMM)
        assert result["cap"] == pytest.approx(40, abs=1e-5)

    expected = build_storage_planning_model().solve()
    result = build_storage_planning_model(mpi.share(4, COMM)).solve(comm=COMM)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)

    case, scenarios = build_transport_case(300), mpi.share(300, COMM)
    local_case = replace(case, d=case.d[scenarios], probabilities=case.probabilities[scenarios])
    result = bvi.solve(local_case.build_problem(), "benders", comm=COMM)
    assert result.objective == pytest.approx(bvi.solve(case.build_problem()).objective)
    assert set(result.phase_iterations) == {"benders"}


def assert_raises_on_all_ranks(error_type, pattern, problem, method, **settings):
    with pytest.raises(error_type, match=pattern) as exception_info:
        bvi.solve(problem, method, comm=COMM, **settings)
    assert is_equal_on_all_ranks(str(exception_info.value))


def build_failing_problem():
    """Return a problem whose operator raises on the last rank, during the iterations."""
    call_count = 0

    def evaluate_operator(x, scenarios):
        nonlocal call_count
        call_count += 1
        if IS_LAST_RANK and call_count > CALLS_BEFORE_FAILURE:
            raise ArithmeticError("operator failed")
        return x + x**3

    return LOCAL_CASE.build_problem(F=bvi.ScenarioOperator(evaluate_operator))


def build_problem_with_nan_on_last_rank():
    return LOCAL_CASE.build_problem(d=LOCAL_CASE.d * (np.nan if IS_LAST_RANK else 1))


def check_error_propagation():
    """An error or stop on one rank reaches all ranks, and leaves the communicator usable."""
    problem = LOCAL_CASE.build_problem()
    for method in ("newton", "benders"):
        check_exceptions(problem, method)
        check_early_termination(problem, method)
        if COMM.size > 1:
            check_inconsistent_arguments(problem, method)
    with pytest.raises(ValueError, match="d is nan"), mpi.together(COMM):
        build_problem_with_nan_on_last_rank()
    assert bvi.solve(problem, comm=COMM).success


def check_exceptions(problem, method):
    thread_count = 0 if IS_LAST_RANK else 1
    assert_raises_on_all_ranks(ValueError, "threads must be", problem, method, threads=thread_count)
    assert_raises_on_all_ranks(
        ValueError, "problem must be", None if IS_LAST_RANK else problem, method
    )
    unnormalized = replace(LOCAL_CASE, probabilities=LOCAL_CASE.probabilities * (1 + IS_LAST_RANK))
    assert_raises_on_all_ranks(
        ValueError, "probabilities sum", unnormalized.build_problem(), method
    )
    assert_raises_on_all_ranks(ArithmeticError, "operator failed", build_failing_problem(), method)
    assert_raises_on_all_ranks(
        ZeroDivisionError, "zero", problem, method, callback=lambda record: 1 / (not IS_LAST_RANK)
    )


def check_early_termination(problem, method):
    result = bvi.solve(problem, method, comm=COMM, callback=lambda record: IS_LAST_RANK)
    assert result.status == "stopped"
    result = bvi.solve(
        problem,
        method,
        comm=COMM,
        time_limit=0.2 if IS_LAST_RANK else 1e3,
        callback=lambda record: time.sleep(0.2 if IS_LAST_RANK else 0),
    )
    assert result.status == "time_limit"
    assert is_equal_on_all_ranks(result.message)


def check_inconsistent_arguments(problem, method):
    shifted_problem = replace(LOCAL_CASE, g=LOCAL_CASE.g + IS_LAST_RANK).build_problem()
    assert_raises_on_all_ranks(ValueError, "disagree on G", shifted_problem, method)
    assert_raises_on_all_ranks(
        ValueError, "disagree on tol", problem, method, tol=1e-6 + IS_LAST_RANK
    )
    assert_raises_on_all_ranks(
        ValueError, "disagree on method", problem, method if IS_LAST_RANK else "auto"
    )


def raise_on_last_rank():
    """Raise an uncaught exception on the last rank, while the others enter `bvi.solve`."""
    bvi.solve(build_problem_with_nan_on_last_rank(), comm=COMM)


def kill_last_rank():
    """Send SIGKILL to the last rank during a solve that writes a checkpoint in every iteration."""

    def kill_near_convergence(record):
        if IS_LAST_RANK and record.residual < KILL_RESIDUAL:
            os.kill(os.getpid(), signal.SIGKILL)

    checkpoint = bvi.Checkpoint(CHECKPOINT_PATH, every=0)
    problem = LOCAL_CASE.build_problem()
    bvi.solve(problem, comm=COMM, callback=kill_near_convergence, checkpoint=checkpoint)


def check_resume():
    """Resuming from the checkpoint of `kill_last_rank` takes fewer iterations than a cold start."""
    resumed = bvi.solve(LOCAL_CASE.build_problem(), comm=COMM, checkpoint=CHECKPOINT_PATH)
    cold = bvi.solve(LOCAL_CASE.build_problem(), comm=COMM)
    assert resumed.success
    assert resumed.iterations < cold.iterations


if __name__ == "__main__":
    globals()[sys.argv[1]]()
