"""Each recovery strategy, on problems that are not solved without it."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

import bvi
from bvi._methods.interior_point import recovery
from bvi._status import TerminationReason
from tests.solve.builders import build_regular_problem
from tests.support.games import build_infeasible_problem
from tests.support.ill_conditioned import KnownStatusCase
from tests.support.investment import InvestmentMarket
from tests.support.known_solution import CONCLUSIVE_STATUSES, generate_solvable_case
from tests.support.nonmonotone import (
    generate_bimatrix_game,
    generate_oscillatory_problem,
    generate_quantized_problem,
    generate_strongly_nonlinear_problem,
)
from tests.support.stress_trials import has_small_residual


def build_convex_regression(size=6000):
    second_differences = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    observations = np.cos(np.linspace(0, 9, size)) + np.cos(1.3 * np.arange(size)) / 10
    F = bvi.Affine(sp.eye_array(size), -observations)
    return bvi.VI(F, None, LinearConstraint(second_differences, 0, np.inf))


def generate_rare_scenario_case(seed):
    """Return a solvable, degenerate case whose first scenario has probability 1e-12."""
    case, solution = generate_solvable_case(np.random.default_rng(seed), 3, 2, 8, 5, True)
    probabilities = np.array([1e-12, 0.5, 0.5 - 1e-12])
    # This change of g keeps G(z) + E[B' mu], and thereby the solution.
    g = case.g + (case.probabilities - probabilities) @ np.vecmat(solution.mu, case.B)
    return replace(case, probabilities=probabilities, g=g)


def solve_from_start(generate_problem, seed):
    problem, start = generate_problem(seed)
    return bvi.solve(problem, start=start)


def solve_rare_scenario_case(seed):
    return bvi.solve(generate_rare_scenario_case(seed).build_problem())


def solve_very_risk_averse_market(seed):
    return InvestmentMarket.from_seed(seed, 5, bvi.AVaR(0.5, 0.99)).build_model().solve()


def solve_steep_equation(seed):
    """The operator at the default start is over 1e17 times that near the solution."""
    rate, target = np.random.default_rng(seed).uniform([40, 2], [60, 20])
    return bvi.solve(bvi.VI(lambda x: np.exp(rate * (x + 1)) - target, ([-np.inf], None)), "newton")


def solve_by_overregularized_benders(seed):
    return bvi.solve(build_regular_problem(seed), options=bvi.BendersOptions(P=1e4))


def disable_strategy(monkeypatch, name):
    for reason, strategies in recovery.RECOVERY_TABLE.items():
        remaining_strategies = tuple(strategy for strategy in strategies if strategy.name != name)
        monkeypatch.setitem(recovery.RECOVERY_TABLE, reason, remaining_strategies)


# For each strategy, a function that solves the problem of a seed, and the seeds to scan. Which
# seeds need a strategy depends on round-off, so each range is long enough to hold several.
# The strongly nonlinear problem uses sinh if seed % 4 == 1, and the cube root if seed % 4 == 2.
solve_strongly_nonlinear_problem = partial(solve_from_start, generate_strongly_nonlinear_problem)
PROBLEM_FAMILIES = {
    "Newton's method": (solve_by_overregularized_benders, range(5)),
    "rescaling": (solve_steep_equation, range(20)),
    "cold start": (solve_strongly_nonlinear_problem, range(1, 100, 4)),
    "extended precision": (lambda _: bvi.solve(build_convex_regression()), range(1)),
    "rare scenarios": (solve_rare_scenario_case, range(100)),
    "homotopy": (solve_very_risk_averse_market, range(1000)),
    "semismooth steps": (solve_strongly_nonlinear_problem, range(2, 100, 4)),
    "scattered starts": (partial(solve_from_start, generate_bimatrix_game), range(600)),
    "proximal steps": (partial(solve_from_start, generate_oscillatory_problem), range(300)),
    "extragradient": (partial(solve_from_start, generate_quantized_problem), range(20)),
}


def test_recovery_table_covers_every_reason_with_tested_strategies():
    assert recovery.RECOVERY_TABLE.keys() == set(TerminationReason)
    names = {strategy.name for row in recovery.RECOVERY_TABLE.values() for strategy in row}
    assert names == {*PROBLEM_FAMILIES, "certificate"}


@pytest.mark.parametrize("name", PROBLEM_FAMILIES)
def test_recovery_strategy_is_necessary_for_some_seed(name):
    solve_instance, seeds = PROBLEM_FAMILIES[name]

    def needs_strategy(seed):
        result = solve_instance(seed)
        if result.status not in CONCLUSIVE_STATUSES or name not in result.recovery:
            return False
        with pytest.MonkeyPatch.context() as monkeypatch:
            disable_strategy(monkeypatch, name)
            return solve_instance(seed).status not in CONCLUSIVE_STATUSES

    assert any(map(needs_strategy, seeds))


def test_recovery_certificate_strategy_saves_iterations(monkeypatch):
    """Without this strategy, a certificate is sought only after all others have failed."""
    result = bvi.solve(build_infeasible_problem())
    assert result.status == "infeasible"
    assert result.recovery[-1] == "certificate"
    disable_strategy(monkeypatch, "certificate")
    assert bvi.solve(build_infeasible_problem()).iterations > result.iterations


def test_recovery_logs_strategy_and_reason(capsys):
    bvi.solve(build_infeasible_problem(), verbose=True)
    assert "recovery: certificate, since" in capsys.readouterr().out


def test_recovery_solves_problems_with_rare_scenario():
    solved_count = 0
    for seed in range(100):
        case = generate_rare_scenario_case(seed)
        result = bvi.solve(case.build_problem())
        assert result.status not in ("infeasible", "unbounded"), f"seed {seed}"
        if result.success:
            # The multipliers of the rare scenario reach 1e11, so the check allows for round-off.
            assert has_small_residual(KnownStatusCase(case, "solved", None), result), f"seed {seed}"
            solved_count += 1
    assert solved_count >= 95
