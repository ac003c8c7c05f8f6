"""Scenarios of probability 0, or close to it, that restrict the first stage."""

import numpy as np
import pytest

import bvi
from tests.support.stress_trials import run_trial


@pytest.mark.parametrize("probability", [0, 1e-14, 1e-12, 1e-10])
@pytest.mark.parametrize("seed", range(3))
def test_rare_scenario_sets_capacity(seed, probability):
    """Three technologies must together cover the load of 3 in scenario 0."""
    rng = np.random.default_rng(seed)
    load = np.r_[3, rng.uniform(1, 2, 3)]
    problem = bvi.TwoStageProblem(
        bvi.Affine(np.diag(rng.uniform(0, 1, 3)), rng.uniform(1, 5, 3)),
        bvi.Affine(None, rng.uniform(1, 5, 3)),
        A=np.vstack([np.eye(3), -np.ones(3)]),
        B=np.vstack([-np.eye(3), np.zeros(3)]),
        d=np.c_[np.zeros((4, 3)), -load],
        x_bounds=(0, None),
        z_bounds=(0, None),
        probabilities=np.r_[probability, np.full(3, 1 / 3)],
    )
    result = bvi.solve(problem)
    assert result.success
    assert result.z.sum() == pytest.approx(3, abs=1e-5)
    assert result.probabilities[0] == probability
    assert ("probability 0" in result.message) == (probability == 0)


def test_zero_probability_has_finite_multipliers_where_they_exist():
    assert run_trial("auto", 6518).outcome == "correct"
