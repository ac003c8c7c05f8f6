"""Step lengths of the interior-point method on nonlinear problems."""

import sys

import numpy as np
import pytest

import bvi
from tests.support.games import build_duopoly_model
from tests.support.ill_conditioned import NONLINEAR_COSTS, generate_steep_case
from tests.support.literature import LITERATURE_PROBLEMS


@pytest.mark.parametrize("cost_name", NONLINEAR_COSTS)
@pytest.mark.parametrize("seed", range(4))
def test_line_search_converges_on_steep_operator(cost_name, seed):
    instance = generate_steep_case(np.random.default_rng(seed), cost_name)
    result = bvi.solve(instance.build_problem(), max_iter=60)
    assert result.success
    np.testing.assert_allclose(result.x, instance.solution.x, atol=1e-4)


def test_line_search_backtracks_from_nan():
    result = bvi.solve(bvi.VI(lambda x: np.log(x) + 3), "newton", start=[20.0])
    assert result.x == pytest.approx([np.exp(-3)], rel=1e-5)


def test_line_search_does_not_stall_at_degenerate_nonmonotone_solution():
    reference, rng = LITERATURE_PROBLEMS["Kojima and Shindo"], np.random.default_rng(0)
    for _ in range(10):
        start = rng.random(4) * 10 ** rng.uniform(-1, 2)
        result = bvi.solve(reference.build_problem(), "newton", 1e-8, max_iter=50, start=start)
        reference.assert_solution(result)


@pytest.mark.parametrize("smoothing", ["sqrt", "softplus", "huber"])
def test_step_rule_of_game_makes_few_python_calls(smoothing):
    model = build_duopoly_model([bvi.AVaR(0.5, 0.5, 1.0, smoothing)] * 2)
    call_counts = [0]

    def count_call(frame, event, argument):
        call_counts[-1] += event == "call"

    sys.setprofile(count_call)
    try:
        result = model.solve(callback=lambda iteration: call_counts.append(0))
    finally:
        sys.setprofile(None)
    assert result.success
    # The second and third iterations precede any convergence check, and are only recorded.
    assert max(call_counts[1:3]) <= 20
