"""Each safeguard of the Benders iteration, on a problem that is slower or fails without it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest

import bvi
from bvi._linalg.scenario_matrix import ScenarioMatrix
from bvi._methods.benders import iteration, stabilizers, subproblem
from bvi._methods.benders.hull_master import HullMaster
from bvi._methods.benders.master import ProximalTerm
from bvi.examples import Market, synthetic_series
from tests.support.investment import InvestmentMarket
from tests.support.scalable import build_storage_case, build_transport_case


class Ablation(NamedTuple):
    """The arguments of `setattr` that disable a safeguard, and a solve that needs it."""

    patch: tuple[object, str, object]
    build_problem: Callable[[], bvi.Problem]
    options: dict[str, str] | None = None


def build_cournot_market(hour_count=20, risk=None):
    return Market(synthetic_series(hour_count), 2, risk).problem


def build_investment_model(scenario_count=8, risk=None):
    return InvestmentMarket.from_seed(0, scenario_count, risk).build_model()


def compute_negligible_metric(self, point, *_):
    return ScenarioMatrix.from_diagonal(np.full(len(point.z), 1e-8))


def build_term_without_zeta_bounds(center, S, theta_weight, x_weight, zeta_bounds):
    return ProximalTerm(center, S, theta_weight, x_weight)


def solve_subproblem_once(self, *arguments):
    return [self._solve(*arguments)]


ABLATIONS = {
    "proximal term on z": Ablation(
        (stabilizers.ProximalMetric, "compute_at", compute_negligible_metric),
        build_cournot_market,
    ),
    "bounds on zeta": Ablation(
        (stabilizers, "ProximalTerm", build_term_without_zeta_bounds),
        build_cournot_market,
        {"columns": "resolvent"},
    ),
    "weight on theta": Ablation(
        (stabilizers, "THETA_WEIGHT_FACTOR", 0),
        lambda: build_transport_case(40).build_problem(),
        {"columns": "resolvent"},
    ),
    "subspace master": Ablation(
        (iteration, "SubspaceMaster", HullMaster), build_investment_model, {"subproblem": "jacobi"}
    ),
    "decaying weight on x": Ablation(
        (stabilizers, "MIN_SHIFT_FRACTION", 1), build_investment_model, {"subproblem": "jacobi"}
    ),
    "decaying P": Ablation(
        (subproblem, "ITERATIONS_PER_DECADE", 10**6),
        lambda: build_storage_case(6).build_problem(),
    ),
    "second subproblem of a game": Ablation(
        (subproblem.BendersSubproblem, "compute_solutions", solve_subproblem_once),
        lambda: build_cournot_market(risk=[bvi.AVaR(0.8, 0.5, 100)] * 2),
    ),
    "start from a sample": Ablation(
        (iteration, "build_sample_problem", lambda _: None), lambda: build_cournot_market(1500)
    ),
}


@pytest.mark.parametrize("name", ABLATIONS)
def test_safeguard_saves_one_fifth_of_iterations(monkeypatch, name):
    ablation = ABLATIONS[name]
    # `idle_rounds` selects a master (51) where the other options do not.
    options = bvi.BendersOptions(polish=False, idle_rounds=21, **(ablation.options or {}))
    result = bvi.solve(ablation.build_problem(), tol=1e-4, max_iter=300, options=options)
    assert result.success
    monkeypatch.setattr(*ablation.patch)
    max_iter = result.iterations * 5 // 4
    ablated = bvi.solve(ablation.build_problem(), tol=1e-4, max_iter=max_iter, options=options)
    assert not ablated.success
