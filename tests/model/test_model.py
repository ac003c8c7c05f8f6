"""`bvi.Model`: known equilibria, changes of data, and invalid input."""

import copy
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import bvi
from tests.model.builders import TARGETS, build_tracking_model
from tests.support.literature import SHARED_CONSTRAINT_GAMES


def test_model_set_changes_data_and_warm_starts():
    model, targets = bvi.Model(), np.arange(700 * 6.0).reshape(700, 2, 3) / 100
    target = model.parameter("target", targets)
    upper = model.constant("upper", 30)
    player = model.player("p")
    x = player.variable("x", (2, 3), lower=[0, 1, 2], upper=upper)
    player.minimize(second=ca.sumsqr(x - target))
    np.testing.assert_allclose(model.solve(tol=1e-9)["x"], targets.clip([0, 1, 2], 30), atol=1e-4)
    model.set("target", targets * 1.001)
    model.set("upper", 30.01)
    cold, warm = bvi.solve(pickle.loads(pickle.dumps(model)), tol=1e-9), model.solve(tol=1e-9)
    np.testing.assert_allclose(warm["x"], (targets * 1.001).clip([0, 1, 2], 30.01), atol=1e-4)
    assert warm.iterations < cold.iterations


def test_model_set_aligns_labels_after_pickling():
    model = pickle.loads(pickle.dumps(build_tracking_model()))
    model.set("target", (TARGETS / 2).isel(scenario=[1, 0]))
    np.testing.assert_allclose(model.solve()["x"], TARGETS / 2, atol=1e-5)


def build_investment_model(probabilities=None, prices=(10.0, 20.0)):
    """Return a model whose solution is the expected price, with its player and variable."""
    model = bvi.Model(probabilities)
    price, firm = model.parameter("price", prices), model.player("firm")
    size = firm.variable("size", stage=1)
    firm.maximize(first=-ca.sumsqr(size) / 2, second=price * size)
    return model, firm, size


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))]
)
def test_model_copy_keeps_players_and_expressions_attached(duplicate):
    original = build_investment_model()
    assert original[0].solve()["size"] == pytest.approx(15)
    model, firm, size = duplicate(original)
    assert model.solve()["size"] == pytest.approx(15)
    firm.risk = bvi.AVaR(0.5, 0.8)
    assert model.solve()["size"] == pytest.approx(11)
    firm.constraint("limit", ca.exp(size) <= np.e)
    assert model.solve()["size"] == pytest.approx(1, abs=1e-5)
    assert original[0].solve()["size"] == pytest.approx(15)


def test_model_shallow_copy_has_independent_data():
    model, *_ = build_investment_model()
    copy.copy(model).set("price", [0.0, 2.0])
    assert model.solve()["size"] == pytest.approx(15)


def test_model_result_does_not_alias_data():
    model, *_ = build_investment_model([0.25, 0.75])
    model.constant("tax", [1.0, 2.0])
    result = model.solve()
    for array in (result["tax"], result.probabilities, result.players[0].probabilities):
        array[...] = 0
    result = model.solve()
    np.testing.assert_allclose([*result["tax"], result["size"]], [1, 2, 17.5], atol=1e-5)


def test_model_probabilities_are_assigned_by_label():
    model, *_ = build_investment_model(prices=pd.Series({"dry": 10.0, "wet": 20.0}))
    assert model.probabilities is None
    assert model.solve()["size"] == pytest.approx(15)
    model.probabilities = pd.Series({"wet": 0.9, "dry": 0.1})
    np.testing.assert_array_equal(model.probabilities, [0.1, 0.9])
    assert model.solve()["size"] == pytest.approx(19)
    model.probabilities = model.probabilities[::-1]
    assert model.solve()["size"] == pytest.approx(11)
    with pytest.raises(ValueError, match="read-only"):
        model.probabilities[0] = 0.5
    model.probabilities = pd.Series({"Wet": 0.9, "Dry": 0.1})
    with pytest.raises(ValueError, match="'Wet'"):
        model.solve()
    with pytest.raises(ValueError, match="tree"):
        bvi.Model(tree=bvi.Tree([-1, 0, 0])).probabilities = [0.1, 0.9]


@pytest.mark.parametrize("name", ["upper", "objective", "tol", "name", "shape"])
def test_model_objects_reject_assignment_without_effect(name):
    for instance in build_investment_model():
        with pytest.raises(AttributeError, match=name):
            setattr(instance, name, 1)


def test_model_solves_without_casadi(run_python):
    script = """
import sys
sys.modules["casadi"] = None
import bvi, numpy as np
model = bvi.Model()
player = model.player("player")
x = player.variable("x", 2, lower=0.1)
player.maximize(second=np.log(x).sum() - np.array([1.0, 2.0]) @ x)
print(*model.solve(threads=1)["x"][0].round(4))
"""
    assert run_python("-c", script).stdout.split() == ["1.0", "0.5"]


def test_model_solves_complementarity_conditions_without_players():
    model = bvi.Model()
    x, price = model.variable("x", 3, lower=0), model.variable("price", 2, lower=0)
    A = np.array([[1, 2, -1], [3, 2, 1]])
    model.complementarity(x, x + ca.sum1(x) - [25, 38, 25] + A.T @ price)
    model.complementarity(price, [14, 30] - A @ x)
    result, reference = model.solve(), SHARED_CONSTRAINT_GAMES["Facchinei and Kanzow A.17"]
    np.testing.assert_allclose(
        np.c_[result["x"], result["price"]][0],
        [*reference.solutions[0], *reference.multipliers],
        atol=1e-5,
    )


@pytest.mark.parametrize(
    "prices", [(1.2255782, 2.0698413), (1.2357830, 2.1095266), (1.2478282, 2.1563690)]
)
def test_model_reproduces_three_equilibria_of_gerard_leclere_and_philpott(prices):
    k, V, m = np.array([[1, 3.5], [4, 9.6], [2, 10]])
    model = bvi.Model()
    data, price = model.parameter("data", np.c_[k, V, m]), model.price("price")
    producer = model.player("producer", bvi.AVaR(1 / 3, tau=1e-7, smoothing="quadratic"))
    consumer = model.player("consumer")
    x = producer.variable("x", stage=1, lower=0)
    r = producer.variable("r", lower=0)
    y = consumer.variable("y", lower=0)
    producer.maximize(first=-11.5 * x**2 / 2, second=price * (x + r) - data[0] * r**2 / 2)
    consumer.maximize(second=(data[1] - price) * y - data[2] * y**2 / 2)
    model.clear(price, supply=x + r, demand=y)
    start_prices = np.round(prices, 3)
    start = {
        "price": start_prices,
        "producer.r": start_prices / k,
        "consumer.y": (V - start_prices) / m,
        "producer.x": np.mean((V - start_prices) / m - start_prices / k),
    }
    result = model.solve(start=start, tol=1e-7)
    assert result.success
    np.testing.assert_allclose(result["price"], prices, atol=1e-5)


def test_model_reproduces_published_plan_of_pso_course(data_directory):
    directory = data_directory / "power" / "pso_course"
    generators = pd.read_csv(directory / "generators_for_expansion.csv", index_col="G")
    plants = generators.loc[["Geo", "Coal", "CCGT", "CT"]]
    model = bvi.Model()
    demand = model.parameter(
        "demand", pd.read_csv(directory / "demand_for_expansion.csv")["Demand"]
    )
    planner = model.player("planner")
    capacity = planner.variable("capacity", 4, stage=1, lower=0)
    output, unserved = planner.variable("output", 4, lower=0), planner.variable("unserved", lower=0)
    planner.constraint("limit", output <= capacity)
    planner.constraint("balance", ca.sum1(output) + unserved == demand)
    planner.minimize(
        first=ca.dot(plants.FixedCost.to_numpy() / 8760, capacity),
        second=ca.dot(plants.VarCost.to_numpy(), output) + 9000 * unserved,
    )
    np.testing.assert_allclose(model.solve()["capacity"], [0, 0, 3328, 1290], atol=0.5)


@pytest.mark.parametrize(
    ("make_invalid", "message"),
    [
        (lambda model, p, x, q: p.minimize(second=ca.sign(x) * x), "cost of 'p' is not smooth"),
        (
            lambda model, p, x, q: p.minimize(first=x),
            "first-stage cost of 'p' belongs to the first stage",
        ),
        (
            lambda model, p, x, q: p.minimize(second=x * ca.SX.sym("external")),
            "external, which is not a symbol of this model",
        ),
        (
            lambda model, p, x, q: p.minimize(second=x / (q - 2), replace=True),
            "not finite for variable p.x in scenario 1",
        ),
        (lambda model, p, x, q: p.minimize(second=ca.vertcat(x, x)), "has shape"),
        (lambda model, p, x, q: p.variable("x"), "'p.x' is already taken"),
        (
            lambda model, p, x, q: p.variable("y", lower=q, upper=1.5),
            "empty interval for variable p.y in scenario 1",
        ),
        (lambda model, p, x, q: p.constraint("c", x < 1), "must be a comparison"),
        (lambda model, p, x, q: model.price("spot"), "'spot' has no condition"),
        (lambda model, p, x, q: model.player("idle"), "'idle' has no cost"),
        (lambda model, p, x, q: model.player("z", bvi.AVaR(2)), "player 'z': level"),
        (lambda model, p, x, q: model.parameter("r", [1, 2]), "'r' implies 2 scenarios"),
        (
            lambda model, p, x, q: model.set("q", [1, np.nan, 3]),
            "'q' is nan at entry 0 of scenario 1",
        ),
    ],
)
def test_model_error_names_invalid_declaration(make_invalid, message):
    model = bvi.Model()
    q, p = model.parameter("q", [1, 2, 3]), model.player("p")
    x = p.variable("x")
    p.minimize(second=x**2 * ca.fabs(q))
    assert model.solve().success
    with pytest.raises(ValueError, match=message):
        make_invalid(model, p, x, q)
        model.solve()
