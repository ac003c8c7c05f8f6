"""Parameters of an AVaR that are expressions of a model's constants."""

import pickle

import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import (
    STAGE_PRICES,
    TREE_PARENTS,
    build_farm_model,
    build_reservoir_model,
)


def build_tree_model():
    """Return the model of `build_reservoir_model`, with constants for its level and weight."""
    model = bvi.Model(tree=bvi.Tree(TREE_PARENTS))
    risk = bvi.AVaR(model.constant("level", 0.3), model.constant("weight", 0.5))
    owner = model.player("owner", risk)
    releases, revenues = [], []
    for stage, prices in enumerate(STAGE_PRICES, 1):
        price = model.parameter(f"price {stage}", prices, stage=stage)
        releases.append(owner.variable(f"release {stage}", stage=stage, lower=0, upper=90))
        revenues.append(price * releases[-1] - releases[-1] ** 2 / 2)
    owner.constraint("stock", sum(releases) <= 150)
    owner.maximize(stages=revenues)
    return model


def compute_farm_size(level, weight):
    """Return the risk-adjusted mean of the margins 5 and 15, for a level of at most 0.5."""
    return 10 - 5 * weight * level / (1 - level)


@pytest.mark.parametrize(("level", "weight"), [(0.5, 0.0), (0.5, 0.4), (0.2, 1.0)])
def test_set_changes_level_and_weight(level, weight):
    model = build_farm_model()
    model.solve()
    model.set("level", level)
    model.set("weight", weight)
    result = pickle.loads(pickle.dumps(model)).solve()
    assert result["size"] == pytest.approx(compute_farm_size(level, weight), abs=1e-5)
    assert model.solve()["size"] == pytest.approx(result["size"], abs=1e-5)
    assert bvi.best_responses(model, result)[0].gain == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(("level", "weight"), [(0.3, 0.0), (0.6, 0.7), (0.1, 1.0)])
def test_constants_on_tree_match_numbers(level, weight):
    model = build_tree_model()
    model.solve()
    model.set("level", level)
    model.set("weight", weight)
    result, expected = model.solve(), build_reservoir_model(risk=bvi.AVaR(level, weight)).solve()
    assert result.success and not result.recovery
    assert result["release 1"] == pytest.approx(expected["release 1"], abs=1e-4)
    assert result.players[0].whole_cost == pytest.approx(expected.players[0].whole_cost)


def test_sensitivity_differentiates_in_level_and_weight():
    model = build_farm_model(level=0.2, weight=0.4)
    result = model.solve()
    assert model.sensitivity(result, "weight")["size"] == pytest.approx(-1.25, abs=1e-4)
    assert model.sensitivity(result, "level")["size"] == pytest.approx(-2 / 0.8**2, abs=1e-4)


@pytest.mark.parametrize("name", ["level", "weight"])
def test_sensitivity_on_tree_matches_finite_difference(name):
    model, step = build_tree_model(), 1e-4
    result = model.solve(tol=1e-9)
    derivative = model.sensitivity(result, name)["release 1"]
    model.set(name, result.constants[name] + step)
    expected = (model.solve(tol=1e-9)["release 1"] - result["release 1"]) / step
    assert abs(expected) > 1 and derivative == pytest.approx(expected, rel=1e-2)


def test_weight_with_players_axis_is_aligned_by_label():
    model = bvi.Model()
    firm = model.index("firm", ["a", "b"])
    weight = model.constant("weight", pd.Series({"b": 0.2, "a": 0.4}))
    firms = model.players(firm, bvi.AVaR(0.5, 2 * weight))
    size = firms.variable("size", stage=1)
    firms.maximize(first=-(size**2) / 2, second=model.parameter("margin", [5.0, 15.0]) * size)
    np.testing.assert_allclose(model.solve()["size"], [6, 8], atol=1e-5)


def test_solve_rejects_weight_out_of_range():
    model = build_farm_model()
    model.set("weight", 1.5)
    with pytest.raises(ValueError, match=r"player 'owner': weight must lie .* got 1\.5"):
        model.solve()


def test_player_rejects_invalid_expressions():
    model = bvi.Model()
    weights = {
        "depends on 'sample'": model.parameter("sample", [0.1, 0.2]),
        "depends on 'price'": model.price("price", stage=1),
        "must be a scalar": model.constant("vector", [0.1, 0.2]),
        "must lie between 0 and 1": model.constant("large", 2.0),
        "another model": bvi.Model().constant("weight", 0.5),
    }
    for message, weight in weights.items():
        with pytest.raises(ValueError, match=message):
            model.player("owner", bvi.AVaR(0.5, weight))
