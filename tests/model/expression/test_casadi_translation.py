"""CasADi's functions on expressions, with their values on numbers as the reference."""

import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bvi
from tests.model.builders import build_fuel_model, evaluate_expression

MATRIX = np.random.default_rng(0).uniform(1, 2, (3, 3))
VECTOR = np.array([0.5, 2.0, 3.0])


@pytest.mark.parametrize(
    "operation",
    [
        lambda m, v: ca.log(v) * v + ca.sum1(v),
        lambda m, v: ca.dot(VECTOR, v**3 / v[0]),
        lambda m, v: ca.vertcat(v[1:], 2, ca.sumsqr(m)),
        lambda m, v: ca.mtimes(m, v) - v,
        lambda m, v: ca.sum1(m).T + v,
        lambda m, v: ca.sum2(m) * m,
        lambda m, v: ca.mtimes(v[0] * ca.sum1(m), v),
        lambda m, v: ca.fmin(v, 1) + ca.mmax(m) + ca.norm_2(v),
        lambda m, v: ca.if_else(v[0] >= 1, v, -v),
        lambda m, v: ca.logsumexp(ca.vertcat(400 * v, 0)),
        lambda m, v: ca.erfinv(v / 4),
    ],
)
def test_casadi_function_of_expression_matches_its_value(operation):
    model = bvi.Model()
    expression = operation(model.constant("m", MATRIX), model.constant("v", VECTOR))
    expected = np.squeeze(ca.DM(operation(ca.DM(MATRIX), ca.DM(VECTOR))).full())
    np.testing.assert_allclose(evaluate_expression(model, expression), expected)


def test_casadi_receives_every_operation_of_graph():
    model = bvi.Model()
    v = model.constant("v", VECTOR / 4)
    unary = (np.log10, np.negative, np.square, np.arcsin, np.arctanh, np.abs, np.ceil, np.expm1)
    binary = (np.power, np.arctan2, np.hypot, np.fmod, np.fmin, np.copysign, np.less, np.not_equal)

    def apply_all(a):
        return np.stack([f(a) for f in unary] + [f(a, a[::-1]) for f in binary])

    function = ca.Function("f", [v], [apply_all(v)])
    np.testing.assert_allclose(function(VECTOR / 4).full(), apply_all(VECTOR / 4))


def test_casadi_gradient_differentiates_through_expression():
    model = bvi.Model()
    x = model.variable("x", 3)
    model.complementarity(x, ca.gradient(((x - VECTOR) ** 2).sum(), x))
    np.testing.assert_allclose(model.solve()["x"][0], VECTOR, atol=1e-6)


@pytest.mark.parametrize("scale", [1, 500])
def test_casadi_logsumexp_is_smooth(scale):
    model = bvi.Model()
    player, offsets = model.player("player"), scale * VECTOR
    x = player.variable("x", 3)
    player.minimize(second=ca.logsumexp(ca.vertcat(x + offsets, 0)) + ca.sumsqr(x) / 2)
    solution = model.solve()["x"][0]
    np.testing.assert_allclose(-solution, softmax([*(solution + offsets), 0])[:3], atol=1e-5)


def test_casadi_call_is_differentiated_after_pickling():
    argument, model = ca.SX.sym("argument"), bvi.Model()
    function = ca.Function("f", [argument], [argument, argument**4], {"never_inline": True})
    player = model.player("player")
    x = player.variable("x", lower=0)
    player.minimize(second=function(x)[1] - 32 * x)
    assert pickle.loads(pickle.dumps(model)).solve()["x"] == pytest.approx(2, abs=1e-5)


def test_casadi_round_trips_translate_deep_expression_once():
    model, step_count = bvi.Model(), 1500
    inflow = level = model.constant("inflow", 1.0)
    for _ in range(step_count):
        level = ca.fmax(level, 0) + inflow
    assert level.node_array.nodes < 3 * step_count  # The index of the newest node.
    assert evaluate_expression(model, level) == step_count + 1


@pytest.mark.parametrize(
    "combine",
    [
        lambda costs, price, x: costs * x,
        lambda costs, price, x: (price - costs) * x,
        lambda costs, price, x: x @ np.sqrt(price * costs),
    ],
)
def test_casadi_vector_is_rejected_with_labeled_axes(combine):
    model, _, x = build_fuel_model()
    price = model.constant("price", 1.0)
    costs = ca.exp(price) * pd.Series({"gas": 1.0, "oil": 3.0})
    with pytest.raises(ValueError, match="CasADi vector"):
        combine(costs, price, x)
    assert (ca.exp(price) * model.constant("plain", [1.0, 2.0])[0] * x).dims == ("fuel",)


def test_casadi_function_rejects_labeled_axes():
    *_, x = build_fuel_model()
    with pytest.raises(NotImplementedError):
        ca.sum1(x)
