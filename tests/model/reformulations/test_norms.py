"""A Euclidean norm in a cost is exact, also where it is zero at the solution."""

import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import build_shrinkage_model

NORMS = {
    "norm": np.linalg.norm,
    "hypot": lambda v: np.hypot(v[0], v[1]),
    "power": lambda v: (v @ v) ** 0.5,
    "weighted": lambda v: np.sqrt((4 * v**2).sum()) / 2,
}


def shrink_vectors(vectors, amount):
    return vectors * np.maximum(0, 1 - amount / np.linalg.norm(vectors, axis=1, keepdims=True))


@pytest.mark.parametrize("name", NORMS)
@pytest.mark.parametrize("seed", range(4))
def test_norm_that_vanishes_in_some_scenarios_is_exact(name, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-2, 2)
    targets, center = scale * rng.normal(size=(8, 2)), scale * rng.normal(size=2)
    penalty = np.median(np.linalg.norm(targets - center, axis=1))
    result = build_shrinkage_model(targets, center, penalty, NORMS[name]).solve()
    expected = center + shrink_vectors(targets - center, penalty)
    assert result.success
    assert result["player.x"] == pytest.approx(expected, abs=1e-4 * scale)


def test_norm_under_risk_aversion_is_exact():
    targets = np.array([[0.3, 0.1], [2.0, 1.0], [-3.0, 0.5], [0.0, -0.2]])
    result = build_shrinkage_model(targets, 0.0, 1.0, risk=bvi.AVaR(0.5, 0.5)).solve()
    assert result.success
    assert result["player.x"] == pytest.approx(shrink_vectors(targets, 1.0), abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_portfolio_without_enough_return_holds_nothing(seed):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(5, 5))
    covariance = loadings @ loadings.T + np.eye(5)
    model = bvi.Model()
    investor = model.player("investor")
    x = investor.variable("x", 5, lower=-100, upper=100)
    investor.maximize(second=rng.uniform(0, 0.4, 5) @ x - np.sqrt(x @ covariance @ x))
    result = model.solve()
    assert result.success and result["investor.x"] == pytest.approx(0, abs=1e-5)


def test_norms_of_labeled_players_belong_to_each_player():
    model = bvi.Model()
    firms = model.players(model.index("firm", ["a", "b"]))
    x, y = firms.variable("x"), firms.variable("y")
    target = model.constant("target", pd.Series([0.5, 3.0], pd.Index(["a", "b"], name="firm")))
    firms.minimize(second=((x - target) ** 2 + y**2) / 2 + np.hypot(x, y))
    result = model.solve()
    assert result.success and np.ravel(result["firm.x"]) == pytest.approx([0, 2], abs=1e-5)


def test_norm_with_negative_factor_has_local_solution():
    result = build_shrinkage_model(np.array([[3.0, 4.0]]), 0.0, -1.0).solve()
    assert result.success and result["player.x"][0] == pytest.approx([3.6, 4.8], abs=1e-5)


def test_norm_whose_factor_changes_sign_raises():
    model = build_shrinkage_model(np.array([[3.0, 4.0]]), 0.0, 1.0)
    model.solve()
    model.set("penalty", -1.0)
    with pytest.raises(ValueError, match=r"not convex.*norm"):
        model.solve()


def test_root_of_expression_that_can_be_negative_is_not_a_norm():
    model = bvi.Model()
    player = model.player("player")
    x = player.variable("x")
    player.minimize(second=np.sqrt(x**2 - 1) + x**2)
    assert not model.solve(max_iter=50).success


def test_norm_sensitivity_is_zero_where_norm_vanishes():
    model = build_shrinkage_model(np.array([[0.3, 0.1], [3.0, 4.0]]), 0.0, 1.0)
    derivatives = model.sensitivity(model.solve(), "penalty")
    assert derivatives["player.x"] == pytest.approx(np.array([[0, 0], [-0.6, -0.8]]), abs=1e-4)
    assert not derivatives.one_sided
