"""`bvi.solve`: its arguments, limits, interruption, concurrency and invariances."""

import _thread
import gc
import multiprocessing
import os
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bvi
from bvi.examples import Market, synthetic_series
from tests.solve.builders import (
    TWO_STAGE_METHODS,
    build_regular_problem,
    build_risk_averse_duopoly,
)
from tests.support.known_solution import generate_regular_case, generate_solvable_case
from tests.support.literature import SHARED_CONSTRAINT_GAMES
from tests.support.stress_trials import run_trial

SEEDS = st.integers(0, 10**6)
MAIN_METHODS = st.sampled_from(["newton", "benders"])
STATM_PATH = Path("/proc/self/statm")

for_each_method = pytest.mark.parametrize(
    ("problem", "method"),
    [
        *((build_regular_problem(0), method) for method in TWO_STAGE_METHODS),
        (build_risk_averse_duopoly(), "newton"),
        (
            SHARED_CONSTRAINT_GAMES["Murphy, Sherali and Soyster, capped"].build_problem(),
            "dantzig-wolfe",
        ),
    ],
)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("method", "simplex"),
        ("tol", 0),
        ("max_iter", 1.5),
        ("time_limit", -1),
        ("threads", 0),
        ("start", np.ones(9)),
        ("callback", 1),
        ("options", {}),
        ("comm", "world"),
        ("checkpoint", 3),
    ],
)
def test_solve_error_names_invalid_argument(name, value):
    with pytest.raises(ValueError, match=name):
        bvi.solve(build_regular_problem(0), **{name: value})


@for_each_method
def test_solve_stops_at_iteration_and_time_limits(problem, method):
    result = bvi.solve(problem, method, max_iter=2)
    assert (result.status, result.iterations) == ("iteration_limit", 2)
    assert "the largest residual is" in result.message
    assert bvi.solve(problem, method, time_limit=1e-9).status == "time_limit"


@for_each_method
def test_solve_callback_receives_history_and_may_stop_or_raise(problem, method):
    records = []
    assert bvi.solve(problem, method, callback=records.append).history == tuple(records)
    stopped = bvi.solve(problem, method, callback=lambda record: True)
    assert (stopped.status, len(stopped.history)) == ("stopped", 1)
    with pytest.raises(ZeroDivisionError):
        bvi.solve(problem, method, callback=lambda record: 1 / 0)


@pytest.fixture
def default_sigint_handler():
    """Install Python's handler, because a shell starts background jobs with SIGINT ignored."""
    previous_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous_handler)


@pytest.mark.parametrize("method", ["newton", "benders", "extragradient"])
@pytest.mark.usefixtures("default_sigint_handler")
def test_solve_attaches_best_point_to_keyboard_interrupt(method):
    problem = Market(synthetic_series(3000)).problem
    pending_timers = [threading.Timer(0.002, _thread.interrupt_main)]

    def start_timer_once(record):
        if pending_timers:
            pending_timers.pop().start()

    with pytest.raises(KeyboardInterrupt) as exception_info:
        bvi.solve(problem, method, callback=start_timer_once)
    assert exception_info.value.result.status == "stopped"
    assert exception_info.value.result.x.any()


def test_solve_is_thread_safe_and_reentrant():
    problem = build_regular_problem(1, 300)
    expected, nested_results = bvi.solve(problem), []
    outer_result = bvi.solve(problem, callback=lambda _: nested_results.append(bvi.solve(problem)))
    with ThreadPoolExecutor(4) as executor:
        concurrent_results = list(executor.map(partial(bvi.solve, threads=2), [problem] * 12))
    for result in [outer_result, *nested_results, *concurrent_results]:
        assert np.array_equal(result.x, expected.x)


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_solve_runs_in_worker_process(start_method):
    if start_method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this platform does not support the start method {start_method!r}")
    problems = [
        build_regular_problem(1, 300),
        build_risk_averse_duopoly(),
        bvi.VI(bvi.Affine(np.eye(2), [1, 2]), constraints=bvi.Ball()),
    ]
    expected_results = [bvi.solve(problem, threads=2) for problem in problems]
    with ProcessPoolExecutor(1, multiprocessing.get_context(start_method)) as executor:
        results = list(executor.map(partial(bvi.solve, threads=2), problems, timeout=120))
    for result, expected in zip(results, expected_results, strict=True):
        assert np.array_equal(pickle.loads(pickle.dumps(result)).x, expected.x)


@pytest.mark.skipif(
    not STATM_PATH.exists() or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs /proc, and an allocator that reuses memory",
)
def test_solve_does_not_leak_memory():
    problem = build_regular_problem(0, 40)

    def count_resident_pages_after(solve_count):
        for _ in range(solve_count):
            bvi.solve(problem, threads=2)
        gc.collect()
        _, resident_page_count, *_ = STATM_PATH.read_text().split()
        return int(resident_page_count)

    initial_page_count = count_resident_pages_after(50)
    assert count_resident_pages_after(1000) - initial_page_count < 250


@given(seed=SEEDS, method=MAIN_METHODS, order=st.permutations(range(9)))
def test_solve_is_invariant_to_order_of_scenarios(seed, method, order):
    case, _ = generate_regular_case(seed, 9)
    expected = bvi.solve(case.build_problem(), method, 1e-9)
    result = bvi.solve(case.select_scenarios(order).build_problem(), method, 1e-9)
    np.testing.assert_allclose(result.x, expected.x[order], atol=1e-6)
    np.testing.assert_allclose(result.z, expected.z, atol=1e-6)


@given(seed=SEEDS, method=MAIN_METHODS, fraction=st.floats(0, 1))
def test_solve_is_invariant_to_splitting_scenario(seed, method, fraction):
    (case, _), indices = generate_regular_case(seed), [0, 1, 2, 3, 4, 4]
    split_case = case.select_scenarios(indices)
    probabilities = split_case.probabilities * [1, 1, 1, 1, fraction, 1 - fraction]
    split_case = replace(split_case, probabilities=probabilities)
    expected = bvi.solve(case.build_problem(), method, 1e-9)
    result = bvi.solve(split_case.build_problem(), method, 1e-9)
    np.testing.assert_allclose(result.x, expected.x[indices], atol=1e-6)
    np.testing.assert_allclose(result.z, expected.z, atol=1e-6)


@settings(max_examples=80)
@given(
    scenario_count=st.integers(1, 2),
    # The sizes are those of x, mu and z. At least one variable is required.
    sizes=st.tuples(*[st.integers(0, 2)] * 3).filter(lambda sizes: sizes[0] + sizes[2]),
    method=st.sampled_from(["newton", "benders", "extragradient"]),
)
def test_solve_handles_sizes_from_zero_to_two(scenario_count, sizes, method):
    case, solution = generate_solvable_case(np.random.default_rng(0), scenario_count, *sizes)
    result = bvi.solve(case.build_problem(), method)
    assert result.success
    np.testing.assert_allclose(
        np.r_[result.x.ravel(), result.z], np.r_[solution.x.ravel(), solution.z], atol=1e-4
    )


@pytest.mark.parametrize("method", ["auto", "benders"])
def test_solve_returns_correct_status_on_random_problems(method):
    outcomes = [run_trial(method, seed).outcome for seed in range(120)]
    assert set(outcomes) <= {"correct", "inconclusive"}
    assert outcomes.count("correct") >= 119


@pytest.mark.parametrize("kind", ["resumed", "games", "expectations", "trees"])
def test_solve_passes_stress_trials(kind):
    assert {run_trial("auto", seed, kind).outcome for seed in range(12)} == {"correct"}
