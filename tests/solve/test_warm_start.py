"""Solves that start from an earlier result."""

import numpy as np
import pytest

import bvi
from tests.model.builders import build_oligopoly_model
from tests.solve.builders import TWO_STAGE_METHODS, build_regular_problem, build_resolvent_problem
from tests.support.games import build_duopoly_game
from tests.support.models import build_emission_cap_model

PROBLEM_BUILDERS = {
    "affine": lambda: build_regular_problem(1),
    "game": lambda: build_duopoly_game([bvi.AVaR(0.7, 0.5, 0), bvi.AVaR(0.8, 0.3)]),
    "nonlinear": lambda: build_emission_cap_model(lambda y: y + y**3 / 1000),
    "resolvent": build_resolvent_problem,
}


@pytest.mark.parametrize("method", TWO_STAGE_METHODS)
@pytest.mark.parametrize("name", PROBLEM_BUILDERS)
def test_warm_start_at_solution_takes_no_iteration(name, method):
    build_problem = PROBLEM_BUILDERS[name]
    result = bvi.solve(build_problem(), method, start=bvi.solve(build_problem()))
    assert (result.status, result.iterations) == ("solved", 0)


@pytest.mark.parametrize("method", TWO_STAGE_METHODS)
@pytest.mark.parametrize("name", PROBLEM_BUILDERS)
def test_warm_start_bounds_residual_at_iteration_limit(name, method):
    build_problem = PROBLEM_BUILDERS[name]
    start = bvi.solve(build_problem(), tol=1e-2)
    result = bvi.solve(build_problem(), method, 1e-13, max_iter=2, start=start)
    assert result.residual <= start.residual + 1e-12


def test_warm_start_matches_names_after_constraint_is_added():
    model, firms, sales = build_oligopoly_model(["a", "b"])
    start = model.solve()
    firms.constraint("cap", sales <= 20)
    np.testing.assert_allclose(model.solve(start=start)["firm.cap"][1], 20, atol=1e-4)
