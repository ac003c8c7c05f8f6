"""Bunching, which solves linear scenarios with shared simplex bases."""

from dataclasses import replace

import numpy as np
import pytest

import bvi
from tests.support.scalable import build_transport_case


def test_bunching_handles_random_technology_matrix_and_incomplete_recourse():
    case, rng = build_transport_case(2000), np.random.default_rng(0)
    x_upper = np.r_[np.full(90, np.inf), np.zeros(10)]
    case = replace(case, B=case.B * rng.uniform(0.6, 1, (2000, 1, 9)), x_upper=x_upper)
    options = bvi.BendersOptions(polish=False)
    result = bvi.solve(case.build_problem(), "benders", 1e-6, options=options)
    assert case.compute_residual(result) <= 1e-6
    # No subproblem was solved by the interior-point method.
    assert {record.inner_iterations for record in result.history} == {None}


def test_bunching_is_selected_for_many_scenarios_with_shared_matrices():
    case = build_transport_case(5000)
    serial, parallel = (bvi.solve(case.build_problem(), threads=count) for count in (1, 2))
    assert serial.phase_iterations.keys() == {"benders"}
    assert case.compute_residual(serial) <= 1e-6
    assert serial.x.tobytes() == parallel.x.tobytes()
    assert serial.objective == pytest.approx(bvi.solve(case.build_problem(), "newton").objective)


def test_bunching_proves_that_scenario_is_infeasible():
    case = build_transport_case(5000)
    case.d[77, -1] = -1
    result = bvi.solve(case.build_problem())
    assert (result.status, result.method) == ("infeasible", "benders")
    assert "scenario 77" in result.message
